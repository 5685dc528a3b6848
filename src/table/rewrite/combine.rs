//! Makes one change of two, the second of which was computed on the result of the first.

use datafusion::prelude::{DataFrame, lit};

use crate::error::Result;
use crate::exec::columns::Columns;
use crate::table::Table;
use crate::table::change_feed::ChangeType;
use crate::table::commit::Change;
use crate::table::extra_columns::CHANGE_TYPE;
use crate::table::file::{DataFile, except};
use crate::table::write::{FileSplit, Staging};

/// Puts the files and the progress of `first`, which is made on `table`, into `second`.
pub(crate) async fn prepend_change(
    first: &Change,
    second: &mut Change,
    table: &Table,
    staging: &Staging,
) -> Result<()> {
    // Readers of the feed go by the change files alone, once a commit has any.
    if !first.change_files.is_empty() || !second.change_files.is_empty() {
        let mut table = table.clone();
        table.layout = second.layout.clone();
        let files = [
            change_files(first, &table, staging).await?,
            change_files(second, &table, staging).await?,
        ];
        second.change_files = files.concat();
    }
    let adds = [except(&first.adds, &second.removes), second.adds.clone()].concat();
    second.removes = [first.removes.clone(), except(&second.removes, &first.adds)].concat();
    second.adds = adds;
    second.blind = false;
    second.preserves_row_ids |= first.preserves_row_ids;
    for (key, entry) in &first.progress_update.entries {
        let entries = &mut second.progress_update.entries;
        entries.entry(key.clone()).or_insert_with(|| entry.clone());
    }
    Ok(())
}

/// Its own change files, or else files that say what its added and removed files do.
async fn change_files(change: &Change, table: &Table, staging: &Staging) -> Result<Vec<DataFile>> {
    if !change.change_files.is_empty() || (change.adds.is_empty() && change.removes.is_empty()) {
        return Ok(change.change_files.clone());
    }
    let rows = |files: &[DataFile], change: ChangeType| -> Result<DataFrame> {
        let rows = table.with_files(files.to_vec()).frame()?;
        rows.with(vec![(CHANGE_TYPE.into(), lit(change.name()))])
    };
    let feed = rows(&change.removes, ChangeType::Delete)?.union(rows(&change.adds, ChangeType::Insert)?)?;
    staging.write_files(&table.layout, feed, FileSplit::ByStream).await
}
