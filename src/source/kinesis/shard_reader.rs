//! Reads a shard from its stored position, to its end or to the newest record.

use std::cmp::Ordering;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::aggregated::{UserRecord, unpack};
use super::api::{KinesisClient, KinesisRecord, RecordsPage, Shard, ShardStart};
use super::metadata::KinesisMetadata;
use super::position::{RetentionWindow, ShardPosition, other_stream};
use crate::error::{At, Error, Result};
use crate::source::stream::{FollowedBatch, MessageBuffer};
use crate::sync::lock;

/// A shard allows five calls a second.
const BETWEEN_CALLS: Duration = Duration::from_millis(200);

/// An open shard has nothing more once so many pages in a row are empty and not behind.
const IDLE_PAGES: u32 = 2;
/// The same, while the last record that was loaded has not been seen again.
const IDLE_PAGES_IN_DOUBT: u32 = 10;

/// A shard that is being written to is never quite caught up with.
const NEARLY_CAUGHT_UP_MILLIS: u64 = 1000;

/// What the shards of one load share.
pub(super) struct ShardReader {
    pub client: KinesisClient,
    pub retention: RetentionWindow,
    /// When the load began, before the shards were listed, in milliseconds.
    pub started: i64,
    pub batch: FollowedBatch,
    pub skips_deleted: bool,
    pub buffer: Mutex<MessageBuffer<KinesisMetadata>>,
    pub gaps: Mutex<Vec<String>>,
}

/// The reading of one shard.
struct ShardRead {
    id: Arc<str>,
    is_closed: bool,
    position: ShardPosition,
    /// Whether the last record that was loaded is to come first, as proof that none after it has aged out.
    awaits_last: bool,
    has_new_records: bool,
    idle_pages: u32,
    /// When a page last had a record, or was behind.
    moved_at: Instant,
}

impl ShardReader {
    /// Fails, unless the user has accepted such a loss.
    pub fn report_gap(&self, gap: String) -> Result<()> {
        if !self.skips_deleted {
            return Err(Error::data(gap).with_hint("--skip-deleted accepts the loss and goes on"));
        }
        lock(&self.gaps).push(gap);
        Ok(())
    }

    /// Gives the shard's id and its new position.
    pub async fn read(
        &self,
        shard: &Shard,
        is_closed: bool,
        position: ShardPosition,
    ) -> Result<(String, ShardPosition)> {
        let mut read = ShardRead {
            id: shard.shard_id.as_str().into(),
            is_closed,
            position,
            awaits_last: false,
            has_new_records: false,
            idle_pages: 0,
            moved_at: Instant::now(),
        };
        let mut iterator = self.open(&mut read).await?;
        loop {
            let next_call = tokio::time::Instant::now() + BETWEEN_CALLS;
            iterator = match self.client.records(&iterator).await.at(&shard.shard_id)? {
                Some(page) => match self.take_page(page, &mut read)? {
                    Some(next) => next,
                    None => return Ok((shard.shard_id.clone(), read.position)),
                },
                None => self.reopen(&mut read).await?,
            };
            if read.moved_at.elapsed() > self.client.timeout.max(BETWEEN_CALLS * 2 * IDLE_PAGES_IN_DOUBT) {
                let error = Error::storage(format!("{} gives neither records nor its end", read.id));
                return Err(error.with_hint("--timeout allows it more"));
            }
            tokio::time::sleep_until(next_call).await;
        }
    }

    async fn open(&self, read: &mut ShardRead) -> Result<String> {
        let start = match read.position.start(self.retention) {
            Some(start) => start,
            None => {
                self.report_aged_out(read)?;
                ShardStart::Oldest
            }
        };
        tracing::info!("{} is read from {start:?}", read.id);
        read.awaits_last = matches!(start, ShardStart::AtRecord(_));
        self.client.iterator(&read.id, &start).await.at(&read.id)
    }

    /// Goes on after an iterator has expired.
    async fn reopen(&self, read: &mut ShardRead) -> Result<String> {
        let last = read.position.last.as_ref().filter(|_| !read.awaits_last);
        let Some(last) = last.filter(|last| !last.gone && self.retention.holds(last.arrived)) else {
            return self.open(read).await;
        };
        let start = ShardStart::AfterRecord(last.sequence_number.clone());
        self.client.iterator(&read.id, &start).await.at(&read.id)
    }

    fn report_aged_out(&self, read: &ShardRead) -> Result<()> {
        let since = read
            .position
            .read_until
            .and_then(chrono::DateTime::from_timestamp_millis);
        self.report_gap(format!(
            "records that {} has had since {} may have aged out, and were never loaded; the stream keeps them for {} hours",
            read.id,
            since.unwrap_or_default().format("%Y-%m-%d %H:%M:%S UTC"),
            self.retention.hours
        ))
    }

    /// Call it when the last record that was loaded can no longer come.
    fn check_last_was_seen(&self, read: &mut ShardRead) -> Result<()> {
        if !std::mem::take(&mut read.awaits_last) {
            return Ok(());
        }
        if !read.position.explains_absence(self.retention) {
            self.report_aged_out(read)?;
        }
        if let Some(last) = &mut read.position.last {
            last.gone = true;
        }
        Ok(())
    }

    /// Gives the iterator to go on with, unless this load has read enough of the shard.
    fn take_page(&self, page: RecordsPage, read: &mut ShardRead) -> Result<Option<String>> {
        let count = self.take_records(&page.records, read)?;
        let behind = page.millis_behind_latest.unwrap_or(0);
        if page.records.is_empty() && behind == 0 {
            read.idle_pages += 1;
        } else {
            read.idle_pages = 0;
            read.moved_at = Instant::now();
        }
        let has_ended = page.next_shard_iterator.is_none();
        let enough_idle_pages = if read.awaits_last {
            IDLE_PAGES_IN_DOUBT
        } else {
            IDLE_PAGES
        };
        if has_ended || (!read.is_closed && read.idle_pages >= enough_idle_pages) {
            self.check_last_was_seen(read)?;
            // A shard that has closed since it was listed is finished by the next load, which knows its children.
            read.position.finished = has_ended && read.is_closed;
            read.position.read_until = read.position.read_until.max(Some(self.started));
            return Ok(None);
        }
        let newest = page.records.last().and_then(KinesisRecord::arrived);
        let has_overtaken = !read.is_closed && newest > Some(self.started) && behind < NEARLY_CAUGHT_UP_MILLIS;
        let is_due = self.batch.is_late() || self.batch.is_full(count);
        // Without a new record, the next load would start at the same place and get no further.
        let may_stop = read.has_new_records && (has_overtaken || is_due);
        Ok(page.next_shard_iterator.filter(|_| !may_stop))
    }

    /// Gives how many messages all the shards have had.
    fn take_records(&self, records: &[KinesisRecord], read: &mut ShardRead) -> Result<u64> {
        let mut buffer = lock(&self.buffer);
        for record in records {
            match read.position.place_of(record) {
                Ordering::Less => {}
                Ordering::Equal if read.position.ends_with(record) => read.awaits_last = false,
                Ordering::Equal => {
                    return Err(other_stream(format!(
                        "sequence number {} of {} has another record than when it was loaded",
                        record.sequence_number, read.id
                    )));
                }
                Ordering::Greater => {
                    self.check_last_was_seen(read)?;
                    push(record, &read.id, &mut buffer)?;
                    read.position.advance(record, self.started);
                    read.has_new_records = true;
                }
            }
        }
        Ok(buffer.count())
    }
}

/// The records within an aggregated one go into one commit, so a position never lies between them.
fn push(record: &KinesisRecord, shard: &Arc<str>, buffer: &mut MessageBuffer<KinesisMetadata>) -> Result<()> {
    let whole = UserRecord {
        partition_key: record.partition_key.as_deref().map(str::as_bytes),
        data: &record.data,
    };
    let sequence_number: Arc<str> = record.sequence_number.as_str().into();
    for (subsequence_number, part) in (0..).zip(unpack(&record.data).unwrap_or_else(|| vec![whole])) {
        let metadata = KinesisMetadata {
            shard: shard.clone(),
            sequence_number: sequence_number.clone(),
            subsequence_number,
            arrived: record.arrived(),
        };
        buffer.push(part.partition_key, Some(part.data), metadata)?;
    }
    Ok(())
}
