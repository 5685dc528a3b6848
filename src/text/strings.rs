//! Cells as a column of strings.

use std::sync::Arc;

use arrow::array::{ArrayRef, StringArray};
use arrow::buffer::{BooleanBuffer, NullBuffer, OffsetBuffer};

use super::CellBytes;
use crate::error::{Error, Result};

pub(super) fn strings(cells: &[Option<CellBytes>]) -> Result<ArrayRef> {
    let mut offsets = vec![0; cells.len() + 1];
    let (mut total, mut longest, mut nulls) = (0, 0, 0);
    for (offset, cell) in offsets[1..].iter_mut().zip(cells) {
        let length = cell.map_or(0, |cell| cell.length);
        total += length;
        longest = longest.max(length);
        nulls += usize::from(cell.is_none());
        *offset = total as i32;
    }
    if i32::try_from(total).is_err() {
        return Err(Error::data("a batch holds more than 2 GiB of text"));
    }
    let bytes = match longest {
        ..=16 => joined::<16>(cells, total),
        17..=32 => joined::<32>(cells, total),
        _ => joined::<64>(cells, total),
    };
    let valid = || BooleanBuffer::collect_bool(cells.len(), |row| cells[row].is_some());
    Ok(Arc::new(StringArray::try_new(
        OffsetBuffer::new(offsets.into()),
        bytes.into(),
        (nulls > 0).then(|| NullBuffer::new(valid())),
    )?))
}

/// The cells one after another.
fn joined<const N: usize>(cells: &[Option<CellBytes>], total: usize) -> Vec<u8> {
    let mut bytes = vec![0; total + N];
    let mut at = 0;
    for cell in cells.iter().flatten() {
        cell.copy_to::<N>(&mut bytes[at..]);
        at += cell.length;
    }
    bytes.truncate(total);
    bytes
}
