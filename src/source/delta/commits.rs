//! What has happened to a table since one of its versions, leaving out what restores have undone.

use futures::TryStreamExt;
use xxhash_rust::xxh3::xxh3_64;

use crate::error::Result;
use crate::storage::Location;
use crate::table::log::{Log, LogEntry, restored_version};
use crate::table::{Table, Version};

/// How a table came from an earlier version to the one at hand.
pub(crate) enum CommitsSince {
    /// By these commits, oldest first.
    Known(Vec<LogEntry>),
    /// The restore in this version went back to before it.
    Undone(Version),
    /// Some of the log is gone.
    Unknown,
}

impl CommitsSince {
    /// Without `since`, it goes back to the table's first commit.
    pub async fn of(table: &Table, since: Option<Version>) -> Result<Self> {
        let log = Log::of(&table.location);
        let first = since.map_or(0, |since| since + 1);
        let mut entries = log.entries((first..=table.version).rev());
        let mut commits = Vec::new();
        let mut next = Some(table.version);
        while let Some(expected) = next.filter(|next| *next >= first) {
            let Some(entry) = entries.try_next().await?.filter(|entry| entry.version >= expected) else {
                return Ok(Self::Unknown);
            };
            if entry.version > expected {
                continue;
            }
            let Some(restored) = restored_version(&entry) else {
                next = expected.checked_sub(1);
                commits.push(entry);
                continue;
            };
            if let Some(since) = since.filter(|since| restored < *since) {
                let origin = origin_of_rows(&log, restored).await?;
                if origin.is_none() || origin != origin_of_rows(&log, since).await? {
                    return Ok(Self::Undone(entry.version));
                }
            }
            next = Some(restored);
        }
        commits.reverse();
        Ok(Self::Known(commits))
    }

    /// Whether it is certain that the rows are still the same.
    pub fn left_the_rows(&self) -> bool {
        matches!(self, Self::Known(commits) if !commits.iter().any(changes_rows))
    }
}

/// Whether the rows or the columns may differ from the version before.
pub(crate) fn changes_rows(entry: &LogEntry) -> bool {
    let changes_files = entry.adds.iter().chain(&entry.removes).any(|file| file.data_change);
    let is_about_settings = ["PROPERTIES", "CONSTRAINT", "PROTOCOL", "FEATURE"]
        .iter()
        .any(|word| entry.operation().contains(word));
    changes_files || (entry.changes_metadata && !is_about_settings)
}

/// The version that first had the rows of `version`, if the log still says.
async fn origin_of_rows(log: &Log, mut version: Version) -> Result<Option<Version>> {
    while let Some(entry) = log.entry(version).await? {
        version = match restored_version(&entry) {
            Some(restored) => restored,
            None if version == 0 || changes_rows(&entry) => return Ok(Some(version)),
            None => version - 1,
        };
    }
    Ok(None)
}

/// What tells a commit from another of the same number, as a table has that was put back from a backup and written
/// again. Nothing if the log lacks that version.
pub(crate) async fn commit_id(table: &Location, version: Version) -> Result<Option<String>> {
    let Some(entry) = Log::of(table).entry(version).await? else {
        return Ok(None);
    };
    let files: Vec<&String> = entry.adds.iter().chain(&entry.removes).map(|file| &file.path).collect();
    let marks = serde_json::json!([entry.info.get("txnId"), entry.info.get("timestamp"), files]);
    Ok(Some(format!("{:016x}", xxh3_64(marks.to_string().as_bytes()))))
}

/// Whether the table at a place has lost the commit that once had this number, and this id if that is known.
pub(crate) async fn has_lost_commit(table: &Location, version: Version, id: Option<&str>) -> Result<bool> {
    Ok(match commit_id(table, version).await? {
        Some(found) => id.is_some_and(|id| id != found),
        // An old entry may have been cleaned away, and the newest never is.
        None => Log::of(table).latest().await?.is_none_or(|latest| latest < version),
    })
}

/// The commit that brought a version of a branch to its table.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Publication {
    pub version: Version,
    /// The version after which the table has had rows that the branch lacked, if it has.
    pub diverged_after: Option<Version>,
}

/// Finds it, if the commit with this number and id was the last of a branch that has been published.
pub(crate) async fn published_as(table: &Location, version: Version, id: Option<&str>) -> Result<Option<Publication>> {
    if id.is_none() || !has_lost_commit(table, version, id).await? {
        return Ok(None);
    }
    let log = Log::of(table);
    let mut entries = log.entries(log.list(0).await?.commits.into_iter().rev());
    while let Some(entry) = entries.try_next().await? {
        let published = entry.record.and_then(|record| record.published);
        if let Some(branch) =
            published.filter(|branch| branch.version == version && branch.last_commit.as_deref() == id)
        {
            return Ok(Some(Publication {
                version: entry.version,
                diverged_after: branch.diverged_after,
            }));
        }
    }
    Ok(None)
}
