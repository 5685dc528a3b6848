//! Partition values, as the log and the names of folders spell them.

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::TimestampMicrosecondType;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::error::{Error, Result};
use crate::types::render;

const IN_A_NAME: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// The first value as Delta spells it in `partitionValues`.
pub(super) fn value_text(column: &ArrayRef) -> Result<Option<String>> {
    let Some(text) = render::text(column, 0)? else {
        return Ok(None);
    };
    Ok(Some(
        match column
            .as_primitive_opt::<TimestampMicrosecondType>()
            .and_then(|times| times.value_as_datetime(0))
        {
            Some(time) => time.format("%Y-%m-%d %H:%M:%S%.6f").to_string(),
            None if text.is_empty() => {
                return Err(Error::data(
                    "an empty string cannot be a partition value: Delta would turn it into a null",
                )
                .with_hint("replace it, or partition by another column"));
            }
            None if column.data_type().is_floating() => text.replace("inf", "Infinity"),
            None => text,
        },
    ))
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
