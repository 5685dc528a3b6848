//! Whether a number, given as its text, fits a column of numbers.

use super::target::{DecimalDigits, Fitted, TargetSystem, TargetValue};
use crate::text::counted;
use crate::text::number::{Number, special_double};
use crate::text::reading::same_float;

fn number(text: &str) -> Fitted<Number<'_>> {
    let number = Number::parse(text.as_bytes()).ok_or("it is not a finite number")?;
    if number.is_identifier() {
        return Err("as a number it would lose its leading zero or plus".into());
    }
    Ok(number)
}

/// The digits from the first to the last that is not zero, and how many places after the point the last one is.
fn significant_digits(text: &str) -> Fitted<(String, i32)> {
    let scale = number(text)?.scale();
    let mantissa = text.split(['e', 'E']).next().unwrap_or(text);
    let digits: String = mantissa.chars().filter(char::is_ascii_digit).collect();
    let trailing_zeros = digits.len() - digits.trim_end_matches('0').len();
    Ok((digits.trim_matches('0').into(), scale - trailing_zeros as i32))
}

pub(super) fn integer(text: &str, least: i128, most: i128) -> Fitted {
    let number = number(text)?;
    match number.scaled(0) {
        Some(value) if (least..=most).contains(&value) => Ok(TargetValue::Integer(value)),
        None if significant_digits(text)?.1 > 0 => Err("it has a fraction".into()),
        _ => Err(format!("it is not from {least} to {most}")),
    }
}

/// Gives it without an exponent or spare zeros, of which MySQL would warn.
fn within_digits(text: &str, DecimalDigits { precision, scale }: DecimalDigits) -> Fitted<String> {
    let (digits, places) = significant_digits(text)?;
    if digits.is_empty() {
        return Ok("0".into());
    }
    if places > scale {
        return Err(match u64::try_from(scale) {
            Ok(scale) => format!("it has more than {} after the point", counted(scale, "digit")),
            Err(_) => format!("it is not a multiple of 1e{}", -scale),
        });
    }
    if digits.len() as i32 - places > precision - scale {
        return Err("it is too large".into());
    }
    let sign = if text.starts_with('-') { "-" } else { "" };
    let width = places.unsigned_abs() as usize;
    if places <= 0 {
        return Ok(format!("{sign}{digits}{}", "0".repeat(width)));
    }
    let padded = format!("{digits:0>0$}", width + 1);
    let (whole, fraction) = padded.split_at(padded.len() - width);
    Ok(format!("{sign}{whole}.{fraction}"))
}

pub(super) fn decimal(text: &str, digits: Option<DecimalDigits>, system: TargetSystem) -> Fitted {
    let special = special_double(text.as_bytes()).filter(|_| system == TargetSystem::Postgres);
    Ok(TargetValue::Text(match (special, digits) {
        (Some(special), _) if special.is_nan() || digits.is_none() => text.into(),
        (_, Some(digits)) => within_digits(text, digits)?,
        (_, None) => number(text).map(|_| text.into())?,
    }))
}

/// An amount that `is_text` may also be spelt as the server's locale spells it, as in `$1,234.50`.
pub(super) fn money(text: &str, scale: i32, has_decimal_comma: bool, is_text: bool) -> Fitted {
    let point = if has_decimal_comma { "," } else { "." };
    let digits = DecimalDigits { precision: 19, scale };
    if !is_text || Number::parse(text.as_bytes()).is_some() {
        return Ok(TargetValue::Text(within_digits(text, digits)?.replace('.', point)));
    }
    let after_point = text.split_once(point).map_or("", |(_, after)| after);
    let fraction: String = after_point.chars().filter(char::is_ascii_digit).collect();
    within_digits(&format!("0.{fraction}"), digits)?;
    Ok(TargetValue::Text(text.into()))
}

/// The double that is this number, or that prints as it.
pub(super) fn double(text: &str) -> Fitted<f64> {
    if let Some(special) = special_double(text.as_bytes()) {
        return Ok(special);
    }
    let number = number(text)?;
    let double = match number.scaled(0).filter(|_| !text.contains(['e', 'E'])) {
        Some(whole) => number.nearest_double().filter(|double| *double as i128 == whole),
        None => number.double(),
    };
    double.ok_or_else(|| "a double does not keep all of its digits".into())
}

pub(super) fn float(double: f64, is_single: bool, system: TargetSystem) -> Fitted {
    match system {
        TargetSystem::Mysql if !double.is_finite() => Err("MySQL has no NaN and no infinity".into()),
        TargetSystem::Sqlite if double.is_nan() => Err("SQLite would store NaN as null".into()),
        _ if !is_single => Ok(TargetValue::Double(double)),
        _ if same_float(double as f32, double) => Ok(TargetValue::Double((double as f32).into())),
        _ => Err("a float of four bytes does not keep all of its digits".into()),
    }
}

/// Whether SQLite makes a number of this text in a column whose affinity is for numbers.
pub(super) fn is_number_to_sqlite(text: &str) -> bool {
    // It stops reading at a NUL.
    let text = text.split('\0').next().unwrap_or(text);
    let text = text.trim_matches([' ', '\t', '\n', '\x0b', '\x0c', '\r']);
    text.parse::<f64>().is_ok() && special_double(text.as_bytes()).is_none()
}
