//! Rewrites the log so that it says nothing of the rows in files that are gone, and still replays to the same files.
//!
//! Such a file loses its bounds. If no current file is in its partition it also gets another path, in three passes
//! over the log, so that its `add` is never without its `remove`.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use serde_json::Value;

use super::lines::listed_name;
use super::redact::Redactor;
use super::values::ErasedValues;
use crate::error::Result;
use crate::storage::Location;
use crate::table::file::{DataFile, without_bounds};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum LogPass {
    /// Takes out bounds and texts, and gives each `remove` of an old path a twin with the new one.
    Redact,
    /// Gives every other action the new path.
    Rename,
    /// Drops the `remove` actions of the old paths.
    DropOldPaths,
}

pub(super) struct LogEditor<'a> {
    pub table: &'a Location,
    pub values: &'a ErasedValues,
    /// The files that exist, and are not about to be deleted.
    pub staying: &'a BTreeSet<String>,
    /// The columns and values of the partitions that current files are in.
    pub partitions: &'a HashSet<(String, String)>,
    /// It gains a path for each file that is found to need one.
    pub new_paths: &'a mut BTreeMap<String, String>,
}

/// What must change in an action on a file.
#[derive(Default)]
pub(super) struct ActionEdit {
    pub drops_bounds: bool,
    pub new_path: Option<String>,
}

impl LogEditor<'_> {
    /// What a vacuumed file held can no longer be told, so every file that is gone is treated alike.
    pub fn edit_for(&mut self, path: &str, partition_values: &Value) -> ActionEdit {
        let file = DataFile {
            path: path.into(),
            ..DataFile::default()
        };
        let name = listed_name(&file, self.table);
        if self.staying.contains(&name) {
            return ActionEdit::default();
        }
        let is_erased = |(column, value): (&String, &Value)| {
            value
                .as_str()
                .is_some_and(|text| !self.partitions.contains(&(column.clone(), text.into())))
        };
        let folders = path.rsplit_once('/').map_or("", |(folders, _)| folders);
        let names_a_value =
            partition_values.as_object().into_iter().flatten().any(is_erased) || self.values.are_in(folders);
        // A file outside the table's folder is not deleted, so its path must stay.
        if names_a_value && !name.contains(":/") && !path.starts_with(ERASED_FOLDER) {
            let new_path = || format!("{ERASED_FOLDER}{}.parquet", uuid::Uuid::new_v4().simple());
            self.new_paths.entry(path.into()).or_insert_with(new_path);
        }
        ActionEdit {
            drops_bounds: true,
            new_path: self.new_paths.get(path).cloned(),
        }
    }

    /// The new text of a commit, if a pass changes it. The lines that it leaves alone keep their bytes.
    pub fn edit_text(&mut self, bytes: &[u8], pass: LogPass) -> Result<Option<String>> {
        let mut lines = Vec::new();
        let mut is_changed = false;
        let text = String::from_utf8_lossy(bytes);
        for line in serde_json::Deserializer::from_str(&text).into_iter::<&serde_json::value::RawValue>() {
            let line = line?.get();
            let action: Value = serde_json::from_str(line)?;
            let edited = self.edit_action(action.clone(), pass, &text);
            if edited == [action] {
                lines.push(line.to_string());
            } else {
                is_changed = true;
                lines.extend(edited.iter().map(Value::to_string));
            }
        }
        Ok(is_changed.then(|| lines.join("\n") + "\n"))
    }

    /// The actions that take the place of one in `commit`.
    fn edit_action(&mut self, mut action: Value, pass: LogPass, commit: &str) -> Vec<Value> {
        if let Some(info) = action.get_mut("commitInfo").filter(|_| pass != LogPass::DropOldPaths) {
            let (values, new_paths) = (self.values, &*self.new_paths);
            Redactor { values, new_paths }.commit_info(info);
        }
        let Some(kind) = ["add", "remove", "cdc"]
            .into_iter()
            .find(|kind| action[*kind]["path"].is_string())
        else {
            return vec![action];
        };
        let file = &mut action[kind];
        let path = file["path"].as_str().unwrap_or_default();
        let edit = self.edit_for(path, &file["partitionValues"]);
        if let Some(stats) = file["stats"]
            .as_str()
            .filter(|stats| edit.drops_bounds && has_bounds(stats))
        {
            file["stats"] = without_bounds(stats).into();
        }
        let Some(new_path) = edit.new_path else {
            return vec![action];
        };
        let has_twin = kind == "remove" && has_remove(commit, &new_path, &action[kind]["deletionVector"]);
        let mut renamed = action.clone();
        renamed[kind]["path"] = new_path.into();
        if let Some(values) = renamed[kind].get_mut("partitionValues").and_then(Value::as_object_mut) {
            values.values_mut().for_each(|value| *value = Value::Null);
        }
        match (kind, pass) {
            ("remove", LogPass::Redact) if !has_twin => vec![action, renamed],
            ("remove", LogPass::DropOldPaths) if has_twin => Vec::new(),
            ("remove", LogPass::Rename) | (_, LogPass::Redact) => vec![action],
            _ => vec![renamed],
        }
    }
}

/// Starts the path that the log has for a file whose own path was erased. No such file exists.
const ERASED_FOLDER: &str = "erased/";

pub(super) fn has_bounds(stats: &str) -> bool {
    stats.contains("\"minValues\"") || stats.contains("\"maxValues\"")
}

fn has_remove(commit: &str, path: &str, vector: &Value) -> bool {
    let lines = commit.lines().filter(|line| line.contains(path));
    let mut actions = lines.filter_map(|line| serde_json::from_str::<Value>(line).ok());
    actions.any(|action| action["remove"]["path"] == path && action["remove"]["deletionVector"] == *vector)
}
