//! Whether a table can be made again without loss, should a half-written line have decided its columns.

use futures::TryStreamExt;

use crate::error::Result;
use crate::options::Keys;
use crate::pipeline::job::{Commits, Job};
use crate::table::Table;
use crate::table::log::Log;

/// The keys of a job that have no bearing on the columns and values that a refresh gives.
const NEUTRAL_KEYS: &[&str] = &[
    "check",
    "dialect",
    "follow",
    "max-rejects",
    "merge-schema",
    "on-bad-row",
    "partition-by",
    "property",
    "trigger",
];

/// A table remembers options such as `--types` from its first load, and a refresh forgets them.
fn reads_alike(recorded: &Keys, own: &Keys) -> bool {
    let mut keys = recorded.keys().chain(own.keys());
    keys.all(|key| NEUTRAL_KEYS.contains(&key.as_str()) || recorded.get(key) == own.get(key))
}

/// Whether all its rows come of one load by this job, and of later ones that only saw more of its last line, and nothing
/// has worked on it that a run would not do again.
pub(in crate::pipeline) async fn can_start_over(job: &Job, in_pipeline: bool, table: &Table) -> Result<bool> {
    let own = job.to_keys();
    let repeats_steps = in_pipeline || job.commits == Commits::EachStep;
    let mut entries = Log::of(&table.location).entries((0..=table.version).rev());
    let mut may_have_rows = true;
    while let Some(entry) = entries.try_next().await? {
        if !entry.changes_content() {
            continue;
        }
        let Some((record, keys)) = entry
            .record
            .as_ref()
            .and_then(|record| Some((record, record.job.as_ref()?)))
        else {
            return Ok(false);
        };
        let is_in_place = !["from", "sql", "calendar"].iter().any(|key| keys.contains_key(*key));
        if is_in_place && repeats_steps && record.definition.is_some() {
            continue;
        }
        let is_repeatable = record.whole.is_none() && !record.inputs.iter().any(|input| input.unrepeatable);
        if !reads_alike(keys, &own) || !is_repeatable || !(may_have_rows || record.rows == Some(0)) {
            return Ok(false);
        }
        if entry.version == 0 || record.full_refresh {
            return Ok(true);
        }
        let continues = !record.replaced.is_empty() || record.inputs.iter().any(|input| input.continues.is_some());
        may_have_rows &= continues && record.rows_written <= 1;
    }
    Ok(false)
}
