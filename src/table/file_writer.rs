//! Writes one stream of rows into data files.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::runtime::SpawnedTask;
use futures::TryStreamExt;

use super::arrow_schema::positions_in_files;
use super::extra_columns::{CHANGE_FOLDER, CHANGE_TYPE, ExtraColumn, extended};
use super::file::{CHECKSUM, DataFile};
use super::file_statistics::IndexedColumns;
use super::layout::TableLayout;
use super::staging::Staging;
use super::{file_values, partition, statistics};
use crate::error::{At, Result};
use crate::exec::Batches;
use crate::exec::operators::ranks::GroupStarts;
use crate::parquet::write::{ParquetWriter, WriterBudget, Written};
use crate::types::convert;

/// How many small files may be on their way to storage while the next is written.
const MOST_CLOSING: usize = 8;

/// Writes one stream, which is sorted by partition.
pub(super) struct StreamWriter {
    staging: Staging,
    layout: Arc<TableLayout>,
    stem: String,
    budget: WriterBudget,
    file_bytes: usize,
    /// The positions of the columns that files hold.
    file_columns: Vec<usize>,
    file_schema: SchemaRef,
    indexed: Arc<IndexedColumns>,
    /// They follow the table's columns in each file, and have no statistics.
    extra: Vec<ExtraColumn>,
    partitions: GroupStarts,
    open: Option<OpenFile>,
    closing: VecDeque<SpawnedTask<Result<DataFile>>>,
    closed: Vec<DataFile>,
}

struct OpenFile {
    writer: ParquetWriter,
    file: DataFile,
}

impl StreamWriter {
    pub fn new(
        staging: &Staging,
        layout: &Arc<TableLayout>,
        extra: &[ExtraColumn],
        stem: String,
        budget: WriterBudget,
        file_bytes: usize,
    ) -> Result<Self> {
        let file_columns = positions_in_files(&layout.columns, |column| !layout.is_partition(&column.name));
        Ok(Self {
            staging: staging.clone(),
            layout: layout.clone(),
            stem,
            budget,
            file_bytes,
            file_schema: Arc::new(layout.written_schema()?.project(&file_columns)?),
            indexed: Arc::new(IndexedColumns::of(layout)),
            file_columns,
            extra: extra.to_vec(),
            partitions: GroupStarts::default(),
            open: None,
            closing: VecDeque::new(),
            closed: Vec::new(),
        })
    }

    pub async fn run(mut self, mut batches: Batches) -> Result<Vec<DataFile>> {
        let written = async {
            while let Some(batch) = batches.try_next().await? {
                self.write(&batch).await?;
            }
            self.close(0).await
        };
        let outcome = written.await;
        futures::future::join_all(self.closing.into_iter().map(SpawnedTask::join)).await;
        outcome.map(|()| self.closed)
    }

    async fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        let extra = self.extra.iter().map(|column| column.field.clone());
        let batch = convert::conform(batch, &extended(&self.layout.schema, extra))?;
        file_values::check_nulls(&self.layout.columns, batch.columns())?;
        let partition_by = self.layout.partition_by();
        let starts = self
            .partitions
            .find(&partition::keys(&batch, partition_by)?, partition_by)?;
        let mut first = 0;
        while first < starts.len() {
            let rows = 1 + starts[first + 1..].iter().take_while(|starts| !**starts).count();
            let is_full = self
                .open
                .as_ref()
                .is_some_and(|open| open.writer.size() >= self.file_bytes);
            if starts[first] || is_full {
                self.close(MOST_CLOSING).await?;
            }
            self.write_to_one_file(&batch.slice(first, rows)).await?;
            first += rows;
        }
        Ok(())
    }

    async fn write_to_one_file(&mut self, rows: &RecordBatch) -> Result<()> {
        let mut open = match self.open.take() {
            Some(open) => open,
            None => self.begin(rows)?,
        };
        let mut columns = Vec::new();
        for (index, field) in self.file_columns.iter().zip(self.file_schema.fields()) {
            let column = &self.layout.columns[*index];
            let values = file_values::convert(rows.column(*index), &column.kind, field.data_type());
            columns.push(values.at(format_args!("column `{}`", column.name))?);
        }

        columns.extend_from_slice(&rows.columns()[self.layout.schema.fields().len()..]);
        let batch = RecordBatch::try_new(self.whole_file_schema(), columns)?;
        open.writer.write(batch).await.at(&self.staging.table)?;
        self.open = Some(open);
        Ok(())
    }

    fn whole_file_schema(&self) -> SchemaRef {
        extended(&self.file_schema, self.extra.iter().map(ExtraColumn::stored_field))
    }

    /// Opens a file in the partition of the first row.
    fn begin(&self, rows: &RecordBatch) -> Result<OpenFile> {
        let holds_changes = self.extra.iter().any(|column| column.field.name() == CHANGE_TYPE);
        let mut name = String::from(if holds_changes { CHANGE_FOLDER } else { "" });
        let mut partition_values = BTreeMap::new();
        for column in self.layout.partition_by() {
            let index = self.layout.schema.index_of(column)?;
            let key = self.layout.stored.field(index).name();
            let value = partition::value_text(rows.column(index)).at(format_args!("column `{column}`"))?;
            name += &partition::folder(key, value.as_deref());
            partition_values.insert(key.clone(), value);
        }
        let number = self.closed.len() + self.closing.len();
        name += &format!("{}-{number:05}{}", self.stem, statistics::OWN_SUFFIX);
        let name = self.staging.table.own_name(&name);
        self.staging.note(&name);
        let table = &self.staging.table;
        let schema = self.whole_file_schema();
        Ok(OpenFile {
            writer: ParquetWriter::new(table.store().clone(), table.child(&name)?, schema, self.budget)?,
            file: DataFile {
                path: name.replace('%', "%25"),
                partition_values,
                data_change: true,
                ..DataFile::default()
            },
        })
    }

    /// Starts to finish the open file, and waits until at most `unfinished` files are still on their way.
    async fn close(&mut self, mut unfinished: usize) -> Result<()> {
        let indexed = self.indexed.clone();
        if let Some(OpenFile { writer, file }) = self.open.take() {
            // Small files wait mostly for the disk, so several may. A large one holds memory.
            if writer.is_large() {
                unfinished = unfinished.min(1);
            }
            self.closing.push_back(SpawnedTask::spawn(async move {
                let Written { footer, size, checksum } = writer.finish().await?;
                Ok(DataFile {
                    size: size as u64,
                    tags: Some([(CHECKSUM.into(), checksum)].into()),
                    stats: Some(indexed.statistics(&footer)),
                    ..file
                })
            }));
        }
        while self.closing.len() > unfinished
            && let Some(task) = self.closing.pop_front()
        {
            self.closed.push(task.join().await?.at(&self.staging.table)?);
        }
        Ok(())
    }
}
