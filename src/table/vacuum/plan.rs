//! Works out what a vacuum may delete.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use chrono::{DateTime, Utc};
use futures::TryStreamExt;

use super::tagged_rejects::TaggedRejects;
use super::{candidates, expired_log, tombstones};
use crate::error::{At, ErrorKind, Result};
use crate::exec::Session;
use crate::storage::Location;
use crate::table::branches::{BranchNeeds, abandoned_files};
use crate::table::log::{self, Log, LogEntry, LogListing};
use crate::table::progress::{self, Progress};
use crate::table::timeline::Timeline;
use crate::table::{AsOf, Table, Version, iceberg, tags};

pub(super) struct VacuumPlan {
    pub latest: Version,
    /// Names and sizes.
    pub files: BTreeMap<String, u64>,
    /// The versions that can be read now, and not afterwards.
    pub lost: BTreeSet<Version>,
    pub damaged_checkpoints: BTreeSet<Version>,
}

impl VacuumPlan {
    /// Keeps what was current at or after `cutoff`, what is tagged, and what Iceberg's readers see. With `only`, no other
    /// file is chosen.
    pub async fn make(
        session: &Session,
        table: &Location,
        cutoff: DateTime<Utc>,
        only: Option<&HashSet<String>>,
    ) -> Result<Self> {
        // Files are listed before the log is read, so that a file which is committed meanwhile is seen to be needed.
        let found = table.list("").await?;
        let newest = Table::open_at(session, table, &AsOf::Latest).await?;
        newest.layout.check_writable().at(table)?;
        let log = Log::of(table);
        let listing = log.list(0).await?;
        let entries: Vec<LogEntry> = log.entries(listing.commits.clone().into_iter()).try_collect().await?;
        let timeline = Timeline::of(session, &log, &entries).await?;
        let mut tagged: BTreeSet<Version> = tags::list(table).await?.iter().map(|tag| tag.version).collect();
        let branches = BranchNeeds::of(table).await?;
        tagged.extend(branches.bases);
        tagged.extend(iceberg::synced_version(&newest).await?);
        let mut expired = expired_log::find(&newest, &listing, &timeline, &tagged, cutoff).await?;
        let rejects = TaggedRejects::of(&entries, &tagged, &listing.checkpoints);
        expired.versions.retain(|version| !rejects.needs_entry(*version));
        let kept = KeptVersions {
            newest: &newest,
            entries: &entries,
            oldest: log
                .last_before(cutoff.timestamp_millis(), newest.version)
                .await?
                .unwrap_or(0),
            expired_log: expired.versions,
            tagged,
        };
        let mut needed = kept.data_files(&log, &timeline).await?;
        needed.extend(kept.files_of_commits());
        needed.extend(rejects.files);
        needed.extend(branches.files);
        for start in timeline
            .starts()
            .filter(|start| start.version > kept.oldest)
            .collect::<Vec<_>>()
        {
            let removed = tombstones::removed_since(start, cutoff.timestamp_millis()).await?;
            needed.extend(removed.iter().flat_map(|file| file.needs(table)));
        }
        needed.extend(kept.progress_files(&listing).await?);

        let mut committed = timeline.needs();
        for entry in &entries {
            committed.extend(entry.record.as_ref().and_then(|record| record.rejects.clone()));
            committed.extend(entry.change_feed.iter().flat_map(|file| file.needs(table)));
        }
        let abandoned = abandoned_files(table, &found).await?;
        committed.extend(abandoned.iter().map(|meta| table.name_of(&meta.location).into()));
        let mut files = candidates::dead_files(table, &found, &needed, &committed, cutoff);
        let old_log = listing
            .files
            .iter()
            .filter(|(version, _)| kept.expired_log.contains(version));
        files.extend(old_log.map(|(_, name)| (name.clone(), 0)));
        files.retain(|name, _| only.is_none_or(|only| only.contains(name)));
        Ok(Self {
            latest: newest.version,
            damaged_checkpoints: expired.damaged_checkpoints,
            lost: lost_versions(table, &timeline, &files).await?,
            files,
        })
    }
}

async fn lost_versions(
    table: &Location,
    timeline: &Timeline<'_>,
    deleted: &BTreeMap<String, u64>,
) -> Result<BTreeSet<Version>> {
    let mut gone: HashSet<String> = table.missing(timeline.needs()).await?.into_iter().collect();
    let mut lost = timeline.readable(&gone);
    gone.extend(deleted.keys().cloned());
    let after = timeline.readable(&gone);
    lost.retain(|version| !after.contains(version) || deleted.contains_key(&log::commit_name(*version)));
    Ok(lost)
}

/// What must outlast a vacuum.
struct KeptVersions<'a> {
    newest: &'a Table,
    /// All of the log, in order.
    entries: &'a [LogEntry],
    /// This version and all after it are retained.
    oldest: Version,
    tagged: BTreeSet<Version>,
    /// The versions whose log files go.
    expired_log: BTreeSet<Version>,
}

impl KeptVersions<'_> {
    /// A version, unless its log is gone.
    async fn load(&self, version: Version) -> Result<Option<Table>> {
        match Table::load(&self.newest.session, &self.newest.location, version).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            loaded => loaded.map(Some),
        }
    }

    /// The data files and deletion vectors of the retained and the tagged versions. Where a checkpoint and the commits
    /// before it disagree, what either has is kept.
    async fn data_files(&self, log: &Log, timeline: &Timeline<'_>) -> Result<HashSet<String>> {
        let table = &self.newest.location;
        let retained = &self.entries[self.entries.partition_point(|entry| entry.version < self.oldest)..];
        let mut needed = Timeline::of(&self.newest.session, log, retained).await?.needs();
        needed.extend(self.newest.needs());
        for version in &self.tagged {
            if let Some(tagged) = self.load(*version).await? {
                needed.extend(tagged.needs());
            }
        }
        for version in self.tagged.iter().chain([&self.oldest]) {
            let replayed = timeline.files_at(*version).unwrap_or_default();
            needed.extend(replayed.into_iter().flat_map(|file| file.needs(table)));
        }
        for entry in retained.iter().filter(|entry| entry.version > self.oldest) {
            needed.extend(
                entry
                    .removes
                    .iter()
                    .chain(&entry.adds)
                    .flat_map(|file| file.needs(table)),
            );
        }
        Ok(needed)
    }

    fn staying_entries(&self) -> impl Iterator<Item = &LogEntry> {
        self.entries
            .iter()
            .filter(|entry| !self.expired_log.contains(&entry.version))
    }

    /// The records of the commits that stay in the log, and the rejects and change files of the kept versions.
    fn files_of_commits(&self) -> Vec<String> {
        let mut needed = Vec::new();
        for entry in self.staying_entries() {
            let record = entry.record.as_ref();
            needed.extend(record.and_then(|record| record.whole.clone()));
            if entry.version >= self.oldest || self.tagged.contains(&entry.version) {
                needed.extend(record.and_then(|record| record.rejects.clone()));
                needed.extend(
                    entry
                        .change_feed
                        .iter()
                        .flat_map(|file| file.needs(&self.newest.location)),
                );
            }
        }
        needed
    }

    /// The progress of every version that stays in the log.
    async fn progress_files(&self, listing: &LogListing) -> Result<Vec<String>> {
        let mut ids = HashSet::from([self.newest.progress_id().await?]);
        ids.extend(
            self.staying_entries()
                .filter_map(|entry| entry.transaction(progress::APPLICATION)),
        );
        // The first version after each gap in the log has its progress from a commit that is gone.
        let is_gone = |version: Version| self.expired_log.contains(&version) || !listing.commits.contains(&version);
        let mut starts = self.tagged.clone();
        for checkpoint in listing.checkpoints.difference(&self.expired_log) {
            if checkpoint.checked_sub(1).is_some_and(is_gone) {
                starts.insert(*checkpoint);
            }
        }
        for version in starts {
            let Some(table) = self.load(version).await? else {
                continue;
            };
            match table.progress_id().await {
                Ok(id) => _ = ids.insert(id),
                // Its progress has expired, and is of no use without the action that named it.
                Err(error) if error.kind() == ErrorKind::Data => {}
                Err(error) => return Err(error),
            }
        }
        let mut needed = Vec::new();
        for id in ids {
            needed.extend(Progress::read(&self.newest.location, id).await?.files());
        }
        Ok(needed)
    }
}
