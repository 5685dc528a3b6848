//! Merges what the three versions remember of their sources, entry by entry.

use std::collections::BTreeSet;

use serde::Deserialize;
use serde_json::Value;

use super::sides::merged_value;
use crate::error::Result;
use crate::table::progress::ProgressEntries;
use crate::table::remembered::{self, RememberedChanges};

/// The key of the formats that a table has learnt from its sources.
pub(crate) const FORMATS_KEY: &str = "formats";

#[derive(Default)]
pub(crate) struct ProgressMerge {
    pub entries: ProgressEntries,
    /// The keys that the two sides have changed in different ways. They have our entries.
    pub clashes: Vec<String>,
    /// The keys that both sides have given the same new entry.
    pub shared: Vec<String>,
}

impl ProgressMerge {
    pub fn of(ancestor: &ProgressEntries, theirs: &ProgressEntries, ours: &ProgressEntries) -> Self {
        let mut merge = Self::default();
        let keys: BTreeSet<&String> = theirs.keys().chain(ours.keys()).collect();
        for key in keys {
            let [old, their_entry, our_entry] = [ancestor, theirs, ours].map(|entries| entries.get(key));
            let merged = merged_value(old, their_entry, our_entry);
            if merged.is_none() {
                merge.clashes.push(key.clone());
            } else if their_entry != old && their_entry == our_entry {
                merge.shared.push(key.clone());
            }
            let entry = merged.unwrap_or(our_entry);
            merge.entries.extend(entry.map(|entry| (key.clone(), entry.clone())));
        }
        merge
    }

    /// Makes to our remembered changes what theirs has made to the ancestor's, file by file. Gives whether it could,
    /// which it cannot once a file to remove has been joined with others.
    pub fn merge_remembered(
        &mut self,
        ancestor: &ProgressEntries,
        theirs: &ProgressEntries,
        ours: &ProgressEntries,
    ) -> Result<bool> {
        let [old, their_entry, our_entry] = [ancestor, theirs, ours].map(|entries| entries.get(remembered::KEY));
        if old == our_entry {
            self.take(remembered::KEY, theirs);
            return Ok(true);
        }
        self.take(remembered::KEY, ours);
        let read = |entry: Option<&Value>| entry.map(RememberedChanges::deserialize).transpose();
        let Some(mut merged) = read(our_entry)? else {
            return Ok(true);
        };
        let (old, theirs) = (read(old)?.unwrap_or_default(), read(their_entry)?.unwrap_or_default());
        let has = |changes: &RememberedChanges, name: &str| changes.files.iter().any(|file| file.name == name);
        if old
            .files
            .iter()
            .any(|file| !has(&theirs, &file.name) && !has(&merged, &file.name))
        {
            return Ok(false);
        }
        merged
            .files
            .retain(|file| has(&theirs, &file.name) || !has(&old, &file.name));
        for file in theirs.files {
            if !has(&old, &file.name) && !has(&merged, &file.name) {
                merged.files.push(file);
            }
        }
        self.entries
            .insert(remembered::KEY.into(), serde_json::to_value(merged)?);
        Ok(true)
    }

    /// Takes an entry, or the lack of one, from one side alone.
    pub fn take(&mut self, key: &str, side: &ProgressEntries) {
        self.clashes.retain(|other| other != key);
        self.shared.retain(|other| other != key);
        match side.get(key) {
            Some(entry) => self.entries.insert(key.into(), entry.clone()),
            None => self.entries.remove(key),
        };
    }
}

/// What the key of a source stands for, in a message.
pub(crate) fn describe_key(key: &str) -> &str {
    match key.split_once(':') {
        Some(("file" | "table-at", place)) => place,
        _ if key == remembered::KEY => "the changes that --sequence-by remembers",
        _ => key,
    }
}
