//! Whether a new cursor would append rows that the table has already, where its progress cannot tell.

use std::collections::HashSet;

use datafusion::common::Column;
use datafusion::prelude::{DataFrame, Expr};
use futures::TryStreamExt;

use crate::error::{Error, Result};
use crate::exec::run::stream_rows;
use crate::source::context::ReadContext;
use crate::table::{AsOf, Table};
use crate::types::hash::row_hashes;
use crate::types::names::same_name;

/// How many of a source's first rows are looked for in the table.
const MOST_ROWS: usize = 1 << 20;

/// An earlier load that may have had the rows of a source.
pub(super) struct PossibleOverlap {
    /// The error to give if it had.
    pub refusal: Error,
    /// The cursor's column, if the load is known to have read the very same table or query.
    pub same_source_by: Option<String>,
}

impl PossibleOverlap {
    /// Refuses `rows` if the table has one of them, in the columns that both have.
    pub async fn check(self, rows: &DataFrame, context: &ReadContext) -> Result<()> {
        let Some(location) = &context.target else { return Ok(()) };
        let table = Table::open_at(&context.session, location, &AsOf::Latest).await?;
        let (mut own, mut loaded) = (Vec::new(), Vec::new());
        // Steps may have changed any value, and the cursor is the least likely to be.
        let only = self.same_source_by.as_ref().filter(|_| !context.expects_table_types);
        for field in rows.schema().fields() {
            let is_compared = only.is_none_or(|cursor| same_name(cursor, field.name()));
            let name = context.spelt(field.name());
            for other in table.schema().fields().iter().filter(|_| is_compared) {
                let is_named = same_name(other.name(), &name) || same_name(other.name(), field.name());
                if is_named && other.data_type() == field.data_type() {
                    own.push(Expr::Column(Column::new_unqualified(field.name())));
                    loaded.push(Expr::Column(Column::new_unqualified(other.name())));
                    break;
                }
            }
        }
        let overlaps = if own.is_empty() {
            self.same_source_by.is_some() && table.count().await? > 0
        } else {
            share_a_row(&rows.clone().select(own)?, &table.frame()?.select(loaded)?, context).await?
        };
        if overlaps { Err(self.refusal) } else { Ok(()) }
    }
}

async fn share_a_row(own: &DataFrame, loaded: &DataFrame, context: &ReadContext) -> Result<bool> {
    let mut hashes = HashSet::new();
    let mut batches = stream_rows(&context.session, own).await?;
    while hashes.len() < MOST_ROWS
        && let Some(batch) = batches.try_next().await?
    {
        hashes.extend(row_hashes(batch.columns(), batch.num_rows())?);
    }
    batches = stream_rows(&context.session, loaded).await?;
    while let Some(batch) = batches.try_next().await? {
        if row_hashes(batch.columns(), batch.num_rows())?
            .iter()
            .any(|hash| hashes.contains(hash))
        {
            return Ok(true);
        }
    }
    Ok(false)
}
