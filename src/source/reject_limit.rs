//! How many rows a load may quarantine.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::error::{Error, Result};
use crate::options::Setting;
use crate::options::schema::ValueSchema;

/// The most rows that a load may quarantine.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
#[non_exhaustive]
pub enum RejectLimit {
    /// So many rows.
    Count(u64),
    /// So many of every hundred rows that are read.
    Percent(f64),
}

impl ValueSchema for RejectLimit {
    fn schema() -> Value {
        serde_json::json!({ "type": ["integer", "string"] })
    }
}

impl FromStr for RejectLimit {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let is_share = |percent: &f64| (0.0..=100.0).contains(percent);
        let limit = match text.trim().strip_suffix('%') {
            Some(percent) => percent.trim().parse().ok().filter(is_share).map(Self::Percent),
            None => text.trim().parse().ok().map(Self::Count),
        };
        limit.ok_or_else(|| Error::usage("write a number of rows, or a share from 0% to 100%"))
    }
}

impl fmt::Display for RejectLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Count(rows) => write!(f, "{rows}"),
            Self::Percent(percent) => write!(f, "{percent}%"),
        }
    }
}

impl TryFrom<Value> for RejectLimit {
    type Error = Error;

    fn try_from(value: Value) -> Result<Self> {
        match value {
            Value::String(text) => text.parse(),
            other => other.to_string().parse(),
        }
    }
}

impl From<RejectLimit> for Value {
    fn from(limit: RejectLimit) -> Self {
        match limit {
            RejectLimit::Count(rows) => rows.into(),
            share => share.to_string().into(),
        }
    }
}

/// What a builder takes for a limit. Only one kind of `Option` becomes this, so that a bare `None` has a type.
pub struct GivenRejectLimit(Option<RejectLimit>);

impl From<GivenRejectLimit> for Option<RejectLimit> {
    fn from(given: GivenRejectLimit) -> Self {
        given.0
    }
}

impl Setting<GivenRejectLimit> for RejectLimit {
    fn into_setting(self) -> GivenRejectLimit {
        GivenRejectLimit(Some(self))
    }
}

impl Setting<GivenRejectLimit> for u64 {
    fn into_setting(self) -> GivenRejectLimit {
        GivenRejectLimit(Some(RejectLimit::Count(self)))
    }
}

impl Setting<GivenRejectLimit> for Option<u64> {
    fn into_setting(self) -> GivenRejectLimit {
        GivenRejectLimit(self.map(RejectLimit::Count))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_count_is_stored_as_a_number_and_a_share_as_text() {
        for (stored, limit) in [
            (json!(5), RejectLimit::Count(5)),
            (json!("2.5%"), RejectLimit::Percent(2.5)),
        ] {
            assert_eq!(Value::from(limit), stored);
            assert_eq!(RejectLimit::try_from(stored).unwrap(), limit);
        }
        for wrong in ["101%", "-1", "0.5", "NaN%", ""] {
            assert!(wrong.parse::<RejectLimit>().is_err(), "{wrong}");
        }
    }
}
