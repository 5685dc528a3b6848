//! Rewriting files so that they read faster, with the same rows.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryArray};
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, SortField};
use datafusion::prelude::{DataFrame, ident, lit};

use super::commit::{BaseVersion, Change, Transaction, transact};
use super::file::{DataFile, rows_in};
use super::log::Log;
use super::write::{FILE_BYTES, Staging};
use super::{Outcome, Table};
use crate::error::{Error, Result};
use crate::exec::columns::Columns;
use crate::exec::functions::native::native;
use crate::exec::materialize::materialize;
use crate::exec::operators::row_numbers::{ROW, number_rows};
use crate::exec::run::collect_rows;
use crate::options::options;
use crate::text::{self, counted};

options! {
    /// How to rewrite.
    pub struct Optimize {
        required {}
        optional {
            /// Also bring rows with near values in these columns together, so that filters on them skip more
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            z_order: Vec<String>,
            /// The size of file to aim for [default: 128MiB]
            #[arg(value_name = "SIZE")]
            target_size: Option<String>,
            /// A note for the history
            #[arg(short)]
            message: Option<String>,
        }
    }
}

impl Table {
    /// Joins the newest version's small files into large ones. The rows, and so the fingerprint, stay as they are.
    pub async fn optimize(&self, options: &Optimize) -> Result<Outcome> {
        let committed = transact(&self.session, &self.location, options).await?;
        Ok(Outcome::new(&self.session, &self.location, committed).or_note("its files are as compact as they can be"))
    }
}

impl Transaction for Optimize {
    async fn prepare(&self, base: &BaseVersion, staging: &Staging) -> Result<Vec<Change>> {
        let table = base.existing(&staging.table)?;
        let target = self.target_size.as_deref().map_or(Ok(FILE_BYTES), text::byte_size)?;
        let columns = table.frame()?.resolve(&self.z_order)?;
        let mut change = Change {
            data_change: false,
            message: self.message.clone(),
            ..Change::new("OPTIMIZE", &table.layout)
        };
        change.parameters.extend([
            ("zOrderBy", serde_json::to_string(&columns)?),
            ("targetSize", target.to_string()),
        ]);
        let last = Log::of(&table.location).entry(table.version).await?;
        let done = last
            .is_some_and(|last| last.info.get("operationParameters") == Some(&serde_json::json!(change.parameters)));
        change.removes = if columns.is_empty() {
            small_files(table, target)
        } else {
            table.files.to_vec()
        };
        if done || change.removes.is_empty() {
            return Ok(Vec::new());
        }
        let chosen = table.with_files(change.removes.clone());
        let frame = if columns.is_empty() {
            chosen.frame()?
        } else {
            z_ordered(&chosen, &columns).await?
        };
        change.adds = staging.write_files(&table.layout, frame, Some(target)).await?;
        change.record.rows_read = chosen.count().await?;
        change.record.rows_written = rows_in(&change.adds).unwrap_or(0);
        let order = if columns.is_empty() {
            String::new()
        } else {
            format!(", z-ordered by {}", columns.join(", "))
        };
        change.record.summary = format!(
            "optimize: {} into {}{order}",
            counted(change.removes.len() as u64, "file"),
            change.adds.len()
        );
        Ok(vec![change])
    }
}

/// The small files that have company in their partition, and the files with deleted rows.
fn small_files(table: &Table, target: usize) -> Vec<DataFile> {
    let worth = |file: &&DataFile| file.size < target as u64 / 2 || file.deletion_vector.is_some();
    let mut counts: BTreeMap<_, usize> = BTreeMap::new();
    table
        .files
        .iter()
        .filter(worth)
        .for_each(|file| *counts.entry(&file.partition_values).or_default() += 1);
    table
        .files
        .iter()
        .filter(worth)
        .filter(|file| counts[&file.partition_values] > 1 || file.deletion_vector.is_some())
        .cloned()
        .collect()
}

/// Sorts by the interleaved bits of each column's rank within a sample, so that every column counts alike however its
/// values are spread.
async fn z_ordered(table: &Table, columns: &[String]) -> Result<DataFrame> {
    const RANK_BITS: usize = 16;
    let (session, frame) = (&table.session, table.frame()?);
    if let Some(column) = columns.iter().find(|column| table.layout.is_partition(column)) {
        return Err(Error::usage(format!(
            "the table is partitioned by `{column}`, so ordering by it gains nothing"
        )));
    }
    let keys = columns
        .iter()
        .map(|column| frame.comparable(column))
        .collect::<Result<Vec<_>>>()?;
    let every = (table.count().await? >> RANK_BITS) | 1;
    let sample = number_rows(session, frame.clone())
        .await?
        .filter((ident(ROW) % lit(every)).eq(lit(0_u64)))?
        .select(keys.clone())?;
    let mut scales = Vec::new();
    for values in collect_rows(session, &sample).await?.columns() {
        let converter = RowConverter::new(vec![SortField::new(values.data_type().clone())])?;
        let mut sorted: Vec<_> = converter
            .convert_columns(std::slice::from_ref(values))?
            .iter()
            .map(|value| value.owned())
            .collect();
        sorted.sort_unstable();
        scales.push((converter, sorted));
    }
    let z_value = native("z_value", None, DataType::Binary, move |arrays: &[ArrayRef]| {
        let mut keys = vec![vec![0_u8; arrays.len() * RANK_BITS / 8]; arrays[0].len()];
        for (column, (array, (converter, sorted))) in arrays.iter().zip(&scales).enumerate() {
            for (key, value) in keys
                .iter_mut()
                .zip(&converter.convert_columns(std::slice::from_ref(array))?)
            {
                let rank = (sorted.partition_point(|known| known.row() < value) << RANK_BITS) / (sorted.len() + 1);
                for place in (0..RANK_BITS)
                    .filter(|bit| rank >> (RANK_BITS - 1 - bit) & 1 == 1)
                    .map(|bit| bit * arrays.len() + column)
                {
                    key[place / 8] |= 0x80 >> (place % 8);
                }
            }
        }
        Ok(Arc::new(BinaryArray::from_iter_values(keys)))
    });
    materialize(session, &frame.sort_by(vec![z_value.call(keys)])?).await
}
