//! Looks into the data files that may differ from the schema, and refuses those that Iceberg's readers would misread.

use std::collections::BTreeSet;

use arrow::datatypes::{DataType, FieldRef};
use futures::{StreamExt, TryStreamExt};
use parquet::arrow::PARQUET_FIELD_ID_META_KEY;

use super::name_mapping::FileOnlyName;
use super::schema::{IcebergField, IcebergKind};
use crate::error::{At, Error, Result};
use crate::parquet::read::ParquetFile;
use crate::table::Table;
use crate::table::file::DataFile;
use crate::table::statistics::OWN_SUFFIX;
use crate::types;
use crate::types::names::same_name;

/// What a manifest needs to know of its files, beyond the log.
pub(super) struct CheckedFiles {
    /// For each file.
    pub rows: Vec<u64>,
    pub other_names: BTreeSet<FileOnlyName>,
    /// Whether some readers will fail on a list or a map.
    pub has_unusual_parts: bool,
}

/// limno's own files hold only columns of the schema, in its types, unless one of these features lets them differ.
fn may_differ(table: &Table, file: &DataFile) -> bool {
    let features = ["typeWidening", "rowTracking"];
    !file.path.ends_with(OWN_SUFFIX)
        || table.layout.maps_columns()
        || features.iter().any(|feature| table.layout.protocol.supports(feature))
}

pub(super) async fn check_files(table: &Table, columns: &[IcebergField], files: &[DataFile]) -> Result<CheckedFiles> {
    let mut rows = Vec::new();
    let mut unknown: Vec<(usize, ParquetFile)> = Vec::new();
    for (position, file) in files.iter().enumerate() {
        let count = file.stored_rows();
        if count.is_none() || may_differ(table, file) {
            unknown.push((position, table.parquet_file(file)?));
        }
        rows.push(count.unwrap_or(0));
    }
    let describe = |(position, file): (usize, ParquetFile)| async move {
        let (schema, count) = file.describe().await?;
        Ok::<_, Error>((position, schema, count))
    };
    let mut footers = futures::stream::iter(unknown).map(describe).buffered(16).boxed();
    let mut walk = FileWalk {
        columns,
        other_names: BTreeSet::new(),
        has_unusual_parts: false,
    };
    while let Some((position, schema, count)) = footers.try_next().await? {
        rows[position] = count;
        let checked = walk.fields(schema.fields(), columns, false, &[]);
        let checked = checked.map_err(|error| error.with_hint(rewrite_hint(table)));
        checked.at(table.location.describe(&files[position].name()))?;
    }
    Ok(CheckedFiles {
        rows,
        other_names: walk.other_names,
        has_unusual_parts: walk.has_unusual_parts,
    })
}

pub(super) fn rewrite_hint(table: &Table) -> String {
    format!(
        "`limno optimize {} --z-order COLUMN` writes all files anew",
        table.location
    )
}

struct FileWalk<'a> {
    columns: &'a [IcebergField],
    other_names: BTreeSet<FileOnlyName>,
    has_unusual_parts: bool,
}

impl FileWalk<'_> {
    /// The parts of a list or a map go by position, and the fields of a struct by name.
    fn fields(
        &mut self,
        in_file: &[FieldRef],
        wanted: &[IcebergField],
        by_position: bool,
        parents: &[String],
    ) -> Result<()> {
        for (position, stored) in in_file.iter().enumerate() {
            let field = match by_position {
                true => wanted.get(position),
                false => wanted
                    .iter()
                    .find(|field| same_name(&field.physical_name, stored.name())),
            };
            self.check(stored, field)?;
            // Readers know the parts of a field that only files have by their usual names.
            let usual = usual_part_name(in_file.len(), position).filter(|_| by_position);
            let name = field
                .map(|field| field.physical_name.as_str())
                .or(usual)
                .unwrap_or(stored.name());
            if field.is_none() || name != stored.name() {
                self.other_names.insert(FileOnlyName {
                    parents: parents.to_vec(),
                    name: if field.is_some() { stored.name() } else { name }.into(),
                    field_id: field.map(|field| field.id),
                });
            }
            let children = field.map_or(&[][..], |field| field.children.as_slice());
            let path = [parents, &[name.to_string()]].concat();
            let is_struct = matches!(stored.data_type(), DataType::Struct(_));
            self.has_unusual_parts |= field.is_some() && has_unusual_parts(stored);
            self.fields(&parts(stored.data_type()), children, !is_struct, &path)?;
        }
        Ok(())
    }

    fn check(&self, stored: &FieldRef, field: Option<&IcebergField>) -> Result<()> {
        let is_another_fields = |id: i64| match field {
            Some(field) => field.id != id,
            None => self.columns.iter().any(|column| column.has_id(id)),
        };
        if id_of(stored).is_some_and(is_another_fields) {
            return Err(Error::unsupported(format!(
                "`{}` has a field id there by which Iceberg's readers would not find it",
                stored.name()
            )));
        }
        let Some(field) = field else { return Ok(()) };
        match &field.kind {
            IcebergKind::Primitive(wanted) if !is_promotion(stored.data_type(), wanted) => {
                Err(Error::unsupported(format!(
                    "`{}` is {} there, which Iceberg cannot read as {}",
                    field.name,
                    types::name(stored.data_type()),
                    types::name(wanted)
                )))
            }
            _ => Ok(()),
        }
    }
}

fn id_of(stored: &FieldRef) -> Option<i64> {
    stored.metadata().get(PARQUET_FIELD_ID_META_KEY)?.parse().ok()
}

/// Spark gives a list or a map a field id and its parts none. deltalake may give the entries of a map another name
/// than Parquet's, for which a name mapping has no place.
fn has_unusual_parts(stored: &FieldRef) -> bool {
    match (id_of(stored), stored.data_type()) {
        (Some(_), nested) => parts(nested).iter().any(|part| id_of(part).is_none()),
        (None, DataType::Map(entries, _)) => entries.name() != "key_value",
        (None, _) => false,
    }
}

fn usual_part_name(parts: usize, position: usize) -> Option<&'static str> {
    match parts {
        1 => Some("element"),
        _ => ["key", "value"].get(position).copied(),
    }
}

/// The fields of a struct, the element of a list, or the key and the value of a map.
fn parts(data_type: &DataType) -> Vec<FieldRef> {
    match data_type {
        DataType::Struct(fields) => fields.to_vec(),
        DataType::List(element) | DataType::LargeList(element) | DataType::FixedSizeList(element, _) => {
            vec![element.clone()]
        }
        DataType::Map(entries, _) => parts(entries.data_type()),
        _ => Vec::new(),
    }
}

/// Whether Iceberg reads values that are stored in one type as the other. Delta widens types in more ways.
fn is_promotion(stored: &DataType, wanted: &DataType) -> bool {
    use DataType::{Binary, Decimal128, Timestamp, Utf8};
    let Ok(family) = types::storable(stored) else {
        return false;
    };
    match (&family, wanted) {
        _ if stored.is_null() => true,
        (Decimal128(_, stored_scale), Decimal128(_, scale)) => stored_scale == scale,
        (Timestamp(..), Timestamp(..)) | (Utf8 | Binary, Utf8 | Binary) => true,
        _ => {
            family == *wanted
                || (family.is_integer() && wanted.is_integer())
                || (family.is_floating() && wanted.is_floating())
        }
    }
}
