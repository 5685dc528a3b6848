//! Columns that a table's files may hold beside those of its schema.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef};
use datafusion::prelude::DataFrame;

use super::layout::TableLayout;
use crate::exec::columns::Columns;
use crate::types;

/// A column that is no part of the table's schema, and that files may hold.
#[derive(Debug, Clone, serde::Serialize, serde::Deserialize)]
pub(super) struct ExtraColumn {
    /// As a frame has it.
    pub field: FieldRef,
    pub name_in_files: String,
}

impl ExtraColumn {
    /// One whose values do not come from the files.
    pub fn computed(field: FieldRef) -> Self {
        Self {
            name_in_files: field.name().clone(),
            field,
        }
    }

    pub fn stored_field(&self) -> FieldRef {
        types::field(&self.name_in_files, self.field.data_type().clone())
    }
}

pub(super) fn extended(schema: &Schema, extra: impl Iterator<Item = FieldRef>) -> SchemaRef {
    let fields: Vec<FieldRef> = schema.fields().iter().cloned().chain(extra).collect();
    Arc::new(Schema::new_with_metadata(fields, schema.metadata().clone()))
}

/// Where change files are, with the slash that ends it.
pub(super) const CHANGE_FOLDER: &str = "_change_data/";

/// The carried column that makes a frame one of changes, to be written to change files.
pub(super) const CHANGE_TYPE: &str = "__limno_carried_change_type";

pub(super) const STORED_CHANGE_TYPE: &str = "_change_type";

pub(super) fn change_type_column() -> ExtraColumn {
    ExtraColumn {
        field: types::field(CHANGE_TYPE, DataType::Utf8),
        name_in_files: STORED_CHANGE_TYPE.into(),
    }
}

/// The carried column of stable ids. A null makes the row a new one.
pub(super) const ROW_ID: &str = "__limno_carried_row_id";

/// The carried column of the versions that last changed the rows. A null stands for the version being written.
pub(super) const ROW_VERSION: &str = "__limno_carried_row_version";

/// The hidden columns of [`ROW_ID`] and [`ROW_VERSION`]. There are none unless the table tracks rows.
pub(super) fn row_id_columns(layout: &TableLayout) -> Vec<ExtraColumn> {
    let column = |name: &str, property: &str| {
        Some(ExtraColumn {
            field: types::field(name, DataType::Int64),
            name_in_files: layout.property(property)?.into(),
        })
    };
    let id = column(ROW_ID, "delta.rowTracking.materializedRowIdColumnName");
    let version = column(ROW_VERSION, "delta.rowTracking.materializedRowCommitVersionColumnName");
    match (id, version) {
        (Some(id), Some(version)) if layout.tracks_rows() => vec![id, version],
        _ => Vec::new(),
    }
}

/// Those that are to be written with the rows of `frame`: the ones that it carries.
pub(super) fn carried_by(frame: &DataFrame, layout: &TableLayout) -> Vec<ExtraColumn> {
    let mut columns = row_id_columns(layout);
    columns.push(change_type_column());
    columns.retain(|column| frame.field(column.field.name()).is_ok());
    columns
}
