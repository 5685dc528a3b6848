//! Writes Avro container files. Iceberg needs field ids in the schema and its own keys in the header, and the writer of
//! `arrow-avro` drops both.

use std::io::Write;

use flate2::Compression;
use flate2::write::DeflateEncoder;
use serde_json::{Value, json};

use crate::error::Result;

/// Values in Avro's binary encoding, one after the other.
#[derive(Default)]
pub(super) struct AvroBytes(Vec<u8>);

impl AvroBytes {
    /// An `int` is written in the same way.
    pub fn long(&mut self, number: i64) {
        let mut zigzag = ((number << 1) ^ (number >> 63)).cast_unsigned();
        while zigzag >= 0x80 {
            self.0.push(zigzag as u8 | 0x80);
            zigzag >>= 7;
        }
        self.0.push(zigzag as u8);
    }

    pub fn count(&mut self, count: u64) {
        self.long(count.cast_signed());
    }

    /// A `bytes` or a `string`.
    pub fn sized(&mut self, bytes: impl AsRef<[u8]>) {
        self.count(bytes.as_ref().len() as u64);
        self.fixed(bytes.as_ref());
    }

    pub fn fixed(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    /// Starts the value of an [`optional`] field.
    pub fn is_present(&mut self, is_present: bool) {
        self.long(is_present.into());
    }

    /// An `array`, or a `map` whose items are its pairs.
    pub fn items<T>(&mut self, items: &[T], mut write: impl FnMut(&mut Self, &T)) {
        if !items.is_empty() {
            self.count(items.len() as u64);
        }
        for item in items {
            write(self, item);
        }
        self.long(0);
    }

    /// The file that holds these bytes as `records` records.
    pub fn into_file(self, records: usize, schema: &Value, mut header: Vec<(&str, String)>) -> Result<Vec<u8>> {
        header.extend([("avro.schema", schema.to_string()), ("avro.codec", "deflate".into())]);
        let marker = uuid::Uuid::new_v4().into_bytes();
        let mut file = Self(b"Obj\x01".to_vec());
        file.items(&header, |file, (key, value)| {
            file.sized(key);
            file.sized(value);
        });
        file.fixed(&marker);
        if records > 0 {
            let mut block = DeflateEncoder::new(Vec::new(), Compression::fast());
            block.write_all(&self.0)?;
            file.count(records as u64);
            file.sized(block.finish()?);
            file.fixed(&marker);
        }
        Ok(file.0)
    }
}

pub(super) fn record(name: &str, fields: Vec<Value>) -> Value {
    json!({ "type": "record", "name": name, "fields": fields })
}

pub(super) fn required(id: i64, name: &str, kind: impl Into<Value>) -> Value {
    let kind: Value = kind.into();
    json!({ "name": name, "type": kind, "field-id": id })
}

pub(super) fn optional(id: i64, name: &str, kind: impl Into<Value>) -> Value {
    let kind: Value = kind.into();
    json!({ "name": name, "type": ["null", kind], "default": null, "field-id": id })
}

/// A name with only the letters that Avro allows, escaped as Iceberg's own writers do.
pub(super) fn avro_name(name: &str) -> String {
    let escaped = |(position, letter): (usize, char)| match letter {
        '0'..='9' if position == 0 => format!("_{letter}"),
        '0'..='9' | 'a'..='z' | 'A'..='Z' | '_' => letter.to_string(),
        _ => format!("_x{:X}", u32::from(letter)),
    };
    name.chars().enumerate().map(escaped).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn longs_are_as_in_the_specification_of_avro() {
        let mut bytes = AvroBytes::default();
        for number in [0, -1, 1, -64, 64] {
            bytes.long(number);
        }
        assert_eq!(bytes.0, [0x00, 0x01, 0x02, 0x7f, 0x80, 0x01]);
    }
}
