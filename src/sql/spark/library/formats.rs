//! Numbers as text in a chosen form.

use super::function::{RowArguments, SparkFunction, ok, strict};
use crate::error::{Error, Result};
use crate::exec::functions::decimals::{Rounding, Unscaled};
use crate::sql::spark::refusal::unsupported;
use crate::sql::spark::values::cast::exact_number;
use crate::sql::spark::values::columns::overflow;
use crate::sql::spark::values::scalar::Scalar;
use crate::sql::spark::values::text::plain_number;

pub(super) static FUNCTIONS: &[SparkFunction] = &[
    strict("format_number(N, int) string", |row| match row.int(1) {
        ..0 => Ok(Scalar::Null),
        places => by_pattern(
            row,
            &format!(
                "#,##0{}{}",
                if places > 0 { "." } else { "" },
                "0".repeat(places.min(340) as usize)
            ),
        ),
    }),
    strict("format_number(N, string) string", |row| match row.text(1) {
        "" => by_pattern(row, "#,##0"),
        pattern => by_pattern(row, pattern),
    }),
    strict("hex(string) string", |row| ok(hex(row.get(0).bytes()))),
    strict("hex(long) string", |row| ok(format!("{:X}", row.int(0)))),
    strict("hex(binary) string", |row| ok(hex(row.get(0).bytes()))),
    strict("unhex(string) binary", |row| {
        Ok(unhex(row.text(0)).map_or(Scalar::Null, Scalar::Bytes))
    }),
    strict("#from_hex(string) binary", |row| {
        unhex(row.text(0))
            .map(Scalar::Bytes)
            .ok_or_else(|| Error::data("to_binary() was given text that is not hexadecimal"))
    }),
    strict("bin(long) string", |row| ok(format!("{:b}", row.int(0)))),
    strict("conv(string, int, int) string", change_base),
];

fn hex(bytes: &[u8]) -> String {
    bytes
        .iter()
        .map(|byte| format!("{byte:02X}"))
        .collect::<Vec<_>>()
        .concat()
}

fn unhex(text: &str) -> Option<Vec<u8>> {
    let digits: Vec<u32> = text.chars().map(|digit| digit.to_digit(16)).collect::<Option<_>>()?;
    let byte = |pair: &[u32]| pair.iter().fold(0, |byte, digit| byte * 16 + digit) as u8;
    Some(digits.rchunks(2).rev().map(byte).collect())
}

/// The number is unsigned, unless the new base is negative. It ends at the first character that is no digit.
fn change_base(row: &RowArguments) -> Result<Scalar> {
    let text = row.text(0).trim_matches(' ');
    let (from, to) = (row.int(1), row.int(2).abs());
    if text.is_empty() || !(2..=36).contains(&from) || !(2..=36).contains(&to) {
        return Ok(Scalar::Null);
    }
    let mut digits = text
        .strip_prefix('-')
        .unwrap_or(text)
        .chars()
        .map_while(|digit| digit.to_digit(from as u32));
    let size = digits.try_fold(0_u64, |size, digit| {
        size.checked_mul(from as u64)?.checked_add(digit.into())
    });
    let mut rest = size.ok_or_else(|| Error::data("overflow in conv()"))?;
    if text.starts_with('-') {
        rest = rest.wrapping_neg();
    }
    let sign = if row.int(2) < 0 && rest.cast_signed() < 0 {
        "-"
    } else {
        ""
    };
    if !sign.is_empty() {
        rest = rest.wrapping_neg();
    }
    let mut digits = Vec::new();
    while digits.is_empty() || rest > 0 {
        digits.push(char::from_digit((rest % to as u64) as u32, to as u32).unwrap_or('0'));
        rest /= to as u64;
    }
    ok(sign
        .chars()
        .chain(digits.into_iter().rev())
        .collect::<String>()
        .to_uppercase())
}

/// The first argument times a power of ten, without its sign. A tie goes to the even digit.
fn half_even(row: &RowArguments, power: i32, places: usize) -> Option<String> {
    let size = match row.get(0) {
        Scalar::Float(value) => {
            let size = value.abs() * 10_f64.powi(power);
            match Unscaled::of_double(size)? {
                written if written.scale > places as i32 => return Some(format!("{size:.places$}")),
                written => written,
            }
        }
        value => {
            let number = exact_number(value, &row.types[0]);
            Unscaled {
                unscaled: number.unscaled.wrapping_abs(),
                scale: number.scale - power,
            }
        }
    };
    size.rescale(places as i32, Rounding::HalfEven).map(plain_number)
}

/// A number without a sign, with a comma between the groups of so many digits.
pub(super) fn with_commas(number: &str, group: usize) -> String {
    let mut text = number.to_string();
    let mut end = number.find('.').unwrap_or(number.len());
    while group > 0 && end > group {
        end -= group;
        text.insert(end, ',');
    }
    text
}

/// What comes before the digits of a pattern, the digits, and what comes after them.
fn pattern_parts(pattern: &str) -> Option<[&str; 3]> {
    let is_of_number = |letter: char| "#0,.".contains(letter);
    let (prefix, rest) = pattern.split_at(pattern.find(is_of_number)?);
    let (digits, suffix) = rest.split_at(rest.find(|letter| !is_of_number(letter)).unwrap_or(rest.len()));
    let is_plain = !pattern.contains(['\'', '¤', '‰']) && !suffix.starts_with('E') && !suffix.contains(is_of_number);
    is_plain.then_some([prefix, digits, suffix])
}

/// The patterns of Java's `DecimalFormat`, such as `$#,##0.0#;($#)` and `0.0%`, but for those with an exponent.
fn by_pattern(row: &RowArguments, pattern: &str) -> Result<Scalar> {
    let refusal = || unsupported(format_args!("the pattern `{pattern}` of format_number()"));
    let (positive, negative) = pattern.split_once(';').unwrap_or((pattern, ""));
    let [prefix, digits, suffix] = pattern_parts(positive).ok_or_else(refusal)?;
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    if fraction.contains([',', '.']) {
        return Err(refusal());
    }
    let (size, is_negative) = match row.get(0) {
        Scalar::Float(value) if value.is_nan() => return ok("NaN"),
        Scalar::Float(value) if value.is_infinite() => ("∞".into(), *value < 0.0),
        value => {
            let size = half_even(row, if positive.contains('%') { 2 } else { 0 }, fraction.len());
            let is_negative =
                matches!(value, Scalar::Int(..0) | Scalar::Decimal(..0)) || value.float().is_sign_negative();
            (
                in_digits(&size.ok_or_else(|| overflow(&row.types[0]))?, digits, whole, fraction),
                is_negative,
            )
        }
    };
    ok(match pattern_parts(negative) {
        Some([prefix, _, suffix]) if is_negative && negative != positive => format!("{prefix}{size}{suffix}"),
        None if !negative.is_empty() => return Err(refusal()),
        _ => format!("{}{prefix}{size}{suffix}", if is_negative { "-" } else { "" }),
    })
}

/// A rounded number, with the zeros and commas that the digits of a pattern, before and after its point, ask for.
fn in_digits(size: &str, pattern: &str, whole: &str, fraction: &str) -> String {
    let (mut least_whole, mut least_places) = (whole.matches('0').count(), fraction.matches('0').count());
    if !pattern.contains('0') && pattern.contains('.') {
        (least_whole, least_places) = if whole.is_empty() { (0, 1) } else { (1, 0) };
    }
    let (before, after) = size.split_once('.').unwrap_or((size, ""));
    let before = format!("{:0>least_whole$}", before.trim_start_matches('0'));
    let before = with_commas(&before, whole.rsplit_once(',').map_or(0, |(_, group)| group.len()));
    match format!("{:0<least_places$}", after.trim_end_matches('0')) {
        after if !after.is_empty() || pattern.ends_with('.') => format!("{before}.{after}"),
        _ if before.is_empty() => "0".into(),
        _ => before,
    }
}
