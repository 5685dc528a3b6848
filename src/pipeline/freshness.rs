//! Whether a pipeline's table is up to date, or was left half-way through its steps.

use std::collections::BTreeSet;

use futures::TryStreamExt;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::inputs::Inputs;
use super::job::{Job, Origin, redact_within};
use crate::error::{ErrorKind, Result};
use crate::exec::Session;
use crate::source::SourceListing;
use crate::table::log::{Log, LogEntry};
use crate::table::record::Input;
use crate::table::{Table, Version};

/// What a table's progress holds of a job's last run.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct LastRun {
    pub inputs: Vec<Input>,
    /// The version that it started from.
    pub since: Option<Version>,
    /// If it commits each step and has not committed the last: the next step.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_step: Option<usize>,
}

/// A hash of all that decides what a job makes of its inputs.
pub(super) fn definition(job: &Job, session: &Session) -> String {
    let steps: Vec<_> = job.steps.iter().map(|(step, _)| step.to_keys()).collect();
    let mut all = serde_json::json!([job.to_keys(), steps, job.commits, session.sql_functions()]);
    redact_within(&mut all);
    format!("{:016x}", xxh3_64(all.to_string().as_bytes()))
}

pub(super) fn key(definition: &str) -> String {
    format!("pipeline:{definition}")
}

/// Goes back from a version to just after `since`, leaving out what restores undid, and gives the newest commit that
/// changed the content and is `wanted`. A gap in the log counts as one.
pub(super) async fn newest_change(
    table: &Table,
    since: Option<Version>,
    wanted: impl Fn(&LogEntry) -> bool,
) -> Result<Option<LogEntry>> {
    let first = since.map_or(0, |since| since + 1);
    let (mut entries, mut next) = (
        Log::of(&table.location).entries((first..=table.version).rev()),
        Some(table.version),
    );
    while let Some(expected) = next.filter(|next| *next >= first) {
        let Some(entry) = entries.try_next().await?.filter(|entry| entry.version >= expected) else {
            return Ok(Some(LogEntry::default()));
        };
        match entry.record.as_ref().and_then(|record| record.restored) {
            _ if entry.version > expected => {}
            Some(restored) if restored + 1 >= first => next = Some(restored),
            _ if entry.changes_content() && wanted(&entry) => return Ok(Some(entry)),
            _ => next = expected.checked_sub(1),
        }
    }
    Ok(None)
}

pub(super) fn is_by(entry: &LogEntry, definitions: &[String]) -> bool {
    entry
        .record
        .as_ref()
        .and_then(|record| record.definition.as_ref())
        .is_some_and(|definition| definitions.contains(definition))
}

impl LastRun {
    /// Whether the job would read just what it read then.
    pub async fn has_same_inputs(
        &self,
        job: &Job,
        listing: Option<&SourceListing>,
        inputs: &Inputs,
        session: &Session,
        table: &Table,
    ) -> Result<bool> {
        let sources: Vec<String> = if let Origin::Sources(sources) = &job.origin {
            sources.iter().map(|source| crate::storage::redact(source)).collect()
        } else {
            Vec::new()
        };
        if self.inputs.iter().any(|input| input.unrepeatable) || job.read.force {
            return Ok(false);
        }
        let mut now = if let Some(listing) = listing {
            listing.inputs().await?
        } else {
            Vec::new()
        };
        for reference in self
            .inputs
            .iter()
            .map(|input| &input.reference)
            .filter(|reference| !sources.contains(reference))
            .collect::<BTreeSet<_>>()
        {
            match inputs.list(reference).await {
                Ok(listing) => now.extend(listing.inputs().await?),
                Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
                Err(error) => return Err(error),
            }
        }
        let identity = |input: &Input| {
            (
                input.reference.clone(),
                input.table_id.clone(),
                input.hash.clone(),
                input.folders.clone(),
            )
        };
        let sorted = |inputs: &[Input]| {
            let mut sorted: Vec<Input> = inputs.to_vec();
            sorted.sort_by_key(identity);
            sorted.dedup_by(|a, b| a.table_id.is_some() && identity(a) == identity(b));
            sorted
        };
        let (then, now) = (sorted(&self.inputs), sorted(&now));
        if !then.iter().map(identity).eq(now.iter().map(identity)) || now.iter().any(|input| input.unrepeatable) {
            return Ok(false);
        }
        // A newer version that only compacted or vacuumed is the same input.
        for (then, now) in then
            .iter()
            .zip(&now)
            .filter(|(then, now)| then.version != now.version && now.table_id.as_deref() != Some(table.id()))
        {
            let source = Table::load(session, &session.locate(&now.location)?, now.version.unwrap_or(0)).await?;
            if now.version < then.version || newest_change(&source, then.version, |_| true).await?.is_some() {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
