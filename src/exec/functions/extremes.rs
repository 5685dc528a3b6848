//! The `min` and `max` of groups of floats. DataFusion's start from the largest finite float, and lose track at a NaN.

use std::cmp::Ordering;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Float64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, FieldRef, Float64Type};
use datafusion::common::Result;
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{Accumulator, AggregateUDFImpl, EmitTo, GroupsAccumulator, Signature};
use serde::{Deserialize, Serialize};

use super::native::any_arguments;
use crate::types;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum FloatExtreme {
    Min,
    Max,
}

impl AggregateUDFImpl for FloatExtreme {
    fn name(&self) -> &str {
        match self {
            Self::Min => "min",
            Self::Max => "max",
        }
    }

    fn signature(&self) -> &Signature {
        any_arguments()
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(arguments[0].clone())
    }

    fn state_fields(&self, call: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        Ok(vec![types::field(
            format!("{}[value]", call.name),
            call.return_field.data_type().clone(),
        )])
    }

    fn accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        match self {
            Self::Min => min_udaf().accumulator(call),
            Self::Max => max_udaf().accumulator(call),
        }
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(GroupExtremes {
            wanted: if *self == Self::Min {
                Ordering::Less
            } else {
                Ordering::Greater
            },
            data_type: call.return_field.data_type().clone(),
            best: Vec::new(),
        }))
    }
}

struct GroupExtremes {
    /// How a value must compare with the best so far to take its place.
    wanted: Ordering,
    data_type: DataType,
    best: Vec<Option<f64>>,
}

impl GroupsAccumulator for GroupExtremes {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        count: usize,
    ) -> Result<()> {
        self.best.resize(count, None);
        let values = cast(&self.convert_to_state(values, filter)?[0], &DataType::Float64)?;
        for (value, group) in values.as_primitive::<Float64Type>().iter().zip(groups) {
            let best = &mut self.best[*group];
            if value.is_some_and(|value| best.is_none_or(|best| value.total_cmp(&best) == self.wanted)) {
                *best = value;
            }
        }
        Ok(())
    }

    fn merge_batch(&mut self, state: &[ArrayRef], groups: &[usize], count: usize) -> Result<()> {
        self.update_batch(state, groups, None, count)
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        Ok(cast(
            &Float64Array::from(emit.take_needed(&mut self.best)),
            &self.data_type,
        )?)
    }

    fn state(&mut self, emit: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(vec![self.evaluate(emit)?])
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        let Some(filter) = filter else {
            return Ok(vec![Arc::clone(&values[0])]);
        };
        let unwanted =
            BooleanArray::from_iter((0..filter.len()).map(|row| Some(filter.is_null(row) || !filter.value(row))));
        Ok(vec![arrow::compute::nullif(&values[0], &unwanted)?])
    }

    fn size(&self) -> usize {
        self.best.capacity() * size_of::<Option<f64>>()
    }
}
