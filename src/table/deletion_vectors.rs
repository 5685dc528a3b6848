//! Removes rows from data files without rewriting them, by Delta's deletion vectors.

use std::collections::BTreeMap;

use delta_kernel::actions::deletion_vector_writer::{KernelDeletionVector, StreamingDeletionVectorWriter};
use deltalake::kernel::{DeletionVectorDescriptor, StorageType};
use roaring::RoaringBitmap;
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::Table;
use super::file::DataFile;
use super::staging::Staging;
use crate::error::{Error, Result};

/// The positions of the rows of a data file.
pub(super) struct FileRows {
    pub stored: u32,
    /// Those in its deletion vector.
    pub deleted: RoaringBitmap,
}

impl FileRows {
    pub async fn of(table: &Table, file: &DataFile) -> Result<Self> {
        let parquet = table.parquet_file(file)?;
        let stored = match file.stored_rows() {
            Some(rows) => rows,
            None => parquet.describe().await?.1,
        };
        let deleted = match parquet.deletions {
            Some(deletions) => tokio::task::spawn_blocking(move || deletions()).await??,
            None => Vec::new(),
        };
        let too_many = |_| Error::unsupported(format!("{} has more than 4 billion rows", parquet.name));
        Ok(Self {
            stored: u32::try_from(stored).map_err(too_many)?,
            deleted: deleted.into_iter().filter_map(|row| u32::try_from(row).ok()).collect(),
        })
    }

    pub fn live(&self) -> RoaringBitmap {
        let mut rows = RoaringBitmap::new();
        rows.insert_range(0..self.stored);
        rows - &self.deleted
    }
}

/// Writes one file with a vector for each of these data files, and gives the data files as they are to be added again.
pub(super) async fn write(files: Vec<(DataFile, FileRows)>, staging: &Staging) -> Result<Vec<DataFile>> {
    if files.is_empty() {
        return Ok(Vec::new());
    }
    let id = uuid::Uuid::new_v4();
    let folder = staging.table.own_name("");
    let mut bytes = Vec::new();
    let mut writer = StreamingDeletionVectorWriter::new(&mut bytes);
    let mut added = Vec::new();
    for (file, rows) in files {
        let mut vector = KernelDeletionVector::new();
        vector.add_deleted_row_indexes(rows.deleted.iter().map(u64::from));
        let written = writer.write_deletion_vector(vector)?;
        let descriptor = DeletionVectorDescriptor {
            storage_type: StorageType::UuidRelativePath,
            path_or_inline_dv: format!("{}{}", folder.trim_end_matches('/'), z85::encode(id.as_bytes())),
            offset: Some(written.offset),
            size_in_bytes: written.size_in_bytes,
            cardinality: written.cardinality,
        };
        let stats = Some(loosened(file.stats.as_deref(), rows.stored));
        added.push(DataFile {
            deletion_vector: Some(descriptor),
            stats,
            ..file
        });
    }
    let name = format!("{folder}deletion_vector_{id}.bin");
    staging.note(&name);
    staging.table.write(&name, bytes).await?;
    Ok(added)
}

/// The statistics of a file with deleted rows. It must have a count of rows, and must not claim that a row that is left
/// reaches each bound. The bounds keep their text, since a decimal would not survive being read as a double.
fn loosened(stats: Option<&str>, stored_rows: u32) -> String {
    let mut kept: BTreeMap<String, Box<RawValue>> = stats
        .and_then(|stats| serde_json::from_str(stats).ok())
        .unwrap_or_default();
    let own = Map::from_iter([
        ("numRecords".into(), stored_rows.into()),
        ("tightBounds".into(), false.into()),
    ]);
    kept.retain(|key, _| !own.contains_key(key));
    let mut members: Vec<String> = own.iter().map(|(key, value)| format!("\"{key}\":{value}")).collect();
    members.extend(
        kept.iter()
            .map(|(key, value)| format!("{}:{value}", Value::from(key.as_str()))),
    );
    format!("{{{}}}", members.join(","))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loosened_statistics_keep_every_digit_of_their_bounds() {
        let tight = r#"{"numRecords":7,"maxValues":{"d":12345678901234567890.12},"tightBounds":true}"#;
        let loose = r#"{"numRecords":7,"tightBounds":false,"maxValues":{"d":12345678901234567890.12}}"#;
        assert_eq!(loosened(Some(tight), 7), loose);
        assert_eq!(loosened(None, 3), r#"{"numRecords":3,"tightBounds":false}"#);
    }
}
