//! All that a table declares: its schema, partitioning, clustering, properties and protocol.

use std::collections::BTreeMap;

use arrow::datatypes::{DataType, Schema, SchemaRef};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::arrow_schema::{ColumnMapping, SchemaForm};
use super::protocol::Protocol;
use super::schema::{self, NestedType, SchemaField};
use crate::error::{At, Error, Result};
use crate::types;
use crate::types::names::{field_of, refuse_repeats, same_name};

pub(super) const MAPPING_MODE: &str = "delta.columnMapping.mode";
pub(super) const LAST_COLUMN_ID: &str = "delta.columnMapping.maxColumnId";
pub(super) const STATISTICS_COLUMNS: &str = "delta.dataSkippingStatsColumns";

/// The `metaData` action.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Metadata {
    pub id: String,
    pub schema_string: String,
    pub partition_columns: Vec<String>,
    pub configuration: BTreeMap<String, String>,
    #[serde(flatten)]
    rest: Map<String, Value>,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct TableLayout {
    pub metadata: Metadata,
    pub protocol: Protocol,
    pub columns: Vec<SchemaField>,
    /// Every field is nullable here; NOT NULL is checked when writing.
    pub schema: SchemaRef,
    /// What to look for in data files, for each column of `schema`.
    pub stored: SchemaRef,
    /// The columns that it is clustered by, each as the physical names on its path.
    pub clustering: Vec<Vec<String>>,
}

impl TableLayout {
    pub fn new(metadata: Metadata, protocol: Protocol, clustering: Vec<Vec<String>>) -> Result<Self> {
        protocol.check_readable()?;
        let parsed: NestedType = serde_json::from_str(&metadata.schema_string).at("its schema")?;
        let NestedType::Struct { fields: columns } = parsed else {
            return Err(Error::data("its schema is not a struct"));
        };
        Ok(Self {
            schema: SchemaForm::Rows.schema(&columns)?,
            stored: SchemaForm::Reading(column_mapping(&metadata, &protocol)).schema(&columns)?,
            metadata,
            protocol,
            columns,
            clustering,
        })
    }

    /// The layout of a table with this schema: a new one, or `old` with what it declares of the columns that stay.
    pub fn for_schema(old: Option<&Self>, schema: &Schema, partition_by: &[String]) -> Result<Self> {
        refuse_repeats(schema.fields().iter().map(|field| field.name().as_str()))?;
        let schema = types::storable_schema(schema)?;
        let mut columns = schema::evolve(schema.fields(), old.map_or(&[], |old| &old.columns))?;
        let mut metadata = old.map_or_else(new_metadata, |old| old.metadata.clone());
        metadata.partition_columns = partition_columns(&schema, partition_by)?;
        if old.is_none_or(|old| old.columns != columns) {
            if old.is_some_and(Self::maps_columns) {
                metadata.assign_ids(&mut columns, |_| format!("col-{}", uuid::Uuid::new_v4()));
            }
            metadata.edit_statistics_columns(|paths| {
                paths.retain(|path| schema::field_at(&columns, path, false).is_some());
            });
            metadata.set_columns(&columns)?;
        }
        let has_local_times = columns.iter().any(|column| column.kind.contains("timestamp_ntz"));
        let mut protocol = match old {
            Some(old) => old.protocol.clone(),
            None if has_local_times => Protocol::without_features(),
            None => Protocol::basic(),
        };
        if has_local_times {
            protocol = protocol.with_feature("timestampNtz");
        }
        let clustering = old.map(|old| old.clustering.clone()).unwrap_or_default();
        Self::new(metadata, protocol, clustering)
    }

    /// The same columns under other names, all given at once. A column whose name another takes is gone.
    pub fn renamed(&self, renames: &[(String, String)]) -> Result<Self> {
        let new_name = |name: &str| renames.iter().find(|(old, _)| same_name(old, name)).map(|(_, new)| new);
        let rename = |name: &mut String| {
            if let Some(new) = new_name(name) {
                name.clone_from(new);
            }
        };
        let is_taken = |name: &str| renames.iter().any(|(_, new)| same_name(new, name));
        let mut columns = self.columns.clone();
        columns.retain(|column| new_name(&column.name).is_some() || !is_taken(&column.name));
        for column in &mut columns {
            rename(&mut column.name);
        }
        if columns == self.columns {
            return Ok(self.clone());
        }
        let mut metadata = self.metadata.clone();
        metadata.set_columns(&columns)?;
        metadata.partition_columns.iter_mut().for_each(rename);
        let rename_paths = |paths: &mut Vec<Vec<String>>| {
            paths.iter_mut().filter_map(|path| path.first_mut()).for_each(rename);
        };
        metadata.edit_statistics_columns(rename_paths);
        let mut clustering = self.clustering.clone();
        if !self.maps_columns() {
            rename_paths(&mut clustering);
        }
        Self::new(metadata, self.protocol.clone(), clustering)
    }

    /// The layout under which rows are copied from file to file: a variant keeps its bytes, and does not become text.
    pub fn for_copying(&self) -> Result<Self> {
        Ok(Self {
            schema: SchemaForm::Copying.schema(&self.columns)?,
            ..self.clone()
        })
    }

    /// What new files hold, for each column of `schema`.
    pub(super) fn written_schema(&self) -> Result<SchemaRef> {
        SchemaForm::Writing(column_mapping(&self.metadata, &self.protocol)).schema(&self.columns)
    }

    /// The names of all but the generated and the identity columns.
    pub fn given_columns(&self) -> impl Iterator<Item = &String> {
        let is_given = |column: &&SchemaField| column.generation_expression().is_none() && !column.is_identity();
        self.columns.iter().filter(is_given).map(|column| &column.name)
    }

    pub fn column(&self, name: &str) -> Option<&SchemaField> {
        self.columns.iter().find(|column| same_name(&column.name, name))
    }

    pub fn partition_by(&self) -> &[String] {
        &self.metadata.partition_columns
    }

    pub fn is_partition(&self, column: &str) -> bool {
        self.partition_by().iter().any(|name| same_name(name, column))
    }

    pub fn property(&self, key: &str) -> Option<&str> {
        self.metadata.configuration.get(key).map(String::as_str)
    }

    pub fn is_on(&self, key: &str) -> bool {
        self.property(key)
            .is_some_and(|value| value.eq_ignore_ascii_case("true"))
    }

    pub fn maps_columns(&self) -> bool {
        column_mapping(&self.metadata, &self.protocol) != ColumnMapping::None
    }

    pub fn has_defaults(&self) -> bool {
        self.columns.iter().any(|column| column.default_expression().is_some())
    }

    pub fn has_change_feed(&self) -> bool {
        self.is_on("delta.enableChangeDataFeed") && self.protocol.supports("changeDataFeed")
    }

    /// Whether new deletion vectors may be written.
    pub fn has_deletion_vectors(&self) -> bool {
        self.is_on("delta.enableDeletionVectors") && self.protocol.supports("deletionVectors")
    }

    /// Whether rows must keep their ids when they are updated or copied.
    pub fn tracks_rows(&self) -> bool {
        self.is_on("delta.enableRowTracking") && self.assigns_row_ids()
    }

    /// Whether new files must get row ids.
    pub fn assigns_row_ids(&self) -> bool {
        self.protocol.supports("rowTracking") && !self.is_on("delta.rowTrackingSuspended")
    }

    pub fn check_writable(&self) -> Result<()> {
        self.protocol.check_writable()
    }
}

impl Metadata {
    pub(super) fn set_columns(&mut self, columns: &[SchemaField]) -> Result<()> {
        self.schema_string = serde_json::to_string(&NestedType::Struct {
            fields: columns.to_vec(),
        })?;
        Ok(())
    }

    /// Maps the fields that are not mapped yet, and notes the last id that was given out.
    pub(super) fn assign_ids(&mut self, columns: &mut [SchemaField], physical_name: fn(&str) -> String) {
        let noted = self
            .configuration
            .get(LAST_COLUMN_ID)
            .and_then(|id| id.parse::<u64>().ok());
        let fields = schema::structs_of(columns).into_iter().flatten();
        let in_use = fields.filter_map(|field| field.metadata.get(schema::COLUMN_ID)?.as_u64());
        let mut last_id = in_use.chain(noted).max().unwrap_or(0);
        schema::assign_ids(columns, &mut last_id, physical_name);
        self.configuration.insert(LAST_COLUMN_ID.into(), last_id.to_string());
    }

    /// Changes the list of columns that have statistics, if there is one.
    fn edit_statistics_columns(&mut self, edit: impl FnOnce(&mut Vec<Vec<String>>)) {
        let Some(list) = self.configuration.get_mut(STATISTICS_COLUMNS) else {
            return;
        };
        let before = schema::parse_paths(list);
        let mut after = before.clone();
        edit(&mut after);
        if after != before {
            *list = schema::paths_text(&after);
        }
    }
}

fn new_metadata() -> Metadata {
    let rest = [
        ("format", json!({ "provider": "parquet", "options": {} })),
        ("createdTime", chrono::Utc::now().timestamp_millis().into()),
    ];
    Metadata {
        id: uuid::Uuid::new_v4().to_string(),
        schema_string: String::new(),
        partition_columns: Vec::new(),
        // Other engines would delete old log entries after their own commits, tagged or not.
        configuration: [("delta.enableExpiredLogCleanup".into(), "false".into())].into(),
        rest: rest.into_iter().map(|(key, value)| (key.into(), value)).collect(),
    }
}

fn column_mapping(metadata: &Metadata, protocol: &Protocol) -> ColumnMapping {
    let mode = metadata
        .configuration
        .get(MAPPING_MODE)
        .filter(|_| protocol.allows_column_mapping());
    match mode.map(|mode| mode.to_lowercase()).as_deref() {
        Some("name") => ColumnMapping::Name,
        Some("id") => ColumnMapping::Id,
        _ => ColumnMapping::None,
    }
}

fn partition_columns(schema: &Schema, names: &[String]) -> Result<Vec<String>> {
    let fields = names
        .iter()
        .map(|name| field_of(schema, name))
        .collect::<Result<Vec<_>>>()
        .at("cannot partition")?;
    refuse_repeats(fields.iter().map(|field| field.name().as_str()))?;
    if let Some(field) = fields
        .iter()
        .find(|field| field.data_type().is_nested() || *field.data_type() == DataType::Binary)
    {
        return Err(Error::usage(format!(
            "cannot partition by `{}`, which is {}",
            field.name(),
            types::name(field.data_type())
        )));
    }
    if fields.len() == schema.fields().len() {
        return Err(Error::usage(
            "a table needs at least one column that it is not partitioned by",
        ));
    }
    Ok(fields.iter().map(|field| field.name().clone()).collect())
}
