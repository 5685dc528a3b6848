//! `limno history`

use super::Console;
use super::arguments::TableArgument;
use super::grid::Grid;
use crate::error::Result;
use crate::exec::Session;
use crate::table::log::moment_text;
use crate::table::{Commit, Table};
use crate::text::grouped;

/// List a table's versions, newest first
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno history lake/trips --limit 10
  limno history lake/trips --as-pipeline > pipeline.toml")]
pub(super) struct HistoryCommand {
    #[command(flatten)]
    source: TableArgument,
    /// At most this many
    #[arg(long, short = 'n', value_name = "N")]
    limit: Option<usize>,
    /// Print the loads and steps as a pipeline file
    #[arg(long, conflicts_with = "limit")]
    as_pipeline: bool,
}

impl HistoryCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let (location, as_of) = self.source.when.locate(session, &self.source.reference).await?;
        let (version, _) = Table::resolve(&location, &as_of).await?;
        if self.as_pipeline {
            return console
                .print(&Table::load(session, &location, version).await?.as_pipeline().await?)
                .map(drop);
        }
        let commits = Table::history_of(session, &location, version, self.limit).await?;
        console.many(&commits, || {
            let mut grid = Grid::new(&[">version", "timestamp", ">rows", "what was done"]);
            for commit in &commits {
                grid.row([
                    commit.version.to_string(),
                    moment_text(commit.timestamp),
                    commit.rows.map(grouped).unwrap_or_default(),
                    description(commit),
                ]);
            }
            grid.wrapped()
        })
    }
}

/// A commit's summary, with its failed checks, its message and its tags.
fn description(commit: &Commit) -> String {
    let mut text = commit.summary.clone();
    for check in commit.checks.iter().filter(|check| !check.passed) {
        text += &format!("; `{}` failed ({})", check.name, check.on_fail);
    }
    if let Some(message) = &commit.message {
        text += &format!(" \u{2014} \"{message}\"");
    }
    for tag in &commit.tags {
        text += &format!(" [{tag}]");
    }
    if !commit.readable {
        text += " [vacuumed]";
    }
    text
}
