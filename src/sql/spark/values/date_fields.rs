//! The parts of a date pattern, and how each shows a time.

use std::fmt::Write;

use chrono::{Datelike, NaiveDateTime, Timelike};

pub(super) const MONTHS: &str = "January February March April May June July August September October November December";
const WEEKDAYS: &str = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday";

#[derive(Debug, PartialEq)]
pub(super) enum PatternPart {
    /// A letter, and how many times it is repeated.
    Field(char, usize),
    Literal(String),
    /// What is between square brackets.
    Optional(Vec<Self>),
}

/// One of a list of names, in full if the pattern has four letters.
pub(super) fn name_in(names: &'static str, index: u32, count: usize) -> &'static str {
    let name = names.split(' ').nth(index as usize).unwrap_or("???");
    if count == 4 { name } else { &name[..3] }
}

pub(super) struct TimeToFormat {
    pub time: NaiveDateTime,
    pub offset_minutes: i64,
    /// Whether a year counts within its era.
    pub has_era: bool,
}

impl TimeToFormat {
    pub fn write(&self, parts: &[PatternPart], text: &mut String) {
        for part in parts {
            match part {
                PatternPart::Literal(literal) => text.push_str(literal),
                PatternPart::Optional(parts) => self.write(parts, text),
                PatternPart::Field('y', count) => text.push_str(&self.year(*count)),
                PatternPart::Field(letter @ ('X' | 'x' | 'Z'), count) => text.push_str(&self.offset(*letter, *count)),
                PatternPart::Field(letter, count) => match field_number(*letter, *count, self.time) {
                    Some(number) => _ = write!(text, "{number:0width$}", width = *count),
                    None => text.push_str(&field_text(*letter, *count, self.time)),
                },
            }
        }
    }

    fn year(&self, count: usize) -> String {
        let year = if self.has_era {
            self.time.year_ce().1.cast_signed()
        } else {
            self.time.year()
        };
        let digits = format!("{:0count$}", year.abs());
        match count {
            2 => format!("{:02}", year.abs() % 100),
            _ if year < 0 => format!("-{digits}"),
            4.. if digits.len() > count => format!("+{digits}"),
            _ => digits,
        }
    }

    fn offset(&self, letter: char, count: usize) -> String {
        let sign = if self.offset_minutes < 0 { '-' } else { '+' };
        let (hours, minutes) = (self.offset_minutes.abs() / 60, self.offset_minutes.abs() % 60);
        match (letter, count) {
            ('X', _) | ('Z', 5) if self.offset_minutes == 0 => "Z".into(),
            ('Z', 4) if self.offset_minutes == 0 => "GMT".into(),
            ('Z', 4) => format!("GMT{sign}{hours:02}:{minutes:02}"),
            ('X' | 'x', 1) if minutes == 0 => format!("{sign}{hours:02}"),
            ('X' | 'x', 3) | (_, 5) => format!("{sign}{hours:02}:{minutes:02}"),
            _ => format!("{sign}{hours:02}{minutes:02}"),
        }
    }
}

fn field_number(letter: char, count: usize, time: NaiveDateTime) -> Option<i64> {
    Some(i64::from(match (letter, count) {
        ('F', _) => time.day0() % 7 + 1,
        ('M' | 'L', 1 | 2) => time.month(),
        ('Q' | 'q', 1 | 2) => time.quarter(),
        ('d', _) => time.day(),
        ('D', _) => time.ordinal(),
        ('H', _) => time.hour(),
        ('k', _) => (time.hour() + 23) % 24 + 1,
        ('h', _) => time.hour12().1,
        ('K', _) => time.hour() % 12,
        ('m', _) => time.minute(),
        ('s', _) => time.second(),
        ('S', _) => time.nanosecond() / 10_u32.pow(9 - count as u32),
        _ => return None,
    }))
}

fn field_text(letter: char, count: usize, time: NaiveDateTime) -> String {
    match (letter, count) {
        ('M' | 'L', _) => name_in(MONTHS, time.month0(), count),
        ('E', _) => name_in(WEEKDAYS, time.weekday().num_days_from_monday(), count),
        ('Q' | 'q', 3) => return format!("Q{}", time.quarter()),
        ('Q' | 'q', _) => return format!("{} quarter", name_in("1st 2nd 3rd 4th", time.quarter() - 1, 4)),
        ('a', _) if time.hour() < 12 => "AM",
        ('a', _) => "PM",
        ('G', 4) if time.year() > 0 => "Anno Domini",
        ('G', 4) => "Before Christ",
        ('G', _) if time.year() > 0 => "AD",
        ('G', _) => "BC",
        ('O', _) => "GMT",
        ('z', 4) => "Coordinated Universal Time",
        _ => "UTC",
    }
    .into()
}
