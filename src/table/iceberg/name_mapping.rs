//! The name mapping, by which Iceberg's readers find the columns of files that have no field ids.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::schema::IcebergField;
use crate::error::Result;

/// The fields that only files have get ids from here up, which is below those that Iceberg reserves.
const FIRST_SPARE_ID: i64 = 2_000_000_000;

/// A name that a data file has and the schema lacks. Readers refuse a file that has a name with no mapping.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct FileOnlyName {
    /// The physical names of the fields around it. A field thus sorts before those inside it.
    pub parents: Vec<String>,
    pub name: String,
    /// The field of which it is another spelling, if it is one.
    pub field_id: Option<i64>,
}

#[derive(Serialize)]
struct MappedField {
    #[serde(rename = "field-id")]
    id: i64,
    names: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    fields: Vec<MappedField>,
}

/// The value of `schema.name-mapping.default`.
pub(super) fn name_mapping(columns: &[IcebergField], others: &BTreeSet<&FileOnlyName>) -> Result<String> {
    let mut mapping = mapped(columns);
    for (spare_id, other) in (FIRST_SPARE_ID..).zip(others) {
        add(&mut mapping, &other.parents, other, spare_id);
    }
    Ok(serde_json::to_string(&mapping)?)
}

fn mapped(fields: &[IcebergField]) -> Vec<MappedField> {
    let field = |field: &IcebergField| MappedField {
        id: field.id,
        names: vec![field.physical_name.clone()],
        fields: mapped(&field.children),
    };
    fields.iter().map(field).collect()
}

fn add(siblings: &mut Vec<MappedField>, parents: &[String], other: &FileOnlyName, spare_id: i64) {
    if let Some((parent, below)) = parents.split_first() {
        if let Some(parent) = siblings.iter_mut().find(|field| field.names.contains(parent)) {
            add(&mut parent.fields, below, other, spare_id);
        }
        return;
    }
    match siblings.iter().position(|field| Some(field.id) == other.field_id) {
        Some(position) => siblings[position].names.push(other.name.clone()),
        None => siblings.push(MappedField {
            id: spare_id,
            names: vec![other.name.clone()],
            fields: Vec::new(),
        }),
    }
}
