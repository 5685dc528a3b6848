//! Undoing one commit, as a new commit that keeps those after it.

use std::sync::Mutex;

use futures::{FutureExt, TryStreamExt};

use super::commit::{BaseVersion, Change, Transaction, transact};
use super::log::{Log, LogEntry};
use super::merge::{ConflictingRows, FORMATS_KEY, ProgressMerge, ThreeWayMerge, describe_key};
use super::progress::{ProgressEntries, ProgressUpdate, is_key_of_run};
use super::record::CommitRecord;
use super::rejects::{RejectId, RejectStatus};
use super::standing::{CommitStanding, UndoneCommits};
use super::write::Staging;
use super::{Outcome, Table, Version, remembered};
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
        outcome.warnings.extend(remarks.warnings);
        Ok(outcome)
    }
}

#[derive(Default)]
struct RevertRemarks {
    why_idle: String,
    warnings: Vec<String>,
}

/// The commit to undo, as it stands in the newest version.
struct UndoneCommit {
    entry: LogEntry,
    standing: CommitStanding,
    /// The newest commit in effect that has loaded some of its rejects.
    retried_in: Option<Version>,
}

struct Reverting<'a> {
    undone: &'a Table,
    options: &'a Revert,
    conflicts: &'a ConflictingRows,
    /// Of the last attempt.
    remarks: Mutex<RevertRemarks>,
}

impl Transaction for Reverting<'_> {
    const READS_OTHER_VERSIONS: bool = true;

    async fn prepare(&self, base: &BaseVersion, staging: &Staging) -> Result<Vec<Change>> {
        *lock(&self.remarks) = RevertRemarks::default();
        let version = self.undone.version;
        let ours = base.existing(&staging.table)?;
        let UndoneCommit {
            entry,
            standing,
            retried_in,
        } = self.commit_in(ours).await?;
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
        if let Some(retry) = retried_in.filter(|_| !self.options.keep_progress) {
            let problem = format!("conflict: version {retry} has loaded rejects of version {version}");
            let hint = format!("revert version {retry} first; or with --keep-progress its rows stay");
            return Err(merge.conflict(&problem).with_hint(hint));
        }
        let mut change = merge.change("REVERT", staging, self.conflicts).boxed().await?;
        let progress = [
            after.progress().await?.to_entries(),
            BaseVersion::of(before).await?.progress.to_entries(),
            base.progress.to_entries(),
        ];
        if !change.adds.is_empty() && self.options.keys.is_empty() {
            refuse_double_loads(&merge, &progress, &record)?;
        }
        change.progress_update = ProgressUpdate::replacing(&base.progress, self.rewound(&merge, &progress)?);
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

    async fn commit_in(&self, ours: &Table) -> Result<UndoneCommit> {
        let mut entries = Log::of(&ours.location).entries((self.undone.version..=ours.version).rev());
        let mut undone = UndoneCommits::default();
        let mut retried_in = None;
        while let Some(entry) = entries.try_next().await? {
            let standing = undone.standing_of(&entry);
            if entry.version == self.undone.version {
                return Ok(UndoneCommit {
                    entry,
                    standing,
                    retried_in,
                });
            }
            let mut closed = entry.record.iter().flat_map(|record| &record.closed_rejects);
            let retried = RejectStatus::Retried.name();
            let retries = closed.any(|closed| closed.version == self.undone.version && closed.status == retried);
            if retries && standing == CommitStanding::InEffect {
                retried_in.get_or_insert(entry.version);
            }
        }
        Err(Error::not_found(format!("the commit of {} was vacuumed", self.undone)))
    }

    /// The progress without what the commit did to it. What a later load has built on stays.
    fn rewound(&self, merge: &ThreeWayMerge, [after, before, ours]: &[ProgressEntries; 3]) -> Result<ProgressEntries> {
        let mut progress = ProgressMerge::of(after, before, ours);
        if self.options.keep_progress {
            progress.entries.clone_from(ours);
            progress.clashes.clear();
        } else if ours != after {
            progress.take(FORMATS_KEY, ours);
        }
        // The remembered changes are part of the table's content, and not a position in a source.
        if !progress.merge_remembered(after, before, ours)? {
            return Err(merge.clash(describe_key(remembered::KEY)));
        }
        let sources = progress.clashes.iter().filter(|key| !is_key_of_run(key));
        let sources: Vec<&str> = sources.map(|key| describe_key(key)).collect();
        if !sources.is_empty() {
            lock(&self.remarks).warnings.push(format!(
                "a later load went on from there, so the progress of {} stays: the undone rows will not be loaded again",
                some_of(&sources, 5)
            ));
        }
        Ok(progress.entries)
    }
}

/// Refuses to bring back the rows of a source that has been loaded again since the commit took them away.
fn refuse_double_loads(
    merge: &ThreeWayMerge,
    [after, before, ours]: &[ProgressEntries; 3],
    undone: &CommitRecord,
) -> Result<()> {
    let progress = ProgressMerge::of(after, before, ours);
    let went_back = undone.reverted.or(undone.restored).is_some();
    let comes_back = |key: &&String| before.contains_key(*key) && (went_back || !after.contains_key(*key));
    let mut keys: Vec<&String> = progress.clashes.iter().filter(comes_back).collect();
    keys.extend(&progress.shared);
    keys.retain(|key| !is_key_of_run(key) && ![FORMATS_KEY, remembered::KEY].contains(&key.as_str()));
    if keys.is_empty() {
        return Ok(());
    }
    let sources: Vec<&str> = keys.into_iter().map(|key| describe_key(key)).collect();
    let problem = format!("conflict: a later commit has loaded {} again", some_of(&sources, 5));
    Err(merge
        .conflict(&problem)
        .with_hint("revert that commit first; or with --keys, each row is kept once"))
}
