//! Finds the fields of a table in one of its files, at any depth, and brings their values to the table's types.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, ListArray, MapArray, StructArray, new_null_array};
use arrow::compute::{cast, is_null, nullif};
use arrow::datatypes::{DataType, Field, FieldRef, Fields};
use parquet::arrow::PARQUET_FIELD_ID_META_KEY;

use super::variant;
use crate::error::{At, Error, Result};
use crate::types::names::same_name;
use crate::types::{self, convert};

/// The key by which a table's field says how it is found. A field without it is not a table's.
pub(crate) const MATCH: &str = "limno.match";
pub(crate) const BY_NAME: &str = "name";
pub(crate) const BY_ID: &str = "id";

fn id_of(field: &Field) -> Option<&String> {
    field.metadata().get(PARQUET_FIELD_ID_META_KEY)
}

/// Where a field is among those of a file. One that goes by its id goes by its name only among fields that have none.
pub(super) fn position(wanted: &Field, in_file: &Fields) -> Option<usize> {
    let id = id_of(wanted).filter(|_| wanted.metadata().get(MATCH).is_some_and(|by| by == BY_ID));
    let goes_by_name = |field: &FieldRef| id.is_none() || id_of(field).is_none();
    let find = |matches: &dyn Fn(&FieldRef) -> bool| in_file.iter().position(matches);
    find(&|field| id.is_some() && id_of(field) == id)
        .or_else(|| find(&|field| goes_by_name(field) && field.name() == wanted.name()))
        .or_else(|| find(&|field| goes_by_name(field) && same_name(field.name(), wanted.name())))
}

/// A file's column in the type `to`. `stored` has the same shape, under the names that files use. Nested fields that a
/// table no longer has are passed over.
pub(super) fn column(values: &ArrayRef, stored: &Field, to: &DataType) -> Result<ArrayRef> {
    if stored.metadata().contains_key(MATCH) {
        resolve(values, stored.data_type(), to)
    } else {
        convert::exactly(values, to)
    }
}

fn resolve(values: &ArrayRef, stored: &DataType, to: &DataType) -> Result<ArrayRef> {
    use DataType::{FixedSizeList, LargeList, LargeListView, List, ListView, Map, Struct};
    Ok(match (values.data_type(), stored, to) {
        (Struct(_), _, _) if *stored == variant::stored_type() => variant::read(values.as_struct(), to)?,
        (Struct(_), Struct(stored), Struct(to)) => Arc::new(resolve_struct(values.as_struct(), stored, to)?),
        (LargeList(element) | FixedSizeList(element, _) | ListView(element) | LargeListView(element), List(_), _) => {
            resolve(&cast(values, &List(element.clone()))?, stored, to)?
        }
        (List(_), List(stored), List(to)) => {
            let lists = values.as_list::<i32>();
            with_elements(lists, to, resolve(lists.values(), stored.data_type(), to.data_type())?)?
        }
        (Map(..), Map(stored, _), Map(to, _)) => {
            let maps = values.as_map();
            let (stored_key, stored_value) = types::map_parts(stored)?;
            let (key, value) = types::map_parts(to)?;
            let keys = resolve(maps.keys(), stored_key, key)?;
            with_entries(maps, to, keys, resolve(maps.values(), stored_value, value)?)?
        }
        _ => convert::exactly(values, to)?,
    })
}

fn resolve_struct(values: &StructArray, stored: &Fields, to: &Fields) -> Result<StructArray> {
    let mut columns = Vec::new();
    for (stored, field) in stored.iter().zip(to) {
        columns.push(match position(stored, values.fields()) {
            Some(position) => resolve(&field_values(values, position)?, stored.data_type(), field.data_type())
                .at(format_args!("column `{}`", field.name()))?,
            None => new_null_array(field.data_type(), values.len()),
        });
    }
    Ok(StructArray::try_new_with_length(
        to.clone(),
        columns,
        values.nulls().cloned(),
        values.len(),
    )?)
}

/// One field of a struct, null wherever the struct is. Arrow lets it hold anything there.
pub(crate) fn field_values(structs: &StructArray, position: usize) -> Result<ArrayRef> {
    let values = structs.column(position);
    if structs.null_count() == 0 || values.data_type().is_null() {
        return Ok(values.clone());
    }
    Ok(nullif(values, &is_null(structs)?)?)
}

/// The same lists, of other elements.
pub(crate) fn with_elements(lists: &ListArray, element: &FieldRef, values: ArrayRef) -> Result<ArrayRef> {
    let lists = ListArray::try_new(element.clone(), lists.offsets().clone(), values, lists.nulls().cloned())?;
    Ok(Arc::new(lists))
}

/// The same maps, of other keys and values.
pub(crate) fn with_entries(maps: &MapArray, entry: &FieldRef, keys: ArrayRef, values: ArrayRef) -> Result<ArrayRef> {
    let DataType::Struct(parts) = entry.data_type() else {
        return Err(Error::internal("a map without entries"));
    };
    let entries = StructArray::try_new(parts.clone(), vec![keys, values], None)?;
    let maps = MapArray::try_new(
        entry.clone(),
        maps.offsets().clone(),
        entries,
        maps.nulls().cloned(),
        false,
    )?;
    Ok(Arc::new(maps))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn field(name: &str, id: Option<u32>, by: &str) -> Field {
        let id = id.map(|id| (PARQUET_FIELD_ID_META_KEY.to_string(), id.to_string()));
        let metadata = id.into_iter().chain([(MATCH.to_string(), by.to_string())]);
        Field::new(name, DataType::Int64, true).with_metadata(metadata.collect())
    }

    #[test]
    fn each_mode_heeds_only_its_own_key() {
        let in_file = Fields::from(vec![
            field("a", Some(2), ""),
            field("b", Some(1), ""),
            field("c", None, ""),
        ]);
        assert_eq!(position(&field("a", Some(1), BY_NAME), &in_file), Some(0));
        assert_eq!(position(&field("a", Some(1), BY_ID), &in_file), Some(1));
        assert_eq!(position(&field("a", Some(7), BY_ID), &in_file), None);
        assert_eq!(position(&field("C", Some(7), BY_ID), &in_file), Some(2));
    }
}
