//! `limno ingest`

use super::Console;
use super::arguments::Writing;
use crate::error::Result;
use crate::exec::Session;
use crate::pipeline::{Job, WriteOptions};
use crate::source::ReadOptions;

/// Load files or other sources into a table, in one commit
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno ingest trips.csv lake/trips
  limno ingest \"inbox/*.csv.gz\" lake/trips --on-bad-row quarantine
  limno ingest changes.parquet lake/trips --mode upsert --keys id")]
pub(super) struct IngestCommand {
    /// Files, folders, globs, URLs, other tables, or - for standard input
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<String>,
    /// The table, which is created if need be
    table: String,
    #[command(flatten)]
    write: WriteOptions,
    #[command(flatten)]
    writing: Writing,
    #[command(flatten)]
    read: ReadOptions,
}

/// Clap takes a path that an option follows for the table. In this form of the command, every path is a source.
pub(super) fn with_table_among_sources(ingest: clap::Command) -> clap::Command {
    let unused = |table: clap::Arg| table.long("last-path").hide(true).required(false).default_value("");
    ingest
        .mut_arg("table", unused)
        .override_usage("limno ingest [OPTIONS] <SOURCE>... <TABLE>")
}

impl IngestCommand {
    /// Completes a command that was read [`with_table_among_sources`].
    pub fn take_table_from_sources(&mut self) {
        self.table = self.sources.pop().unwrap_or_default();
    }

    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let job = self
            .sources
            .iter()
            .fold(Job::new(self.table), Job::from)
            .read(self.read)
            .write(self.write);
        self.writing.run(job, session, console).await
    }
}
