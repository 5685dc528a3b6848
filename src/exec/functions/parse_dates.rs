//! Reads text as dates or timestamps.

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::DataType;

use crate::error::Result;
use crate::text::date::DateFormat;
use crate::text::reading::{Chooser, Reading};
use crate::text::zone::Zone;
use crate::types::convert;

/// Reads text by the first of `formats` that fits; with none, as ISO 8601.
pub(crate) fn parse_dates(texts: &ArrayRef, to: &DataType, formats: &[String], zone: Option<&str>) -> Result<ArrayRef> {
    let mut reading = Reading {
        zone: zone.map(Zone::parse).transpose()?,
        ..Reading::new(to.clone(), Chooser::User)
    };
    if !formats.is_empty() {
        reading.dates = formats
            .iter()
            .map(|format| DateFormat::new(format))
            .collect::<Result<_>>()?;
    }
    let texts = convert::exactly(texts, &DataType::Utf8)?;
    reading.read(
        texts.as_string::<i32>().iter().map(|text| text.map(str::as_bytes)),
        &mut Vec::new(),
    )
}
