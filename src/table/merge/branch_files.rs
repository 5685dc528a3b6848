//! Brings files out of a branch's folder into the table's own, so that the table needs nothing of the branch.

use futures::{FutureExt, StreamExt};

use crate::error::Result;
use crate::storage::{BranchId, Location};
use crate::table::Table;
use crate::table::branches::name_on_main_line;
use crate::table::deletion_vectors::{self, FileRows};
use crate::table::file::DataFile;
use crate::table::progress::ProgressEntries;
use crate::table::remembered::{self, RememberedChanges};
use crate::table::statistics::OWN_SUFFIX;
use crate::table::write::Staging;

const COPIES_AT_ONCE: usize = 16;

/// Whether the file was written on a branch.
pub(super) fn is_on_branch(file: &DataFile) -> bool {
    BranchId::of_file(&file.path).is_some()
}

/// The files of `branch`, as the table is to add them. The copies have new names, since a vacuum may be about to delete
/// those of an earlier attempt.
pub(super) async fn adopt_data_files(branch: &Table, staging: &Staging) -> Result<Vec<DataFile>> {
    let id = uuid::Uuid::now_v7().simple();
    let now = chrono::Utc::now().timestamp_millis();
    let mut copies = Vec::new();
    let mut adopted = Vec::new();
    let mut with_vectors = Vec::new();
    for (number, file) in branch.files.iter().enumerate() {
        let mut own = file.clone();
        if is_on_branch(file) {
            let old_name = file.name();
            let inside = name_on_main_line(&old_name);
            let folder = inside.rfind('/').map_or("", |slash| &inside[..=slash]);
            let name = format!("{folder}part-{id}-{number:09}{OWN_SUFFIX}");
            staging.note(&name);
            own.path = name.replace('%', "%25");
            own.modification_time = now;
            own.base_row_id = None;
            own.default_row_commit_version = None;
            let table = staging.table.clone();
            copies.push(async move { table.copy(&old_name, &name).await }.boxed());
        }
        if file.deletion_vector.is_some() {
            with_vectors.push((own, FileRows::of(branch, file).await?));
        } else {
            adopted.push(own);
        }
    }
    // Every copy ends before an error is reported, so that none appears after the clean-up.
    let copied: Vec<Result<()>> = futures::stream::iter(copies).buffered(COPIES_AT_ONCE).collect().await;
    copied.into_iter().collect::<Result<()>>()?;
    adopted.extend(deletion_vectors::write(with_vectors, staging).await?);
    Ok(adopted)
}

/// Makes the progress of a branch name its remembered changes as the table would. With a `table`, copies them there.
pub(crate) async fn adopt_remembered_changes(progress: &mut ProgressEntries, table: Option<&Location>) -> Result<()> {
    let Some(entry) = progress.get_mut(remembered::KEY) else {
        return Ok(());
    };
    let mut changes: RememberedChanges = serde_json::from_value(entry.clone())?;
    for file in &mut changes.files {
        let name = name_on_main_line(&file.name).to_string();
        if let Some(table) = table
            && table.head(&name).await?.is_none()
        {
            table.copy(&file.name, &name).await?;
        }
        file.name = name;
    }
    *entry = serde_json::to_value(changes)?;
    Ok(())
}
