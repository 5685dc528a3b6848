//! Which version of a table is meant: `lake/trips@v12`, `@2026-01-31T12:00:00Z` or `@paper-1`.

use std::str::FromStr;

use chrono::{DateTime, TimeDelta, Utc};

use super::log::{Log, moment, moment_text};
use super::{Version, tags};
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

    /// The version that is meant, in a table whose newest is `latest`.
    pub(super) async fn resolve(&self, log: &Log, latest: Version) -> Result<Version> {
        let table = &log.table;
        match self {
            Self::Latest => Ok(latest),
            Self::Version(version) if *version <= latest => Ok(*version),
            Self::Version(version) => Err(Error::not_found(format!(
                "{table} has no version {version}; its latest is {latest}"
            ))
            .with_hint(format!("`limno history {table}` lists them"))),
            Self::Tag(name) => Ok(tags::find(table, name).await?.version),
            Self::Timestamp(wanted) => {
                let (millis, asked) = (wanted.timestamp_millis(), moment_text(*wanted));
                let Some(version) = log.last_before(millis, latest).await? else {
                    let first = log.list(0).await?.commits.first().copied().unwrap_or(latest);
                    let [from, to] = [log.time(first).await?, log.time(latest).await?]
                        .map(|time| moment_text(moment(time.unwrap_or(0))));
                    let range = format!("its versions run from {from} (v{first}) to {to} (v{latest})");
                    return Err(Error::not_found(format!(
                        "{table} has no version as early as {asked}: {range}"
                    )));
                };
                // With the next commit gone from the log, nothing says how long this version stayed the newest.
                if version < latest
                    && log.time(version + 1).await?.is_none()
                    && log.time(version).await? != Some(millis)
                {
                    return Err(Error::not_found(format!(
                        "the version of {table} at {asked} was vacuumed"
                    )));
                }
                Ok(version)
            }
        }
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
            Err(_) if tags::is_name(text) => Ok(Self::Tag(text.into())),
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
