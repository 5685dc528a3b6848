//! An order of rows that keeps near values of several columns together.

use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryArray};
use arrow::datatypes::DataType;
use arrow::row::{OwnedRow, RowConverter, SortField};
use datafusion::prelude::{DataFrame, ident, lit};

use super::Table;
use crate::error::{Error, Result};
use crate::exec::columns::Columns;
use crate::exec::functions::native::native;
use crate::exec::materialize::materialize;
use crate::exec::operators::row_numbers::{ROW, number_rows};
use crate::exec::run::collect_rows;

const RANK_BITS: usize = 16;

/// Sorts the table's rows by the interleaved bits of each column's rank within a sample, so that every column counts
/// alike however its values are spread.
pub(super) async fn sorted(table: &Table, rows: DataFrame, columns: &[String]) -> Result<DataFrame> {
    let session = &table.session;
    if let Some(column) = columns.iter().find(|column| table.layout.is_partition(column)) {
        return Err(Error::usage(format!(
            "the table is partitioned by `{column}`, so ordering by it gains nothing"
        )));
    }
    let keys = columns
        .iter()
        .map(|column| rows.comparable(column))
        .collect::<Result<Vec<_>>>()?;
    let every = (table.count().await? >> RANK_BITS) | 1;
    let sample = number_rows(session, rows.clone())
        .await?
        .filter((ident(ROW) % lit(every)).eq(lit(0_u64)))?
        .select(keys.clone())?;
    let sample = collect_rows(session, &sample).await?;
    let samples = sample
        .columns()
        .iter()
        .map(SortedSample::of)
        .collect::<Result<Vec<_>>>()?;
    let z_value = native("z_value", None, DataType::Binary, move |arrays: &[ArrayRef]| {
        let mut keys = vec![vec![0_u8; arrays.len() * RANK_BITS / 8]; arrays[0].len()];
        for (column, (array, sample)) in arrays.iter().zip(&samples).enumerate() {
            for (key, rank) in keys.iter_mut().zip(sample.ranks(array)?) {
                interleave(key, rank, column, arrays.len());
            }
        }
        Ok(Arc::new(BinaryArray::from_iter_values(keys)))
    });
    materialize(session, &rows.sort_by(vec![z_value.call(keys)])?).await
}

/// Sets the bits of `key` that belong to one of `columns` columns, the highest first.
fn interleave(key: &mut [u8], rank: usize, column: usize, columns: usize) {
    for bit in 0..RANK_BITS {
        if rank >> (RANK_BITS - 1 - bit) & 1 == 1 {
            let place = bit * columns + column;
            key[place / 8] |= 0x80 >> (place % 8);
        }
    }
}

/// Some values of one column, in order.
struct SortedSample {
    converter: RowConverter,
    values: Vec<OwnedRow>,
}

impl SortedSample {
    fn of(values: &ArrayRef) -> Result<Self> {
        let converter = RowConverter::new(vec![SortField::new(values.data_type().clone())])?;
        let rows = converter.convert_columns(std::slice::from_ref(values))?;
        let mut values: Vec<_> = rows.iter().map(|value| value.owned()).collect();
        values.sort_unstable();
        Ok(Self { converter, values })
    }

    /// Where each value falls in the sample, in [`RANK_BITS`] bits.
    fn ranks(&self, array: &ArrayRef) -> Result<Vec<usize>> {
        let rows = self.converter.convert_columns(std::slice::from_ref(array))?;
        let below = rows
            .iter()
            .map(|value| self.values.partition_point(|known| known.row() < value));
        Ok(below
            .map(|below| (below << RANK_BITS) / (self.values.len() + 1))
            .collect())
    }
}

#[cfg(test)]
mod tests {
    use super::interleave;

    #[test]
    fn columns_take_turns_from_the_highest_bit() {
        let mut key = [0; 4];
        interleave(&mut key, 0xF000, 0, 2);
        interleave(&mut key, 0x0003, 1, 2);
        assert_eq!(key, [0b1010_1010, 0, 0, 0b0000_0101]);
    }
}
