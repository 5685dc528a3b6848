//! `format_string`, which is Java's `String.format`.

use std::sync::LazyLock;

use arrow::datatypes::DataType;
use regex::Regex;

use super::formats::with_commas;
use super::function::{RowArguments, SparkFunction, length_to_make, ok, sees_nulls};
use crate::error::{Error, Result};
use crate::exec::functions::decimals::{DecimalSize, Rounding, Unscaled};
use crate::sql::spark::refusal::unsupported;
use crate::sql::spark::values::scalar::Scalar;
use crate::sql::spark::values::text::{decimal_with_exponent, plain_number, scale_of, to_text};

pub(super) static FUNCTIONS: &[SparkFunction] =
    &[sees_nulls("format_string printf(string, any...) string", format_string)];

struct FormatSpecifier<'a> {
    flags: &'a str,
    width: i64,
    precision: Option<u8>,
    /// In lower case.
    conversion: String,
}

fn format_string(row: &RowArguments) -> Result<Scalar> {
    static SPECIFIER: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r"%((?:[0-9]+\$)?)([-+0,# (<]*)([0-9]*)((?:\.[0-9]{1,2})?)(.?)").ok());
    let (Some(format), Some(specifiers)) = (row.get(0).present().map(Scalar::text), SPECIFIER.as_ref()) else {
        return Ok(Scalar::Null);
    };
    let mut text = String::new();
    let (mut end, mut index, mut in_turn) = (0, 0, 0);
    for found in specifiers.captures_iter(format) {
        let (whole, [place, flags, width, precision, conversion]) = found.extract();
        let start = found.get(0).map_or(end, |whole| whole.start());
        text.push_str(&format[end..start]);
        end = start + whole.len();
        if let "%%" | "%n" = whole {
            text.push(if whole == "%n" { '\n' } else { '%' });
            continue;
        }
        if let Some(place) = place.strip_suffix('$') {
            index = place.parse().unwrap_or(0);
        } else if !flags.contains('<') {
            in_turn += 1;
            index = in_turn;
        }
        if !(1..row.values.len()).contains(&index) {
            return Err(Error::usage(format!("format_string() has no argument for {whole}")));
        }
        let specifier = FormatSpecifier {
            flags,
            width: width.parse().unwrap_or(0),
            precision: precision.trim_start_matches('.').parse().ok(),
            conversion: conversion.to_lowercase(),
        };
        length_to_make(specifier.width)?;
        let value = specifier.write(row.get(index), &row.types[index]);
        let value = value.ok_or_else(|| unsupported(format_args!("{whole} for this value in format_string()")))?;
        text.push_str(&if conversion == specifier.conversion {
            value
        } else {
            value.to_uppercase()
        });
    }
    ok(text + &format[end..])
}

impl FormatSpecifier<'_> {
    fn write(&self, value: &Scalar, data_type: &DataType) -> Option<String> {
        let text = match (self.conversion.as_str(), value) {
            ("b", _) => (!matches!(value, Scalar::Null | Scalar::Bool(false))).to_string(),
            // A date or a time too is the number that Spark stores.
            ("s", Scalar::Int(value)) => value.to_string(),
            ("s", Scalar::Decimal(value)) => decimal_with_exponent(*value, scale_of(data_type)),
            (_, Scalar::List(_) | Scalar::Bytes(_)) => return None,
            ("s", _) | ("d" | "x" | "o" | "c" | "e" | "f" | "g", Scalar::Null) => to_text(value, data_type).ok()?,
            ("c", Scalar::Int(code)) => char::from_u32((*code).try_into().ok()?)?.into(),
            ("d", Scalar::Int(value)) => return Some(self.number(*value < 0, "", &value.unsigned_abs().to_string())),
            ("x" | "o", Scalar::Int(value)) => {
                let bits = value.cast_unsigned() & (u64::MAX >> (64 - 8 * data_type.primitive_width()?.min(8)));
                let (prefix, digits) = if self.conversion == "x" {
                    ("0x", format!("{bits:x}"))
                } else {
                    ("0", format!("{bits:o}"))
                };
                return Some(self.number(false, if self.flags.contains('#') { prefix } else { "" }, &digits));
            }
            ("e" | "f" | "g", Scalar::Float(number)) if !number.is_finite() => {
                return Some(self.pad(&to_text(value, data_type).ok()?));
            }
            ("e" | "f" | "g", Scalar::Float(number)) => {
                return Some(self.number(number.is_sign_negative(), "", &self.float(number.abs())?));
            }
            _ => return None,
        };
        let most = self.precision.map_or(usize::MAX, usize::from);
        Some(self.pad(&text.chars().take(most).collect::<String>()))
    }

    /// It is rounded as it is written, so 2.675 gives 2.68.
    fn float(&self, size: f64) -> Option<String> {
        let number = Unscaled::of_double(size)?;
        let precision = i32::from(self.precision.unwrap_or(6));
        let with_places = |number: Unscaled, places| number.rescale(places, Rounding::HalfUp);
        let exponent_of = |number: Unscaled| {
            let digits = DecimalSize::holding(Unscaled { scale: 0, ..number }).precision;
            if size == 0.0 { 0 } else { digits - 1 - number.scale }
        };
        let places = match self.conversion.as_str() {
            "f" => return with_places(number, precision).map(plain_number),
            "g" => (precision - 1).max(0),
            _ => precision,
        };
        let rounded = with_places(number, places - exponent_of(number))?;
        let exponent = exponent_of(rounded);
        if self.conversion == "g" && (-4..=places).contains(&exponent) {
            return with_places(rounded, places - exponent).map(plain_number);
        }
        let mantissa = with_places(
            Unscaled {
                scale: rounded.scale + exponent,
                ..rounded
            },
            places,
        )?;
        Some(format!("{}e{exponent:+03}", plain_number(mantissa)))
    }

    fn number(&self, is_negative: bool, prefix: &str, digits: &str) -> String {
        let has = |flag| self.flags.contains(flag);
        let (before, after) = match is_negative {
            true if has('(') => ("(", ")"),
            true => ("-", ""),
            false if has('+') => ("+", ""),
            false if has(' ') => (" ", ""),
            false => (prefix, ""),
        };
        let digits = if has(',') {
            with_commas(digits, 3)
        } else {
            digits.into()
        };
        let missing = self.width - (before.len() + digits.len() + after.len()) as i64;
        let zeros = "0".repeat(if has('0') { missing.max(0) as usize } else { 0 });
        self.pad(&format!("{before}{zeros}{digits}{after}"))
    }

    fn pad(&self, text: &str) -> String {
        let spaces = " ".repeat((self.width - text.encode_utf16().count() as i64).max(0) as usize);
        if self.flags.contains('-') {
            format!("{text}{spaces}")
        } else {
            spaces + text
        }
    }
}
