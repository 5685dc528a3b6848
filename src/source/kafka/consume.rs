//! Reads a topic from the offsets that a table has stored. No consumer group is joined, and none is committed to.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use arrow::array::{ArrayRef, BinaryBuilder, Int32Builder, Int64Builder, RecordBatch, TimestampMicrosecondBuilder};
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::BorrowedMessage;
use rdkafka::{ClientConfig, ClientContext, Message, Offset, TopicPartitionList};
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::exec::materialize::SpillBuffer;
use crate::source::context::ReadContext;
use crate::sync::lock;

/// While following, a commit takes at most this many messages.
const MOST_FOLLOWED: u64 = 1_000_000;

/// What a table's progress holds for a topic.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Position {
    cluster: Option<String>,
    /// For each partition, the next offset to read.
    offsets: BTreeMap<i32, i64>,
}

/// Keeps the client's last complaint, which says more than a time-out does.
#[derive(Default)]
struct Complaints(Mutex<Option<String>>);

impl ClientContext for Complaints {
    fn error(&self, error: KafkaError, reason: &str) {
        if !matches!(
            error.rdkafka_error_code(),
            Some(RDKafkaErrorCode::AllBrokersDown | RDKafkaErrorCode::PartitionEOF)
        ) {
            *lock(&self.0) = Some(reason.into());
        }
    }
}

impl ConsumerContext for Complaints {}

struct Reader<'a> {
    consumer: BaseConsumer<Complaints>,
    topic: &'a str,
    context: &'a ReadContext,
    timeout: Duration,
}

/// Reads what is there into `buffer`, in the columns of [`super::message_schema`]. Must be called where blocking is allowed.
pub(super) fn consume(
    servers: &str,
    topic: &str,
    before: Option<&Position>,
    context: &ReadContext,
    buffer: &mut SpillBuffer,
) -> Result<Position> {
    let mut config = ClientConfig::new();
    config
        .set("bootstrap.servers", servers)
        .set("group.id", "limno")
        .set("client.id", "limno")
        .set("isolation.level", "read_committed");
    config
        .set("fetch.wait.max.ms", "100")
        .set("fetch.queue.backoff.ms", "10")
        .set("reconnect.backoff.max.ms", "1000");
    context
        .options
        .kafka_option
        .iter()
        .filter_map(|option| option.split_once('='))
        .for_each(|(key, value)| _ = config.set(key, value));
    config
        .set("enable.auto.commit", "false")
        .set("enable.partition.eof", "true")
        .set("auto.offset.reset", "error");
    let consumer = config
        .create_with_context(Complaints::default())
        .map_err(|error| match error {
            // Its own message would repeat the value, which may be a password.
            KafkaError::ClientConfig(_, why, key, _) => Error::usage(format!("--kafka-option {key}: {why}")),
            other => Error::usage(other.to_string()),
        })?;
    let reader = Reader {
        consumer,
        topic,
        context,
        timeout: context.options.timeout_duration()?,
    };
    let (position, ends) = reader.assign(before)?;
    reader.read(position, ends, buffer)
}

impl Reader<'_> {
    fn failed(&self, error: impl std::fmt::Display) -> Error {
        // Complaints are delivered by polling.
        (0..20).for_each(|_| drop(self.consumer.poll(Duration::ZERO)));
        let complaint = lock(&self.consumer.context().0)
            .take()
            .map(|complaint| format!(": {complaint}"))
            .unwrap_or_default();
        Error::storage(format!("{error}{complaint}")).with_hint(
            "check the address and --kafka-option, and that the brokers are up; --timeout allows them more time",
        )
    }

    /// The offsets to start from, and where each partition ends now.
    fn assign(&self, before: Option<&Position>) -> Result<(Position, BTreeMap<i32, i64>)> {
        let (options, topic) = (&self.context.options, self.topic);
        let metadata = self
            .consumer
            .fetch_metadata(Some(topic), self.timeout)
            .map_err(|error| self.failed(error))?;
        let Some(found) = metadata.topics().first().filter(|found| !found.partitions().is_empty()) else {
            let why = metadata
                .topics()
                .first()
                .and_then(|found| found.error())
                .map(|code| format!(": {}", RDKafkaErrorCode::from(code)))
                .unwrap_or_default();
            return Err(Error::not_found(format!("there is no topic `{topic}`{why}")));
        };
        let mut position = Position {
            cluster: self.consumer.client().fetch_cluster_id(Duration::from_secs(1)),
            offsets: BTreeMap::new(),
        };
        let other = |what: String| {
            Error::data(what).with_hint("the topic is not the one that was loaded; --force loads it from its beginning")
        };
        if let Some((then, now)) = before
            .and_then(|before| before.cluster.as_ref())
            .zip(position.cluster.as_ref())
            .filter(|(then, now)| then != now)
        {
            return Err(other(format!(
                "the table was loaded from the cluster {then}, and this is {now}"
            )));
        }
        let (mut assignment, mut ends) = (TopicPartitionList::new(), BTreeMap::new());
        for partition in found.partitions().iter().map(|partition| partition.id()) {
            let (first, end) = self.watermarks(partition)?;
            // A partition that is new since the last load must be read from its very start.
            let next = before.map_or(first, |before| before.offsets.get(&partition).copied().unwrap_or(0));
            if next < first && !options.skip_deleted {
                let lost = format!(
                    "the broker has deleted offsets {next} to {} of partition {partition}, which were never loaded",
                    first - 1
                );
                return Err(Error::data(lost).with_hint("--skip-deleted accepts the loss and goes on"));
            }
            // Some brokers misreport their ends, so following goes by the end of each fetch instead.
            if next > end && !options.follow {
                return Err(other(format!(
                    "partition {partition} ends at offset {end}, and the table has loaded up to {next}"
                )));
            }
            position.offsets.insert(partition, next.max(first));
            ends.extend(
                (options.follow || next.max(first) < end)
                    .then_some((partition, if options.follow { i64::MAX } else { end })),
            );
        }
        for partition in ends.keys() {
            assignment
                .add_partition_offset(topic, *partition, Offset::Offset(position.offsets[partition]))
                .map_err(|error| self.failed(error))?;
        }
        self.consumer.assign(&assignment).map_err(|error| self.failed(error))?;
        Ok((position, ends))
    }

    /// Asks again while a leader is being chosen.
    fn watermarks(&self, partition: i32) -> Result<(i64, i64)> {
        let started = Instant::now();
        loop {
            match self
                .consumer
                .fetch_watermarks(self.topic, partition, self.timeout.min(Duration::from_secs(3)))
            {
                Err(error) if started.elapsed() > self.timeout => return Err(self.failed(error)),
                Err(_) => std::thread::sleep(Duration::from_millis(200)),
                Ok(watermarks) => return Ok(watermarks),
            }
        }
    }

    fn read(&self, mut position: Position, ends: BTreeMap<i32, i64>, buffer: &mut SpillBuffer) -> Result<Position> {
        let (options, started) = (&self.context.options, Instant::now());
        let (mut open, mut messages, mut count): (BTreeSet<i32>, _, _) =
            (ends.keys().copied().collect(), Messages::default(), 0);
        let (mut heard, mut trouble, interval) = (started, None, options.interval()?.max(Duration::from_secs(2)));
        while !open.is_empty()
            && !(options.follow
                && (count >= MOST_FOLLOWED || (started.elapsed() > interval && (count > 0 || trouble.is_none()))))
        {
            match self.consumer.poll(Duration::from_millis(100)) {
                Some(Ok(message)) => {
                    let (partition, next) = (message.partition(), message.offset() + 1);
                    if open.contains(&partition) && next > position.offsets[&partition] {
                        messages.push(&message, buffer)?;
                        position.offsets.insert(partition, next);
                        open.retain(|other| *other != partition || next < ends[&partition]);
                        count += 1;
                    }
                    heard = Instant::now();
                }
                Some(Err(KafkaError::PartitionEOF(partition))) if open.remove(&partition) => {
                    // The position is past the markers of transactions, which no message shows.
                    let reached = self
                        .consumer
                        .position()
                        .ok()
                        .and_then(|all| all.find_partition(self.topic, partition)?.offset().to_raw());
                    position
                        .offsets
                        .entry(partition)
                        .and_modify(|next| *next = reached.unwrap_or(0).max(*next));
                    heard = Instant::now();
                }
                Some(Err(KafkaError::MessageConsumption(
                    RDKafkaErrorCode::AutoOffsetReset | RDKafkaErrorCode::OffsetOutOfRange,
                ))) => {
                    return Err(Error::data("the broker no longer has the offsets that come next")
                        .with_hint("run it again to see which; --skip-deleted accepts the loss"));
                }
                Some(Err(KafkaError::PartitionEOF(_))) | None => {}
                Some(Err(error)) => trouble = Some(error),
            }
            if heard.elapsed() > self.timeout {
                return Err(
                    self.failed(trouble.map_or("timed out waiting for the brokers".into(), |error| error.to_string()))
                );
            }
        }
        messages.flush(buffer)?;
        Ok(position)
    }
}

#[derive(Default)]
struct Messages {
    keys: BinaryBuilder,
    values: BinaryBuilder,
    partitions: Int32Builder,
    offsets: Int64Builder,
    times: TimestampMicrosecondBuilder,
}

impl Messages {
    fn push(&mut self, message: &BorrowedMessage, buffer: &mut SpillBuffer) -> Result<()> {
        self.keys.append_option(message.key());
        self.values.append_option(message.payload());
        self.partitions.append_value(message.partition());
        self.offsets.append_value(message.offset());
        self.times.append_option(
            message
                .timestamp()
                .to_millis()
                .and_then(|millis| millis.checked_mul(1000)),
        );
        if self.offsets.values_slice().len() == 8192 || self.values.values_slice().len() > 8 << 20 {
            self.flush(buffer)
        } else {
            Ok(())
        }
    }

    fn flush(&mut self, buffer: &mut SpillBuffer) -> Result<()> {
        let columns: Vec<ArrayRef> = vec![
            Arc::new(self.keys.finish()),
            Arc::new(self.values.finish()),
            Arc::new(self.partitions.finish()),
            Arc::new(self.offsets.finish()),
            Arc::new(self.times.finish().with_timezone("UTC")),
        ];
        buffer.push(RecordBatch::try_new(super::message_schema(), columns)?)
    }
}
