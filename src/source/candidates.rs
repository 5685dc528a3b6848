//! The number styles and date formats that detection tries.

use super::ReadOptions;
use crate::error::Result;
use crate::text::amount::Amount;
use crate::text::date::{DateFormat, Moment};
use crate::text::number::{Number, NumberStyle, quick_long, special_double};
use crate::text::reading::{boolean, is_null_marker, trim};

const UNAMBIGUOUS: [&str; 12] = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%Y年%m月%d日",
    "%d %b %Y",
    "%d-%b-%Y",
    "%d/%b/%Y",
    "%d-%b-%y",
    "%b %d, %Y",
    "%b %d %Y",
    "%a, %d %b %Y",
    "%a, %b %d, %Y",
];
const DAY_FIRST: [&str; 6] = ["%d/%m/%Y", "%d-%m-%Y", "%d.%m.%Y", "%d/%m/%y", "%d-%m-%y", "%d.%m.%y"];
const MONTH_FIRST: [&str; 6] = ["%m/%d/%Y", "%m-%d-%Y", "%m.%d.%Y", "%m/%d/%y", "%m-%d-%y", "%m.%d.%y"];
/// These are never chosen, since codes look like them. They only put another format in doubt.
const SHORT_YEAR_FIRST: [&str; 3] = ["%y/%m/%d", "%y-%m-%d", "%y.%m.%d"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum DateOrder {
    DayFirst,
    MonthFirst,
}

impl DateOrder {
    /// Nothing for a format that leaves no doubt.
    pub fn of(format: &str) -> Option<Self> {
        if DAY_FIRST.contains(&format) {
            return Some(Self::DayFirst);
        }
        MONTH_FIRST.contains(&format).then_some(Self::MonthFirst)
    }
}

/// Whether it starts as `2026-0` does. It is then no number, and of detection's formats only the first could read it.
pub(super) fn starts_as_iso(text: &[u8]) -> bool {
    matches!(
        text,
        [
            b'0'..=b'9',
            b'0'..=b'9',
            b'0'..=b'9',
            b'0'..=b'9',
            b'-',
            b'0'..=b'9',
            ..
        ]
    )
}

/// What a single value looks like.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Family {
    Null,
    Boolean,
    Number,
    Time,
    Text,
}

#[derive(Debug, Clone)]
pub(super) struct Candidates {
    pub numbers: Vec<NumberStyle>,
    pub dates: Vec<DateFormat>,
    /// How many of `dates`, at the front, the user gave. They may look like numbers.
    pub declared_dates: usize,
    /// Where the formats with a short year first begin, which end `dates`.
    pub first_short_year: usize,
    pub nulls: Vec<String>,
}

impl Candidates {
    pub fn new(options: &ReadOptions) -> Result<Self> {
        let mut formats: Vec<&str> = options.date_format.iter().map(String::as_str).collect();
        formats.extend(UNAMBIGUOUS);
        if !options.month_first {
            formats.extend(DAY_FIRST);
        }
        if !options.day_first {
            formats.extend(MONTH_FIRST);
        }
        let first_short_year = formats.len();
        if !options.day_first && !options.month_first {
            formats.extend(SHORT_YEAR_FIRST);
        }
        Ok(Self {
            numbers: options.number_styles()?,
            dates: formats.into_iter().map(DateFormat::new).collect::<Result<_>>()?,
            declared_dates: options.date_format.len(),
            first_short_year,
            nulls: options.nulls.clone(),
        })
    }

    /// Whether trimmed text stands for a missing value.
    pub fn is_null(&self, text: &[u8]) -> bool {
        is_null_marker(text) || self.nulls.iter().any(|null| null.as_bytes() == text)
    }

    /// Reads text by the format at a position in `dates`.
    pub fn date(&self, index: usize, text: &[u8]) -> Option<Moment> {
        // Unpadded, `1.2.10` is more likely a version or a code than a date.
        let unlikely = index >= self.declared_dates && text.len() < 8 && !text.contains(&b'/');
        if unlikely { None } else { self.dates[index].parse(text) }
    }

    /// How many of `dates`, at the front, could read a text.
    pub fn formats_for(&self, text: &[u8]) -> usize {
        if starts_as_iso(text) {
            self.declared_dates + 1
        } else {
            self.dates.len()
        }
    }

    fn is_number(&self, text: &[u8]) -> bool {
        let scratch = &mut Vec::new();
        let reads = |style: &NumberStyle| style.to_plain(text, scratch).and_then(Number::parse).is_some();
        !text[0].is_ascii_alphabetic() && !starts_as_iso(text) && self.numbers.iter().any(reads)
    }

    fn is_time(&self, text: &[u8]) -> bool {
        let of_a_clock = |byte: &u8| byte.is_ascii_digit() || b":.".contains(byte);
        let is_clock = text.len() >= 4 && text.contains(&b':') && text.iter().all(of_a_clock);
        is_clock || (0..self.first_short_year).any(|index| self.date(index, text).is_some())
    }

    pub fn family(&self, text: &[u8]) -> Family {
        match trim(text) {
            text if self.is_null(text) || special_double(text).is_some() => Family::Null,
            text if quick_long(text).is_some() => Family::Number,
            text if boolean(text).is_some() => Family::Boolean,
            text if text.len() > 64 || !text.iter().any(u8::is_ascii_digit) => Family::Text,
            text if self.is_number(text) => Family::Number,
            text if Amount::parse(text).is_some_and(|amount| self.is_number(amount.digits)) => Family::Number,
            text if self.is_time(text) => Family::Time,
            _ => Family::Text,
        }
    }
}
