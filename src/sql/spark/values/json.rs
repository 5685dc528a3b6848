//! JSON as Spark reads and writes it.

use arrow::datatypes::DataType;
use serde_json::Value;

use super::cast::{cast_value, or_null};
use super::scalar::{Scalar, element_type, item_type};
use super::text::to_text;
use super::time::time_of;
use crate::error::Result;
use crate::sql::spark::refusal::unsupported;

/// The first value in the text. Strings may be in single quotes.
pub(crate) fn parse_json(text: &str) -> Option<Value> {
    let first = |text: &str| {
        serde_json::Deserializer::from_str(text)
            .into_iter::<Value>()
            .next()?
            .ok()
    };
    first(text).or_else(|| first(&with_double_quotes(text)))
}

fn with_double_quotes(text: &str) -> String {
    let mut changed = String::new();
    let mut open_quote = None;
    let mut letters = text.chars();
    while let Some(letter) = letters.next() {
        match (letter, open_quote) {
            ('\\', _) => match letters.next() {
                Some('\'') => changed.push('\''),
                escaped => changed.extend(['\\'].into_iter().chain(escaped)),
            },
            ('"' | '\'', None) => {
                open_quote = Some(letter);
                changed.push('"');
            }
            (_, Some(quote)) if letter == quote => {
                open_quote = None;
                changed.push('"');
            }
            ('"', _) => changed.push_str("\\\""),
            ('\n', Some(_)) => changed.push_str("\\n"),
            ('\t', Some(_)) => changed.push_str("\\t"),
            _ => changed.push(letter),
        }
    }
    changed
}

fn quote(text: &str) -> String {
    Value::from(text).to_string()
}

/// Without spaces, and with fractions in Java's spelling.
pub(crate) fn compact(json: &Value) -> String {
    match json {
        Value::Number(number) if number.is_f64() => {
            to_text(&number.as_f64().into(), &DataType::Float64).unwrap_or_default()
        }
        Value::Array(items) => format!("[{}]", items.iter().map(compact).collect::<Vec<_>>().join(",")),
        Value::Object(fields) => {
            let fields = fields
                .iter()
                .map(|(name, value)| format!("{}:{}", quote(name), compact(value)));
            format!("{{{}}}", fields.collect::<Vec<_>>().join(","))
        }
        other => other.to_string(),
    }
}

/// A string without its quotes, and anything else as JSON.
pub(crate) fn json_text(json: &Value) -> Option<String> {
    match json {
        Value::Null => None,
        Value::String(text) => Some(text.clone()),
        other => Some(compact(other)),
    }
}

/// The value in a type. A part that does not fit is null.
pub(crate) fn from_json(json: &Value, to: &DataType) -> Result<Scalar> {
    let cast = |text: &str| or_null(cast_value(&text.into(), &DataType::Utf8, to));
    Ok(match (json, to) {
        (_, DataType::Utf8) => json_text(json).into(),
        (_, DataType::Binary) => return Err(unsupported("BINARY in JSON")),
        (Value::Bool(value), DataType::Boolean) => (*value).into(),
        (Value::Number(number), DataType::Timestamp(_, Some(_))) => number
            .as_i64()
            .and_then(|seconds| seconds.checked_mul(1_000_000))
            .into(),
        (Value::Number(number), _) if to.is_numeric() => cast(&number.to_string())?,
        (Value::String(text), DataType::Decimal128(..)) => cast(&text.replace(',', ""))?,
        (Value::String(text), DataType::Date32 | DataType::Timestamp(..)) => cast(text)?,
        (Value::String(text), _) if to.is_floating() && ["NaN", "Infinity", "-Infinity"].contains(&text.as_str()) => {
            cast(text)?
        }
        (Value::Array(items), DataType::List(_)) => match items_from_json(items.iter(), element_type(to))? {
            Some(items) => Scalar::List(items),
            None => Scalar::Null,
        },
        (Value::Object(fields), DataType::Map(..)) => {
            let values = items_from_json(fields.values(), item_type(element_type(to), 1))?;
            let entries = |values: Vec<Scalar>| {
                fields
                    .keys()
                    .zip(values)
                    .map(|(key, value)| Scalar::pair(key.as_str(), value))
                    .collect()
            };
            values.map_or(Scalar::Null, entries)
        }
        (Value::Object(_), DataType::Struct(fields)) => {
            let values = fields
                .iter()
                .map(|field| from_json(&json[field.name()], field.data_type()));
            Scalar::List(values.collect::<Result<_>>()?)
        }
        _ => Scalar::Null,
    })
}

/// Gives nothing if an item does not fit, since Spark then drops the whole array or map.
fn items_from_json<'a>(items: impl Iterator<Item = &'a Value>, to: &DataType) -> Result<Option<Vec<Scalar>>> {
    let mut values = Vec::new();
    for item in items {
        let value = from_json(item, to)?;
        if value.is_null() && !item.is_null() {
            return Ok(None);
        }
        values.push(value);
    }
    Ok(Some(values))
}

/// A struct's null fields are left out.
pub(crate) fn to_json(value: &Scalar, data_type: &DataType) -> Result<String> {
    let mut parts = Vec::new();
    match (value, data_type) {
        (Scalar::List(items), DataType::List(element)) => {
            for item in items {
                parts.push(to_json(item, element.data_type())?);
            }
            return Ok(format!("[{}]", parts.join(",")));
        }
        (Scalar::List(entries), DataType::Map(entry, _)) => {
            for item in entries {
                let key = to_text(item.item(0), item_type(entry.data_type(), 0))?;
                parts.push(format!(
                    "{}:{}",
                    quote(&key),
                    to_json(item.item(1), item_type(entry.data_type(), 1))?
                ));
            }
        }
        (Scalar::List(items), DataType::Struct(fields)) => {
            for (item, field) in items.iter().zip(fields).filter(|(item, _)| !item.is_null()) {
                parts.push(format!("{}:{}", quote(field.name()), to_json(item, field.data_type())?));
            }
        }
        _ => return plain_to_json(value, data_type),
    }
    Ok(format!("{{{}}}", parts.join(",")))
}

fn plain_to_json(value: &Scalar, data_type: &DataType) -> Result<String> {
    Ok(match (value, data_type) {
        (Scalar::Bytes(_), _) => return Err(unsupported("BINARY in JSON")),
        (Scalar::Int(micros), DataType::Timestamp(_, zone)) => {
            let offset = if zone.is_some() { "Z" } else { "" };
            format!("\"{}{offset}\"", time_of(*micros)?.format("%Y-%m-%dT%H:%M:%S%.3f"))
        }
        (Scalar::Text(_), _) | (Scalar::Int(_), DataType::Date32) => quote(&to_text(value, data_type)?),
        (Scalar::Float(number), _) if !number.is_finite() => quote(&to_text(value, data_type)?),
        _ => to_text(value, data_type)?,
    })
}
