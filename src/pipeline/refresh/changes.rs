//! The rows that a job's source tables have gained and lost since its last run.

use datafusion::prelude::DataFrame;
use futures::TryStreamExt;

use crate::error::{ErrorKind, Result};
use crate::options::Options;
use crate::pipeline::inputs::Inputs;
use crate::pipeline::job::Job;
use crate::quality::Rule;
use crate::table::log::{Log, LogEntry};
use crate::table::record::Input;
use crate::table::{Table, Version};

pub(super) struct ChangedTable {
    /// As the job names it.
    pub reference: String,
    /// The rows that were added and those that were removed, and perhaps others.
    pub rows: DataFrame,
}

/// The inputs whose rows have changed. Nothing if one has changed in a way that cannot be followed, or is a lookup.
pub(super) async fn changed_tables(
    job: &Job,
    last_inputs: &[Input],
    inputs: &Inputs,
) -> Result<Option<Vec<ChangedTable>>> {
    let mut changed = Vec::new();
    for last in last_inputs {
        let Some(since) = last.version else {
            if same_files(&last.reference, last_inputs, inputs).await? {
                continue;
            } else {
                return Ok(None);
            }
        };
        let table = inputs.known_table(&last.reference).await?;
        let Some(table) = table.filter(|table| Some(table.id()) == last.table_id.as_deref()) else {
            return Ok(None);
        };
        let Some(changed_files) = changed_files(&table, since).await? else {
            return Ok(None);
        };
        if changed_files.files.is_empty() {
            continue;
        }
        if is_lookup(job, &last.reference) {
            return Ok(None);
        }
        changed.push(ChangedTable {
            reference: last.reference.clone(),
            rows: changed_files.frame()?,
        });
    }
    Ok(Some(changed))
}

/// Whether a step or a rule names it.
fn is_lookup(job: &Job, reference: &str) -> bool {
    let steps = job.steps.iter().flat_map(|(step, _)| step.to_keys());
    let rules = job.rules.iter().flat_map(Rule::to_keys);
    let quoted = serde_json::Value::from(reference).to_string();
    steps.chain(rules).any(|(_, value)| value.to_string().contains(&quoted))
}

async fn same_files(reference: &str, last_inputs: &[Input], inputs: &Inputs) -> Result<bool> {
    let hashes = |inputs: &[Input]| -> Vec<Option<String>> {
        let own = inputs.iter().filter(|input| input.reference == reference);
        own.map(|input| input.hash.clone()).collect()
    };
    let then = hashes(last_inputs);
    if then.contains(&None) {
        return Ok(false);
    }
    Ok(hashes(&inputs.list(reference).await?.inputs().await?) == then)
}

/// The table as if it had only the files that were added or removed after version `since`. Nothing if its log or those
/// files are gone, or its schema may have changed.
async fn changed_files(table: &Table, since: Version) -> Result<Option<Table>> {
    let Some(count) = table.version.checked_sub(since) else {
        return Ok(None);
    };
    let entries: Vec<LogEntry> = Log::of(&table.location)
        .entries(since + 1..=table.version)
        .try_collect()
        .await?;
    if entries.len() as u64 != count || entries.iter().any(|entry| entry.changes_metadata) {
        return Ok(None);
    }
    let gather = async {
        let mut files = Vec::new();
        for entry in &entries {
            // Change files name the very rows, where a rewritten file would stand for all its groups.
            if entry.change_feed.is_empty() {
                files.extend(entry.adds.iter().filter(|file| file.data_change).cloned());
                files.extend(table.removed_files(entry).await?);
            } else {
                files.extend(entry.change_feed.iter().cloned());
            }
        }
        let changed = table.with_files(files);
        changed.check_files().await.map(|()| changed)
    };
    match gather.await {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        changed => changed.map(Some),
    }
}
