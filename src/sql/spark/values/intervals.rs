//! The units that an interval's type names, and intervals as text.

use arrow::datatypes::{DataType, TimeUnit};

use super::scalar::{DAY_INTERVAL, MONTH_INTERVAL, SECOND_INTERVAL, Scalar};
use super::time::{MICROS_PER_HOUR, MICROS_PER_MINUTE, MICROS_PER_SECOND};
use crate::text::date::MICROS_PER_DAY;

/// Each unit, with its length in months or in microseconds, and what stands before it in a literal.
const UNITS: [(&str, i64, char); 6] = [
    ("year", 12, ' '),
    ("month", 1, '-'),
    ("day", MICROS_PER_DAY, ' '),
    ("hour", MICROS_PER_HOUR, ' '),
    ("minute", MICROS_PER_MINUTE, ':'),
    ("second", MICROS_PER_SECOND, ':'),
];

/// The longest and the shortest unit, as in `DAY TO SECOND`. An Arrow type has no place for them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct IntervalUnits {
    first: usize,
    last: usize,
}

impl IntervalUnits {
    pub const YEAR_TO_MONTH: Self = Self { first: 0, last: 1 };
    pub const DAY: Self = Self { first: 2, last: 2 };
    pub const DAY_TO_SECOND: Self = Self { first: 2, last: 5 };

    pub fn named(first: &str, last: &str) -> Option<Self> {
        let one = |name: &str| {
            let place = UNITS.iter().position(|(unit, ..)| unit.eq_ignore_ascii_case(name))?;
            Some(Self {
                first: place,
                last: place,
            })
        };
        let (first, last) = (one(first)?, one(last)?);
        first.with(last).filter(|_| first.first <= last.first)
    }

    /// Those that reach over both, unless one counts months and the other time.
    pub fn with(self, other: Self) -> Option<Self> {
        (self.counts_months() == other.counts_months()).then_some(Self {
            first: self.first.min(other.first),
            last: self.last.max(other.last),
        })
    }

    fn counts_months(self) -> bool {
        self.first < 2
    }

    pub fn data_type(self) -> DataType {
        match self.last {
            0 | 1 => MONTH_INTERVAL,
            2 => DAY_INTERVAL,
            3 | 4 => DataType::Duration(TimeUnit::Millisecond),
            _ => SECOND_INTERVAL,
        }
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        UNITS[self.first..=self.last].iter().map(|(name, ..)| *name)
    }

    /// The length of the shortest unit.
    pub fn step(self) -> i64 {
        UNITS[self.last].1
    }

    /// The amount without what is shorter than the shortest unit. A second keeps its fraction.
    pub fn cut(self, amount: i64) -> i64 {
        if self.step() == MICROS_PER_SECOND {
            amount
        } else {
            amount - amount % self.step()
        }
    }

    /// `day to second`, or `day`.
    pub fn name(self) -> String {
        let (first, last) = (UNITS[self.first].0, UNITS[self.last].0);
        if first == last {
            first.into()
        } else {
            format!("{first} to {last}")
        }
    }

    /// Reads what [`Self::name`] gives.
    pub fn of_name(name: &str) -> Option<Self> {
        Self::named(name.split(' ').next()?, name.rsplit(' ').next()?)
    }

    /// `INTERVAL '1 02:03' DAY TO MINUTE`.
    pub fn literal(self, amount: i64) -> String {
        let mut text = String::from(if amount < 0 { "-" } else { "" });
        let mut rest = amount.unsigned_abs();
        for (place, (_, length, before)) in UNITS.iter().enumerate().take(self.last + 1).skip(self.first) {
            text.extend((place > self.first).then_some(*before));
            let width = if place > 2 { 2 } else { 1 };
            text.push_str(&format!("{:0width$}", rest / length.unsigned_abs()));
            rest %= length.unsigned_abs();
        }
        format!(
            "INTERVAL '{text}{}' {}",
            fraction_text(rest),
            self.name().to_uppercase()
        )
    }
}

/// The point and the digits for so many microseconds, if there are any.
pub(super) fn fraction_text(micros: u64) -> String {
    format!(".{micros:06}")
        .trim_end_matches('0')
        .trim_end_matches('.')
        .into()
}

/// `1 years 2 months 7.5 seconds`.
pub(super) fn mixed_text(parts: &Scalar) -> String {
    let (months, days, micros) = (parts.item(0).int(), parts.item(1).int(), parts.item(2).int());
    let minutes = micros % MICROS_PER_HOUR / MICROS_PER_MINUTE;
    let amounts = [months / 12, months % 12, days, micros / MICROS_PER_HOUR, minutes];
    let named = amounts.into_iter().zip(UNITS).filter(|(amount, _)| *amount != 0);
    let mut texts: Vec<String> = named.map(|(amount, (unit, ..))| format!("{amount} {unit}s")).collect();
    let rest = micros % MICROS_PER_MINUTE;
    if rest != 0 || texts.is_empty() {
        let (sign, size) = (if rest < 0 { "-" } else { "" }, rest.unsigned_abs());
        texts.push(format!(
            "{sign}{}{} seconds",
            size / 1_000_000,
            fraction_text(size % 1_000_000)
        ));
    }
    texts.join(" ")
}
