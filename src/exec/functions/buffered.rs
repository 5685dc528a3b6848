//! Runs an aggregate afresh over rows that it keeps. So any aggregate can serve a moving window, without undoing the
//! rows that leave, and any can take `DISTINCT`.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, new_empty_array};
use arrow::compute::{concat, filter};
use arrow::datatypes::{DataType, FieldRef, Schema};
use arrow::row::{RowConverter, SortField};
use datafusion::common::utils::SingleRowListArrayBuilder;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, Signature};
use datafusion::physical_expr::PhysicalExpr;

use super::native::any_arguments;
use crate::types;

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct BufferedAggregate(pub Arc<AggregateUDF>);

impl AggregateUDFImpl for BufferedAggregate {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        any_arguments()
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.0.return_type(arguments)
    }

    fn return_field(&self, arguments: &[FieldRef]) -> Result<FieldRef> {
        self.0.return_field(arguments)
    }

    fn default_value(&self, data_type: &DataType) -> Result<ScalarValue> {
        self.0.default_value(data_type)
    }

    fn state_fields(&self, call: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        Ok(list_state_fields(&call))
    }

    fn accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(BufferedRows {
            function: self.0.clone(),
            return_field: call.return_field,
            schema: call.schema.clone(),
            ignore_nulls: call.ignore_nulls,
            distinct: call.is_distinct,
            exprs: call.exprs.to_vec(),
            expr_fields: call.expr_fields.to_vec(),
            chunks: Vec::new(),
            result: None,
        }))
    }
}

/// The state of an aggregate that keeps its rows: a list for each argument.
pub(crate) fn list_state_fields(call: &StateFieldsArgs) -> Vec<FieldRef> {
    let list = |(index, argument): (usize, &FieldRef)| {
        types::field(
            format!("{}[{index}]", call.name),
            DataType::new_list(argument.data_type().clone(), true),
        )
    };
    call.input_fields.iter().enumerate().map(list).collect()
}

pub(crate) fn list_state(column: ArrayRef) -> ScalarValue {
    SingleRowListArrayBuilder::new(column).build_list_scalar()
}

/// The arguments that each row of such a state holds.
pub(crate) fn arguments_in_state(state: &[ArrayRef]) -> impl Iterator<Item = Vec<ArrayRef>> {
    let rows = (0..state[0].len()).filter(|row| state[0].is_valid(*row));
    rows.map(|row| state.iter().map(|lists| lists.as_list::<i32>().value(row)).collect())
}

#[derive(Debug)]
struct BufferedRows {
    function: Arc<AggregateUDF>,
    return_field: FieldRef,
    schema: Schema,
    ignore_nulls: bool,
    distinct: bool,
    exprs: Vec<Arc<dyn PhysicalExpr>>,
    expr_fields: Vec<FieldRef>,
    /// The arguments, in the pieces in which they came.
    chunks: Vec<Vec<ArrayRef>>,
    /// The result for these rows, once it is known.
    result: Option<ScalarValue>,
}

impl BufferedRows {
    /// Each argument as one array.
    fn columns(&mut self) -> Result<Vec<ArrayRef>> {
        let mut columns = Vec::new();
        for (index, field) in self.expr_fields.iter().enumerate() {
            let pieces: Vec<&dyn Array> = self.chunks.iter().map(|chunk| chunk[index].as_ref()).collect();
            columns.push(if pieces.is_empty() {
                new_empty_array(field.data_type())
            } else {
                concat(&pieces)?
            });
        }
        self.chunks = vec![columns.clone()];
        Ok(columns)
    }
}

fn without_repeats(columns: &[ArrayRef]) -> Result<Vec<ArrayRef>> {
    let fields = columns.iter().map(|column| SortField::new(column.data_type().clone()));
    let rows = RowConverter::new(fields.collect())?.convert_columns(columns)?;
    let mut seen = HashSet::new();
    let is_first: BooleanArray = rows.iter().map(|row| Some(seen.insert(row))).collect();
    columns.iter().map(|column| Ok(filter(column, &is_first)?)).collect()
}

impl Accumulator for BufferedRows {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.chunks.push(values.to_vec());
        self.result = None;
        Ok(())
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let leaving = values[0].len();
        let columns = self.columns()?;
        let rest = columns
            .iter()
            .map(|column| column.slice(leaving, column.len() - leaving));
        self.chunks = vec![rest.collect()];
        self.result = None;
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn merge_batch(&mut self, state: &[ArrayRef]) -> Result<()> {
        arguments_in_state(state).try_for_each(|values| self.update_batch(&values))
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        if let Some(result) = &self.result {
            return Ok(result.clone());
        }
        let mut columns = self.columns()?;
        if self.distinct {
            columns = without_repeats(&columns)?;
        }
        let mut accumulator = self.function.accumulator(AccumulatorArgs {
            return_field: self.return_field.clone(),
            schema: &self.schema,
            ignore_nulls: self.ignore_nulls,
            order_bys: &[],
            is_reversed: false,
            name: self.function.name(),
            is_distinct: false,
            exprs: &self.exprs,
            expr_fields: &self.expr_fields,
        })?;
        accumulator.update_batch(&columns)?;
        Ok(self.result.insert(accumulator.evaluate()?).clone())
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(self.columns()?.into_iter().map(list_state).collect())
    }

    fn size(&self) -> usize {
        let bytes = |column: &ArrayRef| column.to_data().get_slice_memory_size().unwrap_or(0);
        size_of::<Self>() + self.chunks.iter().flatten().map(bytes).sum::<usize>()
    }
}
