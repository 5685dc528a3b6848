//! Arithmetic that loses nothing: `7 / 2` is 3.5, an overflow is an error, and a decimal result is rounded.

use arrow::datatypes::{DataType, IntervalUnit};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::{Expr, cast};
use datafusion::sql::sqlparser::ast::BinaryOperator;

use super::operands::{OperandUse, harmonize, type_of, written_number};
use crate::exec::functions::InternalFunction;
use crate::exec::functions::decimals::{DecimalSize, MOST_DIGITS};
use crate::sql::spark::planner::typed::TypedExpr;
use crate::types;

/// Gives nothing if DataFusion's operator is right for the operands, which it may have changed.
pub(super) fn arithmetic(
    left: &mut Expr,
    operator: &BinaryOperator,
    right: &mut Expr,
    schema: &DFSchema,
) -> Option<Expr> {
    let is_whole_division = matches!(
        operator,
        BinaryOperator::DuckIntegerDivide | BinaryOperator::MyIntegerDivide
    );
    let sign = match operator {
        BinaryOperator::Plus => '+',
        BinaryOperator::Minus => '-',
        BinaryOperator::Multiply => '*',
        BinaryOperator::Modulo => '%',
        _ if is_whole_division || *operator == BinaryOperator::Divide => '/',
        _ => return None,
    };
    if sign == '*'
        && let Some(product) = repeated_interval(left, right, schema).or_else(|| repeated_interval(right, left, schema))
    {
        return Some(product);
    }
    harmonize(vec![left, right], OperandUse::Combined, schema);
    let (left_type, right_type) = (type_of(left, schema), type_of(right, schema));
    if left_type.is_integer() && right_type.is_integer() {
        return match sign {
            '%' => None,
            '/' if !is_whole_division => {
                Some(cast(left.clone(), DataType::Float64) / cast(right.clone(), DataType::Float64))
            }
            _ => Some(InternalFunction::Checked(sign).call(vec![left.clone(), right.clone()])),
        };
    }
    if left_type == DataType::Date32 && has_time_of_day(right, &right_type) {
        *left = cast(left.clone(), types::TIMESTAMP_NTZ);
    } else if right_type == DataType::Date32 && has_time_of_day(left, &left_type) {
        *right = cast(right.clone(), types::TIMESTAMP_NTZ);
    }
    let left_size = decimal_size(left, &left_type)?;
    let right_size = decimal_size(right, &right_type)?;
    let result = decimal_result(sign, left_size, right_size).filter(|_| !is_whole_division)?;
    let as_decimal = |side: &Expr, size: DecimalSize| cast(side.clone(), size.bounded(size.scale));
    Some(InternalFunction::Decimal(sign, result).call(vec![as_decimal(left, left_size), as_decimal(right, right_size)]))
}

fn repeated_interval(interval: &Expr, times: &Expr, schema: &DFSchema) -> Option<Expr> {
    let applies = type_of(interval, schema) == DataType::Interval(IntervalUnit::MonthDayNano)
        && type_of(times, schema).is_integer();
    applies.then(|| InternalFunction::IntervalTimes.call(vec![interval.clone(), cast(times.clone(), DataType::Int64)]))
}

/// Whether it is an interval that may be more than months and days.
fn has_time_of_day(value: &Expr, data_type: &DataType) -> bool {
    match data_type {
        DataType::Interval(_) => {
            let constant = TypedExpr::new(value.clone(), data_type.clone()).value();
            !matches!(constant, Some(ScalarValue::IntervalMonthDayNano(Some(interval))) if interval.nanoseconds == 0)
        }
        other => matches!(other, DataType::Duration(_)),
    }
}

/// A literal integer has only the digits that it needs.
fn decimal_size(value: &Expr, data_type: &DataType) -> Option<DecimalSize> {
    let literal = written_number(value).filter(|_| data_type.is_integer());
    literal.map(DecimalSize::holding).or_else(|| DecimalSize::of(data_type))
}

/// The type of a result that DataFusion would cut, refuse, or let pass its precision.
fn decimal_result(sign: char, left: DecimalSize, right: DecimalSize) -> Option<DataType> {
    /// A result that is too wide keeps this many places, which leaves twenty digits before the point.
    const USUAL_SCALE: i32 = 18;
    /// A product stays exact as long as that leaves twelve digits before the point.
    const WIDEST_EXACT_SCALE: i32 = 26;
    let size = DecimalSize::of_result(sign, left, right);
    let kept_scale = USUAL_SCALE.max(left.scale);
    Some(match sign {
        '/' => {
            let least_scale = left.scale + 4;
            let size = DecimalSize::with_whole_digits(size.whole_digits(), size.scale.max(least_scale));
            size.bounded(least_scale.max(6).min(kept_scale))
        }
        _ if size.precision <= MOST_DIGITS => return None,
        '*' if size.scale > WIDEST_EXACT_SCALE => size.bounded(kept_scale.max(right.scale)),
        _ => size.bounded(size.scale),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wide_result_gives_up_places_but_an_ordinary_one_does_not() {
        let size = |precision, scale| DecimalSize { precision, scale };
        assert_eq!(decimal_result('*', size(10, 2), size(10, 2)), None);
        assert_eq!(
            decimal_result('*', size(30, 8), size(30, 8)),
            Some(DataType::Decimal128(38, 16))
        );
        assert_eq!(
            decimal_result('*', size(38, 18), size(38, 18)),
            Some(DataType::Decimal128(38, 18))
        );
        assert_eq!(
            decimal_result('/', size(10, 0), size(10, 0)),
            Some(DataType::Decimal128(21, 11))
        );
    }
}
