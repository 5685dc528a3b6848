//! Brings a column's values to the form in which data files hold them, or refuses those that the schema forbids.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, StructArray, new_null_array};
use arrow::compute::{filter, is_not_null};
use arrow::datatypes::DataType;

use super::arrow_schema::positions_in_files;
use super::schema::{NestedType, SchemaField, SchemaType};
use crate::error::{At, Error, Result};
use crate::parquet::resolve::{field_values, with_elements, with_entries};
use crate::parquet::variant;
use crate::types;

/// `values` are of the type `kind`, which a file has as `to`.
pub(super) fn convert(values: &ArrayRef, kind: &SchemaType, to: &DataType) -> Result<ArrayRef> {
    match (kind.nested(), to) {
        (Some(NestedType::Struct { fields }), DataType::Struct(to)) => {
            let structs = values.as_struct();
            let mut columns = Vec::new();
            for (position, to) in positions_in_files(fields, |_| true).into_iter().zip(to) {
                columns.push(convert(
                    &field_values(structs, position)?,
                    &fields[position].kind,
                    to.data_type(),
                )?);
            }
            let nulls = structs.nulls().cloned();
            Ok(Arc::new(StructArray::try_new_with_length(
                to.clone(),
                columns,
                nulls,
                structs.len(),
            )?))
        }
        (Some(NestedType::Array { element_type, .. }), DataType::List(element)) => {
            let lists = values.as_list::<i32>();
            with_elements(
                lists,
                element,
                convert(lists.values(), element_type, element.data_type())?,
            )
        }
        (
            Some(NestedType::Map {
                key_type, value_type, ..
            }),
            DataType::Map(entry, _),
        ) => {
            let maps = values.as_map();
            let (key, value) = types::map_parts(entry)?;
            let keys = convert(maps.keys(), key_type, key)?;
            with_entries(maps, entry, keys, convert(maps.values(), value_type, value)?)
        }
        _ if kind.is("variant") => variant::write(values),
        _ if kind.is("void") => Ok(new_null_array(to, values.len())),
        _ => Ok(values.clone()),
    }
}

/// Fails if a column, or anything nested in it, is null where the schema forbids that, or is not where it demands that.
pub(super) fn check_nulls(columns: &[SchemaField], arrays: &[ArrayRef]) -> Result<()> {
    for (column, array) in columns.iter().zip(arrays) {
        check(&column.kind, column.nullable, array).at(format_args!("column `{}`", column.name))?;
    }
    Ok(())
}

fn check(kind: &SchemaType, nullable: bool, array: &ArrayRef) -> Result<()> {
    if !nullable && array.null_count() > 0 {
        let error = Error::data("it is NOT NULL in the table, and a row has a null there");
        return Err(error.with_hint("fill or drop those rows first"));
    }
    if kind.is("void") && array.null_count() < array.len() {
        let error = Error::data("it has the type void, which holds only nulls, and a row has a value there");
        return Err(error.with_hint("drop the column from the table; --merge-schema then adds it with a type"));
    }
    let Some(nested) = kind.nested() else { return Ok(()) };
    let present = filter(array, &is_not_null(array)?)?;
    let used = |values: &ArrayRef, offsets: &[i32]| {
        values.slice(offsets[0] as usize, (offsets[offsets.len() - 1] - offsets[0]) as usize)
    };
    match nested {
        NestedType::Struct { fields } => check_nulls(fields, present.as_struct().columns()),
        NestedType::Array {
            element_type,
            contains_null,
        } => {
            let lists = present.as_list::<i32>();
            check(
                element_type,
                *contains_null,
                &used(lists.values(), lists.value_offsets()),
            )
            .at("an element")
        }
        NestedType::Map {
            key_type,
            value_type,
            value_contains_null,
        } => {
            let maps = present.as_map();
            check(key_type, false, &used(maps.keys(), maps.value_offsets()))?;
            check(
                value_type,
                *value_contains_null,
                &used(maps.values(), maps.value_offsets()),
            )
            .at("a value of the map")
        }
    }
}
