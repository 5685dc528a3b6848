//! The lines of commits that an erase goes through: the table's own, and those of its branches.

use std::collections::{BTreeSet, HashSet};

use futures::TryStreamExt;

use super::kinds::StoredKind;
use crate::error::{At, ErrorKind, Result};
use crate::exec::Session;
use crate::storage::{BranchId, Location};
use crate::table::file::DataFile;
use crate::table::log::{Log, LogEntry};
use crate::table::merge::MergeBase;
use crate::table::open::no_table;
use crate::table::progress::Progress;
use crate::table::timeline::Timeline;
use crate::table::{Table, Version, branches};

/// The name by which a listing of the table's folder has a data file.
pub(super) fn listed_name(file: &DataFile, table: &Location) -> String {
    file.needs(table).into_iter().next().unwrap_or_default()
}

pub(super) struct BranchHistory {
    pub newest: Table,
    /// Its own commits, in order.
    pub entries: Vec<LogEntry>,
    /// The versions of a branch that a publish may start from. They must stay readable, without the erased rows.
    pub bases: Vec<Table>,
}

impl BranchHistory {
    /// The table's own line, and then its branches. `found` has the names of all its files.
    pub async fn all(session: &Session, table: &Location, found: &BTreeSet<String>) -> Result<Vec<Self>> {
        let main = Self::of(session, table).await?.ok_or_else(|| no_table(table))?;
        let progress = main.newest.progress().await?;
        let mut lines = vec![main];
        for location in branches::locations(table).await? {
            if let Some(mut line) = Self::of(session, &location).await? {
                line.find_bases(&progress, found).await?;
                lines.push(line);
            }
        }
        Ok(lines)
    }

    async fn of(session: &Session, location: &Location) -> Result<Option<Self>> {
        let Some(newest) = Table::newest(session, location).await? else {
            return Ok(None);
        };
        newest.layout.check_writable().at(location)?;
        let log = Log::of(location);
        let mut versions = log
            .list(location.branch().map_or(0, BranchId::first_version))
            .await?
            .commits;
        versions.retain(|version| *version <= newest.version);
        Ok(Some(Self {
            entries: log.entries(versions.into_iter()).try_collect().await?,
            newest,
            bases: Vec::new(),
        }))
    }

    async fn find_bases(&mut self, table_progress: &Progress, found: &BTreeSet<String>) -> Result<()> {
        let Table { session, location, .. } = &self.newest;
        let mut versions: BTreeSet<Version> = location.branch().and_then(|branch| branch.base).into_iter().collect();
        let current = MergeBase::of(session, location, table_progress).await?;
        versions.extend(current.map(|base| base.table.version));
        let stored = found
            .iter()
            .filter(|name| StoredKind::of(name) == StoredKind::StoredBase);
        for (branch, name) in stored.filter_map(|name| BranchId::of_file(name)) {
            let version = name
                .rsplit('/')
                .next()
                .and_then(|file| file.strip_suffix(".json")?.parse::<Version>().ok());
            versions.extend(version.filter(|_| Some(&branch) == location.branch()));
        }
        for version in versions {
            let base = MergeBase::load(session, location, version).await?;
            match base.check_files().await {
                Ok(()) => self.bases.push(base),
                // No publish can start from it any more.
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// The versions that must stay readable.
    pub fn current(&self) -> impl Iterator<Item = &Table> {
        std::iter::once(&self.newest).chain(&self.bases)
    }

    /// All the data files and change files of its commits, as versions that can read them.
    pub async fn old_files(&self) -> Result<Vec<Table>> {
        let Table { session, location, .. } = &self.newest;
        let mut periods: Vec<(Table, Vec<DataFile>)> = Vec::new();
        let mut follows = None;
        for entry in &self.entries {
            if entry.changes_metadata || follows != Some(entry.version) {
                match Table::load(session, location, entry.version).await {
                    Ok(table) => periods.push((table.clone(), table.files.to_vec())),
                    // Its files are then taken for ones that no commit names.
                    Err(error) if error.kind() == ErrorKind::NotFound => continue,
                    Err(error) => return Err(error),
                }
            }
            follows = Some(entry.version + 1);
            if let Some((_, files)) = periods.last_mut() {
                files.extend(entry.adds.iter().chain(&entry.change_feed).cloned());
            }
        }
        Ok(periods
            .into_iter()
            .map(|(table, files)| table.with_files(files))
            .collect())
    }

    /// Its own versions that can be read: now, and once the `doomed` files are gone.
    pub async fn readable(&self, doomed: &BTreeSet<String>) -> Result<[BTreeSet<Version>; 2]> {
        let log = Log::of(&self.newest.location);
        let timeline = Timeline::of(&self.newest.session, &log, &self.entries).await?;
        let mut gone: HashSet<String> = log.table.missing(timeline.needs()).await?.into_iter().collect();
        let now = timeline.readable(&gone);
        gone.extend(doomed.iter().cloned());
        Ok([now, timeline.readable(&gone)])
    }
}
