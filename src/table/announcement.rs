//! The list of files that a vacuum publishes before it deletes them, so that writers and taggers do not rely on them.

use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize};

use super::Version;
use super::format::read_stored;
use crate::error::{Error, Result};
use crate::storage::Location;

/// Delta's name for the commit that a vacuum makes after its announcement, and before it deletes.
pub(super) const VACUUM_START: &str = "VACUUM START";
pub(super) const FOLDER: &str = "_limno/vacuum";
/// Starts the file name of an erase's announcement.
pub(super) const ERASE_PREFIX: &str = "erase-";
/// Nothing tells an erase that is running from one that was killed, so its end is awaited for only so long.
const LONGEST_WAIT: TimeDelta = TimeDelta::seconds(60);

#[derive(Serialize, Deserialize)]
pub(super) struct Announcement {
    /// The versions that will no longer be readable.
    pub versions: BTreeSet<Version>,
    pub files: HashSet<String>,
}

/// The announcements of the vacuums that are running, or were interrupted.
pub(super) async fn list(table: &Location) -> Result<Vec<Announcement>> {
    let mut announcements = Vec::new();
    for meta in table.list(FOLDER).await? {
        if meta.location.extension() == Some("json") {
            announcements.extend(read_stored(table, table.name_of(&meta.location)).await?);
        }
    }
    Ok(announcements)
}

/// Whether a file of a table is the announcement of an erase.
pub(super) fn is_of_erase(name: &str) -> bool {
    name.strip_prefix(FOLDER)
        .is_some_and(|file| file.trim_start_matches('/').starts_with(ERASE_PREFIX))
}

/// When an erase that has not ended last wrote its announcement, if there is such an erase.
pub(super) async fn unfinished_erase(table: &Location) -> Result<Option<DateTime<Utc>>> {
    let files = table.list(FOLDER).await?;
    let of_erases = files.iter().filter(|meta| is_of_erase(table.name_of(&meta.location)));
    Ok(of_erases.map(|meta| meta.last_modified).max())
}

/// Waits until no erase is running. Gives false if one has not ended in time.
pub(super) async fn wait_for_erases(table: &Location) -> Result<bool> {
    let started = Utc::now();
    while let Some(announced) = unfinished_erase(table).await? {
        if Utc::now() - announced.min(started) > LONGEST_WAIT {
            return Ok(false);
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    Ok(true)
}

/// Fails if a version is about to be lost.
pub(super) async fn refuse_announced(table: &Location, version: Version) -> Result<()> {
    let announcements = list(table).await?;
    if announcements
        .iter()
        .any(|announced| announced.versions.contains(&version))
    {
        return Err(Error::not_found(format!("{table}@v{version} is being vacuumed"))
            .with_hint("if a vacuum or an erase was interrupted, run it again to finish it"));
    }
    Ok(())
}

/// Those of `names` that are gone or about to go. An announcement outlasts its deletions, so it is read first.
pub(super) async fn missing_or_announced(table: &Location, names: Vec<String>) -> Result<Vec<String>> {
    let announcements = list(table).await?;
    let is_announced = |name: &String| announcements.iter().any(|announced| announced.files.contains(name));
    let (mut unavailable, others): (Vec<_>, Vec<_>) = names.into_iter().partition(is_announced);
    unavailable.extend(table.missing(others).await?);
    Ok(unavailable)
}
