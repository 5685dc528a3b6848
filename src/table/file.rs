//! A data file as the Delta log describes it.

use std::collections::{BTreeMap, HashSet};

use delta_kernel::actions::deletion_vector::DeletionVectorDescriptor;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::error::{At, Result};
use crate::storage::Location;

/// The body of an `add` action; a `remove` reads as one too.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct DataFile {
    /// URL-encoded, and kept exactly as its writer spelt it: a `remove` must repeat it byte for byte.
    pub path: String,
    #[serde(deserialize_with = "or_default")]
    pub partition_values: BTreeMap<String, Option<String>>,
    #[serde(deserialize_with = "or_default")]
    pub size: u64,
    pub modification_time: i64,
    pub data_change: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stats: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tags: Option<BTreeMap<String, Option<String>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deletion_vector: Option<deltalake::kernel::DeletionVectorDescriptor>,
    /// The id of its first row, on a table with row tracking.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub base_row_id: Option<i64>,
    /// The version that first added it, on a table with row tracking.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub default_row_commit_version: Option<i64>,
    /// The engine that clustered its rows, if one has.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub clustering_provider: Option<String>,
}

fn or_default<'de, T: Deserialize<'de> + Default, D: serde::Deserializer<'de>>(deserializer: D) -> Result<T, D::Error> {
    Ok(Option::deserialize(deserializer)?.unwrap_or_default())
}

/// A file with another deletion vector holds other rows, so both make its identity.
pub(crate) type FileKey = (String, Option<(String, Option<i32>)>);

/// The tag that has the checksum of a file's footer.
pub(super) const CHECKSUM: &str = "limno.checksum";

impl DataFile {
    pub fn checksum(&self) -> Option<String> {
        self.tags.as_ref()?.get(CHECKSUM)?.clone()
    }

    /// Its name inside the table's folder.
    pub fn name(&self) -> String {
        percent_encoding::percent_decode_str(&self.path)
            .decode_utf8_lossy()
            .into()
    }

    pub fn key(&self) -> FileKey {
        (
            self.path.clone(),
            self.deletion_vector
                .as_ref()
                .map(|vector| (vector.path_or_inline_dv.clone(), vector.offset)),
        )
    }

    /// The rows in the file, deleted or not.
    pub fn stored_rows(&self) -> Option<u64> {
        #[derive(Deserialize)]
        struct Count {
            #[serde(rename = "numRecords")]
            rows: u64,
        }
        serde_json::from_str::<Count>(self.stats.as_ref()?)
            .ok()
            .map(|count| count.rows)
    }

    pub fn rows(&self) -> Option<u64> {
        self.stored_rows()?.checked_sub(
            self.deletion_vector
                .as_ref()
                .map_or(0, |vector| vector.cardinality.unsigned_abs()),
        )
    }

    /// The id of its last row, on a table with row tracking.
    pub fn last_row_id(&self) -> Option<i64> {
        self.base_row_id?
            .checked_add_unsigned(self.stored_rows()?.checked_sub(1)?)
    }

    pub fn deletions(&self) -> Result<Option<DeletionVectorDescriptor>> {
        self.deletion_vector
            .clone()
            .map(TryInto::try_into)
            .transpose()
            .at(format_args!("the deletion vector of {}", self.name()))
    }

    /// The names of the files that reading it needs: its own, and its deletion vector's.
    pub fn needs(&self, table: &Location) -> Vec<String> {
        let vector = self
            .deletions()
            .ok()
            .flatten()
            .and_then(|vector| vector.absolute_path(table.url()).ok()?);
        let vector = vector.map(|url| {
            percent_encoding::percent_decode_str(url.as_str())
                .decode_utf8_lossy()
                .into_owned()
        });
        // A whole URL that points inside the table must compare equal to the short name that a listing gives.
        let short = |name: String| match table.child(&name) {
            Ok(path) if name.contains(":/") && path.prefix_matches(table.path()) => table.name_of(&path).into(),
            _ => name,
        };
        [self.name()].into_iter().chain(vector).map(short).collect()
    }

    pub fn add_action(&self, data_change: bool) -> Value {
        json!({ "add": Self { data_change, ..self.clone() } })
    }

    pub fn cdc_action(&self) -> Value {
        json!({ "cdc": {
        "path": self.path, "partitionValues": self.partition_values, "size": self.size,
        "dataChange": false, "tags": self.tags,
    } })
    }

    pub fn remove_action(&self, data_change: bool, now: i64) -> Value {
        let mut remove = json!({
            "path": self.path, "deletionTimestamp": now, "dataChange": data_change,
            "extendedFileMetadata": true, "partitionValues": self.partition_values, "size": self.size,
        });
        if let Some(vector) = &self.deletion_vector {
            remove["deletionVector"] = json!(vector);
        }
        if let Some(id) = self.base_row_id {
            remove["baseRowId"] = id.into();
        }
        if let Some(version) = self.default_row_commit_version {
            remove["defaultRowCommitVersion"] = version.into();
        }
        json!({ "remove": remove })
    }
}

/// The statistics of a file, less its least and greatest values.
pub(super) fn without_bounds(stats: &str) -> Option<String> {
    let mut members: BTreeMap<String, &RawValue> = serde_json::from_str(stats).ok()?;
    members.retain(|key, _| key != "minValues" && key != "maxValues");
    serde_json::to_string(&members).ok()
}

/// The files of `these` that are not among `those`.
pub(crate) fn except(these: &[DataFile], those: &[DataFile]) -> Vec<DataFile> {
    let those: HashSet<FileKey> = those.iter().map(DataFile::key).collect();
    these
        .iter()
        .filter(|file| !those.contains(&file.key()))
        .cloned()
        .collect()
}

/// The rows of some files, if the log has a count for each.
pub(crate) fn rows_in(files: &[DataFile]) -> Option<u64> {
    files.iter().map(DataFile::rows).sum()
}
