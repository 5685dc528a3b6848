//! The commit that loaded a half-written line, and those that came after it.

use futures::TryStreamExt;

use crate::error::{Error, Result};
use crate::pipeline::job::Job;
use crate::pipeline::recorded::recorded_job;
use crate::table::file::DataFile;
use crate::table::log::Log;
use crate::table::record::{CommitRecord, Input};
use crate::table::{OnFail, Table, Version};

/// A commit that ran a job.
pub(super) struct JobCommit {
    pub version: Version,
    pub job: Job,
    pub record: CommitRecord,
    /// Without those that only copy older rows.
    pub adds: Vec<DataFile>,
}

impl JobCommit {
    pub fn has_dropped_rows(&self) -> bool {
        let mut checks = self.record.checks.iter();
        checks.any(|check| !check.passed && matches!(check.on_fail, OnFail::Drop | OnFail::Quarantine))
    }
}

/// What a load is known by.
#[derive(Clone, Copy)]
pub(super) enum LoadIdentity<'a> {
    /// The file with this hash.
    File(&'a str),
    /// A version of the table with this id, or a later one.
    Table(&'a str, Version),
}

pub(super) struct LoadHistory {
    pub load: JobCommit,
    /// What it read of the file or the table.
    pub input: Input,
    /// The version of that table which the load before had read.
    pub version_before: Option<Version>,
    /// Oldest first.
    pub later: Vec<JobCommit>,
}

impl LoadHistory {
    /// Nothing if a restore has undone the load.
    pub async fn of(wanted: LoadIdentity<'_>, table: &Table) -> Result<Option<Self>> {
        let mut entries = Log::of(&table.location).entries((0..=table.version).rev());
        let mut newest_in_effect = table.version;
        let mut newest_first = Vec::new();
        let mut found = None;
        let mut version_before = None;
        let (mut oldest_seen, mut has_published) = (None, false);
        while let Some(mut entry) = entries.try_next().await? {
            oldest_seen = Some(entry.version);
            let Some(record) = entry.record.filter(|_| entry.version <= newest_in_effect) else {
                continue;
            };
            newest_in_effect = record.restored.unwrap_or(newest_in_effect);
            has_published |= record.published.is_some();
            let record = record.complete(&table.location).await?;
            let Some(job) = recorded_job(&record, &table.location.canonical())? else {
                continue;
            };
            let mut sources = record.inputs.iter().filter(|input| job.has_source(&input.reference));
            let input = sources.find(|input| match wanted {
                LoadIdentity::File(hash) => input.hash.as_deref() == Some(hash),
                LoadIdentity::Table(id, _) => input.table_id.as_deref() == Some(id),
            });
            if let (Some(input), LoadIdentity::Table(_, first)) = (input, wanted)
                && input.version < Some(first)
            {
                version_before = input.version;
                break;
            }
            let is_last = input.is_some() && (matches!(wanted, LoadIdentity::File(_)) || record.full_refresh);
            found = input.map(|input| (newest_first.len(), input.clone())).or(found);
            entry
                .adds
                .retain(|file| !record.copies.iter().flatten().any(|copy| *copy == file.path));
            newest_first.push(JobCommit {
                version: entry.version,
                job,
                record,
                adds: entry.adds,
            });
            if is_last {
                break;
            }
        }
        let Some((position, input)) = found else {
            // The loads of a branch are not in the log of the table that it was published to.
            let is_whole = (oldest_seen == Some(0) || version_before.is_some()) && !has_published;
            return if is_whole {
                Ok(None)
            } else {
                Err(Error::not_found("the log no longer has its load"))
            };
        };
        newest_first.truncate(position + 1);
        Ok(newest_first.pop().map(|load| Self {
            load,
            input,
            version_before,
            later: newest_first.into_iter().rev().collect(),
        }))
    }

    /// The later commits whose steps have seen the rows of the load.
    pub fn steps_in_place(&self) -> Vec<&JobCommit> {
        let mut is_same_run = true;
        let mut commits = Vec::new();
        for commit in &self.later {
            is_same_run &= commit.job.is_in_place();
            if commit.job.is_in_place() && (is_same_run || commit.record.scope.is_none()) {
                commits.push(commit);
            }
        }
        commits
    }
}
