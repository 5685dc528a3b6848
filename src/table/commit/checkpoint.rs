//! Checkpoints, which spare readers the commits before them.

use delta_kernel::Snapshot;

use crate::table::log::CHECKPOINT_INTERVAL;
use crate::table::{Table, kernel};

/// Writes a checkpoint when one is due. The commit is made, so a failure here only leaves a longer log to read.
pub(super) async fn write_if_due(table: &Table) {
    let stated = table.layout.property("delta.checkpointInterval");
    let interval = stated
        .and_then(|every| every.parse().ok())
        .unwrap_or(CHECKPOINT_INTERVAL);
    if !table.session.is_dry_run() && (table.version + 1).is_multiple_of(interval) {
        write_checkpoint(table).await;
    }
}

/// Writes a checkpoint if it can.
pub(in crate::table) async fn write_checkpoint(table: &Table) {
    let (engine, url) = kernel::log_access(&table.location);
    let builder = Snapshot::builder_for(url).at_version(table.version);
    let write = move || {
        builder
            .build(engine.as_ref())?
            .checkpoint(engine.as_ref(), None)
            .map(drop)
    };
    match tokio::task::spawn_blocking(write).await {
        Ok(Ok(())) => tracing::info!("wrote a checkpoint of {table}"),
        failure => tracing::info!("could not write a checkpoint of {table}: {failure:?}"),
    }
}
