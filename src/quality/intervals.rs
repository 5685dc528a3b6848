//! Intervals as mathematics writes them: `[-3, -1] or (0, 12] or [14, inf)`.

use arrow::datatypes::DataType;
use datafusion::functions::math::expr_fn::isnan;
use datafusion::prelude::{Expr, cast, lit};

use crate::error::{Error, Result};
use crate::exec::expr::{all, any};
use crate::text::date::DateFormat;
use crate::types::{self, convert};

/// One end, unless the interval has none there: its value, and whether that is included.
type End = Option<(String, bool)>;

#[derive(Debug, Clone)]
pub(super) struct Intervals(Vec<[End; 2]>);

fn number(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number: &f64| number.is_finite())
}

impl Intervals {
    pub fn parse(text: &str) -> Result<Self> {
        let wrong = |why: &str| {
            Error::usage(format!("`{text}` is not a set of intervals: {why}"))
                .with_hint("write [0, 10], or (0, 1] or [5, inf)")
        };
        let (mut intervals, mut rest) = (Vec::new(), text.trim());
        loop {
            let inside = rest
                .strip_prefix(['[', '('])
                .ok_or_else(|| wrong("each starts with [ or ("))?;
            let close = inside.find([']', ')']).ok_or_else(|| wrong("each ends with ] or )"))?;
            let (low, high) = inside[..close]
                .split_once(',')
                .ok_or_else(|| wrong("each has two ends"))?;
            let end = |text: &str, open: [&str; 2], closed: bool| {
                let text = text.trim().trim_matches(['\'', '"']);
                let size = number(text).or_else(|| {
                    DateFormat::iso()
                        .parse(text.as_bytes())?
                        .instant(None)
                        .map(|micros| micros as f64)
                });
                match text
                    .to_lowercase()
                    .replace("infinity", "inf")
                    .replace('∞', "inf")
                    .as_str()
                {
                    word if word.is_empty() || open.contains(&word) => Ok((None, None)),
                    _ if size.is_none() => Err(wrong(&format!("`{text}` is neither a number nor a date"))),
                    _ => Ok((Some((text.to_string(), closed)), size)),
                }
            };
            let (low, high) = (
                end(low, ["-inf"; 2], rest.starts_with('['))?,
                end(high, ["inf", "+inf"], inside[close..].starts_with(']'))?,
            );
            if low.1.zip(high.1).is_some_and(|(low, high)| low > high) {
                return Err(wrong("one ends before it starts"));
            }
            intervals.push([low.0, high.0]);
            rest = inside[close + 1..].trim_start();
            if rest.is_empty() {
                return Ok(Self(intervals));
            }
            rest = rest
                .strip_prefix("or")
                .or(rest.strip_prefix("OR"))
                .ok_or_else(|| wrong("they are joined by `or`"))?
                .trim_start();
        }
    }

    /// Refuses an end that is a date.
    pub fn of_numbers(self) -> Result<Self> {
        self.contain(lit(0.0), &DataType::Float64).map(|_| self)
    }

    /// Whether a value of this type is inside. NaN is in no interval.
    pub fn contain(&self, value: Expr, data_type: &DataType) -> Result<Expr> {
        let compare = |(text, closed): &(String, bool), is_low: bool| {
            let exact = convert::scalar(text, data_type).filter(|_| data_type.is_numeric() || data_type.is_temporal());
            let (value, end) = match (exact, number(text), convert::scalar(text, &types::timestamp())) {
                (Some(end), ..) => (value.clone(), lit(end)),
                (None, Some(end), _) if data_type.is_numeric() => (cast(value.clone(), DataType::Float64), lit(end)),
                (None, None, Some(end)) if data_type.is_temporal() => {
                    (cast(value.clone(), types::timestamp()), lit(end))
                }
                _ => {
                    return Err(Error::usage(format!(
                        "a {} cannot be compared with `{text}`",
                        types::name(data_type)
                    )));
                }
            };
            // Adding zero makes a negative zero positive, which would otherwise sort below it.
            let value = if data_type.is_floating() && number(text) == Some(0.0) {
                cast(value, DataType::Float64) + lit(0.0)
            } else {
                value
            };
            Ok(match (is_low, closed) {
                (true, true) => value.gt_eq(end),
                (true, false) => value.gt(end),
                (false, true) => value.lt_eq(end),
                (false, false) => value.lt(end),
            })
        };
        let inside = |ends: &[End; 2]| {
            let mut tests = ends
                .iter()
                .zip([true, false])
                .filter_map(|(end, is_low)| Some(compare(end.as_ref()?, is_low)))
                .collect::<Result<Vec<_>>>()?;
            // A NaN sorts beyond one end or the other, so only an open interval would let it in.
            tests.extend((data_type.is_floating() && tests.len() < 2).then(|| !isnan(value.clone())));
            Ok(all(tests))
        };
        Ok(any(self.0.iter().map(inside).collect::<Result<Vec<_>>>()?))
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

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
        let (mut random, pieces) = (
            rand::rngs::StdRng::seed_from_u64(2),
            [
                "[",
                "]",
                "(",
                ")",
                ",",
                " or ",
                "1",
                "-",
                "inf",
                "∞",
                "é",
                "2020-01-01",
                "e999",
                "'",
            ],
        );
        let texts = (0..20_000).map(|_| {
            (0..random.random_range(0..9))
                .map(|_| pieces[random.random_range(0..pieces.len())])
                .collect::<String>()
        });
        assert!(texts.filter(|text| Intervals::parse(text).is_ok()).count() > 0);
    }
}
