//! Streams of batches, and finding columns in them.

use arrow::array::{ArrayRef, RecordBatch};
use futures::stream::BoxStream;

use crate::error::{Error, Result};

/// The bytes of a batch's own rows, which may be few of those in its buffers.
pub(crate) fn size_of(batch: &RecordBatch) -> Result<usize> {
    Ok(batch
        .columns()
        .iter()
        .map(|column| column.to_data().get_slice_memory_size())
        .sum::<Result<usize, _>>()?)
}

/// Rows as they are computed.
pub(crate) type Batches = BoxStream<'static, Result<RecordBatch>>;

pub(crate) fn batch_column<'a>(batch: &'a RecordBatch, name: &str) -> Result<&'a ArrayRef> {
    batch
        .column_by_name(name)
        .ok_or_else(|| Error::internal(format!("the column {name} is not in the plan")))
}

pub(crate) fn batch_columns(batch: &RecordBatch, names: &[String]) -> Result<Vec<ArrayRef>> {
    names.iter().map(|name| batch_column(batch, name).cloned()).collect()
}
