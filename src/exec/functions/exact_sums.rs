//! Sums, means and variances that do not depend on the order in which threads deliver their rows.
//!
//! Adding doubles rounds at every step, so the last digits of an ordinary sum differ from run to run, and a replay
//! would never match. These carry twice the precision and round once. A sum of longs is exact, or an error.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Float64Array, Int64Array};
use arrow::datatypes::{DataType, FieldRef, Float64Type, Int64Type};
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, Expr, ExprSchemable, GroupsAccumulator, LogicalPlan,
    Signature, Volatility,
};
use datafusion::optimizer::AnalyzerRule;
use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::types;

/// Swaps DataFusion's aggregates for ours, under the same names.
#[derive(Debug)]
pub(super) struct ExactSums;

impl AnalyzerRule for ExactSums {
    fn name(&self) -> &str {
        "exact_sums"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let swap = |plan: LogicalPlan| {
            let LogicalPlan::Aggregate(aggregate) = &plan else {
                return Ok(Transformed::no(plan));
            };
            let schema = aggregate.input.schema().clone();
            plan.map_expressions(|expression| {
                expression.transform_up(|mut expression| {
                    if let Expr::AggregateFunction(call) = &mut expression
                        && let ([argument], false) = (call.params.args.as_slice(), call.params.distinct)
                        && let Some(aggregate) = ExactAggregate::of(call.func.name(), &argument.get_type(&schema)?)
                    {
                        call.func = Arc::new(aggregate.function());
                        return Ok(Transformed::yes(expression));
                    }
                    Ok(Transformed::no(expression))
                })
            })
        };
        Ok(plan.transform_up_with_subqueries(swap)?.data)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct ExactAggregate {
    name: String,
    integer: bool,
}

impl ExactAggregate {
    fn of(name: &str, argument: &DataType) -> Option<Self> {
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

/// A number as the sum of a double and a much smaller one.
#[derive(Debug, Clone, Copy, Default)]
struct DoubleDouble(f64, f64);

impl DoubleDouble {
    #[inline]
    fn normalized(high: f64, low: f64) -> Self {
        let sum = high + low;
        if sum.is_finite() {
            Self(sum, low - (sum - high))
        } else {
            Self(high, 0.0)
        }
    }

    #[inline]
    fn plus(self, other: Self) -> Self {
        let sum = self.0 + other.0;
        let part = sum - self.0;
        Self::normalized(sum, (self.0 - (sum - part)) + (other.0 - part) + (self.1 + other.1))
    }

    #[inline]
    fn times(self, other: Self) -> Self {
        let product = self.0 * other.0;
        Self::normalized(
            product,
            self.0.mul_add(other.0, -product) + (self.0 * other.1 + self.1 * other.0),
        )
    }

    fn over(self, divisor: f64) -> Self {
        let quotient = self.0 / divisor;
        Self::normalized(quotient, (quotient.mul_add(-divisor, self.0) + self.1) / divisor)
    }
}

#[derive(Debug, Clone, Copy, Default)]
struct Sums {
    count: f64,
    values: DoubleDouble,
    squares: DoubleDouble,
}

const STATE_COLUMNS: usize = 5;

#[derive(Debug)]
struct GroupSums {
    aggregate: ExactAggregate,
    squares: bool,
    sums: Vec<Sums>,
}

impl GroupSums {
    fn add(&mut self, values: &ArrayRef, group: impl Fn(usize) -> usize, filter: Option<&BooleanArray>) {
        let valid = values.logical_nulls();
        let wanted = |row: &usize| {
            valid.as_ref().is_none_or(|valid| valid.is_valid(*row))
                && filter.is_none_or(|filter| filter.is_valid(*row) && filter.value(*row))
        };
        let mut add = |row: usize, value: DoubleDouble| {
            let sums = &mut self.sums[group(row)];
            sums.count += 1.0;
            sums.values = sums.values.plus(value);
            if self.squares {
                sums.squares = sums.squares.plus(value.times(value));
            }
        };
        let rows = (0..values.len()).filter(wanted);
        if let Some(longs) = values.as_primitive_opt::<Int64Type>() {
            rows.map(|row| (row, longs.value(row))).for_each(|(row, long)| {
                add(
                    row,
                    DoubleDouble::normalized((long & !0xFFFF) as f64, (long & 0xFFFF) as f64),
                )
            });
        } else {
            let doubles = values.as_primitive::<Float64Type>();
            rows.for_each(|row| add(row, DoubleDouble(doubles.value(row), 0.0)));
        }
    }

    fn merge(&mut self, state: &[ArrayRef], group: impl Fn(usize) -> usize) {
        let state: Vec<&Float64Array> = state.iter().map(AsArray::as_primitive).collect();
        for row in 0..state[0].len() {
            let (sums, part) = (&mut self.sums[group(row)], |column: usize| state[column].value(row));
            *sums = Sums {
                count: sums.count + part(0),
                values: sums.values.plus(DoubleDouble(part(1), part(2))),
                squares: sums.squares.plus(DoubleDouble(part(3), part(4))),
            };
        }
    }

    fn results(&self, sums: &[Sums]) -> Result<ArrayRef> {
        if !self.aggregate.integer {
            return Ok(Arc::new(
                sums.iter()
                    .map(|sums| self.aggregate.finish(sums))
                    .collect::<Float64Array>(),
            ));
        }
        let long = |sums: &Sums| {
            (sums.count > 0.0)
                .then(|| i64::try_from(sums.values.0 as i128 + sums.values.1 as i128))
                .transpose()
        };
        let overflow = |_| {
            Error::data("a sum is too large for a long").with_hint("cast the values to DECIMAL(38,0) or DOUBLE first")
        };
        Ok(Arc::new(
            sums.iter()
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
        self.results(&sums)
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
        ScalarValue::try_from_array(&self.results(&self.sums)?, 0)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        state_of(&self.sums)
            .iter()
            .map(|column| ScalarValue::try_from_array(column, 0))
            .collect()
    }

    fn size(&self) -> usize {
        size_of::<Self>()
    }
}

impl AggregateUDFImpl for ExactAggregate {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        static ANY: std::sync::LazyLock<Signature> =
            std::sync::LazyLock::new(|| Signature::any(1, Volatility::Immutable));
        &ANY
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

    fn groups_accumulator_supported(&self, _: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(self.groups()))
    }
}
