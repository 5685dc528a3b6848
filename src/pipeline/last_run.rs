//! What a table's progress holds of the last run of each entry that writes it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::definition::{Definition, JobKind, hash_of};
use crate::error::Result;
use crate::table::file::rows_in;
use crate::table::progress::{DEFINITION_PREFIX, ENTRY_PREFIX, Progress};
use crate::table::record::Input;
use crate::table::{Table, Version};
use crate::types;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct LastRun {
    pub definition: Definition,
    /// What it read. For an incremental job, all but its sources, which have progress of their own.
    pub inputs: Vec<Input>,
    /// For each table among the inputs, by its id, the id of the commit that was read.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub input_commits: BTreeMap<String, String>,
    /// The version that it started from.
    pub since: Option<Version>,
    /// If it commits each step and has not committed the last: the next step.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_step: Option<usize>,
    /// Whether its steps saw all the rows although it appends, as in a full refresh.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub replaced_all_rows: bool,
    /// The table as this entry, and then its `followers`, left it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub output: Option<TableState>,
    /// The work that later entries have done on its result, by how many entries later they are.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub followers: BTreeMap<usize, String>,
    /// Whether the table has rows that were loaded under another definition, or with other lookups.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub has_outdated_rows: bool,
}

/// Enough of a version to know it again when the log has been cleaned.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct TableState {
    pub version: Version,
    /// A hash of its columns and its list of files.
    pub files: String,
    pub rows: Option<u64>,
}

impl TableState {
    pub fn of(table: &Table) -> Self {
        let mut files: Vec<String> = table.files.iter().map(|file| format!("{:?}", file.key())).collect();
        files.sort();
        let schema = table.schema();
        let columns = schema
            .fields()
            .iter()
            .map(|field| (field.name(), types::name(field.data_type())));
        Self {
            version: table.version,
            files: hash_of(&serde_json::json!([columns.collect::<Vec<_>>(), files])),
            rows: rows_in(&table.files),
        }
    }
}

/// One job as its table's progress knows it.
#[derive(Debug, Clone)]
pub(super) struct TableEntry {
    /// The key of its last run.
    pub key: String,
    pub definition: Definition,
}

impl TableEntry {
    /// A job that is known by its pipeline, and by its position among that one's jobs on the same table.
    pub fn in_pipeline(pipeline: &str, position: usize, definition: Definition) -> Self {
        let key = format!("{ENTRY_PREFIX}{pipeline}:{position}");
        Self { key, definition }
    }

    /// A job that is known by nothing but its definition.
    pub fn alone(definition: Definition) -> Self {
        let key = definition_key(&definition);
        Self { key, definition }
    }

    /// Its last run. `entries` are all those of its pipeline that write the table.
    pub fn last_run(&self, entries: &[Self], progress: &Progress) -> Result<Option<LastRun>> {
        if !self.key.starts_with(ENTRY_PREFIX) {
            return self.last_run_of_its_definition(progress);
        }
        let own_work = self.definition.work();
        if let Some(last) = progress.get::<LastRun>(&self.key)? {
            let work = last.definition.work();
            let has_moved = work != own_work && entries.iter().any(|entry| entry.definition.work() == work);
            let is_in_place = |definition: &Definition| definition.kind == JobKind::InPlace;
            if !has_moved && is_in_place(&last.definition) == is_in_place(&self.definition) {
                return Ok(Some(last));
            }
        }
        // The entry may have had another position, or its file another name.
        let is_repeated = entries
            .iter()
            .filter(|entry| entry.definition.work() == own_work)
            .count()
            > 1;
        let mut same_work = Vec::new();
        for key in progress
            .entries()
            .into_keys()
            .filter(|key| key.starts_with(ENTRY_PREFIX) && !is_repeated)
        {
            same_work.extend(
                progress
                    .get::<LastRun>(key)?
                    .filter(|last| last.definition.work() == own_work),
            );
        }
        match same_work
            .into_iter()
            .max_by_key(|last| last.output.as_ref().map(|output| output.version))
        {
            Some(last) => Ok(Some(last)),
            None => self.last_run_of_its_definition(progress),
        }
    }

    /// The last run with this very definition, where that is kept: for a job that ran alone, for a query that is
    /// appended, and in progress that has no records of entries.
    pub fn last_run_of_its_definition(&self, progress: &Progress) -> Result<Option<LastRun>> {
        let last = progress.get::<LastRun>(&definition_key(&self.definition))?;
        Ok(last.map(|last| LastRun {
            definition: self.definition.clone(),
            ..last
        }))
    }
}

pub(super) fn definition_key(definition: &Definition) -> String {
    format!("{DEFINITION_PREFIX}{}", definition.hash)
}

/// Whether there is a record for the position after the last of a pipeline's `entries` on a table.
pub(super) fn has_lost_an_entry(entries: &[TableEntry], progress: &Progress) -> Result<bool> {
    let key = entries.first().filter(|entry| entry.key.starts_with(ENTRY_PREFIX));
    let Some((pipeline, _)) = key.and_then(|entry| entry.key.rsplit_once(':')) else {
        return Ok(false);
    };
    Ok(progress
        .get::<LastRun>(&format!("{pipeline}:{}", entries.len()))?
        .is_some())
}

pub(super) fn has_records_of_entries(progress: &Progress) -> bool {
    progress.entries().into_keys().any(|key| key.starts_with(ENTRY_PREFIX))
}
