//! Knowing again the rows that a load has had: those with the cursor's last value, and those with none.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use xxhash_rust::xxh3::xxh3_64;

use super::interface::{DatabaseColumn, LegacyText};
use super::value::DatabaseValue;
use crate::types::names::same_name;

/// How many rows have each hash.
pub(super) type RowHashes = BTreeMap<String, u64>;

/// How far a source was read.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct CursorPosition {
    pub value: Option<String>,
    /// The rows that have that value, and those that have none.
    pub tied: RowHashes,
    pub nulls: RowHashes,
    /// The source's columns at the time. A legacy position has none.
    #[serde(default)]
    pub columns: Vec<StoredColumn>,
    /// The positions of the columns that the hashes are made of, unless they are made of all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub keys: Vec<usize>,
    /// With `keys`, the hashes of some whole tied rows, since another source may well have the same keys.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub samples: BTreeSet<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct StoredColumn {
    name: String,
    #[serde(rename = "type")]
    server_type: String,
}

impl StoredColumn {
    pub fn of(column: &DatabaseColumn) -> Self {
        Self {
            name: column.name.clone(),
            server_type: column.server_type.clone(),
        }
    }
}

pub(super) fn row_hash<'a>(values: impl IntoIterator<Item = &'a DatabaseValue>) -> String {
    json_hash(values.into_iter().map(DatabaseValue::to_json).collect())
}

fn json_hash(values: Value) -> String {
    format!("{:016x}", xxh3_64(values.to_string().as_bytes()))
}

/// Gives a row of today the hash that it had when a position was stored.
#[derive(Debug, Clone, Default)]
pub(super) struct RowHasher {
    /// Each list of columns that the hashes may have been made of. There is none if one of the columns is gone.
    layouts: Vec<Vec<usize>>,
    /// The columns of addresses, in a legacy position.
    masked: Vec<usize>,
    /// Whether a row may have another hash although nobody has changed it.
    pub is_unreliable: bool,
}

impl RowHasher {
    /// For hashes of the `stored` columns at the positions `keys`, or of them all.
    pub fn new(stored: &[StoredColumn], keys: &[usize], columns: &[DatabaseColumn]) -> Self {
        let is_new = |column: &DatabaseColumn| !stored.iter().any(|old| same_name(&old.name, &column.name));
        let mut is_unreliable = false;
        let find = |position: usize| {
            let old = stored.get(position)?;
            let named = columns.iter().position(|column| same_name(&old.name, &column.name));
            is_unreliable |= named.is_none_or(|found| columns[found].server_type != old.server_type);
            // A column that was renamed keeps its place.
            named.or(columns.get(position).is_some_and(is_new).then_some(position))
        };
        let all: Vec<usize> = (0..stored.len()).collect();
        let hashed = if keys.is_empty() { &all } else { keys };
        let layout: Option<Vec<usize>> = hashed.iter().copied().map(find).collect();
        Self {
            layouts: layout.into_iter().collect(),
            masked: Vec::new(),
            is_unreliable,
        }
    }

    /// For a legacy position. Its hashes are of the keys, or of the columns that there were, which come first.
    pub fn legacy(keys: &[usize], columns: &[DatabaseColumn]) -> Self {
        let with_text = |text| (0..columns.len()).filter(move |column| columns[*column].legacy_text == text);
        let first_columns = (1..=columns.len()).rev().map(|count| (0..count).collect());
        let by_keys = (!keys.is_empty()).then(|| keys.to_vec());
        let is_hashed = |column: usize| keys.is_empty() || keys.contains(&column);
        Self {
            layouts: by_keys.into_iter().chain(first_columns).collect(),
            masked: with_text(LegacyText::WithMask).collect(),
            is_unreliable: with_text(LegacyText::InUtc).any(is_hashed),
        }
    }

    /// Keeps only a layout of all `count` columns, so that a row which has gained a value counts as changed.
    pub fn of_whole_rows(mut self, count: usize) -> Self {
        self.layouts.retain(|layout| layout.len() == count);
        self.is_unreliable = false;
        self
    }

    pub fn has_lost_a_column(&self) -> bool {
        self.layouts.is_empty()
    }

    pub fn hashes<'a>(&'a self, row: &'a [DatabaseValue]) -> impl Iterator<Item = String> + 'a {
        let value = move |column: &usize| match row[*column].to_json() {
            addresses if self.masked.contains(column) => with_masks(addresses),
            value => value,
        };
        let hash = move |layout: &Vec<usize>| json_hash(layout.iter().map(value).collect());
        self.layouts.iter().map(hash)
    }

    /// Whether the row is one of `loaded`, which then has it once less.
    pub fn take(&self, row: &[DatabaseValue], loaded: &mut RowHashes) -> bool {
        self.hashes(row).any(|hash| take_hash(&hash, loaded))
    }
}

pub(super) fn take_hash(hash: &str, hashes: &mut RowHashes) -> bool {
    match hashes.get_mut(hash) {
        Some(left) if *left > 0 => {
            *left -= 1;
            true
        }
        _ => false,
    }
}

fn with_masks(addresses: Value) -> Value {
    match addresses {
        Value::Array(items) => items.into_iter().map(with_masks).collect(),
        Value::String(host) if !host.contains('/') => {
            let bits = if host.contains(':') { 128 } else { 32 };
            format!("{host}/{bits}").into()
        }
        other => other,
    }
}

/// How the rows that a source has in one group, the tied ones or the nulls, compare with those that were loaded.
#[derive(Debug, Clone, Default)]
pub(super) struct TieCounts {
    pub recognised: u64,
    pub unrecognised: u64,
    pub loaded: u64,
    /// Of all that it has, as whole rows of today.
    pub present: RowHashes,
}

impl TieCounts {
    /// Where hashes are unreliable: whether the rows that were not recognised are loaded ones. Nothing if some are.
    pub fn are_all_loaded(&self) -> Option<bool> {
        match self.loaded - self.recognised {
            0 => Some(false),
            missing => (self.unrecognised == 0 || self.unrecognised == missing).then_some(true),
        }
    }
}
