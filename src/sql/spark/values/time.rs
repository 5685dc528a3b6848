//! Calendar arithmetic on days and microseconds since 1970, time zones, and times in Spark's own spelling.

use std::sync::LazyLock;

use chrono::{
    DateTime, Datelike, FixedOffset, Months, NaiveDate, NaiveDateTime, NaiveTime, Offset, TimeDelta, TimeZone,
};
use chrono_tz::Tz;
use regex::Regex;

use crate::error::{Error, Result};
use crate::text::date::MICROS_PER_DAY;

pub(crate) const MICROS_PER_SECOND: i64 = 1_000_000;
pub(crate) const MICROS_PER_MINUTE: i64 = 60 * MICROS_PER_SECOND;
pub(crate) const MICROS_PER_HOUR: i64 = 60 * MICROS_PER_MINUTE;

pub(crate) fn out_of_range() -> Error {
    Error::data("a date or time is out of range")
}

pub(crate) fn time_of(micros: i64) -> Result<NaiveDateTime> {
    Ok(DateTime::from_timestamp_micros(micros)
        .ok_or_else(out_of_range)?
        .naive_utc())
}

pub(crate) fn midnight(days: i64) -> Result<i64> {
    days.checked_mul(MICROS_PER_DAY).ok_or_else(out_of_range)
}

pub(crate) fn date_of(days: i64) -> Result<NaiveDate> {
    Ok(time_of(midnight(days)?)?.date())
}

pub(crate) fn micros_of(time: NaiveDateTime) -> i64 {
    time.and_utc().timestamp_micros()
}

pub(crate) fn day_of(micros: i64) -> i64 {
    micros.div_euclid(MICROS_PER_DAY)
}

pub(crate) fn days_of(date: NaiveDate) -> i64 {
    day_of(micros_of(date.and_time(NaiveTime::MIN)))
}

/// The months from the start of the year 0 to that of a time's month.
pub(crate) fn month_number(time: NaiveDateTime) -> i64 {
    i64::from(time.year()) * 12 + i64::from(time.month0())
}

/// The length of a unit of time.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum TimeStep {
    Months(i64),
    Micros(i64),
}

impl TimeStep {
    pub fn named(unit: &str) -> Option<Self> {
        Some(match unit.to_lowercase().as_str() {
            "year" => Self::Months(12),
            "quarter" => Self::Months(3),
            "month" => Self::Months(1),
            "week" => Self::Micros(7 * MICROS_PER_DAY),
            "day" | "dayofyear" => Self::Micros(MICROS_PER_DAY),
            "hour" => Self::Micros(MICROS_PER_HOUR),
            "minute" => Self::Micros(MICROS_PER_MINUTE),
            "second" => Self::Micros(MICROS_PER_SECOND),
            "millisecond" => Self::Micros(1000),
            "microsecond" => Self::Micros(1),
            _ => return None,
        })
    }

    /// The time `count` steps later. A day that the month lacks becomes its last.
    pub fn add(self, micros: i64, count: i64) -> Result<i64> {
        let moved = || match self {
            Self::Micros(length) => micros.checked_add(length.checked_mul(count)?),
            Self::Months(length) => {
                let time = time_of(micros).ok()?;
                let months = Months::new(length.checked_mul(count)?.unsigned_abs().try_into().ok()?);
                let moved = if (length < 0) != (count < 0) {
                    time.checked_sub_months(months)
                } else {
                    time.checked_add_months(months)
                };
                moved.map(micros_of)
            }
        };
        moved().ok_or_else(out_of_range)
    }

    /// How many whole steps lie between two times.
    pub fn between(self, start: i64, end: i64) -> Result<i64> {
        match self {
            Self::Micros(length) => Ok(end.checked_sub(start).ok_or_else(out_of_range)? / length),
            Self::Months(length) => {
                let (first, last) = (time_of(start.min(end))?, time_of(start.max(end))?);
                let is_short = (last.day(), last.time()) < (first.day(), first.time());
                let months = month_number(last) - month_number(first) - i64::from(is_short);
                Ok(if end < start { -months / length } else { months / length })
            }
        }
    }

    /// The start of the step that a time is in. A week starts on Monday.
    pub fn start_of(self, micros: i64) -> Result<i64> {
        const A_MONDAY: i64 = 4 * MICROS_PER_DAY;
        match self {
            Self::Micros(length) => Ok(micros - micros.saturating_sub(A_MONDAY).rem_euclid(length)),
            Self::Months(length) => {
                let time = time_of(micros)?;
                let month = time.month0() / length as u32 * length as u32 + 1;
                midnight(days_of(
                    NaiveDate::from_ymd_opt(time.year(), month, 1).ok_or_else(out_of_range)?,
                ))
            }
        }
    }
}

/// Java's short names for zones.
const SHORT_ZONES: &str = "Z=UTC UT=UTC EST=-05:00 MST=-07:00 HST=-10:00 ACT=Australia/Darwin AET=Australia/Sydney
    AGT=America/Argentina/Buenos_Aires ART=Africa/Cairo AST=America/Anchorage BET=America/Sao_Paulo BST=Asia/Dhaka
    CAT=Africa/Harare CNT=America/St_Johns CST=America/Chicago CTT=Asia/Shanghai EAT=Africa/Addis_Ababa
    ECT=Europe/Paris IET=America/Indiana/Indianapolis IST=Asia/Kolkata JST=Asia/Tokyo MIT=Pacific/Apia NET=Asia/Yerevan
    NST=Pacific/Auckland PLT=Asia/Karachi PNT=America/Phoenix PRT=America/Puerto_Rico PST=America/Los_Angeles
    SST=Pacific/Guadalcanal VST=Asia/Ho_Chi_Minh";

/// The tables of zones end with 2099, but their rules go on. A later time is taken to a year with the same calendar.
fn within_zone_tables(time: NaiveDateTime) -> NaiveDateTime {
    if time.year() < 2100 {
        return time;
    }
    let mut earlier = (2072..2100).rev().filter_map(|year| time.with_year(year));
    let is_alike = |other: &NaiveDateTime| {
        other.weekday() == time.weekday() && other.date().leap_year() == time.date().leap_year()
    };
    earlier.find(is_alike).unwrap_or(time)
}

/// A region such as `Europe/Paris`, or an offset such as `+05:30` or `GMT+1`.
#[derive(Debug, Clone, Copy)]
pub(crate) enum ZoneId {
    Region(Tz),
    Fixed(FixedOffset),
}

impl ZoneId {
    pub fn parse(name: &str) -> Option<Self> {
        let short = SHORT_ZONES
            .split_whitespace()
            .find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
        let name = short.unwrap_or(name);
        let offset = ["UTC", "GMT", "UT"].iter().find_map(|prefix| name.strip_prefix(prefix));
        match parse_offset(offset.unwrap_or(name)) {
            Some(offset) => Some(Self::Fixed(offset)),
            None => name.parse().ok().map(Self::Region),
        }
    }

    pub fn named(name: &str) -> Result<Self> {
        Self::parse(name).ok_or_else(|| {
            Error::usage(format!("there is no time zone `{name}`")).with_hint("write it as Europe/Paris or as +05:30")
        })
    }

    /// What its clocks show at an instant.
    pub fn local(self, instant: i64) -> Result<i64> {
        Ok(instant + self.offset_at(time_of(instant)?))
    }

    /// The first instant at which its clocks show a time. A time that they skip is read by the offset before the gap.
    pub fn instant(self, local: i64) -> Result<i64> {
        let time = within_zone_tables(time_of(local)?);
        if let Self::Region(zone) = self
            && let Some(instant) = zone.from_local_datetime(&time).earliest()
        {
            return Ok(local + (instant.timestamp_micros() - micros_of(time)));
        }
        let day_before = time.checked_sub_signed(TimeDelta::days(1)).ok_or_else(out_of_range)?;
        Ok(local - self.offset_at(day_before))
    }

    fn offset_at(self, instant: NaiveDateTime) -> i64 {
        let offset = match self {
            Self::Region(zone) => zone.offset_from_utc_datetime(&within_zone_tables(instant)).fix(),
            Self::Fixed(offset) => offset,
        };
        i64::from(offset.local_minus_utc()) * MICROS_PER_SECOND
    }
}

/// `+1`, `+01`, `+0130` or `+01:30`.
fn parse_offset(text: &str) -> Option<FixedOffset> {
    let digits = text.strip_prefix(['+', '-'])?;
    let (hours, minutes) = match digits.split_once(':') {
        Some(parts) => parts,
        None if digits.len() == 4 => digits.split_at_checked(2)?,
        None => (digits, "0"),
    };
    let hours = hours.parse::<u8>().ok().filter(|hours| *hours <= 18)?;
    let minutes = minutes.parse::<u8>().ok().filter(|minutes| *minutes < 60)?;
    let seconds = i32::from(hours) * 3600 + i32::from(minutes) * 60;
    FixedOffset::east_opt(if text.starts_with('-') { -seconds } else { seconds })
}

/// The microseconds that the digits after a point stand for. Further digits are cut off.
pub(crate) fn fraction_micros(digits: &str) -> i64 {
    let padded = digits.bytes().chain(std::iter::repeat(b'0')).take(6);
    padded.fold(0, |micros, digit| micros * 10 + i64::from(digit - b'0'))
}

/// A year, a month or a day, as a cast reads it. Whatever follows a day and a space or a `T` is ignored.
pub(crate) fn parse_date(text: &str) -> Option<NaiveDate> {
    let text = text.trim();
    let date = text.split([' ', 'T']).next()?;
    let mut parts = date.strip_prefix(['+', '-']).unwrap_or(date).split('-');
    let is_number = |part: &str, least, most| {
        (least..=most).contains(&part.len()) && part.bytes().all(|byte| byte.is_ascii_digit())
    };
    let year: i32 = parts.next().filter(|year| is_number(year, 4, 7))?.parse().ok()?;
    let rest: Vec<&str> = parts.collect();
    if rest.len() > 2 || (rest.len() < 2 && date != text) || !rest.iter().all(|part| is_number(part, 1, 2)) {
        return None;
    }
    let part = |index: usize| rest.get(index).map_or(Some(1), |part| part.parse().ok());
    NaiveDate::from_ymd_opt(if date.starts_with('-') { -year } else { year }, part(0)?, part(1)?)
}

/// A time as a cast reads it, and its zone if it names one.
pub(crate) fn parse_time(text: &str) -> Option<(i64, Option<ZoneId>)> {
    static CLOCK: LazyLock<Option<Regex>> = LazyLock::new(|| {
        Regex::new(r"^([0-9]{1,2})(?::([0-9]{1,2})(?::([0-9]{1,2})(?:\.([0-9]*))?([^0-9].*)?)?)?$").ok()
    });
    let text = text.trim();
    let day = midnight(days_of(parse_date(text)?)).ok()?;
    let Some((_, clock)) = text.split_once([' ', 'T']) else {
        return Some((day, None));
    };
    let parts = CLOCK.as_ref()?.captures(clock)?;
    let part = |index| parts.get(index).map_or("", |part| part.as_str());
    let number = |index, limit| Some(part(index).parse::<i64>().unwrap_or(0)).filter(|number| *number < limit);
    let seconds = number(1, 24)? * 3600 + number(2, 60)? * 60 + number(3, 60)?;
    let zone = match part(5).trim() {
        "" => None,
        name => Some(ZoneId::parse(name)?),
    };
    Some((day + seconds * MICROS_PER_SECOND + fraction_micros(part(4)), zone))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn time(text: &str) -> i64 {
        parse_time(text).unwrap().0
    }

    #[test]
    fn a_skipped_time_moves_forward_and_a_repeated_one_is_its_first() {
        let paris = ZoneId::named("Europe/Paris").unwrap();
        assert_eq!(
            paris.instant(time("2024-03-31 02:30")).unwrap(),
            time("2024-03-31 01:30")
        );
        assert_eq!(
            paris.instant(time("2024-10-27 02:30")).unwrap(),
            time("2024-10-27 00:30")
        );
    }

    #[test]
    fn a_cast_reads_short_and_long_times_but_no_wrong_ones() {
        assert_eq!(time("1970"), 0);
        assert_eq!(time(" 1970-1-2T0:0:1.1234567 "), 86_401_123_456);
        for wrong in [
            "70-01-01",
            "2024-02-30",
            "2024-01-01 24:00",
            "2024-01 10:00",
            "2024-01-01 10:00:00 Mars",
        ] {
            assert!(parse_time(wrong).is_none(), "{wrong}");
        }
    }
}
