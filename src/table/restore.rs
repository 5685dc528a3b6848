//! Bringing an old version back, as a new commit.

use std::sync::Arc;

use super::commit::{BaseVersion, Change, Transaction, transact};
use super::file::{except, rows_in};
use super::layout::{LAST_COLUMN_ID, TableLayout};
use super::properties::ICEBERG;
use super::write::Staging;
use super::{Outcome, Table, identity};
use crate::error::{Error, Result};
use crate::options::options;
use crate::text::counted;

options! {
    /// How to restore.
    pub struct Restore {
        required {}
        optional {
            /// Go on counting the undone loads as loaded, so that they are not loaded again
            keep_progress: bool,
            /// A note for the history
            #[arg(short)]
            message: Option<String>,
        }
    }
}

impl Table {
    /// Makes this version's rows and schema the table's newest. History stays, so a restore can itself be undone.
    pub async fn restore(&self, options: &Restore) -> Result<Outcome> {
        let committed = transact(&self.session, &self.location, &Restoring { wanted: self, options }).await?;
        Ok(Outcome::new(&self.session, &self.location, committed)
            .or_note(format!("it is the same as version {} already", self.version)))
    }
}

struct Restoring<'a> {
    wanted: &'a Table,
    options: &'a Restore,
}

impl Transaction for Restoring<'_> {
    async fn prepare(&self, base: &BaseVersion, staging: &Staging) -> Result<Vec<Change>> {
        let wanted = self.wanted;
        let current = base.existing(&staging.table)?;
        if wanted.id() != current.id() {
            return Err(Error::data(format!(
                "{} was replaced by another table since version {}",
                staging.table, wanted.version
            )));
        }
        let mut change = Change::new("RESTORE", &restored_layout(&wanted.layout, &current.layout)?);
        change.adds = except(&wanted.files, &current.files);
        change.removes = except(&current.files, &wanted.files);
        wanted.check_files_stay().await?;
        if !self.options.keep_progress {
            change.progress_update.from = Some(wanted.progress().await?);
        }
        if change.adds.is_empty()
            && change.removes.is_empty()
            && change.layout == current.layout
            && !change.progress_update.changes(&base.progress)
        {
            return Ok(Vec::new());
        }
        change.parameters.insert("version", wanted.version.to_string());
        change.metrics.insert("numRestoredFiles", change.adds.len() as u64);
        change.record.restored = Some(wanted.version);
        change.record.rows_written = rows_in(&change.adds).unwrap_or(0);
        change.record.summary = format!(
            "restore version {}: {}",
            wanted.version,
            counted(wanted.count().await?, "row")
        );
        change.message = self.options.message.clone();
        Ok(vec![change])
    }
}

/// Whether a property is one that Delta never lets go backwards.
pub(super) fn is_lasting(key: &str) -> bool {
    key == LAST_COLUMN_ID || key.starts_with("delta.rowTracking.") || key.to_lowercase().contains("incommittimestamp")
}

/// The old schema and properties, except for what Delta never lets go backwards. Iceberg's readers must see the
/// restore, so the table also goes on being synced.
fn restored_layout(old: &TableLayout, current: &TableLayout) -> Result<Arc<TableLayout>> {
    let mut metadata = old.metadata.clone();
    metadata
        .configuration
        .retain(|key, _| !key.to_lowercase().contains("incommittimestamp") && key != ICEBERG);
    for (key, value) in current
        .metadata
        .configuration
        .iter()
        .filter(|(key, _)| is_lasting(key) || *key == ICEBERG)
    {
        metadata.configuration.insert(key.clone(), value.clone());
    }
    let layout = TableLayout::new(metadata, current.protocol.union(&old.protocol), old.clustering.clone())?;
    identity::with_marks(&Arc::new(layout), |column| identity::mark_in(current, column))
}
