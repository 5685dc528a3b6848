//! The last run of an entry as the log tells it, for a table whose progress has no records of entries yet.

use futures::TryStreamExt;

use super::definition::{Definition, JobKind};
use super::job::{Commits, Job};
use super::last_run::{LastRun, TableState, has_records_of_entries};
use super::recorded::recorded_job;
use super::run_context::RunContext;
use crate::error::Result;
use crate::table::commit::BaseVersion;
use crate::table::log::Log;

/// How far back the entry's last commit is looked for.
const MOST_COMMITS: usize = 100;

/// The newest commit that a pipeline made with a job of this kind, if the job is the only one of its kind on the table.
/// An overwrite needs no record to be right, and a job that commits each step has always had one.
pub(super) async fn logged_run(job: &Job, context: &RunContext, base: &BaseVersion) -> Result<Option<LastRun>> {
    let own = context.definition();
    let is_only_one = context
        .entries
        .iter()
        .filter(|entry| entry.definition.kind == own.kind)
        .count()
        == 1;
    let needs_record = matches!(own.kind, JobKind::Incremental | JobKind::InPlace) && job.commits == Commits::Once;
    let applies = context.in_pipeline && is_only_one && needs_record && !has_records_of_entries(&base.progress);
    let Some(table) = base.table.as_ref().filter(|_| applies) else {
        return Ok(None);
    };
    let mut entries = Log::of(&table.location).entries((0..=table.version).rev().take(MOST_COMMITS));
    while let Some(entry) = entries.try_next().await? {
        let record = entry.record.unwrap_or_default();
        if record.restored.is_some() || record.scope.is_some() {
            break;
        }
        let Some(hash) = &record.definition else { continue };
        let Some(logged) = recorded_job(&record, &job.path)? else {
            continue;
        };
        let is_by_another = *hash != own.hash && context.entries.iter().any(|other| other.definition.hash == *hash);
        if is_by_another || JobKind::of(&logged) != own.kind {
            // Steps in place that came before a later load are due to run again anyway.
            if own.kind == JobKind::InPlace {
                break;
            }
            continue;
        }
        let definition = if *hash == own.hash {
            own.clone()
        } else {
            Definition::of(&logged, &record.functions, None)
        };
        let output = TableState {
            version: entry.version,
            files: String::new(),
            rows: record.rows,
        };
        return Ok(Some(LastRun {
            definition,
            inputs: record.inputs,
            since: entry.version.checked_sub(1),
            output: Some(output),
            ..LastRun::default()
        }));
    }
    Ok(None)
}
