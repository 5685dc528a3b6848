//! What a commit, a vacuum and an erase do about a table's Iceberg metadata.

use std::collections::BTreeSet;

use futures::FutureExt;

use super::folder::{HINT, MetadataFolder, is_iceberg_file};
use crate::error::{Error, Result};
use crate::table::properties::ICEBERG;
use crate::table::{Table, Version};

/// Syncs a table that asks for it. The commit is made, so a failure is only one of the warnings that this returns.
pub(in crate::table) async fn sync_after_commit(table: &Table) -> Vec<String> {
    if !table.layout.is_on(ICEBERG) {
        return Vec::new();
    }
    match table.sync_iceberg().boxed().await {
        Ok(synced) => synced.warnings,
        Err(error) => vec![failure_warning(table, &error)],
    }
}

fn failure_warning(table: &Table, error: &Error) -> String {
    let retry = format!("`limno iceberg sync {}` tries again", table.location);
    format!(
        "{table} is committed, but the sync to Iceberg failed, so its readers may see an older version: {error}; {}",
        error.hint().unwrap_or(&retry)
    )
}

/// Syncs a table that has been synced before, and gives a warning if that fails.
pub(in crate::table) async fn sync_if_present(table: &Table) -> Result<Option<String>> {
    if !MetadataFolder::list(&table.location).await?.was_synced() {
        return Ok(None);
    }
    let failure = table.sync_iceberg().boxed().await.err();
    Ok(failure.map(|error| failure_warning(table, &error)))
}

/// The version that Iceberg's readers see.
pub(in crate::table) async fn synced_version(table: &Table) -> Result<Option<Version>> {
    let folder = MetadataFolder::list(&table.location).await?;
    let record = folder.record(folder.newest()).await?;
    Ok(record
        .filter(|record| record.table_id == table.id())
        .map(|record| record.version))
}

/// Deletes the older metadata files up to the last that is of a version which a vacuum has taken.
pub(in crate::table) async fn forget_versions(table: &Table, lost: &BTreeSet<Version>) -> Result<()> {
    let folder = MetadataFolder::list(&table.location).await?;
    let numbers: Vec<u64> = folder.numbers.iter().rev().copied().collect();
    for number in numbers {
        let record = folder.record(number).await?;
        if record.is_some_and(|record| lost.contains(&record.version)) {
            return folder.delete_before(number + 1).await.map(drop);
        }
    }
    Ok(())
}

/// What has become of the metadata in an erase.
#[derive(Default)]
pub(in crate::table) struct ForgottenMetadata {
    pub files: Vec<String>,
    pub warning: Option<String>,
}

/// Leaves metadata for this version alone, since the manifests of older ones have values as bounds and in paths. If
/// this version cannot be synced, none is left.
pub(in crate::table) async fn forget_old_versions(table: &Table) -> Result<ForgottenMetadata> {
    let location = &table.location;
    if !MetadataFolder::list(location).await?.was_synced() {
        return Ok(ForgottenMetadata::default());
    }
    let synced = table.sync_iceberg().boxed().await;
    let folder = MetadataFolder::list(location).await?;
    let Err(error) = synced else {
        let files = folder.delete_before(folder.newest()).await?;
        return Ok(ForgottenMetadata { files, warning: None });
    };
    let files: Vec<String> = folder
        .names
        .iter()
        .filter(|name| is_iceberg_file(name))
        .cloned()
        .collect();
    location.delete(&[HINT.into()]).await?;
    location.delete(&files).await?;
    let warning = format!(
        "the Iceberg metadata of {location} was deleted, since it may hold erased values and could not be written anew: {error}"
    );
    Ok(ForgottenMetadata {
        files,
        warning: Some(warning),
    })
}
