//! From messages to the rows and rejects of a load, in the format that the options name.

use datafusion::prelude::{DataFrame, ident};

use super::messages::{METADATA, Messages};
use super::{avro, json};
use crate::error::{At, Result};
use crate::exec::columns::Columns;
use crate::exec::rejects::RejectWriter;
use crate::exec::run::count_rows;
use crate::source::InputFormat;
use crate::source::context::ReadContext;
use crate::source::findings::Findings;
use crate::source::interface::{NewRows, ReadProgress};
use crate::table::progress::ProgressEntries;
use crate::text::counted;

/// `entries` say how far the stream has been read, once these messages are in the table.
pub(in crate::source) async fn new_rows(
    messages: &Messages,
    entries: ProgressEntries,
    context: &ReadContext,
    findings: &mut Findings,
) -> Result<Option<NewRows>> {
    if messages.count == 0 {
        return Ok(None);
    }
    let name = &messages.name;
    let mut rejects = RejectWriter::default();
    let tombstones = pass_over_tombstones(messages, context, findings).await?;
    let frame = decode(messages, context, findings, &mut rejects).await.at(name)?;
    let is_accounted_for = rejects.count() + tombstones == messages.count;
    let progress = ReadProgress::of_stream(name.clone(), entries, rejects.finish()?);
    match frame {
        Some(frame) => Ok(Some(NewRows::typed(frame, progress))),
        None if context.adds_rows && is_accounted_for => Ok(Some(NewRows::without_rows(progress))),
        // Until one message can be read, a new table has no columns, and the others wait.
        None => {
            let expected = match context.options.schema_registry {
                Some(_) => "Avro with a schema of the registry",
                None => "a JSON object",
            };
            findings.warnings.push(format!(
                "none of the {} in {name} is {expected}; --input-format raw loads them as they are",
                counted(messages.count, "message")
            ));
            Ok(None)
        }
    }
}

/// Gives how many there are. In raw form they are rows.
async fn pass_over_tombstones(messages: &Messages, context: &ReadContext, findings: &mut Findings) -> Result<u64> {
    if context.options.input_format == Some(InputFormat::Raw) {
        return Ok(0);
    }
    let tombstones = messages.frame.clone().filter(ident("value").is_null())?;
    let count = count_rows(&context.session, &tombstones).await?;
    if count > 0 {
        findings
            .notes
            .push(format!("passed over {}", counted(count, "tombstone")));
    }
    Ok(count)
}

async fn decode(
    messages: &Messages,
    context: &ReadContext,
    findings: &mut Findings,
    rejects: &mut RejectWriter,
) -> Result<Option<DataFrame>> {
    let options = &context.options;
    if options.input_format == Some(InputFormat::Raw) {
        let mut columns = messages.frame.names();
        if !options.kafka_metadata {
            columns.truncate(METADATA);
        }
        return messages.frame.clone().only(&columns).map(Some);
    }
    match &options.schema_registry {
        Some(registry) => avro::decode(messages, registry, context, findings, rejects).await,
        None => json::decode(messages, context, findings, rejects).await,
    }
}
