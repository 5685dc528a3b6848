//! From chunks of delimited text to typed columns.

use std::collections::BTreeMap;
use std::io::Read;
use std::sync::Arc;

use arrow::array::new_null_array;
use arrow::datatypes::SchemaRef;
use encoding_rs::Encoding;
use futures::stream::BoxStream;
use serde::{Deserialize, Serialize};

use super::dialect::FileLayout;
use super::split::{Cells, Record, count_lines, plain_end};
use crate::error::{At, Result};
use crate::source::chunks::{BadRow, Emit, Parsed, good_rows, in_parallel, misfit};
use crate::source::evidence::{Candidates, Evidence};
use crate::source::files::{Document, Folders, Window};
use crate::source::limits;
use crate::text::counted;
use crate::text::reading::Reading;

/// One file, sniffed.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct DelimitedFile {
    pub document: Document,
    #[serde(with = "crate::source::encoding::by_name")]
    pub encoding: &'static Encoding,
    pub encoding_guessed: bool,
    pub layout: FileLayout,
    /// For each of its columns, the position among those of all the files.
    pub columns: Vec<usize>,
}

/// Whole records of one text.
pub(super) struct CellChunk {
    pub text: usize,
    /// The lines before it, if it is the first of its text.
    pub lines_before: Option<u64>,
    /// Split already, if finding its end took that; otherwise the bytes.
    pub cells: Result<Cells, Vec<u8>>,
}

pub(super) fn cut(texts: &[DelimitedFile], chunk_bytes: usize, emit: Emit<CellChunk>) -> Result<()> {
    for (index, text) in texts.iter().enumerate() {
        if !text.cut(index, chunk_bytes, emit).at(&text.document.name)? {
            break;
        }
    }
    Ok(())
}

/// The records of a chunk, sorted by what can be done with them.
struct Sorted<'a> {
    rows: Vec<&'a Record>,
    bad: Vec<BadRow>,
    blank: u64,
}

impl DelimitedFile {
    fn start(&self) -> (u64, u64) {
        (self.layout.offset as u64, self.layout.lines)
    }

    fn cut(&self, index: usize, chunk_bytes: usize, emit: Emit<CellChunk>) -> Result<bool> {
        let ((mut reader, lines), dialect) = (self.document.rows(self.encoding, self.start())?, self.layout.dialect);
        let (mut rest, mut lines_before) = (Vec::new(), Some(lines));
        loop {
            let wanted = rest.len().max(chunk_bytes);
            let mut bytes = Vec::with_capacity(rest.len() + wanted);
            bytes.append(&mut rest);
            let last = reader.by_ref().take(wanted as u64).read_to_end(&mut bytes)? < wanted;
            let cells = match if last {
                Some(bytes.len())
            } else {
                plain_end(&bytes, dialect)
            } {
                Some(end) => {
                    rest = bytes.split_off(end);
                    Err(bytes)
                }
                None => {
                    let (length, cells) = (bytes.len(), Cells::split(bytes, dialect, false));
                    rest = cells.rest(length).to_vec();
                    Ok(cells)
                }
            };
            if rest.len() >= limits::ROW_BYTES {
                return Err(limits::row_too_long());
            }
            let wanted_more = emit(CellChunk {
                text: index,
                lines_before: lines_before.take(),
                cells,
            });
            if last || !wanted_more {
                return Ok(wanted_more);
            }
        }
    }

    fn cells(&self, chunk: CellChunk) -> Cells {
        chunk
            .cells
            .unwrap_or_else(|bytes| Cells::split(bytes, self.layout.dialect, true))
    }

    fn sort<'a>(&self, cells: &'a Cells) -> Sorted<'a> {
        let (width, valid) = (self.columns.len(), simdutf8::basic::from_utf8(cells.text()).is_ok());
        let mut sorted = Sorted {
            rows: Vec::with_capacity(cells.records.len()),
            bad: Vec::new(),
            blank: 0,
        };
        let empty = |cell: &[u8]| cell.trim_ascii().is_empty();
        for record in &cells.records {
            let found = record.width as usize;
            let undecodable = !valid && std::str::from_utf8(cells.raw(record)).is_err();
            let reason = match () {
                () if undecodable => format!("it is not valid {}", self.encoding.name()),
                () if record.unclosed => "a quote is never closed".into(),
                // `""` is a row with nothing in it, and a bare run of delimiters is how a spreadsheet saves no row.
                () if cells.of(record).all(|cell| empty(cell) || cell == b"\x1a")
                    && !self.is_empty_row(cells, record) =>
                {
                    sorted.blank += 1;
                    continue;
                }
                () if found == width || (found > width && cells.of(record).skip(width).all(empty)) => {
                    sorted.rows.push(record);
                    continue;
                }
                () => format!(
                    "it has {}, where the {} has {width}",
                    counted(found as u64, "field"),
                    if self.layout.has_header { "header" } else { "first row" }
                ),
            };
            sorted.bad.push(BadRow {
                line: record.line.into(),
                reason,
                raw: cells.raw(record).to_vec(),
                doubts_guess: undecodable && self.encoding_guessed,
            });
        }
        sorted
    }

    fn is_empty_row(&self, cells: &Cells, record: &Record) -> bool {
        let quoted = (record.first_cell..record.first_cell + record.width).any(|cell| cells.is_quoted(cell));
        quoted && (self.layout.dialect.quoted_empty_is_text || self.columns.len() == 1)
    }

    /// The evidence for each column, and the number of lines.
    pub fn survey(&self, chunk: CellChunk, candidates: &Candidates) -> (Vec<Evidence>, u64) {
        let (document, cells) = (chunk.text, self.cells(chunk));
        let rows = self.sort(&cells).rows;
        let column = |column: u32| {
            let mut evidence = Evidence::default();
            rows.iter().for_each(|record| {
                evidence.observe(
                    cells.cell(record.first_cell + column),
                    (document, record.line.into()),
                    candidates,
                )
            });
            evidence
        };
        ((0..self.columns.len() as u32).map(column).collect(), cells.lines.into())
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct TypedColumn {
    pub name: String,
    pub reading: Reading,
    pub guessed: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(in crate::source) struct DelimitedReader {
    pub(super) texts: Arc<Vec<DelimitedFile>>,
    pub(super) columns: Vec<TypedColumn>,
    pub folders: Folders,
    pub schema: SchemaRef,
    /// Whether the types come from a sample.
    pub guessed: bool,
    pub chunk_bytes: usize,
}

impl DelimitedReader {
    pub fn documents(&self) -> Vec<&Document> {
        self.texts.iter().map(|text| &text.document).collect()
    }

    pub fn read(self: Arc<Self>, threads: usize) -> BoxStream<'static, Result<Parsed>> {
        let (texts, chunk_bytes) = (self.texts.clone(), self.chunk_bytes);
        in_parallel(
            threads,
            move |emit| cut(&texts, chunk_bytes, emit),
            move |chunk| self.parse(chunk),
        )
    }

    pub fn windows(&self, index: usize) -> Result<Vec<Window>> {
        let text = &self.texts[index];
        text.document.windows(text.encoding, text.start(), |tell| {
            text.cut(index, self.chunk_bytes, &mut |chunk| {
                match chunk.cells {
                    Ok(cells) => tell(cells.length, cells.lines.into()),
                    Err(bytes) => tell(bytes.len(), count_lines(&bytes) as u64),
                }
                true
            })
        })
    }

    pub fn share(&self, pieces: &[(usize, Option<Window>)]) -> Result<Self> {
        let text = |(index, window): &(usize, Option<Window>)| {
            let mut text = self.texts[*index].clone();
            text.document.window = *window;
            text
        };
        let folders = self.folders.of(pieces.iter().map(|(index, _)| *index))?;
        Ok(Self {
            texts: Arc::new(pieces.iter().map(text).collect()),
            folders,
            ..self.clone()
        })
    }

    fn parse(&self, chunk: CellChunk) -> Result<Parsed> {
        let (document, text) = (chunk.text, &self.texts[chunk.text]);
        let (lines_before, cells) = (chunk.lines_before, text.cells(chunk));
        let Sorted { rows, mut bad, blank } = text.sort(&cells);
        let (firsts, keeps_empty) = (
            rows.iter().map(|record| record.first_cell).collect::<Vec<u32>>(),
            text.layout.dialect.quoted_empty_is_text,
        );
        let (mut arrays, mut misfits) = (vec![None; self.columns.len()], BTreeMap::<usize, BadRow>::new());
        for (place, position) in (0..).zip(&text.columns) {
            let (column, mut failed) = (&self.columns[*position], Vec::new());
            let values = firsts.iter().map(|first| cells.value(first + place, keeps_empty));
            arrays[*position] = Some(column.reading.read(values, &mut failed)?);
            for row in failed {
                let record = rows[row];
                let reason = || misfit(&column.name, cells.cell(record.first_cell + place), &column.reading);
                let misfit = misfits.entry(row).or_insert_with(|| BadRow {
                    line: record.line.into(),
                    reason: reason(),
                    raw: cells.raw(record).to_vec(),
                    doubts_guess: false,
                });
                misfit.doubts_guess |= column.guessed;
            }
        }
        let arrays = arrays
            .into_iter()
            .zip(self.schema.fields())
            .map(|(array, field)| array.unwrap_or_else(|| new_null_array(field.data_type(), rows.len())));
        let arrays = arrays.chain(self.folders.arrays(document, rows.len())?).collect();
        let batch = good_rows(&self.schema, arrays, rows.len(), misfits.keys().copied())?;
        bad.extend(misfits.into_values());
        bad.sort_by_key(|row| row.line);
        Ok(Parsed {
            document,
            lines_before,
            lines: cells.lines.into(),
            batch,
            bad,
            blank,
        })
    }
}
