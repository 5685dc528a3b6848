//! Rows that an operator needs beside its input, on a cluster. One job leaves them in the scratch folder, and each task
//! of a later job reads those that it needs. So they pass through neither the client nor the plan.

use std::fmt;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::concat_batches;
use arrow::datatypes::{FieldRef, SchemaRef, UInt64Type};
use datafusion::physical_expr::PhysicalSortExpr;
use datafusion::physical_expr::expressions::col;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::prelude::{DataFrame, ident, lit};
use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::exec::batches::{batch_column, size_of};
use crate::exec::extension::{self, BatchProcessor, Operator, PartitionContext};
use crate::exec::remote::{RemoteTask, run_anywhere, run_frame_remotely, shuffled};
use crate::exec::scratch::{FILE_BYTES, ScratchFile, WriteScratch};
use crate::exec::{Batches, Session};
use crate::storage::Location;

/// Makes an operator from the rows that it needs.
pub(crate) trait OperatorBuilder: fmt::Debug + Send + Sync + 'static {
    /// The operator must keep no state between batches.
    fn build(&self, rows: RecordBatch) -> Result<Arc<dyn Operator>>;
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct StoredRows {
    schema: SchemaRef,
    files: Vec<ScratchFile>,
    /// If the rows are sorted by a first column of row numbers, the numbers in each file.
    numbers: Option<Vec<RangeInclusive<u64>>>,
}

impl StoredRows {
    /// Rows of which every task needs all. Nothing if the frame cannot be computed on a cluster.
    pub async fn whole(session: &Session, frame: &DataFrame) -> Result<Option<Self>> {
        let Some(folder) = session.scratch() else {
            return Ok(None);
        };
        let stored = run_frame_remotely(session, frame, &WriteScratch(folder.clone())).await?;
        Ok(stored.map(|files| Self {
            schema: frame.schema().inner().clone(),
            files: files.concat(),
            numbers: None,
        }))
    }

    /// Rows whose first column is a row number, of which a batch needs those between its own least and greatest. A
    /// partition has `partition_size` numbers to itself. Nothing without a cluster.
    pub async fn by_number(session: &Session, frame: &DataFrame, partition_size: u64) -> Result<Option<Self>> {
        let Some(folder) = session.scratch().filter(|_| session.remote().is_some()) else {
            return Ok(None);
        };
        let schema = frame.schema().inner().clone();
        let number = schema.field(0).name();
        let plan = shuffled(session, frame, ident(number) / lit(partition_size)).await?;
        let order = PhysicalSortExpr::new_default(col(number, &plan.schema())?);
        let sorted = SortExec::new([order].into(), plan).with_preserve_partitioning(true);
        let task = WriteNumbered {
            folder: folder.clone(),
            partition_size,
        };
        let mut written = run_anywhere(session, Arc::new(sorted), &task).await?.concat();
        written.sort_by_key(|(numbers, _)| (*numbers.start(), *numbers.end()));
        let (numbers, files) = written.into_iter().unzip();
        Ok(Some(Self {
            schema,
            files,
            numbers: Some(numbers),
        }))
    }

    pub fn count(&self) -> usize {
        self.files.iter().map(|file| file.rows).sum()
    }

    /// The frame after the operator that `builder` makes of these rows.
    pub fn apply(self, frame: DataFrame, builder: impl OperatorBuilder) -> Result<DataFrame> {
        let sample = builder.build(RecordBatch::new_empty(self.schema.clone()))?;
        let operator = StoredRowsOperator {
            rows: self,
            builder,
            reads: sample.reads(),
            adds: sample.adds(),
        };
        extension::apply_operator(frame, Arc::new(operator))
    }

    /// The positions of the files that a batch needs.
    fn files_for(&self, batch: &RecordBatch) -> Result<Range<usize>> {
        let Some(numbers) = &self.numbers else {
            return Ok(0..self.files.len());
        };
        let wanted = batch_column(batch, self.schema.field(0).name())?.as_primitive::<UInt64Type>();
        let (Some(least), Some(greatest)) = (arrow::compute::min(wanted), arrow::compute::max(wanted)) else {
            return Ok(0..0);
        };
        let first = numbers.partition_point(|numbers| *numbers.end() < least);
        let end = numbers.partition_point(|numbers| *numbers.start() <= greatest);
        Ok(first..end.max(first))
    }

    async fn read(&self, files: Range<usize>) -> Result<RecordBatch> {
        let streams: Vec<Batches> = self.files[files].iter().map(|file| file.read(None)).collect();
        let batches: Vec<RecordBatch> = futures::stream::iter(streams).flatten().try_collect().await?;
        Ok(concat_batches(&self.schema, &batches)?)
    }
}

/// Stores rows that are sorted by their numbers. No file has those of two partitions, so no two files overlap.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct WriteNumbered {
    folder: Location,
    partition_size: u64,
}

impl WriteNumbered {
    async fn write(&self, name: String, batches: &[RecordBatch]) -> Result<(RangeInclusive<u64>, ScratchFile)> {
        let first = batches.first().and_then(|batch| numbers_of(batch).first());
        let last = batches.last().and_then(|batch| numbers_of(batch).last());
        let (first, last) = first.zip(last).ok_or_else(|| Error::internal("a file has no rows"))?;
        Ok((*first..=*last, ScratchFile::write(&self.folder, &name, batches).await?))
    }
}

fn numbers_of(batch: &RecordBatch) -> &[u64] {
    batch.column(0).as_primitive::<UInt64Type>().values()
}

impl RemoteTask for WriteNumbered {
    const NAME: &'static str = "store numbered rows";
    type Output = Vec<(RangeInclusive<u64>, ScratchFile)>;

    async fn run(self, _: &Session, attempt: &str, mut rows: Batches) -> Result<Self::Output> {
        let mut files = Vec::new();
        let mut held = Vec::new();
        let mut held_bytes = 0;
        let mut held_partition = 0;
        while let Some(mut batch) = rows.try_next().await? {
            while batch.num_rows() > 0 {
                let partition = numbers_of(&batch)[0] / self.partition_size;
                if !held.is_empty() && (partition != held_partition || held_bytes >= FILE_BYTES) {
                    files.push(self.write(format!("{attempt}-{}", files.len()), &held).await?);
                    held.clear();
                    held_bytes = 0;
                }
                let count = numbers_of(&batch).partition_point(|number| number / self.partition_size == partition);
                let of_partition = batch.slice(0, count);
                held_bytes += size_of(&of_partition)?;
                held_partition = partition;
                held.push(of_partition);
                batch = batch.slice(count, batch.num_rows() - count);
            }
        }
        if !held.is_empty() {
            files.push(self.write(format!("{attempt}-{}", files.len()), &held).await?);
        }
        Ok(files)
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct StoredRowsOperator<B> {
    rows: StoredRows,
    builder: B,
    reads: Vec<String>,
    adds: Vec<FieldRef>,
}

impl<B: OperatorBuilder> Operator for StoredRowsOperator<B> {
    fn reads(&self) -> Vec<String> {
        self.reads.clone()
    }

    fn adds(&self) -> Vec<FieldRef> {
        self.adds.clone()
    }

    fn start(self: Arc<Self>, context: PartitionContext) -> Result<Box<dyn BatchProcessor>> {
        let no_rows = RecordBatch::new_empty(self.rows.schema.clone());
        Ok(Box::new(StoredRowsProcessor {
            processor: self.builder.build(no_rows)?.start(context.clone())?,
            files: 0..0,
            operator: self,
            context,
        }))
    }
}

struct StoredRowsProcessor<B> {
    operator: Arc<StoredRowsOperator<B>>,
    context: PartitionContext,
    /// The files whose rows `processor` has.
    files: Range<usize>,
    processor: Box<dyn BatchProcessor>,
}

impl<B: OperatorBuilder> BatchProcessor for StoredRowsProcessor<B> {
    fn prepare<'a>(&'a mut self, batch: &'a RecordBatch) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let needed = self.operator.rows.files_for(batch)?;
            let has_needed = needed.is_empty() || (self.files.start <= needed.start && needed.end <= self.files.end);
            if !has_needed {
                let rows = self.operator.rows.read(needed.clone()).await?;
                self.processor = self.operator.builder.build(rows)?.start(self.context.clone())?;
                self.files = needed;
            }
            Ok(())
        })
    }

    fn push(&mut self, batch: RecordBatch) -> Result<RecordBatch> {
        self.processor.push(batch)
    }
}
