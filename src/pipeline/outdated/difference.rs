//! The rows in which two frames differ, where each of several equal rows counts.

use std::collections::HashMap;

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::compute::{concat_batches, filter_record_batch};
use arrow::datatypes::Int64Type;
use datafusion::functions_aggregate::expr_fn::sum;
use datafusion::prelude::{DataFrame, ident, lit};
use futures::TryStreamExt;

use crate::error::Result;
use crate::exec::Session;
use crate::exec::batches::batch_column;
use crate::exec::expr::idents;
use crate::exec::functions::InternalFunction;
use crate::exec::run::{collect_rows, stream_rows};
use crate::types::hash::row_hashes;
use crate::types::names::working;

/// The rows of `own` that `other` has none for that agrees with it in `columns`. `own` is read twice.
pub(super) async fn surplus(
    own: &DataFrame,
    other: &DataFrame,
    columns: &[String],
    session: &Session,
) -> Result<RecordBatch> {
    let (hash, count) = (working("hash"), working("count"));
    let counted = |rows: &DataFrame, each: i64| {
        let hashed = InternalFunction::RowHash.call(idents(columns));
        rows.clone().select([hashed.alias(&hash), lit(each).alias(&count)])
    };
    let both = counted(own, 1)?.union(counted(other, -1)?)?;
    let totals = both.aggregate(vec![ident(&hash)], vec![sum(ident(&count)).alias(&count)])?;
    let totals = collect_rows(session, &totals.filter(ident(&count).gt(lit(0_i64)))?).await?;
    let hashes = totals.column(0).as_binary::<i32>().iter().flatten();
    let counts = totals.column(1).as_primitive::<Int64Type>().values().iter().copied();
    let mut wanted: HashMap<&[u8], i64> = hashes.zip(counts).collect();

    let mut found = Vec::new();
    let mut batches = stream_rows(session, own).await?;
    while let Some(batch) = batches.try_next().await? {
        let arrays = columns.iter().map(|name| batch_column(&batch, name).cloned());
        let hashes = row_hashes(&arrays.collect::<Result<Vec<_>>>()?, batch.num_rows())?;
        let take = |hash: u128| {
            let left = wanted.get_mut(&hash.to_be_bytes()[..]).filter(|left| **left > 0);
            left.map(|left| *left -= 1).is_some()
        };
        let is_taken: Vec<bool> = hashes.into_iter().map(take).collect();
        found.push(filter_record_batch(&batch, &BooleanArray::from(is_taken))?);
    }
    let schema = found
        .first()
        .map_or_else(|| own.schema().inner().clone(), RecordBatch::schema);
    Ok(concat_batches(&schema, &found)?)
}
