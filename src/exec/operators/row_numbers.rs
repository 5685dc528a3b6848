//! Row numbers. Work that needs a sort or a join does it on a few narrow columns, names rows by number, and attaches
//! its answer to the original rows, which keep their order and are never copied.

use std::fmt;
use std::sync::{Arc, Mutex};

use arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch, UInt32Array, UInt64Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::take;
use arrow::datatypes::{DataType, FieldRef, UInt64Type};
use datafusion::prelude::{DataFrame, ident};
use futures::TryStreamExt;

use super::stored_rows::{OperatorBuilder, StoredRows};
use crate::error::Result;
use crate::exec::Session;
use crate::exec::batches::batch_column;
use crate::exec::extension::{self, BatchProcessor, Operator, PartitionContext};
use crate::exec::materialize::make_repeatable;
use crate::exec::run::for_each_partition;
use crate::sync::lock;
use crate::types;

/// The working column of row numbers: the partition in the high bits, the position within it in the low.
pub(crate) const ROW: &str = "__limno_row";
pub(super) const POSITION_BITS: u32 = 40;

pub(crate) fn row_field() -> FieldRef {
    types::field(ROW, DataType::UInt64)
}

pub(crate) fn row_numbers(batch: &RecordBatch) -> Result<&[u64]> {
    Ok(batch_column(batch, ROW)?.as_primitive::<UInt64Type>().values())
}

/// A repeatable frame with a [`ROW`] column.
pub(crate) async fn number_rows(session: &Session, frame: DataFrame) -> Result<DataFrame> {
    extension::apply_operator(make_repeatable(session, frame).await?, Arc::new(Numbering))
}

/// Adds a column that is true in the rows whose numbers are in `chosen`.
pub(crate) async fn mark_rows(
    session: &Session,
    numbered: DataFrame,
    chosen: DataFrame,
    name: &str,
) -> Result<DataFrame> {
    let chosen = chosen.select([ident(ROW)])?;
    if let Some(stored) = StoredRows::by_number(session, &chosen, 1 << POSITION_BITS).await? {
        return stored.apply(numbered, AnswerOperatorBuilder::Mark(name.into()));
    }
    let set = Arc::new(Mutex::new(RowSet::default()));
    let gather = |_, partition: crate::exec::Batches| {
        let set = set.clone();
        partition.try_for_each(move |batch| std::future::ready(row_numbers(&batch).map(|rows| lock(&set).extend(rows))))
    };
    for_each_partition(session, &chosen, gather).await?;
    let set = std::mem::take(&mut *lock(&set));
    extension::apply_operator(numbered, Arc::new(Marking { set, name: name.into() }))
}

/// What a cluster does with stored answers. No one machine can hold them all, so it reads a file of them at a time.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub(crate) enum AnswerOperatorBuilder {
    /// Adds a column of this name, which says whether a row has an answer.
    Mark(String),
    /// Adds their columns.
    Patch,
}

impl OperatorBuilder for AnswerOperatorBuilder {
    fn build(&self, answers: RecordBatch) -> Result<Arc<dyn Operator>> {
        let Self::Mark(name) = self else {
            return Ok(Arc::new(Patching { patches: answers }));
        };
        let mut set = RowSet::default();
        set.extend(row_numbers(&answers)?);
        Ok(Arc::new(Marking {
            set,
            name: name.clone(),
        }))
    }
}

#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct Numbering;

impl Operator for Numbering {
    fn reads(&self) -> Vec<String> {
        Vec::new()
    }

    fn adds(&self) -> Vec<FieldRef> {
        vec![row_field()]
    }

    fn start(self: Arc<Self>, context: PartitionContext) -> Result<Box<dyn BatchProcessor>> {
        let mut next = (context.partition as u64) << POSITION_BITS;
        Ok(Box::new(move |batch: RecordBatch| {
            let first = next;
            next += batch.num_rows() as u64;
            context.extend(
                &batch,
                [Arc::new(UInt64Array::from_iter_values(first..next)) as ArrayRef],
            )
        }))
    }
}

/// One bit for each row.
#[derive(Default)]
struct RowSet(Vec<Vec<u64>>);

impl RowSet {
    /// The partition, the word and the bit that stand for a row.
    fn place(row: u64) -> (usize, usize, u64) {
        (
            (row >> POSITION_BITS) as usize,
            ((row & ((1 << POSITION_BITS) - 1)) / 64) as usize,
            1 << (row % 64),
        )
    }

    fn extend(&mut self, rows: &[u64]) {
        for (partition, word, bit) in rows.iter().copied().map(Self::place) {
            self.0.resize(self.0.len().max(partition + 1), Vec::new());
            let words = &mut self.0[partition];
            words.resize(words.len().max(word + 1), 0);
            words[word] |= bit;
        }
    }

    fn contains(&self, row: u64) -> bool {
        let (partition, word, bit) = Self::place(row);
        self.0
            .get(partition)
            .and_then(|words| words.get(word))
            .is_some_and(|word| word & bit != 0)
    }
}

impl fmt::Debug for RowSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("RowSet")
    }
}

#[derive(Debug)]
struct Marking {
    set: RowSet,
    name: String,
}

impl Operator for Marking {
    fn reads(&self) -> Vec<String> {
        vec![ROW.into()]
    }

    fn adds(&self) -> Vec<FieldRef> {
        vec![types::field(&self.name, DataType::Boolean)]
    }

    fn start(self: Arc<Self>, context: PartitionContext) -> Result<Box<dyn BatchProcessor>> {
        Ok(Box::new(move |batch: RecordBatch| {
            let rows = row_numbers(&batch)?;
            let marks = BooleanBuffer::collect_bool(rows.len(), |index| self.set.contains(rows[index]));
            context.extend(&batch, [Arc::new(BooleanArray::from(marks)) as ArrayRef])
        }))
    }
}

#[derive(Debug)]
struct Patching {
    /// Sorted by row number, which is the first column.
    patches: RecordBatch,
}

impl Operator for Patching {
    fn reads(&self) -> Vec<String> {
        vec![ROW.into()]
    }

    fn adds(&self) -> Vec<FieldRef> {
        self.patches.schema_ref().fields()[1..]
            .iter()
            .map(|field| types::field(field.name(), field.data_type().clone()))
            .collect()
    }

    fn start(self: Arc<Self>, context: PartitionContext) -> Result<Box<dyn BatchProcessor>> {
        Ok(Box::new(move |batch: RecordBatch| {
            let rows = row_numbers(&batch)?;
            let patched = row_numbers(&self.patches)?;
            let first = patched.partition_point(|row| Some(row) < rows.first());
            let last = patched.partition_point(|row| Some(row) <= rows.last()).max(first);
            let mut picks = vec![0; rows.len()];
            let mut valid = arrow::array::BooleanBufferBuilder::new(rows.len());
            valid.append_n(rows.len(), false);
            for (patch, row) in patched[first..last].iter().enumerate() {
                if let Ok(index) = rows.binary_search(row) {
                    picks[index] = patch as u32;
                    valid.set_bit(index, true);
                }
            }
            let picks = UInt32Array::new(picks.into(), Some(valid.finish().into()));
            let pick = |values: &ArrayRef| match last - first {
                0 => Ok(arrow::array::new_null_array(values.data_type(), rows.len())),
                count => take(&values.slice(first, count), &picks, None),
            };
            context.extend(
                &batch,
                self.patches.columns()[1..]
                    .iter()
                    .map(pick)
                    .collect::<Result<Vec<_>, _>>()?,
            )
        }))
    }
}
