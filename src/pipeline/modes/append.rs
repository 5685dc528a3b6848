//! Append: new rows join those that are there.

use datafusion::prelude::DataFrame;
use futures::future::BoxFuture;

use super::interface::{WriteMode, adds_anything, describe_as_write, rows_from};
use crate::error::Result;
use crate::table::Table;
use crate::table::commit::{BaseVersion, Change};
use crate::table::write::Staging;

pub(super) struct Append<'a> {
    base: &'a BaseVersion,
}

impl<'a> Append<'a> {
    pub fn new(base: &'a BaseVersion) -> Self {
        Self { base }
    }
}

impl WriteMode for Append<'_> {
    fn table_to_extend(&self) -> Option<&Table> {
        self.base.table.as_ref()
    }

    fn rows_kept(&self, _: &DataFrame) -> Result<Option<DataFrame>> {
        self.base.table.as_ref().map(Table::frame).transpose()
    }

    fn write<'a>(
        &'a mut self,
        rows: DataFrame,
        change: &'a mut Change,
        staging: &'a Staging,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            change.adds = staging.write(&change.layout, rows).await?;
            change.blind = true;
            Ok(())
        })
    }

    fn describe(&self, change: &mut Change, source: &str) -> Option<String> {
        describe_as_write(change, "Append");
        Some(format!("load {}", rows_from(change, source)))
    }

    fn changes_anything<'a>(&'a self, change: &'a Change, _: &'a Table, _: &'a Staging) -> BoxFuture<'a, Result<bool>> {
        Box::pin(async move { Ok(adds_anything(change, self.base)) })
    }
}
