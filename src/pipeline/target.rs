//! Fits new rows to the table that they join, or refuses them by the name of the column.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef, Schema};
use datafusion::prelude::DataFrame;

use super::WriteOptions;
use crate::error::{At, Error, Result, some_of};

use crate::exec::operators::counter::{BadRowAction, RowCounter};
use crate::exec::operators::retype::{Retyping, align, retype};
use crate::options::Pair;
use crate::table::layout::TableLayout;
use crate::table::{Table, properties};
use crate::types;
use crate::types::names::{field_of, find, is_carried, refuse_repeats, same_name};

/// The layout of a table whose rows are replaced by a source's. The columns that the table computes stay, even if the
/// source lacks them.
pub(super) fn overwrite(
    old: Option<&Table>,
    frame: DataFrame,
    write: &WriteOptions,
    renamed: &[Vec<(String, String)>],
) -> Result<FittedRows> {
    let mut fields = own_fields(&frame);
    if let Some(old) = old {
        let is_lacking = |name: &str| find(frame.schema().as_arrow(), name).is_none();
        let is_gone = |word: &str| {
            old.layout
                .column(word)
                .is_some_and(|input| !input.is_computed() && is_lacking(word))
        };
        for (position, column) in old.layout.columns.iter().enumerate() {
            let inputs = column.generation_expression().unwrap_or_default();
            if column.is_computed() && is_lacking(&column.name) && !names_in(inputs).any(is_gone) {
                fields.insert(position.min(fields.len()), old.layout.schema.fields()[position].clone());
            }
        }
    }
    // The steps renamed the source's columns, which are the table's only where the table does not have the new name yet.
    let is_tables = |(_, new): &&(String, String)| old.is_some_and(|old| old.layout.column(new).is_none());
    let renamed: Vec<Vec<_>> = renamed
        .iter()
        .map(|step| step.iter().filter(is_tables).cloned().collect())
        .collect();
    with_fields(old, frame, &Schema::new(fields), write, &renamed)
}

/// The words of an expression that may name columns.
fn names_in(sql: &str) -> impl Iterator<Item = &str> {
    let outside_text = sql.split('\'').step_by(2);
    let pieces = outside_text.flat_map(|code| code.split('`').enumerate());
    pieces.flat_map(|(position, piece)| {
        let is_quoted = position % 2 == 1;
        piece.split(move |letter: char| !is_quoted && !letter.is_alphanumeric() && letter != '_')
    })
}

/// The layout of a table whose rows are replaced by what steps made of them.
pub(super) fn replace(
    old: Option<&Table>,
    frame: DataFrame,
    write: &WriteOptions,
    renamed: &[Vec<(String, String)>],
) -> Result<FittedRows> {
    let schema = Schema::new(own_fields(&frame));
    with_fields(old, frame, &schema, write, renamed)
}

/// Unless told otherwise, the table stays partitioned by the columns that remain.
fn with_fields(
    old: Option<&Table>,
    frame: DataFrame,
    schema: &Schema,
    write: &WriteOptions,
    renamed: &[Vec<(String, String)>],
) -> Result<FittedRows> {
    let mut old = old.map(|old| TableLayout::clone(&old.layout));
    for step in renamed {
        old = old.map(|old| old.renamed(step)).transpose()?;
    }
    let mut partition_by = write.partition_by.clone();
    if let Some(old) = old.as_ref().filter(|_| partition_by.is_empty()) {
        for name in old.partition_by() {
            if find(schema, name).is_some() && !partition_by.contains(name) {
                partition_by.push(name.clone());
            }
        }
        partition_by.truncate(schema.fields().len().saturating_sub(1));
    }
    let layout = TableLayout::for_schema(old.as_ref(), schema, &partition_by)?;
    Ok(FittedRows {
        frame,
        layout: with_properties(&layout, write)?,
        misfits: None,
        warning: None,
    })
}

fn with_properties(layout: &TableLayout, write: &WriteOptions) -> Result<Arc<TableLayout>> {
    Ok(Arc::new(properties::set(
        layout,
        &Pair::split(&write.property, "property")?,
    )?))
}

/// The columns that are for the table, which the carried ones are not.
fn own_fields(frame: &DataFrame) -> Vec<FieldRef> {
    let fields = frame.schema().fields().iter();
    fields.filter(|field| !is_carried(field.name())).cloned().collect()
}

pub(super) struct FittedRows {
    /// With the table's names and types, and only the columns that the source has.
    pub frame: DataFrame,
    pub layout: Arc<TableLayout>,
    /// Holds the rows whose values did not fit.
    pub misfits: Option<Arc<RowCounter>>,
    pub warning: Option<String>,
}

/// The layout of a table that keeps rows and gains these, and the rows in its types.
pub(super) fn extend(
    table: &Table,
    frame: DataFrame,
    write: &WriteOptions,
    action: BadRowAction,
) -> Result<FittedRows> {
    refuse_other_partitioning(table, write)?;
    let incoming = own_fields(&frame);
    let schema = extended_schema(table, &incoming, write.merge_schema)?;
    let layout = TableLayout::for_schema(Some(&table.layout), &schema, table.layout.partition_by())?;
    let layout = with_properties(&layout, write)?;
    let retyping = |new: &FieldRef| {
        find(&layout.schema, new.name())
            .filter(|wanted| wanted.data_type() != new.data_type())
            .map(|wanted| Retyping::exact(new.name(), wanted.data_type()))
    };
    let (frame, misfits) = retype(frame, incoming.iter().filter_map(retyping).collect(), Some(action))?;

    let mut present = Vec::new();
    let mut lacking = Vec::new();
    for (field, column) in layout.schema.fields().iter().zip(&layout.columns) {
        if find(frame.schema().as_arrow(), field.name()).is_some() {
            present.push(field.clone());
        } else if !column.is_computed() && !column.kind.is("void") {
            lacking.push(format!("`{}`", field.name()));
        }
    }
    present.extend(
        frame
            .schema()
            .fields()
            .iter()
            .filter(|field| is_carried(field.name()))
            .cloned(),
    );
    let warning = format!("the source lacks {}; new rows are null there", some_of(&lacking, 10));
    Ok(FittedRows {
        frame: align(frame, &Schema::new(present))?,
        layout,
        misfits,
        warning: Some(warning).filter(|_| !lacking.is_empty()),
    })
}

fn refuse_other_partitioning(table: &Table, write: &WriteOptions) -> Result<()> {
    let own = table.layout.partition_by();
    let asked = &write.partition_by;
    if asked.is_empty() || (asked.len() == own.len() && asked.iter().all(|name| table.layout.is_partition(name))) {
        return Ok(());
    }
    let actual = if own.is_empty() {
        "not partitioned".into()
    } else {
        format!("partitioned by {}", own.join(", "))
    };
    let error = Error::data(format!("{} is {actual}", table.location));
    Err(error.with_hint("leave --partition-by out, or rewrite the table with --mode overwrite"))
}

/// The table's columns once it has taken these.
fn extended_schema(table: &Table, incoming: &[FieldRef], merge: bool) -> Result<Schema> {
    let old = table.schema();
    let mut fields = old.fields().to_vec();
    for new in incoming {
        let Some(position) = old
            .fields()
            .iter()
            .position(|field| same_name(field.name(), new.name()))
        else {
            if !merge {
                let hint = field_of(&old, new.name())
                    .err()
                    .and_then(|error| error.hint().map(String::from));
                let near = hint
                    .filter(|hint| hint.starts_with("did"))
                    .map(|hint| format!("{hint} Otherwise "));
                return Err(unknown(new.name(), near.unwrap_or_default()));
            }
            fields.push(new.clone());
            continue;
        };
        let column = &table.layout.columns[position];
        let data_type = if column.kind.is("variant") || column.kind.is("void") {
            // Any value has a form as JSON, and any type has a null.
            continue;
        } else if table.untyped_columns.contains(&column.name) {
            new.data_type().clone()
        } else {
            let (own, new) = (old.field(position).data_type(), new.data_type());
            admit(own, new, &column.name, merge).map_err(|error| error.or_hint(clash_hint(&column.name, own, new)))?
        };
        fields[position] = types::field(&column.name, data_type);
    }
    Ok(Schema::new(fields))
}

fn unknown(column: &str, near: String) -> Error {
    Error::data(format!("the table has no column `{column}`")).with_hint(format!(
        "{near}--merge-schema adds it, as does `merge-schema = true` in a pipeline file"
    ))
}

/// The type that a column has once it has taken values of type `new`: its own, with any new fields of a struct.
fn admit(old: &DataType, new: &DataType, path: &str, merge: bool) -> Result<DataType> {
    Ok(match (old, new) {
        (DataType::Struct(old), DataType::Struct(new)) => {
            refuse_repeats(new.iter().map(|field| field.name().as_str())).at(format_args!("column `{path}`"))?;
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
            return Err(Error::data(format!(
                "column `{path}` is {old} in the table, and {new} in the source"
            )));
        }
    })
}

/// What to do about a column whose type in the table does not go with that in the source.
fn clash_hint(column: &str, old: &DataType, new: &DataType) -> String {
    let retyped = types::name(&retyped(old, new));
    let cast = format!("the table with `limno apply TABLE cast --types '{column}={retyped}'`");
    if old.is_nested() {
        return format!("convert {cast}");
    }
    format!(
        "convert the source with --types '{column}={}', or {cast}",
        types::name(old)
    )
}

/// `old`, with the type of `new` wherever the two do not go together.
fn retyped(old: &DataType, new: &DataType) -> DataType {
    match (old, new) {
        (DataType::Struct(old), DataType::Struct(new)) => {
            let fields = types::merge(old, new, |old, new| Some(retyped(old, new)));
            DataType::Struct(fields.unwrap_or_else(|_| new.clone()))
        }
        (DataType::List(old), DataType::List(new)) => types::list_of(retyped(old.data_type(), new.data_type())),
        _ if types::common(old, new).is_some() => old.clone(),
        _ => new.clone(),
    }
}
