//! Copies one version of a table to another folder.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use futures::TryStreamExt;
use object_store::ObjectStoreExt;
use object_store::buffered::BufWriter;
use tokio::io::AsyncWriteExt;

use crate::error::{At, Error, Result};
use crate::storage::Location;
use crate::table::log::Log;
use crate::table::{Table, Version};

/// Copies the version's data, its progress, and its log from the checkpoint before it.
pub(super) async fn copy_version(table: &Table, target: &Location) -> Result<()> {
    let mut names = data_files_to_copy(table)?;
    names.extend(log_files(&table.location, table.version..=table.version).await?);
    names.extend(table.progress().await?.files());
    copy_files(&table.location, target, names).await
}

pub(crate) fn data_files_to_copy(table: &Table) -> Result<BTreeSet<String>> {
    let names: BTreeSet<String> = table.needs().collect();
    if let Some(outside) = names.iter().find(|name| name.contains(":/")) {
        return Err(
            Error::unsupported(format!("{table} has a file outside its folder, {outside}"))
                .with_hint("`limno ingest` it into a new table, and pin that"),
        );
    }
    Ok(names)
}

/// The files of the log that opening these versions takes.
pub(crate) async fn log_files(table: &Location, versions: RangeInclusive<Version>) -> Result<Vec<String>> {
    let listing = Log::of(table).list(0).await?;
    let checkpoint = listing.checkpoints.range(..=versions.start()).next_back();
    let wanted = checkpoint.copied().unwrap_or(0)..=*versions.end();
    let of_versions = listing
        .files
        .into_iter()
        .filter(|(version, _)| wanted.contains(version));
    let mut names: Vec<String> = of_versions.map(|(_, name)| name).collect();
    let sidecars = table.list("_delta_log/_sidecars").await?;
    names.extend(sidecars.iter().map(|meta| table.name_of(&meta.location).to_string()));
    Ok(names)
}

pub(crate) async fn copy_files(from: &Location, to: &Location, names: impl IntoIterator<Item = String>) -> Result<()> {
    let names = BTreeSet::from_iter(names);
    for name in names {
        copy_file(from, to, &name).await.at(from.describe(&name))?;
    }
    Ok(())
}

async fn copy_file(from: &Location, to: &Location, name: &str) -> Result<()> {
    let mut bytes = from.store().get(&from.child(name)?).await?.into_stream();
    let mut copy = BufWriter::new(to.store().clone(), to.child(name)?);
    while let Some(piece) = bytes.try_next().await? {
        copy.put(piece).await?;
    }
    Ok(copy.shutdown().await?)
}
