//! Fits new rows to the table that they join, or refuses them by the name of the column.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef, Fields, Schema};
use datafusion::prelude::DataFrame;

use super::WriteOptions;
use crate::error::{Error, Result, some_of};
use crate::exec::columns::Columns;
use crate::exec::operators::counter::{BadRowAction, RowCounter};
use crate::exec::operators::retype::{Retyping, align, retype};
use crate::table::Table;
use crate::table::layout::TableLayout;
use crate::types;
use crate::types::names::{field_of, find, same_name};

/// The layout of a table whose rows are replaced. Unless told otherwise, it stays partitioned by the columns that remain.
pub(super) fn replace(
    old: Option<&Table>,
    frame: DataFrame,
    write: &WriteOptions,
    renamed: &[Vec<(String, String)>],
) -> Result<FittedRows> {
    let rename = |name: String, step: &Vec<(String, String)>| {
        step.iter()
            .find(|(old, _)| same_name(old, &name))
            .map_or(name, |(_, new)| new.clone())
    };
    let mut kept: Vec<String> = old
        .iter()
        .flat_map(|old| old.layout.partition_by())
        .map(|name| renamed.iter().fold(name.clone(), rename))
        .collect();
    kept.retain(|name| frame.field(name).is_ok());
    kept.truncate(frame.names().len().saturating_sub(1));
    let partition_by = if write.partition_by.is_empty() {
        &kept
    } else {
        &write.partition_by
    };
    let old_layout = old.map(|old| old.layout.as_ref());
    let layout = Arc::new(TableLayout::for_schema(
        old_layout,
        frame.schema().as_arrow(),
        partition_by,
    )?);
    Ok(FittedRows {
        frame,
        layout,
        misfits: None,
        warning: None,
    })
}

pub(super) struct FittedRows {
    /// With the table's names and types, and only the columns that the source has.
    pub frame: DataFrame,
    pub layout: Arc<TableLayout>,
    /// Holds the rows whose values did not fit.
    pub misfits: Option<Arc<RowCounter>>,
    pub warning: Option<String>,
}

pub(super) fn extend(
    table: &Table,
    frame: DataFrame,
    write: &WriteOptions,
    action: BadRowAction,
) -> Result<FittedRows> {
    let (old, partition_by) = (table.schema(), table.layout.partition_by());
    if !write.partition_by.is_empty()
        && (write.partition_by.len() != partition_by.len()
            || !write.partition_by.iter().all(|name| table.layout.is_partition(name)))
    {
        let actual = if partition_by.is_empty() {
            "not partitioned".into()
        } else {
            format!("partitioned by {}", partition_by.join(", "))
        };
        return Err(Error::data(format!("{} is {actual}", table.location))
            .with_hint("leave --partition-by out, or rewrite the table with --mode overwrite"));
    }
    let mut fields = old.fields().to_vec();
    for new in frame.schema().fields() {
        match fields.iter_mut().find(|field| same_name(field.name(), new.name())) {
            // In a table that was made from a header alone, no value has chosen a type yet.
            Some(field) if table.files.is_empty() && *field.data_type() == DataType::Utf8 => {
                *field = types::field(field.name(), new.data_type().clone())
            }
            Some(field) => {
                *field = types::field(
                    field.name(),
                    admit(field.data_type(), new.data_type(), field.name(), write.merge_schema)?,
                )
            }
            None if write.merge_schema => fields.push(new.clone()),
            None => {
                let near = field_of(&old, new.name()).err().and_then(|error| {
                    error
                        .hint()
                        .filter(|hint| hint.starts_with("did"))
                        .map(|hint| format!("{hint} Otherwise "))
                });
                return Err(unknown(new.name(), near.unwrap_or_default()));
            }
        }
    }
    let layout = Arc::new(TableLayout::for_schema(
        Some(&table.layout),
        &Schema::new(fields),
        partition_by,
    )?);
    let retyping = |new: &FieldRef| {
        find(&layout.schema, new.name())
            .filter(|wanted| wanted.data_type() != new.data_type())
            .map(|wanted| Retyping::exact(new.name(), wanted.data_type()))
    };
    let retypings = frame.schema().fields().iter().filter_map(retyping).collect();
    let (frame, misfits) = retype(frame, retypings, Some(action))?;
    let (present, lacking): (Vec<&FieldRef>, Vec<&FieldRef>) = layout
        .schema
        .fields()
        .iter()
        .partition(|field| frame.field(field.name()).is_ok());
    let frame = align(frame, &Schema::new(present.into_iter().cloned().collect::<Fields>()))?;
    let lacking: Vec<String> = lacking.iter().map(|field| format!("`{}`", field.name())).collect();
    let warning =
        (!lacking.is_empty()).then(|| format!("the source lacks {}; new rows are null there", some_of(&lacking, 10)));
    Ok(FittedRows {
        frame,
        layout,
        misfits,
        warning,
    })
}

fn unknown(column: &str, near: String) -> Error {
    Error::data(format!("the table has no column `{column}`")).with_hint(format!("{near}--merge-schema adds it"))
}

/// The type that a column has once it has taken values of type `new`: its own, with any new fields of a struct.
fn admit(old: &DataType, new: &DataType, path: &str, merge: bool) -> Result<DataType> {
    Ok(match (old, new) {
        (DataType::Struct(old), DataType::Struct(new)) => {
            let mut fields = old.to_vec();
            for new in new {
                let path = format!("{path}.{}", new.name());
                match fields.iter_mut().find(|field| same_name(field.name(), new.name())) {
                    Some(field) => {
                        *field = types::field(field.name(), admit(field.data_type(), new.data_type(), &path, merge)?)
                    }
                    None if merge => fields.push(new.clone()),
                    None => return Err(unknown(&path, String::new())),
                }
            }
            DataType::Struct(fields.into())
        }
        (DataType::List(old), DataType::List(new)) => {
            types::list_of(admit(old.data_type(), new.data_type(), path, merge)?)
        }
        _ if types::common(old, new).is_some() => old.clone(),
        _ => {
            let (old, new) = (types::name(old), types::name(new));
            let hint = format!(
                "convert the source with --types '{path}={old}', or the table with `limno apply TABLE cast --types '{path}={new}'`"
            );
            return Err(Error::data(format!(
                "column `{path}` is {old} in the table, and {new} in the source"
            ))
            .with_hint(hint));
        }
    })
}
