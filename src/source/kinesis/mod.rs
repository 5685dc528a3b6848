//! A stream of Amazon Kinesis. Each shard's position is stored in the same commit as its rows.

mod aggregated;
mod api;
mod metadata;
mod position;
mod shard_reader;

use std::sync::{Arc, Mutex};

use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt};

use self::api::{KinesisClient, Shard};
use self::position::{RetentionWindow, StreamPosition};
use self::shard_reader::ShardReader;
use super::context::ReadContext;
use super::findings::Findings;
use super::interface::{NewRows, ReadProgress, Source};
use super::stream::{self, FollowedBatch, MessageBuffer, Messages, StreamKind};
use crate::error::{At, Error, Result};
use crate::exec::rejects::Rejects;
use crate::sync::lock;

const SHARDS_AT_ONCE: usize = 16;

pub(super) fn source(url: &str) -> Option<Box<dyn Source>> {
    StreamKind::Kinesis
        .is_kind_of(url)
        .then(|| Box::new(KinesisSource { url: url.into() }) as _)
}

struct KinesisSource {
    url: String,
}

impl Source for KinesisSource {
    fn read_new<'a>(
        &'a self,
        context: &'a Arc<ReadContext>,
        findings: &'a mut Findings,
    ) -> BoxFuture<'a, Result<Option<NewRows>>> {
        Box::pin(read_new(&self.url, context, findings))
    }
}

fn stream_name(url: &str) -> Result<&str> {
    let name = url.trim_start_matches("kinesis://");
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_.-".contains(&byte);
    if name.is_empty() || !name.bytes().all(is_allowed) {
        return Err(Error::usage("a stream is kinesis://STREAM, with its name alone")
            .with_hint("AWS_REGION and AWS_ENDPOINT_URL say where it is"));
    }
    Ok(name)
}

async fn read_new(url: &str, context: &ReadContext, findings: &mut Findings) -> Result<Option<NewRows>> {
    let stream = stream_name(url)?;
    let key = format!("kinesis:{stream}");
    let stored = context.progress.get::<StreamPosition>(&key)?;
    let before = stored.clone().filter(|_| context.skips_loaded());
    let read = read_stream(url, stream, before, context).await.at(url)?;
    for gap in &read.gaps {
        findings.warn(format!("{url}: {gap}"));
    }
    let is_outdated = stored.is_some_and(|stored| stored.is_outdated_by(&read.position));
    let position = serde_json::to_value(read.position)?;
    if read.messages.count == 0 && context.adds_rows && (is_outdated || !read.gaps.is_empty()) {
        let progress = ReadProgress::of_server(url.into(), key, position, Rejects::default());
        return Ok(Some(NewRows::without_rows(progress)));
    }
    stream::new_rows(&read.messages, [(key, position)].into(), context, findings).await
}

struct StreamRead {
    messages: Messages,
    position: StreamPosition,
    /// The losses that `--skip-deleted` has accepted.
    gaps: Vec<String>,
}

/// Reads a parent to its end before its children, so that the records of a key stay in order.
async fn read_stream(
    url: &str,
    stream: &str,
    before: Option<StreamPosition>,
    context: &ReadContext,
) -> Result<StreamRead> {
    let started = chrono::Utc::now().timestamp_millis();
    let client = KinesisClient::new(stream, context)?;
    let summary = client.describe().await?;
    let shards = client.shards().await?;
    let retention = RetentionWindow::of(before.as_ref(), &summary);
    let mut position = StreamPosition::resume(before, &summary, started)?;
    let reader = ShardReader {
        client,
        retention,
        started,
        batch: FollowedBatch::start(&context.options)?,
        skips_deleted: context.options.skip_deleted,
        buffer: Mutex::new(MessageBuffer::new(&context.session)),
        gaps: Mutex::default(),
    };
    for shard in position.forget_expired(&shards) {
        reader.report_gap(format!(
            "{shard} has aged out before it was known to be loaded to its end"
        ))?;
    }
    let mut waiting: Vec<&Shard> = shards
        .iter()
        .filter(|shard| !position.is_finished(&shard.shard_id))
        .collect();
    loop {
        let ready: Vec<&Shard> = waiting
            .extract_if(.., |shard| position.is_ready(shard, &shards))
            .collect();
        if ready.is_empty() {
            break;
        }
        let mut reads = Vec::new();
        for shard in ready {
            reads.push(reader.read(shard, shard.is_closed(&shards), position.of_shard(&shard.shard_id)));
        }
        let reads = futures::stream::iter(reads).buffer_unordered(SHARDS_AT_ONCE);
        position.shards.extend(reads.try_collect::<Vec<_>>().await?);
    }
    let buffer = std::mem::replace(&mut *lock(&reader.buffer), MessageBuffer::new(&context.session));
    let gaps = std::mem::take(&mut *lock(&reader.gaps));
    Ok(StreamRead {
        messages: buffer.finish(url.into())?,
        position,
        gaps,
    })
}
