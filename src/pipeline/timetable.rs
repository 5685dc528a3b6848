//! When a pipeline runs, and what happens when it fails.

use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};
use chrono_tz::Tz;
use croner::Cron;

use crate::error::{Error, Result};
use crate::options::{KeyError, Keys, read_key};
use crate::text::{self, date};

#[derive(Debug, Clone)]
enum Recurrence {
    Every(TimeDelta),
    Cron(Box<Cron>),
}

#[derive(Debug, Clone)]
pub(super) struct Timetable {
    /// The schedule and its zone, as written.
    pub text: String,
    recurrence: Recurrence,
    zone: Tz,
    pub retries: u32,
    /// Before the first retry; it doubles for each further one.
    pub retry_delay: Duration,
    pub on_failure: Option<String>,
}

impl Timetable {
    pub fn read(keys: &Keys) -> Result<Option<Self>, KeyError> {
        fn parsed<T>(keys: &Keys, key: &str, parse: impl Fn(&str) -> Result<T>) -> Result<Option<T>, KeyError> {
            read_key::<String>(keys, key)?
                .map(|text| parse(&text).map_err(|error| KeyError { key: key.into(), error }))
                .transpose()
        }
        let zone = parsed(keys, "timezone", date::zone)?.unwrap_or(Tz::UTC);
        let retry_delay = parsed(keys, "retry-delay", text::duration)?;
        let retries = read_key(keys, "retries")?.unwrap_or(3);
        let on_failure = read_key(keys, "on-failure")?;
        let recurrence = parsed(keys, "schedule", |text| {
            Ok((format!("{text} ({zone})"), Self::recurrence(text)?))
        })?;
        Ok(recurrence.map(|(text, recurrence)| Self {
            text,
            recurrence,
            zone,
            retries,
            retry_delay: retry_delay.unwrap_or(Duration::from_secs(1)),
            on_failure,
        }))
    }

    fn recurrence(text: &str) -> Result<Recurrence> {
        if let Some(interval) = text.trim().strip_prefix("every ") {
            return Ok(Recurrence::Every(TimeDelta::microseconds(text::micros(interval)?)));
        }
        let cron = text
            .parse::<Cron>()
            .and_then(|cron| cron.find_next_occurrence(&Utc::now(), false).map(|_| cron));
        let wrong = |error| {
            Error::usage(format!("`{text}` is not a schedule: {error}"))
                .with_hint("write five cron fields, as in \"0 2 * * *\", or \"every 15m\"")
        };
        cron.map(|cron| Recurrence::Cron(Box::new(cron))).map_err(wrong)
    }

    /// When a pipeline that has never run is first due.
    pub fn first(&self, now: DateTime<Utc>) -> DateTime<Utc> {
        if matches!(self.recurrence, Recurrence::Every(_)) {
            now
        } else {
            self.next(now, now)
        }
    }

    /// The first time after `now`, for a pipeline that was last due at `due`. All that were missed count as one.
    pub fn next(&self, due: DateTime<Utc>, now: DateTime<Utc>) -> DateTime<Utc> {
        match &self.recurrence {
            Recurrence::Every(interval) => Some(due + *interval)
                .filter(|next| *next > now)
                .unwrap_or(now + *interval),
            Recurrence::Cron(cron) => cron
                .find_next_occurrence(&now.max(due).with_timezone(&self.zone), false)
                .map_or(DateTime::<Utc>::MAX_UTC, |next| next.to_utc()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn times(schedule: &str, from: &str) -> Vec<String> {
        let keys = Keys::from_iter([
            ("schedule".into(), schedule.into()),
            ("timezone".into(), "Europe/Paris".into()),
        ]);
        let timetable = Timetable::read(&keys).unwrap().unwrap();
        let times = std::iter::successors(from.parse().ok(), |due| {
            Some(timetable.next(*due, *due + TimeDelta::milliseconds(1500)))
        });
        times
            .skip(1)
            .take(3)
            .map(|time: DateTime<Utc>| time.format("%d %H:%M:%S").to_string())
            .collect()
    }

    #[test]
    fn a_daily_run_happens_once_on_the_nights_when_the_clocks_change() {
        assert_eq!(
            times("30 2 * * *", "2026-03-27T12:00:00Z"),
            ["28 01:30:00", "29 01:00:00", "30 00:30:00"]
        );
        assert_eq!(
            times("30 2 * * *", "2026-10-23T12:00:00Z"),
            ["24 00:30:00", "25 00:30:00", "26 01:30:00"]
        );
    }

    #[test]
    fn an_hourly_run_happens_in_both_passes_of_a_repeated_hour() {
        assert_eq!(
            times("0 * * * *", "2026-10-24T23:30:00Z"),
            ["25 00:00:00", "25 01:00:00", "25 02:00:00"]
        );
    }
}
