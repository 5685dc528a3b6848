//! The grammar of intervals: `INTERVAL 1 DAY 2 HOURS`, `INTERVAL '1 day'` and `INTERVAL '1 02:30' DAY TO MINUTE`.

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::ScalarValue;

use super::lexer::Lexeme;
use super::parser::SparkParser;
use crate::error::{Error, Result};
use crate::exec::functions::decimals::Unscaled;
use crate::sql::spark::values::intervals::IntervalUnits;
use crate::sql::spark::values::time::{MICROS_PER_HOUR, MICROS_PER_MINUTE, TimeStep};
use crate::text::date::MICROS_PER_DAY;

/// The sum of an interval's parts.
#[derive(Default)]
struct IntervalParts {
    months: i64,
    /// The parts in days and weeks, as microseconds.
    days: i64,
    micros: i64,
    units: Vec<IntervalUnits>,
}

impl IntervalParts {
    fn add(&mut self, amount: &str, unit: TimeStep) -> Option<()> {
        let (total, size, name) = match unit {
            TimeStep::Months(12) => (&mut self.months, 12, "year"),
            TimeStep::Months(months) => (&mut self.months, months, "month"),
            TimeStep::Micros(micros @ MICROS_PER_DAY..) => (&mut self.days, micros, "day"),
            TimeStep::Micros(MICROS_PER_HOUR) => (&mut self.micros, MICROS_PER_HOUR, "hour"),
            TimeStep::Micros(MICROS_PER_MINUTE) => (&mut self.micros, MICROS_PER_MINUTE, "minute"),
            TimeStep::Micros(micros) => (&mut self.micros, micros, "second"),
        };
        let amount = Unscaled::parse(amount.trim()).filter(|amount| amount.scale == 0 || size == 1_000_000)?;
        let part = amount.apply('*', Unscaled::new(size.into(), 0), 0)?.fit(18, 0)?;
        *total = total.checked_add(part as i64)?;
        self.units.extend(IntervalUnits::of_name(name));
        Some(())
    }

    /// The parts of text such as `-1 02:30`, which has an amount for each of the units.
    fn in_units(text: &str, units: IntervalUnits) -> Option<Self> {
        let sign = if text.starts_with('-') { "-" } else { "" };
        let mut amounts = text.trim_start_matches(['-', '+']).split([' ', ':', '-']);
        let mut parts = Self::default();
        for (index, unit) in units.names().enumerate() {
            let amount = amounts.next()?;
            let limit = match unit {
                "month" => 12.0,
                "hour" => 24.0,
                _ => 60.0,
            };
            if index > 0 && amount.parse::<f64>().ok()? >= limit {
                return None;
            }
            parts.add(&format!("{sign}{amount}"), TimeStep::named(unit)?)?;
        }
        amounts.next().is_none().then_some(parts)
    }

    /// The months or the microseconds, unless it has both.
    fn amount(&self) -> Option<(i64, IntervalUnits)> {
        let units = self
            .units
            .iter()
            .try_fold(*self.units.first()?, |all, next| all.with(*next))?;
        Some((self.days.checked_add(self.micros)?.checked_add(self.months)?, units))
    }

    fn literal(self) -> Option<IntervalLiteral> {
        let (amount, units) = self.amount()?;
        let value = match units.data_type() {
            DataType::Duration(TimeUnit::Second) => ScalarValue::DurationSecond(Some(amount / 1_000_000)),
            DataType::Duration(TimeUnit::Millisecond) => ScalarValue::DurationMillisecond(Some(amount / 1000)),
            DataType::Duration(_) => ScalarValue::DurationMicrosecond(Some(amount)),
            _ => ScalarValue::IntervalYearMonth(Some(amount.try_into().ok()?)),
        };
        Some((value, units))
    }
}

type IntervalLiteral = (ScalarValue, IntervalUnits);

/// The value of text such as `10 minutes`.
pub(crate) fn parse_interval(text: &str) -> Result<IntervalLiteral> {
    parse_parts(text)?.literal().ok_or_else(|| not_an_interval(text))
}

fn parse_parts(text: &str) -> Result<IntervalParts> {
    SparkParser::new(text)?.whole(|parser| {
        parser.eat("interval");
        parser.interval_parts()
    })
}

/// The months, days and microseconds of text such as `1 month 2 hours`.
pub(crate) fn parse_mixed(text: &str) -> Option<[i64; 3]> {
    let parts = parse_parts(text).ok()?;
    Some([
        i32::try_from(parts.months).ok()?.into(),
        parts.days / MICROS_PER_DAY,
        parts.micros,
    ])
}

/// The months or microseconds of text in these units: a whole literal, or only what it has in quotes.
pub(crate) fn parse_in_units(text: &str, units: IntervalUnits) -> Option<i64> {
    let literal = || parse_parts(text).ok().filter(|_| text.contains('\''));
    let (amount, given) = IntervalParts::in_units(text.trim(), units).or_else(literal)?.amount()?;
    (given == units).then_some(amount)
}

fn not_an_interval(text: &str) -> Error {
    Error::usage(format!("`{text}` is not an interval"))
        .with_hint("write whole amounts, as in INTERVAL 1 DAY 2 HOURS, and keep months apart from days")
}

impl SparkParser<'_> {
    /// What follows the word `INTERVAL`.
    pub(super) fn interval(&mut self) -> Result<IntervalLiteral> {
        let start = self.position;
        self.interval_parts()?
            .literal()
            .ok_or_else(|| not_an_interval(&self.text_from(start)))
    }

    fn interval_parts(&mut self) -> Result<IntervalParts> {
        if let Lexeme::Text(text) = self.peek(0).clone() {
            if self.is(2, "to") {
                self.position += 1;
                let units = self.interval_units()?;
                return units
                    .and_then(|units| IntervalParts::in_units(&text, units))
                    .ok_or_else(|| not_an_interval(&text));
            }
            if self.unit_at(1).is_none() {
                self.position += 1;
                return parse_parts(&text);
            }
        }
        self.amounts_and_units()
    }

    /// `DAY` or `DAY TO SECOND`, if a unit comes next.
    pub(super) fn interval_units(&mut self) -> Result<Option<IntervalUnits>> {
        if self.unit_at(0).is_none() {
            return Ok(None);
        }
        let first = self.name()?;
        let last = self.after("to", Self::name)?.unwrap_or_else(|| first.clone());
        let wrong = || Error::usage(format!("an interval cannot run from {first} to {last}"));
        IntervalUnits::named(&first, &last).map(Some).ok_or_else(wrong)
    }

    fn unit_at(&self, ahead: usize) -> Option<TimeStep> {
        let Lexeme::Word(word) = self.peek(ahead) else {
            return None;
        };
        let word = word.to_lowercase();
        TimeStep::named(word.strip_suffix('s').unwrap_or(&word))
    }

    fn amounts_and_units(&mut self) -> Result<IntervalParts> {
        let start = self.position;
        let mut parts = IntervalParts::default();
        loop {
            let sign = if self.sees("-") { "-" } else { "" };
            let signed = usize::from(self.sees("-") || self.sees("+"));
            let (Lexeme::Number(amount) | Lexeme::Text(amount), Some(unit)) =
                (self.peek(signed), self.unit_at(signed + 1))
            else {
                break;
            };
            let added = parts.add(&format!("{sign}{amount}"), unit);
            self.position += signed + 2;
            added.ok_or_else(|| not_an_interval(&self.text_from(start)))?;
        }
        if self.position == start {
            return Err(self.expected("an amount and a unit"));
        }
        Ok(parts)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_parts_of_an_interval_add_up() {
        let read = |text| {
            SparkParser::new(text)
                .unwrap()
                .whole(SparkParser::interval)
                .ok()
                .map(|(value, _)| value)
        };
        assert_eq!(
            read("1 DAY -2 hours"),
            Some(ScalarValue::DurationMillisecond(Some(22 * 3_600_000)))
        );
        assert_eq!(
            read("'-1:01.5' MINUTE TO SECOND"),
            Some(ScalarValue::DurationMicrosecond(Some(-61_500_000)))
        );
        assert_eq!(
            read("'1 year 2 months'"),
            Some(ScalarValue::IntervalYearMonth(Some(14)))
        );
        assert_eq!(read("1 MONTH 1 DAY"), None);
    }
}
