//! From a variant's bytes to JSON text.

use arrow::datatypes::{Decimal128Type, DecimalType};
use base64::Engine;
use chrono::{DateTime, NaiveTime, SecondsFormat, Utc};
use serde_json::Value;

use crate::error::{Error, Result};

/// As deep as a value may be nested.
pub(super) const MOST_LEVELS: usize = 200;

pub(super) struct Decoder<'a> {
    metadata: &'a [u8],
    pub json: String,
    /// The name of a type that was met, and that JSON lacks.
    pub type_beyond_json: Option<&'static str>,
}

/// The unsigned number in `width` bytes at a position.
fn number(bytes: &[u8], position: usize, width: usize) -> Option<usize> {
    let bytes = bytes.get(position..position.checked_add(width)?)?;
    Some(
        bytes
            .iter()
            .rev()
            .fold(0, |number, byte| number << 8 | usize::from(*byte)),
    )
}

fn fixed<const N: usize>(bytes: &[u8]) -> Option<[u8; N]> {
    bytes.first_chunk().copied()
}

/// The bytes that follow their length.
fn sized(bytes: &[u8]) -> Option<&[u8]> {
    bytes.get(4..)?.get(..number(bytes, 0, 4)?)
}

fn quoted(text: &str) -> String {
    Value::from(text).to_string()
}

impl<'a> Decoder<'a> {
    pub fn run(metadata: &'a [u8], value: &[u8]) -> Result<Self> {
        let mut decoder = Self {
            metadata,
            json: String::new(),
            type_beyond_json: None,
        };
        match decoder.value(value, 0) {
            Some(()) => Ok(decoder),
            None => Err(Error::data(
                "a variant is damaged, too deep, or of a type that limno does not know",
            )),
        }
    }

    fn key(&self, id: usize) -> Option<&'a str> {
        let header = self.metadata.first().filter(|header| **header & 0x0f == 1)?;
        let width = usize::from(header >> 6) + 1;
        let count = number(self.metadata, 1, width).filter(|count| id < *count)?;
        let offset = |id: usize| number(self.metadata, 1 + width * (id + 1), width);
        let keys = self.metadata.get(1 + width * (count + 2)..)?;
        str::from_utf8(keys.get(offset(id)?..offset(id + 1)?)?).ok()
    }

    fn value(&mut self, bytes: &[u8], level: usize) -> Option<()> {
        let (first, body) = bytes.split_first().filter(|_| level <= MOST_LEVELS)?;
        let header = usize::from(first >> 2);
        let text = match first & 3 {
            0 => self.primitive(header, body)?,
            1 => quoted(str::from_utf8(body.get(..header)?).ok()?),
            2 => {
                return self.members(
                    body,
                    header >> 4 & 1 == 1,
                    (header >> 2 & 3) + 1,
                    (header & 3) + 1,
                    level,
                );
            }
            _ => return self.members(body, header >> 2 & 1 == 1, 0, (header & 3) + 1, level),
        };
        self.json += &text;
        Some(())
    }

    /// An object, or an array, whose members have no ids.
    fn members(
        &mut self,
        body: &[u8],
        is_large: bool,
        id_width: usize,
        offset_width: usize,
        level: usize,
    ) -> Option<()> {
        let ids = if is_large { 4 } else { 1 };
        let count = number(body, 0, ids)?;
        let offsets = ids + count * id_width;
        let values = body.get(offsets + (count + 1) * offset_width..)?;
        let is_object = id_width > 0;
        self.json.push(if is_object { '{' } else { '[' });
        for member in 0..count {
            if member > 0 {
                self.json.push(',');
            }
            if is_object {
                let key = self.key(number(body, ids + member * id_width, id_width)?)?;
                self.json += &quoted(key);
                self.json.push(':');
            }
            let offset = number(body, offsets + member * offset_width, offset_width)?;
            self.value(values.get(offset..)?, level + 1)?;
        }
        self.json.push(if is_object { '}' } else { ']' });
        Some(())
    }

    fn primitive(&mut self, type_id: usize, body: &[u8]) -> Option<String> {
        let decimal = |digits: i128| {
            let scale = body.first().filter(|scale| **scale <= 38)?;
            Some(Decimal128Type::format_decimal(digits, 39, scale.cast_signed()))
        };
        Some(match type_id {
            0 => "null".into(),
            1 => "true".into(),
            2 => "false".into(),
            3 => i8::from_le_bytes(fixed(body)?).to_string(),
            4 => i16::from_le_bytes(fixed(body)?).to_string(),
            5 => i32::from_le_bytes(fixed(body)?).to_string(),
            6 => i64::from_le_bytes(fixed(body)?).to_string(),
            // The exponent tells a double from a decimal.
            7 if f64::from_le_bytes(fixed(body)?).is_finite() => format!("{:e}", f64::from_le_bytes(fixed(body)?)),
            8 => decimal(i32::from_le_bytes(fixed(body.get(1..)?)?).into())?,
            9 => decimal(i64::from_le_bytes(fixed(body.get(1..)?)?).into())?,
            10 => decimal(i128::from_le_bytes(fixed(body.get(1..)?)?))?,
            14 if f32::from_le_bytes(fixed(body)?).is_finite() => {
                self.type_beyond_json = Some("float");
                format!("{:e}", f32::from_le_bytes(fixed(body)?))
            }
            16 => quoted(str::from_utf8(sized(body)?).ok()?),
            _ => {
                let (name, text) = beyond_json(type_id, body)?;
                self.type_beyond_json = Some(name);
                quoted(&text)
            }
        })
    }
}

/// The name of a type that JSON lacks, and the value as text.
fn beyond_json(type_id: usize, body: &[u8]) -> Option<(&'static str, String)> {
    let long = || fixed(body).map(i64::from_le_bytes);
    let instant = |time: DateTime<Utc>| ("timestamp", time.to_rfc3339_opts(SecondsFormat::AutoSi, true));
    let local = |time: DateTime<Utc>| ("timestamp_ntz", time.format("%Y-%m-%dT%H:%M:%S%.f").to_string());
    Some(match type_id {
        7 => ("double that is no number", f64::from_le_bytes(fixed(body)?).to_string()),
        11 => {
            let days = i64::from(i32::from_le_bytes(fixed(body)?));
            (
                "date",
                DateTime::from_timestamp(days * 86_400, 0)?.date_naive().to_string(),
            )
        }
        12 => instant(DateTime::from_timestamp_micros(long()?)?),
        13 => local(DateTime::from_timestamp_micros(long()?)?),
        14 => ("float", f32::from_le_bytes(fixed(body)?).to_string()),
        15 => ("binary", base64::engine::general_purpose::STANDARD.encode(sized(body)?)),
        17 => (
            "time",
            (NaiveTime::MIN + chrono::TimeDelta::microseconds(long()?)).to_string(),
        ),
        18 => instant(DateTime::from_timestamp_nanos(long()?)),
        19 => local(DateTime::from_timestamp_nanos(long()?)),
        20 => ("uuid", uuid::Uuid::from_bytes(fixed(body)?).to_string()),
        _ => return None,
    })
}
