//! Encodes the commonest kinds of Parquet column a whole page at a time, which is several times faster than the
//! general encoder. It writes only what every reader knows: version 1 pages, plain or with a dictionary, in Snappy.

mod dictionary;
mod numbers;
mod pages;
mod text;
mod values;

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{DataType, Decimal128Type, Int32Type, Int64Type};
use bytes::Bytes;
use parquet::basic::{Encoding, Type as PhysicalType};
use parquet::column::writer::ColumnCloseResult;
use parquet::schema::types::ColumnDescPtr;

use self::dictionary::Dictionary;
use self::numbers::NumberColumn;
pub(super) use self::pages::PageBuffers;
use self::pages::{ChunkPages, definition_levels, pack};
use self::text::TextColumn;
use self::values::ColumnValues;
use crate::error::Result;

/// Encodes one column of one row group.
pub(super) trait ChunkEncoder: Send {
    /// `is_last` says that no page will follow, if that is known.
    fn add_page(&mut self, arrays: &[&ArrayRef], is_last: bool, buffers: &mut PageBuffers) -> Result<()>;
    /// The chunk and its description.
    fn close(self: Box<Self>, buffers: &mut PageBuffers) -> Result<(Bytes, ColumnCloseResult)>;
}

/// Nothing if the column is of another kind.
pub(super) fn encoder(column: &ColumnDescPtr, data_type: &DataType) -> Option<Box<dyn ChunkEncoder>> {
    use DataType::{Date32, Decimal128, Float64, Int32, Int64, Timestamp, Utf8};
    if column.max_def_level() != 1 {
        return None;
    }
    match (data_type, column.physical_type()) {
        (Int32 | Date32 | Decimal128(..), PhysicalType::INT32) => {
            Some(TypedChunkEncoder::<NumberColumn<i32>>::boxed(column))
        }
        (Int64 | Timestamp(..) | Decimal128(..), PhysicalType::INT64) => {
            Some(TypedChunkEncoder::<NumberColumn<i64>>::boxed(column))
        }
        (Float64, _) => Some(TypedChunkEncoder::<NumberColumn<f64>>::boxed(column)),
        (Utf8, _) => Some(TypedChunkEncoder::<TextColumn>::boxed(column)),
        _ => None,
    }
}

/// Decimals of up to eighteen digits are stored as whole numbers.
fn as_stored(array: &ArrayRef, stored: PhysicalType) -> ArrayRef {
    match (array.as_primitive_opt::<Decimal128Type>(), stored) {
        (Some(decimals), PhysicalType::INT32) => Arc::new(decimals.unary::<_, Int32Type>(|digits| digits as i32)),
        (Some(decimals), PhysicalType::INT64) => Arc::new(decimals.unary::<_, Int64Type>(|digits| digits as i64)),
        _ => array.clone(),
    }
}

/// Its first pages may use a dictionary. Once that no longer saves space, the rest are plain.
struct TypedChunkEncoder<C: ColumnValues> {
    column: ColumnDescPtr,
    values: C,
    dictionary: Option<Dictionary<C::Key>>,
    /// How many values have been written as positions in the dictionary.
    looked_up: usize,
    pages: ChunkPages,
    nulls: usize,
}

impl<C: ColumnValues> TypedChunkEncoder<C> {
    fn boxed(column: &ColumnDescPtr) -> Box<dyn ChunkEncoder> {
        Box::new(Self {
            column: column.clone(),
            values: C::default(),
            dictionary: Some(Dictionary::new()),
            looked_up: 0,
            pages: ChunkPages::default(),
            nulls: 0,
        })
    }

    /// Adds the values to the page as positions in the dictionary, if that saves space.
    fn write_positions(&mut self, arrays: &[ArrayRef], is_last: bool, buffers: &mut PageBuffers) -> Option<()> {
        let dictionary = self.dictionary.as_mut()?;
        let count = |array: &ArrayRef| array.len() - array.null_count();
        buffers.positions.resize(arrays.iter().map(count).sum(), 0);
        let mut rest = &mut buffers.positions[..];
        for array in arrays {
            C::look_up(array, dictionary, rest.split_off_mut(..count(array))?)?;
        }
        let looked_up = self.looked_up + buffers.positions.len();
        let keys = dictionary.keys.len();
        // While pages may follow, so may the repeats.
        let is_worth_it = if is_last {
            keys > 0 && keys <= looked_up / 2
        } else {
            keys <= looked_up * 9 / 10 + 256
        };
        if !is_worth_it {
            return None;
        }
        self.looked_up = looked_up;
        let width = keys.saturating_sub(1).max(1).ilog2() as usize + 1;
        buffers.page.push(width as u8);
        pack(&buffers.positions, width, &mut buffers.page);
        Some(())
    }

    fn end_dictionary(&mut self, buffers: &mut PageBuffers) -> Result<()> {
        if let Some(dictionary) = self.dictionary.take().filter(|_| !self.pages.is_empty()) {
            self.values.include(&dictionary);
            self.pages
                .set_dictionary(&dictionary.page, dictionary.keys.len(), buffers)?;
        }
        Ok(())
    }
}

impl<C: ColumnValues> ChunkEncoder for TypedChunkEncoder<C> {
    fn add_page(&mut self, arrays: &[&ArrayRef], is_last: bool, buffers: &mut PageBuffers) -> Result<()> {
        let stored = self.column.physical_type();
        let arrays: Vec<ArrayRef> = arrays.iter().map(|array| as_stored(array, stored)).collect();
        let rows: usize = arrays.iter().map(Array::len).sum();
        let nulls: usize = arrays.iter().map(Array::null_count).sum();
        self.nulls += nulls;
        buffers.page.clear();
        definition_levels(&arrays, &mut buffers.page);
        if self.write_positions(&arrays, is_last, buffers).is_some() {
            return self.pages.add(rows, Encoding::RLE_DICTIONARY, buffers);
        }
        self.end_dictionary(buffers)?;
        for array in &arrays {
            self.values.write_plain(array, &mut buffers.page);
        }
        self.pages.add(rows, Encoding::PLAIN, buffers)
    }

    fn close(mut self: Box<Self>, buffers: &mut PageBuffers) -> Result<(Bytes, ColumnCloseResult)> {
        self.end_dictionary(buffers)?;
        let statistics = self.values.statistics(Some(self.nulls as u64));
        self.pages.close(&self.column, statistics)
    }
}
