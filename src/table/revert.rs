//! Undoing one commit, as a new commit that keeps those after it.

use std::sync::Mutex;

use futures::{FutureExt, TryStreamExt};

use super::commit::{BaseVersion, Change, Transaction, transact};
use super::log::{Log, LogEntry};
use super::merge::{ConflictingRows, FORMATS_KEY, ProgressMerge, ThreeWayMerge, describe_key};
use super::progress::{ProgressEntries, ProgressUpdate, is_key_of_run};
use super::rejects::{RejectId, RejectStatus};
use super::standing::{CommitStanding, UndoneCommits};
use super::write::Staging;
use super::{Outcome, Table};
use crate::error::{Error, Result, some_of};
use crate::options::options;
use crate::sync::lock;

options! {
    /// How to revert.
    pub struct Revert {
        required {}
        optional {
            /// The columns that identify a row; without them, a row is known by all its values
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            keys: Vec<String>,
            /// Go on counting an undone load as loaded, so that it is not loaded again
            keep_progress: bool,
            /// A note for the history
            #[arg(short)]
            message: Option<String>,
        }
    }
}

impl Table {
    /// Undoes the commit that made this version, and keeps the later ones. If one of those has changed the same rows,
    /// nothing is committed, and the error, of the kind [`Check`](crate::ErrorKind::Check), names the rows.
    pub async fn revert(&self, options: &Revert) -> Result<Outcome> {
        self.revert_or_list(options, &ConflictingRows::default()).await
    }

    pub(crate) async fn revert_or_list(&self, options: &Revert, conflicts: &ConflictingRows) -> Result<Outcome> {
        let reverting = Reverting {
            undone: self,
            options,
            conflicts,
            remarks: Mutex::default(),
        };
        let committed = transact(&self.session, &self.location, &reverting).boxed().await?;
        let remarks = std::mem::take(&mut *lock(&reverting.remarks));
        let mut outcome = Outcome::new(&self.session, &self.location, committed).or_note(remarks.why_idle);
        outcome.warnings = remarks.warnings;
        Ok(outcome)
    }
}

#[derive(Default)]
struct RevertRemarks {
    why_idle: String,
    warnings: Vec<String>,
}

struct Reverting<'a> {
    undone: &'a Table,
    options: &'a Revert,
    conflicts: &'a ConflictingRows,
    /// Of the last attempt.
    remarks: Mutex<RevertRemarks>,
}

impl Transaction for Reverting<'_> {
    async fn prepare(&self, base: &BaseVersion, staging: &Staging) -> Result<Vec<Change>> {
        *lock(&self.remarks) = RevertRemarks::default();
        let version = self.undone.version;
        let ours = base.existing(&staging.table)?;
        let (entry, standing) = self.commit_in(ours).await?;
        let record = entry.record.clone().unwrap_or_default();
        if standing != CommitStanding::InEffect {
            return Ok(self.idle(format!("version {version} has been undone already")));
        }
        if record.erases {
            return Err(Error::usage(format!(
                "version {version} erased rows, and they are gone for good"
            )));
        }
        if !entry.changes_content() && record.rows_rejected == 0 && record.closed_rejects.is_empty() {
            return Ok(self.idle(format!("version {version} changed no rows")));
        }
        let before = match version.checked_sub(1) {
            Some(version) => Some(Table::load(&staging.session, &staging.table, version).await?),
            None => None,
        };
        let after = Table::load(&staging.session, &staging.table, version).await?;
        let theirs = before.clone().unwrap_or_else(|| after.with_files(Vec::new()));
        let merge = ThreeWayMerge::revert(&theirs, &after, ours, &self.options.keys).await?;
        let mut change = merge.change("REVERT", staging, self.conflicts).boxed().await?;
        if !self.options.keep_progress {
            let earlier = BaseVersion::of(before).await?.progress.to_entries();
            let entries = self.rewound(
                &after.progress().await?.to_entries(),
                &earlier,
                &base.progress.to_entries(),
            );
            change.progress_update = ProgressUpdate::replacing(&base.progress, entries);
        }
        let rejects = (0..record.rows_rejected).map(|position| RejectId { version, position });
        change.record.closed_rejects = RejectStatus::Reverted.given_to(rejects);
        change.record.reverted = Some(version);
        change.record.summary = format!(
            "revert version {version}: {}",
            change.describe_rows(ours, staging).await?
        );
        change.parameters.insert("version", version.to_string());
        change.message.clone_from(&self.options.message);
        Ok(vec![change])
    }
}

impl Reverting<'_> {
    fn idle(&self, why: String) -> Vec<Change> {
        lock(&self.remarks).why_idle = why;
        Vec::new()
    }

    /// The commit to undo, and whether it still counts in `ours`.
    async fn commit_in(&self, ours: &Table) -> Result<(LogEntry, CommitStanding)> {
        let mut entries = Log::of(&ours.location).entries((self.undone.version..=ours.version).rev());
        let mut undone = UndoneCommits::default();
        while let Some(entry) = entries.try_next().await? {
            let standing = undone.standing_of(&entry);
            if entry.version == self.undone.version {
                return Ok((entry, standing));
            }
        }
        Err(Error::not_found(format!("the commit of {} was vacuumed", self.undone)))
    }

    /// The progress without what the commit did to it. What a later load has built on stays.
    fn rewound(&self, after: &ProgressEntries, before: &ProgressEntries, ours: &ProgressEntries) -> ProgressEntries {
        let mut merge = ProgressMerge::of(after, before, ours);
        if ours != after {
            merge.take(FORMATS_KEY, ours);
        }
        let sources = merge.clashes.iter().filter(|key| !is_key_of_run(key));
        let sources: Vec<&str> = sources.map(|key| describe_key(key)).collect();
        if !sources.is_empty() {
            lock(&self.remarks).warnings.push(format!(
                "a later load went on from there, so the progress of {} stays: the undone rows will not be loaded again",
                some_of(&sources, 5)
            ));
        }
        merge.entries
    }
}
