//! Runs an aggregate of the tables: it keeps the rows of a group or window, and computes the result from them all.

use std::cmp::Ordering;
use std::collections::{BTreeSet, VecDeque};

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::{Result as PlanResult, ScalarValue};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{Accumulator, AggregateUDFImpl, Signature};
use serde::{Deserialize, Serialize};

use super::kernel::SparkKernel;
use super::registry::with_signature;
use crate::error::Result;
use crate::exec::functions::buffered::{arguments_in_state, list_state, list_state_fields};
use crate::exec::functions::native::any_arguments;
use crate::sql::spark::values::columns::{read_column, write_column};
use crate::sql::spark::values::scalar::Scalar;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct SortDirection {
    pub ascending: bool,
    pub nulls_first: bool,
}

impl SortDirection {
    fn compare(self, a: &Scalar, b: &Scalar) -> Ordering {
        let keeps_order = if a.is_null() || b.is_null() {
            self.nulls_first
        } else {
            self.ascending
        };
        if keeps_order { a.cmp(b) } else { b.cmp(a) }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct CollectingAggregate {
    pub kernel: SparkKernel,
    /// The types of the function's own arguments. The keys of `order` come after those.
    pub parameters: Vec<DataType>,
    pub distinct: bool,
    pub order: Vec<SortDirection>,
}

impl CollectingAggregate {
    fn result(&self, mut rows: Vec<&[Scalar]>) -> Result<ScalarValue> {
        let count = self.parameters.len();
        rows.sort_by(|a, b| {
            let keys = self.order.iter().zip(a[count..].iter().zip(&b[count..]));
            keys.fold(Ordering::Equal, |order, (direction, (a, b))| {
                order.then_with(|| direction.compare(a, b))
            })
        });
        if self.distinct {
            let mut seen = BTreeSet::new();
            rows.retain(|&row| seen.insert(&row[..count]));
        }
        let lists: Vec<Scalar> = (0..count)
            .map(|index| rows.iter().map(|row| &row[index]).collect())
            .collect();
        let value = self
            .kernel
            .compute(with_signature(&self.kernel.signature)?, &lists, &self.parameters)?;
        Ok(ScalarValue::try_from_array(
            &write_column(&[&value], &self.kernel.result)?,
            0,
        )?)
    }
}

impl AggregateUDFImpl for CollectingAggregate {
    fn name(&self) -> &str {
        "spark_aggregate"
    }

    fn schema_name(&self, call: &datafusion::logical_expr::expr::AggregateFunctionParams) -> PlanResult<String> {
        let filter = call.filter.as_ref().map(|filter| filter.schema_name().to_string());
        Ok(format!(
            "{} {:?} {:?} {filter:?}",
            self.kernel.describe(&call.args),
            self.distinct,
            self.order
        ))
    }

    fn signature(&self) -> &Signature {
        any_arguments()
    }

    fn return_type(&self, _: &[DataType]) -> PlanResult<DataType> {
        Ok(self.kernel.result.clone())
    }

    fn default_value(&self, _: &DataType) -> PlanResult<ScalarValue> {
        Ok(self.result(Vec::new())?)
    }

    fn state_fields(&self, call: StateFieldsArgs) -> PlanResult<Vec<FieldRef>> {
        Ok(list_state_fields(&call))
    }

    fn accumulator(&self, call: AccumulatorArgs) -> PlanResult<Box<dyn Accumulator>> {
        Ok(Box::new(CollectedRows {
            aggregate: self.clone(),
            types: call.expr_fields.iter().map(|field| field.data_type().clone()).collect(),
            rows: VecDeque::new(),
            bytes: 0,
            result: None,
        }))
    }
}

#[derive(Debug)]
struct CollectedRows {
    aggregate: CollectingAggregate,
    types: Vec<DataType>,
    rows: VecDeque<Scalar>,
    bytes: usize,
    /// The result for these rows, once it is known.
    result: Option<ScalarValue>,
}

impl Accumulator for CollectedRows {
    fn update_batch(&mut self, values: &[ArrayRef]) -> PlanResult<()> {
        let mut columns = Vec::new();
        for column in values {
            columns.push(read_column(column.as_ref())?.into_iter());
        }
        for _ in 0..values[0].len() {
            let row: Scalar = columns.iter_mut().filter_map(Iterator::next).collect();
            self.bytes += row.size();
            self.rows.push_back(row);
        }
        self.result = None;
        Ok(())
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> PlanResult<()> {
        for row in self.rows.drain(..values[0].len().min(self.rows.len())) {
            self.bytes -= row.size();
        }
        self.result = None;
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn merge_batch(&mut self, state: &[ArrayRef]) -> PlanResult<()> {
        arguments_in_state(state).try_for_each(|values| self.update_batch(&values))
    }

    fn evaluate(&mut self) -> PlanResult<ScalarValue> {
        let result = match self.result.take() {
            Some(result) => result,
            None => self.aggregate.result(self.rows.iter().map(Scalar::list).collect())?,
        };
        Ok(self.result.insert(result).clone())
    }

    fn state(&mut self) -> PlanResult<Vec<ScalarValue>> {
        let mut state = Vec::new();
        for (index, data_type) in self.types.iter().enumerate() {
            let column: Vec<&Scalar> = self.rows.iter().map(|row| row.item(index)).collect();
            state.push(list_state(write_column(&column, data_type)?));
        }
        Ok(state)
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.bytes
    }
}
