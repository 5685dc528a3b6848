//! Attaches answers to the rows whose numbers they have. The answers wait in buckets of consecutive row numbers, so
//! they need no sort, and only one bucket at a time must be in memory.

use std::fmt;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array, new_null_array};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::{concat, take};
use arrow::datatypes::FieldRef;
use datafusion::prelude::DataFrame;

use super::buckets::{Buckets, fill_buckets};
use super::row_numbers::{AnswerOperatorBuilder, POSITION_BITS, ROW, row_numbers};
use super::stored_rows::StoredRows;
use crate::error::Result;
use crate::exec::Session;
use crate::exec::extension::{self, BatchProcessor, Operator, PartitionContext};
use crate::exec::plan::most_rows;
use crate::types;

const MOST_BUCKETS: usize = 512;
const NO_PATCH: u32 = u32::MAX;

/// Adds the columns of `patches`, whose first is [`ROW`], to the rows whose numbers it has. In the other rows they
/// are null.
pub(crate) async fn attach_columns(session: &Session, numbered: DataFrame, patches: DataFrame) -> Result<DataFrame> {
    if let Some(stored) = StoredRows::by_number(session, &patches, 1 << POSITION_BITS).await? {
        return stored.apply(numbered, AnswerOperatorBuilder::Patch);
    }
    let rows = most_rows(&numbered).unwrap_or(0);
    let bits = (rows / MOST_BUCKETS).clamp(1 << 16, 1 << 22).ilog2();
    let number = move |batch: &RecordBatch| -> Result<Vec<u64>> {
        Ok(row_numbers(batch)?.iter().map(|row| row >> bits).collect())
    };
    let nullable = |field: &FieldRef| types::field(field.name(), field.data_type().clone());
    let patching = BucketPatching {
        buckets: fill_buckets(session, &patches, (rows >> bits) + 1, number).await?,
        bits,
        fields: patches.schema().fields()[1..].iter().map(nullable).collect(),
    };
    extension::apply_operator(numbered, Arc::new(patching))
}

struct BucketPatching {
    buckets: Buckets,
    /// A row's number without so many low bits is that of its bucket.
    bits: u32,
    fields: Vec<FieldRef>,
}

impl fmt::Debug for BucketPatching {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} buckets of patches", self.buckets.len())
    }
}

impl Operator for BucketPatching {
    fn reads(&self) -> Vec<String> {
        vec![ROW.into()]
    }

    fn adds(&self) -> Vec<FieldRef> {
        self.fields.clone()
    }

    fn start(self: Arc<Self>, context: PartitionContext) -> Result<Box<dyn BatchProcessor>> {
        Ok(Box::new(PatchProcessor {
            operator: self,
            context,
            loaded: None,
            columns: Vec::new(),
            positions: Vec::new(),
        }))
    }
}

struct PatchProcessor {
    operator: Arc<BucketPatching>,
    context: PartitionContext,
    /// The bucket that is in memory, and its patches.
    loaded: Option<u64>,
    columns: Vec<ArrayRef>,
    /// For each row number of the bucket, where its patch is.
    positions: Vec<u32>,
}

impl PatchProcessor {
    /// The added columns for rows of one bucket.
    fn patches_for(&mut self, rows: &[u64]) -> Result<Vec<ArrayRef>> {
        let bits = self.operator.bits;
        let low_bits = |row: &u64| (row & ((1 << bits) - 1)) as usize;
        let number = rows.first().map(|row| row >> bits);
        let Some(bucket) = number.and_then(|number| self.operator.buckets.get(&number)) else {
            let nulls = |field: &FieldRef| new_null_array(field.data_type(), rows.len());
            return Ok(self.operator.fields.iter().map(nulls).collect());
        };
        if self.loaded != number {
            let patches = bucket.load()?;
            self.positions.clear();
            self.positions.resize(1 << bits, NO_PATCH);
            for (position, row) in (0..).zip(row_numbers(&patches)?) {
                self.positions[low_bits(row)] = position;
            }
            self.columns = patches.columns()[1..].to_vec();
            self.loaded = number;
        }
        let mut picks: Vec<u32> = rows.iter().map(|row| self.positions[low_bits(row)]).collect();
        let found = NullBuffer::new(BooleanBuffer::collect_bool(picks.len(), |row| picks[row] != NO_PATCH));
        for pick in &mut picks {
            *pick = if *pick == NO_PATCH { 0 } else { *pick };
        }
        let picks = UInt32Array::new(picks.into(), Some(found).filter(|found| found.null_count() > 0));
        let picked = self.columns.iter().map(|column| take(column, &picks, None));
        Ok(picked.collect::<Result<_, _>>()?)
    }
}

impl BatchProcessor for PatchProcessor {
    fn push(&mut self, batch: RecordBatch) -> Result<RecordBatch> {
        let bits = self.operator.bits;
        let mut parts = Vec::new();
        for rows in row_numbers(&batch)?.chunk_by(|a, b| a >> bits == b >> bits) {
            parts.push(self.patches_for(rows)?);
        }
        if parts.is_empty() {
            parts.push(self.patches_for(&[])?);
        }
        let whole = |column: usize| {
            let arrays: Vec<&dyn Array> = parts.iter().map(|part| part[column].as_ref()).collect();
            concat(&arrays)
        };
        let added: Vec<ArrayRef> = (0..self.operator.fields.len()).map(whole).collect::<Result<_, _>>()?;
        self.context.extend(&batch, added)
    }
}
