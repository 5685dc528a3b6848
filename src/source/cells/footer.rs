//! The end of a table: the rows that `--skip-footer` leaves out, and a row of totals that it should have.

use std::collections::VecDeque;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::{cast, sum};
use arrow::datatypes::{DataType, Float64Type};

use super::file::{CellChunk, CellFile};
use super::grid::{Cells, Record, is_blank};
use super::layout::shown;
use crate::error::Result;
use crate::source::chunks::TextPosition;
use crate::source::file_chunks::ChunkedFile;

const TOTAL_WORDS: [&str; 20] = [
    "total",
    "totals",
    "subtotal",
    "sum",
    "totale",
    "totaal",
    "totalt",
    "gesamt",
    "insgesamt",
    "summe",
    "summa",
    "suma",
    "somme",
    "razem",
    "итого",
    "всего",
    "合计",
    "总计",
    "合計",
    "합계",
];

/// What a pass over all the rows of a file has found.
#[derive(Default)]
pub(super) struct FileExtent {
    /// The most cells that a row above the footer uses.
    pub widest: usize,
    pub footer: VecDeque<FooterRow>,
}

pub(super) struct FooterRow {
    pub position: TextPosition,
    /// Its number among the rows, blank ones included.
    number: u64,
    used_width: usize,
    pub text: String,
}

impl FileExtent {
    /// The footer is the last so many rows. Blank rows count, unless they end the file.
    pub fn of(file: &CellFile, footer_rows: usize, chunk_bytes: usize) -> Result<Self> {
        let mut extent = Self::default();
        let mut at = file.start;
        let mut records = 0;
        let mut add_chunk = |chunk: CellChunk| {
            let cells = file.cells(chunk.content);
            let first_shown = cells
                .records
                .iter()
                .enumerate()
                .rev()
                .filter(|(_, record)| cells.used_width(record) > 0)
                .take(footer_rows)
                .last();
            let first_shown = first_shown.map_or(usize::MAX, |(index, _)| index);
            for (index, record) in cells.records.iter().enumerate() {
                let (offset, number) = match cells.is_sheet() {
                    true => (file.start.offset + records, u64::from(record.line)),
                    false => (at.offset + u64::from(record.start), records),
                };
                records += 1;
                let row = FooterRow {
                    position: TextPosition {
                        offset,
                        lines: at.lines + u64::from(record.line) - 1,
                    },
                    number,
                    used_width: cells.used_width(record),
                    text: if index >= first_shown {
                        shown(&cells, record)
                    } else {
                        String::new()
                    },
                };
                extent.add(row, footer_rows as u64);
            }
            at.offset += cells.length as u64;
            at.lines += u64::from(cells.lines);
            true
        };
        file.cut(0, chunk_bytes, &mut add_chunk)?;
        Ok(extent)
    }

    fn add(&mut self, row: FooterRow, footer_rows: u64) {
        if row.used_width == 0 {
            return;
        }
        let last = row.number;
        self.footer.push_back(row);
        while let Some(data) = self
            .footer
            .pop_front_if(|row| row.number.saturating_add(footer_rows) <= last)
        {
            self.widest = self.widest.max(data.used_width);
        }
    }
}

/// A row near the end that is labelled as a total, unlike those above it.
pub(super) fn labelled_total(cells: &Cells) -> Option<&Record> {
    let label = |record: &Record| cells.of(record).find(|cell| !is_blank(cell));
    let mut rows = cells.records.iter().rev().filter(|record| label(record).is_some());
    let total = rows.by_ref().take(4).find(|record| {
        let has_number = cells.of(record).any(|cell| cell.iter().any(u8::is_ascii_digit));
        has_number
            && cells
                .of(record)
                .filter(|cell| !is_blank(cell))
                .take(2)
                .any(is_total_label)
    })?;
    let column = cells.of(total).position(is_total_label)?;
    let mut above = rows.map(|record| cells.of(record).nth(column)).peekable();
    (above.peek().is_some() && above.all(|cell| cell != cells.of(total).nth(column))).then_some(total)
}

fn is_total_label(cell: &[u8]) -> bool {
    if cell.len() > 40 {
        return false;
    }
    let text = String::from_utf8_lossy(cell).to_lowercase();
    let mut words = text
        .split(|letter: char| !letter.is_alphanumeric() && letter != '_')
        .filter(|word| !word.is_empty());
    words.clone().count() <= 3 && words.any(|word| TOTAL_WORDS.contains(&word))
}

/// Whether the last row has, in every column of numbers that it fills, the sum of the rows above.
pub(super) fn ends_in_sums(columns: &[ArrayRef]) -> bool {
    let mut addends = 0;
    for column in columns
        .iter()
        .filter(|column| column.data_type().is_numeric() && column.len() >= 3)
    {
        let Ok(numbers) = cast(column, &DataType::Float64) else {
            return false;
        };
        let numbers = numbers.as_primitive::<Float64Type>();
        let above = numbers.slice(0, numbers.len() - 1);
        if numbers.is_null(above.len()) {
            continue;
        }
        let last = numbers.value(above.len());
        let is_sum = (sum(&above).unwrap_or(0.0) - last).abs() <= 1e-9 * last.abs();
        if !is_sum {
            return false;
        }
        let nonzero = above.iter().flatten().filter(|number| *number != 0.0).count();
        addends += if last == 0.0 { 0 } else { nonzero.saturating_sub(1) };
    }
    // 1, 2, 3 is no sum.
    addends >= 2
}
