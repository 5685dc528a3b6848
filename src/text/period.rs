//! Periods that divide time evenly: `15m`, `1h`, `1d`, `1w`, `1mo`, `1y`.

use chrono::{DateTime, Datelike, NaiveDate};
use serde::{Deserialize, Serialize};

use super::date::MICROS_PER_DAY;
use crate::error::Result;

/// Counted from the start of 1970, except that weeks start on a Monday.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Period {
    Micros(i64),
    Months(i64),
}

impl Period {
    pub fn parse(text: &str) -> Result<Self> {
        let (count, unit) = text
            .trim()
            .split_at(text.trim().find(|letter: char| !letter.is_ascii_digit()).unwrap_or(0));
        let months = match unit.trim() {
            "M" | "mo" | "month" | "months" => 1,
            "q" | "quarter" | "quarters" => 3,
            "y" | "year" | "years" => 12,
            _ => 0,
        };
        match count.parse::<u16>().map(|count| i64::from(count) * months) {
            Ok(months @ 1..) => Ok(Self::Months(months)),
            _ => super::micros(text).map(Self::Micros),
        }
    }

    pub fn is_whole_days(self) -> bool {
        !matches!(self, Self::Micros(micros) if micros % MICROS_PER_DAY != 0)
    }

    fn origin(length: i64) -> i64 {
        if length % (7 * MICROS_PER_DAY) == 0 {
            -3 * MICROS_PER_DAY
        } else {
            0
        }
    }

    pub fn number(self, micros: i64) -> Option<i64> {
        match self {
            Self::Micros(length) => Some(micros.checked_sub(Self::origin(length))?.div_euclid(length)),
            Self::Months(length) => DateTime::from_timestamp_micros(micros)
                .map(|time| (i64::from(time.year() - 1970) * 12 + i64::from(time.month0())).div_euclid(length)),
        }
    }

    pub fn start(self, number: i64) -> Option<i64> {
        match self {
            Self::Micros(length) => number.checked_mul(length)?.checked_add(Self::origin(length)),
            Self::Months(length) => {
                let months = number.checked_mul(length)?;
                let first = NaiveDate::from_ymd_opt(
                    i32::try_from(1970 + months.div_euclid(12)).ok()?,
                    months.rem_euclid(12) as u32 + 1,
                    1,
                )?;
                Some(first.and_hms_opt(0, 0, 0)?.and_utc().timestamp_micros())
            }
        }
    }
}
