//! The time of a commit, and Delta's in-commit timestamps.

use std::sync::Arc;

use crate::error::Result;
use crate::table::Table;
use crate::table::layout::TableLayout;
use crate::table::log::{Log, commit_name};

pub(super) const IN_COMMIT: &str = "delta.enableInCommitTimestamps";
const FIRST_VERSION: &str = "delta.inCommitTimestampEnablementVersion";
const FIRST_TIME: &str = "delta.inCommitTimestampEnablementTimestamp";

/// Now, unless the commit before claims to be as late.
pub(super) async fn time_after(base: Option<&Table>, layout: &TableLayout, log: &Log) -> Result<i64> {
    let now = chrono::Utc::now().timestamp_millis();
    let Some(base) = base else { return Ok(now) };
    let mut previous = log.time(base.version).await?;
    if layout.is_on(IN_COMMIT) && !base.layout.is_on(IN_COMMIT) {
        // Other readers go by the times of the files up to here.
        let file = log.table.head(&commit_name(base.version)).await?;
        previous = previous.max(file.map(|file| file.last_modified.timestamp_millis()));
    }
    Ok(now.max(previous.map_or(0, |time| time + 1)))
}

/// The layout with the properties that say since when the table has had in-commit timestamps.
pub(super) fn with_first_commit(layout: &Arc<TableLayout>, base: Option<&Table>, time: i64) -> Arc<TableLayout> {
    let Some(base) = base.filter(|base| layout.is_on(IN_COMMIT) || base.layout.is_on(IN_COMMIT)) else {
        return layout.clone();
    };
    let mut dated = TableLayout::clone(layout);
    for (key, now) in [
        (FIRST_VERSION, (base.version + 1).to_string()),
        (FIRST_TIME, time.to_string()),
    ] {
        let since = if base.layout.is_on(IN_COMMIT) {
            base.layout.property(key).map(String::from)
        } else {
            Some(now)
        };
        match since.filter(|_| layout.is_on(IN_COMMIT)) {
            Some(since) => dated.metadata.configuration.insert(key.into(), since),
            None => dated.metadata.configuration.remove(key),
        };
    }
    Arc::new(dated)
}
