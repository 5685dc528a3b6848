//! Decimal arithmetic that works in 256 bits, rounds once, and fails only if the result does not fit its type.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Decimal128Array};
use arrow::compute::try_binary;
use arrow::datatypes::{DataType, Decimal128Type, i256};
use arrow::error::ArrowError;

use crate::error::{Error, Result};
use crate::types;

pub(crate) const MOST_DIGITS: i32 = 38;

/// What becomes of the digits that do not fit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Rounding {
    /// To the nearest, and a half away from zero.
    HalfUp,
    HalfEven,
    Floor,
    Ceiling,
    TowardZero,
}

/// The number `unscaled / 10^scale`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Unscaled {
    pub unscaled: i256,
    pub scale: i32,
}

impl Unscaled {
    pub fn new(unscaled: i128, scale: impl Into<i32>) -> Self {
        Self {
            unscaled: i256::from_i128(unscaled),
            scale: scale.into(),
        }
    }

    /// Reads text such as `-1.50` or `1.5e-3`.
    pub fn parse(text: &str) -> Option<Self> {
        let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let unsigned = mantissa.strip_prefix(['+', '-']).unwrap_or(mantissa);
        let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
        let digits = [whole, fraction].concat();
        if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let size = i256::from_string(&digits)?;
        Some(Self {
            unscaled: if mantissa.starts_with('-') {
                size.checked_neg()?
            } else {
                size
            },
            scale: fraction.len() as i32 - i32::from(exponent.parse::<i16>().ok()?),
        })
    }

    /// The shortest decimal that reads back as this double.
    pub fn of_double(value: f64) -> Option<Self> {
        Self::parse(&format!("{value:e}"))
    }

    pub fn to_double(self) -> f64 {
        format!("{}e{}", self.unscaled, -self.scale).parse().unwrap_or(f64::NAN)
    }

    /// The same number, or the one that it rounds to, with `scale` digits after the point.
    pub fn rescale(self, scale: i32, rounding: Rounding) -> Option<Self> {
        let unscaled = if scale == self.scale || self.unscaled == i256::ZERO {
            self.unscaled
        } else if scale > self.scale {
            self.unscaled.checked_mul(power_of_ten(scale - self.scale)?)?
        } else {
            let divisor = power_of_ten(self.scale - scale).unwrap_or(i256::MAX);
            divide(self.unscaled, divisor, rounding)?
        };
        Some(Self { unscaled, scale })
    }

    /// As a value of `decimal(precision, scale)`, if it fits after rounding.
    pub fn fit(self, precision: u8, scale: i8) -> Option<i128> {
        let value = self.rescale(scale.into(), Rounding::HalfUp)?.unscaled.to_i128()?;
        (value.unsigned_abs() < 10_u128.pow(precision.into())).then_some(value)
    }

    /// The result of `+`, `-`, `*`, `/` or `%`. It is exact, but for a quotient, which is rounded to `quotient_scale`.
    pub fn apply(self, sign: char, other: Self, quotient_scale: i32) -> Option<Self> {
        let scale = self.scale.max(other.scale);
        let aligned = |side: Self| Some(side.rescale(scale, Rounding::HalfUp)?.unscaled);
        let (unscaled, scale) = match sign {
            '+' => (aligned(self)?.checked_add(aligned(other)?)?, scale),
            '-' => (aligned(self)?.checked_sub(aligned(other)?)?, scale),
            '%' => (aligned(self)?.checked_rem(aligned(other)?)?, scale),
            '*' => (self.unscaled.checked_mul(other.unscaled)?, self.scale + other.scale),
            _ => {
                let shift = quotient_scale + other.scale - self.scale;
                let dividend = self.unscaled.checked_mul(power_of_ten(shift.max(0))?)?;
                let divisor = other.unscaled.checked_mul(power_of_ten((-shift).max(0))?)?;
                (divide(dividend, divisor, Rounding::HalfUp)?, quotient_scale)
            }
        };
        Some(Self { unscaled, scale })
    }
}

fn power_of_ten(exponent: i32) -> Option<i256> {
    let exponent = u32::try_from(exponent).ok()?;
    match 10_i128.checked_pow(exponent) {
        Some(power) => Some(i256::from_i128(power)),
        None if exponent <= 76 => i256::from_i128(10).checked_pow(exponent),
        None => None,
    }
}

fn divide(dividend: i256, divisor: i256, rounding: Rounding) -> Option<i256> {
    let quotient = dividend.checked_div(divisor)?;
    let rest = dividend.checked_sub(quotient.checked_mul(divisor)?)?.checked_abs()?;
    let missing = divisor.checked_abs()?.checked_sub(rest)?;
    let negative = dividend.is_negative() != divisor.is_negative();
    let away_from_zero = match rounding {
        _ if rest == i256::ZERO => false,
        Rounding::HalfUp => rest >= missing,
        Rounding::HalfEven => rest > missing || (rest == missing && quotient.as_i128() % 2 != 0),
        Rounding::Floor => negative,
        Rounding::Ceiling => !negative,
        Rounding::TowardZero => false,
    };
    match (away_from_zero, negative) {
        (false, _) => Some(quotient),
        (true, true) => quotient.checked_sub(i256::ONE),
        (true, false) => quotient.checked_add(i256::ONE),
    }
}

/// The size of a decimal type, which may be more than a column can hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct DecimalSize {
    pub precision: i32,
    pub scale: i32,
}

impl DecimalSize {
    /// That of a decimal, or of the least decimal that holds an integer type.
    pub fn of(data_type: &DataType) -> Option<Self> {
        let (precision, scale) = match data_type {
            DataType::Decimal128(precision, scale) => ((*precision).into(), (*scale).into()),
            DataType::Int8 | DataType::UInt8 => (3, 0),
            DataType::Int16 | DataType::UInt16 => (5, 0),
            DataType::Int32 | DataType::UInt32 => (10, 0),
            DataType::Int64 | DataType::UInt64 => (20, 0),
            _ => return None,
        };
        Some(Self { precision, scale })
    }

    /// The least that holds this number.
    pub fn holding(number: Unscaled) -> Self {
        let digits = number.unscaled.wrapping_abs().to_string().len() as i32;
        let scale = number.scale.max(0);
        Self::with_whole_digits((digits - number.scale).max(0), scale)
    }

    pub fn with_whole_digits(whole_digits: i32, scale: i32) -> Self {
        Self {
            precision: (whole_digits + scale).max(1),
            scale,
        }
    }

    pub fn whole_digits(self) -> i32 {
        self.precision - self.scale
    }

    /// The size that SQL gives to the result of `+`, `-`, `*`, `/` or `%`.
    pub fn of_result(sign: char, left: Self, right: Self) -> Self {
        let scale = left.scale.max(right.scale);
        match sign {
            '+' | '-' => Self::with_whole_digits(left.whole_digits().max(right.whole_digits()) + 1, scale),
            '%' => Self::with_whole_digits(left.whole_digits().min(right.whole_digits()), scale),
            '*' => Self::with_whole_digits(left.whole_digits() + right.whole_digits() + 1, left.scale + right.scale),
            _ => Self::with_whole_digits(
                left.whole_digits() + right.scale,
                (left.scale + right.precision + 1).max(6),
            ),
        }
    }

    /// The type. If there are too many digits, those after the point give way, down to `least_scale`.
    pub fn bounded(self, least_scale: i32) -> DataType {
        let room = MOST_DIGITS - self.whole_digits();
        let scale = self.scale.min(room.max(least_scale)).min(MOST_DIGITS);
        DataType::Decimal128(self.precision.min(MOST_DIGITS) as u8, scale as i8)
    }
}

pub(crate) fn too_large(data_type: &DataType) -> Error {
    Error::data(format!("a result is too large for {}", types::name(data_type)))
        .with_hint("cast the values to a decimal with fewer digits after the point, or to DOUBLE")
}

/// `left sign right` for two decimal arrays.
pub(super) fn arithmetic(sign: char, left: &ArrayRef, right: &ArrayRef, result: &DataType) -> Result<ArrayRef> {
    let sides = (
        left.as_primitive_opt::<Decimal128Type>(),
        right.as_primitive_opt::<Decimal128Type>(),
    );
    let ((Some(left), Some(right)), &DataType::Decimal128(precision, scale)) = (sides, result) else {
        return Err(Error::internal("decimal arithmetic was given other types"));
    };
    let values: Result<Decimal128Array, ArrowError> = try_binary(left, right, |a, b| {
        if b == 0 && matches!(sign, '/' | '%') {
            return Err(ArrowError::DivideByZero);
        }
        let exact = Unscaled::new(a, left.scale()).apply(sign, Unscaled::new(b, right.scale()), scale.into());
        let value = exact.and_then(|exact| exact.fit(precision, scale));
        value.ok_or_else(|| ArrowError::ExternalError(Box::new(too_large(result))))
    });
    Ok(Arc::new(values?.with_precision_and_scale(precision, scale)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn number(text: &str) -> Unscaled {
        Unscaled::parse(text).unwrap()
    }

    #[test]
    fn each_rounding_treats_a_half_in_its_own_way() {
        let rounded = |text, rounding| number(text).rescale(0, rounding).unwrap().unscaled.as_i128();
        let cases = [
            (Rounding::HalfUp, [3, -3]),
            (Rounding::HalfEven, [2, -2]),
            (Rounding::Floor, [2, -3]),
            (Rounding::Ceiling, [3, -2]),
            (Rounding::TowardZero, [2, -2]),
        ];
        for (rounding, expected) in cases {
            assert_eq!(
                [rounded("2.5", rounding), rounded("-2.5", rounding)],
                expected,
                "{rounding:?}"
            );
        }
    }

    #[test]
    fn a_quotient_is_rounded_and_a_product_may_pass_128_bits() {
        assert_eq!(number("-2").apply('/', number("3"), 4), Some(number("-0.6667")));
        let wide = number("24.500000000000000000");
        let product = wide.apply('*', wide, 0).unwrap();
        assert_eq!(product.fit(5, 2), Some(60025));
        assert_eq!(product.fit(4, 2), None);
    }

    #[test]
    fn only_digits_are_a_number() {
        assert_eq!(number("1.5e-3"), Unscaled::new(15, 4));
        for text in ["", ".", "1e", "--1", "1.2.3", "NaN"] {
            assert_eq!(Unscaled::parse(text), None, "{text}");
        }
    }
}
