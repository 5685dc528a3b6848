//! Adds to each row the values that a small table holds for its key, without moving the rows as a join would.

use std::sync::Arc;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::FieldRef;
use arrow::row::{RowConverter, SortField};
use datafusion::prelude::DataFrame;

use crate::error::Result;
use crate::exec::batches::batch_columns;
use crate::exec::extension::{self, BatchProcessor, Operator, PartitionContext};
use crate::exec::floats::as_keys;

/// The first `keys` columns of `table` are named and typed as in `frame`; the others are added. A null key matches
/// a null key, and a key that the table lacks gives nulls.
pub(crate) fn lookup(frame: DataFrame, table: RecordBatch, keys: usize) -> Result<DataFrame> {
    extension::apply_operator(frame, Arc::new(Lookup { table, keys }))
}

#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct Lookup {
    #[serde(with = "crate::exec::serialize::inline")]
    table: RecordBatch,
    keys: usize,
}

impl Operator for Lookup {
    fn reads(&self) -> Vec<String> {
        self.table.schema_ref().fields()[..self.keys]
            .iter()
            .map(|field| field.name().clone())
            .collect()
    }

    fn adds(&self) -> Vec<FieldRef> {
        self.table.schema_ref().fields()[self.keys..].to_vec()
    }

    fn start(self: Arc<Self>, context: PartitionContext) -> Result<Box<dyn BatchProcessor>> {
        let names = self.reads();
        let keys = &self.table.columns()[..self.keys];
        let converter = RowConverter::new(keys.iter().map(|key| SortField::new(key.data_type().clone())).collect())?;
        let places: foldhash::HashMap<Box<[u8]>, u32> = converter
            .convert_columns(&as_keys(keys)?)?
            .iter()
            .map(|key| key.data().into())
            .zip(0..)
            .collect();
        Ok(Box::new(move |batch: RecordBatch| {
            let keys = converter.convert_columns(&as_keys(&batch_columns(&batch, &names)?)?)?;
            let picks: UInt32Array = keys.iter().map(|key| places.get(key.data()).copied()).collect();
            let values = self.table.columns()[self.keys..]
                .iter()
                .map(|values| take(values, &picks, None));
            context.extend(&batch, values.collect::<Result<Vec<_>, _>>()?)
        }))
    }
}
