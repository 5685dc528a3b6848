//! Values as Spark writes them in a cast to text.

use arrow::datatypes::DataType;

use super::intervals::{IntervalUnits, fraction_text, mixed_text};
use super::scalar::{DAY_INTERVAL, Scalar, element_type, item_type};
use super::time::{MICROS_PER_SECOND, date_of, time_of};
use crate::error::{Error, Result};
use crate::exec::functions::decimals::Unscaled;
use crate::sql::spark::refusal::unsupported;
use crate::types;

pub(crate) fn to_text(value: &Scalar, data_type: &DataType) -> Result<String> {
    Ok(match (value, data_type) {
        (Scalar::Null, _) => "null".into(),
        (Scalar::List(_), DataType::Interval(_)) => mixed_text(value),
        (Scalar::Int(micros), _) if *data_type == DAY_INTERVAL => IntervalUnits::DAY.literal(*micros),
        (_, DataType::Duration(_) | DataType::Interval(_)) => return Err(unknown_units()),
        (Scalar::Bool(value), _) => value.to_string(),
        (Scalar::Int(days), DataType::Date32) => date_of(*days)?.to_string(),
        (Scalar::Int(micros), DataType::Timestamp(..)) => {
            let fraction = fraction_text(micros.rem_euclid(MICROS_PER_SECOND).unsigned_abs());
            format!("{}{fraction}", time_of(*micros)?.format("%Y-%m-%d %H:%M:%S"))
        }
        (Scalar::Int(value), _) => value.to_string(),
        (Scalar::Float(value), DataType::Float32) => java_number(&format!("{:e}", *value as f32)),
        (Scalar::Float(value), _) => java_number(&format!("{value:e}")),
        (Scalar::Decimal(value), _) => plain_number(Unscaled::new(*value, scale_of(data_type))),
        (Scalar::Text(_) | Scalar::Bytes(_), _) => String::from_utf8_lossy(value.bytes()).into(),
        (Scalar::List(items), _) => nested_text(items, data_type)?,
    })
}

pub(crate) fn scale_of(data_type: &DataType) -> i32 {
    if let DataType::Decimal128(_, scale) = data_type {
        (*scale).into()
    } else {
        0
    }
}

fn nested_text(items: &[Scalar], data_type: &DataType) -> Result<String> {
    let mut texts = Vec::new();
    for (index, item) in items.iter().enumerate() {
        texts.push(if let DataType::Map(..) = data_type {
            let part = |index| to_text(item.item(index), item_type(element_type(data_type), index));
            format!("{} -> {}", part(0)?, part(1)?)
        } else {
            to_text(item, item_type(data_type, index))?
        });
    }
    let texts = texts.join(", ");
    Ok(if let DataType::List(_) = data_type {
        format!("[{texts}]")
    } else {
        format!("{{{texts}}}")
    })
}

/// With all the digits of its scale, and no exponent.
pub(crate) fn plain_number(number: Unscaled) -> String {
    let sign = if number.unscaled.is_negative() { "-" } else { "" };
    let digits = number.unscaled.wrapping_abs().to_string();
    let places = number.scale.unsigned_abs() as usize;
    if number.scale <= 0 {
        return format!("{sign}{digits}{}", "0".repeat(places));
    }
    let digits = format!("{digits:0>width$}", width = places + 1);
    let (whole, fraction) = digits.split_at(digits.len() - places);
    format!("{sign}{whole}.{fraction}")
}

/// Java's spelling of a float that Rust spells with an exponent.
fn java_number(scientific: &str) -> String {
    let with_point = |digits: &str| {
        if digits.contains('.') {
            digits.to_string()
        } else {
            format!("{digits}.0")
        }
    };
    let (Some((mantissa, exponent)), Some(number)) = (scientific.split_once('e'), Unscaled::parse(scientific)) else {
        return scientific.replace("inf", "Infinity");
    };
    match exponent.parse::<i32>() {
        Ok(0) => with_point(mantissa),
        Ok(-3..=6) => with_point(&plain_number(number)),
        _ => format!("{}E{exponent}", with_point(mantissa)),
    }
}

/// As Java's `BigDecimal` spells itself: with an exponent if it is below a millionth.
pub(crate) fn decimal_with_exponent(unscaled: i128, scale: i32) -> String {
    let digits = unscaled.unsigned_abs().to_string().len() as i32;
    match digits - 1 - scale {
        -6.. => plain_number(Unscaled::new(unscaled, scale)),
        exponent => format!("{}E{exponent}", plain_number(Unscaled::new(unscaled, digits - 1))),
    }
}

pub(crate) fn unknown_units() -> Error {
    unsupported("this use of an interval that is nested or comes from a function")
        .with_hint("name its units first, as in CAST(x AS INTERVAL DAY TO SECOND)")
}

/// Spark's name for a type. Any interval is just `interval`.
pub(crate) fn type_name(data_type: &DataType) -> String {
    match data_type {
        DataType::Null => "void".into(),
        DataType::Int8 => "tinyint".into(),
        DataType::Int16 => "smallint".into(),
        DataType::Int32 => "int".into(),
        DataType::Int64 => "bigint".into(),
        DataType::Duration(_) | DataType::Interval(_) => "interval".into(),
        DataType::List(element) => format!("array<{}>", type_name(element.data_type())),
        DataType::Map(entry, _) => {
            let part = |index| type_name(item_type(entry.data_type(), index));
            format!("map<{},{}>", part(0), part(1))
        }
        DataType::Struct(fields) => {
            let fields = fields
                .iter()
                .map(|field| format!("{}:{}", field.name(), type_name(field.data_type())));
            format!("struct<{}>", fields.collect::<Vec<_>>().join(","))
        }
        _ => types::name(data_type),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_double_has_an_exponent_outside_a_thousandth_to_ten_million() {
        let text = |value| to_text(&Scalar::Float(value), &DataType::Float64).unwrap();
        let values = [-0.0, 0.001, 0.0001, 1200.0, 9_999_999.5, 1e7, f64::NEG_INFINITY];
        assert_eq!(
            values.map(text),
            ["-0.0", "0.001", "1.0E-4", "1200.0", "9999999.5", "1.0E7", "-Infinity"]
        );
    }
}
