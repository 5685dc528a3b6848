//! Functions of dates, timestamps and intervals.

use arrow::datatypes::DataType;
use chrono::{Datelike, NaiveDate, NaiveTime, Weekday};

use super::function::{RowArguments, SparkFunction, length_to_make, ok, strict};
use super::numbers::{convert, division_by_zero, negate};
use crate::error::{Error, Result};
use crate::sql::spark::refusal::unsupported;
use crate::sql::spark::values::cast::cast_value;
use crate::sql::spark::values::date_pattern::DatePattern;
use crate::sql::spark::values::scalar::{MONTH_INTERVAL, Scalar};
use crate::sql::spark::values::time::{
    MICROS_PER_HOUR, MICROS_PER_MINUTE, MICROS_PER_SECOND, TimeStep, ZoneId, date_of, day_of, days_of, micros_of,
    midnight, month_number, out_of_range, time_of,
};
use crate::text::date::MICROS_PER_DAY;
use crate::types;

const USUAL_PATTERN: &str = "yyyy-MM-dd HH:mm:ss";

pub(super) static FUNCTIONS: &[SparkFunction] = &[
    strict("year(date) int", |row| ok(date(row)?.year())),
    strict("quarter(date) int", |row| ok(date(row)?.quarter())),
    strict("month(date) int", |row| ok(date(row)?.month())),
    strict("day dayofmonth(date) int", |row| ok(date(row)?.day())),
    strict("dayofyear(date) int", |row| ok(date(row)?.ordinal())),
    strict("dayofweek(date) int", |row| {
        ok(date(row)?.weekday().number_from_sunday())
    }),
    strict("weekday(date) int", |row| {
        ok(date(row)?.weekday().num_days_from_monday())
    }),
    strict("#dayofweek_iso(date) int", |row| {
        ok(date(row)?.weekday().number_from_monday())
    }),
    strict("weekofyear(date) int", |row| ok(date(row)?.iso_week().week())),
    strict("#yearofweek(date) int", |row| ok(date(row)?.iso_week().year())),
    strict("dayname(date) string", |row| ok(date(row)?.format("%a").to_string())),
    strict("monthname(date) string", |row| ok(date(row)?.format("%b").to_string())),
    strict("hour(W) int", |row| {
        ok(row.int(0).rem_euclid(MICROS_PER_DAY) / MICROS_PER_HOUR)
    }),
    strict("minute(W) int", |row| {
        ok(row.int(0).rem_euclid(MICROS_PER_HOUR) / MICROS_PER_MINUTE)
    }),
    strict("second(W) int", |row| {
        ok(row.int(0).rem_euclid(MICROS_PER_MINUTE) / MICROS_PER_SECOND)
    }),
    strict("#seconds(W) any", |row| {
        Ok(Scalar::Decimal(row.int(0).rem_euclid(MICROS_PER_MINUTE).into()))
    }),
    strict("#seconds(duration) any", |row| {
        Ok(Scalar::Decimal((row.int(0) % MICROS_PER_MINUTE).into()))
    }),
    strict("#interval_minute(duration) byte", |row| {
        ok(row.int(0) % MICROS_PER_HOUR / MICROS_PER_MINUTE)
    }),
    strict("#interval_hour(duration) byte", |row| {
        ok(row.int(0) % MICROS_PER_DAY / MICROS_PER_HOUR)
    }),
    strict("#interval_day(duration) int", |row| ok(row.int(0) / MICROS_PER_DAY)),
    strict("#interval_month(months) byte", |row| ok(row.int(0) % 12)),
    strict("#interval_year(months) int", |row| ok(row.int(0) / 12)),
    strict("#interval_year(mixed) int", |row| ok(row.get(0).item(0).int() / 12)),
    strict("#interval_month(mixed) byte", |row| ok(row.get(0).item(0).int() % 12)),
    strict("#interval_day(mixed) int", |row| {
        ok(row.get(0).item(1).int() + row.get(0).item(2).int() / MICROS_PER_DAY)
    }),
    strict("#mixed_time(mixed) duration", |row| ok(row.get(0).item(2))),
    strict("#fixed_length(mixed) duration", |row| match row.get(0).item(0).int() {
        0 => ok(add_interval(0, row, 0, 1)?),
        _ => Err(unsupported("months in the gap of a session")),
    }),
    strict("date_add dateadd(date, I) date", |row| {
        ok(row.int(0).saturating_add(row.int(1)))
    }),
    strict("date_sub(date, I) date", |row| {
        ok(row.int(0).saturating_sub(row.int(1)))
    }),
    strict("datediff date_diff(date, date) int", |row| ok(row.int(0) - row.int(1))),
    strict("add_months(date, int) date", |row| {
        ok(day_of(TimeStep::Months(1).add(midnight(row.int(0))?, row.int(1))?))
    }),
    strict("last_day(date) date", |row| ok(row.int(0) + days_left(date(row)?))),
    strict("next_day(date, string) date", next_day),
    strict("months_between(W, W, boolean?) double", months_between),
    strict("timestampadd dateadd date_add(string, long, W) W", |row| {
        ok(unit(row)?.add(row.int(2), row.int(1))?)
    }),
    strict("timestampdiff datediff date_diff timediff(string, W, W) long", |row| {
        ok(unit(row)?.between(row.int(1), row.int(2))?)
    }),
    strict("trunc(date, string) date", |row| {
        let unit = truncation(row.text(1)).filter(|unit| !matches!(unit, TimeStep::Micros(..=MICROS_PER_DAY)));
        ok(unit
            .map(|unit| unit.start_of(midnight(row.int(0))?))
            .transpose()?
            .map(day_of))
    }),
    strict("date_trunc(string, timestamp) timestamp", |row| {
        ok(truncation(row.text(0))
            .map(|unit| unit.start_of(row.int(1)))
            .transpose()?)
    }),
    strict("date_format(timestamp, string) string", |row| {
        format(row.int(0), row.text(1))
    }),
    strict("from_unixtime(long, string?) string", |row| {
        format(scaled(row.int(0), MICROS_PER_SECOND)?, row.text_or(1, USUAL_PATTERN))
    }),
    strict("to_date date(any) date", convert),
    strict("to_date(string, string) date", |row| ok(day_of(parse_instant(row)?))),
    strict("to_date(W, string) date", convert),
    strict("to_timestamp to_timestamp_ltz timestamp(any) timestamp", convert),
    strict("to_timestamp to_timestamp_ltz(string, string) timestamp", |row| {
        ok(parse_instant(row)?)
    }),
    strict("to_timestamp to_timestamp_ltz(W, string) timestamp", convert),
    strict("to_timestamp_ntz(any) timestamp_ntz", convert),
    strict("to_timestamp_ntz(string, string) timestamp_ntz", |row| {
        ok(DatePattern::of(row.text(1))?.parse(row.text(0))?.0)
    }),
    strict("unix_timestamp to_unix_timestamp(string, string?) long", |row| {
        ok(parse_instant(row)? / MICROS_PER_SECOND)
    }),
    strict("unix_timestamp to_unix_timestamp(W, string?) long", |row| {
        ok(row.int(0) / MICROS_PER_SECOND)
    }),
    strict("unix_seconds(timestamp) long", |row| {
        ok(row.int(0).div_euclid(MICROS_PER_SECOND))
    }),
    strict("unix_millis(timestamp) long", |row| ok(row.int(0).div_euclid(1000))),
    strict("unix_micros(timestamp) long", |row| ok(row.get(0))),
    strict("unix_date(date) int", |row| ok(row.get(0))),
    strict("date_from_unix_date(int) date", |row| ok(row.get(0))),
    strict("timestamp_seconds(N) timestamp", convert),
    strict("timestamp_millis(I) timestamp", |row| ok(scaled(row.int(0), 1000)?)),
    strict("timestamp_micros(I) timestamp", |row| ok(row.get(0))),
    strict("from_utc_timestamp(timestamp, string) timestamp", |row| {
        ok(ZoneId::named(row.text(1))?.local(row.int(0))?)
    }),
    strict("to_utc_timestamp(timestamp, string) timestamp", |row| {
        ok(ZoneId::named(row.text(1))?.instant(row.int(0))?)
    }),
    strict("convert_timezone(string, timestamp_ntz) timestamp_ntz", |row| {
        ok(ZoneId::named(row.text(0))?.local(row.int(1))?)
    }),
    strict("convert_timezone(string, string, timestamp_ntz) timestamp_ntz", |row| {
        ok(ZoneId::named(row.text(1))?.local(ZoneId::named(row.text(0))?.instant(row.int(2))?)?)
    }),
    strict("current_timezone() string", |_| ok("UTC")),
    strict("make_date(int, int, int) date", |row| ok(days_of(make_date(row)?))),
    strict(
        "make_timestamp make_timestamp_ltz(int, int, int, int, int, double, string?) timestamp",
        make_timestamp,
    ),
    strict(
        "make_timestamp_ntz(int, int, int, int, int, double) timestamp_ntz",
        make_timestamp,
    ),
    strict("make_timestamp make_timestamp_ltz(date) timestamp", convert),
    strict("make_ym_interval(int?, int?) months", |row| {
        ok(row.int(0) * 12 + row.int(1))
    }),
    strict("make_dt_interval(int?, int?, int?, double?) duration", |row| {
        ok(TimeStep::Micros(MICROS_PER_DAY).add(clock_micros(row, 1)?, row.int(0))?)
    }),
    strict(
        "make_interval(int?, int?, int?, int?, int?, int?, double?) mixed",
        |row| {
            Ok(Scalar::from_iter([
                row.int(0) * 12 + row.int(1),
                row.int(2) * 7 + row.int(3),
                clock_micros(row, 4)?,
            ]))
        },
    ),
    strict("+(date, int) date", |row| ok(row.int(0) + row.int(1))),
    strict("+(date, days) date", add_to_date),
    strict("+(date, months) date", add_to_date),
    strict("+(date, mixed) date", add_to_date),
    strict("+(W, interval) W", |row| ok(add_interval(row.int(0), row, 1, 1)?)),
    strict("+(duration, duration) any", |row| {
        ok(TimeStep::Micros(1).add(row.int(0), row.int(1))?)
    }),
    strict("+(months, months) months", |row| ok(row.int(0) + row.int(1))),
    strict("-(date, date) days", |row| ok(midnight(row.int(0) - row.int(1))?)),
    strict("-(W, W) duration", |row| {
        ok(TimeStep::Micros(1).between(row.int(1), row.int(0))?)
    }),
    strict("*(duration, double) duration", |row| {
        whole(row.int(0) as f64 * row.float(1))
    }),
    strict("*(months, double) months", |row| {
        whole(row.int(0) as f64 * row.float(1))
    }),
    strict("/(duration, double) duration", |row| {
        whole(quotient(row.int(0), row.float(1))?)
    }),
    strict("/(months, double) months", |row| {
        whole(quotient(row.int(0), row.float(1))?)
    }),
    strict("negative(interval) any", negate),
    strict("abs(duration) any", |row| ok(row.int(0).saturating_abs())),
    strict("abs(months) months", |row| ok(row.int(0).abs())),
    strict("sequence(date, date, interval?) array<date>", time_sequence),
    strict("sequence(W, W, interval?) array<W>", time_sequence),
    strict("time_bucket(interval, W, W?) W", time_bucket),
    strict("#windows(W, duration, duration, duration) any", windows),
];

fn date(row: &RowArguments) -> Result<NaiveDate> {
    date_of(row.int(0))
}

/// The days of its month that come after a date.
fn days_left(date: NaiveDate) -> i64 {
    i64::from(date.num_days_in_month()) - i64::from(date.day())
}

fn scaled(count: i64, length: i64) -> Result<i64> {
    TimeStep::Micros(length).add(0, count)
}

fn whole(amount: f64) -> Result<Scalar> {
    if amount.abs() < i64::MAX as f64 {
        ok(amount.round() as i64)
    } else {
        Err(out_of_range())
    }
}

fn quotient(amount: i64, divisor: f64) -> Result<f64> {
    if divisor == 0.0 {
        Err(division_by_zero())
    } else {
        Ok(amount as f64 / divisor)
    }
}

fn unit(row: &RowArguments) -> Result<TimeStep> {
    TimeStep::named(row.text(0)).ok_or_else(|| Error::usage(format!("`{}` is not a unit of time", row.text(0))))
}

fn truncation(name: &str) -> Option<TimeStep> {
    TimeStep::named(match name.to_lowercase().as_str() {
        "yyyy" | "yy" => "year",
        "mm" | "mon" => "month",
        "dd" => "day",
        "dayofyear" => return None,
        _ => name,
    })
}

fn format(micros: i64, pattern: &str) -> Result<Scalar> {
    ok(DatePattern::of(pattern)?.format(micros, None)?)
}

fn parse_instant(row: &RowArguments) -> Result<i64> {
    let (local, zone) = DatePattern::of(row.text_or(1, USUAL_PATTERN))?.parse(row.text(0))?;
    zone.map_or(Ok(local), |zone| zone.instant(local))
}

fn next_day(row: &RowArguments) -> Result<Scalar> {
    let name = row.text(1).to_lowercase();
    let short = ["mo", "tu", "we", "th", "fr", "sa", "su"]
        .iter()
        .position(|day| *day == name);
    let wanted = short
        .map(|day| day as u32)
        .or_else(|| Some(name.parse::<Weekday>().ok()?.num_days_from_monday()));
    let wanted = wanted.ok_or_else(|| Error::data(format!("`{name}` is not a day of the week")))?;
    ok(row.int(0) + i64::from((wanted + 6 - date(row)?.weekday().num_days_from_monday()) % 7 + 1))
}

/// Whole if both days have one number or both end their months. Otherwise a month counts 31 days.
fn months_between(row: &RowArguments) -> Result<Scalar> {
    let (end, start) = (time_of(row.int(0))?, time_of(row.int(1))?);
    let months = (month_number(end) - month_number(start)) as f64;
    if end.day() == start.day() || (days_left(end.date()) == 0 && days_left(start.date()) == 0) {
        return ok(months);
    }
    let second_of_month =
        |day: u32, micros: i64| i64::from(day) * 86_400 + micros.rem_euclid(MICROS_PER_DAY) / MICROS_PER_SECOND;
    let seconds = second_of_month(end.day(), row.int(0)) - second_of_month(start.day(), row.int(1));
    let exact = months + seconds as f64 / (31.0 * 86_400.0);
    ok(if row.values.get(2).is_none_or(Scalar::is_true) {
        (exact * 1e8).round() / 1e8
    } else {
        exact
    })
}

fn make_date(row: &RowArguments) -> Result<NaiveDate> {
    NaiveDate::from_ymd_opt(row.int(0) as i32, row.int(1) as u32, row.int(2) as u32)
        .ok_or_else(|| Error::data(format!("there is no date {}-{}-{}", row.int(0), row.int(1), row.int(2))))
}

/// The hours, minutes and seconds that start at this argument.
fn clock_micros(row: &RowArguments, first: usize) -> Result<i64> {
    let seconds = whole(row.float(first + 2) * 1e6)?.int();
    TimeStep::Micros(MICROS_PER_MINUTE).add(seconds, row.int(first) * 60 + row.int(first + 1))
}

fn make_timestamp(row: &RowArguments) -> Result<Scalar> {
    if !(0..24).contains(&row.int(3)) || !(0..60).contains(&row.int(4)) || !(0.0..=60.0).contains(&row.float(5)) {
        return Err(Error::data(format!(
            "there is no time {}:{}:{}",
            row.int(3),
            row.int(4),
            row.float(5)
        )));
    }
    let local = micros_of(make_date(row)?.and_time(NaiveTime::MIN)) + clock_micros(row, 3)?;
    ok(ZoneId::named(row.text_or(6, "UTC"))?.instant(local)?)
}

/// The time after `times` of the interval that is the argument at `index`.
fn add_interval(micros: i64, row: &RowArguments, index: usize, times: i64) -> Result<i64> {
    match row.get(index) {
        Scalar::Int(months) if row.types[index] == MONTH_INTERVAL => TimeStep::Months(*months).add(micros, times),
        Scalar::Int(length) => TimeStep::Micros(*length).add(micros, times),
        mixed => {
            let micros = TimeStep::Months(mixed.item(0).int()).add(micros, times)?;
            let length = TimeStep::Micros(MICROS_PER_DAY).add(mixed.item(2).int(), mixed.item(1).int())?;
            TimeStep::Micros(length).add(micros, times)
        }
    }
}

fn add_to_date(row: &RowArguments) -> Result<Scalar> {
    ok(day_of(add_interval(midnight(row.int(0))?, row, 1, 1)?))
}

fn time_sequence(row: &RowArguments) -> Result<Scalar> {
    let instant = |index| cast_value(row.get(index), &row.types[index], &types::TIMESTAMP_NTZ).map(|time| time.int());
    let (start, end) = (instant(0)?, instant(1)?);
    let direction = if end < start { -1 } else { 1 };
    let at = |step: i64| match row.values.len() {
        2 => TimeStep::Micros(MICROS_PER_DAY).add(start, step * direction),
        _ => add_interval(start, row, 2, step),
    };
    if start != end && at(1)?.cmp(&start) != end.cmp(&start) {
        return Err(Error::data("the step of a sequence leads away from its end"));
    }
    let is_date = row.types[0] == DataType::Date32;
    if is_date && at(1)?.rem_euclid(MICROS_PER_DAY) != 0 {
        return Err(Error::usage("a sequence of dates must step by whole days"));
    }
    let mut times = vec![start];
    while start != end
        && let time = at(times.len() as i64)?
        && time.cmp(&end) != end.cmp(&start)
    {
        length_to_make(times.len() as i64)?;
        times.push(time);
    }
    Ok(times
        .into_iter()
        .map(|time| if is_date { day_of(time) } else { time })
        .collect())
}

/// The start and end of each window that a time is in, given their length, their spacing and their offset from 1970.
fn windows(row: &RowArguments) -> Result<Scalar> {
    let (time, length, spacing) = (row.int(0), row.int(1), row.int(2));
    if !(1..=length).contains(&spacing) {
        return Err(Error::usage(
            "a window must be longer than zero, and no shorter than its slide",
        ));
    }
    let last = time - time.saturating_sub(row.int(3)).rem_euclid(spacing);
    let starts = (0..length_to_make(length / spacing + 1)? as i64)
        .rev()
        .map(|back| last.saturating_sub(back * spacing));
    let windows = starts.map(|start| (start, start.saturating_add(length)));
    Ok(windows
        .filter(|(_, end)| time < *end)
        .map(|(start, end)| Scalar::pair(start, end))
        .collect())
}

/// The start of the interval that a time is in, when intervals follow one another from an origin.
fn time_bucket(row: &RowArguments) -> Result<Scalar> {
    let (length, time, origin) = (row.int(0), row.int(1), row.int(2));
    if length <= 0 {
        return Err(Error::usage(
            "time_bucket() takes a positive interval of months or of time",
        ));
    }
    let step = if row.types[0] == MONTH_INTERVAL {
        TimeStep::Months(length)
    } else {
        TimeStep::Micros(length)
    };
    let mut count = step.between(origin, time)? + 1;
    while step.add(origin, count)? > time {
        count -= 1;
    }
    ok(step.add(origin, count)?)
}
