//! Where a record is in its stream.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, StringArray};
use arrow::datatypes::Int64Type;

use crate::error::Result;
use crate::source::stream::{MessageMetadata, MessagePlace, timestamps};

pub(super) struct KinesisMetadata {
    pub shard: Arc<str>,
    /// It has more digits than any type of number.
    pub sequence_number: Arc<str>,
    /// Its position in an aggregated record, and otherwise zero.
    pub subsequence_number: i64,
    /// In milliseconds.
    pub arrived: Option<i64>,
}

impl MessageMetadata for KinesisMetadata {
    const PLACE: MessagePlace = MessagePlace {
        part: |columns, row| {
            let text = |column: usize| columns[column].as_string::<i32>().value(row);
            format!("{} sequence number {}", text(0), text(1))
        },
        unit: "subsequence number",
        number: |columns, row| columns[2].as_primitive::<Int64Type>().value(row).unsigned_abs(),
    };

    fn columns(records: &[Self]) -> Result<Vec<(&'static str, ArrayRef)>> {
        let shards = StringArray::from_iter_values(records.iter().map(|record| &record.shard));
        let numbers = StringArray::from_iter_values(records.iter().map(|record| &record.sequence_number));
        let positions = Int64Array::from_iter_values(records.iter().map(|record| record.subsequence_number));
        let micros = records.iter().map(|record| record.arrived?.checked_mul(1000));
        Ok(vec![
            ("_shard", Arc::new(shards)),
            ("_sequence_number", Arc::new(numbers)),
            ("_subsequence_number", Arc::new(positions)),
            ("_timestamp", timestamps(micros)),
        ])
    }
}
