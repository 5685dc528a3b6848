//! Recomputes a version from what its commit recorded, and compares the content.

use futures::FutureExt;
use serde::Serialize;

use super::job::{Job, Origin};
use super::plan::{RowsFrom, WritePlan, list_sources};
use super::write::prepare_commit;
use crate::error::{Error, ErrorKind, Result};
use crate::exec::operators::fingerprint::fingerprint_of;
use crate::options::{Keys, Options};
use crate::quality::Rule;
use crate::source::{PathResolver, Pins};
use crate::step::Step;
use crate::table::commit::BaseVersion;
use crate::table::log::Log;
use crate::table::record::CommitRecord;
use crate::table::rejects::RejectStatus;
use crate::table::write::Staging;
use crate::table::{AsOf, OnFail, Table, Version};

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

/// The job that a commit recorded, on the table at `path`.
pub(super) fn recorded_job(record: &CommitRecord, path: &str) -> Result<Option<Job>> {
    let Some(mut keys) = record.job.clone() else {
        return Ok(None);
    };
    keys.insert("path".into(), path.into());
    let rules: Vec<Keys> = keys
        .get("check")
        .cloned()
        .map(serde_json::from_value)
        .transpose()?
        .unwrap_or_default();
    let mut job = Job::from_keys(&keys)?;
    job.rules = rules
        .iter()
        .map(|rule| Rule::from_keys(rule, &[]))
        .collect::<Result<_, _>>()?;
    job.steps = record
        .steps
        .iter()
        .map(|step| Ok((Step::from_keys(&step.step)?, None)))
        .collect::<Result<_>>()?;
    Ok(Some(job))
}

impl Table {
    /// Computes this version again from its recorded inputs, steps and fitted values, without changing anything. If
    /// that cannot be done, the error says why.
    pub async fn replay(&self) -> Result<Replayed> {
        let cannot = |error: Error| error.at(format_args!("cannot replay {self}"));
        let again = self.recompute().boxed().await.map_err(|error| {
            cannot(if error.kind() == ErrorKind::Usage {
                error.with_kind(ErrorKind::Data)
            } else {
                error
            })
        })?;
        let found = fingerprint_of(&self.session, &self.frame()?).await?;
        let replayed = fingerprint_of(&again.session, &again.frame()?).await.map_err(cannot)?;
        Ok(Replayed {
            version: self.version,
            matches: found == replayed,
            rows: found.rows,
            fingerprint: found.hash,
            replayed_rows: replayed.rows,
            replayed_fingerprint: replayed.hash,
        })
    }

    async fn recompute(&self) -> Result<Self> {
        let entry = Log::of(&self.location)
            .entry(self.version)
            .await?
            .ok_or_else(|| Error::not_found("its commit was vacuumed"))?;
        let Some(record) = entry.record.clone() else {
            return Err(Error::unsupported(format!(
                "it was committed by {}, which recorded no recipe",
                entry.text("engineInfo").unwrap_or("another engine")
            )));
        };
        let record = record.complete(&self.location).await?;
        let Some(mut job) = recorded_job(&record, &self.location.canonical())? else {
            // A restore must equal what it restored, and a compaction or a vacuum the version before.
            return self
                .as_of(AsOf::Version(record.restored.unwrap_or(self.version.saturating_sub(1))))
                .await;
        };
        job.rules
            .retain(|rule| matches!(rule.on_fail, Some(OnFail::Drop | OnFail::Quarantine)));
        let mut varying = job.varying_calls(&record.functions);
        varying.extend(job.varying_calls_in_rules(&record.functions));
        if let Some(call) = varying.first().map(|call| &call.text) {
            return Err(Error::unsupported(format!(
                "it uses {call}, which gives another value each time"
            )));
        }
        if record
            .closed_rejects
            .iter()
            .any(|closed| closed.status == RejectStatus::Retried.name())
        {
            return Err(Error::unsupported(
                "it retried rejects, and only loads and steps are replayed",
            ));
        }
        if let Some(input) = record.inputs.iter().find(|input| input.unrepeatable) {
            return Err(Error::unsupported(format!(
                "its source, {}, cannot be read again as it was",
                input.location
            )));
        }
        self.run_again(&job, record).await
    }

    /// Runs a commit's job on the version before this one, in a dry run, with its inputs as they were.
    async fn run_again(&self, job: &Job, mut record: CommitRecord) -> Result<Self> {
        for input in &mut record.inputs {
            input.location = self.location.resolve_relative(&input.location);
        }
        let resolver = PathResolver {
            pins: Pins::Replay(record.inputs),
            ..PathResolver::default()
        };
        let session = self.session.dry_run().with_sql_functions(record.functions.clone());
        let staging = Staging::new(&session, &session.locate(&self.location.canonical())?);
        let before = match self.version.checked_sub(1) {
            Some(version) => Some(Self::load(&session, &staging.table, version).await?),
            None => None,
        };
        let base = BaseVersion::of(before).await?;
        let no_table = BaseVersion::of(None).await?;
        let loaded = if record.full_refresh { &no_table } else { &base };
        let listing = match &job.origin {
            Origin::Sources(sources) => Some(list_sources(job, sources, &resolver, loaded, &staging).await?),
            _ => None,
        };
        let scope = record.scope.zip(base.table.as_ref()).map(|(seen, table)| {
            let files = table.files.iter().filter(|file| seen.contains(&file.path));
            files.cloned().collect()
        });
        let plan = WritePlan {
            job,
            resolver: &resolver,
            rows_from: RowsFrom::start_of(job),
            steps: 0..job.steps.len(),
            rules: &job.rules,
            scope,
            replayed: Some(&record.steps),
            full_refresh: record.full_refresh,
            last_inputs: None,
        };
        let change = prepare_commit(&plan, listing.as_ref(), &base, &staging)
            .await?
            .change
            .ok_or_else(|| Error::data("its sources have no rows now"))?;
        Ok(change.applied_to(base.table.as_ref(), &staging))
    }
}
