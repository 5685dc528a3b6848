//! Reads a topic from the offsets that a table has stored. No consumer group is joined, and none is committed to.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::{ClientConfig, ClientContext, Message, Offset, TopicPartitionList};

use super::metadata::KafkaMetadata;
use super::offsets::{PartitionRead, TopicOffsets};
use crate::error::{Error, Result};
use crate::source::context::ReadContext;
use crate::source::stream::{FollowedBatch, MessageBuffer};
use crate::sync::lock;

const POLL: Duration = Duration::from_millis(100);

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

/// Reads what is there into `buffer`. Must be called where blocking is allowed.
pub(super) fn consume(
    servers: &str,
    topic: &str,
    before: Option<&TopicOffsets>,
    context: &ReadContext,
    buffer: &mut MessageBuffer<KafkaMetadata>,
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
    let (position, reads) = reader.assign(before)?;
    reader.read(position, reads, buffer)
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

    /// The offsets to start from, and the partitions that are to be read.
    fn assign(&self, before: Option<&TopicOffsets>) -> Result<(TopicOffsets, BTreeMap<i32, PartitionRead>)> {
        let options = &self.context.options;
        let partitions = self.partitions()?;
        let cluster = self.consumer.client().fetch_cluster_id(self.timeout);
        let mut position = TopicOffsets::resume(before, cluster, &partitions)?;
        let mut reads = BTreeMap::new();
        let mut assignment = TopicPartitionList::new();
        for partition in partitions {
            let (first, end) = self.watermarks(partition)?;
            let next = before.map_or(first, |before| before.next(partition));
            if next < first && !options.skip_deleted {
                let lost = format!(
                    "the broker has deleted offsets {next} to {} of partition {partition}, which were never loaded",
                    first - 1
                );
                return Err(Error::data(lost).with_hint("--skip-deleted accepts the loss and goes on"));
            }
            position.advance(partition, next.max(first));
            let read = position.plan_read(partition, first..end, options.follow);
            tracing::info!(
                "partition {partition} of {} is read from offset {}",
                self.topic,
                read.start
            );
            if read.start < read.stop {
                assignment
                    .add_partition_offset(self.topic, partition, Offset::Offset(read.start))
                    .map_err(|error| self.failed(error))?;
                reads.insert(partition, read);
            }
        }
        self.consumer.assign(&assignment).map_err(|error| self.failed(error))?;
        Ok((position, reads))
    }

    /// Where the consumer is. That is past the markers of transactions, which no message shows.
    fn consumer_offset(&self, partition: i32) -> Option<i64> {
        let positions = self.consumer.position().ok()?;
        positions.find_partition(self.topic, partition)?.offset().to_raw()
    }

    /// Asks again while a leader is being chosen, and gives a slow broker longer each time.
    fn watermarks(&self, partition: i32) -> Result<(i64, i64)> {
        let started = Instant::now();
        loop {
            let patience = (started.elapsed() * 2 + Duration::from_secs(3)).min(self.timeout);
            match self.consumer.fetch_watermarks(self.topic, partition, patience) {
                Err(error) if started.elapsed() > self.timeout => return Err(self.failed(error)),
                Err(_) => std::thread::sleep(Duration::from_millis(200)),
                Ok(watermarks) => return Ok(watermarks),
            }
        }
    }

    fn read(
        &self,
        mut position: TopicOffsets,
        mut open: BTreeMap<i32, PartitionRead>,
        buffer: &mut MessageBuffer<KafkaMetadata>,
    ) -> Result<TopicOffsets> {
        let batch = FollowedBatch::start(&self.context.options)?;
        let started = Instant::now();
        let mut last_answer = started;
        let mut last_error = None;
        let mut last_review = started;
        while !open.is_empty() {
            if last_review.elapsed() > POLL {
                last_review = Instant::now();
                open.retain(|_, read| !read.is_over());
                // Some brokers never answer a fetch that is past the end.
                if started.elapsed() > self.timeout {
                    open.values().try_for_each(|read| read.check_end(0))?;
                }
            }
            let interval_is_over = batch.is_late() && (buffer.count() > 0 || last_error.is_none());
            let is_due = batch.is_full(buffer.count()) || interval_is_over;
            if is_due && !open.values().any(PartitionRead::is_in_doubt) {
                break;
            }
            match self.consumer.poll(POLL) {
                Some(Ok(message)) => {
                    let partition = message.partition();
                    if let Some(read) = open.get_mut(&partition)
                        && position.take(read, &message)?
                    {
                        buffer.push(message.key(), message.payload(), KafkaMetadata::of(&message))?;
                    }
                    last_answer = Instant::now();
                }
                Some(Err(KafkaError::PartitionEOF(partition))) => {
                    if let Some(read) = open.remove(&partition) {
                        let reached = self.consumer_offset(partition).unwrap_or(0);
                        read.check_end(reached)?;
                        position.advance(partition, reached);
                    }
                    last_answer = Instant::now();
                }
                Some(Err(KafkaError::MessageConsumption(
                    RDKafkaErrorCode::AutoOffsetReset | RDKafkaErrorCode::OffsetOutOfRange,
                ))) => {
                    open.values().try_for_each(|read| read.check_end(0))?;
                    return Err(Error::data("the broker no longer has the offsets that come next")
                        .with_hint("run it again to see which; --skip-deleted accepts the loss"));
                }
                None => {}
                Some(Err(error)) => last_error = Some(error),
            }
            if last_answer.elapsed() > self.timeout && !open.is_empty() {
                open.values().try_for_each(|read| read.check_end(0))?;
                return Err(self
                    .failed(last_error.map_or("timed out waiting for the brokers".into(), |error| error.to_string())));
            }
        }
        Ok(position)
    }
}
