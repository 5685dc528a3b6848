//! Finds a table's progress again after the `txn` action that names it has expired.
//!
//! Under `delta.setTransactionRetentionDuration`, engines drop old `txn` actions. Taking that for "nothing was loaded"
//! would load every file a second time.

use futures::TryStreamExt;

use super::format::read_stored;
use super::log::Log;
use super::progress::{APPLICATION, EMPTY, FOLDER, IntendedCommit, file_name};
use super::{Table, Version};
use crate::error::{Error, Result};

pub(super) const TRANSACTION_RETENTION: &str = "delta.setTransactionRetentionDuration";

impl Table {
    /// The id of the progress of a version that has no `txn` for it. If that cannot be known, it is an error.
    pub(super) async fn expired_progress_id(&self) -> Result<i64> {
        let files = self.location.list(FOLDER).await?;
        let id_of = |meta: &object_store::ObjectMeta| meta.location.filename()?.strip_suffix(".json")?.parse().ok();
        let ids: Vec<i64> = files.iter().filter_map(id_of).collect();
        if ids.is_empty() && self.layout.property(TRANSACTION_RETENTION).is_none() {
            return Ok(EMPTY);
        }
        let log = Log::of(&self.location);
        let commits = log.list(0).await?.commits;
        let last_gap = (0..=self.version).rev().find(|version| !commits.contains(version));
        let first = last_gap.map_or(0, |gap| gap + 1);
        let mut entries = log.entries((first..=self.version).rev());
        while let Some(entry) = entries.try_next().await? {
            if let Some(id) = entry.transaction(APPLICATION) {
                tracing::info!(
                    "the progress of {self} has expired, and version {} still names it",
                    entry.version
                );
                return Ok(id);
            }
        }
        if first == 0 {
            return Ok(EMPTY);
        }
        self.progress_before(first, log.time(first).await?, &ids).await
    }

    /// The progress as of the commits before `first`, which are gone from the log. `time` is that of `first`.
    async fn progress_before(&self, first: Version, time: Option<i64>, ids: &[i64]) -> Result<i64> {
        let mut candidates = Vec::new();
        for id in ids {
            let Some(commit) = read_stored::<IntendedCommit>(&self.location, &file_name(*id)).await? else {
                continue;
            };
            let is_earlier = match commit.version {
                Some(version) => version < first,
                // An id is the time of its making, in nanoseconds.
                None => time.is_none_or(|time| id / 1_000_000 < time),
            };
            if is_earlier {
                candidates.push((*id, commit));
            }
        }
        let Some(last) = candidates.iter().map(|(_, commit)| commit.version).max() else {
            return Ok(EMPTY);
        };
        // A file may be left from a commit that failed. One whose data file is in the table is not.
        let is_live = |path: &String| self.files.iter().any(|file| file.path == *path);
        let is_proven =
            |commit: &IntendedCommit| commit.version == last && commit.data_file.as_ref().is_some_and(is_live);
        let proven = candidates.iter().find(|(_, commit)| is_proven(commit));
        proven.map(|(id, _)| *id).ok_or_else(|| {
            let folder = self.location.describe(FOLDER);
            let problem = format!(
                "the log of {} no longer says what was loaded ({TRANSACTION_RETENTION})",
                self.location
            );
            Error::data(problem).with_hint(format!(
                "move the sources that are loaded already out of reach, then delete {folder}"
            ))
        })
    }
}
