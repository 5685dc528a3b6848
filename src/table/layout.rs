//! A table's schema, partitioning and properties, in Delta's form and in Arrow's.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};
use parquet::arrow::PARQUET_FIELD_ID_META_KEY;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::protocol::{self, Protocol};
use crate::error::{At, Error, Result};
use crate::types;
use crate::types::names::{field_of, refuse_repeats, same_name};

const PHYSICAL_NAME: &str = "delta.columnMapping.physicalName";
const COLUMN_ID: &str = "delta.columnMapping.id";
pub(super) const LAST_COLUMN_ID: &str = "delta.columnMapping.maxColumnId";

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

/// A field of Delta's schema.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct SchemaField {
    pub name: String,
    #[serde(rename = "type")]
    pub kind: SchemaType,
    pub nullable: bool,
    #[serde(default)]
    pub metadata: Map<String, Value>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum SchemaType {
    Primitive(String),
    Nested(Box<NestedType>),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "camelCase", rename_all_fields = "camelCase")]
pub(crate) enum NestedType {
    Struct {
        fields: Vec<SchemaField>,
    },
    Array {
        element_type: SchemaType,
        contains_null: bool,
    },
    Map {
        key_type: SchemaType,
        value_type: SchemaType,
        value_contains_null: bool,
    },
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct TableLayout {
    pub metadata: Metadata,
    pub protocol: Protocol,
    pub columns: Vec<SchemaField>,
    /// Every field is nullable here; NOT NULL is checked when writing.
    pub schema: SchemaRef,
    /// `schema` under the names that the data files use.
    pub stored: SchemaRef,
}

impl TableLayout {
    pub fn new(metadata: Metadata, protocol: Protocol) -> Result<Self> {
        protocol.check_readable()?;
        let NestedType::Struct { fields: columns } = serde_json::from_str(&metadata.schema_string).at("its schema")?
        else {
            return Err(Error::data("its schema is not a struct"));
        };
        let schema = |mapped| arrow_fields(&columns, mapped).map(|fields| Arc::new(Schema::new(fields)));
        Ok(Self {
            schema: schema(false)?,
            stored: schema(maps_columns(&metadata))?,
            metadata,
            protocol,
            columns,
        })
    }

    /// The layout of a table with this schema: a new one, or `old` with what it knows of the columns that stay.
    pub fn for_schema(old: Option<&Self>, schema: &Schema, partition_by: &[String]) -> Result<Self> {
        refuse_repeats(schema.fields().iter().map(|field| field.name().as_str()))?;
        let schema = types::storable_schema(schema)?;
        let mut metadata = old.map_or_else(new_metadata, |old| old.metadata.clone());
        metadata.partition_columns = partition_columns(&schema, partition_by)?;
        let last_id = metadata
            .configuration
            .get(LAST_COLUMN_ID)
            .and_then(|id| id.parse().ok());
        let mut ids = maps_columns(&metadata).then_some(last_id.unwrap_or(0));
        let fields = delta_columns(schema.fields(), old.map_or(&[], |old| &old.columns), &mut ids)?;
        if old.is_none_or(|old| old.columns != fields) {
            metadata.schema_string = serde_json::to_string(&NestedType::Struct { fields })?;
            metadata
                .configuration
                .extend(ids.map(|id| (LAST_COLUMN_ID.into(), id.to_string())));
        }
        let mut protocol = old.map_or_else(Protocol::basic, |old| old.protocol.clone());
        if metadata.schema_string.contains(":\"timestamp_ntz\"") {
            protocol = protocol.with_timestamp_ntz(old.is_some());
        }
        Self::new(metadata, protocol)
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

    pub fn check_writable(&self) -> Result<()> {
        if self
            .columns
            .iter()
            .any(|column| column.metadata.keys().any(|key| key.starts_with("delta.identity.")))
        {
            return Err(protocol::refusal("write", "the Delta feature identityColumns"));
        }
        self.protocol.check_writable()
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

fn maps_columns(metadata: &Metadata) -> bool {
    metadata
        .configuration
        .get("delta.columnMapping.mode")
        .is_some_and(|mode| !mode.eq_ignore_ascii_case("none"))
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

fn arrow_fields(columns: &[SchemaField], mapped: bool) -> Result<Fields> {
    let field = |column: &SchemaField| {
        let data_type = arrow_type(&column.kind, mapped).at(format_args!("column `{}`", column.name))?;
        let note = |key| column.metadata.get(key).filter(|_| mapped);
        let field = Field::new(
            note(PHYSICAL_NAME).and_then(Value::as_str).unwrap_or(&column.name),
            data_type,
            true,
        );
        Ok(field.with_metadata(
            note(COLUMN_ID)
                .map(|id| (PARQUET_FIELD_ID_META_KEY.into(), id.to_string()))
                .into_iter()
                .collect(),
        ))
    };
    columns.iter().map(field).collect()
}

fn arrow_type(kind: &SchemaType, mapped: bool) -> Result<DataType> {
    Ok(match kind {
        SchemaType::Primitive(name) if name == "void" => DataType::Utf8,
        SchemaType::Primitive(name) => {
            types::parse(name).map_err(|_| protocol::refusal("read", &format!("the type {name}")))?
        }
        SchemaType::Nested(nested) => match nested.as_ref() {
            NestedType::Struct { fields } => DataType::Struct(arrow_fields(fields, mapped)?),
            NestedType::Array { element_type, .. } => types::list_of(arrow_type(element_type, mapped)?),
            NestedType::Map {
                key_type, value_type, ..
            } => types::map_of(arrow_type(key_type, mapped)?, arrow_type(value_type, mapped)?),
        },
    })
}

/// `last_id` is set if columns are mapped, and each new one then gets an id and a physical name.
fn delta_columns(fields: &Fields, old: &[SchemaField], last_id: &mut Option<u64>) -> Result<Vec<SchemaField>> {
    let mut column = |field: &FieldRef| {
        let old = old.iter().find(|old| same_name(&old.name, field.name()));
        let kind = delta_kind(field.data_type(), old.map(|old| &old.kind), last_id)?;
        let mut metadata = old.map(|old| old.metadata.clone()).unwrap_or_default();
        if let (None, Some(id)) = (old, &mut *last_id) {
            *id += 1;
            metadata.extend([
                (COLUMN_ID.into(), (*id).into()),
                (PHYSICAL_NAME.into(), format!("col-{}", uuid::Uuid::new_v4()).into()),
            ]);
        }
        Ok(SchemaField {
            name: field.name().clone(),
            kind,
            nullable: old.is_none_or(|old| old.nullable),
            metadata,
        })
    };
    fields.iter().map(&mut column).collect()
}

fn delta_kind(data_type: &DataType, old: Option<&SchemaType>, last_id: &mut Option<u64>) -> Result<SchemaType> {
    let old = match old {
        Some(old) if arrow_type(old, false)? == *data_type => return Ok(old.clone()),
        Some(SchemaType::Nested(old)) => Some(old.as_ref()),
        _ => None,
    };
    Ok(SchemaType::Nested(Box::new(match data_type {
        DataType::Struct(fields) => NestedType::Struct {
            fields: delta_columns(
                fields,
                if let Some(NestedType::Struct { fields }) = old {
                    fields
                } else {
                    &[]
                },
                last_id,
            )?,
        },
        DataType::List(element) => {
            let old = if let Some(NestedType::Array { element_type, .. }) = old {
                Some(element_type)
            } else {
                None
            };
            NestedType::Array {
                element_type: delta_kind(element.data_type(), old, last_id)?,
                contains_null: true,
            }
        }
        DataType::Map(entries, _) => {
            let ((key, value), old) = (
                types::map_parts(entries)?,
                if let Some(NestedType::Map { value_type, .. }) = old {
                    Some(value_type)
                } else {
                    None
                },
            );
            NestedType::Map {
                key_type: delta_kind(key, None, last_id)?,
                value_type: delta_kind(value, old, last_id)?,
                value_contains_null: true,
            }
        }
        primitive => return Ok(SchemaType::Primitive(types::name(primitive))),
    })))
}
