//! Which version of a table is meant: `lake/trips@v12`, `@2026-01-31T12:00:00Z` or `@paper-1`.

use std::str::FromStr;

use chrono::{DateTime, TimeDelta, Utc};

use super::Version;
use crate::error::{Error, Result};
use crate::text::{self, date::DateFormat};

/// A version of a table.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum AsOf {
    /// The newest.
    #[default]
    Latest,
    /// The one with this number.
    Version(Version),
    /// The newest that was committed at or before this moment.
    Timestamp(DateTime<Utc>),
    /// The one with this tag.
    Tag(String),
}

impl AsOf {
    /// Reads a time (UTC unless it says otherwise), a date, or a time such as `2 hours ago`.
    pub(crate) fn timestamp(text: &str) -> Result<Self> {
        let moment = match text.trim().strip_suffix("ago") {
            Some(span) => TimeDelta::from_std(text::duration(span)?)
                .ok()
                .and_then(|span| Utc::now().checked_sub_signed(span)),
            None if text.trim() == "now" => Some(Utc::now()),
            None => {
                let micros = DateFormat::iso()
                    .parse(text.trim().as_bytes())
                    .and_then(|moment| moment.instant(None));
                micros
                    .and_then(DateTime::from_timestamp_micros)
                    .or_else(|| text.parse().ok())
            }
        };
        let wrong = || {
            Error::usage(format!("`{text}` is not a time"))
                .with_hint("write 2026-01-31T12:00:00Z, 2026-01-31 or \"2 hours ago\"")
        };
        moment.map(Self::Timestamp).ok_or_else(wrong)
    }
}

/// Reads what follows the `@`.
impl FromStr for AsOf {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let digits = text.strip_prefix('v').unwrap_or(text);
        if !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return digits
                .parse()
                .map(Self::Version)
                .map_err(|_| Error::usage(format!("`{text}` is not a version")));
        }
        match Self::timestamp(text) {
            Err(_) if is_tag_name(text) => Ok(Self::Tag(text.into())),
            time => time.map_err(|error| {
                error.with_hint("after the @ goes a version (v12), a time (2026-01-31T12:00:00Z) or a tag")
            }),
        }
    }
}

/// The path and what follows its `@`, if it has one in its last part.
pub(super) fn split(reference: &str) -> Option<(&str, &str)> {
    let (path, as_of) = reference
        .rsplit_once('@')
        .filter(|(path, as_of)| !path.is_empty() && !as_of.contains('/'))?;
    // In `abfss://container@account`, the @ belongs to the URL.
    (!path.starts_with("abfs") || path.matches('/').count() > 2).then_some((path, as_of))
}

/// Whether text is spelt like a tag. One that reads as a date is not, even a date that does not exist.
fn is_tag_name(text: &str) -> bool {
    let dated = text.split('-').count() == 3 && text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-');
    let allowed = |letter: char| letter.is_ascii_alphanumeric() || matches!(letter, '.' | '_' | '-');
    text.len() <= 128
        && text.starts_with(|letter: char| letter.is_ascii_alphanumeric())
        && text.chars().all(allowed)
        && !dated
}
