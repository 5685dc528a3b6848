//! Whether a date, a time or an interval fits its column.

use std::sync::LazyLock;

use chrono::{DateTime, NaiveDateTime, NaiveTime, Timelike};
use regex::Regex;

use super::target::{Fitted, IntervalPrecision, TargetSystem, TargetType, TargetValue};
use crate::text::counted;
use crate::text::date::DateFormat;
use crate::text::number::Number;

/// The spellings of a date that leave no doubt which number is the day. Each may be followed by a time.
static DATE_FORMATS: LazyLock<Vec<DateFormat>> = LazyLock::new(|| {
    let others = ["%Y/%m/%d", "%d %b %Y", "%d-%b-%Y", "%b %d, %Y", "%b %d %Y"];
    let others = others.into_iter().flat_map(DateFormat::new);
    [DateFormat::iso()].into_iter().chain(others).collect()
});

fn too_fine(digits: u32) -> String {
    match digits {
        0 => "it has a fraction of a second".into(),
        _ => format!(
            "its seconds have more than {} after the point",
            counted(digits.into(), "digit")
        ),
    }
}

/// An instant goes into a column without a zone as its time in UTC, and a time without a zone is taken to be in UTC.
fn moment(time: NaiveDateTime, holds: &TargetType) -> Fitted {
    match *holds {
        TargetType::Timestamp { digits, .. } if !time.nanosecond().is_multiple_of(10_u32.pow(9 - digits.min(9))) => {
            Err(too_fine(digits))
        }
        TargetType::Timestamp { has_zone, .. } => Ok(TargetValue::Timestamp {
            time,
            is_instant: has_zone,
        }),
        _ if time.time() == NaiveTime::MIN => Ok(TargetValue::Date(time.date())),
        _ => Err("it has a time of day".into()),
    }
}

pub(super) fn typed_moment(value: &TargetValue, holds: &TargetType) -> Fitted {
    match value {
        TargetValue::Date(date) => moment(date.and_time(NaiveTime::MIN), holds),
        TargetValue::Timestamp { time, .. } => moment(*time, holds),
        _ => Err("it is not a date".into()),
    }
}

pub(super) fn text_moment(text: &str, holds: &TargetType, system: TargetSystem) -> Fitted {
    let text = text.trim_ascii();
    if system == TargetSystem::Postgres && text.trim_start_matches('-').eq_ignore_ascii_case("infinity") {
        return Ok(TargetValue::Text(text.into()));
    }
    let is_compact = text.len() == 8 && text.bytes().all(|byte| byte.is_ascii_digit());
    let dashed = is_compact.then(|| format!("{}-{}-{}", &text[..4], &text[4..6], &text[6..]));
    let spelt = dashed.as_deref().unwrap_or(text).as_bytes();
    let unreadable = "it is not a date or time like 2026-01-31 23:59:59.999999";
    let read = DATE_FORMATS
        .iter()
        .find_map(|format| format.parse(spelt))
        .ok_or(unreadable)?;
    let keeps_zone = matches!(holds, TargetType::Timestamp { has_zone: true, .. });
    if !keeps_zone && read.offset.is_some_and(|offset| offset != 0) {
        return Err("its offset from UTC would be dropped".into());
    }
    let time = read
        .instant(None)
        .and_then(DateTime::from_timestamp_micros)
        .ok_or(unreadable)?;
    moment(time.naive_utc(), holds)
}

pub(super) fn time_of_day(text: &str, digits: u32, has_zone: bool) -> Fitted {
    static TIME: LazyLock<Option<Regex>> = LazyLock::new(|| {
        Regex::new(r"(?i)^-?[0-9]+:[0-5][0-9](?::[0-5][0-9](?:\.([0-9]*?)0*)?)?(?: ?[ap]m)? ?(z|utc|[-+][0-9:]+)?$")
            .ok()
    });
    let text = text.trim_ascii();
    let parts = TIME.as_ref().and_then(|time| time.captures(text));
    let parts = parts.ok_or("it is not a time like 23:59:59.999999")?;
    if parts.get(1).is_some_and(|fraction| fraction.len() > digits as usize) {
        return Err(too_fine(digits));
    }
    match (parts.get(2), has_zone) {
        (Some(_), false) => Err("its offset from UTC would be dropped".into()),
        (None, true) => Ok(TargetValue::Text(format!("{text}+00"))),
        _ => Ok(TargetValue::Text(text.into())),
    }
}

/// The three parts that PostgreSQL keeps apart.
#[derive(Default)]
struct PostgresInterval {
    months: i128,
    days: i128,
    microseconds: i128,
}

impl PostgresInterval {
    /// Reads PostgreSQL's own style, as in `1 year 2 mons -3 days +04:05:06.7`, or `90 minutes`.
    fn parse(text: &str) -> Option<Self> {
        let mut parts = Self::default();
        let mut words = text.split_ascii_whitespace();
        while let Some(word) = words.next() {
            if word.contains(':') {
                let mut clock = word.trim_start_matches(['+', '-']).splitn(3, ':');
                let (hours, minutes) = (clock.next()?.parse::<u32>().ok()?, clock.next()?.parse::<u32>().ok()?);
                let whole = (i128::from(hours) * 60 + i128::from(minutes)) * 60_000_000;
                let sign = if word.starts_with('-') { -1 } else { 1 };
                parts.microseconds += sign * (whole + microseconds(clock.next().unwrap_or("0"))?);
                continue;
            }
            let count = || word.parse::<i64>().ok().map(i128::from);
            match words.next()?.to_lowercase().trim_end_matches('s') {
                "year" => parts.months += count()? * 12,
                "mon" | "month" => parts.months += count()?,
                "week" => parts.days += count()? * 7,
                "day" => parts.days += count()?,
                "hour" => parts.microseconds += count()? * 3_600_000_000,
                "min" | "minute" => parts.microseconds += count()? * 60_000_000,
                "sec" | "second" => parts.microseconds += microseconds(word)?,
                _ => return None,
            }
        }
        Some(parts)
    }
}

fn microseconds(seconds: &str) -> Option<i128> {
    let count = Number::parse(seconds.as_bytes())?.scaled(6)?;
    i64::try_from(count).ok().map(i128::from)
}

pub(super) fn interval(text: &str, unit: IntervalPrecision) -> Fitted<()> {
    let fraction_digits = |after: &str| {
        let digits = after.split(|letter: char| !letter.is_ascii_digit()).next();
        digits.unwrap_or_default().trim_end_matches('0').len()
    };
    let fits = match (PostgresInterval::parse(text), unit) {
        (Some(parts), IntervalPrecision::Months(step)) => {
            parts.months % i128::from(step) == 0 && parts.days == 0 && parts.microseconds == 0
        }
        (Some(parts), IntervalPrecision::Day) => parts.microseconds == 0,
        (Some(parts), IntervalPrecision::Microseconds(step)) => parts.microseconds % i128::from(step) == 0,
        (None, IntervalPrecision::Microseconds(1)) => text.split('.').skip(1).all(|after| fraction_digits(after) <= 6),
        (None, _) => return Err("it is not an interval like 1 year 2 mons 3 days 04:05:06".into()),
    };
    fits.then_some(())
        .ok_or_else(|| "it has a finer part than the column keeps".into())
}
