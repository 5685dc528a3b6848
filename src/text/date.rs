//! Dates and times in text, by a format in either spelling: `%d/%m/%Y` or `dd/MM/yyyy`.

use chrono::{DateTime, Datelike, NaiveDate, TimeZone};
use chrono_tz::Tz;

use super::padded_date::{PaddedDate, padded_time};
use crate::error::{Error, Result};

pub(crate) const MICROS_PER_DAY: i64 = 86_400_000_000;
const DAYS_BEFORE_1970: i32 = 719_163;
const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = [
    "monday",
    "tuesday",
    "wednesday",
    "thursday",
    "friday",
    "saturday",
    "sunday",
];

/// A date as it was written, with its time and zone if it had them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Moment {
    /// Days since 1970.
    pub days: i32,
    /// Microseconds since midnight.
    pub time: Option<i64>,
    /// Seconds east of UTC.
    pub offset: Option<i32>,
}

impl Moment {
    /// The wall-clock reading as microseconds since 1970.
    pub fn local(&self) -> i64 {
        i64::from(self.days) * MICROS_PER_DAY + self.time.unwrap_or(0)
    }

    /// The instant. Text without an offset is in `zone`, or in UTC. An hour that the clocks repeat means its first
    /// pass; an hour that they skip has no instant.
    pub fn instant(&self, zone: Option<Tz>) -> Option<i64> {
        match (self.offset, zone) {
            (Some(offset), _) => Some(self.local() - i64::from(offset) * 1_000_000),
            (None, Some(zone)) => {
                let local = DateTime::from_timestamp_micros(self.local())?.naive_utc();
                Some(zone.from_local_datetime(&local).earliest()?.timestamp_micros())
            }
            (None, None) => Some(self.local()),
        }
    }
}

/// Reads `+05:30`, `-08` or `UTC+0200` as seconds east of UTC.
pub(super) fn offset(text: &str) -> Option<i32> {
    let mut rest = Rest(text.as_bytes());
    rest.offset().filter(|_| rest.0.is_empty())
}

/// A zone by its name.
pub(crate) fn zone(name: &str) -> Result<Tz> {
    let exact = chrono_tz::TZ_VARIANTS
        .iter()
        .find(|zone| zone.name().eq_ignore_ascii_case(name));
    exact
        .copied()
        .ok_or_else(|| Error::unknown("time zone", name, chrono_tz::TZ_VARIANTS.iter().map(|zone| zone.name())))
}

#[inline]
pub(crate) fn days_since_1970(date: NaiveDate) -> i32 {
    date.num_days_from_ce() - DAYS_BEFORE_1970
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
enum FormatPart {
    Year,
    /// Two digits; those below the pivot are in the 2000s.
    ShortYear(u32),
    Month,
    MonthName,
    Day,
    DayOfYear,
    WeekdayName,
    Hour,
    Hour12,
    Minute,
    Second,
    Fraction,
    OptionalFraction,
    Meridiem,
    Offset,
    EpochSeconds,
    Space,
    Byte(u8),
}

/// A compiled format. One without a time accepts any ordinary time of day and offset after the date.
#[derive(Debug, Clone, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub(crate) struct DateFormat {
    text: String,
    parts: Vec<FormatPart>,
    padded: Option<PaddedDate>,
}

#[derive(Default)]
struct DateFields {
    year: Option<u32>,
    month: Option<u32>,
    day: Option<u32>,
    day_of_year: Option<u32>,
    hour: Option<u32>,
    minute: u32,
    second: u32,
    micros: u32,
    afternoon: Option<bool>,
    offset: Option<i32>,
}

impl DateFormat {
    pub fn new(text: &str) -> Result<Self> {
        let pattern = to_strftime(text)?
            .replace("%F", "%Y-%m-%d")
            .replace("%T", "%H:%M:%S")
            .replace("%R", "%H:%M")
            .replace("%D", "%m/%d/%y");
        // Spark puts every two-digit year in this century; strftime divides them at 1969.
        let pivot = if text.contains('%') { 69 } else { 100 };
        let mut parts = Vec::new();
        let mut bytes = pattern.bytes();
        while let Some(byte) = bytes.next() {
            if byte != b'%' {
                parts.push(if byte == b' ' {
                    FormatPart::Space
                } else {
                    FormatPart::Byte(byte)
                });
                continue;
            }
            let mut dotted = false;
            let letter = bytes.find(|byte| {
                dotted |= *byte == b'.';
                !b"-_0369.:#".contains(byte)
            });
            parts.push(match letter {
                Some(b'Y') => FormatPart::Year,
                Some(b'y') => FormatPart::ShortYear(pivot),
                Some(b'm') => FormatPart::Month,
                Some(b'b' | b'B' | b'h') => FormatPart::MonthName,
                Some(b'd' | b'e') => FormatPart::Day,
                Some(b'j') => FormatPart::DayOfYear,
                Some(b'a' | b'A') => FormatPart::WeekdayName,
                Some(b'H' | b'k') => FormatPart::Hour,
                Some(b'I' | b'l') => FormatPart::Hour12,
                Some(b'M') => FormatPart::Minute,
                Some(b'S') => FormatPart::Second,
                Some(b'f') if dotted => FormatPart::OptionalFraction,
                Some(b'f') => FormatPart::Fraction,
                Some(b'p' | b'P') => FormatPart::Meridiem,
                Some(b'z' | b'Z') => FormatPart::Offset,
                Some(b's') => FormatPart::EpochSeconds,
                Some(b'%') => FormatPart::Byte(b'%'),
                _ => return Err(bad_format(text, "it has a field that cannot be read")),
            });
        }
        parts.dedup_by(|a, b| *a == FormatPart::Space && *b == FormatPart::Space);
        let format = Self::of_parts(text, parts);
        if !format.has(|part| {
            matches!(
                part,
                FormatPart::Year | FormatPart::ShortYear(_) | FormatPart::EpochSeconds
            )
        }) {
            return Err(bad_format(text, "it has no year"));
        }
        if format.has(|part| part == FormatPart::Minute) && !format.has_time() {
            return Err(bad_format(text, "it has minutes but no hour; the month is MM, or %m"));
        }
        Ok(format)
    }

    /// `2026-01-31`, with or without a time.
    pub fn iso() -> Self {
        use FormatPart::{Byte, Day, Month, Year};
        Self::of_parts("%Y-%m-%d", vec![Year, Byte(b'-'), Month, Byte(b'-'), Day])
    }

    fn of_parts(text: &str, parts: Vec<FormatPart>) -> Self {
        use FormatPart::{Byte, Day, Month, Year};
        let at = |year, month, day, marks| {
            Some(PaddedDate {
                year,
                month,
                day,
                marks,
            })
        };
        let padded = match parts[..] {
            [Year, Byte(first), Month, Byte(second), Day] => at(0, 5, 8, [(4, first), (7, second)]),
            [Day, Byte(first), Month, Byte(second), Year] => at(6, 3, 0, [(2, first), (5, second)]),
            [Month, Byte(first), Day, Byte(second), Year] => at(6, 0, 3, [(2, first), (5, second)]),
            _ => None,
        };
        Self {
            text: text.into(),
            parts,
            padded,
        }
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    fn has(&self, wanted: impl Fn(FormatPart) -> bool) -> bool {
        self.parts.iter().any(|part| wanted(*part))
    }

    pub fn has_time(&self) -> bool {
        self.has(|part| matches!(part, FormatPart::Hour | FormatPart::Hour12 | FormatPart::EpochSeconds))
    }

    /// Whether it puts a year of two digits in either century.
    pub fn guesses_century(&self) -> bool {
        self.has(|part| matches!(part, FormatPart::ShortYear(..100)))
    }

    pub fn has_offset(&self) -> bool {
        self.has(|part| matches!(part, FormatPart::Offset | FormatPart::EpochSeconds))
    }

    /// Reads all of `text`. A day that does not exist, or a fraction finer than a microsecond, is no match.
    pub fn parse(&self, text: &[u8]) -> Option<Moment> {
        self.parse_padded(text).or_else(|| self.parse_by_parts(text))
    }

    /// [`Self::parse`] for the everyday spellings only.
    #[inline(always)]
    pub fn parse_padded(&self, text: &[u8]) -> Option<Moment> {
        let (days, rest) = self.padded.as_ref()?.read(text)?;
        let clock = if rest.is_empty() {
            None
        } else {
            Some(padded_time(rest)?)
        };
        Some(Moment {
            days,
            time: clock.map(|(micros, _)| micros),
            offset: clock.and_then(|(_, is_utc)| is_utc.then_some(0)),
        })
    }

    fn parse_by_parts(&self, text: &[u8]) -> Option<Moment> {
        let mut rest = Rest(text);
        let mut fields = DateFields::default();
        for part in &self.parts {
            match *part {
                FormatPart::Year => fields.year = Some(rest.number(4, 4)?),
                FormatPart::ShortYear(pivot) => {
                    fields.year = rest
                        .number(2, 2)
                        .map(|year| year + if year < pivot { 2000 } else { 1900 })
                }
                FormatPart::Month => fields.month = Some(rest.number(1, 2)?),
                FormatPart::MonthName => fields.month = Some(rest.name(&MONTHS)? + 1),
                FormatPart::Day => fields.day = Some(rest.number(1, 2)?),
                FormatPart::DayOfYear => fields.day_of_year = Some(rest.number(1, 3)?),
                FormatPart::WeekdayName => _ = rest.name(&WEEKDAYS)?,
                FormatPart::Hour | FormatPart::Hour12 => fields.hour = Some(rest.number(1, 2)?),
                FormatPart::Minute => fields.minute = rest.number(1, 2)?,
                FormatPart::Second => fields.second = rest.number(1, 2)?,
                FormatPart::Fraction => fields.micros = rest.fraction()?,
                FormatPart::OptionalFraction if rest.eat(b".") => fields.micros = rest.fraction()?,
                FormatPart::OptionalFraction => {}
                FormatPart::Meridiem => fields.afternoon = Some(rest.meridiem()?),
                FormatPart::Offset => fields.offset = Some(rest.offset()?),
                FormatPart::EpochSeconds => {
                    let instant = DateTime::from_timestamp(std::str::from_utf8(rest.0).ok()?.parse().ok()?, 0)?;
                    let time = instant.timestamp_micros().rem_euclid(MICROS_PER_DAY);
                    return Some(Moment {
                        days: days_since_1970(instant.date_naive()),
                        time: Some(time),
                        offset: Some(0),
                    });
                }
                FormatPart::Space => rest.spaces().then_some(())?,
                FormatPart::Byte(byte) => rest.eat(&[byte]).then_some(())?,
            }
        }
        if fields.hour.is_none() && !rest.0.is_empty() {
            rest.time_of_day(&mut fields)?;
        }
        rest.0.is_empty().then(|| fields.moment())?
    }
}

impl DateFields {
    fn moment(&self) -> Option<Moment> {
        let year = self.year? as i32;
        let date = match self.day_of_year {
            Some(day) => NaiveDate::from_yo_opt(year, day)?,
            None => NaiveDate::from_ymd_opt(year, self.month.unwrap_or(1), self.day.unwrap_or(1))?,
        };
        // `24:00` ends its day.
        if self.hour == Some(24) && self.afternoon.is_none() && self.minute + self.second + self.micros == 0 {
            return Some(Moment {
                days: days_since_1970(date) + 1,
                time: Some(0),
                offset: self.offset,
            });
        }
        let hour = match (self.hour, self.afternoon) {
            (Some(hour @ 1..=12), Some(afternoon)) => Some(hour % 12 + 12 * u32::from(afternoon)),
            (Some(24..), _) | (Some(_), Some(_)) => return None,
            (hour, _) => hour,
        };
        let time = hour
            .map(|hour| i64::from(hour * 3600 + self.minute * 60 + self.second) * 1_000_000 + i64::from(self.micros));
        (self.minute < 60 && self.second < 60).then_some(Moment {
            days: days_since_1970(date),
            time,
            offset: self.offset,
        })
    }
}

/// The text that is still to be read.
struct Rest<'a>(&'a [u8]);

impl Rest<'_> {
    #[inline]
    fn eat(&mut self, word: &[u8]) -> bool {
        let found = self
            .0
            .get(..word.len())
            .is_some_and(|start| start.eq_ignore_ascii_case(word));
        if found {
            self.0 = &self.0[word.len()..];
        }
        found
    }

    fn spaces(&mut self) -> bool {
        let before = self.0.len();
        while self.eat(b" ") || self.eat("\u{202f}".as_bytes()) {}
        self.0.len() < before
    }

    #[inline]
    fn number(&mut self, least: usize, most: usize) -> Option<u32> {
        let mut value = 0;
        let mut count = 0;
        while let Some(digit) = self.0.get(count).filter(|byte| count < most && byte.is_ascii_digit()) {
            value = value * 10 + u32::from(digit - b'0');
            count += 1;
        }
        self.0 = &self.0[count..];
        (count >= least).then_some(value)
    }

    fn name(&mut self, names: &[&str]) -> Option<u32> {
        let found = names.iter().position(|name| {
            self.eat(name.as_bytes()) || (*name == "september" && self.eat(b"sept")) || self.eat(&name.as_bytes()[..3])
        });
        found.map(|index| index as u32)
    }

    fn fraction(&mut self) -> Option<u32> {
        let before = self.0.len();
        let micros = self.number(1, 6)? * 10_u32.pow(6 - (before - self.0.len()) as u32);
        while self.eat(b"0") {}
        (!self.0.first().is_some_and(u8::is_ascii_digit)).then_some(micros)
    }

    fn meridiem(&mut self) -> Option<bool> {
        if self.eat(b"pm") {
            Some(true)
        } else {
            self.eat(b"am").then_some(false)
        }
    }

    fn offset(&mut self) -> Option<i32> {
        let named = self.eat(b"z") || self.eat(b"utc") || self.eat(b"gmt");
        let sign = if self.eat(b"+") {
            1
        } else if self.eat(b"-") {
            -1
        } else {
            return named.then_some(0);
        };
        let hours = self.number(2, 2)?;
        let minutes = if self.eat(b":") || self.0.first().is_some_and(u8::is_ascii_digit) {
            self.number(2, 2)?
        } else {
            0
        };
        (hours <= 18 && minutes < 60).then_some(sign * (hours * 3600 + minutes * 60) as i32)
    }

    fn time_of_day(&mut self, fields: &mut DateFields) -> Option<()> {
        (self.eat(b"t") || self.eat(b", ") || self.spaces()).then_some(())?;
        fields.hour = Some(self.number(1, 2)?);
        self.eat(b":").then_some(())?;
        fields.minute = self.number(2, 2)?;
        if self.eat(b":") {
            fields.second = self.number(2, 2)?;
            if self.eat(b".") || self.eat(b",") {
                fields.micros = self.fraction()?;
            }
        }
        if !self.0.is_empty() {
            self.spaces();
            fields.afternoon = self.meridiem();
            self.spaces();
        }
        if !self.0.is_empty() {
            fields.offset = Some(self.offset()?);
        }
        Some(())
    }
}

fn bad_format(text: &str, why: &str) -> Error {
    Error::usage(format!("`{text}` is not a date format: {why}"))
        .with_hint("write it as %d/%m/%Y %H:%M or as dd/MM/yyyy HH:mm")
}

/// Respells a Java pattern, as Spark takes it, for strftime. A strftime pattern comes back as it is.
pub(crate) fn to_strftime(text: &str) -> Result<String> {
    if text.contains('%') {
        return Ok(text.into());
    }
    let mut pattern = String::new();
    let mut letters = text.chars().peekable();
    while let Some(letter) = letters.next() {
        if letter == '\'' {
            let quoted: String = letters.by_ref().take_while(|letter| *letter != '\'').collect();
            pattern.push_str(if quoted.is_empty() { "'" } else { &quoted });
            continue;
        }
        if !letter.is_ascii_alphabetic() || letter == 'T' {
            pattern.push(letter);
            continue;
        }
        let mut count = 1;
        while letters.next_if_eq(&letter).is_some() {
            count += 1;
        }
        pattern.push_str(match (letter, count) {
            ('y', 2) => "%y",
            ('y', _) => "%Y",
            ('M' | 'L', 1) => "%-m",
            ('M' | 'L', 2) => "%m",
            ('M' | 'L', 3) => "%b",
            ('M' | 'L', _) => "%B",
            ('d', 1) => "%-d",
            ('d', _) => "%d",
            ('D', 1) => "%-j",
            ('D', 3) => "%j",
            ('E', 1..=3) => "%a",
            ('E', _) => "%A",
            ('Q' | 'q', 1) => "%q",
            ('H', 1) => "%-H",
            ('H', _) => "%H",
            ('h', 1) => "%-I",
            ('h', _) => "%I",
            ('m', 1) => "%-M",
            ('m', _) => "%M",
            ('s', 1) => "%-S",
            ('s', _) => "%S",
            ('S', 1..=3) => "%3f",
            ('S', 4..=6) => "%6f",
            ('S', _) => "%9f",
            ('a', _) => "%p",
            ('X' | 'x', 3..) => "%:z",
            ('X' | 'x' | 'Z', _) => "%z",
            ('z', _) => "%Z",
            _ => return Err(bad_format(text, &format!("`{letter}` stands for no field"))),
        });
    }
    Ok(pattern)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(format: &str, text: &str) -> Option<String> {
        let instant = DateFormat::new(format).unwrap().parse(text.as_bytes())?.instant(None)?;
        Some(DateTime::from_timestamp_micros(instant)?.naive_utc().to_string())
    }

    #[test]
    fn both_spellings_read_the_same() {
        for format in ["%d/%m/%Y", "dd/MM/yyyy"] {
            assert_eq!(read(format, "1/2/2024").unwrap(), "2024-02-01 00:00:00");
            assert_eq!(read(format, "29/02/2024 12:05 AM").unwrap(), "2024-02-29 00:05:00");
            assert_eq!(read(format, "29/02/2023"), None);
        }
        assert_eq!(
            read("yyyyMMdd'T'HHmmssXXX", "20240201T100000+05:30").unwrap(),
            "2024-02-01 04:30:00"
        );
        assert_eq!(read("dd/MM/yy", "01/02/99").unwrap(), "2099-02-01 00:00:00");
        assert_eq!(read("%d %b %y", "01 Sept 99").unwrap(), "1999-09-01 00:00:00");
    }

    #[test]
    fn the_quick_way_agrees_with_the_general_one() {
        use rand::{RngExt, SeedableRng};
        let mut random = rand::rngs::StdRng::seed_from_u64(1);
        let models = [
            ("%Y-%m-%d", "2024-02-28T23:59:50Z"),
            ("%d/%m/%Y", "30/11/1900 20:00:09"),
            ("%m.%d.%Y", "02.28.0001 04:50"),
        ];
        for (format, model) in models {
            let format = DateFormat::new(format).unwrap();
            assert!(format.parse_padded(model.as_bytes()).is_some(), "{model}");
            for _ in 0..20_000 {
                let mut text = model.as_bytes().to_vec();
                for _ in 0..random.random_range(0..3) {
                    text[random.random_range(0..model.len())] = b"0123456789-:/ TZ"[random.random_range(0..16)];
                }
                text.truncate(random.random_range(9..24));
                assert_eq!(
                    format.parse(&text),
                    format.parse_by_parts(&text),
                    "{}",
                    text.escape_ascii()
                );
            }
        }
    }

    #[test]
    fn hour_24_is_the_next_midnight_and_no_later() {
        assert_eq!(read("%F", "2024-12-31 24:00").unwrap(), "2025-01-01 00:00:00");
        assert_eq!(read("%F", "2024-12-31 24:00:01"), None);
    }

    #[test]
    fn nanoseconds_are_not_cut() {
        assert_eq!(
            read("%F", "2024-02-01T00:00:00.123456000Z").unwrap(),
            "2024-02-01 00:00:00.123456"
        );
        assert_eq!(read("%F", "2024-02-01T00:00:00.123456789Z"), None);
    }

    #[test]
    fn a_repeated_hour_is_its_first_pass_and_a_skipped_one_does_not_exist() {
        let paris = |text: &str| {
            DateFormat::iso()
                .parse(text.as_bytes())
                .unwrap()
                .instant(Some(chrono_tz::Europe::Paris))
        };
        assert_eq!(paris("2024-10-27 02:30"), Some(1_729_989_000_000_000));
        assert_eq!(paris("2024-03-31 02:30"), None);
    }
}
