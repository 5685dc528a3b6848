//! Spark's casts, in ANSI mode: a value that does not fit is an error.

use arrow::datatypes::DataType;

use super::columns::{check_range, overflow};
use super::scalar::{DAY_INTERVAL, SECOND_INTERVAL, Scalar, element_type, item_type};
use super::text::{scale_of, to_text};
use super::time::{day_of, days_of, midnight, parse_date, parse_time};
use crate::error::{Error, ErrorKind, Result};
use crate::exec::functions::decimals::{Rounding, Unscaled};
use crate::sql::spark::refusal::unsupported;
use crate::text::date::MICROS_PER_DAY;
use crate::text::excerpt;
use crate::types;

pub(crate) fn is_time(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Date32 | DataType::Timestamp(..))
}

pub(crate) fn is_interval(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Duration(_) | DataType::Interval(_))
}

pub(crate) fn can_cast(from: &DataType, to: &DataType) -> bool {
    use DataType::{Binary, Boolean, Duration, List, Map, Null, Struct, Timestamp, Utf8};
    match (from, to) {
        _ if from == to => true,
        (Null, _) | (Duration(_), Duration(_)) | (Utf8, Binary | Boolean) | (_, Utf8) => true,
        (List(_), List(_)) | (Map(..), Map(..)) => can_cast(element_type(from), element_type(to)),
        (Struct(from), Struct(to)) => {
            from.len() == to.len()
                && from
                    .iter()
                    .zip(to)
                    .all(|(from, to)| can_cast(from.data_type(), to.data_type()))
        }
        (Utf8, _) => to.is_numeric() || is_time(to),
        (Boolean, other) | (other, Boolean) => other.is_numeric(),
        (Duration(_), _) => [DAY_INTERVAL, SECOND_INTERVAL].contains(from) && to.is_numeric() && !to.is_floating(),
        (Timestamp(_, Some(_)), other) | (other, Timestamp(_, Some(_))) if other.is_numeric() => true,
        _ => (from.is_numeric() && to.is_numeric()) || (is_time(from) && is_time(to)),
    }
}

/// A result with a null in place of an error about the value, as the `try_` functions give it.
pub(crate) fn or_null(result: Result<Scalar>) -> Result<Scalar> {
    match result {
        Err(error) if error.kind() == ErrorKind::Data => Ok(Scalar::Null),
        other => other,
    }
}

/// As `try_cast`: each element or field that does not fit is null.
pub(crate) fn try_cast_value(value: &Scalar, from: &DataType, to: &DataType) -> Result<Scalar> {
    let (Scalar::List(items), DataType::List(_) | DataType::Struct(_)) = (value, to) else {
        return or_null(cast_value(value, from, to));
    };
    let cast_item = |(index, item)| try_cast_value(item, item_type(from, index), item_type(to, index));
    items.iter().enumerate().map(cast_item).collect()
}

/// The types must pass [`can_cast`].
pub(crate) fn cast_value(value: &Scalar, from: &DataType, to: &DataType) -> Result<Scalar> {
    let cast = match (value, from, to) {
        (Scalar::Null, ..) => Scalar::Null,
        _ if from == to => value.clone(),
        (_, _, DataType::Utf8) => to_text(value, from)?.into(),
        (Scalar::List(items), ..) => {
            let cast_item = |(index, item)| cast_value(item, item_type(from, index), item_type(to, index));
            Scalar::List(items.iter().enumerate().map(cast_item).collect::<Result<_>>()?)
        }
        (Scalar::Text(text), ..) => cast_text(text, to)?,
        (Scalar::Int(days), DataType::Date32, _) => midnight(*days)?.into(),
        (Scalar::Int(micros), _, DataType::Date32) => day_of(*micros).into(),
        (_, DataType::Timestamp(..), DataType::Timestamp(..)) | (_, _, DataType::Duration(_)) => value.clone(),
        (Scalar::Float(value), ..) => cast_float(*value, to).ok_or_else(|| overflow(to))?,
        (Scalar::Int(micros), DataType::Timestamp(..), _) if to.is_integer() => micros.div_euclid(1_000_000).into(),
        (Scalar::Int(_), _, _) if from.is_integer() && to.is_integer() => value.clone(),
        _ => cast_exact(exact_number(value, from), to).ok_or_else(|| overflow(to))?,
    };
    check_range(&cast, to)?;
    Ok(cast)
}

/// Any number but a float. A time or an interval counts its seconds, or its days if it has no shorter unit.
pub(crate) fn exact_number(value: &Scalar, data_type: &DataType) -> Unscaled {
    match value {
        Scalar::Decimal(value) => Unscaled::new(*value, scale_of(data_type)),
        Scalar::Bool(value) => Unscaled::new((*value).into(), 0),
        _ if *data_type == DAY_INTERVAL => Unscaled::new((value.int() / MICROS_PER_DAY).into(), 0),
        _ if data_type.is_integer() => Unscaled::new(value.int().into(), 0),
        _ => Unscaled::new(value.int().into(), 6),
    }
}

pub(crate) fn cast_exact(number: Unscaled, to: &DataType) -> Option<Scalar> {
    let cut = |scale| i64::try_from(number.rescale(scale, Rounding::TowardZero)?.unscaled.to_i128()?).ok();
    Some(match to {
        DataType::Boolean => (number.unscaled.to_i128() != Some(0)).into(),
        DataType::Decimal128(precision, scale) => Scalar::Decimal(number.fit(*precision, *scale)?),
        DataType::Float32 | DataType::Float64 => cast_float(number.to_double(), to)?,
        DataType::Timestamp(..) => cut(6)?.into(),
        _ => cut(0)?.into(),
    })
}

fn cast_float(value: f64, to: &DataType) -> Option<Scalar> {
    let cut = |value: f64| (value.abs() <= i64::MAX as f64).then_some(value as i64);
    Some(match to {
        DataType::Boolean => (value != 0.0).into(),
        DataType::Float32 => f64::from(value as f32).into(),
        DataType::Float64 => value.into(),
        DataType::Decimal128(..) if !value.is_finite() => Scalar::Null,
        DataType::Decimal128(..) => cast_exact(Unscaled::of_double(value)?, to)?,
        DataType::Timestamp(..) => cut(value * 1e6)?.into(),
        _ => cut(value)?.into(),
    })
}

fn cast_text(text: &str, to: &DataType) -> Result<Scalar> {
    let trimmed = text.trim_matches(|letter: char| letter <= ' ');
    if is_time(to) && depends_on_today(trimmed) {
        return Err(unsupported(format_args!("`{}` as a time", excerpt(text))));
    }
    let cast = match to {
        DataType::Binary => Some(Scalar::Bytes(text.into())),
        DataType::Boolean => match trimmed.to_lowercase().as_str() {
            "t" | "true" | "y" | "yes" | "1" => Some(true.into()),
            "f" | "false" | "n" | "no" | "0" => Some(false.into()),
            _ => None,
        },
        DataType::Float32 | DataType::Float64 => {
            let digits = trimmed
                .strip_suffix(['d', 'D', 'f', 'F'])
                .filter(|digits| Unscaled::parse(digits).is_some());
            digits
                .unwrap_or(trimmed)
                .parse()
                .ok()
                .and_then(|value| cast_float(value, to))
        }
        DataType::Decimal128(..) => Unscaled::parse(trimmed).and_then(|number| cast_exact(number, to)),
        DataType::Date32 => parse_date(trimmed).map(|date| days_of(date).into()),
        DataType::Timestamp(_, has_zone) => match parse_time(trimmed) {
            Some((local, Some(zone))) if has_zone.is_some() => Some(zone.instant(local)?.into()),
            other => other.map(|(local, _)| local.into()),
        },
        _ => trimmed.parse::<i64>().ok().map(Scalar::Int),
    };
    cast.ok_or_else(|| {
        Error::data(format!("`{}` cannot be cast to {}", excerpt(text), types::name(to)))
            .with_hint("use try_cast to get a null")
    })
}

/// Spark reads some words, and a time without a date, by the day on which it runs.
fn depends_on_today(text: &str) -> bool {
    let words = ["now", "today", "tomorrow", "yesterday", "epoch"];
    let before_colon = text.split_once(':').map(|(hour, _)| hour.trim_start_matches('T'));
    before_colon.is_some_and(|hour| hour.len() <= 2 && hour.parse::<u8>().is_ok())
        || words.iter().any(|word| word.eq_ignore_ascii_case(text))
}
