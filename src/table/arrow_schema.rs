//! The three Arrow schemas of a table: that of its rows, that which is looked for in its files, and that of new files.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};
use parquet::arrow::PARQUET_FIELD_ID_META_KEY;
use serde_json::Value;

use super::schema::{COLUMN_ID, NestedType, SchemaField, SchemaType, primitive_type};
use crate::error::{At, Result};
use crate::parquet::{resolve, variant};
use crate::types;

/// How the columns of data files are found.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum ColumnMapping {
    None,
    Name,
    Id,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum SchemaForm {
    /// As rows have it: every field may be null, and a variant is JSON text.
    Rows,
    /// The same, but a variant keeps its bytes.
    Copying,
    /// With physical names and ids, for [`resolve`].
    Reading(ColumnMapping),
    /// With physical names and ids, required where the table says so, and without `void` fields.
    Writing(ColumnMapping),
}

impl SchemaForm {
    pub fn schema(self, columns: &[SchemaField]) -> Result<SchemaRef> {
        // Readers take an optional column for a required one, and it is the kind that is encoded fastest.
        let column = |column| Ok(self.field(column)?.with_nullable(true));
        Ok(Arc::new(Schema::new(
            columns.iter().map(column).collect::<Result<Fields>>()?,
        )))
    }

    fn field(self, field: &SchemaField) -> Result<Field> {
        let is_written_with_ids = matches!(self, Self::Writing(mapping) if mapping != ColumnMapping::None);
        let written_id = field
            .metadata
            .get(COLUMN_ID)
            .and_then(Value::as_i64)
            .filter(|_| is_written_with_ids);
        let data_type = self
            .data_type(&field.kind, written_id)
            .at(format_args!("column `{}`", field.name))?;
        let (Self::Reading(mapping) | Self::Writing(mapping)) = self else {
            return Ok(Field::new(&field.name, data_type, true));
        };
        let is_mapped = mapping != ColumnMapping::None;
        let mut metadata = HashMap::new();
        if let Some(id) = field.metadata.get(COLUMN_ID).filter(|_| is_mapped) {
            metadata.insert(PARQUET_FIELD_ID_META_KEY.to_string(), id.to_string());
        }
        if matches!(self, Self::Reading(_)) {
            let by = if mapping == ColumnMapping::Id {
                resolve::BY_ID
            } else {
                resolve::BY_NAME
            };
            metadata.insert(resolve::MATCH.to_string(), by.to_string());
        }
        let name = field.physical_name(is_mapped);
        Ok(Field::new(name, data_type, self.allows_null(field.nullable)).with_metadata(metadata))
    }

    fn allows_null(self, declared: bool) -> bool {
        declared || !matches!(self, Self::Writing(_))
    }

    /// With `id`, which is that of the field of this type, the parts of a list or a map get ids too.
    fn data_type(self, kind: &SchemaType, id: Option<i64>) -> Result<DataType> {
        let nested = match (kind, self) {
            (SchemaType::Nested(nested), _) => nested,
            (_, Self::Copying) if kind.is("variant") => return types::storable(&variant::stored_type()),
            (_, Self::Reading(_) | Self::Writing(_)) if kind.is("variant") => return Ok(variant::stored_type()),
            (_, Self::Writing(_)) if kind.is("void") => return Ok(DataType::Null),
            (SchemaType::Primitive(name), _) => return primitive_type(name),
        };
        let part = |name: &str, kind: &SchemaType, nullable: bool| -> Result<FieldRef> {
            let id = id.and_then(|id| part_id(id, name));
            let metadata = id.map(|id| (PARQUET_FIELD_ID_META_KEY.to_string(), id.to_string()));
            let field = Field::new(name, self.data_type(kind, id)?, nullable);
            Ok(Arc::new(field.with_metadata(metadata.into_iter().collect())))
        };
        Ok(match nested.as_ref() {
            NestedType::Struct { fields } => {
                let positions = match self {
                    Self::Writing(_) => positions_in_files(fields, |_| true),
                    _ => (0..fields.len()).collect(),
                };
                let fields = positions.into_iter().map(|position| self.field(&fields[position]));
                DataType::Struct(fields.collect::<Result<_>>()?)
            }
            NestedType::Array {
                element_type,
                contains_null,
            } => DataType::List(part("element", element_type, self.allows_null(*contains_null))?),
            NestedType::Map {
                key_type,
                value_type,
                value_contains_null,
            } => {
                let key = part("key", key_type, false)?;
                let value = part("value", value_type, self.allows_null(*value_contains_null))?;
                let entry = DataType::Struct(vec![key, value].into());
                DataType::Map(Arc::new(Field::new("key_value", entry, false)), false)
            }
        })
    }
}

/// The field id of the `element`, `key` or `value` of a list or a map that has the id `parent`.
///
/// Delta's readers need none, and Iceberg's do in a file that has any ids. It has a bit that Delta's own ids lack, then
/// the id of the nearest field of a struct, then a 1 and a bit for each step from there. Nothing if those do not fit.
pub(super) fn part_id(parent: i64, part: &str) -> Option<i64> {
    const FIRST: i64 = 1 << 30;
    const PATHS: i64 = 1 << 9;
    const FIELDS: i64 = 1 << 20;
    let (field, path) = if parent < FIRST {
        (parent, 1)
    } else {
        ((parent - FIRST) / PATHS, parent % PATHS)
    };
    let path = path * 2 + i64::from(part == "value");
    ((0..FIELDS).contains(&field) && path < PATHS).then(|| FIRST + field * PATHS + path)
}

/// The positions of those `wanted` fields that a file holds. `void` ones are left out, unless nothing would be left.
pub(super) fn positions_in_files(fields: &[SchemaField], wanted: impl Fn(&SchemaField) -> bool) -> Vec<usize> {
    let mut positions: Vec<usize> = (0..fields.len())
        .filter(|position| wanted(&fields[*position]))
        .collect();
    let has_values = |position: &usize| !fields[*position].kind.is("void");
    if positions.iter().any(has_values) {
        positions.retain(has_values);
    }
    positions
}
