//! Overwrite: new rows replace all that are there, with their schema and their progress.

use datafusion::prelude::DataFrame;
use futures::FutureExt;
use futures::future::BoxFuture;

use super::interface::{ModeContext, WriteMode, describe_as_write, rows_from};
use crate::error::Result;
use crate::table::Table;
use crate::table::commit::Change;
use crate::table::progress::Progress;

pub(super) struct Overwrite<'a> {
    context: ModeContext<'a>,
}

impl<'a> Overwrite<'a> {
    pub fn new(context: ModeContext<'a>) -> Self {
        Self { context }
    }
}

impl WriteMode for Overwrite<'_> {
    fn table_to_extend(&self) -> Option<&Table> {
        None
    }

    fn rows_kept(&self, _: &DataFrame) -> Result<Option<DataFrame>> {
        Ok(None)
    }

    fn write<'a>(&'a mut self, rows: DataFrame, change: &'a mut Change) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            change.adds = self.context.staging.write(&change.layout, rows).await?;
            if let Some(table) = self.context.table() {
                change.removes = table.files.to_vec();
            }
            change.progress_update.from = Some(Progress::default());
            Ok(())
        })
    }

    fn describe(&self, change: &mut Change, source: &str) -> Result<Option<String>> {
        describe_as_write(change, "Overwrite");
        let verb = if change.removes.is_empty() {
            "load"
        } else {
            "overwrite with"
        };
        Ok(Some(format!("{verb} {}", rows_from(change, source))))
    }

    fn changes_anything<'a>(&'a self, change: &'a Change, table: &'a Table) -> BoxFuture<'a, Result<bool>> {
        self.context.replaces_anything(change, table).boxed()
    }
}
