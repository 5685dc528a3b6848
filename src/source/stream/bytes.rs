//! Reads the parts that Avro's and Protocol Buffers' encodings are made of, and bytes within JSON.

use base64::Engine;
use serde::{Deserialize, Deserializer};

/// The bytes that are left. A read that does not fit in them gives nothing.
pub(in crate::source) struct ByteReader<'a>(pub &'a [u8]);

impl<'a> ByteReader<'a> {
    pub fn take(&mut self, length: u64) -> Option<&'a [u8]> {
        let (taken, rest) = self.0.split_at_checked(usize::try_from(length).ok()?)?;
        self.0 = rest;
        Some(taken)
    }

    /// A number of up to 64 bits, in groups of seven, lowest first.
    pub fn varint(&mut self) -> Option<u64> {
        let mut number = 0_u128;
        for shift in (0..64).step_by(7) {
            let byte = self.take(1)?[0];
            number |= u128::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return number.try_into().ok();
            }
        }
        None
    }

    /// A varint whose lowest bit is its sign.
    pub fn zigzag(&mut self) -> Option<i64> {
        let number = self.varint()?;
        Some((number >> 1).cast_signed() ^ -(number & 1).cast_signed())
    }
}

/// Reads a JSON string as the bytes that it encodes.
pub(in crate::source) fn from_base64<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
    let text = String::deserialize(deserializer)?;
    base64::prelude::BASE64_STANDARD
        .decode(text)
        .map_err(serde::de::Error::custom)
}
