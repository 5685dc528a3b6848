//! Append: new rows join those that are there.

use datafusion::prelude::DataFrame;
use futures::FutureExt;
use futures::future::{BoxFuture, ready};

use super::interface::{ModeContext, WriteMode, describe_as_write, rows_from};
use crate::error::Result;
use crate::table::Table;
use crate::table::commit::Change;
use crate::table::layout::TableLayout;
use crate::table::rewrite::{SelectedRows, replace_rows};
use crate::text::counted;

pub(super) struct Append<'a> {
    context: ModeContext<'a>,
    /// The rows of files that are sent again.
    superseded: Option<SelectedRows>,
    superseded_count: u64,
}

impl<'a> Append<'a> {
    pub fn new(context: ModeContext<'a>) -> Self {
        Self {
            context,
            superseded: None,
            superseded_count: 0,
        }
    }
}

impl WriteMode for Append<'_> {
    fn table_to_extend(&self) -> Option<&Table> {
        self.context.table()
    }

    fn select_rows<'a>(&'a mut self, rows: DataFrame, _: &'a TableLayout) -> BoxFuture<'a, Result<DataFrame>> {
        Box::pin(async move {
            if let (Some(table), Some(is_resent)) = (self.context.table(), self.context.is_resent()?) {
                let superseded = SelectedRows::matching(table, is_resent).await?;
                self.superseded_count = superseded.count().await?;
                self.superseded = Some(superseded);
            }
            Ok(rows)
        })
    }

    fn rows_kept(&self, _: &DataFrame) -> Result<Option<DataFrame>> {
        match &self.superseded {
            Some(superseded) => superseded.other_rows().map(Some),
            None => self.context.table().map(Table::frame).transpose(),
        }
    }

    fn write<'a>(&'a mut self, rows: DataFrame, change: &'a mut Change) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let staging = self.context.staging;
            if let Some(superseded) = self.superseded.take() {
                return replace_rows(&superseded.read_as(&change.layout), rows, change, staging).await;
            }
            change.adds = staging.write(&change.layout, rows).await?;
            change.blind = true;
            Ok(())
        })
    }

    fn describe(&self, change: &mut Change, source: &str) -> Result<Option<String>> {
        describe_as_write(change, "Append");
        let mut summary = format!("load {}", rows_from(change, source));
        if self.superseded_count > 0 {
            change.metrics.insert("numDeletedRows", self.superseded_count);
            summary += &format!(", in place of {} sent before", counted(self.superseded_count, "row"));
        }
        Ok(Some(summary))
    }

    fn changes_anything<'a>(&'a self, change: &'a Change, _: &'a Table) -> BoxFuture<'a, Result<bool>> {
        ready(Ok(self.context.changes_files_or_progress(change))).boxed()
    }
}
