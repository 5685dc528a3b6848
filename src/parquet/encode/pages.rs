//! The bytes of pages: bit packing, definition levels and compression.

use arrow::array::{Array, ArrayRef};
use bytes::Bytes;
use parquet::basic::{Compression, Encoding};
use parquet::column::page::{CompressedPage, Page, PageWriter};
use parquet::column::writer::ColumnCloseResult;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::statistics::Statistics;
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use parquet::schema::types::ColumnDescPtr;

use crate::error::{Error, Result};
use crate::types::nulls::runs_of_values;

/// Room to make a page in, which serves one page after another.
#[derive(Default)]
pub(in crate::parquet) struct PageBuffers {
    /// Of the page's values in a dictionary.
    pub(super) positions: Vec<u16>,
    pub(super) page: Vec<u8>,
    compressed: Vec<u8>,
}

fn compress(content: &[u8], room: &mut Vec<u8>) -> Result<Bytes> {
    room.resize(room.len().max(snap::raw::max_compress_len(content.len())), 0);
    let length = snap::raw::Encoder::new().compress(content, room);
    let length = length.map_err(|error| Error::data(error.to_string()))?;
    Ok(Bytes::copy_from_slice(&room[..length]))
}

/// The finished pages of a column chunk.
#[derive(Default)]
pub(super) struct ChunkPages {
    dictionary: Option<CompressedPage>,
    data: Vec<CompressedPage>,
}

impl ChunkPages {
    pub fn is_empty(&self) -> bool {
        self.data.is_empty()
    }

    pub fn set_dictionary(&mut self, content: &[u8], count: usize, buffers: &mut PageBuffers) -> Result<()> {
        let page = Page::DictionaryPage {
            buf: compress(content, &mut buffers.compressed)?,
            num_values: count as u32,
            encoding: Encoding::PLAIN,
            is_sorted: false,
        };
        self.dictionary = Some(CompressedPage::new(page, content.len()));
        Ok(())
    }

    /// Adds the page that is in `buffers`.
    pub fn add(&mut self, rows: usize, encoding: Encoding, buffers: &mut PageBuffers) -> Result<()> {
        let page = Page::DataPage {
            buf: compress(&buffers.page, &mut buffers.compressed)?,
            num_values: rows as u32,
            encoding,
            def_level_encoding: Encoding::RLE,
            rep_level_encoding: Encoding::RLE,
            statistics: None,
        };
        self.data.push(CompressedPage::new(page, buffers.page.len()));
        Ok(())
    }

    /// The pages one after another, and their description as a column chunk.
    pub fn close(self, column: &ColumnDescPtr, statistics: Statistics) -> Result<(Bytes, ColumnCloseResult)> {
        const HEADER_BYTES: usize = 32;
        let pages = || self.dictionary.iter().chain(&self.data);
        let room = pages().map(|page| page.compressed_size() + HEADER_BYTES).sum();
        let rows: u64 = self.data.iter().map(|page| u64::from(page.num_values())).sum();
        let mut encodings = vec![Encoding::PLAIN, Encoding::RLE];
        encodings.extend(self.dictionary.as_ref().map(|_| Encoding::RLE_DICTIONARY));

        let mut sink = TrackedWrite::new(Vec::with_capacity(room));
        let mut writer = SerializedPageWriter::new(&mut sink);
        let dictionary = self.dictionary.map(|page| writer.write_page(page)).transpose()?;
        let mut plain_size = dictionary.as_ref().map_or(0, |page| page.uncompressed_size);
        for page in self.data {
            plain_size += writer.write_page(page)?.uncompressed_size;
        }
        let bytes = Bytes::from(sink.into_inner()?);
        let metadata = ColumnChunkMetaData::builder(column.clone())
            .set_compression(Compression::SNAPPY)
            .set_encodings(encodings)
            .set_total_compressed_size(bytes.len() as i64)
            .set_total_uncompressed_size(plain_size as i64)
            .set_num_values(rows as i64)
            .set_dictionary_page_offset(dictionary.as_ref().map(|_| 0))
            .set_data_page_offset(dictionary.map_or(0, |page| page.bytes_written as i64))
            .set_statistics(statistics)
            .build()?;
        let description = ColumnCloseResult {
            bytes_written: bytes.len() as u64,
            rows_written: rows,
            metadata,
            bloom_filter: None,
            column_index: None,
            offset_index: None,
        };
        Ok((bytes, description))
    }
}

/// Parquet's mix of runs and of groups of eight values, each `width` bits wide.
pub(super) fn pack(mut values: &[u16], width: usize, out: &mut Vec<u8>) {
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
            pack_bits(&values[..mixed], width, out);
        }
        if run > 0 {
            varint(run << 1, out);
            out.extend(&values[mixed].to_le_bytes()[..width.div_ceil(8)]);
        }
        values = &values[mixed + run..];
    }
}

/// Each group of eight is written as sixteen bytes, of which the next group overwrites the surplus.
fn pack_bits(values: &[u16], width: usize, out: &mut Vec<u8>) {
    let (groups, rest) = values.as_chunks::<8>();
    let mut last = [0; 8];
    last[..rest.len()].copy_from_slice(rest);
    let mut at = out.len();
    out.resize(at + groups.len() * width + 16, 0);
    let room = &mut out[..];
    let mut write = |group: &[u16; 8]| {
        let two = |first: usize| u64::from(group[first]) | u64::from(group[first + 1]) << width;
        let four = |first: usize| u128::from(two(first) | two(first + 2) << (2 * width));
        room[at..at + 16].copy_from_slice(&(four(0) | four(4) << (4 * width)).to_le_bytes());
        at += width;
    };
    groups.iter().for_each(&mut write);
    if !rest.is_empty() {
        write(&last);
    }
    out.truncate(at);
}

/// Which rows of a page have a value, as the format's definition levels.
pub(super) fn definition_levels(arrays: &[ArrayRef], out: &mut Vec<u8>) {
    let start = out.len();
    out.extend([0; 4]);
    if arrays.iter().all(|array| array.null_count() == 0) {
        varint(arrays.iter().map(Array::len).sum::<usize>() << 1, out);
        out.push(1);
    } else {
        let mut levels = Vec::new();
        for array in arrays {
            let before = levels.len();
            for run in runs_of_values(array) {
                levels.resize(before + run.start, 0);
                levels.resize(before + run.end, 1);
            }
            levels.resize(before + array.len(), 0);
        }
        pack(&levels, 1, out);
    }
    let length = (out.len() - start - 4) as u32;
    out[start..start + 4].copy_from_slice(&length.to_le_bytes());
}

fn varint(mut value: usize, out: &mut Vec<u8>) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}
