//! A Kafka topic. Its offsets are stored in the same commit as its rows.

mod consume;
mod messages;
mod offsets;

use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch, StringArray};
use arrow::compute::is_not_null;
use arrow::datatypes::{DataType, Int32Type, Int64Type, Schema};
use datafusion::prelude::{DataFrame, ident};
use futures::TryStreamExt;
use futures::future::BoxFuture;

use self::consume::consume;
use self::messages::{KEY, OFFSET, PARTITION, VALUE, message_schema};
use self::offsets::TopicOffsets;
use super::InputFormat;
use super::chunks::{BadRowPolicy, good_rows};
use super::context::ReadContext;
use super::findings::Findings;
use super::interface::{NewRows, ReadProgress, Source};
use super::json::{self, Records, Shape};
use crate::error::{At, Error, Result};
use crate::exec::columns::Columns;
use crate::exec::materialize::{scan_buffers, spill_buffer};
use crate::exec::operators::retype::OnBadRow;
use crate::exec::rejects::RejectWriter;
use crate::exec::run::{count_rows, stream_rows};
use crate::storage::redact;
use crate::text::counted;
use crate::types;

pub(super) fn source(url: &str) -> Option<Box<dyn Source>> {
    url.starts_with("kafka://")
        .then(|| Box::new(KafkaSource { url: url.into() }) as _)
}

struct KafkaSource {
    url: String,
}

impl Source for KafkaSource {
    fn read_new<'a>(
        &'a self,
        context: &'a Arc<ReadContext>,
        findings: &'a mut Findings,
    ) -> BoxFuture<'a, Result<Option<NewRows>>> {
        Box::pin(read_new(&self.url, context, findings))
    }
}

/// The brokers and the topic of a URL.
fn parse_url(url: &str) -> Result<(String, String)> {
    if let Some((servers, topic)) = url.trim_start_matches("kafka://").split_once('/')
        && !servers.is_empty()
        && !servers.contains('@')
        && !topic.is_empty()
        && !topic.contains('\0')
    {
        return Ok((servers.into(), topic.into()));
    }
    Err(Error::usage("a topic is kafka://HOST:PORT/TOPIC"))
}

async fn read_new(url: &str, context: &Arc<ReadContext>, findings: &mut Findings) -> Result<Option<NewRows>> {
    let name = redact(url);
    let session = &context.session;
    let options = &context.options;
    let (servers, topic) = parse_url(url)?;
    let key = format!("kafka:{topic}");
    let before = context
        .progress
        .get::<TopicOffsets>(&key)?
        .filter(|_| context.skips_loaded());
    let shared = context.clone();
    let read = move || {
        let mut buffer = spill_buffer(&shared.session);
        consume(&servers, &topic, before.as_ref(), &shared, &mut buffer).map(|position| (position, buffer))
    };
    let (position, buffer) = tokio::task::spawn_blocking(read).await?.at(&name)?;
    let messages = scan_buffers(session, message_schema(), vec![buffer])?;
    let count = count_rows(session, &messages).await?;
    if count == 0 {
        return Ok(None);
    }
    let mut rejects = RejectWriter::default();
    let frame = if options.input_format == Some(InputFormat::Raw) {
        let mut columns = messages.names();
        if !options.kafka_metadata {
            columns.truncate(PARTITION);
        }
        Some(messages.only(&columns)?)
    } else {
        let tombstones = count_rows(session, &messages.clone().filter(ident("value").is_null())?).await?;
        if tombstones > 0 {
            findings
                .notes
                .push(format!("passed over {}", counted(tombstones, "tombstone")));
        }
        decode(&messages, &name, context, findings, &mut rejects)
            .await
            .at(&name)?
    };
    // Until one message can be read, a new table has no columns, and the others wait.
    if frame.is_none() {
        findings.warnings.push(format!(
            "none of the {} in {name} is a JSON object; --input-format raw loads them as they are",
            counted(count, "message")
        ));
    }
    let progress = ReadProgress::of_server(name, key, serde_json::to_value(position)?, rejects.finish()?);
    Ok(frame.map(|frame| NewRows::typed(frame, progress)))
}

/// The messages that have a value, and those values as records.
fn records(batch: &RecordBatch) -> Result<(RecordBatch, Records)> {
    let batch = arrow::compute::filter_record_batch(batch, &is_not_null(batch.column(VALUE))?)?;
    let values = batch.column(VALUE).as_binary::<i32>();
    let offsets = batch.column(OFFSET).as_primitive::<Int64Type>().values();
    let mut records = Records::default();
    for (value, offset) in values.iter().flatten().zip(offsets) {
        records.push(value, offset.unsigned_abs());
    }
    Ok((batch, records))
}

async fn decode(
    messages: &DataFrame,
    name: &str,
    context: &ReadContext,
    findings: &mut Findings,
    rejects: &mut RejectWriter,
) -> Result<Option<DataFrame>> {
    let session = &context.session;
    let options = &context.options;
    let candidates = json::candidates(context)?;
    let mut shape = Shape::default();
    let mut batches = stream_rows(session, messages).await?;
    while let Some(batch) = batches.try_next().await? {
        shape.merge(records(&batch)?.1.survey(0, &candidates)?, 0)?;
    }
    let (plan, fields) = shape.plan_records(&[], context, &candidates, findings)?;
    if fields.is_empty() {
        return Ok(None);
    }
    let extra = if options.kafka_metadata {
        [
            &[types::field("_key", DataType::Utf8)],
            &message_schema().fields()[PARTITION..],
        ]
        .concat()
    } else {
        Vec::new()
    };
    let schema = Arc::new(Schema::new([&fields[..], &extra].concat()));
    // One bad message must not stop a stream for good, so here quarantine is the default.
    let bad_row_policy = BadRowPolicy {
        quarantine: options.on_bad_row != Some(OnBadRow::Fail),
        ..options.bad_row_policy()
    };
    let mut buffer = spill_buffer(session);
    let mut batches = stream_rows(session, messages).await?;
    while let Some(batch) = batches.try_next().await? {
        let (batch, records) = records(&batch)?;
        let (mut columns, bad) = records.build(&plan)?;
        if options.kafka_metadata {
            columns.push(Arc::new(keys_as_text(&batch)));
            columns.extend_from_slice(&batch.columns()[PARTITION..]);
        }
        let partitions = batch.column(PARTITION).as_primitive::<Int32Type>();
        for (row, bad) in &bad {
            let source = format!("{name} partition {}", partitions.value(*row));
            bad_row_policy.reject(rejects, (&source, "offset", bad.line), &bad.reason, &bad.raw)?;
        }
        buffer.push(good_rows(
            &schema,
            columns,
            batch.num_rows(),
            bad.iter().map(|(row, _)| *row),
        )?)?;
    }
    scan_buffers(session, schema, vec![buffer]).map(Some)
}

/// Bytes that are not UTF-8 are escaped.
fn keys_as_text(batch: &RecordBatch) -> StringArray {
    let text = |key: &[u8]| std::str::from_utf8(key).map_or_else(|_| key.escape_ascii().to_string(), Into::into);
    batch
        .column(KEY)
        .as_binary::<i32>()
        .iter()
        .map(|key| key.map(text))
        .collect()
}
