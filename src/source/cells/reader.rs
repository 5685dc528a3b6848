//! From chunks of cells to typed columns.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, new_null_array};
use arrow::datatypes::{DataType, SchemaRef};
use futures::stream::BoxStream;
use serde::{Deserialize, Serialize};

use super::file::{CellChunk, CellFile, ChunkContent, SortedRows};
use super::footer::{ends_in_sums, labelled_total};
use super::grid::{Cells, Record, is_blank};
use super::layout::shown;
use super::split::count_lines;
use crate::error::{At, Result};
use crate::source::chunks::{BadRow, Parsed, RowWarning, TextPosition, good_rows, misfit, misfit_hint};
use crate::source::evidence::ValueKind;
use crate::source::file_chunks::{ChunkedFile, map_chunks};
use crate::source::files::{Document, Folders, Window};
use crate::source::typing::Guess;
use crate::text::reading::{ReadRemarks, Reading};

/// How to read one column of one file.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct ColumnReading {
    /// Its position among the columns of all the files.
    pub position: usize,
    pub reading: Arc<Reading>,
    pub guess: Guess,
}

#[derive(Clone, Serialize, Deserialize)]
pub(in crate::source) struct CellReader {
    pub(super) files: Arc<Vec<CellFile>>,
    /// For each file, its columns.
    pub(super) columns: Vec<Vec<ColumnReading>>,
    pub folders: Folders,
    /// The columns of all the files, and then those of `folders`.
    pub schema: SchemaRef,
    /// Whether the types come from a sample.
    pub guessed: bool,
    pub chunk_bytes: usize,
}

/// The rows of a chunk that have the right width.
struct ChunkRows<'a> {
    file: &'a CellFile,
    cells: &'a Cells,
    records: Vec<&'a Record>,
    /// The position of each one's first cell.
    firsts: Vec<u32>,
}

impl ChunkRows<'_> {
    /// Reads the cells at one place in each row.
    fn read(&self, place: u32, reading: &Reading, remarks: &mut ReadRemarks) -> Result<ArrayRef> {
        let cells = self.cells;
        let keeps_empty = self.file.splitting.dialect().quoted_empty_is_text;
        if !self.file.ragged && !cells.is_sheet() {
            return reading.read_with_remarks(
                self.firsts.iter().map(|first| cells.value(first + place, keeps_empty)),
                remarks,
            );
        }
        let value = |record: &&Record| cells.value(record.cells().nth(place as usize)?, keeps_empty);
        reading.read_mixed(
            self.records.iter().map(value),
            |row| cells.kind(self.firsts[row] + place) == ValueKind::Typed,
            remarks,
        )
    }
}

impl CellReader {
    pub fn documents(&self) -> Vec<&Document> {
        self.files.iter().map(|file| &file.document).collect()
    }

    pub fn read(self: Arc<Self>, threads: usize) -> BoxStream<'static, Result<Parsed>> {
        let files = self.files.clone();
        let chunk_bytes = self.chunk_bytes;
        map_chunks(
            files,
            chunk_bytes,
            threads,
            move |chunk| self.parse(chunk),
            Parsed::join,
        )
    }

    /// The rows of a file, if they can be cut.
    pub fn window(&self, index: usize) -> Result<Option<Window>> {
        let file = &self.files[index];
        file.document.as_window(file.encoding, file.start, file.end)
    }

    /// In a window of its first file, the first record that starts `length` or more bytes on, or else the end.
    pub fn first_record_after(&self, window: Window, length: u64) -> Result<TextPosition> {
        let mut file = self.files[0].clone();
        file.document.window = Some(window);
        let mut position = TextPosition::default();
        file.cut(0, self.chunk_bytes, &mut |chunk| {
            let wanted = length - position.offset;
            let (bytes, lines) = match chunk.content {
                ChunkContent::Unsplit(text) if !chunk.is_last && text.len() as u64 <= wanted => {
                    (text.len() as u64, count_lines(&text) as u64)
                }
                content => {
                    let cells = file.cells(content);
                    match cells.records.iter().find(|record| u64::from(record.start) >= wanted) {
                        Some(record) => (record.start.into(), u64::from(record.line) - 1),
                        None => (cells.length as u64, cells.lines.into()),
                    }
                }
            };
            position.offset += bytes;
            position.lines += lines;
            position.offset < length
        })?;
        Ok(position)
    }

    /// A reader of some of the files, by their positions, or of stretches of them.
    pub fn share(&self, pieces: &[(usize, Option<Window>)]) -> Result<Self> {
        let file = |(index, window): &(usize, Option<Window>)| {
            let mut file = self.files[*index].clone();
            file.document.window = *window;
            file
        };
        Ok(Self {
            files: Arc::new(pieces.iter().map(file).collect()),
            columns: pieces.iter().map(|(index, _)| self.columns[*index].clone()).collect(),
            folders: self.folders.of(pieces.iter().map(|(index, _)| *index))?,
            schema: self.schema.clone(),
            guessed: self.guessed,
            chunk_bytes: self.chunk_bytes,
        })
    }

    fn parse(&self, chunk: CellChunk) -> Result<Parsed> {
        let file = &self.files[chunk.file];
        let cells = file.cells(chunk.content);
        let SortedRows {
            rows: records,
            mut bad,
            blank,
            first_empty,
        } = file.sort(&cells);
        let rows = ChunkRows {
            file,
            cells: &cells,
            firsts: records.iter().map(|record| record.first_cell).collect(),
            records,
        };
        let mut misfits = BTreeMap::new();
        let mut warnings = Vec::from_iter(first_empty.map(empty_row_warning));
        warnings.extend(self.repeated_header(chunk.file, &rows));
        let mut arrays = self
            .typed_columns(chunk.file, &rows, &mut misfits, &mut warnings)
            .at(&file.document.name)?;
        let misfit_rows: Vec<usize> = misfits.keys().copied().collect();
        bad.extend(misfits.into_values());
        bad.sort_by_key(|row| row.line);
        if chunk.is_last && file.document.is_read_to_end() {
            let is_summed = chunk.lines_before.is_some() && ends_in_sums(&arrays);
            let total = labelled_total(&cells).or(rows.records.last().copied().filter(|_| is_summed));
            let is_loaded = |total: &&Record| bad.iter().all(|row| row.line != u64::from(total.line));
            warnings.extend(total.filter(is_loaded).map(|total| total_warning(&cells, total)));
            hint_at_footer(&mut bad, &rows, &misfit_rows);
        }
        arrays.extend(self.folders.arrays(chunk.file, rows.records.len())?);
        Ok(Parsed {
            document: chunk.file,
            lines_before: chunk.lines_before,
            lines: cells.lines.into(),
            batch: good_rows(&self.schema, arrays, rows.records.len(), misfit_rows)?,
            bad,
            blank,
            warnings,
        })
    }

    /// A warning of a row that is the header again, as where files were joined. Only columns of text would take one.
    fn repeated_header(&self, file: usize, rows: &ChunkRows) -> Option<RowWarning> {
        let names = rows.file.header.as_ref().filter(|names| names.len() > 1)?;
        if self.columns[file]
            .iter()
            .any(|column| column.reading.data_type != DataType::Utf8)
        {
            return None;
        }
        let is_header = |record: &&&Record| rows.cells.of(record).eq(names.iter().map(String::as_bytes));
        Some(RowWarning {
            topic: "repeated header".into(),
            line: Some(rows.records.iter().find(is_header)?.line.into()),
            text: "it repeats the header, and was loaded as a row; if files were joined, load them apart".into(),
        })
    }

    /// The columns of all the files for some rows of one. Rows with a value that does not fit go into `misfits`.
    fn typed_columns(
        &self,
        file: usize,
        rows: &ChunkRows,
        misfits: &mut BTreeMap<usize, BadRow>,
        warnings: &mut Vec<RowWarning>,
    ) -> Result<Vec<ArrayRef>> {
        let mut arrays = vec![None; self.schema.fields().len() - self.folders.columns().count()];
        for (place, column) in (0..).zip(&self.columns[file]) {
            let name = self.schema.field(column.position).name();
            let mut remarks = ReadRemarks::default();
            let array = rows.read(place, &column.reading, &mut remarks);
            arrays[column.position] = Some(array.at(format_args!("column `{name}`"))?);
            warnings.extend(RowWarning::of_assumptions(name, &remarks));
            for row in remarks.bad {
                let record = rows.records[row];
                let text = rows.cells.cell(record.first_cell + place);
                let bad = misfits.entry(row).or_insert_with(|| BadRow {
                    hint: misfit_hint(text, &column.reading),
                    is_like_data: !starts_with_label(rows.cells, record, place),
                    ..BadRow::new(
                        record.line.into(),
                        misfit(name, text, &column.reading),
                        rows.file.splitting.reject_text(rows.cells, record),
                    )
                });
                bad.doubts_guess |= column.guess.is_doubted_by(text);
            }
        }
        let columns = arrays.into_iter().zip(self.schema.fields());
        Ok(columns
            .map(|(array, field)| array.unwrap_or_else(|| new_null_array(field.data_type(), rows.records.len())))
            .collect())
    }
}

fn empty_row_warning(record: &Record) -> RowWarning {
    RowWarning {
        topic: "empty row".into(),
        line: Some(record.line.into()),
        text:
            "this row and any other whose fields are all empty were passed over; --keep-empty-rows loads them as nulls"
                .into(),
    }
}

fn total_warning(cells: &Cells, total: &Record) -> RowWarning {
    let rows_from_end = cells.records.iter().filter(|record| record.line >= total.line);
    let last_line = rows_from_end
        .filter(|record| cells.used_width(record) > 0)
        .map(|record| record.line)
        .max();
    let count = last_line.unwrap_or(total.line) - total.line + 1;
    RowWarning {
        topic: "total".into(),
        line: Some(total.line.into()),
        text: format!(
            "`{}` looks like a total, and was loaded as a row; --skip-footer {count} leaves it out",
            shown(cells, total)
        ),
    }
}

/// Whether the cell at this place is the first of its row with anything in it, and is no attempt at a number or a date.
fn starts_with_label(cells: &Cells, record: &Record, place: u32) -> bool {
    let text = String::from_utf8_lossy(cells.cell(record.first_cell + place));
    let letters = text.chars().filter(|letter| letter.is_alphabetic()).count();
    let is_label = letters >= 2 || !text.contains(|letter: char| letter.is_ascii_digit());
    is_label && cells.of(record).take(place as usize).all(is_blank)
}

/// A few bad rows below the last row of data are likely to be a footer.
fn hint_at_footer(bad: &mut [BadRow], rows: &ChunkRows, misfit_rows: &[usize]) {
    let last_good = (0..rows.records.len()).rfind(|row| misfit_rows.binary_search(row).is_err());
    let Some(last_line) = last_good.map(|row| u64::from(rows.records[row].line)) else {
        return;
    };
    let first_below = bad
        .iter()
        .rposition(|row| row.line < last_line || row.is_like_data)
        .map_or(0, |above| above + 1);
    if bad.len() - first_below <= 20 {
        for row in &mut bad[first_below..] {
            row.may_be_footer = true;
        }
    }
}
