//! A table's schema and partitioning, with the field ids that Iceberg goes by.

use std::collections::BTreeMap;

use arrow::datatypes::DataType;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::values::iceberg_type;
use crate::error::{At, Error, Result};
use crate::table::arrow_schema::part_id;
use crate::table::layout::TableLayout;
use crate::table::schema::{COLUMN_ID, NestedType, SchemaField, SchemaType, primitive_type};

/// A partition field has this id plus that of its column.
const PARTITION_IDS: i64 = 999;

/// A column, a field of a struct, or a part of a list or a map.
pub(super) struct IcebergField {
    pub id: i64,
    pub name: String,
    /// Its name in data files.
    pub physical_name: String,
    pub kind: IcebergKind,
    pub children: Vec<IcebergField>,
    comment: Option<String>,
}

pub(super) enum IcebergKind {
    Primitive(DataType),
    Struct,
    List,
    Map,
}

/// The ids that limno has given out. A field keeps its id for as long as it keeps its name in files and its type.
/// With column mapping, it has the id that it has in files instead.
#[derive(Default, Clone, Serialize, Deserialize)]
pub(super) struct FieldIds {
    pub last: i64,
    by_path: BTreeMap<String, i64>,
}

pub(super) struct IcebergSchema {
    /// One for each column of the table.
    pub columns: Vec<IcebergField>,
    /// The positions of the partition columns.
    pub partition_by: Vec<usize>,
    pub ids: FieldIds,
}

impl IcebergSchema {
    pub fn of(layout: &TableLayout, earlier: &FieldIds) -> Result<Self> {
        let is_mapped = layout.maps_columns();
        let mut assigner = IdAssigner {
            earlier,
            is_mapped,
            ids: FieldIds {
                last: earlier.last,
                by_path: BTreeMap::new(),
            },
        };
        let columns = assigner.struct_fields(&layout.columns, "")?;
        let positions = layout.partition_by().iter().map(|name| layout.schema.index_of(name));
        Ok(Self {
            columns,
            partition_by: positions.collect::<Result<_, _>>()?,
            ids: assigner.ids,
        })
    }

    pub fn fields_json(&self) -> Value {
        self.columns.iter().map(IcebergField::json).collect()
    }

    /// The fields of the partition spec.
    pub fn partition_json(&self) -> Value {
        let field = |position: &usize| {
            let column = &self.columns[*position];
            json!({ "name": column.name, "transform": "identity", "source-id": column.id, "field-id": column.partition_id() })
        };
        self.partition_by.iter().map(field).collect()
    }

    pub fn last_partition_id(&self) -> i64 {
        let ids = self
            .partition_by
            .iter()
            .map(|position| self.columns[*position].partition_id());
        ids.max().unwrap_or(PARTITION_IDS)
    }
}

impl IcebergField {
    pub fn partition_id(&self) -> i64 {
        PARTITION_IDS + self.id
    }

    /// Whether it, or a field below it, has this id.
    pub fn has_id(&self, id: i64) -> bool {
        self.id == id || self.children.iter().any(|child| child.has_id(id))
    }

    /// Nothing is required, since Iceberg's readers would refuse the optional columns of Delta's files.
    fn json(&self) -> Value {
        let mut field = json!({ "id": self.id, "name": self.name, "required": false, "type": self.type_json() });
        if let Some(comment) = &self.comment {
            field["doc"] = comment.as_str().into();
        }
        field
    }

    fn type_json(&self) -> Value {
        let mut nested = match &self.kind {
            IcebergKind::Primitive(data_type) => return iceberg_type(data_type).into(),
            IcebergKind::Struct => {
                let fields: Value = self.children.iter().map(Self::json).collect();
                return json!({ "type": "struct", "fields": fields });
            }
            IcebergKind::List => json!({ "type": "list", "element-required": false }),
            IcebergKind::Map => json!({ "type": "map", "value-required": false }),
        };
        for part in &self.children {
            nested[format!("{}-id", part.name)] = part.id.into();
            nested[&part.name] = part.type_json();
        }
        nested
    }
}

struct IdAssigner<'a> {
    earlier: &'a FieldIds,
    is_mapped: bool,
    ids: FieldIds,
}

impl IdAssigner<'_> {
    fn struct_fields(&mut self, fields: &[SchemaField], parent: &str) -> Result<Vec<IcebergField>> {
        let mut converted = Vec::new();
        for field in fields {
            let stored_id = field.metadata.get(COLUMN_ID).and_then(Value::as_i64);
            let stored_id = stored_id.filter(|_| self.is_mapped);
            let stored = self.field(field.physical_name(self.is_mapped), &field.kind, stored_id, parent);
            converted.push(IcebergField {
                name: field.name.clone(),
                comment: field.text_metadata("comment").map(String::from),
                ..stored.at(format_args!("column `{}`", field.name))?
            });
        }
        Ok(converted)
    }

    fn field(&mut self, name: &str, kind: &SchemaType, stored_id: Option<i64>, parent: &str) -> Result<IcebergField> {
        if kind.is("variant") {
            return Err(Error::unsupported("version 2 of Iceberg has no type for a variant")
                .with_hint("`limno ingest` the table into a new one, where the column is JSON text, and sync that"));
        }
        let (iceberg_kind, label) = match kind.nested() {
            Some(NestedType::Struct { .. }) => (IcebergKind::Struct, "struct".into()),
            Some(NestedType::Array { .. }) => (IcebergKind::List, "list".into()),
            Some(NestedType::Map { .. }) => (IcebergKind::Map, "map".into()),
            None => (IcebergKind::Primitive(primitive_type(&kind.name())?), kind.name()),
        };
        let path = format!("{parent}/{}:{label}", name.replace('%', "%25").replace('/', "%2F"));
        let id = match (stored_id, self.is_mapped) {
            (Some(id), _) => id,
            (None, false) => self.id_of(&path),
            (None, true) => {
                return Err(Error::unsupported(
                    "it has no field id, or lists and maps more than 8 deep",
                ));
            }
        };
        self.ids.last = self.ids.last.max(id);
        let mut part =
            |name: &str, kind: &SchemaType| self.field(name, kind, stored_id.and_then(|id| part_id(id, name)), &path);
        let children = match kind.nested() {
            Some(NestedType::Array { element_type, .. }) => vec![part("element", element_type)?],
            Some(NestedType::Map {
                key_type, value_type, ..
            }) => vec![part("key", key_type)?, part("value", value_type)?],
            Some(NestedType::Struct { fields }) => self.struct_fields(fields, &path)?,
            None => Vec::new(),
        };
        Ok(IcebergField {
            id,
            name: name.into(),
            physical_name: name.into(),
            kind: iceberg_kind,
            children,
            comment: None,
        })
    }

    fn id_of(&mut self, path: &str) -> i64 {
        let id = self.earlier.by_path.get(path).copied().unwrap_or(self.ids.last + 1);
        self.ids.by_path.insert(path.into(), id);
        id
    }
}
