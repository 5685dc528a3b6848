//! SQLite's types. A column may hold values of any kind, whatever it was declared as.

use arrow::datatypes::DataType;
use rusqlite::types::ValueRef;

use crate::source::context::ReadContext;
use crate::source::database::interface::DatabaseColumn;
use crate::source::database::value::DatabaseValue;
use crate::text::date::DateFormat;
use crate::text::number::Number;
use crate::text::reading::same_float;
use crate::types;

/// The types that a declaration suggests, by SQLite's rules of affinity and then by the usual names.
pub(super) fn declared_types(declaration: &str) -> Vec<DataType> {
    let has = |words: &[&str]| words.iter().any(|word| declaration.contains(word));
    match declaration {
        _ if has(&["INT"]) => vec![DataType::Int64],
        _ if has(&["CHAR", "CLOB", "TEXT"]) => vec![DataType::Utf8],
        _ if has(&["BLOB"]) => vec![DataType::Binary],
        _ if has(&["REAL", "FLOA", "DOUB"]) => vec![DataType::Float64],
        _ if has(&["BOOL"]) => vec![DataType::Boolean],
        _ if has(&["TIMESTAMPTZ", "WITH TIME ZONE"]) => vec![types::timestamp(), types::TIMESTAMP_NTZ],
        _ if has(&["DATETIME", "TIMESTAMP"]) => vec![types::TIMESTAMP_NTZ, types::timestamp()],
        "DATE" => vec![DataType::Date32],
        _ => {
            let decimal = types::parse(&declaration.to_lowercase().replace("numeric", "decimal")).ok();
            let decimal = decimal.filter(|parsed| parsed.is_decimal() && declaration.contains('('));
            decimal.into_iter().collect()
        }
    }
}

/// Finds the first type that holds every value of a column.
pub(super) struct TypeChoice {
    /// The types that all values so far fit.
    candidates: Vec<DataType>,
    /// The type if there is no value, or none of the candidates is left.
    fallback: DataType,
    has_values: bool,
}

impl TypeChoice {
    pub fn new(column: &DatabaseColumn, context: &ReadContext) -> Self {
        let name = context.spelt(&column.name);
        let suggested = declared_types(&column.server_type);
        let is_text = suggested == [DataType::Utf8];
        // Other types that are asked for are made afterwards, from text or from a type that keeps every value.
        let fixed = match (context.declared_or_text(&name), context.expected_type(&name)) {
            (Some(declared), _) => matches!(declared, DataType::Utf8 | DataType::Binary).then_some(declared),
            (None, Some(DataType::Timestamp(..))) if context.options.timezone.is_some() => None,
            (None, Some(expected)) if is_text => {
                matches!(expected, DataType::Utf8 | DataType::Binary).then_some(expected)
            }
            (None, expected) => expected.filter(|expected| !expected.is_nested()),
        };
        let general = [DataType::Int64, DataType::Float64, DataType::Utf8, DataType::Binary];
        Self {
            fallback: fixed.or(suggested.first()).cloned().unwrap_or(DataType::Null),
            candidates: match fixed {
                Some(_) => Vec::new(),
                None => [&suggested[..], &general].concat(),
            },
            has_values: false,
        }
    }

    pub fn is_open(&self) -> bool {
        !self.candidates.is_empty()
    }

    pub fn see(&mut self, value: ValueRef, null_markers: &[String]) {
        let is_marker =
            matches!(value, ValueRef::Text(text) if null_markers.iter().any(|null| null.as_bytes() == text));
        if value == ValueRef::Null || is_marker {
            return;
        }
        self.has_values = true;
        // A whole number that is stored as a real is a sign of fractions to come.
        let is_real = matches!(value, ValueRef::Real(_));
        self.candidates
            .retain(|candidate| fits(value, candidate) && !(is_real && candidate.is_integer()));
    }

    /// `Null` if there is nothing to go by.
    pub fn chosen(&self) -> DataType {
        match self.candidates.first() {
            Some(first) if self.has_values => first.clone(),
            None if self.has_values && self.fallback.is_null() => DataType::Utf8,
            _ => self.fallback.clone(),
        }
    }
}

/// Whether the type holds the value exactly. Text is never taken for a number.
fn fits(value: ValueRef, data_type: &DataType) -> bool {
    let is_decimal = |text: &str, precision: u8, scale: i8| {
        let scaled = Number::parse(text.as_bytes()).and_then(|number| number.scaled(scale.into()));
        scaled.is_some_and(|scaled| scaled.abs() < 10_i128.pow(precision.into()))
    };
    let is_double = |whole: i64| whole as f64 as i128 == i128::from(whole);
    match (value, data_type) {
        (ValueRef::Null, _) | (ValueRef::Text(_) | ValueRef::Blob(_), DataType::Binary) => true,
        (ValueRef::Blob(_), _) => false,
        (ValueRef::Text(text), DataType::Utf8) => std::str::from_utf8(text).is_ok(),
        (ValueRef::Text(text), DataType::Date32) => DateFormat::iso().parse(text).is_some_and(|day| day.time.is_none()),
        (ValueRef::Text(text), DataType::Timestamp(_, zone)) => {
            let moment = DateFormat::iso().parse(text);
            moment.is_some_and(|moment| moment.offset.is_some() == zone.is_some())
        }
        (ValueRef::Text(_), _) => false,
        (_, DataType::Utf8) | (ValueRef::Real(_), DataType::Float64) => true,
        (ValueRef::Integer(whole), DataType::Boolean) => matches!(whole, 0 | 1),
        (ValueRef::Integer(whole), DataType::Float64) => is_double(whole),
        (ValueRef::Integer(whole), DataType::Float32) => whole as f32 as i128 == i128::from(whole),
        (ValueRef::Real(real), DataType::Float32) => same_float(real as f32, real),
        (ValueRef::Integer(whole), DataType::Decimal128(digits, scale)) => {
            is_decimal(&whole.to_string(), *digits, *scale)
        }
        (ValueRef::Real(real), DataType::Decimal128(digits, scale)) => is_decimal(&real.to_string(), *digits, *scale),
        // Past this, the shortest text of a real is not its exact value.
        (ValueRef::Real(real), _) => data_type.is_integer() && real.fract() == 0.0 && real.abs() < 2e15,
        (ValueRef::Integer(_), _) => data_type.is_integer(),
    }
}

/// Its text does not depend on `data_type`, so neither does the hash of its row.
pub(super) fn converted(value: ValueRef, data_type: &DataType) -> DatabaseValue {
    let (text, kind): (Vec<u8>, _) = match value {
        ValueRef::Null => return DatabaseValue::Null,
        ValueRef::Integer(whole) => (whole.to_string().into(), "an integer"),
        ValueRef::Real(real) => (ryu::Buffer::new().format(real).into(), "a real"),
        ValueRef::Text(text) => (text.into(), "text"),
        ValueRef::Blob(bytes) => (bytes.into(), "a blob"),
    };
    if fits(value, data_type) {
        DatabaseValue::Plain(text)
    } else {
        DatabaseValue::Mistyped(text, kind)
    }
}
