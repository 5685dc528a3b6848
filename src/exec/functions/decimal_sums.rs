//! The sum and mean of decimals. A sum that does not fit its type is an error, and a mean is rounded.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Decimal128Array, Decimal256Array, Int64Array};
use arrow::datatypes::{DataType, Decimal128Type, Decimal256Type, FieldRef, Int64Type, i256};
use datafusion::common::{Result, ScalarValue, internal_err};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{Accumulator, AggregateUDFImpl, EmitTo, GroupsAccumulator, Signature};
use serde::{Deserialize, Serialize};

use super::decimals::{Unscaled, too_large};
use super::frames::WindowFrames;
use super::native::{any_arguments, first_row};
use crate::types;

const TOTAL_TYPE: DataType = DataType::Decimal256(76, 0);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum DecimalAggregate {
    Sum,
    Mean,
}

impl DecimalAggregate {
    fn totals(self, call: &AccumulatorArgs, groups: usize) -> Result<DecimalTotals> {
        self.totals_of(
            &call.exprs[0].data_type(call.schema)?,
            call.return_field.data_type(),
            groups,
        )
    }

    /// The result for each frame of a window.
    pub fn over_frames(self, values: &ArrayRef, result: &DataType, frames: &WindowFrames<'_>) -> Result<ArrayRef> {
        let totals = self.totals_of(values.data_type(), result, 0)?;
        let values = values.as_primitive::<Decimal128Type>();
        let value = |row| values.is_valid(row).then(|| i256::from_i128(values.value(row)));
        let mut total = DecimalTotal::default();
        totals.results(frames.changes().map(|change| {
            if change.restarts {
                total = DecimalTotal::default();
            }
            for entering in change.entering.filter_map(value) {
                total.add(1, entering);
            }
            for leaving in change.leaving.filter_map(value) {
                total.add(-1, leaving.wrapping_neg());
            }
            total
        }))
    }

    fn totals_of(self, argument: &DataType, result: &DataType, groups: usize) -> Result<DecimalTotals> {
        let (&DataType::Decimal128(_, input_scale), &DataType::Decimal128(precision, scale)) = (argument, result)
        else {
            return internal_err!("a decimal aggregate was given another type");
        };
        Ok(DecimalTotals {
            aggregate: self,
            input_scale,
            precision,
            scale,
            groups: vec![DecimalTotal::default(); groups],
        })
    }
}

impl AggregateUDFImpl for DecimalAggregate {
    fn name(&self) -> &str {
        match self {
            Self::Sum => "sum",
            Self::Mean => "avg",
        }
    }

    fn signature(&self) -> &Signature {
        any_arguments()
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        let &[DataType::Decimal128(precision, scale)] = arguments else {
            return internal_err!("a decimal aggregate was given another type");
        };
        Ok(match self {
            Self::Sum => DataType::Decimal128((precision + 10).min(38), scale),
            Self::Mean => DataType::Decimal128((precision + 4).min(38), (scale + 4).min(38)),
        })
    }

    fn state_fields(&self, call: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        Ok(vec![
            types::field(format!("{}[count]", call.name), DataType::Int64),
            types::field(format!("{}[total]", call.name), TOTAL_TYPE),
        ])
    }

    fn accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(self.totals(&call, 1)?))
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(self.totals(&call, 0)?))
    }
}

#[derive(Debug, Clone, Copy, Default)]
struct DecimalTotal {
    count: i64,
    /// It cannot overflow: that would take 2^128 rows.
    total: i256,
}

impl DecimalTotal {
    #[inline]
    fn add(&mut self, count: i64, total: i256) {
        self.count += count;
        self.total = self.total.wrapping_add(total);
    }
}

#[derive(Debug)]
struct DecimalTotals {
    aggregate: DecimalAggregate,
    input_scale: i8,
    precision: u8,
    scale: i8,
    groups: Vec<DecimalTotal>,
}

fn add_rows(
    totals: &mut [DecimalTotal],
    values: &ArrayRef,
    group: impl Fn(usize) -> usize,
    filter: Option<&BooleanArray>,
) {
    for (row, value) in values.as_primitive::<Decimal128Type>().iter().enumerate() {
        let wanted = filter.is_none_or(|filter| filter.is_valid(row) && filter.value(row));
        if let Some(value) = value.filter(|_| wanted) {
            totals[group(row)].add(1, i256::from_i128(value));
        }
    }
}

fn state_of(totals: &[DecimalTotal]) -> Vec<ArrayRef> {
    let counts = Int64Array::from_iter_values(totals.iter().map(|group| group.count));
    let sums = Decimal256Array::from_iter_values(totals.iter().map(|group| group.total));
    vec![Arc::new(counts), Arc::new(sums.with_data_type(TOTAL_TYPE))]
}

impl DecimalTotals {
    fn merge(&mut self, state: &[ArrayRef], group: impl Fn(usize) -> usize) {
        let counts = state[0].as_primitive::<Int64Type>().values();
        let totals = state[1].as_primitive::<Decimal256Type>().values();
        for (row, (count, total)) in counts.iter().zip(totals.iter()).enumerate() {
            self.groups[group(row)].add(*count, *total);
        }
    }

    fn results(&self, groups: impl IntoIterator<Item = DecimalTotal>) -> Result<ArrayRef> {
        let data_type = DataType::Decimal128(self.precision, self.scale);
        let mut results = Vec::new();
        for group in groups {
            if group.count == 0 {
                results.push(None);
                continue;
            }
            let total = Unscaled {
                unscaled: group.total,
                scale: self.input_scale.into(),
            };
            let exact = match self.aggregate {
                DecimalAggregate::Sum => Some(total),
                DecimalAggregate::Mean => total.apply('/', Unscaled::new(group.count.into(), 0), self.scale.into()),
            };
            let value = exact.and_then(|exact| exact.fit(self.precision, self.scale));
            results.push(Some(value.ok_or_else(|| too_large(&data_type))?));
        }
        Ok(Arc::new(Decimal128Array::from(results).with_data_type(data_type)))
    }
}

impl GroupsAccumulator for DecimalTotals {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        count: usize,
    ) -> Result<()> {
        self.groups.resize(count, DecimalTotal::default());
        add_rows(&mut self.groups, &values[0], |row| groups[row], filter);
        Ok(())
    }

    fn merge_batch(&mut self, state: &[ArrayRef], groups: &[usize], count: usize) -> Result<()> {
        self.groups.resize(count, DecimalTotal::default());
        self.merge(state, |row| groups[row]);
        Ok(())
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        let groups = emit.take_needed(&mut self.groups);
        self.results(groups)
    }

    fn state(&mut self, emit: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(state_of(&emit.take_needed(&mut self.groups)))
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        let mut totals = vec![DecimalTotal::default(); values[0].len()];
        add_rows(&mut totals, &values[0], |row| row, filter);
        Ok(state_of(&totals))
    }

    fn size(&self) -> usize {
        self.groups.capacity() * size_of::<DecimalTotal>()
    }
}

/// All rows are one group.
impl Accumulator for DecimalTotals {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        add_rows(&mut self.groups, &values[0], |_| 0, None);
        Ok(())
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for value in values[0].as_primitive::<Decimal128Type>().iter().flatten() {
            self.groups[0].add(-1, i256::from_i128(value).wrapping_neg());
        }
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn merge_batch(&mut self, state: &[ArrayRef]) -> Result<()> {
        self.merge(state, |_| 0);
        Ok(())
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        ScalarValue::try_from_array(&self.results(self.groups.iter().copied())?, 0)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        first_row(&state_of(&self.groups))
    }

    fn size(&self) -> usize {
        size_of::<Self>()
    }
}
