//! In place: a table's own rows go through steps, and the result replaces them.

use datafusion::prelude::{DataFrame, lit};
use futures::FutureExt;
use futures::future::BoxFuture;

use super::interface::{WriteMode, describe_as_write, rows_differ};
use crate::error::{At, Result};
use crate::exec::expr::varies;
use crate::step::{Step, Transform};
use crate::table::Table;
use crate::table::commit::Change;
use crate::table::file::DataFile;
use crate::table::rewrite::{SelectedRows, replace_rows};
use crate::table::write::Staging;

pub(crate) struct InPlace<'a> {
    table: &'a Table,
    staging: &'a Staging,
    /// The rows that the steps get.
    selected: SelectedRows,
    /// The rows that the steps would get too, were they not known to leave them alone.
    untouched_rows: u64,
    /// How many are selected, once they have been narrowed.
    selected_count: Option<u64>,
    /// Whether the steps are known to remove all the selected rows, which then need not be read.
    removes_all: bool,
    steps: Vec<&'a Step>,
}

impl<'a> InPlace<'a> {
    /// The steps get the rows of `scope`, or without one, all the table's.
    pub fn new(table: &'a Table, scope: Option<&[DataFile]>, steps: Vec<&'a Step>, staging: &'a Staging) -> Self {
        let selected = SelectedRows::whole_files(table, scope.unwrap_or(&table.files));
        Self {
            table,
            staging,
            selected,
            untouched_rows: 0,
            selected_count: None,
            removes_all: false,
            steps,
        }
    }

    /// Leaves out the rows that `step` would not change. A step that cannot be planned is left to say so later.
    pub async fn narrow_to(&mut self, step: &Step, name: &str) -> Result<()> {
        let Ok(Some(touches)) = step.touches(&self.table.frame()?, &self.staging.session) else {
            return Ok(());
        };
        if varies(&touches) {
            return Ok(());
        }
        let touched = self.selected.narrowed(touches).await.at(name)?;
        let touched_count = touched.count().await?;
        let touched = touched.with_rows_to_rewrite();
        tracing::info!(
            "{name} touches {} of {} files",
            touched.file_count(),
            self.selected.file_count()
        );
        let count = touched.count().await?;
        self.untouched_rows = self.selected.count().await? - count;
        self.selected_count = Some(count);
        self.removes_all = step.removes_touched_rows() && count == touched_count;
        self.selected = touched;
        Ok(())
    }

    /// The rows that the steps get.
    pub fn rows(&self) -> Result<DataFrame> {
        let rows = if self.steps.iter().all(|step| step.keeps_row_identity()) {
            self.selected.rows()?
        } else {
            self.selected.values()?
        };
        Ok(if self.removes_all {
            rows.filter(lit(false))?
        } else {
            rows
        })
    }

    pub fn selected_count(&self) -> Option<u64> {
        self.selected_count
    }

    pub fn untouched_rows(&self) -> u64 {
        self.untouched_rows
    }
}

impl WriteMode for InPlace<'_> {
    fn table_to_extend(&self) -> Option<&Table> {
        (!self.selected.is_whole_table()).then_some(self.table)
    }

    fn rows_kept(&self, _: &DataFrame) -> Result<Option<DataFrame>> {
        self.table_to_extend().map(|_| self.selected.other_rows()).transpose()
    }

    fn write<'a>(&'a mut self, rows: DataFrame, change: &'a mut Change) -> BoxFuture<'a, Result<()>> {
        replace_rows(&self.selected, rows, change, self.staging).boxed()
    }

    fn describe(&self, change: &mut Change, _: &str) -> Result<Option<String>> {
        change.operation = match self.steps[..] {
            [only] => only.operation(),
            _ => "WRITE",
        };
        let steps = &change.record.steps;
        match change.operation {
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
        Ok(None)
    }

    fn changes_anything<'a>(&'a self, change: &'a Change, table: &'a Table) -> BoxFuture<'a, Result<bool>> {
        Box::pin(async move {
            let mut counts = change.record.steps.iter().filter_map(|step| step.rows_changed);
            Ok(counts.any(|rows| rows > 0) || rows_differ(change, table, self.staging).await?)
        })
    }
}
