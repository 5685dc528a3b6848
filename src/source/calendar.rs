//! Kimball's date dimension: a row for each day.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Date32Array, Int32Array, RecordBatch, StringArray};
use arrow::datatypes::{DataType, Date32Type};
use chrono::{Datelike, Days, Months, NaiveDate};
use datafusion::prelude::DataFrame;

use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::exec::materialize::scan_batch;
use crate::exec::run::collect_rows;
use crate::options::options;
use crate::table::catalog::Catalog;
use crate::text::date::days_since_1970;
use crate::types::convert;

options! {
    /// The days of a date dimension.
    pub struct Calendar {
        required {
            /// The first day, as 2020-01-01
            #[arg(value_name = "DATE")]
            from: String,
            /// The last day
            #[arg(value_name = "DATE")]
            to: String,
        }
        optional {
            /// The month in which a fiscal year starts, by number or name; the year is named after its end [default: 1]
            #[arg(value_name = "MONTH")]
            fiscal_year_start: Option<String>,
            /// A file or table with a column of dates and, if wanted, one of names; adds holiday_flag and holiday_name
            #[arg(value_name = "FILE")]
            holidays: Option<String>,
        }
    }
}

impl Calendar {
    /// The first and last days, and the first month of the fiscal year.
    pub(crate) fn check(&self) -> Result<(NaiveDate, NaiveDate, u32)> {
        let day = |text: &String| {
            let day = text
                .parse::<NaiveDate>()
                .ok()
                .filter(|day| (2..=9999).contains(&day.year()));
            day.ok_or_else(|| Error::usage(format!("`{text}` is not a date")).with_hint("write it as 2020-01-31"))
        };
        let (first, last, month) = (
            day(&self.from)?,
            day(&self.to)?,
            self.fiscal_year_start.as_deref().unwrap_or("1"),
        );
        if first > last {
            return Err(Error::usage(format!(
                "the calendar ends on {last}, before it starts on {first}"
            )));
        }
        let number = month.parse().ok().or_else(|| {
            month
                .parse::<chrono::Month>()
                .ok()
                .map(|month| month.number_from_month())
        });
        Ok((
            first,
            last,
            number
                .filter(|month| (1..=12).contains(month))
                .ok_or_else(|| Error::usage(format!("`{month}` is not a month")))?,
        ))
    }

    pub(crate) async fn frame(&self, session: &Session, catalog: &dyn Catalog) -> Result<DataFrame> {
        let (first, last, fiscal_start) = self.check()?;
        let days: Vec<NaiveDate> = first.iter_days().take_while(|day| *day <= last).collect();
        let mut columns = day_columns(&days, first, fiscal_start);
        if let Some(source) = &self.holidays {
            let rows = collect_rows(session, &catalog.frame(source).await?).await?;
            let holidays = holidays(&rows).at(source)?;
            let names_of = |day: &NaiveDate| holidays.get(&days_since_1970(*day));
            let flags: BooleanArray = days.iter().map(|day| Some(names_of(day).is_some())).collect();
            let name = |day| {
                names_of(day)
                    .filter(|names| !names.is_empty())
                    .map(|names| names.join("; "))
            };
            columns.push(("holiday_flag", Arc::new(flags)));
            columns.push(("holiday_name", Arc::new(days.iter().map(name).collect::<StringArray>())));
        }
        let nullable = columns.into_iter().map(|(name, values)| (name, values, true));
        scan_batch(session, RecordBatch::try_from_iter_with_nullable(nullable)?)
    }
}

/// An array with a value for each day.
fn for_days<A: Array + FromIterator<Option<T>> + 'static, T>(
    days: &[NaiveDate],
    of: impl Fn(NaiveDate) -> T,
) -> ArrayRef {
    Arc::new(days.iter().map(|day| Some(of(*day))).collect::<A>())
}

/// The columns that follow from the date alone. Overall numbers count from `first`.
fn day_columns(days: &[NaiveDate], first: NaiveDate, fiscal_start: u32) -> Vec<(&'static str, ArrayRef)> {
    let number = |of: &dyn Fn(NaiveDate) -> i64| for_days::<Int32Array, _>(days, |day| of(day) as i32);
    let date = |of: &dyn Fn(NaiveDate) -> NaiveDate| for_days::<Date32Array, _>(days, |day| days_since_1970(of(day)));
    let flag = |of: &dyn Fn(NaiveDate) -> bool| for_days::<BooleanArray, _>(days, of);
    let text = |format: &str| for_days::<StringArray, _>(days, |day| day.format(format).to_string());
    let key = |day: NaiveDate| i64::from(day.year()) * 10_000 + i64::from(day.month() * 100 + day.day());
    let monday = |day: NaiveDate| day - Days::new(day.weekday().num_days_from_monday().into());
    let months = |day: NaiveDate| i64::from(day.year()) * 12 + i64::from(day.month());
    let fiscal_month = |day: NaiveDate| i64::from((day.month() + 12 - fiscal_start) % 12 + 1);
    vec![
        ("date_key", number(&key)),
        ("full_date", date(&|day| day)),
        ("day_of_week", number(&|day| day.weekday().number_from_monday().into())),
        ("day_num_in_month", number(&|day| day.day().into())),
        ("day_num_overall", number(&|day| (day - first).num_days() + 1)),
        ("day_name", text("%A")),
        ("day_abbrev", text("%a")),
        ("weekday_flag", flag(&|day| day.weekday().number_from_monday() <= 5)),
        ("week_num_in_year", number(&|day| day.iso_week().week().into())),
        (
            "week_num_overall",
            number(&|day| (monday(day) - monday(first)).num_weeks() + 1),
        ),
        ("week_begin_date", date(&monday)),
        ("week_begin_date_key", number(&|day| key(monday(day)))),
        ("month", number(&|day| day.month().into())),
        ("month_num_overall", number(&|day| months(day) - months(first) + 1)),
        ("month_name", text("%B")),
        ("month_abbrev", text("%b")),
        ("quarter", number(&|day| day.quarter().into())),
        ("year", number(&|day| day.year().into())),
        ("yearmo", number(&|day| key(day) / 100)),
        ("fiscal_month", number(&fiscal_month)),
        ("fiscal_quarter", number(&|day| (fiscal_month(day) + 2) / 3)),
        (
            "fiscal_year",
            number(&|day| i64::from(day.year()) + i64::from(fiscal_start > 1 && day.month() >= fiscal_start)),
        ),
        ("last_day_in_month_flag", flag(&|day| (day + Days::new(1)).day() == 1)),
        ("same_day_year_ago", date(&|day| day - Months::new(12))),
    ]
}

/// The names of each day in the first column of dates, from the first column of text.
fn holidays(rows: &RecordBatch) -> Result<BTreeMap<i32, Vec<String>>> {
    let dates = rows.columns().iter().find(|column| column.data_type().is_temporal());
    let dates = convert::exactly(
        dates.ok_or_else(|| {
            Error::data("it has no column of dates").with_hint("write each holiday as 2020-12-25,Christmas")
        })?,
        &DataType::Date32,
    )?;
    let names = rows.columns().iter().find_map(|column| column.as_string_opt::<i32>());
    let mut holidays: BTreeMap<i32, Vec<String>> = BTreeMap::new();
    for (row, day) in dates.as_primitive::<Date32Type>().iter().enumerate() {
        let name = names.map(|names| names.value(row)).filter(|name| !name.is_empty());
        if let Some(day) = day {
            holidays.entry(day).or_default().extend(name.map(Into::into));
        }
    }
    Ok(holidays)
}
