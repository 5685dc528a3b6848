//! Takes erased rows out of the changes that `--sequence-by` remembers.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{BooleanArray, Int64Array, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::DataType;
use datafusion::prelude::DataFrame;
use roaring::RoaringTreemap;
use serde_json::Value;
use xxhash_rust::xxh3::xxh3_128;

use super::search::{RowSearch, is_mismatch, numbers_where};
use crate::error::Result;
use crate::exec::materialize::scan_batch;
use crate::exec::run::collect_rows;
use crate::exec::source::scan_source;
use crate::parquet::read::{ParquetFile, ParquetSource};
use crate::table::Table;
use crate::table::extra_columns::extended;
use crate::table::remembered::{self, RememberedChanges, RememberedFile};
use crate::table::write::Staging;
use crate::types::names::find;
use crate::types::{self, convert};

const INDEX: &str = "__limno_index";

/// Any Parquet file under a table, in its own columns.
pub(super) async fn own_rows(table: &Table, name: &str, size: u64) -> Result<DataFrame> {
    let file = ParquetFile::at(&table.location, name, size)?;
    let source = ParquetSource {
        schema: types::storable_from_file(&file.describe().await?.0)?,
        files: vec![file],
        rows: None,
    };
    scan_source(&table.session, source)
}

/// A file of remembered changes, some of which are to go.
pub(super) struct ChangesToErase {
    pub name: String,
    rows: RecordBatch,
    positions: RoaringTreemap,
}

impl ChangesToErase {
    /// `table` is the newest version. A delete has nothing but its keys, so an erased text among those counts too.
    pub async fn find(table: &Table, name: &str, size: u64, search: &RowSearch) -> Result<Option<Self>> {
        let session = &table.session;
        let rows = collect_rows(session, &own_rows(table, name, size).await?).await?;
        let index = Arc::new(Int64Array::from_iter_values(0..rows.num_rows() as i64));
        let schema = extended(rows.schema_ref(), [types::field(INDEX, DataType::Int64)].into_iter());
        let numbered = convert::assemble(&schema, [rows.columns(), &[index]].concat(), rows.num_rows())?;
        let mut positions = match numbers_where(session, scan_batch(session, numbered)?, &search.condition, INDEX).await
        {
            Err(error) if is_mismatch(&error) => RoaringTreemap::new(),
            positions => positions?,
        };
        let known: RememberedChanges = table.progress().await?.get(remembered::KEY)?.unwrap_or_default();
        let position_of = |key: &String| schema.index_of(find(&schema, key)?.name()).ok();
        let keys = rows.project(&known.keys.iter().filter_map(position_of).collect::<Vec<_>>())?;
        let found = search
            .values
            .in_rows(&rows)?
            .into_iter()
            .zip(search.values.in_rows(&keys)?);
        for (position, (in_row, in_keys)) in (0..).zip(found) {
            if in_row.is_erased_row() || in_keys.has_long_text {
                positions.insert(position);
            }
        }
        let name = name.into();
        Ok((!positions.is_empty()).then_some(Self { name, rows, positions }))
    }

    /// Writes the other changes, if there are any. A table and a branch that have the same file get the same new name.
    async fn write_rest(&self, table: &Table) -> Result<Option<RememberedFile>> {
        let stays = (0..self.rows.num_rows() as u64).map(|row| Some(!self.positions.contains(row)));
        let rest = filter_record_batch(&self.rows, &stays.collect::<BooleanArray>())?;
        let (folder, file) = self.name.rsplit_once('/').unwrap_or_default();
        let positions: Vec<u64> = self.positions.iter().collect();
        let name = format!(
            "{folder}/{:032x}.parquet",
            xxh3_128(format!("{file}{positions:?}").as_bytes())
        );
        let staging = Staging::new(&table.session, &table.location);
        remembered::write_file_as(
            name,
            &scan_batch(&table.session, rest)?,
            self.rows.schema_ref(),
            &staging,
        )
        .await
    }
}

/// What takes the place of each file of remembered changes that is deleted.
#[derive(Default)]
pub(super) struct ReplacedChanges(HashMap<String, Option<RememberedFile>>);

impl ReplacedChanges {
    pub async fn write(files: &[ChangesToErase], table: &Table) -> Result<Self> {
        let mut replaced = HashMap::new();
        for changes in files {
            replaced.insert(changes.name.clone(), changes.write_rest(table).await?);
        }
        Ok(Self(replaced))
    }

    /// The entry of a table's progress with the new files, if it names any old one.
    pub fn in_entry(&self, entry: Option<&Value>) -> Result<Option<Value>> {
        let Some(entry) = entry else { return Ok(None) };
        let mut changes: RememberedChanges = serde_json::from_value(entry.clone())?;
        if !changes.files.iter().any(|file| self.0.contains_key(&file.name)) {
            return Ok(None);
        }
        let current = |file: RememberedFile| self.0.get(&file.name).cloned().unwrap_or(Some(file));
        changes.files = std::mem::take(&mut changes.files)
            .into_iter()
            .filter_map(current)
            .collect();
        Ok(Some(serde_json::to_value(changes)?))
    }
}
