//! How far a stream was loaded, and whether records may have aged out since.
//!
//! Sequence numbers have gaps, and Kinesis goes on at its oldest record without a word. So a loss cannot be seen, only
//! ruled out: either the last record that was loaded is still there, or the shard was read up to a time that is within
//! the retention period. Times are in milliseconds.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::api::{KinesisRecord, Shard, ShardStart, StreamSummary, millis};
use crate::error::{Error, Result};

const HOUR: i64 = 3_600_000;

/// How far this machine's clock and the arrival times may disagree. AWS refuses a signature that is 15 minutes off.
const CLOCK_MARGIN: i64 = HOUR;

/// An idle stream's position is stored this often, so that its times stay within the retention period.
const IDLE_INTERVAL: i64 = HOUR;

/// What a table's progress holds for a stream.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct StreamPosition {
    arn: String,
    created: i64,
    retention_hours: u32,
    read_at: i64,
    pub shards: BTreeMap<String, ShardPosition>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct ShardPosition {
    pub last: Option<LoadedRecord>,
    /// All that arrived before this was loaded. Absent for a shard that was never read.
    pub read_until: Option<i64>,
    /// Whether it is closed, and loaded to its end.
    pub finished: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct LoadedRecord {
    pub sequence_number: String,
    pub arrived: i64,
    /// Of its data.
    hash: u32,
    /// Whether it is known to have aged out.
    pub gone: bool,
}

/// How long the stream is sure to have kept its records.
#[derive(Clone, Copy)]
pub(super) struct RetentionWindow {
    pub hours: u32,
}

impl RetentionWindow {
    /// A period that was made longer may have been too short before.
    pub fn of(before: Option<&StreamPosition>, summary: &StreamSummary) -> Self {
        let then = before.map_or(u32::MAX, |before| before.retention_hours);
        Self {
            hours: then.min(summary.retention_period_hours),
        }
    }

    pub fn holds(self, time: i64) -> bool {
        time > chrono::Utc::now().timestamp_millis() - i64::from(self.hours) * HOUR
    }
}

pub(super) fn other_stream(evidence: String) -> Error {
    Error::data(evidence).with_hint("the stream is not the one that was loaded; --force loads it from its beginning")
}

impl StreamPosition {
    /// Goes on from `before`, at the time `now`.
    pub fn resume(before: Option<Self>, summary: &StreamSummary, now: i64) -> Result<Self> {
        let mut position = Self {
            arn: summary.arn.clone(),
            created: millis(summary.stream_creation_timestamp),
            retention_hours: summary.retention_period_hours,
            read_at: now,
            shards: BTreeMap::new(),
        };
        let Some(before) = before else { return Ok(position) };
        if before.arn != position.arn {
            let evidence = format!("the table was loaded from {}, and this is {}", before.arn, position.arn);
            return Err(other_stream(evidence));
        }
        if before.created != position.created {
            return Err(other_stream(
                "it was deleted and created again since the last load".into(),
            ));
        }
        position.shards = before.shards;
        Ok(position)
    }

    /// Whether `newer` is worth a commit, even without a record.
    pub fn is_outdated_by(&self, newer: &Self) -> bool {
        let is_same_stream = self.arn == newer.arn && self.created == newer.created;
        !is_same_stream || self.retention_hours != newer.retention_hours || newer.read_at - self.read_at > IDLE_INTERVAL
    }

    /// Drops the shards that the stream no longer has, and gives those among them that were not finished.
    pub fn forget_expired(&mut self, listed: &[Shard]) -> Vec<String> {
        let is_expired = |id: &String, _: &mut ShardPosition| listed.iter().all(|shard| shard.shard_id != *id);
        let expired = self.shards.extract_if(.., is_expired);
        expired.filter(|(_, shard)| !shard.finished).map(|(id, _)| id).collect()
    }

    pub fn of_shard(&self, id: &str) -> ShardPosition {
        self.shards.get(id).cloned().unwrap_or_default()
    }

    pub fn is_finished(&self, id: &str) -> bool {
        self.shards.get(id).is_some_and(|shard| shard.finished)
    }

    /// Whether its parents are finished, or have aged out. A child's records are younger than its parents', so those
    /// have ruled out a loss for it.
    pub fn is_ready(&self, shard: &Shard, listed: &[Shard]) -> bool {
        let mut parents = listed.iter().filter(|other| shard.is_child_of(other));
        parents.all(|parent| self.is_finished(&parent.shard_id))
    }
}

impl ShardPosition {
    /// Where to read from. Nothing if records may have aged out, and no record is left to rule that out.
    pub fn start(&self, retention: RetentionWindow) -> Option<ShardStart> {
        let Some(read_until) = self.read_until else {
            return Some(ShardStart::Oldest);
        };
        let is_recent = retention.holds(read_until);
        // An iterator takes many calls to cross the hours in which nothing arrived.
        let since = read_until - CLOCK_MARGIN;
        match self.last.as_ref().filter(|last| !last.gone) {
            Some(last) if last.arrived >= since || !is_recent => {
                Some(ShardStart::AtRecord(last.sequence_number.clone()))
            }
            _ => is_recent.then_some(ShardStart::AtTime(since)),
        }
    }

    /// Whether the last record may be gone with nothing lost: it was old enough, and what came after it is not.
    pub fn explains_absence(&self, retention: RetentionWindow) -> bool {
        let is_old = self.last.as_ref().is_some_and(|last| !retention.holds(last.arrived));
        is_old && self.read_until.is_some_and(|time| retention.holds(time))
    }

    /// Where a record is, as seen from the last that was loaded.
    pub fn place_of(&self, record: &KinesisRecord) -> Ordering {
        let (new, Some(last)) = (&record.sequence_number, &self.last) else {
            return Ordering::Greater;
        };
        (new.len(), new).cmp(&(last.sequence_number.len(), &last.sequence_number))
    }

    /// Whether a record has the data of the last that was loaded.
    pub fn ends_with(&self, record: &KinesisRecord) -> bool {
        self.last.as_ref().is_some_and(|last| last.hash == hash(record))
    }

    /// Moves past a record. `now` stands in for an arrival time that it lacks.
    pub fn advance(&mut self, record: &KinesisRecord, now: i64) {
        let arrived = record.arrived().unwrap_or(now);
        self.read_until = self.read_until.max(Some(arrived));
        self.last = Some(LoadedRecord {
            sequence_number: record.sequence_number.clone(),
            arrived,
            hash: hash(record),
            gone: false,
        });
    }
}

fn hash(record: &KinesisRecord) -> u32 {
    (xxh3_64(&record.data) >> 32) as u32
}
