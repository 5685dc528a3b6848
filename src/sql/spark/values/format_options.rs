//! The options of the functions of JSON and CSV, and what the two formats share.

use arrow::datatypes::DataType;

use super::cast::{cast_value, or_null};
use super::date_pattern::DatePattern;
use super::scalar::Scalar;
use super::text::{decimal_with_exponent, scale_of, to_text};
use super::time::{ZoneId, day_of, midnight, parse_time};
use crate::error::{Error, Result};
use crate::sql::spark::refusal::unsupported;
use crate::text::excerpt;

const SHARED: &str = "dateFormat timestampFormat timestampNTZFormat timeZone mode columnNameOfCorruptRecord";

/// The entries of a map from names, in any case, to text.
#[derive(Clone, Copy)]
pub(crate) struct FormatOptions<'a>(&'a [Scalar]);

impl<'a> FormatOptions<'a> {
    /// Refuses all but the shared options and those that `own` lists.
    pub fn new(entries: &'a [Scalar], own: &str) -> Result<Self> {
        for name in entries.iter().map(|entry| entry.item(0).text()) {
            if !SHARED
                .split(' ')
                .chain(own.split(' '))
                .any(|known| known.eq_ignore_ascii_case(name))
            {
                return Err(unsupported(format_args!("the option `{name}` here")));
            }
        }
        Ok(Self(entries))
    }

    pub fn get(self, name: &str) -> Option<&'a str> {
        let found = self
            .0
            .iter()
            .find(|entry| entry.item(0).text().eq_ignore_ascii_case(name));
        found.map(|entry| entry.item(1).text())
    }

    pub fn flag(self, name: &str, default: bool) -> Result<bool> {
        let wrong = |_| Error::usage(format!("the option `{name}` must be true or false"));
        self.get(name)
            .map_or(Ok(default), |value| value.to_lowercase().parse().map_err(wrong))
    }

    /// The field of a struct that gets the text of a malformed record.
    pub fn corrupt_field(self) -> &'a str {
        self.get("columnNameOfCorruptRecord").unwrap_or("_corrupt_record")
    }

    /// What becomes of a record that was read only in part.
    pub fn malformed(self, text: &str, mut value: Scalar, data_type: &DataType) -> Result<Scalar> {
        match self.get("mode").map(str::to_uppercase).as_deref() {
            None | Some("PERMISSIVE") => {}
            Some("FAILFAST") => return Err(Error::data(format!("`{}` does not fit the schema", excerpt(text)))),
            Some(other) => return Err(unsupported(format_args!("the mode {other} here"))),
        }
        if let (Scalar::List(items), DataType::Struct(fields)) = (&mut value, data_type)
            && let Some((index, _)) = fields.find(self.corrupt_field())
        {
            items[index] = text.into();
        }
        Ok(value)
    }

    /// The pattern of a date or a timestamp if there is one, and the zone that it is shown in.
    fn time_format(self, data_type: &DataType) -> Result<(Option<&'a str>, Option<ZoneId>)> {
        Ok(match data_type {
            DataType::Date32 => (self.get("dateFormat"), None),
            DataType::Timestamp(_, None) => (self.get("timestampNTZFormat"), None),
            _ => (
                self.get("timestampFormat"),
                self.get("timeZone").map(ZoneId::named).transpose()?,
            ),
        })
    }

    /// A date or a timestamp, or null if the text is none.
    pub fn read_time(self, text: &str, to: &DataType) -> Result<Scalar> {
        let (pattern, zone) = self.time_format(to)?;
        let (local, own_zone) = match (pattern, parse_time(text)) {
            (Some(pattern), _) => match DatePattern::of(pattern)?.parse(text) {
                Ok(time) => time,
                Err(error) => return or_null(Err(error)),
            },
            (None, Some((_, Some(_)))) if matches!(to, DataType::Timestamp(_, None)) => return Ok(Scalar::Null),
            (None, Some(time)) if zone.is_some() => time,
            (None, _) => return or_null(cast_value(&text.into(), &DataType::Utf8, to)),
        };
        Ok(Scalar::Int(match (to, own_zone.or(zone)) {
            (DataType::Date32, _) => day_of(local),
            (DataType::Timestamp(_, Some(_)), Some(zone)) => zone.instant(local)?,
            _ => local,
        }))
    }

    /// A value that is not null, without quotes.
    pub fn write(self, value: &Scalar, data_type: &DataType) -> Result<String> {
        let (micros, usual) = match (value, data_type) {
            (Scalar::Int(days), DataType::Date32) => (midnight(*days)?, "yyyy-MM-dd"),
            (Scalar::Int(micros), DataType::Timestamp(_, None)) => (*micros, "yyyy-MM-dd'T'HH:mm:ss.SSS"),
            (Scalar::Int(micros), DataType::Timestamp(..)) => (*micros, "yyyy-MM-dd'T'HH:mm:ss.SSSXXX"),
            (Scalar::Decimal(value), _) => return Ok(decimal_with_exponent(*value, scale_of(data_type))),
            _ => return to_text(value, data_type),
        };
        let (pattern, zone) = self.time_format(data_type)?;
        DatePattern::of(pattern.unwrap_or(usual))?.format(micros, zone)
    }
}
