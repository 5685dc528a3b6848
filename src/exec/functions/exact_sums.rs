//! Sums, means and variances that do not depend on the order in which threads deliver their rows.
//!
//! Adding doubles rounds at every step, so the last digits of an ordinary sum differ from run to run, and a replay
//! would never match. These carry twice the precision and round once. A sum of longs is exact, or an error.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Float64Array, Int64Array};
use arrow::datatypes::{DataType, FieldRef, Float64Type, Int64Type};
use datafusion::common::{Result, ScalarValue, internal_err};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, GroupsAccumulator, Signature};
use serde::{Deserialize, Serialize};

use super::double_double::{DoubleDouble, RunningSum, SumQueue, Sums};
use super::frames::WindowFrames;
use super::native::{any_arguments, first_row};
use crate::error::Error;
use crate::exec::floats::plain_nan;
use crate::types;
use crate::types::nulls::runs_of_values;

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct ExactAggregate {
    name: String,
    integer: bool,
}

impl ExactAggregate {
    pub(super) fn of(name: &str, argument: &DataType) -> Option<Self> {
        let known = match argument {
            DataType::Float64 => ["sum", "avg", "var", "var_pop", "stddev", "stddev_pop"].contains(&name),
            DataType::Int64 => name == "sum",
            _ => false,
        };
        known.then(|| Self {
            name: name.into(),
            integer: argument.is_integer(),
        })
    }

    pub fn function(self) -> AggregateUDF {
        AggregateUDF::new_from_impl(self)
    }

    /// The result for each frame of a window.
    pub fn over_frames(&self, values: &ArrayRef, frames: &WindowFrames<'_>) -> Result<ArrayRef> {
        let function = self.groups();
        let row_sums = function.row_sums(values);
        let mut queue = SumQueue::default();
        function.results(frames.changes().map(|change| {
            if change.restarts {
                queue.clear();
            }
            for row in change.entering {
                queue.push(row_sums(row), !frames.only_grow);
            }
            change.leaving.for_each(|_| queue.pop());
            queue.total()
        }))
    }

    fn groups(&self) -> GroupSums {
        GroupSums {
            aggregate: self.clone(),
            squares: !["sum", "avg"].contains(&self.name.as_str()),
            sums: Vec::new(),
        }
    }

    fn finish(&self, sums: &Sums) -> Option<f64> {
        let freedom = sums.count - if self.name.ends_with("pop") { 0.0 } else { 1.0 };
        let variance = || {
            let spread = sums.squares.plus(sums.values.times(sums.values.over(-sums.count))).0;
            // What is left of a constant column is rounding.
            if spread <= sums.squares.0 * sums.count * 1e-31 {
                0.0
            } else {
                spread / freedom
            }
        };
        match self.name.as_str() {
            _ if sums.count == 0.0 => None,
            "sum" => Some(sums.values.0),
            "avg" => Some(sums.values.over(sums.count).0),
            _ if freedom == 0.0 => None,
            "var" | "var_pop" => Some(variance()),
            _ => Some(variance().sqrt()),
        }
    }
}

const LANES: usize = 4;
const STATE_COLUMNS: usize = 5;

#[derive(Debug)]
struct GroupSums {
    aggregate: ExactAggregate,
    squares: bool,
    sums: Vec<Sums>,
}

impl GroupSums {
    fn add(&mut self, values: &ArrayRef, group: impl Fn(usize) -> usize, filter: Option<&BooleanArray>) {
        let has_few_groups = self.sums.len() * LANES * 8 <= values.len();
        if has_few_groups && !self.squares && filter.is_none() {
            return self.add_in_lanes(values, group);
        }
        let valid = values.logical_nulls();
        let wanted = |row: &usize| {
            valid.as_ref().is_none_or(|valid| valid.is_valid(*row))
                && filter.is_none_or(|filter| filter.is_valid(*row) && filter.value(*row))
        };
        let mut add = |row: usize, value: DoubleDouble| self.sums[group(row)].add(value, self.squares);
        let rows = (0..values.len()).filter(wanted);
        if let Some(longs) = values.as_primitive_opt::<Int64Type>() {
            rows.for_each(|row| add(row, DoubleDouble::of_long(longs.value(row))));
        } else {
            let doubles = values.as_primitive::<Float64Type>();
            rows.for_each(|row| add(row, DoubleDouble(doubles.value(row), 0.0)));
        }
    }

    /// Sums a batch apart first, with less work for each value, and in several sums for each group, so that the
    /// processor need not wait for one addition before it starts the next.
    fn add_in_lanes(&mut self, values: &ArrayRef, group: impl Fn(usize) -> usize) {
        let mut lanes = vec![RunningSum::default(); self.sums.len() * LANES];
        let mut add = |row: usize, value: DoubleDouble| lanes[group(row) * LANES + row % LANES].add(value);
        for Range { start, end } in runs_of_values(values) {
            if let Some(longs) = values.as_primitive_opt::<Int64Type>() {
                let longs = (start..).zip(&longs.values()[start..end]);
                longs.for_each(|(row, long)| add(row, DoubleDouble::of_long(*long)));
            } else {
                let doubles = (start..).zip(&values.as_primitive::<Float64Type>().values()[start..end]);
                doubles.for_each(|(row, double)| add(row, DoubleDouble(*double, -0.0)));
            }
        }
        for (sums, lanes) in self.sums.iter_mut().zip(lanes.chunks(LANES)) {
            for lane in lanes {
                sums.count += f64::from(lane.count);
                sums.values = sums.values.plus(DoubleDouble(lane.sum, lane.lost));
            }
        }
    }

    /// Gives the sums of any one row.
    fn row_sums(&self, values: &ArrayRef) -> impl Fn(usize) -> Sums {
        let longs = values.as_primitive_opt::<Int64Type>();
        let doubles = values.as_primitive_opt::<Float64Type>();
        move |row| {
            let mut sums = Sums::default();
            match (longs, doubles) {
                (Some(longs), _) if longs.is_valid(row) => sums.add(DoubleDouble::of_long(longs.value(row)), false),
                (_, Some(doubles)) if doubles.is_valid(row) => {
                    sums.add(DoubleDouble(doubles.value(row), 0.0), self.squares);
                }
                _ => {}
            }
            sums
        }
    }

    fn merge(&mut self, state: &[ArrayRef], group: impl Fn(usize) -> usize) {
        let state: Vec<&Float64Array> = state.iter().map(AsArray::as_primitive).collect();
        for row in 0..state[0].len() {
            let part = |column: usize| state[column].value(row);
            let sums = &mut self.sums[group(row)];
            *sums = sums.plus(Sums {
                count: part(0),
                values: DoubleDouble(part(1), part(2)),
                squares: DoubleDouble(part(3), part(4)),
            });
        }
    }

    fn results(&self, sums: impl IntoIterator<Item = Sums>) -> Result<ArrayRef> {
        if !self.aggregate.integer {
            return Ok(Arc::new(
                sums.into_iter()
                    .map(|sums| self.aggregate.finish(&sums).map(plain_nan))
                    .collect::<Float64Array>(),
            ));
        }
        let long = |sums: Sums| {
            (sums.count > 0.0)
                .then(|| i64::try_from(sums.values.0 as i128 + sums.values.1 as i128))
                .transpose()
        };
        let overflow = |_| {
            Error::data("a sum is too large for a long").with_hint("cast the values to DECIMAL(38,0) or DOUBLE first")
        };
        Ok(Arc::new(
            sums.into_iter()
                .map(long)
                .collect::<Result<Int64Array, _>>()
                .map_err(overflow)?,
        ))
    }
}

fn state_of(sums: &[Sums]) -> Vec<ArrayRef> {
    let column = |column: usize| {
        sums.iter()
            .map(|sums| [sums.count, sums.values.0, sums.values.1, sums.squares.0, sums.squares.1][column])
            .collect::<Float64Array>()
    };
    (0..STATE_COLUMNS)
        .map(|index| Arc::new(column(index)) as ArrayRef)
        .collect()
}

impl GroupsAccumulator for GroupSums {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        count: usize,
    ) -> Result<()> {
        self.sums.resize(count, Sums::default());
        self.add(&values[0], |row| groups[row], filter);
        Ok(())
    }

    fn merge_batch(&mut self, state: &[ArrayRef], groups: &[usize], count: usize) -> Result<()> {
        self.sums.resize(count, Sums::default());
        self.merge(state, |row| groups[row]);
        Ok(())
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        let sums = emit.take_needed(&mut self.sums);
        self.results(sums)
    }

    fn state(&mut self, emit: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(state_of(&emit.take_needed(&mut self.sums)))
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        let mut apart = Self {
            sums: vec![Sums::default(); values[0].len()],
            ..self.aggregate.groups()
        };
        apart.add(&values[0], |row| row, filter);
        Ok(state_of(&apart.sums))
    }

    fn size(&self) -> usize {
        self.sums.capacity() * size_of::<Sums>()
    }
}

/// All rows are one group.
impl Accumulator for GroupSums {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.add(&values[0], |_| 0, None);
        Ok(())
    }

    fn merge_batch(&mut self, state: &[ArrayRef]) -> Result<()> {
        self.merge(state, |_| 0);
        Ok(())
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        ScalarValue::try_from_array(&self.results(self.sums.iter().copied())?, 0)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        first_row(&state_of(&self.sums))
    }

    fn size(&self) -> usize {
        size_of::<Self>()
    }
}

#[derive(Debug)]
struct MovingSums {
    /// It has no groups.
    function: GroupSums,
    queue: SumQueue,
}

impl Accumulator for MovingSums {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let row_sums = self.function.row_sums(&values[0]);
        (0..values[0].len()).for_each(|row| self.queue.push(row_sums(row), true));
        Ok(())
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        (0..values[0].len()).for_each(|_| self.queue.pop());
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        ScalarValue::try_from_array(&self.function.results([self.queue.total()])?, 0)
    }

    fn merge_batch(&mut self, _: &[ArrayRef]) -> Result<()> {
        internal_err!("a window is computed in one place")
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        internal_err!("a window is computed in one place")
    }

    fn size(&self) -> usize {
        self.queue.size()
    }
}

impl AggregateUDFImpl for ExactAggregate {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        any_arguments()
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(if self.integer {
            DataType::Int64
        } else {
            DataType::Float64
        })
    }

    fn state_fields(&self, call: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        Ok((0..STATE_COLUMNS)
            .map(|index| types::field(format!("{}[{index}]", call.name), DataType::Float64))
            .collect())
    }

    fn accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(GroupSums {
            sums: vec![Sums::default()],
            ..self.groups()
        }))
    }

    fn create_sliding_accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(MovingSums {
            function: self.groups(),
            queue: SumQueue::default(),
        }))
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(self.groups()))
    }
}
