//! MySQL's types and values.

use arrow::datatypes::DataType;
use chrono::{DateTime, NaiveDate};
use mysql_async::consts::{ColumnFlags, ColumnType};
use mysql_async::{Column, Value};

use crate::source::database::interface::DatabaseColumn;
use crate::source::database::value::DatabaseValue;
use crate::text::number::Number;
use crate::types;

/// The character set of bytes that are no text.
const BINARY: u16 = 63;

/// It holds every unsigned integer of 64 bits.
const UNSIGNED_LONG: DataType = DataType::Decimal128(20, 0);

const NO_DAY: &str = "no day of the calendar; --nulls can name it, and --types COLUMN=string keeps it";

/// The type that holds every value of the column. What Delta has no exact type for is text.
pub(super) fn described(column: &Column) -> DatabaseColumn {
    use ColumnType::*;
    let own = column.column_type();
    let is_unsigned = column.flags().contains(ColumnFlags::UNSIGNED_FLAG);
    let is_decimal = matches!(own, MYSQL_TYPE_DECIMAL | MYSQL_TYPE_NEWDECIMAL);
    let data_type = match (own, is_unsigned) {
        (MYSQL_TYPE_TINY, false) => DataType::Int8,
        (MYSQL_TYPE_TINY | MYSQL_TYPE_YEAR, _) | (MYSQL_TYPE_SHORT, false) => DataType::Int16,
        (MYSQL_TYPE_SHORT | MYSQL_TYPE_INT24, _) | (MYSQL_TYPE_LONG, false) => DataType::Int32,
        (MYSQL_TYPE_LONG, _) | (MYSQL_TYPE_LONGLONG, false) => DataType::Int64,
        (MYSQL_TYPE_LONGLONG, _) => UNSIGNED_LONG,
        (MYSQL_TYPE_BIT, _) => match column.column_length() {
            1 => DataType::Boolean,
            ..64 => DataType::Int64,
            _ => UNSIGNED_LONG,
        },
        (MYSQL_TYPE_FLOAT, _) => DataType::Float32,
        (MYSQL_TYPE_DOUBLE, _) => DataType::Float64,
        _ if is_decimal => decimal_type(column, is_unsigned),
        (MYSQL_TYPE_DATE | MYSQL_TYPE_NEWDATE, _) => DataType::Date32,
        (MYSQL_TYPE_DATETIME, _) => types::TIMESTAMP_NTZ,
        (MYSQL_TYPE_TIMESTAMP, _) => types::timestamp(),
        (MYSQL_TYPE_TIME | MYSQL_TYPE_JSON | MYSQL_TYPE_NULL, _) => DataType::Utf8,
        _ if column.character_set() == BINARY => DataType::Binary,
        _ => DataType::Utf8,
    };
    let name = format!("{own:?}").replace("MYSQL_TYPE_", "").to_lowercase();
    let server_type = format!("{name}({})", column.decimals());
    DatabaseColumn {
        is_decimal,
        ..DatabaseColumn::new(&column.name_str(), data_type, server_type)
    }
}

/// The length of a decimal counts its point and its sign.
fn decimal_type(column: &Column, is_unsigned: bool) -> DataType {
    let scale = u32::from(column.decimals());
    let marks = u32::from(scale > 0) + u32::from(!is_unsigned);
    match column.column_length().saturating_sub(marks).max(scale) {
        precision @ 1..=38 => DataType::Decimal128(precision as u8, scale as i8),
        _ => DataType::Utf8,
    }
}

/// The SQL for a column's exact value, if that is not just its name.
pub(super) fn exact_value(column: &Column, name: &str) -> Option<String> {
    match column.column_type() {
        // As it is, it would come in the session's zone, where an hour may repeat. Its zero date is 0.
        ColumnType::MYSQL_TYPE_TIMESTAMP => Some(format!("CAST(IF({name} = 0, 0, UNIX_TIMESTAMP({name})) AS CHAR)")),
        // Some expressions give bits as bytes, and others as digits.
        ColumnType::MYSQL_TYPE_BIT => Some(format!("CAST({name} AS UNSIGNED)")),
        _ => None,
    }
}

/// The [`exact_value`] of an instant, followed by `?` if another instant has the same local time.
pub(super) fn marked_instant(exact: &str, name: &str) -> String {
    let local = |shift: i32| format!("FROM_UNIXTIME(UNIX_TIMESTAMP({name}) + {shift})");
    let others = [-7200, -3600, -1800, 1800, 3600, 7200].map(local).join(", ");
    format!("CONCAT({exact}, IF({} IN ({others}), '?', ''))", local(0))
}

/// Removes the mark of [`marked_instant`], and gives whether there was one.
pub(super) fn take_mark(value: &mut Value) -> bool {
    match value {
        Value::Bytes(text) => text.pop_if(|last| *last == b'?').is_some(),
        _ => false,
    }
}

/// A value of a column, or of its [`exact_value`]. `as_text` keeps a date that the calendar lacks.
pub(super) fn converted(value: Value, column: &Column, as_text: bool) -> DatabaseValue {
    let no_day = |text: String| {
        if as_text {
            DatabaseValue::of_text(text)
        } else {
            DatabaseValue::Mistyped(text.into(), NO_DAY)
        }
    };
    match value {
        Value::NULL => DatabaseValue::Null,
        Value::Bytes(seconds) if column.column_type() == ColumnType::MYSQL_TYPE_TIMESTAMP => {
            let micros = Number::parse(&seconds).and_then(|seconds| seconds.scaled(6)?.try_into().ok());
            match micros.and_then(DateTime::from_timestamp_micros) {
                _ if micros == Some(0) => no_day("0000-00-00 00:00:00".into()),
                Some(instant) => DatabaseValue::of_text(instant.format("%FT%T%.fZ")),
                None => DatabaseValue::Mistyped(seconds, "no time"),
            }
        }
        Value::Bytes(bytes) => DatabaseValue::Plain(bytes),
        Value::Int(number) => DatabaseValue::of_text(number),
        Value::UInt(number) => DatabaseValue::of_text(number),
        Value::Float(number) => DatabaseValue::of_float(number),
        Value::Double(number) => DatabaseValue::of_float(number),
        Value::Date(year, month, day, hour, minute, second, micros) => {
            let mut text = format!("{year:04}-{month:02}-{day:02}");
            let is_day = NaiveDate::from_ymd_opt(year.into(), month.into(), day.into()).is_some();
            if column.column_type() == ColumnType::MYSQL_TYPE_DATETIME {
                // One marker of null is enough for the zero dates of every precision.
                let digits = if is_day || micros > 0 { column.decimals() } else { 0 };
                text += &format!(" {hour:02}:{minute:02}:{second:02}{}", fraction(micros, digits));
            }
            if is_day {
                DatabaseValue::of_text(text)
            } else {
                no_day(text)
            }
        }
        Value::Time(is_negative, days, hours, minutes, seconds, micros) => {
            let sign = if is_negative { "-" } else { "" };
            let hours = u64::from(days) * 24 + u64::from(hours);
            let fraction = fraction(micros, column.decimals());
            DatabaseValue::of_text(format_args!("{sign}{hours:02}:{minutes:02}:{seconds:02}{fraction}"))
        }
    }
}

/// With the column's digits, or as many more as the value has.
fn fraction(micros: u32, digits: u8) -> String {
    let all = format!("{micros:06}");
    match usize::from(digits.min(6)).max(all.trim_end_matches('0').len()) {
        0 => String::new(),
        length => format!(".{}", &all[..length]),
    }
}
