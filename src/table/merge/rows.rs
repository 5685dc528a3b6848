//! Decides, row by row, what a merge removes and adds, and what is in conflict.
//!
//! The rows of the files that differ are reduced to their hashes and addresses, and sorted, which can spill. Then the
//! rows of each key are settled together. Without keys, a row's key is all its values, and equal rows are counted.

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{Int32Type, Int64Type};
use datafusion::prelude::{DataFrame, ident, lit};
use futures::TryStreamExt;
use roaring::RoaringTreemap;

use super::sides::{MergeSide, ThreeWayMerge, TracedLayout};
use crate::error::{At, Result};
use crate::exec::batches::batch_column;
use crate::exec::materialize::materialize;
use crate::exec::run::stream_rows;
use crate::table::file::{DataFile, except};
use crate::table::rewrite::{ADDRESS, SelectedRows};
use crate::types::names::field_of;

const KEY: &str = "key";
const CONTENT: &str = "content";
const GROUP: &str = "group";

/// The files in which the three versions differ.
pub(super) struct DifferingFiles {
    /// The ancestor's that theirs has removed, and ours still has.
    pub untouched: Vec<DataFile>,
    /// The ancestor's that both have removed.
    pub both_removed: Vec<DataFile>,
    /// The ancestor's that only ours has removed.
    pub ours_removed: Vec<DataFile>,
    pub ours_added: Vec<DataFile>,
    pub theirs_added: Vec<DataFile>,
}

impl DifferingFiles {
    pub fn of(merge: &ThreeWayMerge) -> Self {
        let [ancestor, theirs, ours] = [&merge.ancestor, &merge.theirs, &merge.ours].map(|side| &side.table.files[..]);
        let theirs_removed = except(ancestor, theirs);
        let both_removed = except(&theirs_removed, ours);
        let mut files = Self {
            untouched: except(&theirs_removed, &both_removed),
            ours_removed: except(&except(ancestor, ours), &both_removed),
            both_removed,
            ours_added: except(ours, ancestor),
            theirs_added: except(theirs, ancestor),
        };
        // A restore may have brought back the very files that theirs adds.
        let not_in_ours = except(&files.theirs_added, ours);
        let is_done = files.untouched.is_empty() && not_in_ours.is_empty() && !files.theirs_added.is_empty();
        if is_done || theirs_removed.is_empty() {
            files.theirs_added = not_in_ours;
            files.ours_removed.append(&mut files.both_removed);
        }
        // Without keys, what ours has done matters only if it has touched a file that theirs removes.
        let theirs_changes_nothing = files.theirs_added.is_empty() && files.untouched.is_empty();
        if files.both_removed.is_empty() && (merge.keys.is_empty() || theirs_changes_nothing) {
            files.ours_removed.clear();
            files.ours_added.clear();
        }
        files
    }

    /// Whether ours may have changed a row that theirs changes.
    pub fn may_conflict(&self) -> bool {
        !(self.both_removed.is_empty() && self.ours_removed.is_empty() && self.ours_added.is_empty())
    }
}

/// The addresses of rows that have the same values, by the group of [`DifferingFiles`] that they are in.
#[derive(Default)]
struct EqualRows([Vec<u64>; 5]);

const UNTOUCHED: usize = 0;
const BOTH_REMOVED: usize = 1;
const OURS_REMOVED: usize = 2;
const OURS_ADDED: usize = 3;
const THEIRS_ADDED: usize = 4;

impl EqualRows {
    fn count(&self, group: usize) -> i64 {
        self.0[group].len() as i64
    }

    /// How many more of them theirs has than the ancestor.
    fn their_gain(&self) -> i64 {
        self.count(THEIRS_ADDED) - self.count(UNTOUCHED) - self.count(BOTH_REMOVED)
    }

    fn our_gain(&self) -> i64 {
        self.count(OURS_ADDED) - self.count(OURS_REMOVED) - self.count(BOTH_REMOVED)
    }

    /// Whether theirs removes some, and ours may have removed or changed those very ones.
    fn are_contested(&self) -> bool {
        self.our_gain() < 0 && self.their_gain() < -self.count(UNTOUCHED)
    }
}

/// What a merge does to single rows, by their addresses in one of the three versions.
#[derive(Default)]
pub(super) struct RowMerge {
    /// In ours.
    pub removed: RoaringTreemap,
    /// In theirs.
    pub added: RoaringTreemap,
    /// Whether both sides have made the same change to some key.
    pub has_shared_changes: bool,
    /// In ours and in the ancestor, the rows that theirs could not change. Then in theirs, those that it could not add.
    pub conflicts: [RoaringTreemap; 3],
}

impl RowMerge {
    pub fn conflict_count(&self) -> u64 {
        self.conflicts.iter().map(RoaringTreemap::len).sum()
    }

    /// Takes in all the rows of one key.
    fn settle(&mut self, rows: &[EqualRows], is_keyed: bool) {
        if rows.iter().all(|equal| equal.their_gain() == 0) {
            return;
        }
        if is_keyed && rows.iter().all(|equal| equal.their_gain() == equal.our_gain()) {
            self.has_shared_changes = true;
            return;
        }
        let is_contested = |equal: &EqualRows| {
            if is_keyed {
                equal.our_gain() != 0
            } else {
                equal.are_contested()
            }
        };
        if rows.iter().any(is_contested) {
            self.note_conflict(rows);
            return;
        }
        for equal in rows {
            let count = equal.their_gain().unsigned_abs() as usize;
            if equal.their_gain() > 0 {
                self.added.extend(equal.0[THEIRS_ADDED].iter().take(count));
            } else {
                let in_ours = equal.0[UNTOUCHED].iter().chain(&equal.0[OURS_ADDED]);
                self.removed.extend(in_ours.take(count));
            }
        }
    }

    /// One row stands for the key: one that theirs removes, if there is any.
    fn note_conflict(&mut self, rows: &[EqualRows]) {
        for (conflicts, group) in self.conflicts.iter_mut().zip([UNTOUCHED, BOTH_REMOVED, THEIRS_ADDED]) {
            let mut changed = rows.iter().filter(|equal| equal.their_gain() != 0);
            if let Some(address) = changed.find_map(|equal| equal.0[group].first()) {
                conflicts.insert(*address);
                return;
            }
        }
    }
}

/// Cuts the sorted hashes into keys.
#[derive(Default)]
struct KeyGrouper {
    is_keyed: bool,
    key: Vec<u8>,
    content: Vec<u8>,
    rows: Vec<EqualRows>,
    merge: RowMerge,
}

impl KeyGrouper {
    fn push(&mut self, batch: &RecordBatch) -> Result<()> {
        let keys = batch_column(batch, if self.is_keyed { KEY } else { CONTENT })?.as_binary::<i32>();
        let contents = batch_column(batch, CONTENT)?.as_binary::<i32>();
        let groups = batch_column(batch, GROUP)?.as_primitive::<Int32Type>();
        let addresses = batch_column(batch, ADDRESS)?.as_primitive::<Int64Type>();
        for row in 0..batch.num_rows() {
            if keys.value(row) != self.key {
                self.end_key();
                keys.value(row).clone_into(&mut self.key);
            }
            if self.rows.is_empty() || contents.value(row) != self.content {
                self.rows.push(EqualRows::default());
                contents.value(row).clone_into(&mut self.content);
            }
            if let Some(equal) = self.rows.last_mut() {
                equal.0[groups.value(row) as usize].push(addresses.value(row).cast_unsigned());
            }
        }
        Ok(())
    }

    fn end_key(&mut self) {
        self.merge.settle(&self.rows, self.is_keyed);
        self.rows.clear();
    }
}

impl ThreeWayMerge {
    /// The positions of the keys among the merged columns.
    pub(super) fn key_positions(&self, merged: &TracedLayout) -> Result<Vec<usize>> {
        let schema = &merged.layout.schema;
        let position = |key: &String| -> Result<usize> { Ok(schema.index_of(field_of(schema, key)?.name())?) };
        self.keys.iter().map(position).collect::<Result<_>>().at("--keys")
    }

    pub(super) async fn merge_rows(&self, files: &DifferingFiles, merged: &TracedLayout) -> Result<RowMerge> {
        let groups = [
            (UNTOUCHED, &self.ours, &files.untouched),
            (BOTH_REMOVED, &self.ancestor, &files.both_removed),
            (OURS_REMOVED, &self.ancestor, &files.ours_removed),
            (OURS_ADDED, &self.ours, &files.ours_added),
            (THEIRS_ADDED, &self.theirs, &files.theirs_added),
        ];
        let mut all: Option<DataFrame> = None;
        for (group, side, files) in groups.into_iter().filter(|(_, _, files)| !files.is_empty()) {
            side.table.with_files(files.clone()).check_files_stay().await?;
            let hashes = self.hashes(side, files, group, merged)?;
            all = Some(match all {
                Some(earlier) => earlier.union(hashes)?,
                None => hashes,
            });
        }
        let mut grouper = KeyGrouper {
            is_keyed: !self.keys.is_empty(),
            ..KeyGrouper::default()
        };
        let Some(all) = all else { return Ok(grouper.merge) };
        let order = [KEY, CONTENT, ADDRESS].into_iter().skip(usize::from(!grouper.is_keyed));
        let session = &self.ours.table.session;
        // DataFusion cannot plan the sort of a union whose sides each have two sort keys that are one expression.
        let sorted = materialize(session, &all).await?.sort_by(order.map(ident).collect())?;
        let mut batches = stream_rows(session, &sorted).await?;
        while let Some(batch) = batches.try_next().await? {
            grouper.push(&batch)?;
        }
        grouper.end_key();
        Ok(grouper.merge)
    }

    fn hashes(&self, side: &MergeSide, files: &[DataFile], group: usize, merged: &TracedLayout) -> Result<DataFrame> {
        let all_columns: Vec<usize> = (0..merged.origins.len()).collect();
        let mut columns = vec![
            self.hash_of(side, merged, &all_columns)?.alias(CONTENT),
            lit(group as i32).alias(GROUP),
            ident(ADDRESS),
        ];
        if !self.keys.is_empty() {
            columns.push(self.hash_of(side, merged, &self.key_positions(merged)?)?.alias(KEY));
        }
        let rows = SelectedRows::whole_files(&side.table, files).with_addresses()?;
        Ok(rows.select(columns)?)
    }
}
