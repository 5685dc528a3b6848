//! Writes one Parquet file. Rows are encoded as they come, a page of each column at a time, so that they are still in
//! the processor's cache and only their encoded form is held.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use object_store::ObjectStore;
use object_store::buffered::BufWriter;
use object_store::path::Path;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::{ArrowRowGroupWriterFactory, ArrowWriterOptions};
use parquet::basic::Compression;
use parquet::file::metadata::ParquetMetaData;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::writer::SerializedFileWriter;
use tokio::io::AsyncWriteExt;

use super::checksum::{self, ChunkChecksums};
use super::row_group::{EncodedColumn, RowGroupEncoder};
use crate::error::Result;
use crate::exec::Session;
use crate::exec::batches::size_of;

const ROWS_IN_A_GROUP: usize = 1 << 19;
const ROWS_IN_A_PAGE: usize = 1 << 16;
/// The pages of all columns end once their rows take so many bytes.
const BYTES_IN_PAGES: usize = 4 << 20;

/// How much of the machine one writer may use.
#[derive(Debug, Clone, Copy, serde::Serialize, serde::Deserialize)]
pub(crate) struct WriterBudget {
    threads: usize,
    /// Of the rows, before they are encoded.
    group_bytes: usize,
}

/// The allowance of each of `writers` that work side by side.
pub(crate) fn writer_budget(session: &Session, writers: usize) -> WriterBudget {
    WriterBudget {
        threads: session.threads().div_ceil(writers.max(1)),
        group_bytes: (session.memory_limit() / 16 / session.threads()).clamp(1 << 20, 64 << 20),
    }
}

/// How much some rows are.
#[derive(Clone, Copy, Default)]
struct RowsAndBytes {
    rows: usize,
    bytes: usize,
}

/// A file that appears, whole, when [`Self::finish`] returns, and not at all if it is dropped before.
pub(crate) struct ParquetWriter {
    schema: SchemaRef,
    budget: WriterBudget,
    file: SerializedFileWriter<Vec<u8>>,
    columns: ArrowRowGroupWriterFactory,
    upload: BufWriter,
    /// The rows of the next page.
    waiting: Vec<RecordBatch>,
    in_page: RowsAndBytes,
    group: Option<RowGroupEncoder>,
    /// With the rows that wait.
    in_group: RowsAndBytes,
    checksums: ChunkChecksums,
}

/// A complete file.
pub(crate) struct Written {
    pub footer: ParquetMetaData,
    pub size: usize,
    /// Of the footer, which has those of the data.
    pub checksum: Option<String>,
}

impl ParquetWriter {
    pub fn new(store: Arc<dyn ObjectStore>, path: Path, schema: SchemaRef, budget: WriterBudget) -> Result<Self> {
        let properties = WriterProperties::builder()
            .set_created_by(concat!("limno version ", env!("CARGO_PKG_VERSION")).into())
            .set_compression(Compression::SNAPPY)
            .set_statistics_enabled(EnabledStatistics::Chunk)
            .set_offset_index_disabled(true)
            .set_write_batch_size(8192)
            .set_data_page_row_count_limit(1 << 17)
            .build();
        let options = ArrowWriterOptions::new()
            .with_properties(properties)
            .with_skip_arrow_metadata(true);
        let (file, columns) =
            ArrowWriter::try_new_with_options(Vec::new(), schema.clone(), options)?.into_serialized_writer()?;
        let upload = BufWriter::new(store, path).with_max_concurrency(2);
        Ok(Self {
            schema,
            budget,
            file,
            columns,
            upload,
            waiting: Vec::new(),
            in_page: RowsAndBytes::default(),
            group: None,
            in_group: RowsAndBytes::default(),
            checksums: ChunkChecksums::default(),
        })
    }

    /// The bytes encoded so far.
    pub fn size(&self) -> usize {
        self.file.bytes_written()
    }

    /// Whether it holds a good part of its allowance of memory.
    pub fn is_large(&self) -> bool {
        self.in_group.bytes > self.budget.group_bytes / 8
    }

    pub async fn write(&mut self, batch: RecordBatch) -> Result<()> {
        for first in (0..batch.num_rows()).step_by(ROWS_IN_A_PAGE) {
            let rows = batch.slice(first, ROWS_IN_A_PAGE.min(batch.num_rows() - first));
            let bytes = size_of(&rows)?;
            for size in [&mut self.in_page, &mut self.in_group] {
                size.rows += rows.num_rows();
                size.bytes += bytes;
            }
            self.waiting.push(rows);
            if self.in_group.rows >= ROWS_IN_A_GROUP || self.in_group.bytes >= self.budget.group_bytes {
                self.end_group().await?;
            } else if self.in_page.rows >= ROWS_IN_A_PAGE || self.in_page.bytes >= BYTES_IN_PAGES {
                self.end_page(false).await?;
            }
        }
        Ok(())
    }

    async fn end_page(&mut self, is_last: bool) -> Result<()> {
        let group = match &mut self.group {
            Some(group) => group,
            none => {
                let number = self.file.flushed_row_groups().len();
                let writers = self.columns.create_column_writers(number)?;
                let leaves = self.file.schema_descr();
                none.insert(RowGroupEncoder::new(&self.schema, leaves, writers, self.budget.threads))
            }
        };
        self.in_page = RowsAndBytes::default();
        group.add_pages(std::mem::take(&mut self.waiting), is_last).await
    }

    async fn end_group(&mut self) -> Result<()> {
        if !self.waiting.is_empty() {
            self.end_page(true).await?;
        }
        let Some(group) = self.group.take() else {
            return Ok(());
        };
        self.in_group = RowsAndBytes::default();
        let chunks = group.close().await?;
        let bytes = chunks.iter().map(EncodedColumn::size).sum();
        self.file.inner_mut().reserve(bytes);
        let mut group = self.file.next_row_group()?;
        chunks.into_iter().try_for_each(|chunk| match chunk {
            EncodedColumn::Direct(bytes, description) => group.append_column(&bytes, description),
            EncodedColumn::General(chunk) => chunk.append_to_row_group(&mut group),
        })?;
        let group = group.close()?;
        self.file.flush()?;
        self.checksums.add(&group, self.file.inner(), self.file.bytes_written());
        self.send().await
    }

    async fn send(&mut self) -> Result<()> {
        Ok(self.upload.put(std::mem::take(self.file.inner_mut()).into()).await?)
    }

    pub async fn finish(mut self) -> Result<Written> {
        self.end_group().await?;
        self.file.append_key_value_metadata(self.checksums.entry());
        let footer = self.file.finish()?;
        let checksum = checksum::footer(self.file.inner()).map(checksum::checksum);
        self.send().await?;
        self.upload.shutdown().await?;
        Ok(Written {
            footer,
            size: self.size(),
            checksum,
        })
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{Array, ArrayRef, Decimal128Array, Float64Array, Int32Array, Int64Array, StringArray};
    use object_store::ObjectStoreExt;
    use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    /// Runs of random lengths, of values drawn from a few or from very many.
    fn values(rng: &mut StdRng, rows: usize) -> Vec<Option<i64>> {
        let (kinds, longest) = (1_i64 << rng.random_range(0..20), 1 << rng.random_range(0..7));
        let nulls = [0.0, 0.0, 0.02, 0.5, 1.0][rng.random_range(0..5)];
        let runs = std::iter::repeat_with(|| {
            let value = (!rng.random_bool(nulls)).then(|| rng.random_range(0..kinds) - kinds / 2);
            std::iter::repeat_n(value, rng.random_range(1..=longest))
        });
        runs.flatten().take(rows).collect()
    }

    #[tokio::test]
    async fn the_stock_reader_gets_back_what_our_encoder_wrote() {
        let (store, path) = (Arc::new(object_store::memory::InMemory::new()), Path::from("file"));
        for seed in 0..30 {
            let mut rng = StdRng::seed_from_u64(seed);
            let rows = rng.random_range(1..[20, 3000, 150_000][seed as usize % 3]);
            let mut draw = || values(&mut rng, rows).into_iter();
            let double = |value: i64| {
                [f64::NAN, -0.0]
                    .get(value as usize)
                    .copied()
                    .unwrap_or(value as f64 / 8.0)
            };
            let decimals = |values: std::vec::IntoIter<Option<i64>>, precision| {
                let values: Decimal128Array = values.map(|value| value.map(i128::from)).collect();
                values.with_precision_and_scale(precision, 2).unwrap()
            };
            // Texts that differ only at their ends, on both sides of the length that is compared as numbers.
            let padded = |value: i64| format!("{value:\0>width$}", width = seed as usize * 3);
            let columns: [ArrayRef; 7] = [
                Arc::new(decimals(draw(), 9)),
                Arc::new(decimals(draw(), 18)),
                Arc::new(draw().map(|value| value.map(padded)).collect::<StringArray>()),
                Arc::new(draw().map(|value| Some(value? as i32)).collect::<Int32Array>()),
                Arc::new(draw().map(|value| Some(value? << 40)).collect::<Int64Array>()),
                Arc::new(draw().map(|value| value.map(double)).collect::<Float64Array>()),
                Arc::new(draw().map(|value| Some(value?.to_string())).collect::<StringArray>()),
            ];
            let named = ["a", "b", "c", "d", "e", "f", "g"]
                .into_iter()
                .zip(columns)
                .map(|(name, values)| (name, values, true));
            let (batch, length) = (
                RecordBatch::try_from_iter_with_nullable(named).unwrap(),
                rng.random_range(1..=rows),
            );
            let budget = writer_budget(&Session::new().unwrap(), 1);
            let mut writer = ParquetWriter::new(store.clone(), path.clone(), batch.schema(), budget).unwrap();
            for start in (0..rows).step_by(length) {
                writer
                    .write(batch.slice(start, length.min(rows - start)))
                    .await
                    .unwrap();
            }
            writer.finish().await.unwrap();

            let bytes = store.get(&path).await.unwrap().bytes().await.unwrap();
            let mut reader = ParquetRecordBatchReaderBuilder::try_new(bytes)
                .unwrap()
                .with_batch_size(rows)
                .build()
                .unwrap();
            let found = reader.next().unwrap().unwrap();
            assert!(
                found
                    .columns()
                    .iter()
                    .zip(batch.columns())
                    .all(|(a, b)| a.to_data() == b.to_data()),
                "seed {seed}"
            );
        }
    }
}
