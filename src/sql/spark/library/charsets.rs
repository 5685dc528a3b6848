//! From text to bytes, and back.

use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD, Engine};

use super::function::{RowArguments, SparkFunction, ok, strict};
use crate::error::{Error, Result};
use crate::sql::spark::refusal::unsupported;
use crate::sql::spark::values::scalar::Scalar;

pub(super) static FUNCTIONS: &[SparkFunction] = &[
    strict("encode(string, string) binary", encode),
    strict("decode(binary, string) string", decode),
    strict("is_valid_utf8(binary) boolean", |row| {
        ok(str::from_utf8(row.get(0).bytes()).is_ok())
    }),
    strict("make_valid_utf8(binary) string", |row| {
        ok(String::from_utf8_lossy(row.get(0).bytes()).into_owned())
    }),
    strict("try_validate_utf8(binary) string", |row| {
        ok(str::from_utf8(row.get(0).bytes()).ok())
    }),
    strict("validate_utf8(binary) string", |row| {
        ok(str::from_utf8(row.get(0).bytes()).map_err(|_| not_in("UTF-8"))?)
    }),
    strict("base64(binary) string", |row| {
        let lines: Vec<String> = row
            .get(0)
            .bytes()
            .chunks(57)
            .map(|line| BASE64_STANDARD.encode(line))
            .collect();
        ok(lines.join("\r\n"))
    }),
    strict("unbase64(string) binary", |row| {
        let letters = row
            .text(0)
            .bytes()
            .filter(|byte| byte.is_ascii_alphanumeric() || b"+/".contains(byte));
        let bytes = BASE64_STANDARD_NO_PAD.decode(letters.collect::<Vec<u8>>());
        bytes
            .map(Scalar::Bytes)
            .map_err(|error| Error::data(format!("unbase64(): {error}")))
    }),
    strict("#from_base64(string) binary", |row| {
        let letters: String = row.text(0).split_whitespace().collect();
        let bytes = BASE64_STANDARD_NO_PAD.decode(letters.trim_end_matches('='));
        bytes
            .map(Scalar::Bytes)
            .map_err(|error| Error::data(format!("to_binary(): {error}")))
    }),
];

fn not_in(charset: &str) -> Error {
    Error::data(format!("a value is not valid in the character set {charset}"))
}

fn encode(row: &RowArguments) -> Result<Scalar> {
    let (text, charset) = (row.text(0), row.text(1));
    let bytes = match charset.to_uppercase().as_str() {
        "UTF-8" => Some(text.into()),
        "US-ASCII" => text.is_ascii().then(|| text.into()),
        "ISO-8859-1" => text.chars().map(|letter| u8::try_from(letter).ok()).collect(),
        "UTF-16" if text.is_empty() => Some(Vec::new()),
        "UTF-16" => Some(
            [0xFEFF]
                .into_iter()
                .chain(text.encode_utf16())
                .flat_map(u16::to_be_bytes)
                .collect(),
        ),
        "UTF-16BE" => Some(text.encode_utf16().flat_map(u16::to_be_bytes).collect()),
        "UTF-16LE" => Some(text.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        "UTF-32" => Some(
            text.chars()
                .flat_map(|letter| u32::from(letter).to_be_bytes())
                .collect(),
        ),
        _ => return Err(unsupported(format_args!("the character set {charset}"))),
    };
    bytes.map(Scalar::Bytes).ok_or_else(|| not_in(charset))
}

fn decode(row: &RowArguments) -> Result<Scalar> {
    let (bytes, charset) = (row.get(0).bytes(), row.text(1));
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| match bytes.as_chunks::<2>() {
        (units, []) => char::decode_utf16(units.iter().copied().map(unit))
            .map(|letter| letter.ok())
            .collect(),
        _ => None,
    };
    let text: Option<String> = match (charset.to_uppercase().as_str(), bytes) {
        ("UTF-8", _) => String::from_utf8(bytes.into()).ok(),
        ("US-ASCII", _) => String::from_utf8(bytes.into()).ok().filter(|text| text.is_ascii()),
        ("ISO-8859-1", _) => Some(bytes.iter().copied().map(char::from).collect()),
        ("UTF-16", [0xFF, 0xFE, units @ ..]) | ("UTF-16LE", units) => utf16(units, u16::from_le_bytes),
        ("UTF-16", [0xFE, 0xFF, units @ ..]) | ("UTF-16" | "UTF-16BE", units) => utf16(units, u16::from_be_bytes),
        ("UTF-32", [0, 0, 0xFE, 0xFF, units @ ..] | units) => match units.as_chunks::<4>() {
            (units, []) => units
                .iter()
                .map(|unit| char::from_u32(u32::from_be_bytes(*unit)))
                .collect(),
            _ => None,
        },
        _ => return Err(unsupported(format_args!("the character set {charset}"))),
    };
    ok(text.ok_or_else(|| not_in(charset))?)
}
