//! The grammar of intervals: `INTERVAL 1 DAY 2 HOURS`, `INTERVAL '1 day'` and `INTERVAL '1 02:30' DAY TO MINUTE`.

use datafusion::common::ScalarValue;

use super::lexer::Lexeme;
use super::parser::SparkParser;
use crate::error::{Error, Result};
use crate::exec::functions::decimals::Unscaled;
use crate::sql::spark::values::time::{MICROS_PER_MINUTE, TimeStep};
use crate::text::date::MICROS_PER_DAY;

/// The units of `DAY TO SECOND` and of `YEAR TO MONTH`, in order.
const FIELDS: [&str; 6] = ["year", "month", "day", "hour", "minute", "second"];

/// The sum of an interval's parts.
#[derive(Default)]
struct IntervalParts {
    months: Option<i64>,
    micros: Option<i64>,
    /// The length of the shortest unit that was named.
    finest: Option<i64>,
}

impl IntervalParts {
    fn add(&mut self, amount: &str, unit: TimeStep) -> Option<()> {
        let (total, size) = match unit {
            TimeStep::Months(months) => (&mut self.months, months),
            TimeStep::Micros(micros) => {
                self.finest = Some(self.finest.unwrap_or(micros).min(micros));
                (&mut self.micros, micros)
            }
        };
        let amount = Unscaled::parse(amount.trim()).filter(|amount| amount.scale == 0 || size == 1_000_000)?;
        let part = amount.apply('*', Unscaled::new(size.into(), 0), 0)?.fit(18, 0)?;
        *total = Some(total.unwrap_or(0).checked_add(part as i64)?);
        Some(())
    }

    /// A literal whose type tells the shortest unit, which a cast to a number counts.
    fn literal(self) -> Option<ScalarValue> {
        Some(match (self.months, self.micros, self.finest) {
            (Some(months), None, _) => ScalarValue::IntervalYearMonth(Some(months.try_into().ok()?)),
            (None, Some(micros), Some(MICROS_PER_DAY..)) => ScalarValue::DurationSecond(Some(micros / 1_000_000)),
            (None, Some(micros), Some(MICROS_PER_MINUTE..)) => ScalarValue::DurationMillisecond(Some(micros / 1000)),
            (None, Some(micros), _) => ScalarValue::DurationMicrosecond(Some(micros)),
            _ => return None,
        })
    }
}

/// The value of text such as `10 minutes`.
pub(crate) fn parse_interval(text: &str) -> Result<ScalarValue> {
    SparkParser::new(text)?.whole(|parser| {
        parser.eat("interval");
        parser.amounts_and_units()
    })
}

fn not_an_interval(text: &str) -> Error {
    Error::usage(format!("`{text}` is not an interval"))
        .with_hint("write whole amounts, as in INTERVAL 1 DAY 2 HOURS, and keep months apart from days")
}

impl SparkParser<'_> {
    /// What follows the word `INTERVAL`.
    pub(super) fn interval(&mut self) -> Result<ScalarValue> {
        if let Lexeme::Text(text) = self.peek(0).clone() {
            if self.is(2, "to") {
                self.position += 1;
                return self.unit_to_unit(&text);
            }
            if self.unit_at(1).is_none() {
                self.position += 1;
                return parse_interval(&text);
            }
        }
        self.amounts_and_units()
    }

    fn unit_at(&self, ahead: usize) -> Option<TimeStep> {
        let Lexeme::Word(word) = self.peek(ahead) else {
            return None;
        };
        let word = word.to_lowercase();
        TimeStep::named(word.strip_suffix('s').unwrap_or(&word))
    }

    fn amounts_and_units(&mut self) -> Result<ScalarValue> {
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
        parts.literal().ok_or_else(|| not_an_interval(&self.text_from(start)))
    }

    fn unit_to_unit(&mut self, text: &str) -> Result<ScalarValue> {
        let first = self.name()?;
        self.require("to")?;
        let last = self.name()?;
        let place = |unit: &str| FIELDS.iter().position(|field| field.eq_ignore_ascii_case(unit));
        let literal = || {
            let units = FIELDS.get(place(&first)?..=place(&last)?)?;
            let sign = if text.starts_with('-') { "-" } else { "" };
            let amounts: Vec<&str> = text.trim_start_matches(['-', '+']).split([' ', ':', '-']).collect();
            if amounts.len() != units.len() {
                return None;
            }
            let mut parts = IntervalParts::default();
            for (amount, unit) in amounts.iter().zip(units) {
                parts.add(&format!("{sign}{amount}"), TimeStep::named(unit)?)?;
            }
            parts.literal()
        };
        literal().ok_or_else(|| not_an_interval(text))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_parts_of_an_interval_add_up() {
        let read = |text| SparkParser::new(text).unwrap().whole(SparkParser::interval).ok();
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
