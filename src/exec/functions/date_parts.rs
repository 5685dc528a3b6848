//! The parts of dates and times. Arrow works out a whole calendar date for each part of each value; here it does so
//! once for each day, and the values look their day up.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use arrow::array::{ArrayRef, AsArray, Date32Array, Int32Array};
use arrow::compute::kernels::temporal::{DatePart, date_part};
use arrow::datatypes::{DataType, Date32Type, Int32Type, TimeUnit, TimestampMicrosecondType};
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::text::date::MICROS_PER_DAY;

/// The years 1900 to 2099, in days since 1970.
const USUAL_DAYS: Range<i32> = -25_567..47_482;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum DateField {
    Year,
    Quarter,
    Month,
    IsoWeek,
    Day,
    DayOfYear,
    DayFromMonday,
    DayFromSunday,
    Hour,
    Minute,
    Second,
}

impl DateField {
    /// An instant is read by the clocks of its type's zone.
    pub(super) fn of(self, times: &ArrayRef) -> Result<ArrayRef> {
        let quick = match times.data_type() {
            DataType::Date32 => self.of_days(times.as_primitive()),
            DataType::Timestamp(TimeUnit::Microsecond, zone) if zone.as_deref().is_none_or(|zone| zone == "UTC") => {
                let micros = times.as_primitive::<TimestampMicrosecondType>();
                let second = |micros: i64| (micros.rem_euclid(MICROS_PER_DAY) / 1_000_000) as i32;
                match self {
                    Self::Hour => Some(micros.unary(|micros| second(micros) / 3600)),
                    Self::Minute => Some(micros.unary(|micros| second(micros) / 60 % 60)),
                    Self::Second => Some(micros.unary(|micros| second(micros) % 60)),
                    _ => {
                        self.of_days(&micros.unary::<_, Date32Type>(|micros| micros.div_euclid(MICROS_PER_DAY) as i32))
                    }
                }
            }
            _ => None,
        };
        Ok(Arc::new(quick.map_or_else(|| self.computed(times), Ok)?))
    }

    /// Gives nothing if a day is unusual.
    fn of_days(self, days: &Date32Array) -> Option<Int32Array> {
        static TABLES: [OnceLock<Option<Int32Array>>; DateField::Second as usize + 1] = [const { OnceLock::new() }; _];
        if !days
            .values()
            .iter()
            .fold(true, |usual, day| usual & USUAL_DAYS.contains(day))
        {
            return None;
        }
        let compute = || {
            self.computed(&(Arc::new(Date32Array::from_iter_values(USUAL_DAYS)) as ArrayRef))
                .ok()
        };
        let table: &[i32] = TABLES[self as usize].get_or_init(compute).as_ref()?.values();
        Some(days.unary(|day| table[(day - USUAL_DAYS.start) as usize]))
    }

    fn computed(self, times: &ArrayRef) -> Result<Int32Array> {
        let (part, first) = match self {
            Self::Year => (DatePart::Year, 0),
            Self::Quarter => (DatePart::Quarter, 0),
            Self::Month => (DatePart::Month, 0),
            Self::IsoWeek => (DatePart::Week, 0),
            Self::Day => (DatePart::Day, 0),
            Self::DayOfYear => (DatePart::DayOfYear, 0),
            Self::DayFromMonday => (DatePart::DayOfWeekMonday0, 1),
            Self::DayFromSunday => (DatePart::DayOfWeekSunday0, 1),
            Self::Hour => (DatePart::Hour, 0),
            Self::Minute => (DatePart::Minute, 0),
            Self::Second => (DatePart::Second, 0),
        };
        Ok(date_part(times, part)?
            .as_primitive::<Int32Type>()
            .unary(|value| value + first))
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::TimestampMicrosecondArray;
    use chrono::{DateTime, Datelike, Timelike, Utc};
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn every_part_agrees_with_chrono_in_usual_years_and_beyond() {
        type Getter = fn(DateTime<Utc>) -> u32;
        let parts: [(DateField, Getter); 11] = [
            (DateField::Year, |time| time.year_ce().1),
            (DateField::Quarter, |time| time.quarter()),
            (DateField::Month, |time| time.month()),
            (DateField::IsoWeek, |time| time.iso_week().week()),
            (DateField::Day, |time| time.day()),
            (DateField::DayOfYear, |time| time.ordinal()),
            (DateField::DayFromMonday, |time| time.weekday().number_from_monday()),
            (DateField::DayFromSunday, |time| time.weekday().number_from_sunday()),
            (DateField::Hour, |time| time.hour()),
            (DateField::Minute, |time| time.minute()),
            (DateField::Second, |time| time.second()),
        ];
        let mut random = rand::rngs::StdRng::seed_from_u64(1);
        for margin in [0, 1, 600_000] {
            let [first, end] =
                [USUAL_DAYS.start - margin, USUAL_DAYS.end + margin].map(|day| i64::from(day) * MICROS_PER_DAY);
            let mut micros: Vec<_> = (0..2000).map(|_| Some(random.random_range(first..end))).collect();
            micros.extend([Some(first), Some(end - 1), Some(-1), Some(0), None]);
            let times: ArrayRef = Arc::new(TimestampMicrosecondArray::from(micros.clone()));
            for (part, getter) in parts {
                let expected: Int32Array = micros
                    .iter()
                    .map(|micros| Some(getter(DateTime::from_timestamp_micros((*micros)?)?) as i32))
                    .collect();
                assert_eq!(
                    part.of(&times).unwrap().as_primitive::<Int32Type>(),
                    &expected,
                    "{part:?}"
                );
            }
        }
    }
}
