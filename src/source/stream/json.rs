//! Messages that are JSON objects.

use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{Schema, SchemaRef};
use datafusion::prelude::DataFrame;
use futures::TryStreamExt;

use super::messages::{METADATA, Messages, VALUE, extra_columns, without_tombstones};
use crate::error::Result;
use crate::exec::materialize::{scan_buffers, spill_buffer};
use crate::exec::rejects::RejectWriter;
use crate::exec::run::stream_rows;
use crate::source::chunks::good_rows;
use crate::source::context::ReadContext;
use crate::source::findings::Findings;
use crate::source::json::{Records, Shape, candidates};
use crate::types;
use crate::types::names::find;

/// The values of a batch that has no tombstone.
fn records(batch: &RecordBatch, messages: &Messages) -> Records {
    let metadata = &batch.columns()[METADATA..];
    let mut records = Records::default();
    for (row, value) in batch.column(VALUE).as_binary::<i32>().iter().flatten().enumerate() {
        records.push(value, (messages.place.number)(metadata, row));
    }
    records
}

/// Nothing if neither the messages nor their table give a column.
pub(super) async fn decode(
    messages: &Messages,
    context: &ReadContext,
    findings: &mut Findings,
    rejects: &mut RejectWriter,
) -> Result<Option<DataFrame>> {
    let (session, options) = (&context.session, &context.options);
    let candidates = candidates(context)?;
    let mut shape = Shape::default();
    let mut batches = stream_rows(session, &messages.frame).await?;
    while let Some(batch) = batches.try_next().await? {
        let records = records(&without_tombstones(&batch)?, messages);
        shape.merge(records.survey(0, &candidates)?, 0)?;
    }
    let (plan, fields) = shape.plan_records(&[], context, &candidates, findings)?;
    if fields.is_empty() {
        return Ok(None);
    }
    let schema = messages.schema_with(&fields, options, findings);
    let mut has_rows = false;
    let mut buffer = spill_buffer(session);
    let mut batches = stream_rows(session, &messages.frame).await?;
    while let Some(batch) = batches.try_next().await? {
        let batch = without_tombstones(&batch)?;
        let (mut columns, bad) = records(&batch, messages).build(&plan)?;
        columns.extend(extra_columns(&batch, options));
        for (row, bad) in &bad {
            messages.reject((&batch, *row), &bad.reason, options, rejects)?;
        }
        has_rows |= bad.len() < batch.num_rows();
        let bad_rows = bad.iter().map(|(row, _)| *row);
        buffer.push(good_rows(&schema, columns, batch.num_rows(), bad_rows)?)?;
    }
    if context.upserts && !has_rows {
        return scan_buffers(session, with_known_columns(&schema, context), Vec::new()).map(Some);
    }
    scan_buffers(session, schema, vec![buffer]).map(Some)
}

/// Adds the columns of earlier loads, since an upsert needs those of its keys even for no rows.
fn with_known_columns(schema: &Schema, context: &ReadContext) -> SchemaRef {
    let lacking = context
        .known_columns()
        .iter()
        .filter(|name| find(schema, name).is_none());
    let lacking = lacking.filter_map(|name| Some(types::field(name, context.expected_type(name)?.clone())));
    Arc::new(Schema::new(Vec::from_iter(
        schema.fields().iter().cloned().chain(lacking),
    )))
}
