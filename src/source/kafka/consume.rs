//! Reads a topic from the offsets that a table has stored. No consumer group is joined, and none is committed to.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::{ClientConfig, ClientContext, Message, Offset, TopicPartitionList};
use serde::{Deserialize, Serialize};

use super::messages::MessageBatchBuilder;
use crate::error::{Error, Result};
use crate::exec::materialize::SpillBuffer;
use crate::source::context::ReadContext;
use crate::sync::lock;

/// While following, a commit takes at most this many messages.
const MOST_FOLLOWED: u64 = 1_000_000;

/// What a table's progress holds for a topic.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct TopicOffsets {
    cluster: Option<String>,
    /// For each partition, the next offset to read.
    offsets: BTreeMap<i32, i64>,
}

/// Keeps the client's last error, which says more than a time-out does.
#[derive(Default)]
struct LastClientError(Mutex<Option<String>>);

impl ClientContext for LastClientError {
    fn error(&self, error: KafkaError, reason: &str) {
        if !matches!(
            error.rdkafka_error_code(),
            Some(RDKafkaErrorCode::AllBrokersDown | RDKafkaErrorCode::PartitionEOF)
        ) {
            *lock(&self.0) = Some(reason.into());
        }
    }
}

impl ConsumerContext for LastClientError {}

struct TopicReader<'a> {
    consumer: BaseConsumer<LastClientError>,
    topic: &'a str,
    context: &'a ReadContext,
    timeout: Duration,
}

/// Reads what is there into `buffer`, in the columns of [`super::messages::message_schema`]. Must be called where blocking is allowed.
pub(super) fn consume(
    servers: &str,
    topic: &str,
    before: Option<&TopicOffsets>,
    context: &ReadContext,
    buffer: &mut SpillBuffer,
) -> Result<TopicOffsets> {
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
    for option in &context.options.kafka_option {
        if let Some((key, value)) = option.split_once('=') {
            config.set(key, value);
        }
    }
    config
        .set("enable.auto.commit", "false")
        .set("enable.partition.eof", "true")
        .set("auto.offset.reset", "error");
    let consumer = config
        .create_with_context(LastClientError::default())
        .map_err(|error| match error {
            // Its own message would repeat the value, which may be a password.
            KafkaError::ClientConfig(_, why, key, _) => Error::usage(format!("--kafka-option {key}: {why}")),
            other => Error::usage(other.to_string()),
        })?;
    let reader = TopicReader {
        consumer,
        topic,
        context,
        timeout: context.options.timeout_duration()?,
    };
    let (position, ends) = reader.assign(before)?;
    reader.read(position, ends, buffer)
}

fn other_topic(evidence: String) -> Error {
    Error::data(evidence).with_hint("the topic is not the one that was loaded; --force loads it from its beginning")
}

impl TopicReader<'_> {
    fn failed(&self, error: impl std::fmt::Display) -> Error {
        // The client's errors are delivered by polling.
        for _ in 0..20 {
            drop(self.consumer.poll(Duration::ZERO));
        }
        let message = match lock(&self.consumer.context().0).take() {
            Some(cause) => format!("{error}: {cause}"),
            None => error.to_string(),
        };
        Error::storage(message).with_hint(
            "check the address and --kafka-option, and that the brokers are up; --timeout allows them more time",
        )
    }

    /// The topic's partitions.
    fn partitions(&self) -> Result<Vec<i32>> {
        let metadata = self
            .consumer
            .fetch_metadata(Some(self.topic), self.timeout)
            .map_err(|error| self.failed(error))?;
        let found = metadata.topics().first();
        if let Some(found) = found.filter(|found| !found.partitions().is_empty()) {
            return Ok(found.partitions().iter().map(|partition| partition.id()).collect());
        }
        let why = match found.and_then(|found| found.error()) {
            Some(code) => format!(": {}", RDKafkaErrorCode::from(code)),
            None => String::new(),
        };
        Err(Error::not_found(format!("there is no topic `{}`{why}", self.topic)))
    }

    /// The offsets to start from, and the end of each partition that is to be read.
    fn assign(&self, before: Option<&TopicOffsets>) -> Result<(TopicOffsets, BTreeMap<i32, i64>)> {
        let options = &self.context.options;
        let partitions = self.partitions()?;
        let mut position = TopicOffsets {
            cluster: self.consumer.client().fetch_cluster_id(Duration::from_secs(1)),
            offsets: BTreeMap::new(),
        };
        if let Some(then) = before.and_then(|before| before.cluster.as_ref())
            && let Some(now) = &position.cluster
            && then != now
        {
            return Err(other_topic(format!(
                "the table was loaded from the cluster {then}, and this is {now}"
            )));
        }
        let mut ends = BTreeMap::new();
        for partition in partitions {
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
                return Err(other_topic(format!(
                    "partition {partition} ends at offset {end}, and the table has loaded up to {next}"
                )));
            }
            let start = next.max(first);
            tracing::info!("partition {partition} of {} is read from offset {start}", self.topic);
            position.offsets.insert(partition, start);
            if options.follow {
                ends.insert(partition, i64::MAX);
            } else if start < end {
                ends.insert(partition, end);
            }
        }
        let mut assignment = TopicPartitionList::new();
        for partition in ends.keys() {
            assignment
                .add_partition_offset(self.topic, *partition, Offset::Offset(position.offsets[partition]))
                .map_err(|error| self.failed(error))?;
        }
        self.consumer.assign(&assignment).map_err(|error| self.failed(error))?;
        Ok((position, ends))
    }

    /// Where the consumer is. That is past the markers of transactions, which no message shows.
    fn consumer_offset(&self, partition: i32) -> Option<i64> {
        let positions = self.consumer.position().ok()?;
        positions.find_partition(self.topic, partition)?.offset().to_raw()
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

    fn read(
        &self,
        mut position: TopicOffsets,
        ends: BTreeMap<i32, i64>,
        buffer: &mut SpillBuffer,
    ) -> Result<TopicOffsets> {
        let options = &self.context.options;
        let interval = options.interval()?.max(Duration::from_secs(2));
        let started = Instant::now();
        let mut last_answer = started;
        let mut open: BTreeSet<i32> = ends.keys().copied().collect();
        let mut messages = MessageBatchBuilder::default();
        let mut count = 0;
        let mut last_error = None;
        while !open.is_empty() {
            let interval_is_over = started.elapsed() > interval && (count > 0 || last_error.is_none());
            if options.follow && (count >= MOST_FOLLOWED || interval_is_over) {
                break;
            }
            match self.consumer.poll(Duration::from_millis(100)) {
                Some(Ok(message)) => {
                    let partition = message.partition();
                    let next = message.offset() + 1;
                    if open.contains(&partition) && next > position.offsets[&partition] {
                        messages.push(&message, buffer)?;
                        position.offsets.insert(partition, next);
                        open.retain(|other| *other != partition || next < ends[&partition]);
                        count += 1;
                    }
                    last_answer = Instant::now();
                }
                Some(Err(KafkaError::PartitionEOF(partition))) if open.remove(&partition) => {
                    let reached = self.consumer_offset(partition).unwrap_or(0);
                    position
                        .offsets
                        .entry(partition)
                        .and_modify(|next| *next = reached.max(*next));
                    last_answer = Instant::now();
                }
                Some(Err(KafkaError::MessageConsumption(
                    RDKafkaErrorCode::AutoOffsetReset | RDKafkaErrorCode::OffsetOutOfRange,
                ))) => {
                    return Err(Error::data("the broker no longer has the offsets that come next")
                        .with_hint("run it again to see which; --skip-deleted accepts the loss"));
                }
                Some(Err(KafkaError::PartitionEOF(_))) | None => {}
                Some(Err(error)) => last_error = Some(error),
            }
            if last_answer.elapsed() > self.timeout {
                return Err(self
                    .failed(last_error.map_or("timed out waiting for the brokers".into(), |error| error.to_string())));
            }
        }
        messages.flush(buffer)?;
        Ok(position)
    }
}
