//! Batches in temporary files.

use std::fs::File;
use std::io::{BufReader, BufWriter, Read, Seek, SeekFrom, Write};
use std::sync::{Arc, Mutex};

use arrow::array::RecordBatch;
use arrow::ipc::reader::FileReader;
use arrow::ipc::writer::FileWriter;
use futures::{StreamExt, TryStreamExt};

use super::Batches;
use crate::error::{At, Result};
use crate::sync::lock;

pub(super) const PLACE: &str = "a temporary file";

/// Batches being written to a temporary file. The file has no name, so it cannot outlive the process.
#[derive(Default)]
pub(crate) struct SpillWriter(Option<FileWriter<BufWriter<File>>>);

impl SpillWriter {
    pub fn push(&mut self, batch: &RecordBatch) -> Result<()> {
        let writer = match &mut self.0 {
            Some(writer) => writer,
            none => {
                none.insert(FileWriter::try_new_buffered(tempfile::tempfile().at(PLACE)?, &batch.schema()).at(PLACE)?)
            }
        };
        writer.write(batch).at(PLACE)
    }

    pub fn finish(&mut self) -> Result<SpillFile> {
        let Some(writer) = self.0.take() else {
            return Ok(SpillFile(None));
        };
        let file = writer
            .into_inner()
            .at(PLACE)?
            .into_inner()
            .map_err(|error| error.into_error())
            .at(PLACE)?;
        Ok(SpillFile(Some(SharedFile::new(file))))
    }
}

/// Batches on disk, which any number of readers can read at once.
#[derive(Debug, Clone, Default)]
pub(crate) struct SpillFile(Option<SharedFile>);

impl SpillFile {
    pub fn read(&self, columns: Option<Vec<usize>>) -> Batches {
        let reader = self
            .0
            .clone()
            .map(|file| FileReader::try_new(BufReader::new(file), columns));
        futures::stream::iter(reader)
            .map_ok(futures::stream::iter)
            .try_flatten()
            .map(|batch| batch.at(PLACE))
            .boxed()
    }
}

/// An open file whose clones each keep their own position.
#[derive(Debug, Clone)]
pub(crate) struct SharedFile {
    file: Arc<Mutex<File>>,
    position: u64,
}

impl SharedFile {
    pub fn new(file: File) -> Self {
        Self {
            file: Arc::new(Mutex::new(file)),
            position: 0,
        }
    }

    /// Writes at the end of the file, and gives a clone that stands at the start of what was written.
    pub fn append(&self, bytes: &[u8]) -> std::io::Result<Self> {
        let mut file = lock(&self.file);
        let position = file.seek(SeekFrom::End(0))?;
        file.write_all(bytes)?;
        Ok(Self {
            file: self.file.clone(),
            position,
        })
    }
}

impl Read for SharedFile {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let mut file = lock(&self.file);
        file.seek(SeekFrom::Start(self.position))?;
        let count = file.read(buffer)?;
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for SharedFile {
    fn seek(&mut self, to: SeekFrom) -> std::io::Result<u64> {
        let mut file = lock(&self.file);
        file.seek(SeekFrom::Start(self.position))?;
        self.position = file.seek(to)?;
        Ok(self.position)
    }
}
