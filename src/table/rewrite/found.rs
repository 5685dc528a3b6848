//! Finds single rows of a table by their values, so that of two equal rows one can be removed.

use std::collections::HashMap;

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::Int64Type;
use datafusion::common::ScalarValue;
use datafusion::prelude::{DataFrame, Expr, ident, lit};
use futures::TryStreamExt;
use roaring::RoaringTreemap;

use super::selected::{ADDRESS, SelectedRows};
use crate::error::{Error, Result};
use crate::exec::batches::batch_column;
use crate::exec::columns::Columns;
use crate::exec::expr::{all, idents};
use crate::exec::functions::InternalFunction;
use crate::exec::run::stream_rows;
use crate::table::Table;
use crate::table::file::DataFile;
use crate::table::record::PositionsByFile;
use crate::types::hash::row_hashes;

/// Up to so many rows are looked for by a filter, which spares sorting the others.
const MOST_LISTED: usize = 1000;

/// Rows that have been found in one version of a table.
#[derive(Clone)]
pub(crate) struct FoundRows {
    table: Table,
    addresses: RoaringTreemap,
}

impl FoundRows {
    pub fn none(table: &Table) -> Self {
        Self {
            table: table.clone(),
            addresses: RoaringTreemap::new(),
        }
    }

    pub fn at_positions(table: &Table, positions: &PositionsByFile) -> Result<Self> {
        let mut found = Self::none(table);
        for (path, rows) in positions {
            let file = table.files.iter().position(|file| file.path == *path);
            let file = file.ok_or_else(|| Error::data(format!("a commit names rows of {path}, which it lacks")))?;
            let addresses = rows.iter().map(|row| ((file as u64) << 32) | u64::from(*row));
            found.addresses.extend(addresses);
        }
        Ok(found)
    }

    pub fn count(&self) -> u64 {
        self.addresses.len()
    }

    pub fn selected(&self) -> SelectedRows {
        SelectedRows::of_addresses(&self.table, &self.addresses)
    }

    /// The positions of those that `before` lacks.
    pub fn positions_beyond(&self, before: &Self) -> PositionsByFile {
        let added = &self.addresses - &before.addresses;
        let files = added.bitmaps().filter(|(_, rows)| !rows.is_empty());
        files
            .map(|(file, rows)| (self.table.files[file as usize].path.clone(), rows.iter().collect()))
            .collect()
    }

    /// Adds all the rows that agree with one of `wanted` in its columns.
    pub async fn add_all(&mut self, wanted: &RecordBatch) -> Result<()> {
        let rows = self.table.frame_with_addresses()?.filter(equals_one_of(wanted)?)?;
        let mut batches = stream_rows(&self.table.session, &rows.select([ident(ADDRESS)])?).await?;
        while let Some(batch) = batches.try_next().await? {
            self.addresses.extend(addresses_in(&batch)?);
        }
        Ok(())
    }

    /// For each row of `wanted`, adds one more row of `files` that agrees with it in its columns: the one that is most
    /// likely the newest. Gives the rows of `wanted` that are left without one.
    pub async fn add_one_each(&mut self, wanted: &RecordBatch, files: &[DataFile]) -> Result<RecordBatch> {
        if wanted.num_rows() == 0 || files.is_empty() {
            return Ok(wanted.clone());
        }
        let mut waiting: HashMap<u128, Vec<usize>> = HashMap::new();
        for (row, hash) in hashes_of(wanted)?.into_iter().enumerate() {
            waiting.entry(hash).or_default().push(row);
        }
        let mut is_left = vec![true; wanted.num_rows()];
        let mut batches = stream_rows(&self.table.session, &self.newest_first(wanted, files)?).await?;
        while let Some(batch) = batches.try_next().await? {
            let columns = column_names(wanted).into_iter();
            let columns = columns.map(|name| batch_column(&batch, &name).cloned());
            let hashes = row_hashes(&columns.collect::<Result<Vec<_>>>()?, batch.num_rows())?;
            for (hash, address) in hashes.iter().zip(addresses_in(&batch)?) {
                if !self.addresses.contains(address)
                    && let Some(row) = waiting.get_mut(hash).and_then(Vec::pop)
                {
                    self.addresses.insert(address);
                    is_left[row] = false;
                }
            }
        }
        Ok(filter_record_batch(wanted, &BooleanArray::from(is_left))?)
    }

    /// The other columns are those that a load leaves null, or fills from a clock or a counter.
    fn newest_first(&self, wanted: &RecordBatch, files: &[DataFile]) -> Result<DataFrame> {
        let mut rows = SelectedRows::whole_files(&self.table, files).with_addresses()?;
        if wanted.num_rows() <= MOST_LISTED {
            rows = rows.filter(equals_one_of(wanted)?)?;
        }
        let mut order = Vec::new();
        for name in rows.names() {
            if wanted.column_by_name(&name).is_none() {
                order.push(rows.comparable(&name)?.sort(false, true));
            }
        }
        order.push(ident(ADDRESS).sort(false, true));
        Ok(rows.sort(order)?)
    }
}

fn addresses_in(batch: &RecordBatch) -> Result<Vec<u64>> {
    let addresses = batch_column(batch, ADDRESS)?.as_primitive::<Int64Type>();
    Ok(addresses
        .values()
        .iter()
        .map(|address| address.cast_unsigned())
        .collect())
}

pub(crate) fn column_names(rows: &RecordBatch) -> Vec<String> {
    let fields = rows.schema_ref().fields().iter();
    fields.map(|field| field.name().clone()).collect()
}

pub(crate) fn hashes_of(rows: &RecordBatch) -> Result<Vec<u128>> {
    row_hashes(rows.columns(), rows.num_rows())
}

/// True in the rows that agree with one of `wanted` in its columns, which must have the same types.
pub(crate) fn equals_one_of(wanted: &RecordBatch) -> Result<Expr> {
    if wanted.num_rows() == 0 {
        return Ok(lit(false));
    }
    let names = column_names(wanted);
    let hashes = hashes_of(wanted)?.into_iter();
    let hashes = hashes.map(|hash| lit(hash.to_be_bytes().to_vec())).collect();
    let mut conditions = Vec::new();
    // These say no more than the hash does, and let a scan skip files by their statistics.
    for (name, column) in names.iter().zip(wanted.columns()) {
        let is_plain = !column.data_type().is_nested() && !column.data_type().is_floating();
        if wanted.num_rows() == 1 && is_plain && column.logical_null_count() == 0 {
            conditions.push(ident(name).eq(lit(ScalarValue::try_from_array(column, 0)?)));
        }
    }
    conditions.push(InternalFunction::RowHash.call(idents(&names)).in_list(hashes, false));
    Ok(all(conditions))
}
