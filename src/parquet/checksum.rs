//! Checksums that cover a whole data file: its footer lists one for each column chunk, and the table's log has the
//! footer's. Parquet's own cover no header and no footer.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{FutureExt, TryFutureExt};
use parquet::arrow::arrow_reader::ArrowReaderOptions;
use parquet::arrow::async_reader::AsyncFileReader;
use parquet::errors::{ParquetError, Result as ParquetResult};
use parquet::file::metadata::{KeyValue, ParquetMetaData, ParquetMetaDataReader, RowGroupMetaData};
use xxhash_rust::xxh3::xxh3_64;

use crate::error::{Error, Result};
use crate::storage::Object;

const KEY: &str = "limno.checksums";

pub(super) fn checksum(bytes: &[u8]) -> String {
    format!("{:016x}", xxh3_64(bytes))
}

fn damaged() -> Error {
    Error::data("it is damaged: its content does not match its checksum")
        .with_hint("put it back from a backup, or restore the table to a version that does not need it")
}

fn chunks(group: &RowGroupMetaData) -> impl Iterator<Item = Range<u64>> {
    group
        .columns()
        .iter()
        .map(|column| column.byte_range())
        .map(|(start, length)| start..start + length)
}

/// The length of the footer, from the last bytes of a file. Eight more bytes follow it.
fn footer_length(end: &[u8]) -> Option<usize> {
    let [a, b, c, d, ..] = *end.last_chunk::<8>().filter(|last| last.ends_with(b"PAR1"))?;
    Some(u32::from_le_bytes([a, b, c, d]) as usize)
}

/// The footer, if it lies within these last bytes of a file.
pub(super) fn footer(end: &[u8]) -> Option<&[u8]> {
    end.get(end.len().checked_sub(footer_length(end)? + 8)?..end.len() - 8)
}

/// The checksums of a file being written.
#[derive(Default)]
pub(super) struct ChunkChecksums(Vec<String>);

impl ChunkChecksums {
    /// `bytes` end where the row group does, at the position `end` of the file.
    pub fn add(&mut self, group: &RowGroupMetaData, bytes: &[u8], end: usize) {
        let within = |position: u64| position as usize - (end - bytes.len());
        self.0
            .extend(chunks(group).map(|chunk| checksum(&bytes[within(chunk.start)..within(chunk.end)])));
    }

    pub fn entry(&self) -> KeyValue {
        KeyValue::new(KEY.into(), self.0.join(","))
    }
}

/// Fetches the parts of a file, and checks those that have a checksum.
pub(super) struct VerifyingReader {
    object: Object,
    size: u64,
    /// Of the footer, if limno wrote the file.
    footer_checksum: Option<String>,
    checksums: HashMap<Range<u64>, String>,
}

impl VerifyingReader {
    pub fn new(object: &Object, size: u64, footer_checksum: Option<&str>, footer: Option<&ParquetMetaData>) -> Self {
        let checksums = footer.filter(|_| footer_checksum.is_some()).map(|footer| {
            let entries = footer.file_metadata().key_value_metadata().into_iter().flatten();
            let sums = entries.filter(|entry| entry.key == KEY).flat_map(|entry| &entry.value);
            footer
                .row_groups()
                .iter()
                .flat_map(chunks)
                .zip(sums.flat_map(|sums| sums.split(',')).map(Into::into))
                .collect()
        });
        Self {
            object: object.clone(),
            size,
            footer_checksum: footer_checksum.map(Into::into),
            checksums: checksums.unwrap_or_default(),
        }
    }

    async fn ranges(&self, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        if ranges.iter().any(|range| range.end > self.size) {
            return Err(Error::data("its footer points past its end"));
        }
        let contents = self.object.store.get_ranges(&self.object.path, ranges).await?;
        let wrong =
            |(range, content): (_, &Bytes)| self.checksums.get(range).is_some_and(|sum| *sum != checksum(content));
        if ranges.iter().zip(&contents).any(wrong) {
            Err(damaged())
        } else {
            Ok(contents)
        }
    }

    async fn range(&self, range: Range<u64>) -> Result<Bytes> {
        Ok(self.ranges(&[range]).await?.swap_remove(0))
    }

    async fn footer(&self) -> Result<ParquetMetaData> {
        let last = |count: usize| self.range(self.size.saturating_sub(count as u64)..self.size);
        let unfit = || Error::data("it is damaged, cut short, or not Parquet");
        let mut end = last(64 << 10).await?;
        if footer(&end).is_none() {
            end = last(footer_length(&end).ok_or_else(unfit)? + 8).await?;
        }
        let footer = footer(&end).ok_or_else(unfit)?;
        if self
            .footer_checksum
            .as_ref()
            .is_some_and(|sum| *sum != checksum(footer))
        {
            return Err(damaged());
        }
        Ok(ParquetMetaDataReader::decode_metadata(footer)?)
    }
}

fn failed(error: Error) -> ParquetError {
    ParquetError::External(Box::new(error))
}

impl AsyncFileReader for VerifyingReader {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, ParquetResult<Bytes>> {
        self.range(range).map_err(failed).boxed()
    }

    fn get_byte_ranges(&mut self, ranges: Vec<Range<u64>>) -> BoxFuture<'_, ParquetResult<Vec<Bytes>>> {
        async move { self.ranges(&ranges).await.map_err(failed) }.boxed()
    }

    fn get_metadata<'a>(
        &'a mut self,
        _: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, ParquetResult<Arc<ParquetMetaData>>> {
        self.footer().map_ok(Arc::new).map_err(failed).boxed()
    }
}
