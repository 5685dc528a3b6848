//! The manifest list of a snapshot.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::avro::{AvroBytes, optional, record, required};
use super::name_mapping::FileOnlyName;
use crate::error::Result;
use crate::storage::Location;

/// A manifest that has been written, with all that a later sync needs to list it again.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct WrittenManifest {
    /// Inside the table's folder.
    pub name: String,
    /// A hash of its data files, and of the schema and the location that it was written for.
    pub digest: String,
    pub bytes: u64,
    pub files: u64,
    pub rows: u64,
    pub snapshot_id: i64,
    pub sequence_number: u64,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub other_names: BTreeSet<FileOnlyName>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_unusual_parts: bool,
}

pub(super) fn encode_manifest_list(
    table: &Location,
    manifests: &[WrittenManifest],
    spec_id: i64,
    header: Vec<(&str, String)>,
) -> Result<Vec<u8>> {
    let mut avro = AvroBytes::default();
    for manifest in manifests {
        avro.sized(table.absolute(&manifest.name)?);
        avro.count(manifest.bytes);
        avro.long(spec_id);
        // It lists data files, and no deletes.
        avro.long(0);
        avro.count(manifest.sequence_number);
        avro.count(manifest.sequence_number);
        avro.long(manifest.snapshot_id);
        for count in [manifest.files, 0, 0, manifest.rows, 0, 0] {
            avro.count(count);
        }
        avro.is_present(false);
    }
    avro.into_file(manifests.len(), &avro_schema(), header)
}

fn avro_schema() -> Value {
    let summary = vec![
        required(509, "contains_null", "boolean"),
        optional(518, "contains_nan", "boolean"),
        optional(510, "lower_bound", "bytes"),
        optional(511, "upper_bound", "bytes"),
    ];
    let summaries = json!({ "type": "array", "element-id": 508, "items": record("r508", summary) });
    let fields = vec![
        required(500, "manifest_path", "string"),
        required(501, "manifest_length", "long"),
        required(502, "partition_spec_id", "int"),
        required(517, "content", "int"),
        required(515, "sequence_number", "long"),
        required(516, "min_sequence_number", "long"),
        required(503, "added_snapshot_id", "long"),
        required(504, "added_files_count", "int"),
        required(505, "existing_files_count", "int"),
        required(506, "deleted_files_count", "int"),
        required(512, "added_rows_count", "long"),
        required(513, "existing_rows_count", "long"),
        required(514, "deleted_rows_count", "long"),
        optional(507, "partitions", summaries),
    ];
    record("manifest_file", fields)
}
