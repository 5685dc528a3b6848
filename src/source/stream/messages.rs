//! Messages as they came, in the columns `key` and `value` and then those of their stream's metadata.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BinaryBuilder, RecordBatch, StringArray, TimestampMicrosecondArray};
use arrow::compute::{filter_record_batch, is_not_null};
use arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef};
use datafusion::prelude::DataFrame;

use crate::error::Result;
use crate::exec::Session;
use crate::exec::materialize::{SpillBuffer, scan_buffers, spill_buffer};
use crate::exec::operators::retype::OnBadRow;
use crate::exec::rejects::RejectWriter;
use crate::source::ReadOptions;
use crate::source::chunks::BadRowPolicy;
use crate::source::findings::Findings;
use crate::types::names::same_name;
use crate::types::{self, convert};

const KEY: usize = 0;
pub(super) const VALUE: usize = 1;
/// The position of the first column of metadata.
pub(super) const METADATA: usize = 2;

/// What a stream knows of a message besides its key and its value.
pub(in crate::source) trait MessageMetadata: Sized {
    const PLACE: MessagePlace;

    /// The columns that `--kafka-metadata` adds, for these messages.
    fn columns(messages: &[Self]) -> Result<Vec<(&'static str, ArrayRef)>>;
}

/// Finds in the columns of metadata where the message of a row is: in a part of the stream, under a number.
#[derive(Clone, Copy)]
pub(in crate::source) struct MessagePlace {
    /// Such as "partition 3".
    pub part: fn(&[ArrayRef], usize) -> String,
    /// What the number is called, such as "offset".
    pub unit: &'static str,
    pub number: fn(&[ArrayRef], usize) -> u64,
}

/// A column of instants, from microseconds.
pub(in crate::source) fn timestamps(micros: impl Iterator<Item = Option<i64>>) -> ArrayRef {
    Arc::new(micros.collect::<TimestampMicrosecondArray>().with_timezone("UTC"))
}

/// Gathers messages, on disk once there are many.
pub(in crate::source) struct MessageBuffer<M> {
    session: Session,
    keys: BinaryBuilder,
    values: BinaryBuilder,
    metadata: Vec<M>,
    batches: SpillBuffer,
    count: u64,
}

impl<M: MessageMetadata> MessageBuffer<M> {
    pub fn new(session: &Session) -> Self {
        Self {
            session: session.clone(),
            keys: BinaryBuilder::new(),
            values: BinaryBuilder::new(),
            metadata: Vec::new(),
            batches: spill_buffer(session),
            count: 0,
        }
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    /// A message without a value is a tombstone.
    pub fn push(&mut self, key: Option<&[u8]>, value: Option<&[u8]>, metadata: M) -> Result<()> {
        self.keys.append_option(key);
        self.values.append_option(value);
        self.metadata.push(metadata);
        self.count += 1;
        if self.metadata.len() == 8192 || self.values.values_slice().len() > 8 << 20 {
            let batch = self.take_batch()?;
            self.batches.push(batch)?;
        }
        Ok(())
    }

    fn take_batch(&mut self) -> Result<RecordBatch> {
        let mut columns: Vec<(&str, ArrayRef)> = vec![
            ("key", Arc::new(self.keys.finish())),
            ("value", Arc::new(self.values.finish())),
        ];
        let metadata = std::mem::take(&mut self.metadata);
        columns.extend(M::columns(&metadata)?);
        let schema = types::schema(columns.iter().map(|(name, array)| (*name, array.data_type().clone())));
        let arrays = columns.into_iter().map(|(_, array)| array).collect();
        convert::assemble(&schema, arrays, metadata.len())
    }

    /// `name` is what to call the stream.
    pub fn finish(mut self, name: String) -> Result<Messages> {
        let last = self.take_batch()?;
        let schema = last.schema();
        self.batches.push(last)?;
        Ok(Messages {
            name,
            frame: scan_buffers(&self.session, schema, vec![self.batches])?,
            count: self.count,
            place: M::PLACE,
        })
    }
}

/// What one load has taken from a stream.
pub(in crate::source) struct Messages {
    pub name: String,
    pub(super) frame: DataFrame,
    pub count: u64,
    pub(super) place: MessagePlace,
}

impl Messages {
    /// The columns of decoded messages: their `own`, and then the metadata if that is asked for.
    pub(super) fn schema_with(&self, own: &[FieldRef], options: &ReadOptions, findings: &mut Findings) -> SchemaRef {
        let mut extra = Vec::new();
        if options.kafka_metadata {
            extra.push(types::field("_key", DataType::Utf8));
            extra.extend_from_slice(&self.frame.schema().fields()[METADATA..]);
        }
        let mut fields = Vec::new();
        for field in own {
            let is_taken = |name: &str, among: &[FieldRef]| among.iter().any(|other| same_name(other.name(), name));
            let mut name = field.name().clone();
            // An error here would let one message hold up all the others.
            if is_taken(&name, &extra) {
                while is_taken(&name, &extra) || is_taken(&name, own) {
                    name += "_2";
                }
                findings.warn(format!(
                    "the messages have a field `{}`, which --kafka-metadata adds too, so theirs is named `{name}`",
                    field.name()
                ));
            }
            fields.push(Arc::new(field.as_ref().clone().with_name(name)));
        }
        Arc::new(Schema::new([fields, extra].concat()))
    }

    /// Quarantines the message in a row of `batch`, or fails.
    pub(super) fn reject(
        &self,
        (batch, row): (&RecordBatch, usize),
        reason: &str,
        options: &ReadOptions,
        rejects: &mut RejectWriter,
    ) -> Result<()> {
        // One bad message must not stop a stream for good, so here quarantine is the default.
        let policy = BadRowPolicy {
            quarantine: options.on_bad_row != Some(OnBadRow::Fail),
            ..options.bad_row_policy()
        };
        let metadata = &batch.columns()[METADATA..];
        let source = format!("{} {}", self.name, (self.place.part)(metadata, row));
        let number = (self.place.number)(metadata, row);
        let raw = batch.column(VALUE).as_binary::<i32>().value(row);
        policy.reject(rejects, (&source, self.place.unit, number), reason, raw)
    }
}

/// The columns that [`Messages::schema_with`] adds. In a key, bytes that are not UTF-8 are escaped.
pub(super) fn extra_columns(batch: &RecordBatch, options: &ReadOptions) -> Vec<ArrayRef> {
    if !options.kafka_metadata {
        return Vec::new();
    }
    let text = |key: &[u8]| std::str::from_utf8(key).map_or_else(|_| key.escape_ascii().to_string(), Into::into);
    let keys = batch.column(KEY).as_binary::<i32>().iter();
    let keys: StringArray = keys.map(|key| key.map(text)).collect();
    [&[Arc::new(keys) as ArrayRef], &batch.columns()[METADATA..]].concat()
}

pub(super) fn without_tombstones(batch: &RecordBatch) -> Result<RecordBatch> {
    Ok(filter_record_batch(batch, &is_not_null(batch.column(VALUE))?)?)
}
