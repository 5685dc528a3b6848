//! A schema as Delta's log spells it, and how one follows from the Arrow schema of new rows.

use arrow::datatypes::{DataType, Fields};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::protocol;
use crate::error::Result;
use crate::types;
use crate::types::names::same_name;

const PHYSICAL_NAME: &str = "delta.columnMapping.physicalName";
pub(super) const COLUMN_ID: &str = "delta.columnMapping.id";
/// Where Spark notes that a string is a `char(n)` or a `varchar(n)`.
pub(super) const TEXT_TYPE: &str = "__CHAR_VARCHAR_TYPE_STRING";
pub(super) const TYPE_CHANGES: &str = "delta.typeChanges";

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

impl SchemaField {
    pub fn text_metadata(&self, key: &str) -> Option<&str> {
        self.metadata.get(key)?.as_str()
    }

    /// Its name in data files, statistics and partition values.
    pub fn physical_name(&self, is_mapped: bool) -> &str {
        self.text_metadata(PHYSICAL_NAME)
            .filter(|_| is_mapped)
            .unwrap_or(&self.name)
    }

    pub fn generation_expression(&self) -> Option<&str> {
        self.text_metadata("delta.generationExpression")
    }

    pub fn default_expression(&self) -> Option<&str> {
        self.text_metadata("CURRENT_DEFAULT")
    }

    pub fn is_identity(&self) -> bool {
        self.metadata.contains_key("delta.identity.step")
    }

    /// Whether the table has a value for it in rows that bring none.
    pub fn is_computed(&self) -> bool {
        self.generation_expression().is_some() || self.default_expression().is_some() || self.is_identity()
    }
}

impl SchemaType {
    /// Whether it is the primitive type of this name.
    pub fn is(&self, name: &str) -> bool {
        matches!(self, Self::Primitive(own) if own == name)
    }

    /// Whether it is, or at any depth holds, the primitive type of this name.
    pub fn contains(&self, name: &str) -> bool {
        let Self::Nested(nested) = self else {
            return self.is(name);
        };
        match nested.as_ref() {
            NestedType::Struct { fields } => fields.iter().any(|field| field.kind.contains(name)),
            NestedType::Array { element_type, .. } => element_type.contains(name),
            NestedType::Map {
                key_type, value_type, ..
            } => key_type.contains(name) || value_type.contains(name),
        }
    }

    pub fn nested(&self) -> Option<&NestedType> {
        match self {
            Self::Nested(nested) => Some(nested),
            Self::Primitive(_) => None,
        }
    }

    pub fn struct_fields(&self) -> Option<&[SchemaField]> {
        match self.nested()? {
            NestedType::Struct { fields } => Some(fields),
            _ => None,
        }
    }

    /// The fields of each struct that it is or holds, at any depth.
    pub fn structs(&self) -> Vec<&[SchemaField]> {
        match self.nested() {
            None => Vec::new(),
            Some(NestedType::Struct { fields }) => structs_of(fields),
            Some(NestedType::Array { element_type, .. }) => element_type.structs(),
            Some(NestedType::Map {
                key_type, value_type, ..
            }) => [key_type.structs(), value_type.structs()].concat(),
        }
    }

    /// As `detail` shows it, such as `array<string>`.
    pub fn name(&self) -> String {
        let nested = match self {
            Self::Primitive(name) => return name.replace(' ', ""),
            Self::Nested(nested) => nested,
        };
        match nested.as_ref() {
            NestedType::Struct { fields } => {
                let fields: Vec<String> = fields
                    .iter()
                    .map(|field| format!("{}:{}", field.name, field.kind.name()))
                    .collect();
                format!("struct<{}>", fields.join(","))
            }
            NestedType::Array { element_type, .. } => format!("array<{}>", element_type.name()),
            NestedType::Map {
                key_type, value_type, ..
            } => format!("map<{},{}>", key_type.name(), value_type.name()),
        }
    }
}

/// These fields, and those of each struct below them.
pub(super) fn structs_of(fields: &[SchemaField]) -> Vec<&[SchemaField]> {
    let below = fields.iter().flat_map(|field| field.kind.structs());
    std::iter::once(fields).chain(below).collect()
}

/// The type in which rows have a primitive type. A `variant` is JSON text, and a `void` is text that is always null.
pub(super) fn primitive_type(name: &str) -> Result<DataType> {
    match name {
        "variant" | "void" => Ok(DataType::Utf8),
        _ => types::parse(name).map_err(|_| protocol::refusal("read", &format!("the type {name}"))),
    }
}

/// Delta's fields for Arrow's. Those that are in `old` keep all that was declared of them.
pub(super) fn evolve(fields: &Fields, old: &[SchemaField]) -> Result<Vec<SchemaField>> {
    let mut evolved = Vec::new();
    for field in fields {
        let old = old.iter().find(|old| same_name(&old.name, field.name()));
        let kind = evolve_type(field.data_type(), old.map(|old| &old.kind))?;
        let mut metadata = old.map(|old| old.metadata.clone()).unwrap_or_default();
        // A column takes another primitive type only when all its files are written anew.
        if old.is_some_and(|old| old.kind != kind && (old.kind.nested().is_none() || kind.nested().is_none())) {
            metadata.retain(|key, _| key != TYPE_CHANGES && key != TEXT_TYPE);
        }
        evolved.push(SchemaField {
            name: field.name().clone(),
            kind,
            nullable: old.is_none_or(|old| old.nullable),
            metadata,
        });
    }
    Ok(evolved)
}

fn evolve_type(data_type: &DataType, old: Option<&SchemaType>) -> Result<SchemaType> {
    let nested = match (data_type, old.and_then(SchemaType::nested)) {
        (DataType::Struct(fields), _) => NestedType::Struct {
            fields: evolve(fields, old.and_then(SchemaType::struct_fields).unwrap_or_default())?,
        },
        (
            DataType::List(element),
            Some(NestedType::Array {
                element_type,
                contains_null,
            }),
        ) => NestedType::Array {
            element_type: evolve_type(element.data_type(), Some(element_type))?,
            contains_null: *contains_null,
        },
        (DataType::List(element), _) => NestedType::Array {
            element_type: evolve_type(element.data_type(), None)?,
            contains_null: true,
        },
        (DataType::Map(entries, _), old) => {
            let (key, value) = types::map_parts(entries)?;
            let (old_key, old_value, value_contains_null) = match old {
                Some(NestedType::Map {
                    key_type,
                    value_type,
                    value_contains_null,
                }) => (Some(key_type), Some(value_type), *value_contains_null),
                _ => (None, None, true),
            };
            NestedType::Map {
                key_type: evolve_type(key, old_key)?,
                value_type: evolve_type(value, old_value)?,
                value_contains_null,
            }
        }
        (primitive, _) => {
            let name = match old {
                Some(SchemaType::Primitive(name)) if primitive_type(name)? == *primitive => name.clone(),
                _ => types::name(primitive),
            };
            return Ok(SchemaType::Primitive(name));
        }
    };
    Ok(SchemaType::Nested(Box::new(nested)))
}

/// Gives each field that has no id the one after `last_id`, and the physical name that `physical_name` makes of its name.
pub(super) fn assign_ids(fields: &mut [SchemaField], last_id: &mut u64, physical_name: fn(&str) -> String) {
    for field in fields {
        if !field.metadata.contains_key(COLUMN_ID) {
            *last_id += 1;
            field.metadata.insert(COLUMN_ID.into(), (*last_id).into());
            field
                .metadata
                .insert(PHYSICAL_NAME.into(), physical_name(&field.name).into());
        }
        assign_ids_within(&mut field.kind, last_id, physical_name);
    }
}

fn assign_ids_within(kind: &mut SchemaType, last_id: &mut u64, physical_name: fn(&str) -> String) {
    let SchemaType::Nested(nested) = kind else { return };
    match nested.as_mut() {
        NestedType::Struct { fields } => assign_ids(fields, last_id, physical_name),
        NestedType::Array { element_type, .. } => assign_ids_within(element_type, last_id, physical_name),
        NestedType::Map {
            key_type, value_type, ..
        } => {
            assign_ids_within(key_type, last_id, physical_name);
            assign_ids_within(value_type, last_id, physical_name);
        }
    }
}

/// Reads a list of columns as a table property has it: ``a, b.c, `d e` ``. Each comes as the names on its path.
pub(super) fn parse_paths(list: &str) -> Vec<Vec<String>> {
    let mut paths = Vec::new();
    let mut path = Vec::new();
    let mut name = String::new();
    let mut is_quoted = false;
    let mut letters = list.chars().chain([',']).peekable();
    while let Some(letter) = letters.next() {
        match letter {
            '`' if is_quoted && letters.next_if_eq(&'`').is_some() => name.push('`'),
            '`' => is_quoted = !is_quoted,
            _ if is_quoted => name.push(letter),
            '.' => path.push(std::mem::take(&mut name)),
            ',' if path.is_empty() && name.is_empty() => {}
            ',' => {
                path.push(std::mem::take(&mut name));
                paths.push(std::mem::take(&mut path));
            }
            _ if letter.is_whitespace() => {}
            _ => name.push(letter),
        }
    }
    paths
}

/// The inverse of [`parse_paths`].
pub(super) fn paths_text(paths: &[Vec<String>]) -> String {
    let quoted = |name: &String| format!("`{}`", name.replace('`', "``"));
    let path = |path: &Vec<String>| path.iter().map(quoted).collect::<Vec<_>>().join(".");
    paths.iter().map(path).collect::<Vec<_>>().join(",")
}

/// The field at a path through structs. With `is_mapped`, the path has physical names.
pub(super) fn field_at<'a>(fields: &'a [SchemaField], path: &[String], is_mapped: bool) -> Option<&'a SchemaField> {
    let (name, below) = path.split_first()?;
    let field = fields
        .iter()
        .find(|field| same_name(field.physical_name(is_mapped), name))?;
    if below.is_empty() {
        return Some(field);
    }
    field_at(field.kind.struct_fields()?, below, is_mapped)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn backticks_keep_dots_commas_and_spaces_in_a_name() {
        let paths = parse_paths(" a, b.c ,`d.e, f`.`g``h`");
        assert_eq!(paths, [vec!["a"], vec!["b", "c"], vec!["d.e, f", "g`h"]]);
        assert_eq!(parse_paths(&paths_text(&paths)), paths);
        assert!(parse_paths("").is_empty());
    }
}
