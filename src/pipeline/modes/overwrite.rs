//! Overwrite: new rows replace all that are there, with their schema and their progress.

use datafusion::prelude::DataFrame;
use futures::future::BoxFuture;

use super::interface::{WriteMode, describe_as_write, rows_differ, rows_from};
use crate::error::Result;
use crate::pipeline::job::Job;
use crate::table::Table;
use crate::table::commit::{BaseVersion, Change};
use crate::table::progress::Progress;
use crate::table::write::Staging;

pub(super) struct Overwrite<'a> {
    base: &'a BaseVersion,
    /// Whether the user asked for a commit even if the rows stay the same.
    forced: bool,
}

impl<'a> Overwrite<'a> {
    pub fn new(job: &Job, base: &'a BaseVersion) -> Self {
        Self {
            base,
            forced: job.read.force,
        }
    }
}

impl WriteMode for Overwrite<'_> {
    fn table_to_extend(&self) -> Option<&Table> {
        None
    }

    fn rows_kept(&self, _: &DataFrame) -> Result<Option<DataFrame>> {
        Ok(None)
    }

    fn write<'a>(
        &'a mut self,
        rows: DataFrame,
        change: &'a mut Change,
        staging: &'a Staging,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            change.adds = staging.write(&change.layout, rows).await?;
            if let Some(table) = &self.base.table {
                change.removes = table.files.to_vec();
            }
            change.progress_update.from = Some(Progress::default());
            Ok(())
        })
    }

    fn describe(&self, change: &mut Change, source: &str) -> Option<String> {
        describe_as_write(change, "Overwrite");
        let verb = if change.removes.is_empty() {
            "load"
        } else {
            "overwrite with"
        };
        Some(format!("{verb} {}", rows_from(change, source)))
    }

    fn changes_anything<'a>(
        &'a self,
        change: &'a Change,
        table: &'a Table,
        staging: &'a Staging,
    ) -> BoxFuture<'a, Result<bool>> {
        Box::pin(async move {
            // Loading other files is a change even if their rows are the same, since they must not be appended later.
            let entries = &change.progress_update.entries;
            let same_sources = entries.iter().all(|(key, entry)| self.base.progress.has(key, entry));
            Ok(self.forced || !same_sources || rows_differ(change, table, staging).await?)
        })
    }
}
