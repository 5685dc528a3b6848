//! Work on rows that are grouped and sorted, without one large sort.
//!
//! The rows are split into buckets by the hash of their group, and each bucket is sorted in memory. The columns that
//! only break ties are read afterwards, a few at a time, and kept only for the rows that do tie.

use std::sync::{Arc, Mutex};

use arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array, UInt64Array};
use arrow::compute::{SortOptions, take};
use arrow::datatypes::{DataType, Schema, SchemaRef, UInt32Type, UInt64Type};
use datafusion::common::runtime::SpawnedTask;
use datafusion::prelude::{DataFrame, ident};

use super::bloom::hashes;
use super::buckets::{BatchHolder, Bucket, Buckets, HeldBatch, fill_buckets};
use super::patches::attach_columns;
use super::row_numbers::ROW;
use super::row_order::RowOrder;
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::exec::batches::{batch_column, batch_columns};
use crate::exec::columns::Columns;
use crate::exec::extension::{Operator, PartitionContext, apply_operator};
use crate::exec::materialize::{SpillBuffer, scan_buffers, spill_buffer};
use crate::exec::plan::most_rows;
use crate::exec::run::count_rows;
use crate::sync::lock;
use crate::types;

/// Where a row that ties is waiting: its bucket, and its place in that.
const BUCKET: &str = "__limno_bucket";
const PLACE: &str = "__limno_place";

/// A bucket of so many rows is sorted within the processor's cache.
const BUCKET_ROWS: usize = 32_768;
const MOST_BUCKETS: usize = 1024;
/// What sorting a row and working on it take, besides copies of the row.
const WORK_BYTES: usize = 64;
/// The first few columns break most ties. Only for the others are all the rest read.
const FIRST_TIE_KEYS: usize = 3;

/// A column to sort by.
pub(crate) type OrderColumn = (String, SortOptions);

/// Computes results from whole groups, which are sorted and side by side.
pub(crate) type GroupWork = Arc<dyn Fn(RecordBatch) -> Result<Vec<RecordBatch>> + Send + Sync>;

/// The part of an order that is needed only where the rest of it ties.
pub(crate) struct TieBreak {
    /// A repeatable frame with the row numbers and the keys.
    pub source: DataFrame,
    /// How many of the last keys of the order these are.
    pub keys: usize,
    /// If it is given, all that matters is which rows are the first so many of their group.
    pub cut: Option<u64>,
}

pub(crate) struct GroupSort {
    /// The row numbers, the groups, the keys but those of `ties`, and all that the work reads.
    pub rows: DataFrame,
    pub groups: Vec<String>,
    pub order: Vec<OrderColumn>,
    pub ties: TieBreak,
}

pub(crate) enum SortOutcome {
    /// The results of the work, in no order.
    Done(DataFrame),
    /// A bucket with so many rows does not fit in memory.
    TooLarge(usize),
}

/// Like [`apply_operator`] for an operator with an input order, to which it falls back on a cluster, and for a group
/// that is too large to sort in memory.
pub(crate) async fn apply_sorted(
    session: &Session,
    frame: DataFrame,
    operator: Arc<dyn Operator>,
    ties: TieBreak,
) -> Result<DataFrame> {
    let Some(input_order) = operator.input_order().filter(|_| session.remote().is_none()) else {
        return apply_operator(frame, operator);
    };
    let order = input_order.order.iter();
    let order: Vec<OrderColumn> = order
        .map(|key| (key.column.clone(), SortOptions::new(key.descending, false)))
        .collect();
    let mut needed = [operator.reads(), input_order.groups.clone()].concat();
    needed.extend(order[..order.len() - ties.keys].iter().map(|(name, _)| name.clone()));
    let sort = GroupSort {
        rows: frame.clone().only(&frame.resolve(&needed)?)?,
        groups: input_order.groups.clone(),
        order,
        ties,
    };
    let context = PartitionContext {
        execution: 0,
        partition: 0,
        partitions: 1,
        output: Arc::new(Schema::new(operator.adds())),
    };
    let output = context.output.clone();
    let shared = operator.clone();
    let work = move |sorted: RecordBatch| -> Result<Vec<RecordBatch>> {
        let mut processor = shared.clone().start(context.clone())?;
        let mut results = vec![processor.push(sorted)?];
        results.extend(processor.finish()?);
        Ok(results)
    };
    match sort.run(session, output, Arc::new(work)).await? {
        SortOutcome::Done(results) => Ok(results),
        SortOutcome::TooLarge(rows) => {
            if operator.holds_groups() && rows * WORK_BYTES > session.memory_limit() / 2 {
                session.warn_past_limit("the numbers of a large group");
            }
            apply_operator(frame, operator)
        }
    }
}

/// The memory for the buckets that are being sorted.
fn budget(session: &Session) -> usize {
    session.memory_limit() / 4
}

impl GroupSort {
    /// `output` is the schema of what the work gives.
    pub async fn run(&self, session: &Session, output: SchemaRef, work: GroupWork) -> Result<SortOutcome> {
        let (first_keys, mut tie_keys) = self.order.split_at(self.order.len() - self.ties.keys);
        let mut round = SortRound {
            groups: self.groups.clone(),
            keys: first_keys.to_vec(),
            cut: self.ties.cut,
            is_last: tie_keys.is_empty(),
            work,
        };
        let unsorted = |(number, rows)| SortTask {
            number,
            rows,
            ties: None,
            tie_values: Bucket::default(),
        };
        let mut tasks: Vec<SortTask> = self.split(session).await?.into_iter().map(unsorted).collect();
        let mut results = Vec::new();
        let mut key_count = FIRST_TIE_KEYS;
        while let Some(largest) = tasks.iter().max_by_key(|task| task.memory()) {
            // Arrow counts the bytes of a column of text in 32 bits.
            let is_too_long = largest.rows.bytes.max(largest.tie_values.bytes) > i32::MAX as usize;
            let each = largest.memory();
            if each > budget(session) || is_too_long {
                tracing::info!("sorting on disk, since a group does not fit in memory");
                return Ok(SortOutcome::TooLarge(largest.rows.rows));
            }
            let mut tied_rows = Vec::new();
            for worker in round.run(session, std::mem::take(&mut tasks), each).await? {
                results.push(worker.results);
                tied_rows.push(worker.tied_rows);
                tasks.extend(worker.unfinished);
            }
            if tasks.is_empty() {
                break;
            }
            let keys;
            (keys, tie_keys) = tie_keys.split_at(key_count.min(tie_keys.len()));
            key_count = usize::MAX;
            round.keys = keys.to_vec();
            round.is_last = tie_keys.is_empty();
            let mut values = self.tie_values(session, tied_rows, keys, tasks.len()).await?;
            for task in &mut tasks {
                task.tie_values = values.remove(&task.number).unwrap_or_default();
            }
        }
        scan_buffers(session, output, results).map(SortOutcome::Done)
    }

    async fn split(&self, session: &Session) -> Result<Buckets> {
        let rows = match most_rows(&self.rows) {
            Some(rows) => rows,
            None => count_rows(session, &self.rows).await? as usize,
        };
        // A generous guess, since buckets are uneven.
        let row_bytes = 2 * WORK_BYTES + 64 * self.rows.schema().fields().len();
        let rows_each = (budget(session) / session.threads() / row_bytes).clamp(1, BUCKET_ROWS);
        let count = if self.groups.is_empty() {
            1
        } else {
            rows.div_ceil(rows_each).clamp(1, MOST_BUCKETS)
        };
        let groups = self.groups.clone();
        let number = move |batch: &RecordBatch| -> Result<Vec<u64>> {
            let mut numbers = hashes(&batch_columns(batch, &groups)?, batch.num_rows())?;
            for number in &mut numbers {
                *number = ((*number >> 32) * count as u64) >> 32;
            }
            Ok(numbers)
        };
        fill_buckets(session, &self.rows, count, number).await
    }

    /// The places of the rows that tie, and their values of `keys`, in the buckets of those rows.
    async fn tie_values(
        &self,
        session: &Session,
        tied_rows: Vec<SpillBuffer>,
        keys: &[OrderColumn],
        buckets: usize,
    ) -> Result<Buckets> {
        let tied_rows = scan_buffers(session, tied_rows_schema(), tied_rows)?;
        let mut names = vec![BUCKET.into(), PLACE.into()];
        names.extend(keys.iter().map(|(name, _)| name.clone()));
        let values = attach_columns(session, self.ties.source.clone(), tied_rows)
            .await?
            .filter(ident(BUCKET).is_not_null())?
            .only(&names)?;
        let number = |batch: &RecordBatch| -> Result<Vec<u64>> {
            Ok(batch_column(batch, BUCKET)?
                .as_primitive::<UInt64Type>()
                .values()
                .to_vec())
        };
        fill_buckets(session, &values, buckets, number).await
    }
}

fn tied_rows_schema() -> SchemaRef {
    types::schema([
        (ROW, DataType::UInt64),
        (BUCKET, DataType::UInt64),
        (PLACE, DataType::UInt32),
    ])
}

/// A bucket that is not yet in order.
struct SortTask {
    number: u64,
    rows: Bucket,
    /// What earlier rounds left undecided.
    ties: Option<HeldBatch>,
    tie_values: Bucket,
}

impl SortTask {
    fn memory(&self) -> usize {
        2 * (self.rows.bytes + self.tie_values.bytes) + self.rows.rows * WORK_BYTES
    }
}

/// Sorts buckets by some more keys, and does the work on those that are then in order.
#[derive(Clone)]
struct SortRound {
    groups: Vec<String>,
    keys: Vec<OrderColumn>,
    cut: Option<u64>,
    is_last: bool,
    work: GroupWork,
}

/// What one thread has made of its buckets.
struct SortWorker {
    holder: BatchHolder,
    results: SpillBuffer,
    tied_rows: SpillBuffer,
    unfinished: Vec<SortTask>,
}

impl SortRound {
    /// No task needs more memory than `each`.
    async fn run(&self, session: &Session, tasks: Vec<SortTask>, each: usize) -> Result<Vec<SortWorker>> {
        let threads = (budget(session) / each.max(1))
            .min(tasks.len())
            .clamp(1, session.threads());
        let memory = session.reservation("sorting buckets");
        memory.grow(threads * each);
        let queue = Arc::new(Mutex::new(tasks));
        let start = |_| {
            let round = self.clone();
            let queue = queue.clone();
            let next = move || lock(&queue).pop();
            let mut worker = SortWorker {
                holder: BatchHolder::new(session),
                results: spill_buffer(session),
                tied_rows: spill_buffer(session),
                unfinished: Vec::new(),
            };
            SpawnedTask::spawn(async move {
                while let Some(task) = next() {
                    round.advance(task, &mut worker)?;
                    tokio::task::yield_now().await;
                }
                Ok::<_, Error>(worker)
            })
        };
        let running: Vec<_> = (0..threads).map(start).collect();
        futures::future::try_join_all(running.into_iter().map(|task| async { task.join().await? })).await
    }

    fn advance(&self, task: SortTask, worker: &mut SortWorker) -> Result<()> {
        let number = task.number;
        let (sorted, order) = self.sort(task)?;
        let places = if self.is_last { Vec::new() } else { order.tied_places() };
        if places.is_empty() {
            drop(order);
            let mut results = (self.work)(sorted)?.into_iter().filter(|batch| batch.num_rows() > 0);
            return results.try_for_each(|batch| worker.results.push(batch));
        }
        let places = UInt32Array::from(places);
        let columns: Vec<ArrayRef> = vec![
            take(batch_column(&sorted, ROW)?, &places, None)?,
            Arc::new(UInt64Array::from_value(number, places.len())),
            Arc::new(places),
        ];
        worker
            .tied_rows
            .push(RecordBatch::try_new(tied_rows_schema(), columns)?)?;
        let mut rows = Bucket::default();
        rows.push(sorted, &mut worker.holder)?;
        worker.unfinished.push(SortTask {
            number,
            rows,
            ties: Some(worker.holder.hold(order.save_ties()?)?),
            tie_values: Bucket::default(),
        });
        Ok(())
    }

    fn sort(&self, task: SortTask) -> Result<(RecordBatch, RowOrder)> {
        let rows = task.rows.load()?;
        drop(task.rows);
        let keys_in = |batch: &RecordBatch| -> Result<Vec<(ArrayRef, SortOptions)>> {
            let column = |(name, options): &OrderColumn| Ok((batch_column(batch, name)?.clone(), *options));
            self.keys.iter().map(column).collect()
        };
        let mut order;
        if let Some(ties) = task.ties {
            let values = task.tie_values.load()?;
            let places = batch_column(&values, PLACE)?.as_primitive::<UInt32Type>();
            order = RowOrder::resume(rows.num_rows(), &ties.load()?);
            order.sort_tied_by(places.values(), &keys_in(&values)?)?;
        } else {
            order = RowOrder::new(rows.num_rows());
            for group in batch_columns(&rows, &self.groups)? {
                order.sort_by(&[(group, SortOptions::default())])?;
            }
            if let Some(count) = self.cut {
                order.cut_after(count);
            }
            order.sort_by(&keys_in(&rows)?)?;
        }
        Ok((order.apply(rows)?, order))
    }
}
