//! Sorts the rows of one batch a column at a time. Each column is read only in the rows that still tie.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt32Array};
use arrow::compute::{SortOptions, partition, take_record_batch};
use arrow::datatypes::{DataType, UInt32Type};
use arrow::row::{RowConverter, SortField};

use crate::error::Result;

/// The runs of rows that are equal in all these columns. With no columns, all rows are one run.
pub(crate) fn equal_runs(columns: &[ArrayRef], rows: usize) -> Result<Vec<Range<usize>>> {
    if columns.is_empty() {
        return Ok(std::iter::once(0..rows).collect());
    }
    Ok(partition(columns)?.ranges())
}

/// Places in the order whose rows are equal so far.
#[derive(Debug, Clone, Copy)]
struct Tie {
    start: u32,
    end: u32,
    /// If it is not zero, all that matters is which rows come before this place.
    cut: u32,
}

impl Tie {
    fn places(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    fn matters(self) -> bool {
        match self.cut {
            0 => self.end - self.start > 1,
            cut => self.start < cut && cut < self.end,
        }
    }
}

/// An order of fewer than 2^32 rows. It is Arrow's order, and rows that tie stay as they came.
pub(super) struct RowOrder {
    /// The row in each place.
    rows: Vec<u32>,
    ties: Vec<Tie>,
}

impl RowOrder {
    /// All the rows tie.
    pub fn new(count: usize) -> Self {
        let all = Tie {
            start: 0,
            end: count as u32,
            cut: 0,
        };
        Self {
            rows: (0..all.end).collect(),
            ties: Some(all).filter(|all| all.matters()).into_iter().collect(),
        }
    }

    /// The order of rows that [`Self::apply`] has sorted, and whose ties [`Self::save_ties`] gave.
    pub fn resume(count: usize, ties: &RecordBatch) -> Self {
        let part = |column: usize, row: usize| ties.column(column).as_primitive::<UInt32Type>().value(row);
        let tie = |row| Tie {
            start: part(0, row),
            end: part(1, row),
            cut: part(2, row),
        };
        Self {
            ties: (0..ties.num_rows()).map(tie).collect(),
            ..Self::new(count)
        }
    }

    pub fn save_ties(&self) -> Result<RecordBatch> {
        let column =
            |part: fn(&Tie) -> u32| Arc::new(UInt32Array::from_iter_values(self.ties.iter().map(part))) as ArrayRef;
        Ok(RecordBatch::try_from_iter([
            ("start", column(|tie| tie.start)),
            ("end", column(|tie| tie.end)),
            ("cut", column(|tie| tie.cut)),
        ])?)
    }

    pub fn tied_places(&self) -> Vec<u32> {
        self.ties.iter().flat_map(|tie| tie.start..tie.end).collect()
    }

    pub fn apply(&self, batch: RecordBatch) -> Result<RecordBatch> {
        if self.rows.is_sorted() {
            return Ok(batch);
        }
        Ok(take_record_batch(&batch, &UInt32Array::from(self.rows.clone()))?)
    }

    /// From now on, of the rows that tie now, it matters only which are the first `count`.
    pub fn cut_after(&mut self, count: u64) {
        self.ties
            .retain(|tie| count > 0 && count < u64::from(tie.end - tie.start));
        for tie in &mut self.ties {
            tie.cut = tie.start + count as u32;
        }
    }

    /// Like [`Self::sort_by`], with columns that have only the rows that tie: `rows` says which those are.
    pub fn sort_tied_by(&mut self, rows: &[u32], columns: &[(ArrayRef, SortOptions)]) -> Result<()> {
        let mut positions = vec![0; self.rows.len()];
        for (position, row) in (0..).zip(rows) {
            positions[*row as usize] = position;
        }
        let places = self.tied_places();
        self.rename(&places, &positions);
        self.sort_by(columns)?;
        self.rename(&places, rows);
        Ok(())
    }

    fn rename(&mut self, places: &[u32], names: &[u32]) {
        for place in places {
            let row = &mut self.rows[*place as usize];
            *row = names[*row as usize];
        }
    }

    /// Breaks ties by these columns.
    pub fn sort_by(&mut self, columns: &[(ArrayRef, SortOptions)]) -> Result<()> {
        for (column, options) in columns {
            if self.ties.is_empty() {
                break;
            }
            let mut null_ties = Vec::new();
            if let Some(nulls) = column.logical_nulls().filter(|nulls| nulls.null_count() > 0) {
                self.split(options.nulls_first, |row| nulls.is_null(row).into());
                null_ties = self.set_aside(|row| nulls.is_null(row));
            }
            self.split_by_values(column, *options)?;
            self.ties.append(&mut null_ties);
        }
        Ok(())
    }

    fn split_by_values(&mut self, column: &ArrayRef, options: SortOptions) -> Result<()> {
        let descending = options.descending;
        let data = column.to_data();
        match column.data_type() {
            DataType::Int32 | DataType::Date32 => {
                let values = data.buffer::<i32>(0);
                self.split(descending, |row| signed_code(values[row].into()));
            }
            DataType::Int64 | DataType::Timestamp(..) | DataType::Duration(_) => {
                let values = data.buffer::<i64>(0);
                self.split(descending, |row| signed_code(values[row]));
            }
            DataType::UInt64 => {
                let values = data.buffer::<u64>(0);
                self.split(descending, |row| values[row]);
            }
            DataType::Float64 => {
                let values = data.buffer::<f64>(0);
                self.split(descending, |row| float_code(values[row]));
            }
            DataType::Decimal128(..) => {
                let values = data.buffer::<i128>(0);
                self.split(descending, |row| signed_code((values[row] >> 64) as i64));
                self.split(descending, |row| values[row] as u64);
            }
            DataType::Utf8 => {
                let texts = column.as_string::<i32>();
                self.split_by_bytes(descending, |row| texts.value(row).as_bytes());
            }
            other => {
                let converter = RowConverter::new(vec![SortField::new_with_options(other.clone(), options)])?;
                let encoded = converter.convert_columns(std::slice::from_ref(column))?;
                self.split_by_bytes(false, |row| encoded.row(row).data());
            }
        }
        Ok(())
    }

    fn split_by_bytes<'a>(&mut self, descending: bool, bytes: impl Fn(usize) -> &'a [u8]) {
        let mut equal = Vec::new();
        let mut compared = 0;
        while !self.ties.is_empty() {
            self.split(descending, |row| bytes_code(&bytes(row)[compared..]));
            compared += CODE_BYTES;
            equal.append(&mut self.set_aside(|row| bytes(row).len() <= compared));
        }
        self.ties = equal;
    }

    /// Takes out the ties for whose first row the test holds.
    fn set_aside(&mut self, test: impl Fn(usize) -> bool) -> Vec<Tie> {
        let rows = &self.rows;
        self.ties
            .extract_if(.., |tie| test(rows[tie.start as usize] as usize))
            .collect()
    }

    /// Sorts the rows of each tie by a number.
    fn split(&mut self, descending: bool, code: impl Fn(usize) -> u64) {
        let flip = if descending { u64::MAX } else { 0 };
        let mut codes = Vec::new();
        let mut scratch = Vec::new();
        for tie in std::mem::take(&mut self.ties) {
            let rows = &mut self.rows[tie.places()];
            codes.clear();
            codes.extend(rows.iter().map(|row| code(*row as usize) ^ flip));
            if !codes.is_sorted() {
                sort_by_codes(rows, &mut codes, &mut scratch);
            }
            let mut start = tie.start;
            for equal in codes.chunk_by(|a, b| a == b) {
                let end = start + equal.len() as u32;
                let part = Tie { start, end, ..tie };
                if part.matters() {
                    self.ties.push(part);
                }
                start = end;
            }
        }
    }
}

/// Sorts both. Afterwards the codes only say which rows are equal.
fn sort_by_codes(rows: &mut [u32], codes: &mut [u64], scratch: &mut Vec<u128>) {
    let least = codes.iter().copied().min().unwrap_or(0);
    if codes.iter().all(|code| code - least <= u32::MAX.into()) {
        for (code, row) in codes.iter_mut().zip(rows.iter()) {
            *code = ((*code - least) << 32) | u64::from(*row);
        }
        codes.sort_unstable();
        for (code, row) in codes.iter_mut().zip(rows) {
            *row = *code as u32;
            *code >>= 32;
        }
        return;
    }
    let pair = |(code, row): (&u64, &u32)| (u128::from(*code) << 64) | u128::from(*row);
    scratch.clear();
    scratch.extend(codes.iter().zip(rows.iter()).map(pair));
    scratch.sort_unstable();
    for ((code, row), pair) in codes.iter_mut().zip(rows).zip(scratch.iter()) {
        *row = *pair as u32;
        *code = (pair >> 64) as u64;
    }
}

#[inline]
fn signed_code(value: i64) -> u64 {
    (value as u64) ^ (1 << 63)
}

#[inline]
fn float_code(value: f64) -> u64 {
    let bits = value.to_bits();
    if value.is_sign_negative() {
        !bits
    } else {
        bits | (1 << 63)
    }
}

/// How many bytes of a text one code stands for.
const CODE_BYTES: usize = 7;

/// The first bytes, and then how many there are, so that a shorter text comes first.
#[inline]
fn bytes_code(bytes: &[u8]) -> u64 {
    if let Some(first) = bytes.first_chunk::<8>() {
        return u64::from_be_bytes(*first) | 0xFF;
    }
    let shifted = |(index, byte): (usize, &u8)| u64::from(*byte) << (56 - 8 * index);
    bytes.iter().enumerate().map(shifted).sum::<u64>() + bytes.len() as u64
}

#[cfg(test)]
mod tests {
    use arrow::array::{Decimal128Array, Float64Array, Int64Array, StringArray};
    use arrow::compute::{SortColumn, cast, lexsort_to_indices, take};
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn the_order_is_arrows_for_every_type_and_direction() {
        let texts = [
            "",
            "\0",
            "a",
            "a\0",
            "abcdefg",
            "abcdefg\0",
            "abcdefgh",
            "abcdefghijklmno",
            "é",
        ];
        let longs: ArrayRef = Arc::new(Int64Array::from(vec![i64::MIN, -7, -1, 0, 1, 100, 1 << 32, i64::MAX]));
        let kinds: Vec<ArrayRef> = vec![
            Arc::new(StringArray::from(texts.to_vec())),
            Arc::new(Float64Array::from(vec![
                f64::NAN,
                -0.0,
                0.0,
                -1.5,
                2.0,
                f64::NEG_INFINITY,
            ])),
            Arc::new(Decimal128Array::from(vec![-1, 0, 1, 1 << 63, 1 << 64, -(1 << 70)])),
            cast(&longs, &DataType::Int32).unwrap(),
            cast(&longs, &DataType::Int8).unwrap(),
            cast(&longs, &DataType::Boolean).unwrap(),
            longs,
        ];
        let mut random = rand::rngs::StdRng::seed_from_u64(1);
        for _ in 0..200 {
            let count = random.random_range(0..200);
            let mut columns = Vec::new();
            for _ in 0..3 {
                let kind = &kinds[random.random_range(0..kinds.len())];
                let pick =
                    |_| Some(random.random_range(0..=kind.len() as u32)).filter(|at| (*at as usize) < kind.len());
                let picks: UInt32Array = (0..count).map(pick).collect();
                let options = SortOptions::new(random.random(), random.random());
                columns.push((take(kind, &picks, None).unwrap(), options));
            }
            let mut order = RowOrder::new(count as usize);
            order.sort_by(&columns).unwrap();
            columns.push((
                Arc::new(UInt32Array::from_iter_values(0..count)),
                SortOptions::default(),
            ));
            let sort_column = |(values, options)| SortColumn {
                values,
                options: Some(options),
            };
            let columns: Vec<_> = columns.into_iter().map(sort_column).collect();
            assert_eq!(
                order.rows,
                lexsort_to_indices(&columns, None).unwrap().values().to_vec()
            );
        }
    }
}
