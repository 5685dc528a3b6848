//! Finds the version that a number, a time or a tag means.

use chrono::{DateTime, Utc};

use super::log::{Log, moment, moment_text};
use super::{AsOf, Version, tags};
use crate::error::{Error, Result};

/// The version that is meant, in a table whose newest is `latest`.
pub(super) async fn resolve(as_of: &AsOf, log: &Log, latest: Version) -> Result<Version> {
    let table = &log.table;
    match as_of {
        AsOf::Latest => Ok(latest),
        AsOf::Version(version) if *version <= latest => Ok(*version),
        AsOf::Version(version) => {
            let error = Error::not_found(format!("{table} has no version {version}; its latest is {latest}"));
            Err(error.with_hint(format!("`limno history {table}` lists them")))
        }
        AsOf::Tag(name) => {
            let version = tags::find(table, name).await?.version;
            if table.branch().is_some_and(|branch| version >= branch.first_version()) {
                let problem = format!("the tag `{name}` names a version from after the start of {table}");
                return Err(Error::not_found(problem).with_hint(format!("{}@{name} reads it", table.main_line())));
            }
            Ok(version)
        }
        AsOf::Timestamp(time) => version_at(*time, log, latest).await,
    }
}

async fn version_at(time: DateTime<Utc>, log: &Log, latest: Version) -> Result<Version> {
    let table = &log.table;
    let millis = time.timestamp_millis();
    let asked = moment_text(time);
    let Some(version) = log.last_before(millis, latest).await? else {
        let first = log.list(0).await?.commits.first().copied().unwrap_or(latest);
        let from = moment_text(moment(log.time(first).await?.unwrap_or(0)));
        let to = moment_text(moment(log.time(latest).await?.unwrap_or(0)));
        let range = format!("its versions run from {from} (v{first}) to {to} (v{latest})");
        return Err(Error::not_found(format!(
            "{table} has no version as early as {asked}: {range}"
        )));
    };
    // With the next commit gone from the log, nothing says how long this version stayed the newest.
    if version < latest && log.time(version + 1).await?.is_none() && log.time(version).await? != Some(millis) {
        return Err(Error::not_found(format!(
            "the version of {table} at {asked} was vacuumed"
        )));
    }
    Ok(version)
}
