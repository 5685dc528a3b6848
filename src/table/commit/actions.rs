//! The text of a commit file.

use serde_json::{Map, Value, json};

use super::change::{BaseVersion, Change};
use super::timestamps::IN_COMMIT;
use crate::error::Result;
use crate::table::file::{DataFile, rows_in};
use crate::table::format::StoredFormat;
use crate::table::progress::{self, Progress};
use crate::table::record::CommitRecord;
use crate::table::{Table, domains};

/// A change, with all that depends on the version that it is to follow.
pub(super) struct CommitFile<'a> {
    pub base: &'a BaseVersion,
    pub change: &'a Change,
    /// The table as it will be.
    pub next: &'a Table,
    pub record: &'a CommitRecord,
    pub progress: &'a Progress,
    /// Tells this commit from any other of the same version.
    pub id: &'a str,
    pub time: i64,
}

impl CommitFile<'_> {
    /// One action a line, the `commitInfo` first.
    pub fn text(&self) -> Result<String> {
        let actions = self.actions();
        let info = json!({ "commitInfo": self.info(actions.len())? });
        Ok([info]
            .iter()
            .chain(&actions)
            .map(|action| format!("{action}\n"))
            .collect())
    }

    fn actions(&self) -> Vec<Value> {
        let change = self.change;
        let old = self.base.table.as_ref().map(|table| &table.layout);
        let new = &change.layout;
        let mut actions = Vec::new();
        if old.is_none_or(|old| old.protocol != new.protocol) {
            actions.push(json!({ "protocol": new.protocol }));
        }
        if old.is_none_or(|old| old.metadata != new.metadata) {
            actions.push(json!({ "metaData": new.metadata }));
        }
        // Every commit renews it, so that it expires as late as it can.
        if self.progress.id != progress::EMPTY || self.base.progress.id != progress::EMPTY {
            let txn = json!({ "appId": progress::APPLICATION, "version": self.progress.id, "lastUpdated": self.time });
            actions.push(json!({ "txn": txn }));
        }
        if old.is_some_and(|old| old.clustering != new.clustering) {
            actions.push(domains::clustering_action(&new.clustering));
        }
        let old_row_id = self.base.table.as_ref().and_then(|table| table.last_row_id);
        if let Some(id) = self
            .next
            .last_row_id
            .filter(|id| Some(*id) != old_row_id && new.assigns_row_ids())
        {
            actions.push(domains::last_row_id_action(id));
        }
        for file in &change.recommitted {
            actions.push(file.add_action(false));
        }
        for file in &change.removes {
            actions.push(file.remove_action(change.data_change, self.time));
        }
        for file in &change.adds {
            actions.push(file.add_action(change.data_change));
        }
        actions.extend(change.change_files.iter().map(DataFile::cdc_action));
        actions
    }

    /// A writer of format 1 would ignore what limno's own properties ask of each commit.
    fn format(&self) -> StoredFormat {
        let mut properties = self.change.layout.metadata.configuration.keys();
        if properties.any(|key| key.starts_with("limno.")) {
            return StoredFormat::Two;
        }
        self.record.format()
    }

    fn info(&self, actions: usize) -> Result<Value> {
        let change = self.change;
        let mut info = json!({
            "timestamp": self.time,
            "operation": change.operation,
            "operationParameters": change.parameters,
            "operationMetrics": metrics(change),
            "isolationLevel": "Serializable",
            "isBlindAppend": change.blind,
            "engineInfo": concat!("limno/", env!("CARGO_PKG_VERSION")),
            "txnId": self.id,
        });
        if let Some(version) = self.base.version() {
            info["readVersion"] = version.into();
        }
        if let Some(message) = &change.message {
            info["userMetadata"] = message.as_str().into();
        }
        if change.layout.is_on(IN_COMMIT) {
            info["inCommitTimestamp"] = self.time.into();
        }
        if change.layout.tracks_rows() {
            let copies_no_row = change.removes.is_empty() || change.adds.is_empty() || change.record.restored.is_some();
            let preserved = change.preserves_row_ids || copies_no_row;
            info["tags"] = json!({ "delta.rowTracking.preserved": preserved.to_string() });
        }
        info["limno"] = self.format().encode(&CommitRecord {
            actions,
            ..self.record.clone()
        })?;
        Ok(info)
    }
}

/// As text, because Spark fails on a number there.
fn metrics(change: &Change) -> Map<String, Value> {
    let bytes = |files: &[DataFile]| files.iter().map(|file| file.size).sum::<u64>();
    let mut metrics = change.metrics.clone();
    metrics.extend([
        ("numFiles", change.adds.len() as u64),
        ("numAddedFiles", change.adds.len() as u64),
        ("numOutputBytes", bytes(&change.adds)),
        ("numRemovedFiles", change.removes.len() as u64),
        ("numRemovedBytes", bytes(&change.removes)),
    ]);
    if !change.change_files.is_empty() {
        metrics.insert("numAddedChangeFiles", change.change_files.len() as u64);
    }
    if let Some(rows) = rows_in(&change.adds) {
        metrics.insert("numOutputRows", rows);
    }
    metrics
        .iter()
        .map(|(name, count)| (name.to_string(), count.to_string().into()))
        .collect()
}
