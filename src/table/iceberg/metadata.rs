//! The table metadata file, and what limno notes in it for the next sync.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::manifest::ManifestWriter;
use super::manifest_list::WrittenManifest;
use super::name_mapping::name_mapping;
use super::schema::FieldIds;
use crate::error::{ErrorKind, Result};
use crate::table::Version;
use crate::table::format::{StoredFormat, decode};

/// The property of the Iceberg table that holds a [`SyncRecord`].
const RECORD_PROPERTY: &str = "limno.sync";

/// What one sync has written.
#[derive(Serialize, Deserialize)]
pub(super) struct SyncRecord {
    pub table_id: String,
    /// The Delta version.
    pub version: Version,
    pub snapshot_id: i64,
    /// A hash of the schema, the partitioning and the location.
    pub layout_digest: String,
    pub schema_id: i64,
    pub spec_id: i64,
    pub partition_fields: Value,
    pub last_partition_id: i64,
    pub ids: FieldIds,
    /// Inside the table's folder.
    pub manifest_list: String,
    pub manifests: Vec<WrittenManifest>,
}

/// What a metadata file turns out to be.
pub(super) enum MetadataContent {
    Synced(Box<SyncRecord>),
    /// Damaged, or changed by an Iceberg engine since it was synced.
    Unusable,
    /// Of a table that another program keeps.
    Foreign,
}

impl MetadataContent {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let Ok(metadata) = serde_json::from_slice::<Value>(bytes) else {
            return Ok(Self::Unusable);
        };
        let Some(stored) = metadata["properties"][RECORD_PROPERTY].as_str() else {
            return Ok(Self::Foreign);
        };
        let record: SyncRecord = match decode(serde_json::from_str(stored).unwrap_or_default()) {
            Ok(record) => record,
            Err(error) if error.kind() == ErrorKind::Unsupported => return Err(error),
            Err(_) => return Ok(Self::Unusable),
        };
        Ok(match metadata["current-snapshot-id"] == record.snapshot_id {
            true => Self::Synced(Box::new(record)),
            false => Self::Unusable,
        })
    }
}

impl SyncRecord {
    /// The names of its manifest list and its manifests.
    pub fn needs(&self) -> impl Iterator<Item = &String> {
        let manifests = self.manifests.iter().map(|manifest| &manifest.name);
        manifests.chain([&self.manifest_list])
    }

    pub fn files(&self) -> u64 {
        self.manifests.iter().map(|manifest| manifest.files).sum()
    }

    pub fn rows(&self) -> u64 {
        self.manifests.iter().map(|manifest| manifest.rows).sum()
    }

    /// The metadata file with this `number`, which is also the snapshot's sequence number.
    pub fn metadata_json(&self, writer: &ManifestWriter, number: u64) -> Result<Value> {
        let table = writer.table;
        let now = chrono::Utc::now().timestamp_millis();
        let other_names: BTreeSet<_> = self
            .manifests
            .iter()
            .flat_map(|manifest| &manifest.other_names)
            .collect();
        let properties = json!({
            "schema.name-mapping.default": name_mapping(&writer.schema.columns, &other_names)?,
            // An Iceberg engine's upkeep would otherwise delete the Delta table's files.
            "gc.enabled": "false",
            "delta-version": self.version.to_string(),
            RECORD_PROPERTY: StoredFormat::Two.encode(self)?.to_string(),
        });
        let summary = json!({
            "operation": "overwrite",
            "total-data-files": self.files().to_string(),
            "total-records": self.rows().to_string(),
            "total-files-size": table.files.iter().map(|file| file.size).sum::<u64>().to_string(),
            "total-delete-files": "0",
            "total-position-deletes": "0",
            "total-equality-deletes": "0",
        });
        let snapshot = json!({
            "snapshot-id": self.snapshot_id,
            "sequence-number": number,
            "timestamp-ms": now,
            "manifest-list": table.location.absolute(&self.manifest_list)?,
            "summary": summary,
            "schema-id": self.schema_id,
        });
        Ok(json!({
            "format-version": 2,
            "table-uuid": table_uuid(&self.table_id),
            "location": table.location.canonical(),
            "last-sequence-number": number,
            "last-updated-ms": now,
            "last-column-id": self.ids.last,
            "current-schema-id": self.schema_id,
            "schemas": [writer.schema_json()],
            "default-spec-id": self.spec_id,
            "partition-specs": [{ "spec-id": self.spec_id, "fields": self.partition_fields }],
            "last-partition-id": self.last_partition_id,
            "default-sort-order-id": 0,
            "sort-orders": [{ "order-id": 0, "fields": [] }],
            "properties": properties,
            "current-snapshot-id": self.snapshot_id,
            "refs": { "main": { "snapshot-id": self.snapshot_id, "type": "branch" } },
            "snapshots": [snapshot],
            "snapshot-log": [{ "timestamp-ms": now, "snapshot-id": self.snapshot_id }],
            "metadata-log": [],
        }))
    }
}

/// Delta lets a table's id be any text, and Iceberg does not.
fn table_uuid(id: &str) -> String {
    let hashed = || uuid::Uuid::from_u128(xxhash_rust::xxh3::xxh3_128(id.as_bytes()));
    uuid::Uuid::parse_str(id).unwrap_or_else(|_| hashed()).to_string()
}
