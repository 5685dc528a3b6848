//! The arguments and clauses of a call that DataFusion would ignore or misread.

use arrow::datatypes::DataType;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::expr::{AggregateFunction, NullTreatment, ScalarFunction, WindowFunction};
use datafusion::logical_expr::{Expr, WindowFrameBound, WindowFrameUnits, WindowFunctionDefinition, cast};

use super::clauses::{no_aggregate, refuse};
use super::operands::{OperandUse, harmonize, type_of};
use crate::error::{Error, Result};
use crate::exec::functions::decimals::MOST_DIGITS;
use crate::types;

/// The aggregates that honour `DISTINCT`, or whose result it cannot change.
const TAKE_DISTINCT: &str = "any_value approx_distinct array_agg avg bit_and bit_or bit_xor bool_and bool_or count \
    first_value last_value max median min percentile_cont stddev stddev_pop string_agg sum var var_pop";

pub(super) fn correct_scalar(call: &mut ScalarFunction, schema: &DFSchema) {
    let name = call.name().to_string();
    match (name.as_str(), call.args.as_mut_slice()) {
        ("coalesce" | "nvl" | "make_array", values) | ("if" | "nvl2", [_, values @ ..]) => {
            harmonize(values.iter_mut().collect(), OperandUse::Combined, schema);
        }
        ("greatest" | "least" | "nullif", values) => {
            harmonize(values.iter_mut().collect(), OperandUse::Compared, schema)
        }
        ("date_trunc" | "date_bin", [_, time, ..]) if type_of(time, schema) == DataType::Date32 => {
            *time = cast(time.clone(), types::TIMESTAMP_NTZ);
        }
        // 99.5 rounds up to a number with one more digit.
        ("ceil" | "floor", [number]) => {
            if let DataType::Decimal128(precision, scale) = type_of(number, schema)
                && i32::from(precision) < MOST_DIGITS
            {
                *number = cast(number.clone(), DataType::Decimal128(precision + 1, scale));
            }
        }
        _ => {}
    }
}

pub(super) fn correct_aggregate(call: &mut AggregateFunction) -> Result<()> {
    let params = &mut call.params;
    check_distinct(call.func.name(), params.distinct)?;
    take_null_treatment(call.func.name(), &mut params.args, &mut params.null_treatment)
}

pub(super) fn correct_window(call: &mut WindowFunction, schema: &DFSchema) -> Result<()> {
    let name = call.fun.name();
    let params = &mut call.params;
    if matches!(call.fun, WindowFunctionDefinition::WindowUDF(_)) && (params.distinct || params.filter.is_some()) {
        return Err(no_aggregate(name));
    }
    check_distinct(name, params.distinct)?;
    take_null_treatment(name, &mut params.args, &mut params.null_treatment)?;
    let frame = &mut params.window_frame;
    if frame.units == WindowFrameUnits::Range
        && let Some(key) = params.order_by.first_mut()
    {
        for bound in [&mut frame.start_bound, &mut frame.end_bound] {
            if let WindowFrameBound::Preceding(ScalarValue::Utf8(Some(distance)))
            | WindowFrameBound::Following(ScalarValue::Utf8(Some(distance))) = bound
            {
                correct_distance(distance, &type_of(&key.expr, schema))?;
            }
        }
        // An edge may fall within a day, or beyond the range of a narrow integer.
        let has_distance = |bound: &WindowFrameBound| !bound.is_unbounded() && *bound != WindowFrameBound::CurrentRow;
        if has_distance(&frame.start_bound) || has_distance(&frame.end_bound) {
            match type_of(&key.expr, schema) {
                DataType::Date32 => key.expr = cast(key.expr.clone(), types::TIMESTAMP_NTZ),
                DataType::Int8 | DataType::Int16 | DataType::Int32 => {
                    key.expr = cast(key.expr.clone(), DataType::Int64)
                }
                _ => {}
            }
        }
    }
    Ok(())
}

/// DataFusion reads a plain number beside a time as months.
fn correct_distance(distance: &mut String, key: &DataType) -> Result<()> {
    match key {
        _ if distance.parse::<f64>().is_err() => {}
        DataType::Date32 => distance.push_str(" days"),
        DataType::Timestamp(..) => {
            let error = Error::usage(format!("RANGE over timestamps takes an interval, not {distance}"));
            return Err(error.with_hint(format!("write INTERVAL '{distance} seconds', or another unit")));
        }
        _ => {}
    }
    Ok(())
}

fn check_distinct(name: &str, distinct: bool) -> Result<()> {
    let is_ignored = distinct && !TAKE_DISTINCT.split(' ').any(|known| known == name);
    refuse(&[(is_ignored, &format!("DISTINCT in {name}()"))])
}

/// `last_value(x, true)` is `last_value(x) IGNORE NULLS`.
fn take_null_treatment(name: &str, arguments: &mut Vec<Expr>, nulls: &mut Option<NullTreatment>) -> Result<()> {
    if !matches!(name, "first_value" | "last_value") || arguments.len() != 2 {
        return Ok(());
    }
    match arguments.pop() {
        Some(Expr::Literal(ScalarValue::Boolean(Some(true)), _)) => *nulls = Some(NullTreatment::IgnoreNulls),
        Some(Expr::Literal(ScalarValue::Boolean(Some(false)), _)) => {}
        _ => {
            return Err(Error::usage(format!(
                "the second argument of {name}() is true, to ignore nulls, or false"
            )));
        }
    }
    Ok(())
}
