//! Encodes the commonest kinds of Parquet column a whole row group at a time, which is several times faster than the
//! general encoder. It writes only what every reader knows: version 1 pages, plain or with a dictionary, in Snappy.

mod dictionary;
mod pages;
mod text;

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, StringArray};
use arrow::datatypes::{ArrowNativeType, DataType, Decimal128Type, Int32Type, Int64Type};
use bytes::Bytes;
use parquet::basic::{Compression, Encoding, Type as PhysicalType};
use parquet::column::page::Page;
use parquet::column::writer::ColumnCloseResult;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::statistics::Statistics;
use parquet::schema::types::ColumnDescPtr;

use self::dictionary::{Dictionary, DictionaryKey, is_too_varied};
use self::pages::{PageSink, definition_levels, pack, present};
use self::text::{TextBounds, TextKey, text_ranges};
use crate::error::Result;

const ROWS_IN_A_PAGE: usize = 1 << 16;
/// A page of plain text ends with the array in which it reaches this size.
const TEXT_IN_A_PAGE: usize = 1 << 20;

/// A column chunk and its description, unless the column is of another kind.
pub(super) fn encode(column: &ColumnDescPtr, arrays: &[&ArrayRef]) -> Result<Option<(Bytes, ColumnCloseResult)>> {
    if column.max_def_level() != 1 {
        return Ok(None);
    }
    let mut pieces = Vec::new();
    for array in arrays {
        let stored = as_stored(array, column.physical_type());
        let starts = (0..array.len()).step_by(ROWS_IN_A_PAGE);
        pieces.extend(starts.map(|start| stored.slice(start, ROWS_IN_A_PAGE.min(array.len() - start))));
    }
    let Some(data_type) = pieces.first().map(|first| first.data_type().clone()) else {
        return Ok(None);
    };
    let chunk = ColumnEncoder { column, arrays: pieces };
    let nulls = Some(arrays.iter().map(|array| array.null_count() as u64).sum());
    match data_type {
        DataType::Int32 | DataType::Date32 => chunk.numbers(|values: &mut dyn Iterator<Item = &[u32]>| {
            let (least, greatest) = bounds(values, u32::cast_signed).unzip();
            Statistics::int32(least, greatest, None, nulls, false)
        }),
        DataType::Int64 | DataType::Timestamp(..) => chunk.numbers(|values: &mut dyn Iterator<Item = &[u64]>| {
            let (least, greatest) = bounds(values, u64::cast_signed).unzip();
            Statistics::int64(least, greatest, None, nulls, false)
        }),
        DataType::Float64 => chunk.numbers(|values: &mut dyn Iterator<Item = &[u64]>| {
            // The format wants bounds that hold for both zeros.
            let signed = |bound: f64, zero: f64| if bound == 0.0 { zero } else { bound };
            let ends = bounds(values, f64::from_bits).map(|ends| (signed(ends.0, -0.0), signed(ends.1, 0.0)));
            Statistics::double(ends.map(|ends| ends.0), ends.map(|ends| ends.1), None, nulls, false)
        }),
        DataType::Utf8 => chunk.texts(nulls),
        _ => Ok(None),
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

/// The least and the greatest, leaving NaN out.
fn bounds<K: Copy, T: Copy + PartialOrd>(
    runs: &mut dyn Iterator<Item = &[K]>,
    read: impl Fn(K) -> T,
) -> Option<(T, T)> {
    let mut values = runs
        .flatten()
        .map(|key| read(*key))
        .filter(|value| value.partial_cmp(value).is_some());
    let first = values.next()?;
    Some(values.fold((first, first), |(least, greatest), value| {
        (
            if value < least { value } else { least },
            if value > greatest { value } else { greatest },
        )
    }))
}

struct ColumnEncoder<'a> {
    column: &'a ColumnDescPtr,
    /// None is longer than a page.
    arrays: Vec<ArrayRef>,
}

struct EncodedPages {
    sink: PageSink,
    /// Of the data pages.
    encoding: Encoding,
    /// The size of the dictionary's page, which comes first.
    dictionary_bytes: Option<i64>,
}

type Encoded = Result<Option<(Bytes, ColumnCloseResult)>>;

impl ColumnEncoder<'_> {
    fn rows(&self) -> usize {
        self.arrays.iter().map(Array::len).sum()
    }

    /// `K` has the bits of a value.
    fn numbers<K: DictionaryKey + ArrowNativeType>(
        &self,
        describe: impl Fn(&mut dyn Iterator<Item = &[K]>) -> Statistics,
    ) -> Encoded {
        let data: Vec<_> = self
            .arrays
            .iter()
            .map(|array| (array.to_data(), present(array)))
            .collect();
        let runs = |array: usize| {
            let (buffers, present) = &data[array];
            let values = buffers.buffer::<K>(0);
            present.iter().map(move |(start, end)| &values[*start..*end])
        };
        let all = || (0..data.len()).flat_map(runs);
        let hash = |array: usize, row: usize| data[array].0.buffer::<K>(0)[row].hash();
        let fill = |dictionary: &mut Dictionary<K>| all().try_for_each(|run| dictionary.extend(run.iter().copied()));
        if let Some(dictionary) = self.dictionary(hash, fill) {
            return self.with_dictionary(&dictionary, describe(&mut [&dictionary.keys[..]].into_iter()));
        }
        let pages = self.pages(None, |arrays, page| {
            arrays.flat_map(runs).for_each(|run| K::write_plain(run, page));
        })?;
        self.close(pages, describe(&mut all()))
    }

    fn texts(&self, nulls: Option<u64>) -> Encoded {
        let arrays: Vec<&StringArray> = self.arrays.iter().map(AsArray::as_string).collect();
        let hash = |array: usize, row: usize| {
            let text = arrays[array].value(row).as_bytes();
            TextKey::new(text, 0..text.len()).hash()
        };
        let dictionary = self.dictionary(hash, |dictionary| {
            arrays.iter().try_for_each(|texts| {
                let bytes = texts.value_data();
                dictionary.extend(text_ranges(texts).map(|range| TextKey::new(bytes, range)))
            })
        });
        let mut bounds = TextBounds::default();
        if let Some(dictionary) = dictionary {
            dictionary.keys.iter().for_each(|key| bounds.add(*key));
            return self.with_dictionary(&dictionary, bounds.statistics(nulls));
        }
        let pages = self.pages(None, |positions, page| {
            for texts in &arrays[positions] {
                let bytes = texts.value_data();
                text_ranges(texts).for_each(|range| {
                    bounds.add(TextKey::new(bytes, range.clone()));
                    TextKey::write_one(bytes, range, page);
                });
            }
        })?;
        self.close(pages, bounds.statistics(nulls))
    }

    /// The dictionary that `fill` makes, if it is worth having. `hash` is that of a row of one of the arrays.
    fn dictionary<K: DictionaryKey>(
        &self,
        hash: impl Fn(usize, usize) -> u64,
        fill: impl FnOnce(&mut Dictionary<K>) -> Option<()>,
    ) -> Option<Dictionary<K>> {
        if is_too_varied(&self.arrays, hash) {
            return None;
        }
        let mut dictionary = Dictionary::new(self.rows());
        fill(&mut dictionary)?;
        dictionary.saves_space().then_some(dictionary)
    }

    fn with_dictionary<K: DictionaryKey>(&self, dictionary: &Dictionary<K>, statistics: Statistics) -> Encoded {
        let mut keys = Vec::new();
        let mut rest = &dictionary.positions[..];
        K::write_plain(&dictionary.keys, &mut keys);
        let width = (dictionary.keys.len() - 1).max(1).ilog2() as usize + 1;
        let pages = self.pages(Some((&keys, dictionary.keys.len())), |positions, page| {
            let values = |array: &ArrayRef| array.len() - array.null_count();
            let (own, later) = rest.split_at(self.arrays[positions].iter().map(values).sum());
            page.push(width as u8);
            pack(own, width, page);
            rest = later;
        })?;
        self.close(pages, statistics)
    }

    /// `dictionary` is the plain bytes of its keys, and their number. `values` adds to a page the values of the arrays
    /// at some positions.
    fn pages(
        &self,
        dictionary: Option<(&[u8], usize)>,
        mut values: impl FnMut(Range<usize>, &mut Vec<u8>),
    ) -> Result<EncodedPages> {
        let mut pages = EncodedPages {
            sink: PageSink::new(),
            encoding: Encoding::PLAIN,
            dictionary_bytes: None,
        };
        if let Some((keys, count)) = dictionary {
            pages.dictionary_bytes = Some(pages.sink.add(keys, |buf| Page::DictionaryPage {
                buf,
                num_values: count as u32,
                encoding: Encoding::PLAIN,
                is_sorted: false,
            })?);
            pages.encoding = Encoding::RLE_DICTIONARY;
        }
        let mut page = Vec::new();
        let (mut first, mut rows, mut text_bytes) = (0, 0, 0);
        for (position, array) in self.arrays.iter().enumerate() {
            rows += array.len();
            if let Some(texts) = array.as_string_opt::<i32>().filter(|_| dictionary.is_none()) {
                text_bytes += (texts.value_offsets()[texts.len()] - texts.value_offsets()[0]) as usize;
            }
            if rows < ROWS_IN_A_PAGE && text_bytes < TEXT_IN_A_PAGE && position + 1 < self.arrays.len() {
                continue;
            }
            page.clear();
            definition_levels(&self.arrays[first..=position], &mut page);
            values(first..position + 1, &mut page);
            pages.sink.add(&page, |buf| Page::DataPage {
                buf,
                num_values: rows as u32,
                encoding: pages.encoding,
                def_level_encoding: Encoding::RLE,
                rep_level_encoding: Encoding::RLE,
                statistics: None,
            })?;
            (first, rows, text_bytes) = (position + 1, 0, 0);
        }
        Ok(pages)
    }

    /// Describes the pages as a column chunk.
    fn close(&self, pages: EncodedPages, statistics: Statistics) -> Encoded {
        let bytes = Bytes::from(pages.sink.written.into_inner()?);
        let rows = self.rows();
        let metadata = ColumnChunkMetaData::builder(self.column.clone())
            .set_compression(Compression::SNAPPY)
            .set_encodings(vec![Encoding::PLAIN, Encoding::RLE, pages.encoding])
            .set_total_compressed_size(bytes.len() as i64)
            .set_total_uncompressed_size(pages.sink.plain_size)
            .set_num_values(rows as i64)
            .set_dictionary_page_offset(pages.dictionary_bytes.map(|_| 0))
            .set_data_page_offset(pages.dictionary_bytes.unwrap_or(0))
            .set_statistics(statistics)
            .build()?;
        let close = ColumnCloseResult {
            bytes_written: bytes.len() as u64,
            rows_written: rows as u64,
            metadata,
            bloom_filter: None,
            column_index: None,
            offset_index: None,
        };
        Ok(Some((bytes, close)))
    }
}
