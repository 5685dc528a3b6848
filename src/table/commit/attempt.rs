//! Commits one change, on a later version if it can go there as it is.

use std::time::Duration;

use futures::{FutureExt, TryStreamExt};
use serde_json::Value;

use super::actions::CommitFile;
use super::change::{BaseVersion, Change};
use super::put::{PutOutcome, pause, put};
use super::{checkpoint, timestamps, validate, validate_rows};
use crate::error::Result;
use crate::storage::Location;
use crate::table::announcement::{VACUUM_START, missing_or_announced};
use crate::table::file::{DataFile, rows_in};
use crate::table::log::{Log, LogEntry};
use crate::table::progress::IntendedCommit;
use crate::table::record::{CommitRecord, RECORDS};
use crate::table::write::Staging;
use crate::table::{Commit, Table, Version, rejects};

const MOST_TRIES: u32 = 2000;
/// A longer record goes to a file of its own, since every reader of the log parses what is in it.
const LONGEST_RECORD: usize = 256 << 10;

/// Commits one change and moves `base` on to it. Gives nothing if the change must be computed again.
pub(super) async fn commit(base: &mut BaseVersion, change: &Change, staging: &Staging) -> Result<Option<Commit>> {
    let location = &staging.table;
    validate_rows::check(change, base.table.as_ref(), staging)
        .boxed()
        .await?;
    let pending = PendingCommit::new(change, staging).await?;
    for attempt in 0..MOST_TRIES {
        if let Some(commit) = pending.commit_on(base).await? {
            tracing::info!("committed version {} of {location}", commit.version);
            return Ok(Some(commit));
        }
        if !change.blind {
            return Ok(None);
        }
        pause(attempt, Duration::from_millis(2), Duration::from_millis(40)).await;
        let newer = BaseVersion::of(Table::newest(&staging.session, location).await?).await?;
        if !pending.can_move(base, &newer).await? {
            return Ok(None);
        }
        tracing::debug!("another writer appended to {location} first: trying the next version");
        *base = newer;
    }
    Ok(None)
}

/// A change whose files are all written.
struct PendingCommit<'a> {
    change: &'a Change,
    staging: &'a Staging,
    log: Log,
    id: String,
    record: CommitRecord,
    /// The names of the files that the commit will refer to.
    files: Vec<String>,
}

impl<'a> PendingCommit<'a> {
    /// Stores the rejects, and the record if it is long.
    async fn new(change: &'a Change, staging: &'a Staging) -> Result<Self> {
        let id = uuid::Uuid::new_v4().to_string();
        let mut record = CommitRecord {
            rows_rejected: change.rejects.count,
            rejects: rejects::store(&change.rejects, staging, &id).await?,
            ..change.record.clone()
        };
        shorten(&mut record, staging, &id).await?;
        let written = change.adds.iter().chain(&change.change_files);
        let mut files: Vec<String> = written.flat_map(|file| file.needs(&staging.table)).collect();
        files.extend(record.rejects.clone());
        files.extend(record.whole.clone());
        Ok(Self {
            change,
            staging,
            log: Log::of(&staging.table),
            id,
            record,
            files,
        })
    }

    /// Commits as the version after `base`, and moves `base` on. Gives nothing if another writer has that version.
    async fn commit_on(&self, base: &mut BaseVersion) -> Result<Option<Commit>> {
        let Self { staging, log, .. } = self;
        let table = base.table.as_ref();
        // Creating the next file is not enough of a test once a vacuum has deleted old ones.
        let version = base.version().map_or(0, |version| version + 1);
        if !log.list(version).await?.commits.is_empty() {
            return Ok(None);
        }
        let mut change = self.change.completed(table, staging)?;
        let time = timestamps::time_after(table, &change.layout, log).await?;
        change.layout = timestamps::with_first_commit(&change.layout, table, time);
        let next = change.result(table, staging);
        validate::check(&change, table, &next)?;
        let brings_files_back = change.record.restored.or(change.record.reverted).is_some();
        let is_new = |file: &&DataFile| file.deletion_vector.is_none() && !brings_files_back;
        let intended = IntendedCommit {
            version: Some(version),
            data_file: change.adds.iter().find(is_new).map(|file| file.path.clone()),
        };
        let progress = base
            .progress
            .advanced(&change.progress_update, intended, staging)
            .await?;
        let record = CommitRecord {
            rows: rows_in(&next.files),
            ..self.record.clone()
        };
        let file = CommitFile {
            base,
            change: &change,
            next: &next,
            record: &record,
            progress: &progress,
            id: &self.id,
            time,
        };
        let text = file.text()?;
        let outcome = put(log, next.version, &text, &self.id).await?;
        if matches!(outcome, PutOutcome::Taken) {
            return Ok(None);
        }
        staging.keep(&self.files);
        staging.keep(&progress.files().collect::<Vec<_>>());
        if let PutOutcome::InDoubt(error) = outcome {
            return Err(error);
        }
        checkpoint::write_if_due(&next).await;
        let commit = Commit::of(&LogEntry::parse(next.version, text.as_bytes())?, time);
        *base = BaseVersion {
            table: Some(next),
            progress,
        };
        Ok(Some(commit))
    }

    /// Whether a blind change that was made for `base` can be committed on `newer`.
    async fn can_move(&self, base: &BaseVersion, newer: &BaseVersion) -> Result<bool> {
        let (Some(old), Some(new)) = (&base.table, &newer.table) else {
            return Ok(false);
        };
        // Another process may have loaded the same files, or a restore rewound them. Only formats may be learnt twice.
        let untouched = |(key, ours): (&String, &Value)| {
            let theirs = newer.progress.raw(key);
            theirs == base.progress.raw(key) || (key == "formats" && theirs == Some(ours))
        };
        if old.layout != new.layout || !self.change.progress_update.entries.iter().all(untouched) {
            return Ok(false);
        }
        if !has_vacuum_between(&new.location, old.version + 1, new.version).await? {
            return Ok(true);
        }
        Ok(missing_or_announced(&new.location, self.files.clone())
            .await?
            .is_empty())
    }
}

pub(super) async fn has_vacuum_between(location: &Location, first: Version, last: Version) -> Result<bool> {
    let entries = Log::of(location).entries(first..=last);
    let deletes_files =
        |entry: LogEntry| entry.operation() == VACUUM_START || entry.record.is_some_and(|record| record.erases);
    entries.try_any(|entry| std::future::ready(deletes_files(entry))).await
}

/// Moves the long parts of a long record to a file.
async fn shorten(record: &mut CommitRecord, staging: &Staging, id: &str) -> Result<()> {
    let text = record.format().encode(record)?.to_string();
    if text.len() > LONGEST_RECORD {
        let name = staging.table.own_name(&format!("{RECORDS}/{id}.json"));
        staging.note(&name);
        staging.table.write(&name, text).await?;
        record.inputs.clear();
        for step in &mut record.steps {
            step.fitted.clear();
        }
        record.whole = Some(name);
    }
    Ok(())
}
