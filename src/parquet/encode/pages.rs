//! The bytes of pages: bit packing, definition levels and compression.

use arrow::array::{Array, ArrayRef};
use bytes::Bytes;
use parquet::column::page::{CompressedPage, Page, PageWriter};
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};

use crate::error::{Error, Result};

/// The stretches of an array that have no null.
pub(super) fn present(array: &dyn Array) -> Vec<(usize, usize)> {
    array
        .nulls()
        .map_or_else(|| vec![(0, array.len())], |nulls| nulls.valid_slices().collect())
}

/// Compresses pages, and strings them together.
pub(super) struct PageSink {
    pub written: TrackedWrite<Vec<u8>>,
    snappy: snap::raw::Encoder,
    pub plain_size: i64,
}

impl PageSink {
    pub fn new() -> Self {
        Self {
            written: TrackedWrite::new(Vec::new()),
            snappy: snap::raw::Encoder::new(),
            plain_size: 0,
        }
    }

    /// Gives the bytes that the page takes, with its header.
    pub fn add(&mut self, content: &[u8], page: impl FnOnce(Bytes) -> Page) -> Result<i64> {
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
            for (start, end) in present(array) {
                levels.resize(before + start, 0);
                levels.resize(before + end, 1);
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
