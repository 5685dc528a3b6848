//! Streams of batches, and finding columns in them.

use arrow::array::RecordBatch;
use tokio::io::AsyncWriteExt;

use crate::error::Result;

/// The bytes of a batch's own rows, which may be few of those in its buffers.
pub(crate) fn size_of(batch: &RecordBatch) -> Result<usize> {
    Ok(batch
        .columns()
        .iter()
        .map(|column| column.to_data().get_slice_memory_size())
        .sum::<Result<usize, _>>()?)
}
