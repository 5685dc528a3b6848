//! Recomputes a version from what its commit recorded, and compares the content.

use futures::FutureExt;
use serde::Serialize;

use super::job::Origin;
use super::plan::{RowsFrom, WritePlan, list_sources};
use super::recorded::RecordedCommit;
use super::write::prepare_commit;
use crate::error::{Error, ErrorKind, Result};
use crate::exec::operators::fingerprint::{Fingerprint, fingerprint_of};
use crate::source::{OnResend, PathResolver, Pins};
use crate::table::commit::{BaseVersion, Change};
use crate::table::write::Staging;
use crate::table::{AsOf, Table, Version};

/// How a replay came out.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Replayed {
    /// The version that was recomputed.
    pub version: Version,
    /// Whether it came out the same.
    pub matches: bool,
    /// The rows that the version has.
    pub rows: u64,
    /// The fingerprint of its content.
    pub fingerprint: String,
    /// The rows that the replay gave.
    pub replayed_rows: u64,
    /// Their fingerprint.
    pub replayed_fingerprint: String,
}

impl Table {
    /// Computes this version again from its recorded inputs, steps and fitted values, without changing anything. If
    /// that cannot be done, the error says why.
    pub async fn replay(&self) -> Result<Replayed> {
        let cannot = |error: Error| {
            let is_no_difference = matches!(
                error.kind(),
                ErrorKind::Usage | ErrorKind::UnknownColumn | ErrorKind::Check
            );
            let kind = if is_no_difference {
                ErrorKind::Data
            } else {
                error.kind()
            };
            error.with_kind(kind).at(format_args!("cannot replay {self}"))
        };
        let commit = RecordedCommit::read(&self.location, self.version).await?;
        let commit = commit.ok_or_else(|| cannot(Error::not_found("its commit was vacuumed")))?;
        let found = fingerprint_of(&self.session, &self.frame()?).await?;
        let replayed = self.recompute(&commit).boxed().await;
        if let Some(reason) = commit.hidden_text()
            && replayed.as_ref().ok() != Some(&found)
        {
            return Err(cannot(Error::unsupported(reason)));
        }
        let replayed = replayed.map_err(cannot)?;
        Ok(Replayed {
            version: self.version,
            matches: found == replayed,
            rows: found.rows,
            fingerprint: found.hash,
            replayed_rows: replayed.rows,
            replayed_fingerprint: replayed.hash,
        })
    }

    async fn recompute(&self, commit: &RecordedCommit) -> Result<Fingerprint> {
        if let Some(reason) = commit.obstacle() {
            return Err(Error::unsupported(reason));
        }
        let again = match commit.based_on().filter(|_| commit.job().is_none()) {
            // A restore must equal what it restored, and a compaction or a vacuum the version before.
            Some(version) => self.as_of(AsOf::Version(version)).await?,
            None => self.run_again(commit).await?,
        };
        fingerprint_of(&again.session, &again.frame()?).await
    }

    /// Runs a commit's job on the version before this one, in a dry run, with its inputs as they were.
    async fn run_again(&self, commit: &RecordedCommit) -> Result<Self> {
        let mut inputs = commit.record.inputs.clone();
        for input in &mut inputs {
            input.location = self.location.resolve_relative(&input.location);
        }
        let resolver = PathResolver {
            pins: Pins::Replay(inputs),
            ..PathResolver::default()
        };
        let session = self
            .session
            .dry_run()
            .with_sql_functions(commit.record.functions.clone());
        let staging = Staging::new(&session, &session.locate(&self.location.canonical())?);
        let before = match self.version.checked_sub(1) {
            Some(version) => Some(Self::load(&session, &staging.table, version).await?),
            None => None,
        };
        if let Some(before) = before.as_ref().filter(|_| commit.based_on().is_some()) {
            before.check_files().await?;
        }
        let base = BaseVersion::of(before).await?;
        let change = repeat_job(commit, &resolver, commit.record.scope.as_deref(), &base, &staging).await?;
        Ok(change.applied_to(base.table.as_ref(), &staging))
    }
}

/// Writes the files that a commit's job makes on `base`, with its fitted values. If there is a `scope`, its steps see
/// only the files with those paths.
pub(super) async fn repeat_job(
    commit: &RecordedCommit,
    resolver: &PathResolver,
    scope: Option<&[String]>,
    base: &BaseVersion,
    staging: &Staging,
) -> Result<Change> {
    let record = &commit.record;
    let mut job = commit
        .job_to_repeat()
        .ok_or_else(|| Error::data("it recorded no job"))?;
    // Without the rotated log that stood beside it, a new log would look like the old one sent again.
    let has_replaced = job.read.on_resend == Some(OnResend::Replace) && !commit.entry.removes.is_empty();
    if job.read.on_resend.is_some() && !has_replaced {
        job.read.on_resend = Some(OnResend::Keep);
    }
    let no_table = BaseVersion::of(None).await?;
    let loaded = if record.full_refresh { &no_table } else { base };
    let listing = match &job.origin {
        Origin::Sources(sources) => Some(list_sources(&job, sources, resolver, loaded, staging).await?),
        _ => None,
    };
    let scope = scope.zip(base.table.as_ref()).map(|(seen, table)| {
        let files = table.files.iter().filter(|file| seen.contains(&file.path));
        files.cloned().collect()
    });
    let plan = WritePlan {
        job: &job,
        resolver,
        rows_from: RowsFrom::start_of(&job),
        steps: 0..job.steps.len(),
        rules: &job.rules,
        scope,
        replayed: Some(&record.steps),
        full_refresh: record.full_refresh,
        last_inputs: None,
    };
    let prepared = prepare_commit(&plan, listing.as_ref(), base, staging).await?;
    prepared
        .change
        .ok_or_else(|| Error::data("its sources have no rows now"))
}
