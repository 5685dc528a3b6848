//! Notices a checkpoint that is sound Parquet and yet lacks files, by the count that `_last_checkpoint` has.

use super::Table;
use super::log::{FOLDER, Log};
use crate::error::{Error, Result};
use crate::parquet::read::ParquetFile;

pub(super) const DAMAGED_CHECKPOINT_HINT: &str =
    "delete that checkpoint and _last_checkpoint if the commits before it are still there";

/// Fails if the checkpoint that a version was read from has fewer files than its writer counted.
pub(super) async fn check(table: &Table) -> Result<()> {
    let Some(segment) = table.snapshot.as_ref().map(|snapshot| snapshot.log_segment()) else {
        return Ok(());
    };
    // The files of a V2 checkpoint may be in sidecars.
    let Some(version) = segment
        .checkpoint_version
        .filter(|_| !table.layout.protocol.supports("v2Checkpoint"))
    else {
        return Ok(());
    };
    let last = Log::of(&table.location).last_checkpoint().await?;
    let Some(expected) = last.filter(|last| last.version == version).and_then(|last| last.files) else {
        return Ok(());
    };
    let mut found = 0;
    for part in &segment.listed.checkpoint_parts {
        let file = ParquetFile::at(
            &table.location,
            &format!("{FOLDER}/{}", part.filename),
            part.location.size,
        )?;
        let Some(count) = file.count_values("add.path").await? else {
            return Ok(());
        };
        found += count;
    }
    if found < expected {
        let location = &table.location;
        let problem =
            format!("the checkpoint of {location}@v{version} is damaged: it lists {found} of its {expected} files");
        return Err(Error::data(problem).with_hint(DAMAGED_CHECKPOINT_HINT));
    }
    Ok(())
}
