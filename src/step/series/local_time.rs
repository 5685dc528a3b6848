//! Periods and times by the clocks of a zone.

use std::sync::{Arc, LazyLock};

use arrow::array::timezone::Tz;
use arrow::array::{ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type};
use chrono::{DateTime, Offset, TimeZone};
use datafusion::common::Result as PlanResult;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::text::period::Period;
use crate::text::zone::Zone;
use crate::types;

const SECOND: i64 = 1_000_000;
const MINUTE: i64 = 60 * SECOND;
const HOUR: i64 = 60 * MINUTE;

/// The length of a period that divides the hour. Such periods follow elapsed time, so that an hour which the clocks
/// repeat has its own. Longer ones follow the clocks, and a day may have 23 or 25 hours.
pub(crate) fn elapsed_length(period: Period) -> Option<i64> {
    match period {
        Period::Micros(length) if HOUR % length == 0 => Some(length),
        _ => None,
    }
}

/// All times are microseconds since 1970: instants, or readings of the zone's clocks.
#[derive(Clone, Copy)]
struct LocalClock(Tz);

impl LocalClock {
    fn offset(self, instant: i64) -> Option<i64> {
        let utc = DateTime::from_timestamp_micros(instant)?.naive_utc();
        Some(i64::from(self.0.offset_from_utc_datetime(&utc).fix().local_minus_utc()) * SECOND)
    }

    fn reading(self, instant: i64) -> Option<i64> {
        Some(instant + self.offset(instant)?)
    }

    /// The first instant with this reading, or if the clocks skip it, the one at which they resume.
    fn instant(self, reading: i64) -> Option<i64> {
        (0..48 * 60).find_map(|minutes| {
            let local = DateTime::from_timestamp_micros(reading.checked_add(minutes * MINUTE)?)?.naive_utc();
            Some(self.0.from_local_datetime(&local).earliest()?.timestamp_micros())
        })
    }

    fn period_number(self, period: Period, instant: i64) -> Option<i64> {
        match elapsed_length(period) {
            Some(length) => period.number(instant + self.offset(instant)?.rem_euclid(length)),
            None => period.number(self.reading(instant)?),
        }
    }

    fn period_start(self, period: Period, number: i64) -> Option<i64> {
        let start = period.start(number)?;
        let Some(length) = elapsed_length(period) else {
            return self.instant(start);
        };
        // The offset may change within the period, by less than its length.
        let by_offset_at = |instant: i64| Some(start - self.offset(instant)?.rem_euclid(length));
        let earlier = by_offset_at(start - length)?;
        if self.period_number(period, earlier) == Some(number) {
            Some(earlier)
        } else {
            by_offset_at(start)
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum LocalConversion {
    /// An instant as a timestamp without a zone.
    ToReading,
    /// A date, or a timestamp without a zone, as an instant.
    ToInstant,
    /// The number of the period that an instant is in.
    PeriodOf(Period),
    /// The instant at which the period of this number starts.
    PeriodStart(Period),
}

impl LocalConversion {
    pub fn call(self, zone: &str, argument: Expr) -> Result<Expr> {
        let function = LocalTimeFunction {
            conversion: self,
            zone: Zone::parse(zone)?.to_string(),
        };
        Ok(ScalarUDF::new_from_impl(function).call(vec![argument]))
    }
}

#[derive(Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct LocalTimeFunction {
    conversion: LocalConversion,
    zone: String,
}

impl LocalTimeFunction {
    pub const NAME: &'static str = "limno_local_time";
}

impl ScalarUDFImpl for LocalTimeFunction {
    fn name(&self) -> &str {
        Self::NAME
    }

    fn schema_name(&self, arguments: &[Expr]) -> PlanResult<String> {
        Ok(format!("{self:?}({})", arguments[0].schema_name()))
    }

    fn signature(&self) -> &Signature {
        static ONE_ARGUMENT: LazyLock<Signature> = LazyLock::new(|| Signature::any(1, Volatility::Immutable));
        &ONE_ARGUMENT
    }

    fn return_type(&self, _: &[DataType]) -> PlanResult<DataType> {
        Ok(match self.conversion {
            LocalConversion::ToReading => types::TIMESTAMP_NTZ,
            LocalConversion::ToInstant | LocalConversion::PeriodStart(_) => types::timestamp(),
            LocalConversion::PeriodOf(_) => DataType::Int64,
        })
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> PlanResult<ColumnarValue> {
        let clock = LocalClock(self.zone.parse()?);
        let mut input = call.args[0].to_array(call.number_rows)?;
        if *input.data_type() == DataType::Date32 {
            input = cast(&input, &types::TIMESTAMP_NTZ)?;
        }
        let convert = |value| match self.conversion {
            LocalConversion::ToReading => clock.reading(value),
            LocalConversion::ToInstant => clock.instant(value),
            LocalConversion::PeriodOf(period) => clock.period_number(period, value),
            LocalConversion::PeriodStart(period) => clock.period_start(period, value),
        };
        let input = cast(&input, &DataType::Int64)?;
        let output: ArrayRef = Arc::new(input.as_primitive::<Int64Type>().unary_opt::<_, Int64Type>(convert));
        Ok(ColumnarValue::Array(cast(&output, call.return_type())?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The start of the period that an instant is in. Both are written in UTC.
    fn start(zone: &str, period: &str, instant: &str) -> String {
        let clock = LocalClock(zone.parse().unwrap());
        let period = Period::parse(period).unwrap();
        let instant = DateTime::parse_from_rfc3339(&format!("{instant}:00Z"))
            .unwrap()
            .timestamp_micros();
        let start = clock.period_start(period, clock.period_number(period, instant).unwrap());
        DateTime::from_timestamp_micros(start.unwrap())
            .unwrap()
            .format("%FT%R")
            .to_string()
    }

    #[test]
    fn a_day_of_25_hours_is_one_period() {
        assert_eq!(start("Europe/Oslo", "1d", "2024-10-27T22:59"), "2024-10-26T22:00");
        assert_eq!(start("Europe/Oslo", "1d", "2024-10-27T23:00"), "2024-10-27T23:00");
    }

    #[test]
    fn a_repeated_hour_is_two_periods() {
        assert_eq!(start("Europe/Oslo", "1h", "2024-10-27T00:30"), "2024-10-27T00:00");
        assert_eq!(start("Europe/Oslo", "1h", "2024-10-27T01:30"), "2024-10-27T01:00");
    }

    #[test]
    fn hours_start_on_the_local_hour() {
        assert_eq!(start("Asia/Kolkata", "1h", "2024-01-01T10:15"), "2024-01-01T09:30");
    }

    #[test]
    fn a_day_whose_midnight_is_skipped_starts_when_the_clocks_resume() {
        assert_eq!(start("America/Sao_Paulo", "1d", "2018-11-04T12:00"), "2018-11-04T03:00");
    }
}
