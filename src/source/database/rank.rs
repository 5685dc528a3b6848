//! The order of a cursor's values, and where a load starts in it.

use arrow::datatypes::DataType;
use chrono::{DateTime, Datelike, Utc};

use crate::error::{At, Error, Result};
use crate::text::date::DateFormat;
use crate::text::number::Number;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum CursorKind {
    /// Integers, or decimals of this scale.
    Exact(i8),
    /// Floats, and integers among them.
    Float,
    Time,
}

/// The least value to ask a server for.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct LowerBound {
    pub column: usize,
    pub value: BoundValue,
    /// The rows of a lower rank that the server gives all the same are not wanted.
    pub rank: i128,
}

#[derive(Debug, Clone, PartialEq)]
pub(super) enum BoundValue {
    /// A literal that was made here, from a number.
    Number(String),
    /// A time without a zone counts as one in UTC.
    Time(DateTime<Utc>),
}

impl CursorKind {
    pub fn of_type(data_type: &DataType) -> Option<Self> {
        match data_type {
            DataType::Decimal128(_, scale) => Some(Self::Exact(*scale)),
            _ if data_type.is_integer() => Some(Self::Exact(0)),
            _ if data_type.is_floating() => Some(Self::Float),
            _ => data_type.is_temporal().then_some(Self::Time),
        }
    }

    /// A number that sorts as the value does. Infinities, NaN and zero dates have none, and count as nulls.
    pub fn rank(self, text: &[u8]) -> Option<i128> {
        match self {
            Self::Exact(scale) => Number::parse(text)?.scaled(scale.into()),
            Self::Time => DateFormat::iso().parse(text)?.instant(None).map(Into::into),
            Self::Float => {
                let number = Number::parse(text)?;
                let double = number.nearest_double()?;
                // Long integers that round to one double are still apart.
                let whole = number.long().filter(|_| number.is_integer());
                Some(float_rank(double) + whole.map_or(0, |whole| i128::from(whole) - double as i128))
            }
        }
    }

    /// Where to start after `value`, which has a rank. Nothing if that is before every value.
    pub fn lower_bound(self, column: usize, value: &str, lookback: Option<&str>) -> Result<Option<LowerBound>> {
        let back = match lookback {
            None => 0,
            Some(back) if self == Self::Time => crate::text::micros(back).at("--lookback")?.into(),
            Some(back) => back
                .parse::<u64>()
                .map_err(|_| Error::usage("--lookback on a cursor of numbers is a whole number"))?
                .into(),
        };
        let start = self.start(value, back);
        Ok(start.map(|(value, rank)| LowerBound { column, value, rank }))
    }

    fn start(self, value: &str, back: i128) -> Option<(BoundValue, i128)> {
        let rank = self.rank(value.as_bytes())?;
        match self {
            Self::Time => {
                let time = DateTime::from_timestamp_micros((rank - back).try_into().ok()?)?;
                (time.year() > 1).then_some((BoundValue::Time(time), rank - back))
            }
            Self::Exact(scale) => {
                let rank = rank.checked_sub(back.checked_mul(10_i128.checked_pow(scale.try_into().ok()?)?)?)?;
                Some((BoundValue::Number(decimal_text(rank, scale.try_into().ok()?)), rank))
            }
            Self::Float => {
                if let Ok(whole) = value.parse::<i64>() {
                    let literal = (i128::from(whole) - back).to_string();
                    let rank = self.rank(literal.as_bytes())?;
                    return Some((BoundValue::Number(literal), rank));
                }
                let least = value.parse::<f64>().ok()? - back as f64;
                // A server compares a float as a double, which may be a little less than the float's text says.
                let literal = least - least.abs() * 1e-6 - 1e-37;
                let bound = BoundValue::Number(format!("{literal:e}"));
                literal.is_finite().then_some((bound, float_rank(least)))
            }
        }
    }
}

/// It leaves room between two doubles for the integers that lie between them.
fn float_rank(value: f64) -> i128 {
    (i128::from(value.abs().to_bits()) << 16) * value.signum() as i128
}

fn decimal_text(scaled: i128, scale: usize) -> String {
    let digits = format!("{:0width$}", scaled.unsigned_abs(), width = scale + 1);
    let (whole, fraction) = digits.split_at(digits.len() - scale);
    let sign = if scaled < 0 { "-" } else { "" };
    let point = if scale > 0 { "." } else { "" };
    format!("{sign}{whole}{point}{fraction}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_and_floats_rank_in_the_order_of_their_values() {
        let rising = [
            "-1e300",
            "-2",
            "-0.5",
            "0",
            "1e-300",
            "9007199254740992",
            "9007199254740993",
            "1e19",
        ];
        let ranks = rising.map(|text| CursorKind::Float.rank(text.as_bytes()).unwrap());
        assert!(ranks.is_sorted_by(|a, b| a < b));
    }

    #[test]
    fn a_lookback_on_decimals_is_exact() {
        let bound = CursorKind::Exact(2).lower_bound(0, "0.95", Some("1")).unwrap().unwrap();
        assert_eq!(bound.value, BoundValue::Number("-0.05".into()));
    }
}
