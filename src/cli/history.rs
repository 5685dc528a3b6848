//! `limno history`

use super::Console;
use super::arguments::Source;
use super::grid::Grid;
use crate::error::Result;
use crate::exec::Session;
use crate::table::Table;
use crate::table::log::moment_text;
use crate::text::grouped;

/// List a table's versions, newest first
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno history lake/trips --limit 10
  limno history lake/trips --as-pipeline > pipeline.toml")]
pub(super) struct HistoryCommand {
    #[command(flatten)]
    source: Source,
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
                let mut summary_of = commit.summary.clone();
                summary_of.extend(
                    commit
                        .checks
                        .iter()
                        .filter(|check| !check.passed)
                        .map(|check| format!("; `{}` failed ({})", check.name, check.on_fail)),
                );
                summary_of.extend(commit.message.iter().map(|message| format!(" \u{2014} \"{message}\"")));
                summary_of.extend(
                    commit
                        .tags
                        .iter()
                        .map(String::as_str)
                        .chain((!commit.readable).then_some("vacuumed"))
                        .map(|mark| format!(" [{mark}]")),
                );
                grid.row([
                    commit.version.to_string(),
                    moment_text(commit.timestamp),
                    commit.rows.map(grouped).unwrap_or_default(),
                    summary_of,
                ]);
            }
            grid.wrapped()
        })
    }
}
