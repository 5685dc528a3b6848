//! Values as PostgreSQL sends them, in binary or in text, brought to one form.

use arrow::datatypes::DataType;
use chrono::{DateTime, TimeDelta};

const SECONDS_TO_2000: i64 = 946_684_800;

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Cell {
    Null,
    /// A value's text; for `bytea`, its bytes.
    Plain(Vec<u8>),
    List(Vec<Cell>),
    /// What no Delta type can hold, in words.
    Unfit(&'static str),
}

const NESTED_ARRAY: Cell = Cell::Unfit("an array of more than one dimension");

impl Cell {
    pub fn text(&self) -> Option<&[u8]> {
        if let Self::Plain(text) = self { Some(text) } else { None }
    }

    pub fn to_json(&self) -> serde_json::Value {
        match self {
            Self::Null => serde_json::Value::Null,
            Self::Plain(text) => {
                std::str::from_utf8(text).map_or_else(|_| text.escape_ascii().to_string().into(), Into::into)
            }
            Self::List(items) => items.iter().map(Self::to_json).collect(),
            Self::Unfit(what) => (*what).into(),
        }
    }

    /// From binary COPY. Decimals, and all that becomes text, are asked for as text.
    pub fn from_binary(bytes: &[u8], of: &DataType) -> Option<Self> {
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
            _ => return Some(Self::Plain(bytes.into())),
        };
        Some(Self::Plain(text.into()))
    }

    /// From a plain query.
    pub fn from_text(text: &str, of: &DataType) -> Self {
        let hex = |digits: &str| {
            (0..digits.len())
                .step_by(2)
                .map(|at| u8::from_str_radix(digits.get(at..at + 2)?, 16).ok())
                .collect::<Option<Vec<u8>>>()
        };
        match of {
            DataType::Binary => Self::Plain(text.strip_prefix("\\x").and_then(hex).unwrap_or_else(|| text.into())),
            DataType::List(element) => text_array(text, element.data_type()).unwrap_or(NESTED_ARRAY),
            _ => Self::Plain(text.into()),
        }
    }
}

fn binary_array(mut bytes: &[u8], element: &DataType) -> Option<Cell> {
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
        usize::try_from(word(&mut bytes)?).map_or(Some(Cell::Null), |size| {
            Cell::from_binary(bytes.split_off(..size)?, element)
        })
    };
    (0..length).map(item).collect::<Option<_>>().map(Cell::List)
}

/// Reads `{1,NULL,"a \"b\""}`, with or without bounds before it.
fn text_array(text: &str, element: &DataType) -> Option<Cell> {
    let inside = text[text.find('{')? + 1..].strip_suffix('}')?;
    let (mut items, mut item, mut quoted, mut in_quotes) = (Vec::new(), String::new(), false, false);
    let mut letters = inside.chars().chain((!inside.is_empty()).then_some(','));
    while let Some(letter) = letters.next() {
        match letter {
            '\\' => item.push(letters.next()?),
            '"' => (quoted, in_quotes) = (true, !in_quotes),
            '{' if !in_quotes => return None,
            ',' if !in_quotes => {
                items.push(if !std::mem::take(&mut quoted) && item == "NULL" {
                    Cell::Null
                } else {
                    Cell::from_text(&item, element)
                });
                item.clear();
            }
            other => item.push(other),
        }
    }
    Some(Cell::List(items))
}
