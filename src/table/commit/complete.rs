//! Adds to a change what follows from the version that it is made on.

use std::collections::HashMap;

use serde_json::Value;

use super::change::Change;
use crate::error::Result;
use crate::table::file::{DataFile, except, without_bounds};
use crate::table::file_statistics::IndexedColumns;
use crate::table::layout::{STATISTICS_COLUMNS, TableLayout};
use crate::table::write::Staging;
use crate::table::{Table, file_statistics, identity};
use crate::text::{counted, grouped};

impl Change {
    /// The table as it will be once this is committed on `base`.
    pub fn applied_to(&self, base: Option<&Table>, staging: &Staging) -> Table {
        // What cannot be completed is refused when it is committed.
        let completed = self.completed(base, staging);
        completed.as_ref().unwrap_or(self).result(base, staging)
    }

    /// What it does to the number of rows of `base`, for a summary.
    pub async fn describe_rows(&self, base: &Table, staging: &Staging) -> Result<String> {
        let after = self.applied_to(Some(base), staging).count().await?;
        Ok(format!(
            "from {} to {}",
            grouped(base.count().await?),
            counted(after, "row")
        ))
    }

    /// The change with all that follows from the version that it is made on: row ids, high water marks, and statistics
    /// that suit the table's properties.
    pub(super) fn completed(&self, base: Option<&Table>, staging: &Staging) -> Result<Self> {
        let mut change = self.clone();
        change.layout = identity::with_marks(&self.layout, |column| staging.identity_use(&column.name).mark)?;
        if let Some(base) = base {
            change.recommitted = outdated_files(base, &change);
        }
        assign_row_ids(&mut change, base);
        Ok(change)
    }
}

/// The files that stay, and whose entries do not suit the new properties.
fn outdated_files(base: &Table, change: &Change) -> Vec<DataFile> {
    let old: &TableLayout = &base.layout;
    let new = &change.layout;
    let starts_tracking = new.tracks_rows() && !old.tracks_rows();
    let indexing = [STATISTICS_COLUMNS, file_statistics::INDEXED_COUNT];
    let indexes_anew = indexing.iter().any(|key| old.property(key) != new.property(key));
    if !starts_tracking && !indexes_anew {
        return Vec::new();
    }
    let indexed = IndexedColumns::of(new);
    let mut outdated = Vec::new();
    for mut file in except(&base.files, &change.removes) {
        let stats = file
            .stats
            .as_ref()
            .and_then(|stats| serde_json::from_str::<Value>(stats).ok());
        let has_partial_bounds = indexes_anew && stats.is_some_and(|stats| indexed.are_partly_in(&stats));
        if has_partial_bounds {
            file.stats = file.stats.as_deref().and_then(without_bounds);
        }
        if has_partial_bounds || (starts_tracking && file.base_row_id.is_none()) {
            outdated.push(file);
        }
    }
    outdated
}

/// A file keeps the row ids that it has in the table. One that has none gets the next, if its rows are counted.
fn assign_row_ids(change: &mut Change, base: Option<&Table>) {
    if !change.layout.protocol.supports("rowTracking") {
        return;
    }
    let live = base.into_iter().flat_map(|base| base.files.iter());
    let with_ids: HashMap<&str, &DataFile> = live
        .filter(|file| file.base_row_id.is_some())
        .map(|file| (file.path.as_str(), file))
        .collect();
    for file in change.adds.iter_mut().chain(&mut change.removes) {
        if let Some(known) = with_ids.get(file.path.as_str()) {
            file.base_row_id = known.base_row_id;
            file.default_row_commit_version = known.default_row_commit_version;
        }
    }
    if !change.layout.assigns_row_ids() {
        return;
    }
    let version = base.map_or(0, |base| base.version + 1).cast_signed();
    let brought_back = change.adds.iter().filter_map(DataFile::last_row_id);
    let mut last = brought_back
        .chain(base.and_then(|base| base.last_row_id))
        .max()
        .unwrap_or(-1);
    for file in change.recommitted.iter_mut().chain(&mut change.adds) {
        if file.base_row_id.is_none() && file.stored_rows().is_some() {
            file.base_row_id = last.checked_add(1);
            file.default_row_commit_version = Some(version);
            last = file.last_row_id().unwrap_or(last);
        }
    }
}
