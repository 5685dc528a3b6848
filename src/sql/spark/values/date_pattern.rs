//! Java's date patterns, such as `dd/MM/yyyy HH:mm`, as Spark allows them.

use std::rc::Rc;

use chrono::{Datelike, NaiveDate};

use super::date_fields::{MONTHS, PatternPart, TimeToFormat, name_in};
use super::patterns::{CompiledCache, compiled};
use super::time::{MICROS_PER_MINUTE, MICROS_PER_SECOND, ZoneId, days_of, fraction_micros, midnight, time_of};
use crate::error::{Error, Result};
use crate::sql::spark::refusal::unsupported;
use crate::text::excerpt;

pub(crate) struct DatePattern {
    text: String,
    parts: Vec<PatternPart>,
}

impl DatePattern {
    pub fn of(text: &str) -> Result<Rc<Self>> {
        thread_local!(static CACHE: CompiledCache<DatePattern> = CompiledCache::default());
        compiled(&CACHE, text, || {
            let parts =
                read_parts(&mut text.chars().peekable(), 0).map_err(|error| error.at(format_args!("`{text}`")))?;
            Ok(Self {
                text: text.into(),
                parts,
            })
        })
    }

    /// An instant as the clocks of a zone show it, or those of UTC.
    pub fn format(&self, instant: i64, zone: Option<ZoneId>) -> Result<String> {
        let local = zone.map_or(Ok(instant), |zone| zone.local(instant))?;
        if zone.is_some()
            && let Some(letter) = letter_among(&self.parts, "zVO")
        {
            return Err(unsupported(format_args!(
                "`{letter}` in a date pattern with a time zone"
            )));
        }
        let shown = TimeToFormat {
            time: time_of(local)?,
            offset_minutes: (local - instant) / MICROS_PER_MINUTE,
            has_era: letter_among(&self.parts, "G").is_some(),
        };
        let mut text = String::new();
        shown.write(&self.parts, &mut text);
        Ok(text)
    }

    /// The time that the text shows, and its zone if it names one. Missing fields are those of 1970-01-01.
    pub fn parse(&self, text: &str) -> Result<(i64, Option<ZoneId>)> {
        if let Some(letter) = letter_among(&self.parts, "EQqGFO") {
            return Err(unsupported(format_args!(
                "reading times with `{letter}` in the pattern"
            )));
        }
        let mut reader = PatternReader {
            rest: text,
            ..PatternReader::default()
        };
        let time = reader
            .read(&self.parts)
            .filter(|()| reader.rest.is_empty())
            .and_then(|()| reader.time());
        if reader.has_unknown_zone {
            return Err(unsupported(format_args!(
                "the abbreviation of the zone in `{}`",
                excerpt(text)
            )));
        }
        time.map(|time| (time, reader.zone)).ok_or_else(|| {
            Error::data(format!("`{}` is not a time in the format {}", excerpt(text), self.text))
                .with_hint("use try_to_timestamp() to get a null")
        })
    }
}

fn read_parts(letters: &mut std::iter::Peekable<std::str::Chars>, depth: usize) -> Result<Vec<PatternPart>> {
    let mut parts = Vec::new();
    while let Some(letter) = letters.next() {
        parts.push(match letter {
            '[' if depth < 16 => PatternPart::Optional(read_parts(letters, depth + 1)?),
            ']' if depth > 0 => break,
            '\'' => {
                let mut quoted: String = letters.by_ref().take_while(|letter| *letter != '\'').collect();
                if quoted.is_empty() {
                    quoted.push('\'');
                }
                while letters.next_if_eq(&'\'').is_some() {
                    quoted.push('\'');
                    quoted.extend(letters.by_ref().take_while(|letter| *letter != '\''));
                }
                PatternPart::Literal(quoted)
            }
            _ if letter.is_ascii_alphabetic() || "[]{}#".contains(letter) => {
                let count = 1 + std::iter::from_fn(|| letters.next_if_eq(&letter)).count();
                if !is_field(letter, count) {
                    let field = letter.to_string().repeat(count);
                    return Err(unsupported(format_args!("`{field}` in a date pattern")));
                }
                PatternPart::Field(letter, count)
            }
            _ => PatternPart::Literal(letter.into()),
        });
    }
    Ok(parts)
}

fn is_field(letter: char, count: usize) -> bool {
    match letter {
        'a' | 'F' => count == 1,
        'O' => count == 1 || count == 4,
        'V' => count == 2,
        'd' | 'H' | 'h' | 'K' | 'k' | 'm' | 's' => count <= 2,
        'D' => count <= 3,
        'M' | 'L' | 'E' | 'Q' | 'q' | 'G' | 'z' => count <= 4,
        'X' | 'x' | 'Z' => count <= 5,
        'y' => count <= 6,
        'S' => count <= 9,
        _ => false,
    }
}

fn letter_among(parts: &[PatternPart], letters: &str) -> Option<char> {
    parts.iter().find_map(|part| match part {
        PatternPart::Field(letter, _) => Some(*letter).filter(|letter| letters.contains(*letter)),
        PatternPart::Optional(parts) => letter_among(parts, letters),
        PatternPart::Literal(_) => None,
    })
}

/// Java reads an abbreviation as its region, whether it is that of summer or of winter.
fn abbreviated_zone(name: &str) -> Option<ZoneId> {
    ZoneId::parse(match name {
        "UTC" | "GMT" | "JST" => name,
        "EST" | "EDT" => "America/New_York",
        "CST" | "CDT" => "America/Chicago",
        "MST" | "MDT" => "America/Denver",
        "PST" | "PDT" => "America/Los_Angeles",
        "CET" | "CEST" => "Europe/Paris",
        _ => return None,
    })
}

/// The least and the most digits of a field that is a number.
fn digits_of(part: &PatternPart) -> Option<(usize, usize)> {
    let &PatternPart::Field(letter, count) = part else {
        return None;
    };
    match (letter, count) {
        ('S', _) => Some((1, count)),
        ('M' | 'L', 3..) | ('a' | 'V' | 'z' | 'X' | 'x' | 'Z', _) => None,
        (_, 1) | ('y', 3..) => Some((count, 19)),
        ('D', 2) => Some((2, 3)),
        _ => Some((count, count)),
    }
}

/// The digits that a number leaves to those that follow it without a gap. Java leaves none unless all have one width,
/// and none to a fraction.
fn reserved_digits(following: &[PatternPart]) -> usize {
    let numbers = following
        .iter()
        .take_while(|part| !matches!(part, PatternPart::Field('S', 2..)));
    let widths = numbers
        .map_while(digits_of)
        .map(|(least, most)| (least == most).then_some(least));
    widths.sum::<Option<usize>>().unwrap_or(0)
}

#[derive(Clone, Default)]
struct PatternReader<'a> {
    rest: &'a str,
    /// The value of each letter that has been read.
    fields: Vec<(char, i64)>,
    zone: Option<ZoneId>,
    has_unknown_zone: bool,
}

impl PatternReader<'_> {
    fn read(&mut self, parts: &[PatternPart]) -> Option<()> {
        for (index, part) in parts.iter().enumerate() {
            match part {
                PatternPart::Literal(literal) => self.skip(literal)?,
                PatternPart::Optional(parts) => {
                    let mut attempt = self.clone();
                    if attempt.read(parts).is_some() {
                        *self = attempt;
                    }
                }
                PatternPart::Field(letter, count) => match digits_of(part) {
                    Some(digits) => self.read_number(*letter, *count, digits, reserved_digits(&parts[index + 1..]))?,
                    None => self.read_text(*letter, *count)?,
                },
            }
        }
        Some(())
    }

    fn skip(&mut self, word: &str) -> Option<()> {
        let (start, rest) = self.rest.split_at_checked(word.len())?;
        if !start.eq_ignore_ascii_case(word) {
            return None;
        }
        self.rest = rest;
        Some(())
    }

    /// It leaves `reserved` digits to the numbers that follow without a gap.
    fn read_number(
        &mut self,
        letter: char,
        count: usize,
        (least, most): (usize, usize),
        reserved: usize,
    ) -> Option<()> {
        let is_long_year = letter == 'y' && count >= 4;
        let has_plus = is_long_year && self.skip("+").is_some();
        let available = self.rest.bytes().take_while(u8::is_ascii_digit).count();
        if available < least {
            return None;
        }
        let (digits, rest) = self
            .rest
            .split_at(available.saturating_sub(reserved).clamp(least, most));
        if is_long_year && has_plus != (digits.len() > count) {
            return None;
        }
        self.rest = rest;
        self.fields.push(match (letter, count) {
            ('S', _) => ('S', fraction_micros(digits)),
            ('y', 2) => ('y', 2000 + digits.parse::<i64>().ok()?),
            ('L', _) => ('M', digits.parse().ok()?),
            _ => (letter, digits.parse().ok()?),
        });
        Some(())
    }

    fn read_text(&mut self, letter: char, count: usize) -> Option<()> {
        if let 'M' | 'L' = letter {
            let month = (0..12).find(|month| self.skip(name_in(MONTHS, *month, count)).is_some())?;
            self.fields.push(('M', i64::from(month) + 1));
        } else if letter == 'a' {
            let half = ["AM", "PM"].iter().position(|half| self.skip(half).is_some())?;
            self.fields.push(('a', half as i64));
        } else {
            let in_zone = |letter: char| letter.is_ascii_alphanumeric() || "+-:/_".contains(letter);
            let name = self.rest.split(|letter| !in_zone(letter)).next()?;
            let is_abbreviation = (2..=5).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_uppercase());
            if letter == 'z' && is_abbreviation {
                self.zone = abbreviated_zone(name);
                self.has_unknown_zone = self.zone.is_none();
                return self.skip(name);
            }
            let has_colon = name.contains(':');
            let fits = match (letter, count) {
                ('V' | 'z', _) | ('Z', 4) => true,
                ('X', _) | ('Z', 5) if name == "Z" => true,
                ('X' | 'x', 3 | 5) | ('Z', 5) => has_colon && name.len() == 6,
                ('X' | 'x', 1) => !has_colon && name.starts_with(['+', '-']),
                _ => !has_colon && name.len() == 5,
            };
            self.zone = Some(ZoneId::parse(name).filter(|_| fits)?);
            self.rest = &self.rest[name.len()..];
        }
        Some(())
    }

    fn time(&self) -> Option<i64> {
        let field = |wanted: char| {
            self.fields
                .iter()
                .find(|(letter, _)| *letter == wanted)
                .map(|(_, value)| *value)
        };
        let within = |letter, first: i64, last: i64| {
            Some(field(letter).unwrap_or(first)).filter(|value| (first..=last).contains(value))
        };
        let year = field('y').unwrap_or(1970).try_into().ok()?;
        let date = match field('D') {
            Some(day) => NaiveDate::from_yo_opt(year, day.try_into().ok()?)?,
            None => NaiveDate::from_ymd_opt(year, within('M', 1, 12)? as u32, within('d', 1, 31)? as u32)?,
        };
        let agrees = |(letter, value): &(char, i64)| match letter {
            'M' => *value == i64::from(date.month()),
            'd' => *value == i64::from(date.day()),
            _ => field(*letter) == Some(*value),
        };
        if !self.fields.iter().all(agrees) {
            return None;
        }
        let afternoon = 12 * field('a').unwrap_or(0);
        let hour = match ['H', 'k', 'h'].into_iter().find(|letter| field(*letter).is_some()) {
            Some('H') => within('H', 0, 23).filter(|hour| field('a').is_none_or(|half| half == hour / 12))?,
            Some('k') => within('k', 1, 24)? % 24,
            Some(_) => within('h', 1, 12)? % 12 + afternoon,
            None => within('K', 0, 11)? + afternoon,
        };
        let seconds = hour * 3600 + within('m', 0, 59)? * 60 + within('s', 0, 59)?;
        Some(midnight(days_of(date)).ok()? + seconds * MICROS_PER_SECOND + field('S').unwrap_or(0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reformat(text: &str, pattern: &str) -> Option<String> {
        let (micros, _) = DatePattern::of(pattern).unwrap().parse(text).ok()?;
        Some(chrono::DateTime::from_timestamp_micros(micros)?.naive_utc().to_string())
    }

    #[test]
    fn fields_have_the_widths_of_their_letters() {
        assert_eq!(reformat("20240229", "yyyyMMdd").unwrap(), "2024-02-29 00:00:00");
        assert_eq!(
            reformat("1 mar 99 12:05 AM", "d MMM yy h:mm a").unwrap(),
            "2099-03-01 00:05:00"
        );
        assert_eq!(
            reformat("2024-03-01", "yyyy-MM-dd[ HH:mm]").unwrap(),
            "2024-03-01 00:00:00"
        );
        assert_eq!(reformat("1/3/2024", "dd/MM/yyyy"), None);
        assert_eq!(reformat("2023-02-29", "yyyy-MM-dd"), None);
    }

    #[test]
    fn the_letters_of_week_based_years_are_refused() {
        assert!(DatePattern::of("YYYY-ww").is_err());
    }
}
