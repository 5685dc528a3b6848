//! A full refresh: what a job would write into no table replaces all the table's rows and progress.

use datafusion::prelude::{DataFrame, Expr};
use futures::FutureExt;
use futures::future::{BoxFuture, ready};

use super::interface::{WriteMode, describe_as_write, rows_from};
use crate::error::Result;
use crate::table::Table;
use crate::table::commit::Change;
use crate::table::layout::TableLayout;
use crate::table::progress::Progress;

pub(super) struct FullRefresh<'a> {
    /// The job's own mode, told that there is no table.
    first_run: Box<dyn WriteMode + 'a>,
    old: Option<Table>,
}

impl<'a> FullRefresh<'a> {
    pub fn new(first_run: Box<dyn WriteMode + 'a>, old: Option<Table>) -> Self {
        Self { first_run, old }
    }
}

impl WriteMode for FullRefresh<'_> {
    fn prepare_rows(&self, rows: DataFrame) -> Result<DataFrame> {
        self.first_run.prepare_rows(rows)
    }

    fn table_to_extend(&self) -> Option<&Table> {
        None
    }

    fn bad_row_reason(&self, rows: &DataFrame) -> Result<Option<Expr>> {
        self.first_run.bad_row_reason(rows)
    }

    fn select_rows<'a>(&'a mut self, rows: DataFrame, layout: &'a TableLayout) -> BoxFuture<'a, Result<DataFrame>> {
        self.first_run.select_rows(rows, layout)
    }

    fn rows_kept(&self, _: &DataFrame) -> Result<Option<DataFrame>> {
        Ok(None)
    }

    fn write<'a>(&'a mut self, rows: DataFrame, change: &'a mut Change) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            self.first_run.write(rows, change).await?;
            if let Some(old) = &self.old {
                change.removes = old.files.to_vec();
            }
            change.blind = false;
            change.progress_update.from = Some(Progress::default());
            change.record.full_refresh = true;
            Ok(())
        })
    }

    fn describe(&self, change: &mut Change, source: &str) -> Result<Option<String>> {
        describe_as_write(change, "Overwrite");
        Ok(Some(format!("full refresh with {}", rows_from(change, source))))
    }

    fn changes_anything<'a>(&'a self, _: &'a Change, _: &'a Table) -> BoxFuture<'a, Result<bool>> {
        ready(Ok(true)).boxed()
    }
}
