//! From JSON to values of a type, and back.

use arrow::datatypes::DataType;
use base64::prelude::{BASE64_STANDARD, Engine};

use super::cast::{cast_value, or_null};
use super::format_options::FormatOptions;
use super::json_syntax::{JsonValue, is_whole};
use super::scalar::{Scalar, element_type, item_type};
use super::text::to_text;
use crate::error::Result;
use crate::sql::spark::refusal::unsupported;

pub(crate) struct JsonConversion<'a> {
    pub options: FormatOptions<'a>,
    /// Whether a part has not fitted its type.
    pub is_malformed: bool,
}

impl JsonConversion<'_> {
    /// The value in a type. A part that does not fit is null.
    pub fn read(&mut self, json: &JsonValue, to: &DataType) -> Result<Scalar> {
        let value = match (json, to) {
            (JsonValue::Null, _) => return Ok(Scalar::Null),
            (JsonValue::Array(items), DataType::List(_)) => self.items(items.iter(), element_type(to))?.into(),
            (JsonValue::Object(fields), DataType::Map(..)) => {
                let values = self.items(fields.iter().map(|(_, value)| value), item_type(element_type(to), 1))?;
                let keys = fields.iter().map(|(key, _)| key.as_str());
                let entries = values.map(|values| keys.zip(values).map(|(key, value)| Scalar::pair(key, value)));
                entries.map_or(Scalar::Null, Iterator::collect)
            }
            (JsonValue::Object(_), DataType::Struct(fields)) => {
                let mut values = Vec::new();
                for field in fields {
                    let last = json.values_of(field.name()).next_back();
                    values.push(self.read(last.unwrap_or(&JsonValue::Null), field.data_type())?);
                }
                Scalar::List(values)
            }
            _ => self.plain(json, to)?,
        };
        self.is_malformed |= value.is_null();
        Ok(value)
    }

    fn plain(&self, json: &JsonValue, to: &DataType) -> Result<Scalar> {
        let cast = |text: &str| or_null(cast_value(&text.into(), &DataType::Utf8, to));
        let is_non_finite = |text: &str| ["NaN", "Infinity", "+Infinity", "-Infinity", "+INF", "-INF"].contains(&text);
        Ok(match (json, to) {
            (_, DataType::Utf8) => json.unquoted().into(),
            (_, DataType::Duration(_) | DataType::Interval(_)) => return Err(unsupported("an interval in JSON")),
            (JsonValue::Bool(value), DataType::Boolean) => (*value).into(),
            (JsonValue::Number(number), DataType::Timestamp(_, Some(_))) if is_whole(number) => number
                .parse::<i64>()
                .ok()
                .and_then(|seconds| seconds.checked_mul(1_000_000))
                .into(),
            (JsonValue::Number(number), DataType::Int8) if number.parse::<u8>().is_ok_and(|number| number > 127) => {
                return Err(unsupported(format_args!(
                    "{number} as a tinyint in JSON, which Spark reads as negative"
                )));
            }
            (JsonValue::Number(number), _) if to.is_numeric() => cast(number)?,
            (JsonValue::Text(text), DataType::Binary) => {
                BASE64_STANDARD.decode(text).map_or(Scalar::Null, Scalar::Bytes)
            }
            (JsonValue::Text(text), DataType::Decimal128(..)) => cast(&text.replace(',', ""))?,
            (JsonValue::Text(text), DataType::Date32 | DataType::Timestamp(..)) => self.options.read_time(text, to)?,
            (JsonValue::Text(text), _) if to.is_floating() && is_non_finite(text) => cast(text)?,
            _ => Scalar::Null,
        })
    }

    /// Gives nothing if an item does not fit, since Spark then drops the whole array or map.
    fn items<'j>(&mut self, items: impl Iterator<Item = &'j JsonValue>, to: &DataType) -> Result<Option<Vec<Scalar>>> {
        let mut values = Vec::new();
        for item in items {
            let value = self.read(item, to)?;
            if value.is_null() && *item != JsonValue::Null {
                return Ok(None);
            }
            values.push(value);
        }
        Ok(Some(values))
    }
}

/// A struct's null fields are left out, unless an option keeps them.
pub(crate) fn to_json(value: &Scalar, data_type: &DataType, options: FormatOptions) -> Result<JsonValue> {
    let mut members = Vec::new();
    match (value, data_type) {
        (Scalar::List(items), DataType::List(element)) => {
            let items = items.iter().map(|item| to_json(item, element.data_type(), options));
            return items.collect::<Result<_>>().map(JsonValue::Array);
        }
        (Scalar::List(entries), DataType::Map(entry, _)) => {
            for item in entries {
                let key = match item.item(0) {
                    // A date or a time too is the number that Spark stores.
                    Scalar::Int(key) => key.to_string(),
                    Scalar::List(_) | Scalar::Bytes(_) => {
                        return Err(unsupported("a nested or binary key of a map in JSON"));
                    }
                    key => to_text(key, item_type(entry.data_type(), 0))?,
                };
                members.push((key, to_json(item.item(1), item_type(entry.data_type(), 1), options)?));
            }
        }
        (Scalar::List(items), DataType::Struct(fields)) => {
            let drops_nulls = options.flag("ignoreNullFields", true)?;
            for (item, field) in items
                .iter()
                .zip(fields)
                .filter(|(item, _)| !(drops_nulls && item.is_null()))
            {
                members.push((field.name().clone(), to_json(item, field.data_type(), options)?));
            }
        }
        _ => return plain_to_json(value, data_type, options),
    }
    if options.flag("sortKeys", false)? {
        members.sort_by(|a, b| a.0.cmp(&b.0));
    }
    Ok(JsonValue::Object(members))
}

fn plain_to_json(value: &Scalar, data_type: &DataType, options: FormatOptions) -> Result<JsonValue> {
    Ok(match value {
        Scalar::Null => JsonValue::Null,
        Scalar::Bool(value) => JsonValue::Bool(*value),
        Scalar::Bytes(bytes) => JsonValue::Text(BASE64_STANDARD.encode(bytes)),
        _ if data_type.is_numeric() && value.float().is_finite() => JsonValue::Number(options.write(value, data_type)?),
        _ => JsonValue::Text(options.write(value, data_type)?),
    })
}
