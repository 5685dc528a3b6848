//! A table at a glance.

use std::collections::{BTreeMap, HashSet};

use chrono::{DateTime, Utc};
use serde::Serialize;
use serde_json::Value;

use super::log::{Log, millisecond_text, moment};
use super::{Table, Version};
use crate::error::Result;

/// What a version of a table is made of.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Detail {
    /// Its absolute path, or its URL.
    pub location: String,
    /// The identifier that it got when it was created.
    pub id: String,
    /// The version described.
    pub version: Version,
    /// When that was committed.
    #[serde(serialize_with = "millisecond_text")]
    pub timestamp: DateTime<Utc>,
    /// Its number of rows.
    pub rows: u64,
    /// Its number of data files.
    pub files: u64,
    /// Their total size.
    pub size_bytes: u64,
    /// Its columns.
    pub schema: Vec<ColumnDetail>,
    /// The columns that it is partitioned by.
    pub partition_columns: Vec<String>,
    /// How many partitions hold data.
    pub partitions: u64,
    /// Delta's `protocol` action.
    pub protocol: Value,
    /// Its table properties.
    pub properties: BTreeMap<String, String>,
}

/// One column of a table.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ColumnDetail {
    /// Its name as written.
    pub name: String,
    /// Its type by its Delta name, such as `long` or `array<string>`.
    #[serde(rename = "type")]
    pub data_type: String,
    /// Whether it may hold nulls.
    pub nullable: bool,
}

impl Table {
    /// Describes this version.
    pub async fn detail(&self) -> Result<Detail> {
        let layout = &self.layout;
        let partitions: HashSet<_> = self
            .files
            .iter()
            .map(|file| &file.partition_values)
            .filter(|values| !values.is_empty())
            .collect();
        Ok(Detail {
            location: self.location.canonical(),
            id: self.id().into(),
            version: self.version,
            timestamp: moment(Log::of(&self.location).time(self.version).await?.unwrap_or(0)),
            rows: self.count().await?,
            files: self.files.len() as u64,
            size_bytes: self.files.iter().map(|file| file.size).sum(),
            schema: self.columns(),
            partition_columns: layout.partition_by().to_vec(),
            partitions: partitions.len() as u64,
            protocol: serde_json::to_value(&layout.protocol)?,
            properties: layout.metadata.configuration.clone(),
        })
    }

    pub(crate) fn columns(&self) -> Vec<ColumnDetail> {
        let columns = self.layout.columns.iter();
        columns
            .map(|column| ColumnDetail {
                name: column.name.clone(),
                data_type: column.kind.name(),
                nullable: column.nullable,
            })
            .collect()
    }
}
