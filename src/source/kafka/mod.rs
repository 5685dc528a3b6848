//! A Kafka topic. Its offsets are stored in the same commit as its rows.

mod consume;
mod metadata;
mod offsets;

use std::sync::Arc;

use futures::future::BoxFuture;

use self::consume::consume;
use self::offsets::TopicOffsets;
use super::context::ReadContext;
use super::findings::Findings;
use super::interface::{NewRows, Source};
use super::stream::{self, MessageBuffer, StreamKind};
use crate::error::{At, Error, Result};
use crate::storage::redact;

pub(super) fn source(url: &str) -> Option<Box<dyn Source>> {
    StreamKind::Kafka
        .is_kind_of(url)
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
    let (servers, topic) = parse_url(url)?;
    let key = format!("kafka:{topic}");
    let before = context
        .progress
        .get::<TopicOffsets>(&key)?
        .filter(|_| context.skips_loaded());
    let shared = context.clone();
    let read = move || {
        let mut buffer = MessageBuffer::new(&shared.session);
        consume(&servers, &topic, before.as_ref(), &shared, &mut buffer).map(|position| (position, buffer))
    };
    let (position, buffer) = tokio::task::spawn_blocking(read).await?.at(&name)?;
    let entries = [(key, serde_json::to_value(position)?)].into();
    stream::new_rows(&buffer.finish(name)?, entries, context, findings).await
}
