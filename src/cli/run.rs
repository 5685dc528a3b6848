//! `limno run`

use std::path::PathBuf;

use futures::TryStreamExt;
use serde_json::json;

use super::Console;
use super::arguments::{DryRun, assignments};
use super::console::OutputFormat;
use crate::error::Result;
use crate::exec::Session;
use crate::pipeline::Pipeline;
use crate::table::Outcome;
use crate::versions::Snapshot;

/// Bring the tables of a pipeline file up to date
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno run pipeline.toml
  limno run pipeline.toml --set day=2026-01-31 --dry-run
  limno run pipeline.toml --full-refresh --only lake/trips")]
pub(super) struct RunCommand {
    /// The pipeline file
    #[arg(value_name = "PIPELINE")]
    file: PathBuf,
    /// The value of ${name} in the file (repeatable)
    #[arg(long, value_name = "NAME=VALUE")]
    set: Vec<String>,
    /// Read the tables of this lock file at their pinned versions
    #[arg(long, value_name = "FILE")]
    snapshot: Option<PathBuf>,
    /// Build the tables again from their sources, as new versions
    #[arg(long, conflicts_with = "follow")]
    full_refresh: bool,
    /// Run only the entries for this table (repeatable)
    #[arg(long, value_name = "TABLE")]
    only: Vec<String>,
    /// Run on this branch of each table, and create it where it is missing
    #[arg(long, value_name = "NAME")]
    branch: Option<String>,
    /// Keep running, and load what arrives
    #[arg(long)]
    follow: bool,
    /// With --follow, how often to look [default: 10s]
    #[arg(long, value_name = "DURATION", requires = "follow")]
    trigger: Option<String>,
    /// A note for the commits of the tables that have no `message`
    #[arg(long, short)]
    message: Option<String>,
    #[command(flatten)]
    dry_run: DryRun,
}

impl RunCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let session = self.dry_run.session(session);
        let pipeline = self.pipeline(&session)?;
        if pipeline.follows() {
            return console.follow(&pipeline, &session).await;
        }
        let outcomes: Vec<Outcome> = pipeline
            .outcomes(&session)
            .inspect_ok(|outcome| console.summarize(outcome))
            .try_collect()
            .await?;
        if let Some(last) = outcomes.iter().rfind(|outcome| outcome.committed) {
            console.say(suggestions(last));
        }
        if console.format != OutputFormat::Json {
            return console.many(&outcomes, String::new);
        }
        let total = |of: fn(&Outcome) -> u64| outcomes.iter().map(of).sum::<u64>();
        let summary = json!({
            "committed": outcomes.iter().any(|outcome| outcome.committed),
            "version": outcomes.last().and_then(|last| last.version),
            "rows_written": total(|outcome| outcome.rows_written),
            "rows_rejected": total(|outcome| outcome.rows_rejected),
            "dry_run": session.is_dry_run(),
            "tables": outcomes,
        });
        console.one(&summary, String::new)
    }

    fn pipeline(&self, session: &Session) -> Result<Pipeline> {
        let mut pipeline = Pipeline::from_file(&self.file, &assignments(&self.set, "--set")?)?;
        if let Some(message) = &self.message {
            pipeline = pipeline.message(message);
        }
        if let Some(file) = &self.snapshot {
            pipeline = pipeline.snapshot(Snapshot::open(session, file)?);
        }
        for table in &self.only {
            pipeline = pipeline.only(table);
        }
        if let Some(name) = &self.branch {
            pipeline = pipeline.branch(name);
        }
        if self.full_refresh {
            pipeline = pipeline.full_refresh();
        }
        if self.follow {
            pipeline = pipeline.following(self.trigger.as_deref());
        }
        Ok(pipeline)
    }
}

fn suggestions(outcome: &Outcome) -> String {
    let table = &outcome.table;
    let mut text = format!("\nTry next:\n  limno history {table}\n  limno show {table}");
    if let Some(previous) = outcome.version.and_then(|last| last.checked_sub(1)) {
        let earlier = outcome.commits[0].version.min(previous);
        text += &format!("\n  limno diff {table}@v{earlier} {table} --stat");
        text += &format!("\n  limno report {table} --compare v{earlier} --output report.html");
        text += &format!("\n  limno restore {table} --version-as-of {earlier}");
    }
    text
}
