//! The four calls that read a stream.

use std::time::Duration;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::error::{Error, Result};
use crate::source::context::ReadContext;
use crate::source::stream::from_base64;
use crate::storage::{AwsClient, AwsFailure, AwsService};

const KINESIS: AwsService = AwsService {
    name: "kinesis",
    target_prefix: "Kinesis_20131202",
};

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct StreamSummary {
    #[serde(rename = "StreamARN")]
    pub arn: String,
    /// In seconds.
    pub stream_creation_timestamp: f64,
    pub retention_period_hours: u32,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Shard {
    pub shard_id: String,
    parent_shard_id: Option<String>,
    adjacent_parent_shard_id: Option<String>,
    sequence_number_range: SequenceNumberRange,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct SequenceNumberRange {
    ending_sequence_number: Option<String>,
}

impl Shard {
    pub fn is_child_of(&self, other: &Self) -> bool {
        let mut parents = self.parent_shard_id.iter().chain(&self.adjacent_parent_shard_id);
        parents.any(|parent| *parent == other.shard_id)
    }

    /// Whether it takes no more records.
    pub fn is_closed(&self, all: &[Self]) -> bool {
        self.sequence_number_range.ending_sequence_number.is_some() || all.iter().any(|other| other.is_child_of(self))
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct ShardsPage {
    shards: Vec<Shard>,
    next_token: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct RecordsPage {
    pub records: Vec<KinesisRecord>,
    /// Absent at the end of a closed shard.
    pub next_shard_iterator: Option<String>,
    pub millis_behind_latest: Option<u64>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct KinesisRecord {
    pub sequence_number: String,
    /// In seconds.
    approximate_arrival_timestamp: Option<f64>,
    #[serde(deserialize_with = "from_base64")]
    pub data: Vec<u8>,
    pub partition_key: Option<String>,
}

impl KinesisRecord {
    /// In milliseconds.
    pub fn arrived(&self) -> Option<i64> {
        self.approximate_arrival_timestamp.map(millis)
    }
}

pub(super) fn millis(seconds: f64) -> i64 {
    (seconds * 1000.0).round() as i64
}

/// Where to start in a shard.
#[derive(Debug)]
pub(super) enum ShardStart {
    Oldest,
    /// At the record with this sequence number, or else the next.
    AtRecord(String),
    AfterRecord(String),
    /// At the first record that arrived at this millisecond or later.
    AtTime(i64),
}

pub(super) struct KinesisClient {
    aws: AwsClient,
    stream: String,
    pub timeout: Duration,
}

impl KinesisClient {
    pub fn new(stream: &str, context: &ReadContext) -> Result<Self> {
        Ok(Self {
            aws: context.session.aws_client(KINESIS)?,
            stream: stream.into(),
            timeout: context.options.timeout_duration()?,
        })
    }

    /// Other readers share a shard's quota, so a throttled call is repeated for as long as `--timeout` allows.
    async fn call<Answer: DeserializeOwned>(&self, action: &str, request: &Value) -> Result<Answer, AwsFailure> {
        let repeated = async {
            loop {
                match self.aws.call(action, request).await {
                    Err(failure) if failure.is("ProvisionedThroughputExceededException") => {}
                    answer => return answer,
                }
            }
        };
        tokio::time::timeout(self.timeout, repeated).await.unwrap_or_else(|_| {
            let waited = humantime::format_duration(self.timeout);
            let error = Error::storage(format!("{action} was throttled or had no answer for {waited}"));
            Err(error.with_hint("--timeout allows it more").into())
        })
    }

    pub async fn describe(&self) -> Result<StreamSummary> {
        let request = json!({"StreamName": self.stream});
        let mut answer: Value = match self.call("DescribeStreamSummary", &request).await {
            Err(failure) if failure.is("ResourceNotFoundException") => {
                let problem = format!("there is no stream `{}` in {}", self.stream, self.aws.region());
                return Err(Error::not_found(problem).with_hint("AWS_REGION chooses the region"));
            }
            answer => answer?,
        };
        let summary = answer.get_mut("StreamDescriptionSummary").map(Value::take);
        serde_json::from_value(summary.unwrap_or_default())
            .map_err(|error| Error::storage(format!("the answer is not that of Kinesis: {error}")))
    }

    /// The open shards, and the closed ones that have not aged out.
    pub async fn shards(&self) -> Result<Vec<Shard>> {
        let mut shards = Vec::new();
        let mut request = json!({"StreamName": self.stream});
        loop {
            let page: ShardsPage = self.call("ListShards", &request).await?;
            shards.extend(page.shards);
            match page.next_token {
                Some(token) => request = json!({"NextToken": token}),
                None => return Ok(shards),
            }
        }
    }

    /// A start that the shard does not accept becomes its oldest record.
    pub async fn iterator(&self, shard: &str, start: &ShardStart) -> Result<String> {
        let oldest = json!({"StreamName": self.stream, "ShardId": shard, "ShardIteratorType": "TRIM_HORIZON"});
        let mut request = oldest.clone();
        match start {
            ShardStart::Oldest => {}
            ShardStart::AtRecord(sequence_number) => {
                request["ShardIteratorType"] = "AT_SEQUENCE_NUMBER".into();
                request["StartingSequenceNumber"] = sequence_number.as_str().into();
            }
            ShardStart::AfterRecord(sequence_number) => {
                request["ShardIteratorType"] = "AFTER_SEQUENCE_NUMBER".into();
                request["StartingSequenceNumber"] = sequence_number.as_str().into();
            }
            ShardStart::AtTime(millis) => {
                request["ShardIteratorType"] = "AT_TIMESTAMP".into();
                request["Timestamp"] = (millis / 1000).into();
            }
        }
        let answer: Value = match self.call("GetShardIterator", &request).await {
            Err(failure) if failure.is("InvalidArgumentException") || failure.is("ResourceNotFoundException") => {
                self.call("GetShardIterator", &oldest).await?
            }
            answer => answer?,
        };
        let iterator = answer["ShardIterator"].as_str().map(String::from);
        iterator.ok_or_else(|| Error::storage("GetShardIterator gave no iterator"))
    }

    /// Nothing if the iterator has expired.
    pub async fn records(&self, iterator: &str) -> Result<Option<RecordsPage>> {
        match self.call("GetRecords", &json!({"ShardIterator": iterator})).await {
            Err(failure) if failure.is("ExpiredIteratorException") => Ok(None),
            page => Ok(Some(page?)),
        }
    }
}
