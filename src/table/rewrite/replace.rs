//! Writes the files by which new rows take the place of selected ones.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::ScalarValue;
use datafusion::prelude::{DataFrame, coalesce, ident, lit};
use roaring::{RoaringBitmap, RoaringTreemap};

use super::selected::{ADDRESS, OLD_HASH, SelectedRows, compares_rows, computed_columns, hash_of_row, old_value};
use super::tracker::{IS_CHANGED, RowTracker, SeenRows};
use crate::error::Result;
use crate::exec::columns::Columns;
use crate::exec::expr::{choose, differs, only_if};
use crate::exec::functions::converted;
use crate::exec::operators::counter::{BadRowAction, with_counter};
use crate::exec::operators::retype::align;
use crate::parquet::selection::RowFilter;
use crate::table::change_feed::ChangeType;
use crate::table::commit::Change;
use crate::table::deletion_vectors::{self, FileRows};
use crate::table::extra_columns::{CHANGE_TYPE, ROW_ID, ROW_VERSION, row_id_columns};
use crate::table::file::DataFile;
use crate::table::layout::TableLayout;
use crate::table::write::{FileSplit, Staging};

/// Puts in `change` the files that replace the `selected` rows by `rows`. Those of `rows` that came from
/// [`SelectedRows::rows`], and still have its carried columns, count as updated or unchanged; all others are new.
pub(crate) async fn replace_rows(
    selected: &SelectedRows,
    rows: DataFrame,
    change: &mut Change,
    staging: &Staging,
) -> Result<()> {
    let old = &selected.table.layout;
    let layout = change.layout.clone();
    let has_ids = row_id_columns(&layout).is_empty() || rows.field(ROW_ID).is_ok();
    let same_layout = old.schema == layout.schema && old.partition_by() == layout.partition_by();
    // Removing whole files and adding others says all that there is to say of rows that are not known again.
    let is_plain = selected.is_whole_files() && rows.field(ADDRESS).is_err();
    if compares_rows(old) && same_layout && !is_plain {
        change.preserves_row_ids = layout.tracks_rows();
        return replace_changed_rows(selected, rows, change, staging).await;
    }
    let mut rows = staging.complete_rows(&layout, rows).await?;
    if rows.field(ROW_VERSION).is_ok() {
        rows = rows.with(vec![(ROW_VERSION.into(), lit(ScalarValue::Int64(None)))])?;
    }
    change.preserves_row_ids = layout.tracks_rows() && has_ids;
    change.adds = write_with_copies(selected, rows, &layout, staging).await?;
    change.removes = selected.of_files().files.to_vec();
    Ok(())
}

async fn replace_changed_rows(
    selected: &SelectedRows,
    rows: DataFrame,
    change: &mut Change,
    staging: &Staging,
) -> Result<()> {
    let layout = change.layout.clone();
    let session = &staging.session;
    let rows = mark_changes(selected.with_carried_columns(rows)?, &layout)?;
    let rows = staging.complete_rows(&layout, rows).await?;
    let (rows, tracker) = RowTracker::watch(rows, layout.has_change_feed(), session)?;
    let mut adds = if layout.has_deletion_vectors() {
        staging
            .write_files(&layout, rows.filter(ident(IS_CHANGED))?, FileSplit::ByStream)
            .await?
    } else {
        write_with_copies(selected, rows, &layout, staging).await?
    };

    let seen = tracker.take_seen();
    let old_files = old_files(selected, &seen).await?;
    if old_files.is_empty() && seen.changed == 0 {
        return Ok(());
    }
    if let Some(changed) = tracker.take_changed_rows(session)? {
        let gone = RoaringTreemap::from_bitmaps(old_files.iter().map(|old| (old.position, old.gone.clone())));
        let feed = change_rows(selected, changed, &seen.updated, &(gone - &seen.updated))?;
        change.change_files = staging.write_files(&layout, feed, FileSplit::ByStream).await?;
    }
    if layout.has_deletion_vectors() {
        change.removes = old_files.iter().map(|old| old.file.clone()).collect();
        let kept = old_files.into_iter().filter_map(OldFile::with_rows_deleted).collect();
        let marked = deletion_vectors::write(kept, staging).await?;
        change.metrics.insert("numDeletionVectorsAdded", marked.len() as u64);
        adds.extend(marked);
    } else {
        change.removes = selected.of_files().files.to_vec();
    }
    change.adds = adds;
    Ok(())
}

/// Adds [`IS_CHANGED`], and in the changed rows clears what must be computed again. A changed identity is an error.
fn mark_changes(rows: DataFrame, layout: &TableLayout) -> Result<DataFrame> {
    let mut typed = Vec::new();
    for field in layout.schema.fields() {
        if rows
            .field(field.name())
            .is_ok_and(|own| own.data_type() != field.data_type())
        {
            let value = converted(
                ident(field.name()),
                field.data_type(),
                format!("column `{}`", field.name()),
            );
            typed.push((field.name().clone(), value));
        }
    }
    let rows = rows.with(typed)?;
    // Rows that lack a column are all new ones.
    let is_whole = layout
        .schema
        .fields()
        .iter()
        .all(|field| rows.field(field.name()).is_ok());
    let is_changed = if is_whole {
        differs(ident(OLD_HASH), hash_of_row(layout))
    } else {
        lit(true)
    };
    let rows = rows.with(vec![(IS_CHANGED.into(), is_changed)])?;

    let mut cleared = Vec::new();
    let mut refusals = Vec::new();
    for column in computed_columns(layout).filter(|column| rows.field(&column.name).is_ok()) {
        let name = &column.name;
        let was_given = differs(ident(name), ident(old_value(name)));
        if column.is_identity() {
            let reason = format!("`{name}` is an identity column, so a row keeps the value that it has there");
            refusals.push(only_if(was_given.and(ident(ADDRESS).is_not_null()), lit(reason)));
        } else {
            cleared.push((name.clone(), only_if(was_given.or(!ident(IS_CHANGED)), ident(name))));
        }
    }
    if rows.field(ROW_VERSION).is_ok() {
        cleared.push((ROW_VERSION.into(), only_if(!ident(IS_CHANGED), ident(ROW_VERSION))));
    }
    if refusals.is_empty() {
        return rows.with(cleared);
    }
    let action = BadRowAction::Fail {
        place: "the table refuses the rows".into(),
        hint: "leave that column as it is".into(),
    };
    with_counter(rows, Vec::new(), Some((coalesce(refusals), action)))?
        .0
        .with(cleared)
}

/// Writes `rows`, and the rows that share a file with the selected ones.
async fn write_with_copies(
    selected: &SelectedRows,
    rows: DataFrame,
    layout: &Arc<TableLayout>,
    staging: &Staging,
) -> Result<Vec<DataFile>> {
    let rows = match selected.rows_to_copy()? {
        Some(copies) => {
            let rows = align(rows, copies.schema().as_arrow())?;
            copies.union(rows)?
        }
        None => rows,
    };
    staging.write_files(layout, rows, FileSplit::ByStream).await
}

/// A file that loses rows.
struct OldFile {
    position: u32,
    file: DataFile,
    rows: FileRows,
    /// Those that were deleted or updated.
    gone: RoaringBitmap,
}

impl OldFile {
    /// Nothing if no row is left.
    fn with_rows_deleted(mut self) -> Option<(DataFile, FileRows)> {
        self.rows.deleted |= self.gone;
        (self.rows.deleted.len() < u64::from(self.rows.stored)).then_some((self.file, self.rows))
    }
}

async fn old_files(selected: &SelectedRows, seen: &SeenRows) -> Result<Vec<OldFile>> {
    let unchanged: HashMap<u32, &RoaringBitmap> = seen.unchanged.bitmaps().collect();
    let mut files = Vec::new();
    for (position, filter) in &selected.files {
        let file = selected.table.files[*position as usize].clone();
        let rows = FileRows::of(&selected.table, &file).await?;
        let mut gone = match filter {
            RowFilter::Only(rows) => rows.as_ref().clone(),
            _ => rows.live(),
        };
        if let Some(unchanged) = unchanged.get(position) {
            gone -= *unchanged;
        }
        if !gone.is_empty() {
            files.push(OldFile {
                position: *position,
                file,
                rows,
                gone,
            });
        }
    }
    Ok(files)
}

/// The rows of the change feed, given the new and updated rows, and the addresses of the old ones.
fn change_rows(
    selected: &SelectedRows,
    changed: DataFrame,
    updated: &RoaringTreemap,
    deleted: &RoaringTreemap,
) -> Result<DataFrame> {
    let old_rows = |addresses: &RoaringTreemap, change: ChangeType| {
        let rows = SelectedRows::of_addresses(&selected.table, addresses).values()?;
        rows.with(vec![(CHANGE_TYPE.into(), lit(change.name()))])
    };
    let before = old_rows(deleted, ChangeType::Delete)?.union(old_rows(updated, ChangeType::UpdatePreimage)?)?;
    let change = choose(
        ident(ADDRESS).is_null(),
        lit(ChangeType::Insert.name()),
        lit(ChangeType::UpdatePostimage.name()),
    );
    let after = align(
        changed.with(vec![(CHANGE_TYPE.into(), change)])?,
        before.schema().as_arrow(),
    )?;
    Ok(before.union(after)?)
}
