//! Encodes the columns of one row group side by side, while the next rows are computed.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{FieldRef, Schema};
use bytes::Bytes;
use datafusion::common::runtime::SpawnedTask;
use parquet::arrow::arrow_writer::{ArrowColumnChunk, ArrowColumnWriter, compute_leaves};
use parquet::column::writer::ColumnCloseResult;
use parquet::schema::types::SchemaDescriptor;

use super::encode::{self, ChunkEncoder, PageBuffers};
use super::nan;
use crate::error::{Error, Result};
use crate::sync::lock;

pub(super) enum EncodedColumn {
    Direct(Bytes, ColumnCloseResult),
    General(ArrowColumnChunk),
}

impl EncodedColumn {
    pub fn size(&self) -> usize {
        match self {
            Self::Direct(bytes, _) => bytes.len(),
            Self::General(chunk) => chunk.close().bytes_written as usize,
        }
    }
}

enum ColumnEncoder {
    Direct(Box<dyn ChunkEncoder>),
    /// The library's writer for each leaf of the field, and whether the leaf has had a NaN.
    General(FieldRef, Vec<(ArrowColumnWriter, bool)>),
}

impl ColumnEncoder {
    fn add(&mut self, arrays: &[&ArrayRef], is_last: bool, buffers: &mut PageBuffers) -> Result<()> {
        let (field, writers) = match self {
            Self::Direct(encoder) => return encoder.add_page(arrays, is_last, buffers),
            Self::General(field, writers) => (field, writers),
        };
        for array in arrays {
            for (leaf, (writer, _)) in compute_leaves(field, array)?.iter().zip(writers.iter_mut()) {
                writer.write(leaf)?;
            }
            for (has_nan, (_, had_nan)) in nan::in_leaves(array).into_iter().zip(writers.iter_mut()) {
                *had_nan |= has_nan;
            }
        }
        Ok(())
    }

    fn close(self, buffers: &mut PageBuffers, chunks: &mut Vec<EncodedColumn>) -> Result<()> {
        match self {
            Self::Direct(encoder) => {
                let (bytes, description) = encoder.close(buffers)?;
                chunks.push(EncodedColumn::Direct(bytes, description));
            }
            Self::General(_, writers) => {
                for (writer, had_nan) in writers {
                    let mut chunk = writer.close()?;
                    if had_nan {
                        nan::drop_bounds(&mut chunk.close_mut().metadata)?;
                    }
                    chunks.push(EncodedColumn::General(chunk));
                }
            }
        }
        Ok(())
    }
}

pub(super) struct RowGroupEncoder {
    columns: Arc<Vec<Mutex<ColumnEncoder>>>,
    threads: usize,
    /// The tasks that encode the latest pages.
    running: Vec<SpawnedTask<Result<PageBuffers>>>,
}

impl RowGroupEncoder {
    /// `writers` has one for each leaf.
    pub fn new(schema: &Schema, leaves: &SchemaDescriptor, writers: Vec<ArrowColumnWriter>, threads: usize) -> Self {
        let mut writers = writers.into_iter().enumerate().peekable();
        let mut columns = Vec::new();
        for (index, field) in schema.fields().iter().enumerate() {
            let is_own = |(leaf, _): &(usize, _)| leaves.get_column_root_idx(*leaf) == index;
            let own: Vec<_> = std::iter::from_fn(|| writers.next_if(is_own)).collect();
            let direct = own
                .first()
                .and_then(|(leaf, _)| encode::encoder(&leaves.column(*leaf), field.data_type()));
            columns.push(Mutex::new(match direct {
                Some(encoder) => ColumnEncoder::Direct(encoder),
                None => ColumnEncoder::General(field.clone(), own.into_iter().map(|leaf| (leaf.1, false)).collect()),
            }));
        }
        Self {
            threads: threads.min(columns.len()),
            columns: Arc::new(columns),
            running: Vec::new(),
        }
    }

    /// Waits for the pages before, and starts to encode these rows as a page of each column.
    pub async fn add_pages(&mut self, batches: Vec<RecordBatch>, is_last: bool) -> Result<()> {
        let mut idle = self.wait().await?;
        idle.resize_with(self.threads, PageBuffers::default);
        let work = Arc::new((batches, AtomicUsize::new(0)));
        for mut buffers in idle {
            let columns = self.columns.clone();
            let work = work.clone();
            self.running.push(SpawnedTask::spawn(async move {
                let (batches, next) = &*work;
                loop {
                    let index = next.fetch_add(1, Ordering::Relaxed);
                    let Some(column) = columns.get(index) else {
                        return Ok(buffers);
                    };
                    let arrays: Vec<_> = batches.iter().map(|batch| batch.column(index)).collect();
                    lock(column).add(&arrays, is_last, &mut buffers)?;
                }
            }));
        }
        Ok(())
    }

    async fn wait(&mut self) -> Result<Vec<PageBuffers>> {
        let mut idle = Vec::new();
        for task in std::mem::take(&mut self.running) {
            idle.push(task.join().await??);
        }
        Ok(idle)
    }

    /// A chunk for each leaf.
    pub async fn close(mut self) -> Result<Vec<EncodedColumn>> {
        let mut buffers = self.wait().await?.pop().unwrap_or_default();
        let in_use = || Error::internal("a column is still being encoded");
        let mut chunks = Vec::new();
        for column in Arc::into_inner(self.columns).ok_or_else(in_use)? {
            let column = column.into_inner().map_err(|_| in_use())?;
            column.close(&mut buffers, &mut chunks)?;
        }
        Ok(chunks)
    }
}
