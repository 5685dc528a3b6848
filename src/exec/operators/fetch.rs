//! Adds to each row the columns of the row of another frame whose number it has, without moving the rows as a join
//! would.

use std::fmt;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, new_null_array};
use arrow::compute::interleave;
use arrow::datatypes::{FieldRef, UInt64Type};
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::prelude::DataFrame;
use futures::TryStreamExt;

use super::row_numbers::row_numbers;
use crate::error::Result;
use crate::exec::batches::batch_column;
use crate::exec::extension::{self, BatchProcessor, Operator, PartitionContext};
use crate::exec::materialize::reserve_for_rows;
use crate::exec::run::for_each_partition;
use crate::exec::{Batches, Session};
use crate::types;

/// `other` has row numbers as its first column, with none left out, and its other columns are added. Where the column
/// `number` is null, so are they. Gives nothing on a cluster, or if `other` does not fit in memory.
pub(crate) async fn fetch_rows(
    session: &Session,
    frame: &DataFrame,
    number: &str,
    other: &DataFrame,
) -> Result<Option<DataFrame>> {
    if session.remote().is_some() {
        return Ok(None);
    }
    let memory = Arc::new(session.reservation("rows to fetch"));
    let hold = |_, mut batches: Batches| {
        let session = session.clone();
        let memory = memory.clone();
        async move {
            let mut held = Vec::new();
            while let Some(batch) = batches.try_next().await? {
                if !reserve_for_rows(&session, &memory, batch.get_array_memory_size()) {
                    return Ok(None);
                }
                held.push(batch);
            }
            Ok(Some(held))
        }
    };
    let partitions = for_each_partition(session, other, hold).await?;
    let Some(partitions) = partitions.into_iter().collect::<Option<Vec<_>>>() else {
        return Ok(None);
    };
    let nullable = |field: &FieldRef| types::field(field.name(), field.data_type().clone());
    let fields: Vec<FieldRef> = other.schema().fields()[1..].iter().map(nullable).collect();
    let mut fetcher = RowFetcher {
        number: number.into(),
        first_rows: Vec::new(),
        batches: vec![
            fields
                .iter()
                .map(|field| new_null_array(field.data_type(), 1))
                .collect(),
        ],
        fields,
        _memory: memory,
    };
    for batch in partitions.into_iter().flatten() {
        if let Some(first) = row_numbers(&batch)?.first() {
            fetcher.first_rows.push(*first);
            fetcher.batches.push(batch.columns()[1..].to_vec());
        }
    }
    extension::apply_operator(frame.clone(), Arc::new(fetcher)).map(Some)
}

struct RowFetcher {
    number: String,
    fields: Vec<FieldRef>,
    /// One row of nulls, and then the other frame's rows.
    batches: Vec<Vec<ArrayRef>>,
    /// The number of the first row of each of the other frame's batches.
    first_rows: Vec<u64>,
    _memory: Arc<MemoryReservation>,
}

impl RowFetcher {
    /// The batch that has a row, and its position there.
    fn locate(&self, row: u64) -> (usize, usize) {
        let batch = self.first_rows.partition_point(|first| *first <= row);
        (batch, (row - self.first_rows[batch - 1]) as usize)
    }
}

impl fmt::Debug for RowFetcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "fetching from {} batches", self.first_rows.len())
    }
}

impl Operator for RowFetcher {
    fn reads(&self) -> Vec<String> {
        vec![self.number.clone()]
    }

    fn adds(&self) -> Vec<FieldRef> {
        self.fields.clone()
    }

    fn start(self: Arc<Self>, context: PartitionContext) -> Result<Box<dyn BatchProcessor>> {
        Ok(Box::new(move |batch: RecordBatch| {
            let numbers = batch_column(&batch, &self.number)?.as_primitive::<UInt64Type>();
            let locate = |row: Option<u64>| row.map_or((0, 0), |row| self.locate(row));
            let picks: Vec<(usize, usize)> = numbers.iter().map(locate).collect();
            let fetch = |column: usize| {
                let arrays: Vec<&dyn Array> = self.batches.iter().map(|batch| batch[column].as_ref()).collect();
                interleave(&arrays, &picks)
            };
            let added: Vec<ArrayRef> = (0..self.fields.len()).map(fetch).collect::<Result<_, _>>()?;
            context.extend(&batch, added)
        }))
    }
}
