//! Intervals as mathematics writes them: `[-3, -1] or (0, 12] or [14, inf)`.

use arrow::datatypes::DataType;
use datafusion::functions::math::expr_fn::isnan;
use datafusion::prelude::{Expr, cast, lit};

use crate::error::{Error, Result};
use crate::exec::expr::{all, any};
use crate::text::date::DateFormat;
use crate::types::{self, convert};

/// One end of an interval.
#[derive(Debug, Clone, PartialEq)]
struct Bound {
    text: String,
    included: bool,
    /// A number, or a time in microseconds, by which two ends are put in order.
    position: f64,
}

/// An end that it lacks is infinite.
#[derive(Debug, Clone, PartialEq)]
struct Interval {
    low: Option<Bound>,
    high: Option<Bound>,
}

#[derive(Debug, Clone)]
pub(super) struct Intervals(Vec<Interval>);

fn number(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number: &f64| number.is_finite())
}

impl Bound {
    /// Gives nothing for an empty end, or one of `infinities`. An error is a phrase for a longer message.
    fn parse(text: &str, infinities: &[&str], included: bool) -> Result<Option<Self>, String> {
        let text = text.trim().trim_matches(['\'', '"']);
        let word = text.to_lowercase().replace("infinity", "inf").replace('∞', "inf");
        if word.is_empty() || infinities.contains(&word.as_str()) {
            return Ok(None);
        }
        let time = || Some(DateFormat::iso().parse(text.as_bytes())?.instant(None)? as f64);
        let position = number(text)
            .or_else(time)
            .ok_or_else(|| format!("`{text}` is neither a number nor a date"))?;
        Ok(Some(Self {
            text: text.into(),
            included,
            position,
        }))
    }
}

/// A number or a time, and the text of another, in a type in which they compare exactly.
pub(super) fn comparable_operands(value: &Expr, data_type: &DataType, text: &str) -> Result<(Expr, Expr)> {
    let exact = convert::scalar(text, data_type).filter(|_| data_type.is_numeric() || data_type.is_temporal());
    let (value, end) = match (exact, number(text), convert::scalar(text, &types::timestamp())) {
        (Some(end), ..) => (value.clone(), lit(end)),
        (None, Some(end), _) if data_type.is_numeric() => (cast(value.clone(), DataType::Float64), lit(end)),
        (None, None, Some(end)) if data_type.is_temporal() => (cast(value.clone(), types::timestamp()), lit(end)),
        _ => {
            return Err(Error::usage(format!(
                "a {} cannot be compared with `{text}`",
                types::name(data_type)
            )));
        }
    };
    if data_type.is_floating() && number(text) == Some(0.0) {
        // Adding zero makes a negative zero positive, which would otherwise sort below it.
        return Ok((cast(value, DataType::Float64) + lit(0.0), lit(0.0)));
    }
    Ok((value, end))
}

impl Interval {
    /// Reads the interval that `text` starts with, and gives the rest.
    fn parse(text: &str) -> Result<(Self, &str), String> {
        let inside = text.strip_prefix(['[', '(']).ok_or("each starts with [ or (")?;
        let close = inside.find([']', ')']).ok_or("each ends with ] or )")?;
        let (low, high) = inside[..close].split_once(',').ok_or("each has two ends")?;
        let low = Bound::parse(low, &["-inf"], text.starts_with('['))?;
        let high = Bound::parse(high, &["inf", "+inf"], inside[close..].starts_with(']'))?;
        if let (Some(low), Some(high)) = (&low, &high)
            && low.position > high.position
        {
            return Err("one ends before it starts".into());
        }
        Ok((Self { low, high }, inside[close + 1..].trim_start()))
    }

    fn contains(&self, value: &Expr, data_type: &DataType) -> Result<Expr> {
        let mut tests = Vec::new();
        if let Some(low) = &self.low {
            let (value, end) = comparable_operands(value, data_type, &low.text)?;
            tests.push(if low.included { value.gt_eq(end) } else { value.gt(end) });
        }
        if let Some(high) = &self.high {
            let (value, end) = comparable_operands(value, data_type, &high.text)?;
            tests.push(if high.included { value.lt_eq(end) } else { value.lt(end) });
        }
        // A NaN sorts beyond one end or the other, so only an infinite interval would let it in.
        if data_type.is_floating() && tests.len() < 2 {
            tests.push(!isnan(value.clone()));
        }
        Ok(all(tests))
    }
}

impl Intervals {
    pub fn parse(text: &str) -> Result<Self> {
        let wrong = |why: &str| {
            Error::usage(format!("`{text}` is not a set of intervals: {why}"))
                .with_hint("write [0, 10], or (0, 1] or [5, inf)")
        };
        let mut intervals = Vec::new();
        let mut rest = text.trim();
        loop {
            let (interval, after) = Interval::parse(rest).map_err(|why| wrong(&why))?;
            intervals.push(interval);
            if after.is_empty() {
                return Ok(Self(intervals));
            }
            let next = after.strip_prefix("or").or(after.strip_prefix("OR"));
            rest = next.ok_or_else(|| wrong("they are joined by `or`"))?.trim_start();
        }
    }

    /// Refuses an end that is a date.
    pub fn of_numbers(self) -> Result<Self> {
        self.contain(lit(0.0), &DataType::Float64)?;
        Ok(self)
    }

    /// Whether a value of this type is inside. NaN is in no interval.
    pub fn contain(&self, value: Expr, data_type: &DataType) -> Result<Expr> {
        let tests = self.0.iter().map(|interval| interval.contains(&value, data_type));
        Ok(any(tests.collect::<Result<Vec<_>>>()?))
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{AsArray, RecordBatch};
    use datafusion::common::{DFSchema, ScalarValue};
    use datafusion::prelude::SessionContext;
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn contains(intervals: &str, value: impl Into<ScalarValue>) -> bool {
        let value = value.into();
        let test = Intervals::parse(intervals)
            .unwrap()
            .contain(lit(value.clone()), &value.data_type())
            .unwrap();
        let test = SessionContext::new()
            .create_physical_expr(test, &DFSchema::empty())
            .unwrap();
        let one_row = RecordBatch::try_from_iter([("unused", value.to_array().unwrap())]).unwrap();
        test.evaluate(&one_row)
            .unwrap()
            .into_array(1)
            .unwrap()
            .as_boolean()
            .value(0)
    }

    #[test]
    fn a_square_bracket_includes_its_end_and_a_round_one_does_not() {
        let inside: Vec<i64> = (-1..8).filter(|value| contains("[0, 2) or (4, 6]", *value)).collect();
        assert_eq!(inside, [0, 1, 5, 6]);
    }

    #[test]
    fn an_integer_is_compared_exactly() {
        assert!(!contains("[1.5, 3]", 1_i64));
        assert!(!contains("[0, 9007199254740992]", 9_007_199_254_740_993_i64));
    }

    #[test]
    fn negative_zero_is_zero_and_nan_is_in_no_interval() {
        assert!(contains("[0, 1]", -0.0));
        assert!(!contains("[-1, 0)", -0.0));
        assert!(contains("[0, inf)", f64::MAX));
        for intervals in ["[0, 1]", "[0, inf)", "(-inf, inf)"] {
            assert!(!contains(intervals, f64::NAN), "{intervals}");
        }
    }

    #[test]
    fn a_date_is_compared_with_dates_only() {
        assert!(contains("[1970-01-02, 1970-01-03)", ScalarValue::Date32(Some(1))));
        assert!(!contains("[1970-01-02, 1970-01-03)", ScalarValue::Date32(Some(2))));
        assert!(Intervals::parse("[2020-01-01, inf)").unwrap().of_numbers().is_err());
    }

    #[test]
    fn malformed_intervals_are_refused() {
        for text in [
            "",
            "0, 10",
            "[0, 10",
            "[10, 0]",
            "[a, b]",
            "[0, 1] and [2, 3]",
            "[0]",
            "[0, 1] or",
            "[inf, 0]",
            "[0, 1, 2]",
        ] {
            assert!(Intervals::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn no_text_makes_the_parser_panic() {
        let mut random = rand::rngs::StdRng::seed_from_u64(2);
        let pieces: Vec<&str> = "[|]|(|)|,| or |1|-|inf|∞|é|2020-01-01|e999|'".split('|').collect();
        let texts = (0..20_000).map(|_| {
            (0..random.random_range(0..9))
                .map(|_| pieces[random.random_range(0..pieces.len())])
                .collect::<String>()
        });
        assert!(texts.filter(|text| Intervals::parse(text).is_ok()).count() > 0);
    }
}
