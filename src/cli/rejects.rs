//! `limno rejects`

use super::Console;
use super::arguments::{DryRun, OnBranch, TableArgument, hiding};
use super::console::OutputFormat;
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::options::Options;
use crate::pipeline::KEYS_OF_SOURCES;
use crate::source::ReadOptions;
use crate::table::rejects::RejectHistory;
use crate::table::{AsOf, Table};

/// List the quarantined rows, load them after all, or dismiss them
#[derive(clap::Args)]
#[command(mut_args = hiding(KEYS_OF_SOURCES), before_help = "\
Example:
  limno rejects lake/trips --format csv
  limno rejects lake/trips --where \"reason LIKE '%fare%'\" --retry --decimal ,
  limno rejects lake/trips --where \"version = 3\" --dismiss -m \"test rows\"")]
pub(super) struct RejectsCommand {
    #[command(flatten)]
    source: TableArgument,
    /// Only the rejects where this is true, over version, source, line, reason, raw and status
    #[arg(long, value_name = "EXPR", allow_hyphen_values = true)]
    r#where: Option<String>,
    /// Also list those that were retried, dismissed, superseded or reverted, with their status
    #[arg(long, conflicts_with_all = ["retry", "dismiss"])]
    all: bool,
    /// At most this many
    #[arg(long, short = 'n', value_name = "N", conflicts_with_all = ["retry", "dismiss"])]
    limit: Option<usize>,
    /// Put them through their load again, under the read options given now
    #[arg(long, conflicts_with = "dismiss")]
    retry: bool,
    /// Mark them as dealt with
    #[arg(long)]
    dismiss: bool,
    /// A note for the history
    #[arg(long, short)]
    message: Option<String>,
    #[command(flatten)]
    on_branch: OnBranch,
    #[command(flatten)]
    dry_run: DryRun,
    #[command(flatten)]
    read: ReadOptions,
}

impl RejectsCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        if let Some(key) = self.read.to_keys().keys().next().filter(|_| !self.retry) {
            return Err(Error::usage(format!("--{key} has no use without --retry")));
        }
        if !self.retry && !self.dismiss {
            return self.list(session, console).await;
        }
        let table = self.newest(session).await?;
        let condition = self.r#where.as_deref();
        let message = self.message.as_deref();
        console.outcome(&if self.retry {
            table.retry_rejects(condition, &self.read, message).await?
        } else {
            table.dismiss_rejects(condition, message).await?
        })
    }

    async fn list(&self, session: &Session, console: &Console) -> Result<()> {
        if self.message.is_some() {
            return Err(Error::usage("--message has no use without --retry or --dismiss"));
        }
        let (location, as_of) = self.source.when.locate(session, &self.source.reference).await?;
        let table = Table::open_at(session, &self.on_branch.locate(location).await?, &as_of).await?;
        let mut rows = RejectHistory::of(&table)
            .await?
            .rows(self.r#where.as_deref(), self.all)
            .await?;
        if console.format == OutputFormat::Table {
            rows.frame = rows.frame.drop_columns(&["raw_bytes"])?;
        }
        rows.limit = self.limit;
        console.whole_rows(&rows).await
    }

    async fn newest(&self, session: &Session) -> Result<Table> {
        let (location, as_of) = self.source.when.locate(session, &self.source.reference).await?;
        if as_of != AsOf::Latest {
            return Err(
                Error::usage("the rejects of an earlier version can only be listed").with_hint(format!(
                    "name {location} itself, and choose among its rejects with --where \"version = N\""
                )),
            );
        }
        let session = self.dry_run.session(session);
        self.on_branch.open(&session, &self.source.reference).await
    }
}
