//! The functions between values and text whose format, a constant, decides their type or which function they are.

use arrow::datatypes::{DataType, Fields};
use serde_json::Value;

use super::typed::{LibraryCall, TypedExpr, exactly, library, wrong_arguments};
use crate::error::{Error, Result};
use crate::exec::functions::decimals::DecimalSize;
use crate::sql::spark::library::coercion::common_type;
use crate::sql::spark::library::number_templates::NumberTemplate;
use crate::sql::spark::library::signature::Leeway;
use crate::sql::spark::refusal::unsupported;
use crate::sql::spark::syntax::parser::SparkParser;
use crate::sql::spark::syntax::tree::OnError;
use crate::sql::spark::values::cast::{is_interval, is_time};
use crate::sql::spark::values::intervals::IntervalUnits;
use crate::sql::spark::values::time::MICROS_PER_SECOND;
use crate::types;

/// `from_json` or `from_csv`, of text, a schema and perhaps options.
pub(super) fn parse_with_schema(name: &str, mut arguments: Vec<TypedExpr>) -> Result<TypedExpr> {
    if arguments.len() < 2 {
        return Err(wrong_arguments(name, &arguments));
    }
    let schema = arguments.remove(1).constant(&DataType::Utf8, "a schema")?;
    let result = match serde_json::from_str::<Value>(schema.text()) {
        Ok(json) => type_in_json(&json)?,
        Err(_) => SparkParser::new(schema.text())?.whole(SparkParser::schema)?,
    };
    Ok(LibraryCall::new(&format!("#{name}"), arguments)?
        .returning(result)
        .scalar())
}

/// A type as `DataType.json` writes it.
fn type_in_json(json: &Value) -> Result<DataType> {
    let field = |field: &Value| {
        Ok(types::field(
            field["name"].as_str().unwrap_or_default(),
            type_in_json(&field["type"])?,
        ))
    };
    Ok(match (json, json["type"].as_str(), json["fields"].as_array()) {
        (Value::String(name), ..) => SparkParser::new(name)?.whole(SparkParser::schema)?,
        (_, Some("array"), _) => types::list_of(type_in_json(&json["elementType"])?),
        (_, Some("map"), _) => types::map_of(type_in_json(&json["keyType"])?, type_in_json(&json["valueType"])?),
        (_, Some("struct"), Some(fields)) => DataType::Struct(fields.iter().map(field).collect::<Result<Fields>>()?),
        _ => return Err(Error::usage(format!("`{json}` is not a type"))),
    })
}

/// An integer or a float in the decimal type that Spark gives it where a decimal is needed.
pub(super) fn as_decimal(value: TypedExpr) -> Result<TypedExpr> {
    let for_float = match value.data_type {
        DataType::Float32 => DataType::Decimal128(14, 7),
        _ => DataType::Decimal128(30, 15),
    };
    let decimal = DecimalSize::of(&value.data_type).map_or(for_float, |size| size.bounded(0));
    value.to(&decimal)
}

fn format_name(format: &TypedExpr) -> Result<String> {
    Ok(format.constant(&DataType::Utf8, "a format")?.text().to_lowercase())
}

pub(super) fn to_char(arguments: Vec<TypedExpr>) -> Result<TypedExpr> {
    let [value, format] = exactly("to_char", arguments)?;
    match &value.data_type {
        time if is_time(time) => library("date_format", vec![value, format]),
        DataType::Binary => match format_name(&format)?.as_str() {
            name @ ("hex" | "base64") => library(name, vec![value]),
            _ => library("decode", vec![value, format]),
        },
        _ => library("#to_char", vec![as_decimal(value)?, format]),
    }
}

pub(super) fn to_number(arguments: Vec<TypedExpr>, on_error: OnError) -> Result<TypedExpr> {
    let [text, format] = exactly("to_number", arguments)?;
    let result = NumberTemplate::of(&format_name(&format)?)?.data_type();
    Ok(LibraryCall::new("#to_number", vec![text, format])?
        .returning(result)
        .on_error(on_error)
        .scalar())
}

pub(super) fn to_binary(mut arguments: Vec<TypedExpr>, on_error: OnError) -> Result<TypedExpr> {
    let format = if arguments.len() == 2 {
        format_name(&arguments.remove(1))?
    } else {
        "hex".into()
    };
    let name = match format.as_str() {
        "hex" => "#from_hex",
        "base64" => "#from_base64",
        "utf-8" | "utf8" => "binary",
        _ => return Err(unsupported(format_args!("the format `{format}` of to_binary()"))),
    };
    Ok(LibraryCall::new(name, arguments)?.on_error(on_error).scalar())
}

/// A cast to an interval in the units that the second argument names. With none, it has months, days and time.
pub(super) fn to_interval(arguments: Vec<TypedExpr>, on_error: OnError) -> Result<TypedExpr> {
    let [mut value, name] = exactly("cast", arguments)?;
    let Some(units) = IntervalUnits::of_name(&format_name(&name)?) else {
        return Ok(LibraryCall::new("#to_mixed", vec![value])?.on_error(on_error).scalar());
    };
    if matches!(value.data_type, DataType::Decimal128(..)) && units.step() != MICROS_PER_SECOND {
        value = value.to(&DataType::Int64)?;
    }
    if is_interval(&value.data_type) && common_type(&value.data_type, &units.data_type()).is_none() {
        return Err(unsupported("a cast between intervals of months and of time"));
    }
    let call = LibraryCall::within(&[Leeway::Widening], "#to_interval", vec![value, name])?;
    Ok(call
        .returning(units.data_type())
        .on_error(on_error)
        .scalar()
        .with_units(Some(units)))
}
