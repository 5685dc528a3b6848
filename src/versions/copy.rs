//! Copies one version of a table to another folder.

use std::collections::HashSet;

use futures::TryStreamExt;
use object_store::ObjectStoreExt;
use object_store::buffered::BufWriter;
use tokio::io::AsyncWriteExt;

use crate::error::{At, Error, Result};
use crate::storage::Location;
use crate::table::Table;
use crate::table::log::Log;

pub(super) async fn copy_version(table: &Table, target: &Location) -> Result<()> {
    for name in files_to_copy(table).await? {
        copy_file(&table.location, target, &name)
            .await
            .at(table.location.describe(&name))?;
    }
    Ok(())
}

/// The version's data, its progress, and its log from the checkpoint before it.
async fn files_to_copy(table: &Table) -> Result<HashSet<String>> {
    let mut names: HashSet<String> = table.needs().collect();
    if let Some(outside) = names.iter().find(|name| name.contains(":/")) {
        return Err(
            Error::unsupported(format!("{table} has a file outside its folder, {outside}"))
                .with_hint("`limno ingest` it into a new table, and pin that"),
        );
    }
    let listing = Log::of(&table.location).list(0).await?;
    let first = listing
        .checkpoints
        .range(..=table.version)
        .next_back()
        .copied()
        .unwrap_or(0);
    names.extend(
        listing
            .files
            .into_iter()
            .filter(|(version, _)| (first..=table.version).contains(version))
            .map(|(_, name)| name),
    );
    names.extend(
        table
            .location
            .list("_delta_log/_sidecars")
            .await?
            .iter()
            .map(|meta| table.location.name_of(&meta.location).to_string()),
    );
    names.extend(table.progress().await?.files());
    Ok(names)
}

async fn copy_file(from: &Location, to: &Location, name: &str) -> Result<()> {
    let mut bytes = from.store().get(&from.child(name)?).await?.into_stream();
    let mut copy = BufWriter::new(to.store().clone(), to.child(name)?);
    while let Some(piece) = bytes.try_next().await? {
        copy.put(piece).await?;
    }
    Ok(copy.shutdown().await?)
}
