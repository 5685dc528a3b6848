//! Encodes the commonest kinds of Parquet column a whole row group at a time, which is several times faster than the
//! general encoder. It writes only what every reader knows: version 1 pages, plain or with a dictionary, in Snappy.

use std::hash::BuildHasher;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{ArrowNativeType, DataType};
use bytes::Bytes;
use parquet::basic::{Compression, Encoding};
use parquet::column::page::{CompressedPage, Page, PageWriter};
use parquet::column::writer::ColumnCloseResult;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::statistics::Statistics;
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use parquet::schema::types::ColumnDescPtr;

use crate::error::{Error, Result};

const ROWS_IN_A_PAGE: usize = 1 << 16;
/// Longer text is left to the general encoder, which shortens its statistics.
const LONGEST_TEXT: usize = 64;

/// A column chunk and its description, unless the column is of another kind.
pub(super) fn encode(column: &ColumnDescPtr, arrays: &[&ArrayRef]) -> Result<Option<(Bytes, ColumnCloseResult)>> {
    let Some(first) = arrays.first().filter(|_| column.max_def_level() == 1) else {
        return Ok(None);
    };
    let pieces = |array: &&ArrayRef| {
        let starts = (0..array.len()).step_by(ROWS_IN_A_PAGE);
        starts
            .map(|start| array.slice(start, ROWS_IN_A_PAGE.min(array.len() - start)))
            .collect::<Vec<_>>()
    };
    let chunk = ColumnEncoder {
        column,
        arrays: arrays.iter().flat_map(pieces).collect(),
    };
    let nulls = Some(arrays.iter().map(|array| array.null_count() as u64).sum());
    match first.data_type() {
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

/// The stretches of an array that have no null.
fn present(array: &dyn Array) -> Vec<(usize, usize)> {
    array
        .nulls()
        .map_or_else(|| vec![(0, array.len())], |nulls| nulls.valid_slices().collect())
}

trait DictionaryKey: Copy + Default + PartialEq {
    fn hash(self) -> u64;
    fn write_plain(keys: &[Self], out: &mut Vec<u8>);
}

macro_rules! number_keys {
    ($($bits:ty),*) => {$(
        impl DictionaryKey for $bits {
            #[inline]
            fn hash(self) -> u64 {
                let bits = u64::from(self);
                (bits ^ bits >> 32).wrapping_mul(0x9E37_79B9_7F4A_7C15)
            }

            fn write_plain(keys: &[Self], out: &mut Vec<u8>) {
                out.extend(keys.iter().flat_map(|key| key.to_le_bytes()));
            }
        }
    )*};
}

number_keys!(u32, u64);

impl DictionaryKey for &[u8] {
    #[inline]
    fn hash(self) -> u64 {
        foldhash::fast::FixedState::default()
            .hash_one(self)
            .wrapping_mul(0x9E37_79B9_7F4A_7C15)
    }

    fn write_plain(keys: &[Self], out: &mut Vec<u8>) {
        for key in keys {
            out.extend((key.len() as u32).to_le_bytes());
            out.extend_from_slice(key);
        }
    }
}

/// The distinct values, and the position among them of each value.
struct Dictionary<K> {
    keys: Vec<K>,
    /// An open hash table of positions, kept nearly empty so that the first probe almost always decides.
    slots: Vec<u16>,
    positions: Vec<u16>,
}

const VACANT: u16 = u16::MAX;

impl<K: DictionaryKey> Dictionary<K> {
    fn new(rows: usize) -> Self {
        Self {
            keys: Vec::new(),
            slots: vec![VACANT; 1 << 10],
            positions: Vec::with_capacity(rows),
        }
    }

    /// Gives nothing once there are too many distinct values.
    #[inline]
    fn extend(&mut self, keys: impl Iterator<Item = K>) -> Option<()> {
        for key in keys {
            let position = self.slots[(key.hash() >> 44) as usize & (self.slots.len() - 1)];
            let position = if self.keys.get(usize::from(position)) == Some(&key) {
                position
            } else {
                self.find(key)?
            };
            self.positions.push(position);
        }
        Some(())
    }

    #[cold]
    fn find(&mut self, key: K) -> Option<u16> {
        let slot = self.slot_of(key);
        if self.slots[slot] != VACANT {
            return Some(self.slots[slot]);
        }
        let position = u16::try_from(self.keys.len())
            .ok()
            .filter(|position| *position != VACANT)?;
        self.keys.push(key);
        self.slots[slot] = position;
        if self.keys.len() * 8 > self.slots.len() {
            self.slots = vec![VACANT; self.slots.len() * 4];
            for position in 0..=position {
                let slot = self.slot_of(self.keys[usize::from(position)]);
                self.slots[slot] = position;
            }
        }
        Some(position)
    }

    fn slot_of(&self, key: K) -> usize {
        let mut slot = (key.hash() >> 44) as usize & (self.slots.len() - 1);
        while self
            .keys
            .get(usize::from(self.slots[slot]))
            .is_some_and(|other| *other != key)
        {
            slot = (slot + 1) & (self.slots.len() - 1);
        }
        slot
    }

    fn saves_space(&self) -> bool {
        !self.keys.is_empty() && self.keys.len() * 2 <= self.positions.len()
    }
}

struct ColumnEncoder<'a> {
    column: &'a ColumnDescPtr,
    /// None is longer than a page.
    arrays: Vec<ArrayRef>,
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
        let mut dictionary = Dictionary::new(self.rows());
        if all()
            .try_for_each(|run| dictionary.extend(run.iter().copied()))
            .is_some()
            && dictionary.saves_space()
        {
            return self.with_dictionary(&dictionary, describe(&mut [&dictionary.keys[..]].into_iter()));
        }
        self.write(None, describe(&mut all()), |arrays, _, page| {
            arrays.flat_map(runs).for_each(|run| K::write_plain(run, page));
        })
    }

    fn texts(&self, nulls: Option<u64>) -> Encoded {
        let mut dictionary = Dictionary::new(self.rows());
        for array in &self.arrays {
            let texts = array.as_string::<i32>();
            for (start, end) in present(array) {
                let cut = |ends: &[i32]| &texts.value_data()[ends[0] as usize..ends[1] as usize];
                if dictionary
                    .extend(texts.value_offsets()[start..=end].windows(2).map(cut))
                    .is_none()
                {
                    return Ok(None);
                }
            }
        }
        if !dictionary.saves_space() || dictionary.keys.iter().any(|key| key.len() > LONGEST_TEXT) {
            return Ok(None);
        }
        let [least, greatest] =
            [dictionary.keys.iter().min(), dictionary.keys.iter().max()].map(|end| end.map(|end| end.to_vec().into()));
        self.with_dictionary(&dictionary, Statistics::byte_array(least, greatest, None, nulls, false))
    }

    fn with_dictionary<K: DictionaryKey>(&self, dictionary: &Dictionary<K>, statistics: Statistics) -> Encoded {
        let mut keys = Vec::new();
        let mut rest = &dictionary.positions[..];
        K::write_plain(&dictionary.keys, &mut keys);
        let width = (dictionary.keys.len() - 1).max(1).ilog2() as usize + 1;
        self.write(Some((keys, dictionary.keys.len())), statistics, |_, count, page| {
            page.push(width as u8);
            pack(&rest[..count], width, page);
            rest = &rest[count..];
        })
    }

    /// `values` adds to a page the values of some of the arrays, of which it is told the number.
    fn write(
        &self,
        dictionary: Option<(Vec<u8>, usize)>,
        statistics: Statistics,
        mut values: impl FnMut(std::ops::Range<usize>, usize, &mut Vec<u8>),
    ) -> Encoded {
        let mut pages = PageSink::new();
        let mut encoding = Encoding::PLAIN;
        let mut first_page = 0;
        if let Some((keys, count)) = &dictionary {
            let num_values = *count as u32;
            first_page = pages.add(keys, |buf| Page::DictionaryPage {
                buf,
                num_values,
                encoding,
                is_sorted: false,
            })?;
            encoding = Encoding::RLE_DICTIONARY;
        }
        let mut first = 0;
        let mut page = Vec::new();
        let mut levels = Vec::new();
        for (index, array) in self.arrays.iter().enumerate() {
            let before = levels.len();
            for (start, end) in present(array) {
                levels.resize(before + start, 0);
                levels.resize(before + end, 1);
            }
            levels.resize(before + array.len(), 0);
            if levels.len() < ROWS_IN_A_PAGE && index + 1 < self.arrays.len() {
                continue;
            }
            page.extend([0; 4]);
            pack(&levels, 1, &mut page);
            let length = page.len() as u32 - 4;
            page[..4].copy_from_slice(&length.to_le_bytes());
            let nulls: usize = self.arrays[first..=index].iter().map(Array::null_count).sum();
            values(first..index + 1, levels.len() - nulls, &mut page);
            pages.add(&page, |buf| Page::DataPage {
                buf,
                num_values: levels.len() as u32,
                encoding,
                def_level_encoding: Encoding::RLE,
                rep_level_encoding: Encoding::RLE,
                statistics: None,
            })?;
            first = index + 1;
            page.clear();
            levels.clear();
        }
        let dictionary_offset = dictionary.map(|_| 0);
        self.close(pages, encoding, dictionary_offset, first_page, statistics)
    }

    /// Describes the pages as a column chunk.
    fn close(
        &self,
        pages: PageSink,
        encoding: Encoding,
        dictionary_offset: Option<i64>,
        first_page: i64,
        statistics: Statistics,
    ) -> Encoded {
        let bytes = Bytes::from(pages.written.into_inner()?);
        let rows = self.rows();
        let metadata = ColumnChunkMetaData::builder(self.column.clone())
            .set_compression(Compression::SNAPPY)
            .set_encodings(vec![Encoding::PLAIN, Encoding::RLE, encoding])
            .set_total_compressed_size(bytes.len() as i64)
            .set_total_uncompressed_size(pages.plain_size)
            .set_num_values(rows as i64)
            .set_dictionary_page_offset(dictionary_offset)
            .set_data_page_offset(first_page)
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

/// Compresses pages, and strings them together.
struct PageSink {
    written: TrackedWrite<Vec<u8>>,
    snappy: snap::raw::Encoder,
    plain_size: i64,
}

impl PageSink {
    fn new() -> Self {
        Self {
            written: TrackedWrite::new(Vec::new()),
            snappy: snap::raw::Encoder::new(),
            plain_size: 0,
        }
    }

    /// Gives the bytes that the page takes, with its header.
    fn add(&mut self, content: &[u8], page: impl FnOnce(Bytes) -> Page) -> Result<i64> {
        let packed = self
            .snappy
            .compress_vec(content)
            .map_err(|error| Error::data(error.to_string()))?;
        let page = CompressedPage::new(page(packed.into()), content.len());
        let written = SerializedPageWriter::new(&mut self.written).write_page(page)?;
        self.plain_size += written.uncompressed_size as i64;
        Ok(written.bytes_written as i64)
    }
}

/// Parquet's mix of runs and of groups of eight values, each `width` bits wide.
fn pack(mut values: &[u16], width: usize, out: &mut Vec<u8>) {
    let worth_a_run = 32_usize.div_ceil(width).max(8);
    let run_at = |values: &[u16]| {
        let same = |eight: &&[u16; 8]| **eight == [values[0]; 8];
        let whole = values.as_chunks().0.iter().take_while(same).count() * 8;
        if whole == 0 {
            0
        } else {
            whole + values[whole..].iter().take_while(|value| **value == values[0]).count()
        }
    };
    while !values.is_empty() {
        let mut mixed = 0;
        let mut run = run_at(values);
        while run < worth_a_run && mixed < values.len() {
            mixed = (mixed + 8).min(values.len());
            run = run_at(&values[mixed..]);
        }
        if mixed > 0 {
            varint(mixed.div_ceil(8) << 1 | 1, out);
            let (groups, rest) = values[..mixed].as_chunks::<8>();
            let mut last = [0; 8];
            last[..rest.len()].copy_from_slice(rest);
            for group in groups.iter().chain((!rest.is_empty()).then_some(&last)) {
                let half = |four: &[u16]| {
                    four.iter()
                        .rev()
                        .fold(0, |bits, value| bits << width | u64::from(*value))
                };
                let bits = u128::from(half(&group[..4])) | u128::from(half(&group[4..])) << (4 * width);
                out.extend(bits.to_le_bytes());
                out.truncate(out.len() - 16 + width);
            }
        }
        if run > 0 {
            varint(run << 1, out);
            out.extend(&values[mixed].to_le_bytes()[..width.div_ceil(8)]);
        }
        values = &values[mixed + run..];
    }
}

fn varint(mut value: usize, out: &mut Vec<u8>) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}
