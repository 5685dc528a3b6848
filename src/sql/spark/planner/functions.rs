//! Calls of scalar functions. Most are the library's; those here choose a type, or are made of others.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::logical_expr::{Operator, ScalarUDF, cast};

use super::conversions::{as_decimal, parse_with_schema, to_binary, to_char, to_interval, to_number};
use super::operators::{
    arithmetic, case, coalesce, compare, comparison, connect, in_widest_units, is_in, is_present, with_interval_type,
};
use super::typed::{LibraryCall, TypedExpr, count_parts, exactly, exprs, library, make_struct, unify, wrong_arguments};
use crate::error::{Error, Result};
use crate::exec::functions::decimals::DecimalSize;
use crate::exec::subexpressions::{is_costly, shared_value, sharing};
use crate::sql::dates::now;
use crate::sql::spark::library::function::FunctionKind;
use crate::sql::spark::library::registry::{all_functions, functions_named};
use crate::sql::spark::refusal::unsupported;
use crate::sql::spark::syntax::tree::OnError;
use crate::sql::spark::values::cast::is_interval;
use crate::sql::spark::values::scalar::MIXED_INTERVAL;
use crate::types;

/// The functions that are planned here, and that the default dialect may borrow.
const PLANNED_HERE: [&str; 17] = [
    "equal_null",
    "from_json",
    "mod",
    "nullifzero",
    "try_add",
    "try_divide",
    "try_element_at",
    "try_make_timestamp",
    "try_make_timestamp_ntz",
    "try_mod",
    "try_multiply",
    "try_subtract",
    "try_to_date",
    "try_to_timestamp",
    "typeof",
    "zeroifnull",
    "current_date",
];

pub(crate) fn scalar_names() -> impl Iterator<Item = &'static str> {
    let scalars = all_functions().filter(|function| function.kind != FunctionKind::Aggregate);
    let names = scalars.flat_map(|function| function.signature.names());
    names
        .filter(|name| name.starts_with(|letter: char| letter.is_ascii_alphabetic()))
        .chain(PLANNED_HERE)
}

/// The functions whose plans have their first argument in several places.
const COPY_FIRST: [&str; 6] = ["between", "nullif", "nullifzero", "decode", "#case_of", "in"];
const MOST_COPIED_PARTS: usize = 100;

pub(crate) fn call_scalar(name: &str, mut arguments: Vec<TypedExpr>) -> Result<TypedExpr> {
    let is_large = |value: &TypedExpr| is_costly(&value.expr) || count_parts(value) > MOST_COPIED_PARTS;
    let copies = |first: &&mut TypedExpr| COPY_FIRST.contains(&name) && is_large(first);
    let Some(first) = arguments.first_mut().filter(copies) else {
        return plan_call(name, arguments);
    };
    let value = std::mem::replace(&mut first.expr, shared_value());
    let mut call = plan_call(name, arguments)?;
    call.expr = sharing(value, call.expr)?;
    Ok(call)
}

fn plan_call(name: &str, arguments: Vec<TypedExpr>) -> Result<TypedExpr> {
    if let Some(operator) = comparison(name) {
        let [left, right] = exactly(name, arguments)?;
        return compare(left, operator, right).map(TypedExpr::boolean);
    }
    if let Some((sign, on_error)) = arithmetic_sign(name) {
        return arithmetic(sign, arguments, on_error);
    }
    match name {
        "and" => connect(Operator::And, arguments).map(TypedExpr::boolean),
        "or" => connect(Operator::Or, arguments).map(TypedExpr::boolean),
        "in" => is_in(arguments).map(TypedExpr::boolean),
        "between" => {
            let [value, low, high] = exactly(name, arguments)?;
            let above = compare(value.clone(), Operator::GtEq, low)?;
            Ok(TypedExpr::boolean(above.and(compare(value, Operator::LtEq, high)?)))
        }
        "case" => case(arguments),
        "#case_of" => case_of(Operator::Eq, arguments),
        "if" => case(exactly::<3>(name, arguments)?.into()),
        "coalesce" => coalesce(arguments),
        "nvl" | "ifnull" => coalesce(exactly::<2>(name, arguments)?.into()),
        "nvl2" => {
            let [value, present, absent] = exactly(name, arguments)?;
            case(vec![is_present(&value), present, absent])
        }
        "nullif" => {
            let [value, other] = exactly(name, arguments)?;
            null_if(value, other)
        }
        "not" | "isnull" | "isnotnull" | "zeroifnull" | "nullifzero" | "negative" | "abs" | "typeof" | "decimal"
        | "string" | "int" | "bigint" => {
            let [value] = exactly(name, arguments)?;
            call_unary(name, value)
        }
        "decode" if arguments.len() > 2 => case_of(Operator::IsNotDistinctFrom, arguments),
        "div" => library(name, unify(arguments)?),
        "round" | "bround" | "floor" | "ceil" | "ceiling" => round(name, arguments),
        "shuffle" => library(
            "#shuffled",
            arguments.into_iter().chain(call_changing("rand")?).collect(),
        ),
        "map" => make_map(arguments),
        "named_struct" => named_struct(&arguments),
        "date_part" | "datepart" => date_part(arguments),
        _ => call_converting(name, arguments),
    }
}

/// The functions that can have a `try_` form, and those of formats.
fn call_converting(name: &str, arguments: Vec<TypedExpr>) -> Result<TypedExpr> {
    let on_error = if name.contains("try_") {
        OnError::Null
    } else {
        OnError::Fail
    };
    match name {
        "from_json" | "from_csv" => parse_with_schema(name, arguments),
        "to_char" | "to_varchar" => to_char(arguments),
        "to_number" | "try_to_number" => to_number(arguments, on_error),
        "to_binary" | "try_to_binary" => to_binary(arguments, on_error),
        "#to_interval" | "#try_to_interval" => to_interval(arguments, on_error),
        "make_dt_interval" | "make_ym_interval" => library(name, arguments).map(in_widest_units),
        "try_element_at"
        | "try_to_date"
        | "try_to_timestamp"
        | "try_make_timestamp"
        | "try_make_timestamp_ntz"
        | "try_make_timestamp_ltz"
        | "try_make_interval"
        | "try_parse_url" => Ok(LibraryCall::new(name.trim_start_matches("try_"), arguments)?
            .on_error(on_error)
            .scalar()),
        _ => call_by_name(name, arguments),
    }
}

fn call_by_name(name: &str, arguments: Vec<TypedExpr>) -> Result<TypedExpr> {
    if arguments.is_empty()
        && let Some(call) = call_changing(name)?
    {
        return Ok(call);
    }
    if functions_named(name).next().is_some() {
        return library(name, arguments);
    }
    call_borrowed(name, arguments)
}

fn arithmetic_sign(name: &str) -> Option<(char, OnError)> {
    Some(match name {
        "+" | "-" | "*" | "/" | "%" => (name.chars().next()?, OnError::Fail),
        "mod" => ('%', OnError::Fail),
        "try_add" => ('+', OnError::Null),
        "try_subtract" => ('-', OnError::Null),
        "try_multiply" => ('*', OnError::Null),
        "try_divide" => ('/', OnError::Null),
        "try_mod" => ('%', OnError::Null),
        _ => return None,
    })
}

fn call_unary(name: &str, value: TypedExpr) -> Result<TypedExpr> {
    match name {
        "not" => Ok(TypedExpr::boolean(!value.truth()?)),
        "isnull" => Ok(TypedExpr::boolean(value.expr.is_null())),
        "isnotnull" => Ok(is_present(&value)),
        "zeroifnull" => coalesce(vec![value, TypedExpr::literal(0)]),
        "nullifzero" => null_if(value, TypedExpr::literal(0)),
        "typeof" => Ok(TypedExpr::literal(value.type_name()?.as_str())),
        "string" => value.to(&DataType::Utf8),
        "int" => value.to(&DataType::Int32),
        "bigint" => value.to(&DataType::Int64),
        "decimal" => value.to(&DataType::Decimal128(10, 0)),
        _ => with_interval_type(name, value),
    }
}

/// The functions without arguments whose value is another in each run.
pub(super) fn call_changing(name: &str) -> Result<Option<TypedExpr>> {
    let now = || TypedExpr::new(now().call(Vec::new()), types::timestamp());
    Ok(Some(match name {
        "now" | "current_timestamp" => now(),
        "localtimestamp" => now().to(&types::TIMESTAMP_NTZ)?,
        "current_date" | "curdate" => now().to(&DataType::Date32)?,
        "unix_timestamp" => library(name, vec![now()])?,
        "rand" | "random" => TypedExpr::new(datafusion::functions::math::expr_fn::random(), DataType::Float64),
        "spark_partition_id" => TypedExpr::literal(0),
        "uuid" => TypedExpr::new(datafusion::functions::string::expr_fn::uuid(), DataType::Utf8),
        _ => return Ok(None),
    }))
}

/// The functions of `datafusion-spark` that give Spark's values.
fn call_borrowed(name: &str, arguments: Vec<TypedExpr>) -> Result<TypedExpr> {
    use DataType::{Binary, Int32, Int64, Utf8};
    let (parameters, result) = match name {
        "md5" | "sha" | "sha1" => (vec![Binary], Utf8),
        "sha2" => (vec![Binary, Int32], Utf8),
        "crc32" => (vec![Binary], Int64),
        "xxhash64" => (
            arguments.iter().map(|argument| argument.data_type.clone()).collect(),
            Int64,
        ),
        "url_encode" | "url_decode" | "try_url_decode" => (vec![Utf8], Utf8),
        "luhn_check" => (vec![Utf8], DataType::Boolean),
        _ => {
            let nearest = Error::unknown("function", name, scalar_names());
            let error = unsupported(format_args!("the function {name}() with {} arguments", arguments.len()));
            return Err(nearest
                .hint()
                .filter(|hint| hint.starts_with("did"))
                .map_or(error.clone(), |hint| error.with_hint(hint)));
        }
    };
    let has_name =
        |function: &Arc<ScalarUDF>| function.name() == name || function.aliases().iter().any(|alias| alias == name);
    let mut known = datafusion_spark::all_default_scalar_functions()
        .into_iter()
        .chain([datafusion::functions::crypto::md5()]);
    let function = known.find(has_name).filter(|_| parameters.len() == arguments.len());
    let function = function.ok_or_else(|| wrong_arguments(name, &arguments))?;
    let arguments = arguments
        .into_iter()
        .zip(&parameters)
        .map(|(argument, parameter)| argument.to(parameter));
    Ok(TypedExpr::new(
        cast(function.call(exprs(arguments.collect::<Result<_>>()?)), result.clone()),
        result,
    ))
}

fn null_if(value: TypedExpr, other: TypedExpr) -> Result<TypedExpr> {
    case(vec![
        TypedExpr::boolean(compare(value.clone(), Operator::Eq, other)?),
        TypedExpr::null(),
        value,
    ])
}

/// A `CASE` that compares the first argument with each candidate.
fn case_of(comparison: Operator, mut arguments: Vec<TypedExpr>) -> Result<TypedExpr> {
    let value = arguments.remove(0);
    for [candidate, _] in arguments.as_chunks_mut::<2>().0 {
        *candidate = TypedExpr::boolean(compare(value.clone(), comparison, candidate.clone())?);
    }
    case(arguments)
}

/// A decimal keeps only the places that it is rounded to. `floor` and `ceil` with places make a decimal of any number.
fn round(name: &str, mut arguments: Vec<TypedExpr>) -> Result<TypedExpr> {
    if let [value, _] = arguments.as_mut_slice()
        && !name.ends_with("round")
    {
        *value = as_decimal(value.clone())?;
    }
    let call = LibraryCall::new(name, arguments)?;
    let DataType::Decimal128(precision, scale) = call.arguments[0].data_type else {
        return Ok(call.scalar());
    };
    let places = call
        .arguments
        .get(1)
        .map(|places| places.constant(&DataType::Int32, "the number of places"));
    let places = places
        .transpose()?
        .map_or(0, |places| places.int().clamp(-38, 38) as i32);
    let whole_digits = (i32::from(precision) - i32::from(scale) + 1).max(1 - places);
    let size = DecimalSize::with_whole_digits(whole_digits, places.clamp(0, scale.max(0).into()));
    Ok(call.returning(size.bounded(size.scale)).scalar())
}

fn make_map(arguments: Vec<TypedExpr>) -> Result<TypedExpr> {
    let (entries, []) = arguments.as_chunks::<2>() else {
        return Err(wrong_arguments("map", &arguments));
    };
    let side = |index: usize| library("array", entries.iter().map(|entry| entry[index].clone()).collect());
    library("map_from_arrays", vec![side(0)?, side(1)?])
}

fn named_struct(arguments: &[TypedExpr]) -> Result<TypedExpr> {
    let (pairs, []) = arguments.as_chunks::<2>() else {
        return Err(wrong_arguments("named_struct", arguments));
    };
    let mut fields = Vec::new();
    for [name, value] in pairs {
        fields.push((
            name.constant(&DataType::Utf8, "the name of a field")?.text().into(),
            value.clone(),
        ));
    }
    make_struct(fields)
}

fn date_part(arguments: Vec<TypedExpr>) -> Result<TypedExpr> {
    let [field, mut value] = exactly("date_part", arguments)?;
    let field = field
        .constant(&DataType::Utf8, "the field of a date")?
        .text()
        .to_lowercase();
    let is_of_clock = field.starts_with(['h', 's']) || field == "m" || field.starts_with("min");
    if value.data_type == MIXED_INTERVAL && is_of_clock {
        value = library("#mixed_time", vec![value])?;
    }
    let name = match field.as_str() {
        "year" | "y" | "years" | "yr" | "yrs" => "year",
        "yearofweek" => "#yearofweek",
        "quarter" | "qtr" => "quarter",
        "month" | "mon" | "mons" | "months" => "month",
        "week" | "w" | "weeks" => "weekofyear",
        "day" | "d" | "days" => "day",
        "dayofweek" | "dow" => "dayofweek",
        "dayofweek_iso" | "dow_iso" => "#dayofweek_iso",
        "doy" => "dayofyear",
        "hour" | "h" | "hours" | "hr" | "hrs" => "hour",
        "minute" | "m" | "min" | "mins" | "minutes" => "minute",
        "second" | "s" | "sec" | "seconds" | "secs" => {
            return Ok(LibraryCall::new("#seconds", vec![value])?
                .returning(DataType::Decimal128(8, 6))
                .scalar());
        }
        _ => return Err(unsupported(format_args!("the field `{field}` of a date"))),
    };
    if is_interval(&value.data_type) {
        library(&format!("#interval_{name}"), vec![value])
    } else {
        library(name, vec![value])
    }
}
