//! Rows as one file, in the format that its name says.

use std::io::Write;

use bytes::Bytes;
use datafusion::common::runtime::SpawnedTask;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use object_store::buffered::BufWriter;
use tokio::io::AsyncWriteExt;

use super::fields::Delimited;
use super::text::TextFormat;
use super::xlsx;
use crate::error::Result;
use crate::parquet::write::{ParquetWriter, writer_budget};
use crate::storage::Location;
use crate::table::Rows;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum ExportCompression {
    Gzip,
    Zstd,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum ExportFormat {
    Text(TextFormat, Option<ExportCompression>),
    Parquet,
    Xlsx,
}

impl ExportFormat {
    /// The format that a name ends in, and that ending in lower case, such as `csv.gz`.
    pub fn of_name(name: &str, escape_formulas: bool) -> Option<(Self, String)> {
        let name = name.to_lowercase();
        let (rest, compression) = match name.rsplit_once('.')? {
            (rest, "gz") => (rest, Some(ExportCompression::Gzip)),
            (rest, "zst") => (rest, Some(ExportCompression::Zstd)),
            _ => (name.as_str(), None),
        };
        let (stem, extension) = rest.rsplit_once('.')?;
        let delimited = |delimiter| {
            Self::Text(
                TextFormat::Delimited(Delimited {
                    delimiter,
                    escape_formulas,
                }),
                compression,
            )
        };
        let format = match (extension, compression) {
            ("csv", _) => delimited(b','),
            ("tsv", _) => delimited(b'\t'),
            ("jsonl" | "ndjson", _) => Self::Text(TextFormat::JsonLines, compression),
            ("json", _) => Self::Text(TextFormat::Json, compression),
            ("parquet", None) => Self::Parquet,
            ("xlsx", None) => Self::Xlsx,
            _ => return None,
        };
        Some((format, name[stem.len() + 1..].into()))
    }

    /// Gives the number of rows.
    pub async fn write(self, rows: &Rows, place: &Location) -> Result<u64> {
        match self {
            Self::Text(format, compression) => write_text(rows, place, format, compression).await,
            Self::Parquet => write_parquet(rows, place).await,
            Self::Xlsx => xlsx::export(rows, place).await,
        }
    }
}

/// Pieces of a file, each with its number of rows.
type FilePieces = BoxStream<'static, Result<(Bytes, u64)>>;

async fn write_text(
    rows: &Rows,
    place: &Location,
    format: TextFormat,
    compression: Option<ExportCompression>,
) -> Result<u64> {
    let text = rows
        .text(format)
        .await?
        .map_ok(|(text, count)| (Bytes::from(text), count))
        .boxed();
    let mut pieces = match compression {
        None => text,
        Some(ExportCompression::Gzip) => gzip(text, rows.session.threads()),
        Some(ExportCompression::Zstd) => zstd(text)?,
    };
    let mut file = BufWriter::new(place.store().clone(), place.path().clone());
    let mut total = 0;
    while let Some((bytes, count)) = pieces.try_next().await? {
        file.put(bytes).await?;
        total += count;
    }
    file.shutdown().await?;
    Ok(total)
}

/// Gzip members can follow one another, so each piece is compressed on its own core.
fn gzip(pieces: FilePieces, threads: usize) -> FilePieces {
    let compress = |(text, count): (Bytes, u64)| {
        let task = SpawnedTask::spawn(async move {
            let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
            encoder.write_all(&text)?;
            Result::<_>::Ok((Bytes::from(encoder.finish()?), count))
        });
        async { task.join().await? }
    };
    pieces.map_ok(compress).try_buffered(threads).boxed()
}

/// All the pieces make one frame, since some readers stop after the first.
fn zstd(pieces: FilePieces) -> Result<FilePieces> {
    let mut encoder = zstd::Encoder::new(Vec::new(), zstd::DEFAULT_COMPRESSION_LEVEL)?;
    encoder.include_checksum(true)?;
    let mut compress = move |piece: Option<(Bytes, u64)>| -> Result<(Bytes, u64)> {
        let mut rows = 0;
        match piece {
            Some((text, count)) => {
                encoder.write_all(&text)?;
                rows = count;
            }
            None => encoder.do_finish()?,
        }
        Ok((std::mem::take(encoder.get_mut()).into(), rows))
    };
    let then_end = pieces.map_ok(Some).chain(futures::stream::iter([Ok(None)]));
    Ok(then_end.map(move |piece| compress(piece?)).boxed())
}

async fn write_parquet(rows: &Rows, place: &Location) -> Result<u64> {
    let budget = writer_budget(&rows.session, 1);
    let mut file = ParquetWriter::new(place.store().clone(), place.path().clone(), rows.schema(), budget)?;
    let mut batches = rows.stream().await?;
    while let Some(batch) = batches.try_next().await? {
        file.write(batch).await?;
    }
    Ok(file.finish().await?.footer.file_metadata().num_rows().unsigned_abs())
}
