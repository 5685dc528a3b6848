//! Functions of times that DataFusion computes in nanoseconds or in 32 bits, where they overflow into a null.

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{Expr, cast, lit};

use super::operands::type_of;
use crate::error::Result;
use crate::sql::spark::planner::functions::call_scalar;
use crate::sql::spark::planner::typed::TypedExpr;
use crate::text::date::MICROS_PER_DAY;
use crate::types;

/// What stands for the call, if DataFusion's function would not do.
pub(super) fn wide_time_call(call: &ScalarFunction, schema: &DFSchema) -> Result<Option<Expr>> {
    let [first, time, rest @ ..] = call.args.as_slice() else {
        return Ok(None);
    };
    let time = TypedExpr::new(time.clone(), type_of(time, schema));
    let is_timestamp = time.data_type == types::TIMESTAMP_NTZ || time.data_type == types::timestamp();
    let unit = first.as_literal().and_then(|unit| unit.try_as_str().flatten());
    let unit = unit.unwrap_or_default().to_lowercase();
    Ok(match call.name() {
        "date_trunc" if is_timestamp => truncated(&unit, time)?,
        "date_bin" if is_timestamp => binned(
            TypedExpr::new(first.clone(), type_of(first, schema)),
            time,
            rest.first(),
        ),
        "date_part" if matches!(time.data_type, DataType::Duration(_)) => part_of_duration(&unit, time.expr),
        _ => None,
    })
}

/// DataFusion truncates a constant, and any time to a week or more, in nanoseconds, which end in the year 2262.
fn truncated(unit: &str, time: TypedExpr) -> Result<Option<Expr>> {
    let overflows = match unit {
        "year" | "quarter" | "month" | "week" => true,
        "day" | "hour" | "minute" | "second" => !time.expr.any_column_refs(),
        _ => false,
    };
    if !overflows {
        return Ok(None);
    }
    let time_type = time.data_type.clone();
    let truncated = call_scalar("date_trunc", vec![TypedExpr::literal(unit), time])?;
    Ok(Some(truncated.to(&time_type)?.expr))
}

/// For a width of whole microseconds, without months.
fn binned(width: TypedExpr, time: TypedExpr, origin: Option<&Expr>) -> Option<Expr> {
    let ScalarValue::IntervalMonthDayNano(Some(width)) = width.value()? else {
        return None;
    };
    let micros = i64::from(width.days)
        .checked_mul(MICROS_PER_DAY)?
        .checked_add(width.nanoseconds / 1000)?;
    if width.months != 0 || width.nanoseconds % 1000 != 0 || !(1..i64::MAX / 2).contains(&micros) {
        return None;
    }
    let number = |value: &Expr| cast(cast(value.clone(), time.data_type.clone()), DataType::Int64);
    let since_origin = origin.map_or_else(|| number(&time.expr), |origin| number(&time.expr) - number(origin));
    let into_bin = (since_origin % lit(micros) + lit(micros)) % lit(micros);
    Some(cast(number(&time.expr) - into_bin, time.data_type.clone()))
}

/// Two days and five hours have the `day` 2 and the `hour` 5. The `epoch` is the whole length in seconds.
fn part_of_duration(unit: &str, duration: Expr) -> Option<Expr> {
    let micros = cast(
        cast(duration, DataType::Duration(TimeUnit::Microsecond)),
        DataType::Int64,
    );
    let (length, in_next_unit): (i64, i64) = match unit.trim_matches('\'').trim_end_matches('s') {
        "epoch" => return Some(cast(micros, DataType::Float64) / lit(1e6)),
        "day" => (MICROS_PER_DAY, i64::MAX),
        "hour" => (3_600_000_000, 24),
        "minute" => (60_000_000, 60),
        "second" => (1_000_000, 60),
        "millisecond" => (1000, 60_000),
        "microsecond" => (1, 60_000_000),
        _ => return None,
    };
    Some(cast(micros / lit(length) % lit(in_next_unit), DataType::Int32))
}
