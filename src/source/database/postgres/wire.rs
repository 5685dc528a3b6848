//! Values as PostgreSQL sends them, in binary or in text, brought to one form.

use arrow::datatypes::DataType;
use chrono::{DateTime, TimeDelta};

use crate::source::database::value::DatabaseValue;

const SECONDS_TO_2000: i64 = 946_684_800;

const NESTED_ARRAY: DatabaseValue = DatabaseValue::Unsupported("an array of more than one dimension");

/// From binary COPY. Decimals, and all that becomes text, are asked for as text.
pub(super) fn from_binary(bytes: &[u8], of: &DataType) -> Option<DatabaseValue> {
    let time = |since_2000: Option<TimeDelta>, format: &str| {
        let time = DateTime::from_timestamp(SECONDS_TO_2000, 0)?.checked_add_signed(since_2000?)?;
        Some(time.format(format).to_string())
    };
    let infinite = |negative: bool| if negative { "-infinity" } else { "infinity" }.to_string();
    let text = match of {
        DataType::Boolean => (bytes != [0]).to_string(),
        DataType::Int16 => i16::from_be_bytes(bytes.try_into().ok()?).to_string(),
        DataType::Int32 => i32::from_be_bytes(bytes.try_into().ok()?).to_string(),
        DataType::Int64 => i64::from_be_bytes(bytes.try_into().ok()?).to_string(),
        DataType::Float32 => ryu::Buffer::new()
            .format(f32::from_be_bytes(bytes.try_into().ok()?))
            .into(),
        DataType::Float64 => ryu::Buffer::new()
            .format(f64::from_be_bytes(bytes.try_into().ok()?))
            .into(),
        DataType::Date32 => bytes
            .try_into()
            .ok()
            .map(i32::from_be_bytes)
            .map(|days| time(TimeDelta::try_days(days.into()), "%F").unwrap_or(infinite(days < 0)))?,
        DataType::Timestamp(_, zone) => {
            let micros = i64::from_be_bytes(bytes.try_into().ok()?);
            time(
                Some(TimeDelta::microseconds(micros)),
                if zone.is_some() { "%F %T%.f+00" } else { "%F %T%.f" },
            )
            .unwrap_or(infinite(micros < 0))
        }
        DataType::List(element) => return binary_array(bytes, element.data_type()),
        _ => return Some(DatabaseValue::Plain(bytes.into())),
    };
    Some(DatabaseValue::Plain(text.into()))
}

/// From a plain query.
pub(super) fn from_text(text: &str, of: &DataType) -> DatabaseValue {
    let hex = |digits: &str| {
        (0..digits.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(digits.get(at..at + 2)?, 16).ok())
            .collect::<Option<Vec<u8>>>()
    };
    match of {
        DataType::Binary => DatabaseValue::Plain(text.strip_prefix("\\x").and_then(hex).unwrap_or_else(|| text.into())),
        DataType::List(element) => text_array(text, element.data_type()).unwrap_or(NESTED_ARRAY),
        _ => DatabaseValue::Plain(text.into()),
    }
}

fn binary_array(mut bytes: &[u8], element: &DataType) -> Option<DatabaseValue> {
    let word = |bytes: &mut &[u8]| bytes.split_off(..4)?.try_into().ok().map(i32::from_be_bytes);
    let (dimensions, _has_nulls, _element_type) = (word(&mut bytes)?, word(&mut bytes)?, word(&mut bytes)?);
    if dimensions > 1 {
        return Some(NESTED_ARRAY);
    }
    let (length, _first_index) = if dimensions == 0 {
        (0, 0)
    } else {
        (word(&mut bytes)?, word(&mut bytes)?)
    };
    let item = |_| {
        usize::try_from(word(&mut bytes)?).map_or(Some(DatabaseValue::Null), |size| {
            from_binary(bytes.split_off(..size)?, element)
        })
    };
    (0..length).map(item).collect::<Option<_>>().map(DatabaseValue::List)
}

/// Reads `{1,NULL,"a \"b\""}`, with or without bounds before it.
fn text_array(text: &str, element: &DataType) -> Option<DatabaseValue> {
    let inside = text[text.find('{')? + 1..].strip_suffix('}')?;
    let mut items = Vec::new();
    let mut item = String::new();
    let mut quoted = false;
    let mut in_quotes = false;
    let mut letters = inside.chars().chain((!inside.is_empty()).then_some(','));
    while let Some(letter) = letters.next() {
        match letter {
            '\\' => item.push(letters.next()?),
            '"' => {
                quoted = true;
                in_quotes = !in_quotes;
            }
            '{' if !in_quotes => return None,
            ',' if !in_quotes => {
                items.push(if !std::mem::take(&mut quoted) && item == "NULL" {
                    DatabaseValue::Null
                } else {
                    from_text(&item, element)
                });
                item.clear();
            }
            other => item.push(other),
        }
    }
    Some(DatabaseValue::List(items))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_array_as_text_tells_a_null_from_the_word() {
        let list = text_array(r#"[0:3]={1,NULL,"NULL","a, \"b\""}"#, &DataType::Utf8).unwrap();
        assert_eq!(list.to_json(), json!(["1", null, "NULL", "a, \"b\""]));
        assert_eq!(text_array("{}", &DataType::Utf8), Some(DatabaseValue::List(Vec::new())));
        assert_eq!(text_array("{{1},{2}}", &DataType::Utf8), None);
    }

    #[test]
    fn binary_dates_count_from_the_year_2000() {
        let date = |days: i32| from_binary(&days.to_be_bytes(), &DataType::Date32).unwrap().to_json();
        assert_eq!(date(-1), "1999-12-31");
        assert_eq!(date(60), "2000-03-01");
        assert_eq!(date(i32::MAX), "infinity");
    }

    #[test]
    fn a_binary_number_of_the_wrong_length_is_malformed() {
        assert_eq!(from_binary(&[0, 1], &DataType::Int32), None);
    }
}
