//! Partition values, as the log and the names of folders spell them.

use arrow::array::{ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{DataType, Date32Type, TimestampMicrosecondType};
use chrono::{Datelike, NaiveDateTime};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::error::{Error, Result};
use crate::types::{self, convert, render};

const IN_A_NAME: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// The partition columns of some rows, with floats as text: `-0.0` equals `0.0`, and is another partition.
pub(super) fn keys(rows: &RecordBatch, partition_by: &[String]) -> Result<RecordBatch> {
    let mut fields = Vec::new();
    for name in partition_by {
        let data_type = rows.schema_ref().field_with_name(name)?.data_type();
        fields.push((
            name.as_str(),
            if data_type.is_floating() {
                DataType::Utf8
            } else {
                data_type.clone()
            },
        ));
    }
    convert::conform(rows, &types::schema(fields))
}

/// The first value as Delta spells it in `partitionValues`. One that readers would not get back is refused.
pub(super) fn value_text(column: &ArrayRef) -> Result<Option<String>> {
    let Some(shown) = render::text(column, 0)? else {
        return Ok(None);
    };
    let refusal = |why: &str| Error::data(why).with_hint("replace it, or partition by another column");
    let out_of_range = || {
        refusal(&format!(
            "{shown} cannot be a partition value: its year is not from 1 to 9999"
        ))
    };
    let in_range = |time: Option<NaiveDateTime>| {
        time.filter(|time| (1..=9999).contains(&time.year()))
            .ok_or_else(out_of_range)
    };
    let text = match column.data_type() {
        DataType::Date32 => in_range(column.as_primitive::<Date32Type>().value_as_datetime(0))?
            .date()
            .to_string(),
        DataType::Timestamp(_, zone) => {
            // Without the Z, Spark would read it in the zone of its session.
            let format = if zone.is_some() {
                "%Y-%m-%dT%H:%M:%S%.6fZ"
            } else {
                "%Y-%m-%d %H:%M:%S%.6f"
            };
            let time = column.as_primitive::<TimestampMicrosecondType>().value_as_datetime(0);
            in_range(time)?.format(format).to_string()
        }
        DataType::Binary => String::from_utf8(column.as_binary::<i32>().value(0).to_vec())
            .map_err(|_| refusal("bytes that are not UTF-8 cannot be a partition value"))?,
        DataType::Float32 | DataType::Float64 => shown.replace("inf", "Infinity"),
        _ => shown.clone(),
    };
    if text.is_empty() {
        return Err(refusal(
            "an empty string cannot be a partition value: Delta would turn it into a null",
        ));
    }
    Ok(Some(text))
}

/// A key or value as part of a folder's name. The log has the real value, so a long one can be cut.
fn folder_part(text: &str) -> String {
    let mut part = String::new();
    for letter in text.chars() {
        if part.len() < 100 {
            part.extend(utf8_percent_encode(letter.encode_utf8(&mut [0; 4]), IN_A_NAME));
        }
    }
    part
}

/// `key=value/`
pub(super) fn folder(key: &str, value: Option<&str>) -> String {
    let value = value.unwrap_or("__HIVE_DEFAULT_PARTITION__");
    format!("{}={}/", folder_part(key), folder_part(value))
}
