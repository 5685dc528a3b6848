//! How far a topic was loaded, and whether the topic of that name is still the same one.
//!
//! A topic that was deleted and made again counts its offsets from zero. So the last few messages that were loaded are
//! read again: compaction and retention may remove a message, but nothing else puts another in its place.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use rdkafka::Message;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::error::{Error, Result};

/// More than one, since in another topic an offset may be that of a transaction's marker, which no reader sees.
const REMEMBERED_MESSAGES: usize = 3;

/// Some brokers report the start of their last batch as their end. So reading goes on past it, to the end of the
/// fetch, or for this long where messages keep coming.
const TIME_PAST_END: Duration = Duration::from_secs(1);

/// What a table's progress holds for a topic.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct TopicOffsets {
    cluster: Option<String>,
    /// For each partition, the next offset to read.
    offsets: BTreeMap<i32, i64>,
    /// For each partition, the hashes of the last messages that were loaded, by their offsets.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    last_messages: BTreeMap<i32, BTreeMap<i64, u32>>,
}

/// The reading of one partition.
pub(super) struct PartitionRead {
    partition: i32,
    pub start: i64,
    /// The first offset that need not be read.
    pub stop: i64,
    /// When `stop` was reached.
    stopped_at: Option<Instant>,
    /// The next offset by the table's progress.
    loaded: i64,
    /// The end that the broker reports, while that is before `loaded` and no message has shown it to be wrong.
    early_end: Option<i64>,
    /// The messages that were last loaded before this read.
    known: BTreeMap<i64, u32>,
}

fn other_topic(evidence: String) -> Error {
    Error::data(evidence).with_hint("the topic is not the one that was loaded; --force loads it from its beginning")
}

fn hash(message: &impl Message) -> u32 {
    let time = message.timestamp().to_millis().unwrap_or_default().cast_unsigned();
    let key = xxh3_64_with_seed(message.key().unwrap_or_default(), time);
    (xxh3_64_with_seed(message.payload().unwrap_or_default(), key) >> 32) as u32
}

impl TopicOffsets {
    /// Goes on from `before`, on a cluster whose topic has these partitions.
    pub fn resume(before: Option<&Self>, cluster: Option<String>, partitions: &[i32]) -> Result<Self> {
        let mut position = before.cloned().unwrap_or_default();
        if let (Some(then), Some(now)) = (&position.cluster, &cluster)
            && then != now
        {
            return Err(other_topic(format!(
                "the table was loaded from the cluster {then}, and this is {now}"
            )));
        }
        if let Some(gone) = position.offsets.keys().find(|known| !partitions.contains(known)) {
            return Err(other_topic(format!(
                "the table was loaded from partition {gone}, which the topic lacks"
            )));
        }
        position.cluster = cluster.or(position.cluster);
        Ok(position)
    }

    /// A partition that is new since the last load must be read from its very start.
    pub fn next(&self, partition: i32) -> i64 {
        self.offsets.get(&partition).copied().unwrap_or(0)
    }

    pub fn advance(&mut self, partition: i32, next: i64) {
        self.offsets.insert(partition, next.max(self.next(partition)));
    }

    /// How to read a partition that has these offsets, as its broker says.
    pub fn plan_read(&self, partition: i32, held: Range<i64>, follows: bool) -> PartitionRead {
        let loaded = self.next(partition);
        let known = self.last_messages.get(&partition).cloned().unwrap_or_default();
        // Some brokers report an end that is too early, so a fetch has the last word.
        let early_end = (held.end < loaded).then_some(held.end);
        let unchecked = if early_end.is_some() { loaded - 1 } else { loaded };
        PartitionRead {
            partition,
            start: known.keys().next().copied().unwrap_or(unchecked).max(held.start),
            stop: if follows { i64::MAX } else { held.end.max(loaded) },
            stopped_at: None,
            loaded,
            early_end,
            known,
        }
    }

    /// Gives whether the message is new, and then moves past it.
    pub fn take(&mut self, read: &mut PartitionRead, message: &impl Message) -> Result<bool> {
        let offset = message.offset();
        let partition = read.partition;
        read.early_end.take_if(|end| offset >= *end);
        if offset + 1 >= read.stop {
            read.stopped_at.get_or_insert_with(Instant::now);
        }
        if offset < read.loaded {
            let is_checked = read.known.keys().next().is_some_and(|oldest| offset >= *oldest);
            if is_checked && read.known.get(&offset) != Some(&hash(message)) {
                return Err(other_topic(format!(
                    "offset {offset} of partition {partition} has another message than when it was loaded"
                )));
            }
        }
        if offset < self.next(partition) {
            return Ok(false);
        }
        self.advance(partition, offset + 1);
        let last = self.last_messages.entry(partition).or_default();
        last.insert(offset, hash(message));
        if last.len() > REMEMBERED_MESSAGES {
            last.pop_first();
        }
        Ok(true)
    }
}

impl PartitionRead {
    pub fn is_over(&self) -> bool {
        self.stopped_at.is_some_and(|time| time.elapsed() > TIME_PAST_END)
    }

    /// Whether the partition may be shorter than what was loaded from it.
    pub fn is_in_doubt(&self) -> bool {
        self.early_end.is_some()
    }

    /// Fails if the partition is shorter than what was loaded from it, now that a fetch has ended at `reached`.
    pub fn check_end(&self, reached: i64) -> Result<()> {
        let Self { partition, loaded, .. } = self;
        match self.early_end.filter(|_| reached < *loaded) {
            Some(end) => Err(other_topic(format!(
                "partition {partition} ends at offset {end}, and the table has loaded up to {loaded}"
            ))),
            None => Ok(()),
        }
    }
}
