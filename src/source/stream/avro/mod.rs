//! Avro messages in Confluent's framing: a zero, the id of a schema in four bytes, and one value of that schema.
//!
//! Each message is read by the schema that it was written with, and the schemas' columns are joined as those of several
//! Avro files are. So a row does not depend on the messages that are loaded with it.

mod batch;
mod encoding;
mod registry;
mod schema;

use std::collections::BTreeSet;

use arrow::array::AsArray;
use datafusion::prelude::DataFrame;
use futures::TryStreamExt;

use self::batch::{BatchDecoder, unframed};
use self::registry::SchemaRegistry;
use super::messages::{Messages, VALUE, extra_columns, without_tombstones};
use crate::error::Result;
use crate::exec::materialize::{scan_buffers, spill_buffer};
use crate::exec::rejects::RejectWriter;
use crate::exec::run::stream_rows;
use crate::source::chunks::good_rows;
use crate::source::context::ReadContext;
use crate::source::findings::Findings;
use crate::types::convert;

/// Nothing if no message can be read.
pub(super) async fn decode(
    messages: &Messages,
    registry_url: &str,
    context: &ReadContext,
    findings: &mut Findings,
    rejects: &mut RejectWriter,
) -> Result<Option<DataFrame>> {
    let (session, options) = (&context.session, &context.options);
    let mut registry = SchemaRegistry::new(registry_url, context)?;
    let ids = schemas_in_use(messages, &mut registry, context).await?;
    let decoder = BatchDecoder::new(&registry, &ids, &messages.name, context, findings)?;
    let schema = messages.schema_with(decoder.schema().fields(), options, findings);
    let mut buffer = spill_buffer(session);
    let mut batches = stream_rows(session, &messages.frame).await?;
    while let Some(batch) = batches.try_next().await? {
        let batch = without_tombstones(&batch)?;
        let (decoded, bad) = decoder.decode(batch.column(VALUE).as_binary())?;
        for (row, reason) in &bad {
            messages.reject((&batch, *row), reason, options, rejects)?;
        }
        let good = good_rows(
            batch.schema_ref(),
            batch.columns().to_vec(),
            batch.num_rows(),
            bad.into_keys(),
        )?;
        let columns = [decoded.columns(), &extra_columns(&good, options)].concat();
        buffer.push(convert::assemble(&schema, columns, good.num_rows())?)?;
    }
    if ids.is_empty() {
        return Ok(None);
    }
    scan_buffers(session, schema, vec![buffer]).map(Some)
}

/// Fetches every schema that a message names, and gives the ids of those that a message follows.
async fn schemas_in_use(
    messages: &Messages,
    registry: &mut SchemaRegistry,
    context: &ReadContext,
) -> Result<BTreeSet<u32>> {
    let mut in_use = BTreeSet::new();
    let mut batches = stream_rows(&context.session, &messages.frame).await?;
    while let Some(batch) = batches.try_next().await? {
        let values = batch.column(VALUE).as_binary::<i32>();
        let framed: Vec<(u32, &[u8])> = values.iter().flatten().filter_map(unframed).collect();
        for (id, body) in framed {
            if !in_use.contains(&id) {
                registry.fetch(id).await?;
                if registry.check(id, body).is_ok() {
                    in_use.insert(id);
                }
            }
        }
    }
    Ok(in_use)
}
