//! Where a message is in its topic.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int32Array, Int64Array};
use arrow::datatypes::{Int32Type, Int64Type};
use rdkafka::Message;

use crate::error::Result;
use crate::source::stream::{MessageMetadata, MessagePlace, timestamps};

pub(super) struct KafkaMetadata {
    partition: i32,
    offset: i64,
    micros: Option<i64>,
}

impl KafkaMetadata {
    pub fn of(message: &impl Message) -> Self {
        let millis = message.timestamp().to_millis();
        Self {
            partition: message.partition(),
            offset: message.offset(),
            micros: millis.and_then(|millis| millis.checked_mul(1000)),
        }
    }
}

impl MessageMetadata for KafkaMetadata {
    const PLACE: MessagePlace = MessagePlace {
        part: |columns, row| format!("partition {}", columns[0].as_primitive::<Int32Type>().value(row)),
        unit: "offset",
        number: |columns, row| columns[1].as_primitive::<Int64Type>().value(row).unsigned_abs(),
    };

    fn columns(messages: &[Self]) -> Result<Vec<(&'static str, ArrayRef)>> {
        let partitions = Int32Array::from_iter_values(messages.iter().map(|message| message.partition));
        let offsets = Int64Array::from_iter_values(messages.iter().map(|message| message.offset));
        Ok(vec![
            ("_partition", Arc::new(partitions)),
            ("_offset", Arc::new(offsets)),
            ("_timestamp", timestamps(messages.iter().map(|message| message.micros))),
        ])
    }
}
