//! In place: a table's own rows go through steps, and the result replaces them.

use datafusion::prelude::DataFrame;
use futures::future::BoxFuture;

use super::interface::{WriteMode, describe_as_write, rows_differ};
use crate::error::{At, Result};
use crate::exec::Session;
use crate::exec::expr::varies;
use crate::step::{Step, Transform};
use crate::table::Table;
use crate::table::commit::Change;
use crate::table::file::{DataFile, except};
use crate::table::write::Staging;

pub(crate) struct InPlace<'a> {
    table: &'a Table,
    /// The files whose rows the steps get.
    replaced: Vec<DataFile>,
    /// The rows that the steps would get too, were they not known to leave them alone.
    untouched_rows: u64,
    /// Delta's name for what the steps do.
    operation: &'static str,
}

impl<'a> InPlace<'a> {
    /// The steps get the rows of `scope`, or without one, all the table's.
    pub fn new(table: &'a Table, scope: Option<&[DataFile]>, operation: &'static str) -> Self {
        Self {
            table,
            replaced: scope.unwrap_or(&table.files).to_vec(),
            untouched_rows: 0,
            operation,
        }
    }

    /// Leaves out the files in which `step` changes no row. A step that cannot be planned is left to say so later.
    pub async fn narrow_to(&mut self, step: &Step, name: &str, session: &Session) -> Result<()> {
        let scope = self.table.with_files(self.replaced.clone());
        let Ok(Some(touches)) = step.touches(&scope.frame()?, session) else {
            return Ok(());
        };
        if varies(&touches) {
            return Ok(());
        }
        let touched = scope.frame_with_files()?.filter(touches).at(name)?;
        self.replaced = scope.files_of(touched).await.at(name)?;
        self.untouched_rows = scope.with_files(except(&scope.files, &self.replaced)).count().await?;
        tracing::info!("{name} touches {} of {} files", self.replaced.len(), scope.files.len());
        Ok(())
    }

    /// The rows that the steps get.
    pub fn rows(&self) -> Result<DataFrame> {
        self.table.with_files(self.replaced.clone()).frame()
    }

    pub fn untouched_rows(&self) -> u64 {
        self.untouched_rows
    }
}

impl WriteMode for InPlace<'_> {
    fn table_to_extend(&self) -> Option<&Table> {
        let some_files_stay = self.replaced.len() < self.table.files.len();
        some_files_stay.then_some(self.table)
    }

    fn rows_kept(&self, _: &DataFrame) -> Result<Option<DataFrame>> {
        let kept = |table: &Table| table.with_files(except(&table.files, &self.replaced)).frame();
        self.table_to_extend().map(kept).transpose()
    }

    fn write<'a>(
        &'a mut self,
        rows: DataFrame,
        change: &'a mut Change,
        staging: &'a Staging,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            change.adds = staging.write(&change.layout, rows).await?;
            change.removes = self.replaced.clone();
            Ok(())
        })
    }

    fn describe(&self, change: &mut Change, _: &str) -> Option<String> {
        change.operation = self.operation;
        let steps = &change.record.steps;
        match self.operation {
            "DELETE" => {
                let deleted = steps
                    .iter()
                    .filter_map(|step| step.rows_in?.checked_sub(step.rows_out?));
                change.metrics.insert("numDeletedRows", deleted.sum());
                change.metrics.insert("numCopiedRows", change.record.rows_written);
            }
            "UPDATE" => {
                let updated = steps.iter().filter_map(|step| step.rows_changed);
                change.metrics.insert("numUpdatedRows", updated.sum());
            }
            _ => describe_as_write(change, "Overwrite"),
        }
        None
    }

    fn changes_anything<'a>(
        &'a self,
        change: &'a Change,
        table: &'a Table,
        staging: &'a Staging,
    ) -> BoxFuture<'a, Result<bool>> {
        Box::pin(async move {
            let mut counts = change.record.steps.iter().filter_map(|step| step.rows_changed);
            Ok(counts.any(|rows| rows > 0) || rows_differ(change, table, staging).await?)
        })
    }
}
