//! Rows of cells in memory, whether they were cut from text or taken from a sheet.

use std::ops::Range;

use crate::source::evidence::ValueKind;
use crate::text::CellBytes;

#[derive(Debug, Clone, Copy)]
pub(super) struct Record {
    pub first_cell: u32,
    pub width: u32,
    /// Its bytes, without the line break.
    pub start: u32,
    pub end: u32,
    /// The line on which it starts, from 1.
    pub line: u32,
    /// Whether a quote in it is never closed.
    pub unclosed: bool,
}

impl Record {
    /// The positions of its cells.
    pub fn cells(&self) -> Range<u32> {
        self.first_cell..self.first_cell + self.width
    }
}

/// Set in the end of a cell's span if the cell was quoted.
pub(super) const QUOTED: u32 = 1 << 31;

/// What a sheet stores in a cell.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum SheetValue {
    Stored(ValueKind),
    /// Nothing, because it is merged with the cell to its left.
    MergedLeft,
}

#[derive(Debug, Default)]
pub(super) struct Cells {
    /// The text, followed by the cells that had escapes to remove.
    pub data: Vec<u8>,
    /// Where each cell starts and ends in `data`.
    pub spans: Vec<(u32, u32)>,
    /// For a sheet, what each cell stores. Empty for text.
    pub stored: Vec<SheetValue>,
    pub records: Vec<Record>,
    /// The length of the text that the records cover.
    pub length: usize,
    pub lines: u32,
    /// Quotes in places where the dialect has no use for them.
    pub strays: usize,
}

/// The cells of one sheet of a workbook. A record's line is the number of its row.
#[derive(Debug, Default)]
pub(crate) struct Sheet {
    pub(super) cells: Cells,
    /// The rows above the range that was asked for.
    pub(super) rows_before: u32,
    /// The last row of each merged range that has a value, and the range's name.
    pub(super) merged: Vec<(u32, String)>,
}

impl Cells {
    pub fn text(&self) -> &[u8] {
        &self.data[..self.length]
    }

    /// What was left out of a text of this length.
    pub fn rest(&self, text_length: usize) -> &[u8] {
        &self.data[self.length..text_length]
    }

    pub fn is_sheet(&self) -> bool {
        !self.stored.is_empty()
    }

    /// A record's bytes. In a sheet nothing stands between the cells.
    pub fn raw(&self, record: &Record) -> &[u8] {
        &self.data[record.start as usize..record.end as usize]
    }

    /// A record as it was written, or the row of a sheet as a line of CSV.
    pub fn as_line(&self, record: &Record) -> Vec<u8> {
        if self.is_sheet() {
            self.as_csv(record)
        } else {
            self.raw(record).to_vec()
        }
    }

    pub fn as_csv(&self, record: &Record) -> Vec<u8> {
        let field = |cell: &[u8]| {
            if !cell.iter().any(|byte| b",\"\r\n".contains(byte)) {
                return cell.to_vec();
            }
            let pieces: Vec<&[u8]> = cell.split(|byte| *byte == b'"').collect();
            [&b"\""[..], &pieces.join(&b"\"\""[..]), b"\""].concat()
        };
        self.of(record).map(field).collect::<Vec<Vec<u8>>>().join(&b',')
    }

    #[inline]
    pub fn cell(&self, index: u32) -> &[u8] {
        let (start, end) = self.spans[index as usize];
        &self.data[start as usize..(end & !QUOTED) as usize]
    }

    /// A cell, unless it is empty and stands for a null.
    #[inline(always)]
    pub fn value(&self, index: u32, quoted_empty_is_text: bool) -> Option<CellBytes<'_>> {
        let (start, end) = self.spans[index as usize];
        let length = ((end & !QUOTED) - start) as usize;
        (length > 0 || (quoted_empty_is_text && end & QUOTED != 0)).then(|| CellBytes {
            onward: &self.data[start as usize..],
            length,
        })
    }

    #[inline]
    pub fn is_quoted(&self, index: u32) -> bool {
        self.spans[index as usize].1 & QUOTED != 0
    }

    pub fn kind(&self, index: u32) -> ValueKind {
        match self.stored.get(index as usize) {
            Some(SheetValue::Stored(kind)) => *kind,
            _ => ValueKind::Untyped,
        }
    }

    pub fn is_merged_left(&self, index: u32) -> bool {
        self.stored.get(index as usize) == Some(&SheetValue::MergedLeft)
    }

    pub fn of(&self, record: &Record) -> impl DoubleEndedIterator<Item = &[u8]> + ExactSizeIterator + Clone + use<'_> {
        record.cells().map(|index| self.cell(index))
    }

    /// A record's width without the empty cells at its end.
    pub fn used_width(&self, record: &Record) -> usize {
        self.of(record)
            .rposition(|cell| !is_blank(cell))
            .map_or(0, |last| last + 1)
    }

    /// The most cells that any record uses, from the one at this position on.
    pub fn widest_from(&self, first: usize) -> usize {
        let widths = self.records[first..].iter().map(|record| self.used_width(record));
        widths.max().unwrap_or(0)
    }

    /// Removes the last rows that are not blank, with blank ones between them counting too.
    pub fn drop_last_rows(&mut self, count: usize) {
        if count == 0 {
            return;
        }
        let Some(last) = self.records.iter().rposition(|record| self.used_width(record) > 0) else {
            return;
        };
        let kept = if self.is_sheet() {
            let last_line = self.records[last].line as usize;
            self.records
                .partition_point(|record| record.line as usize + count <= last_line)
        } else {
            (last + 1).saturating_sub(count)
        };
        self.records.truncate(kept);
    }

    /// Drops all but the first records of a text, and frees the spans of the others.
    pub fn keep_first(&mut self, records: usize) {
        self.records.truncate(records);
        self.records.shrink_to_fit();
        self.spans
            .truncate(self.records.last().map_or(0, |last| last.cells().end as usize));
        self.spans.shrink_to_fit();
    }

    /// A copy of some rows of a sheet, which keep their numbers.
    pub fn sheet_rows(&self, rows: Range<usize>) -> Self {
        let records = &self.records[rows];
        let (Some(first), Some(last)) = (records.first(), records.last()) else {
            return Self::default();
        };
        let cells = first.first_cell as usize..last.cells().end as usize;
        let shifted = |record: &Record| Record {
            first_cell: record.first_cell - first.first_cell,
            start: record.start - first.start,
            end: record.end - first.start,
            ..*record
        };
        Self {
            data: self.data[first.start as usize..last.end as usize].to_vec(),
            spans: self.spans[cells.clone()]
                .iter()
                .map(|(start, end)| (start - first.start, end - first.start))
                .collect(),
            stored: self.stored[cells].to_vec(),
            records: records.iter().map(shifted).collect(),
            length: (last.end - first.start) as usize,
            ..Self::default()
        }
    }
}

/// Whether a cell has nothing but spaces, or the mark with which DOS ended a file.
pub(super) fn is_blank(cell: &[u8]) -> bool {
    matches!(cell.trim_ascii(), b"" | b"\x1a")
}
