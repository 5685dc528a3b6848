//! Messages as rows.

use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryBuilder, Int32Builder, Int64Builder, RecordBatch, TimestampMicrosecondBuilder};
use arrow::datatypes::{DataType, SchemaRef};
use rdkafka::Message;
use rdkafka::message::BorrowedMessage;

use crate::error::Result;
use crate::exec::materialize::SpillBuffer;
use crate::types;

// The positions of the columns of `message_schema`. The metadata begins with the partition.
pub(super) const KEY: usize = 0;
pub(super) const VALUE: usize = 1;
pub(super) const PARTITION: usize = 2;
pub(super) const OFFSET: usize = 3;

pub(super) fn message_schema() -> SchemaRef {
    types::schema([
        ("key", DataType::Binary),
        ("value", DataType::Binary),
        ("_partition", DataType::Int32),
        ("_offset", DataType::Int64),
        ("_timestamp", types::timestamp()),
    ])
}

#[derive(Default)]
pub(super) struct MessageBatchBuilder {
    keys: BinaryBuilder,
    values: BinaryBuilder,
    partitions: Int32Builder,
    offsets: Int64Builder,
    times: TimestampMicrosecondBuilder,
}

impl MessageBatchBuilder {
    pub fn push(&mut self, message: &BorrowedMessage, buffer: &mut SpillBuffer) -> Result<()> {
        self.keys.append_option(message.key());
        self.values.append_option(message.payload());
        self.partitions.append_value(message.partition());
        self.offsets.append_value(message.offset());
        let millis = message.timestamp().to_millis();
        self.times
            .append_option(millis.and_then(|millis| millis.checked_mul(1000)));
        if self.offsets.values_slice().len() == 8192 || self.values.values_slice().len() > 8 << 20 {
            self.flush(buffer)
        } else {
            Ok(())
        }
    }

    pub fn flush(&mut self, buffer: &mut SpillBuffer) -> Result<()> {
        let columns: Vec<ArrayRef> = vec![
            Arc::new(self.keys.finish()),
            Arc::new(self.values.finish()),
            Arc::new(self.partitions.finish()),
            Arc::new(self.offsets.finish()),
            Arc::new(self.times.finish().with_timezone("UTC")),
        ];
        buffer.push(RecordBatch::try_new(message_schema(), columns)?)
    }
}
