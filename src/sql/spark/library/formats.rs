//! Numbers as text in a chosen form.

use std::sync::LazyLock;

use regex::{Captures, Regex};

use super::function::{RowArguments, SparkFunction, length_to_make, ok, sees_nulls, strict};
use crate::error::{Error, Result};
use crate::exec::functions::decimals::{Rounding, Unscaled};
use crate::sql::spark::refusal::unsupported;
use crate::sql::spark::values::cast::exact_number;
use crate::sql::spark::values::columns::overflow;
use crate::sql::spark::values::scalar::Scalar;
use crate::sql::spark::values::text::{plain_number, to_text};

pub(super) static FUNCTIONS: &[SparkFunction] = &[
    strict("format_number(N, int) string", |row| match row.int(1) {
        ..0 => Ok(Scalar::Null),
        places => ok(with_commas(&half_even(row, places.min(340) as usize)?)),
    }),
    strict("format_number(N, string) string", by_number_pattern),
    sees_nulls("format_string printf(string, any...) string", format_string),
    strict("hex(string) string", |row| ok(hex(row.get(0).bytes()))),
    strict("hex(long) string", |row| ok(format!("{:X}", row.int(0)))),
    strict("hex(binary) string", |row| ok(hex(row.get(0).bytes()))),
    strict("unhex(string) binary", |row| {
        Ok(unhex(row.text(0)).map_or(Scalar::Null, Scalar::Bytes))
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

fn half_even(row: &RowArguments, places: usize) -> Result<String> {
    match row.get(0) {
        Scalar::Float(value) if value.is_finite() => Ok(format!("{value:.places$}")),
        Scalar::Float(_) => Err(unsupported("format_number() of NaN or an infinity")),
        value => {
            let rounded = exact_number(value, &row.types[0]).rescale(places as i32, Rounding::HalfEven);
            rounded.map(plain_number).ok_or_else(|| overflow(&row.types[0]))
        }
    }
}

fn with_commas(number: &str) -> String {
    let mut text = number.to_string();
    let first_digit = usize::from(number.starts_with('-'));
    let mut end = number.find('.').unwrap_or(number.len());
    while end > first_digit + 3 {
        end -= 3;
        text.insert(end, ',');
    }
    text
}

/// The patterns of Java's `DecimalFormat` that look like `#,##0.0#`.
fn by_number_pattern(row: &RowArguments) -> Result<Scalar> {
    let pattern = row.text(1);
    let (whole, fraction) = pattern.split_once('.').unwrap_or((pattern, ""));
    let groups_by_three = whole.rsplit_once(',').is_none_or(|(_, last)| last.len() == 3);
    let text = half_even(row, fraction.len())?;
    let is_below_one = text.trim_start_matches('-').starts_with('0');
    let least_digits = whole.matches('0').count();
    if !pattern.chars().all(|letter| "#0,.".contains(letter))
        || !groups_by_three
        || least_digits > 1
        || (is_below_one && least_digits == 0)
    {
        return Err(unsupported(format_args!("the pattern `{pattern}` of format_number()")));
    }
    let optional = fraction.matches('#').count();
    let zeros = text
        .bytes()
        .rev()
        .take(optional)
        .take_while(|digit| *digit == b'0')
        .count();
    let text = text[..text.len() - zeros].trim_end_matches('.');
    ok(if whole.contains(',') {
        with_commas(text)
    } else {
        text.into()
    })
}

/// Java's `String.format`, with `%s`, `%d`, `%x`, `%f` and `%%`.
fn format_string(row: &RowArguments) -> Result<Scalar> {
    static SPECIFIER: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r"%(?:([0-9]+)\$)?([-+0,]*)([0-9]*)(?:\.([0-9]+))?(.?)").ok());
    let (Some(format), Some(specifier)) = (row.get(0).present().map(Scalar::text), SPECIFIER.as_ref()) else {
        return Ok(Scalar::Null);
    };
    let mut text = String::new();
    let mut end = 0;
    let mut next_argument = 1..;
    for found in specifier.captures_iter(format) {
        let whole = found.get(0).map_or(0..0, |whole| whole.range());
        text.push_str(&format[end..whole.start]);
        end = whole.end;
        if &found[0] == "%%" {
            text.push('%');
            continue;
        }
        let index = found
            .get(1)
            .map_or_else(|| next_argument.next(), |place| place.as_str().parse().ok());
        let index = index.filter(|index| (1..row.values.len()).contains(index));
        let index = index.ok_or_else(|| Error::usage(format!("format_string() has no argument for {}", &found[0])))?;
        text.push_str(&pad(&formatted(row, index, &found)?, &found)?);
    }
    ok(text + &format[end..])
}

fn formatted(row: &RowArguments, index: usize, specifier: &Captures) -> Result<String> {
    let (value, data_type) = (row.get(index), &row.types[index]);
    let precision = specifier.get(4).and_then(|digits| digits.as_str().parse::<u8>().ok());
    let refusal = || unsupported(format_args!("{} for this value in format_string()", &specifier[0]));
    let number = match (&specifier[5], value) {
        ("s", _) | (_, Scalar::Null) if !data_type.is_temporal() && !data_type.is_nested() => {
            return Ok(to_text(value, data_type)?
                .chars()
                .take(precision.map_or(usize::MAX, usize::from))
                .collect());
        }
        ("d", Scalar::Int(value)) if data_type.is_integer() => value.to_string(),
        ("x", Scalar::Int(value @ 0..)) => format!("{value:x}"),
        ("X", Scalar::Int(value @ 0..)) => format!("{value:X}"),
        ("f", Scalar::Float(value)) => {
            let places = precision.unwrap_or(6).into();
            let size = Unscaled::of_double(value.abs()).and_then(|size| size.rescale(places, Rounding::HalfUp));
            let sign = if value.is_sign_negative() { "-" } else { "" };
            format!("{sign}{}", plain_number(size.ok_or_else(refusal)?))
        }
        _ => return Err(refusal()),
    };
    let number = if specifier[2].contains(',') {
        with_commas(&number)
    } else {
        number
    };
    Ok(if specifier[2].contains('+') && !number.starts_with('-') {
        format!("+{number}")
    } else {
        number
    })
}

fn pad(text: &str, specifier: &Captures) -> Result<String> {
    let missing = length_to_make(specifier[3].parse::<i64>().unwrap_or(0) - text.chars().count() as i64)?;
    Ok(if specifier[2].contains('-') {
        text.to_string() + &" ".repeat(missing)
    } else if specifier[2].contains('0') && text != "null" {
        let (sign, digits) = text.split_at(usize::from(text.starts_with(['+', '-'])));
        format!("{sign}{}{digits}", "0".repeat(missing))
    } else {
        " ".repeat(missing) + text
    })
}
