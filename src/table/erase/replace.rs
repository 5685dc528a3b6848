//! Puts files without the erased rows in the place of those that hold them.

use std::sync::Arc;

use super::lines::listed_name;
use super::remembered::ReplacedChanges;
use super::search::RowSearch;
use crate::error::Result;
use crate::parquet::selection::RowFilter;
use crate::table::commit::{BaseVersion, Change, Transaction};
use crate::table::file::{DataFile, except};
use crate::table::merge::MergeBase;
use crate::table::scan::FileRead;
use crate::table::write::{FILE_BYTES, FileSplit, Staging};
use crate::table::{Table, remembered};
use crate::text::counted;

/// The commit of an erase on the table or on a branch. Even without a change of rows it tells writers to look for an
/// announcement. It has no change files and no condition, which would keep the values.
pub(super) struct EraseCommit<'a> {
    pub search: &'a RowSearch,
    pub changes: &'a ReplacedChanges,
    pub message: Option<&'a str>,
}

impl Transaction for EraseCommit<'_> {
    async fn prepare(&self, base: &BaseVersion, staging: &Staging) -> Result<Vec<Change>> {
        let table = base.existing(&staging.table)?;
        let erased = self.search.rows_in(table).await?.len();
        let mut change = Change::new("ERASE", &table.layout);
        change.removes = self.search.holding(table);
        change.adds = copy_other_rows(table, self.search, staging).await?;
        change.data_change = erased > 0;
        change.preserves_row_ids = true;
        change.metrics.insert("numDeletedRows", erased);
        if let Some(changes) = self.changes.in_entry(base.progress.raw(remembered::KEY))? {
            change.progress_update.set(remembered::KEY, &changes)?;
        }
        change.record.erases = true;
        change.record.summary = format!("erase {}", counted(erased, "row"));
        let values = &self.search.values;
        change.message = self
            .message
            .map(|text| values.redacted(text).unwrap_or_else(|| text.into()));
        Ok(vec![change])
    }
}

/// Gives the base of a branch files without the erased rows, so that the branch can still be published.
pub(super) async fn replace_in_base(base: &Table, search: &RowSearch) -> Result<()> {
    let holding = search.holding(base);
    if holding.is_empty() {
        return Ok(());
    }
    let mut files = except(&base.files, &holding);
    files.extend(copy_other_rows(base, search, &Staging::new(&base.session, &base.location)).await?);
    MergeBase::store(base, files).await
}

/// Writes the rows that share a file with a matching one.
async fn copy_other_rows(table: &Table, search: &RowSearch, staging: &Staging) -> Result<Vec<DataFile>> {
    let mut holding = table.with_files(search.holding(table));
    if holding.files.is_empty() {
        return Ok(Vec::new());
    }
    holding.layout = Arc::new(table.layout.for_copying()?);
    let read = |file: &DataFile| {
        let matching = search.positions.get(&listed_name(file, &table.location)).cloned();
        FileRead {
            rows: RowFilter::Except(Arc::new(matching.unwrap_or_default())),
            ..FileRead::default()
        }
    };
    let rows = holding.scan_with_ids(Vec::new(), holding.files.iter().map(read).collect())?;
    staging
        .write_files(&holding.layout, rows, FileSplit::BySize(FILE_BYTES))
        .await
}
