//! Turns a merge into the files of one commit.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use datafusion::prelude::DataFrame;
use futures::{FutureExt, TryStreamExt};
use roaring::RoaringTreemap;

use super::branch_files::{adopt_data_files, is_on_branch};
use super::rows::{DifferingFiles, RowMerge};
use super::sides::{MergeKind, MergeSide, ThreeWayMerge, TracedLayout};
use crate::error::{Error, Result};
use crate::exec::run::first_rows;
use crate::sync::lock;
use crate::table::Rows;
use crate::table::commit::Change;
use crate::table::file::{DataFile, except};
use crate::table::log::Log;
use crate::table::rewrite::{SelectedRows, replace_rows};
use crate::table::write::Staging;
use crate::text::counted;
use crate::types::render;

/// So many rows in conflict are named in the error.
const NAMED_CONFLICTS: usize = 10;

/// Where a merge that fails leaves all the rows that are in conflict.
#[derive(Default)]
pub(crate) struct ConflictingRows(Mutex<Option<Rows>>);

impl ConflictingRows {
    pub fn take(&self) -> Option<Rows> {
        lock(&self.0).take()
    }
}

impl ThreeWayMerge {
    /// Writes the files of the merge, and gives the change that has them and its layout.
    pub async fn change(
        &self,
        operation: &'static str,
        staging: &Staging,
        conflicts: &ConflictingRows,
    ) -> Result<Change> {
        let mut merged = self.merged_layout().boxed().await?;
        let declared = merged.layout.clone();
        merged.layout = Arc::new(declared.for_copying()?);
        self.key_positions(&merged)?;
        let mut change = Change::new(operation, &merged.layout);
        let files = DifferingFiles::of(self);
        let mut rows = None;
        if files.may_conflict() {
            let found = self.merge_rows(&files, &merged).boxed().await?;
            if found.conflict_count() > 0 {
                return Err(self.row_conflict(&found, &merged, conflicts).await?);
            }
            rows = Some(found);
        }
        let shares_changes = rows.as_ref().is_some_and(|rows| rows.has_shared_changes);
        if !shares_changes && self.can_swap_files(&files, &merged).await? {
            self.swap_files(&files, &merged, &mut change, staging).boxed().await?;
        } else {
            let rows = match rows {
                Some(rows) => rows,
                None => self.merge_rows(&files, &merged).boxed().await?,
            };
            self.swap_rows(&rows, &merged, &mut change, staging).boxed().await?;
        }
        change.layout = declared;
        change.record.renamed = self.ours.traced.renames_to(&merged);
        Ok(change)
    }

    /// Whether the files that theirs adds can simply take the place of those that it removes.
    async fn can_swap_files(&self, files: &DifferingFiles, merged: &TracedLayout) -> Result<bool> {
        let layout = &merged.layout;
        let staying = except(&self.ours.table.files, &files.untouched);
        let staying_paths: HashSet<&String> = staying.iter().map(|file| &file.path).collect();
        // Rows that were written on a branch have ids that the table gives out too.
        let is_unusable =
            |file: &DataFile| staying_paths.contains(&file.path) || (layout.tracks_rows() && is_on_branch(file));
        let can_add = files.theirs_added.is_empty() || self.theirs.suits(merged);
        if !files.both_removed.is_empty() || !can_add || files.theirs_added.iter().any(is_unusable) {
            return Ok(false);
        }
        if files.untouched.is_empty() || files.theirs_added.is_empty() {
            return Ok(true);
        }
        // Whole files would tell the readers of changes of rows that stay as they are.
        let keeps_columns = self.ours.suits(merged);
        Ok(!keeps_columns || !(layout.has_change_feed() || self.theirs_was_compacted().await?))
    }

    async fn theirs_was_compacted(&self) -> Result<bool> {
        let (ancestor, theirs) = (&self.ancestor.table, &self.theirs.table);
        let entries = Log::of(&theirs.location).entries(ancestor.version + 1..=theirs.version);
        entries
            .try_any(|entry| std::future::ready(entry.removes.iter().any(|file| !file.data_change)))
            .await
    }

    /// Those of our files that must be written again, because they do not suit the merged layout.
    fn unsuitable_files(&self, merged: &TracedLayout) -> Vec<DataFile> {
        let ours = &self.ours.table.files;
        match (self.ours.suits(merged), self.theirs.suits(merged)) {
            (true, _) => Vec::new(),
            (false, true) => except(ours, &self.theirs.table.files),
            (false, false) => ours.to_vec(),
        }
    }

    async fn swap_files(
        &self,
        files: &DifferingFiles,
        merged: &TracedLayout,
        change: &mut Change,
        staging: &Staging,
    ) -> Result<()> {
        let theirs = self.theirs.table.with_files(files.theirs_added.clone());
        theirs.check_files_stay().await?;
        change.adds = match self.kind {
            MergeKind::Revert => files.theirs_added.clone(),
            MergeKind::Publish => adopt_data_files(&theirs, staging).await?,
        };
        change.removes.clone_from(&files.untouched);
        let unsuitable = except(&self.unsuitable_files(merged), &files.untouched);
        change.preserves_row_ids = self.kind == MergeKind::Revert && unsuitable.is_empty();
        if !unsuitable.is_empty() {
            let rows = self.ours.table.with_files(unsuitable.clone()).frame()?;
            let rows = self.rows_to_write(&self.ours, rows, merged).await?;
            change.adds.extend(staging.write(&merged.layout, rows).await?);
            change.removes.extend(unsuitable);
        }
        change.record.rows_written = theirs.count().await?;
        Ok(())
    }

    async fn swap_rows(
        &self,
        rows: &RowMerge,
        merged: &TracedLayout,
        change: &mut Change,
        staging: &Staging,
    ) -> Result<()> {
        let ours = &self.ours.table;
        let added = SelectedRows::of_addresses(&self.theirs.table, &rows.added).values()?;
        let added = self.rows_to_write(&self.theirs, added, merged).await?;
        let removed = SelectedRows::of_addresses(ours, &rows.removed);
        change.record.rows_written = rows.added.len();
        if self.ours.suits(merged) {
            if !rows.added.is_empty() || !rows.removed.is_empty() {
                replace_rows(&removed.read_as(&merged.layout), added, change, staging).await?;
                // A row that is changed leaves, and its new form arrives with an id of its own.
                change.preserves_row_ids &= rows.added.is_empty() || rows.removed.is_empty();
            }
            return Ok(());
        }
        let others = self.rows_to_write(&self.ours, removed.other_rows()?, merged).await?;
        change.adds = staging.write(&merged.layout, others.union(added)?).await?;
        change.removes = ours.files.to_vec();
        Ok(())
    }

    /// The error that names some of the rows. All of them are left in `conflicts`.
    async fn row_conflict(&self, rows: &RowMerge, merged: &TracedLayout, conflicts: &ConflictingRows) -> Result<Error> {
        let [in_ours, in_ancestor, in_theirs] = &rows.conflicts;
        let frame = self.ours.rows_at(in_ours, merged)?;
        let frame = frame.union(self.ancestor.rows_at(in_ancestor, merged)?)?;
        let frame = frame.union(self.theirs.rows_at(in_theirs, merged)?)?;
        let session = &self.ours.table.session;
        let count = rows.conflict_count();
        let changed = counted(count, "row");
        let mut problem = match self.kind {
            MergeKind::Revert => format!("conflict: later commits have changed {changed} again"),
            MergeKind::Publish => format!("conflict: both the table and the branch have changed {changed}"),
        };
        problem += match self.kind {
            MergeKind::Revert => "; each is shown as the undone commit left it, or as it was when that removed it",
            MergeKind::Publish => "; each is shown as it was before both changes, or if it is new, as on the branch",
        };
        for row in render::objects(&first_rows(session, &frame, NAMED_CONFLICTS).await?)? {
            problem += &format!("\n  {}", render::sentence(&row));
        }
        if let Some(more @ 1..) = count.checked_sub(NAMED_CONFLICTS as u64) {
            problem += &format!("\n  and {more} more");
        }
        *lock(&conflicts.0) = Some(Rows::new(session, frame));
        Ok(self.conflict(&problem))
    }
}

impl MergeSide {
    fn rows_at(&self, addresses: &RoaringTreemap, merged: &TracedLayout) -> Result<DataFrame> {
        let rows = SelectedRows::of_addresses(&self.table, addresses).values()?;
        self.in_merged_columns(rows, merged)
    }
}
