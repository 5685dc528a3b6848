//! Time zones, by name or as a fixed offset.

use std::fmt;

use chrono::{DateTime, FixedOffset, MappedLocalTime, TimeZone};
use chrono_tz::Tz;
use serde::{Deserialize, Serialize};

use super::date;
use crate::error::{Error, Result};

/// It prints as Arrow spells a zone.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) enum Zone {
    Named(Tz),
    Fixed(FixedOffset),
}

impl Zone {
    /// Reads `Europe/Paris`, `+05:30`, `-0800` or `UTC+02`.
    pub fn parse(name: &str) -> Result<Self> {
        match date::offset(name.trim()).and_then(FixedOffset::east_opt) {
            Some(offset) if offset.local_minus_utc() == 0 => Ok(Self::Named(Tz::UTC)),
            Some(offset) => Ok(Self::Fixed(offset)),
            None if name.starts_with(['+', '-']) => {
                Err(Error::usage(format!("`{name}` is not an offset")).with_hint("write it as +05:30 or -08:00"))
            }
            None => date::zone(name).map(Self::Named),
        }
    }

    /// Whether its clocks may ever be put back.
    pub fn may_repeat_hours(self) -> bool {
        matches!(self, Self::Named(zone) if zone != Tz::UTC)
    }

    /// The instants at which its clocks show a time: two in an hour that they repeat, and none in one that they skip.
    /// All are microseconds since 1970.
    pub fn instants(self, local: i64) -> MappedLocalTime<i64> {
        match (self, DateTime::from_timestamp_micros(local)) {
            (_, None) => MappedLocalTime::None,
            (Self::Fixed(offset), _) => {
                MappedLocalTime::Single(local - i64::from(offset.local_minus_utc()) * 1_000_000)
            }
            (Self::Named(zone), Some(time)) => zone
                .from_local_datetime(&time.naive_utc())
                .map(|time| time.timestamp_micros()),
        }
    }
}

impl fmt::Display for Zone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Named(zone) => f.write_str(zone.name()),
            Self::Fixed(offset) => write!(f, "{offset}"),
        }
    }
}

impl TryFrom<String> for Zone {
    type Error = Error;

    fn try_from(name: String) -> Result<Self> {
        Self::parse(&name)
    }
}

impl From<Zone> for String {
    fn from(zone: Zone) -> Self {
        zone.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_offset_is_a_zone() {
        for (name, printed) in [
            ("+05:30", "+05:30"),
            ("UTC-0800", "-08:00"),
            ("europe/paris", "Europe/Paris"),
        ] {
            assert_eq!(Zone::parse(name).unwrap().to_string(), printed);
        }
        assert_eq!(Zone::parse("+01").unwrap().instants(0).single(), Some(-3_600_000_000));
        assert!(Zone::parse("+25:00").is_err());
    }
}
