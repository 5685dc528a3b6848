//! Pulls the messages of one commit.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use chrono::Utc;

use super::api::{PublishedMessage, ReceivedMessage};
use super::leases::Leases;
use super::metadata::PubSubMetadata;
use super::window::{MessageDigest, RedeliveryWindow, digest};
use crate::error::Result;
use crate::source::context::ReadContext;
use crate::source::stream::{FollowedBatch, MessageBuffer, Messages};
use crate::table::progress::ProgressEntries;

/// Until the commit, each message has an id of some 200 bytes in memory, and a deadline to renew.
const MOST_MESSAGES: usize = 500_000;

/// The server never says that there is nothing left. That is assumed after so many fruitless pulls in a row,
const FRUITLESS_PULLS: u32 = 10;
/// or once two or more have taken this long.
const FRUITLESS_TIME: Duration = Duration::from_secs(5);
const AFTER_EMPTY_PULL: Duration = Duration::from_millis(50);

pub(super) struct PulledMessages {
    /// Those that the table lacks.
    pub messages: Messages,
    /// How many the table has already.
    pub redelivered: u64,
    /// What the table's progress gains with them.
    pub entries: ProgressEntries,
    /// Whether a commit can take no more.
    pub is_full: bool,
}

pub(super) async fn pull(name: &str, leases: &Leases, context: &ReadContext) -> Result<PulledMessages> {
    let subscription = &leases.client.subscription;
    let prefix = format!("pubsub:{}/{}#", subscription.project, subscription.name);
    let window = RedeliveryWindow::read(prefix, &context.progress)?;
    let loaded = if context.skips_loaded() {
        window.digests()?
    } else {
        HashSet::new()
    };
    let batch = FollowedBatch::start(&context.options)?;
    let started = Utc::now();
    let mut buffer = MessageBuffer::new(&context.session);
    let mut seen: HashSet<MessageDigest> = HashSet::new();
    let (mut fruitless, mut fruitful_at) = (0, Instant::now());
    while seen.len() < MOST_MESSAGES && !batch.is_late() {
        let page = leases.client.pull().await?;
        let split = |received: ReceivedMessage| (received.ack_id, received.message);
        let (ack_ids, messages): (Vec<String>, Vec<PublishedMessage>) = page.into_iter().map(split).unzip();
        leases.hold(&ack_ids).await;
        fruitless += 1;
        for message in messages {
            let digest = digest(&message.message_id, &message.data);
            if !seen.insert(digest) {
                continue;
            }
            // Without --follow, a publisher that never pauses must not keep the load from ending.
            if context.options.follow || message.publish_time <= Some(started) {
                (fruitless, fruitful_at) = (0, Instant::now());
            }
            if !loaded.contains(&digest) {
                push(message, &mut buffer)?;
            }
        }
        if fruitless >= FRUITLESS_PULLS || (fruitless >= 2 && fruitful_at.elapsed() > FRUITLESS_TIME) {
            break;
        }
        if ack_ids.is_empty() {
            tokio::time::sleep(AFTER_EMPTY_PULL).await;
        }
    }
    Ok(PulledMessages {
        redelivered: seen.len() as u64 - buffer.count(),
        messages: buffer.finish(name.into())?,
        entries: window.with(&seen, Utc::now().timestamp())?,
        is_full: seen.len() >= MOST_MESSAGES,
    })
}

fn push(message: PublishedMessage, buffer: &mut MessageBuffer<PubSubMetadata>) -> Result<()> {
    let key = message.ordering_key.filter(|key| !key.is_empty());
    let metadata = PubSubMetadata {
        message_id: message.message_id,
        micros: message.publish_time.map(|time| time.timestamp_micros()),
        attributes: message.attributes,
    };
    buffer.push(key.as_deref().map(str::as_bytes), Some(&message.data), metadata)
}
