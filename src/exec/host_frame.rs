//! Rows that the program around limno hands over, such as a Python data frame.
//!
//! A stream can be read only once, and a load may read its source several times. So the stream is read to its end first.

use std::fs::File;
use std::io::{BufReader, BufWriter};
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchIterator, RecordBatchReader};
use arrow::datatypes::{DataType, SchemaRef};
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;

use super::spill::SharedFile;
use crate::error::{At, Result};
use crate::types::convert;

const PLACE: &str = "a temporary file";

/// The batches of a stream: the first as they came, and the rest in a temporary file.
#[derive(Clone)]
pub struct HostFrame {
    schema: SchemaRef,
    in_memory: Arc<[RecordBatch]>,
    on_disk: Option<SharedFile>,
}

impl HostFrame {
    /// Reads it from its start. It may block.
    pub(crate) fn batches(&self) -> Result<Box<dyn RecordBatchReader>> {
        let first = Vec::from(&*self.in_memory).into_iter().map(Ok);
        let open = |file| StreamReader::try_new(BufReader::new(file), None);
        let rest = self.on_disk.clone().map(open).transpose().at(PLACE)?;
        let batches = first.chain(rest.into_iter().flatten());
        Ok(Box::new(RecordBatchIterator::new(batches, self.schema.clone())))
    }
}

/// Takes a stream's batches one at a time.
pub struct HostFrameWriter {
    schema: SchemaRef,
    in_memory: Vec<RecordBatch>,
    bytes_left: usize,
    /// Unlike Arrow's file format, its stream format lets each batch have its own dictionaries.
    on_disk: Option<StreamWriter<BufWriter<File>>>,
}

impl HostFrameWriter {
    /// The first `memory_bytes` of batches are kept without a copy.
    pub fn new(schema: SchemaRef, memory_bytes: usize) -> Self {
        Self {
            schema,
            in_memory: Vec::new(),
            bytes_left: memory_bytes,
            on_disk: None,
        }
    }

    /// Adds the next batch.
    pub fn push(&mut self, batch: RecordBatch) -> Result<()> {
        let left = self.bytes_left.checked_sub(batch.get_array_memory_size());
        let writer = match (&mut self.on_disk, left) {
            (Some(writer), _) => writer,
            (None, Some(left)) => {
                self.bytes_left = left;
                self.in_memory.push(batch);
                return Ok(());
            }
            (none, None) => {
                let file = tempfile::tempfile().at(PLACE)?;
                none.insert(StreamWriter::try_new_buffered(file, &self.schema).at(PLACE)?)
            }
        };
        let columns = batch.columns().iter().map(with_own_buffers).collect();
        let batch = convert::assemble(&self.schema, columns, batch.num_rows())?;
        writer.write(&batch).at(PLACE)
    }

    /// Ends the stream.
    pub fn finish(self) -> Result<HostFrame> {
        let close = |writer: StreamWriter<BufWriter<File>>| -> Result<SharedFile> {
            let file = writer.into_inner()?.into_inner().map_err(|error| error.into_error())?;
            Ok(SharedFile::new(file))
        };
        Ok(HostFrame {
            schema: self.schema,
            in_memory: self.in_memory.into(),
            on_disk: self.on_disk.map(close).transpose().at(PLACE)?,
        })
    }
}

/// A slice of a view array would be written with the bytes of all the rows that it was cut from.
fn with_own_buffers(column: &ArrayRef) -> ArrayRef {
    match column.data_type() {
        DataType::Utf8View => Arc::new(column.as_string_view().gc()),
        DataType::BinaryView => Arc::new(column.as_binary_view().gc()),
        _ => column.clone(),
    }
}
