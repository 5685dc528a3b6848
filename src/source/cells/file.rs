//! One file of cells whose layout is known: cuts its rows into chunks, and sorts the rows of a chunk.

use std::io::Read;
use std::ops::Range;

use encoding_rs::Encoding;
use serde::{Deserialize, Serialize};

use super::fixed::split_fixed;
use super::grid::{Cells, Record, is_blank};
use super::split::{Dialect, plain_end, split};
use crate::error::Result;
use crate::source::candidates::Candidates;
use crate::source::chunks::{BadRow, Emit, TextPosition};
use crate::source::evidence::{Evidence, ValuePlace};
use crate::source::file_chunks::ChunkedFile;
use crate::source::files::Document;
use crate::source::limits;
use crate::text::counted;

const SHEET_CHUNK_ROWS: usize = 8192;

/// How a file's rows are cut into cells.
#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Splitting {
    Delimited(Dialect),
    Fixed(Vec<usize>),
    /// They are cells already.
    Sheet,
}

impl Splitting {
    /// Unless the text is `whole`, a last record that might go on is left out.
    pub fn split(&self, text: Vec<u8>, whole: bool) -> Cells {
        match self {
            Self::Delimited(dialect) => split(text, *dialect, whole),
            Self::Fixed(widths) => split_fixed(text, widths, whole),
            Self::Sheet => Cells::default(),
        }
    }

    /// The dialect in which its rejected rows are kept, so that they can be read again.
    pub fn reject_dialect(&self) -> Dialect {
        match self {
            Self::Delimited(dialect) => *dialect,
            Self::Fixed(_) | Self::Sheet => Dialect::CSV,
        }
    }

    /// A record in that dialect.
    pub fn reject_text(&self, cells: &Cells, record: &Record) -> Vec<u8> {
        match self {
            Self::Delimited(_) => cells.raw(record).to_vec(),
            Self::Fixed(_) | Self::Sheet => cells.as_csv(record),
        }
    }

    /// Its dialect, or the one that is most like it.
    pub fn dialect(&self) -> Dialect {
        match self {
            Self::Delimited(dialect) => *dialect,
            Self::Fixed(_) => Dialect {
                delimiter: None,
                quote: None,
                ..Dialect::CSV
            },
            Self::Sheet => Dialect::CSV,
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct CellFile {
    pub document: Document,
    #[serde(with = "crate::source::encoding::by_name")]
    pub encoding: &'static Encoding,
    pub encoding_guessed: bool,
    pub splitting: Splitting,
    /// The names in its header, if it has one.
    pub header: Option<Vec<String>>,
    /// Where its rows start. In a sheet, offsets count records.
    pub start: TextPosition,
    /// The offset of its footer, if it has one.
    pub end: Option<u64>,
    /// The length of its text, if that is short enough to have been seen whole.
    pub text_length: Option<u64>,
    pub width: usize,
    /// Whether a short row is padded with nulls.
    pub ragged: bool,
    /// Whether a row with a field for each column, all empty, is a row of nulls.
    pub keeps_empty_rows: bool,
    /// How wide a row may be that shows `width` to be a wrong guess, rather than being a bad row.
    pub possible_width: usize,
}

pub(super) enum ChunkContent {
    Unsplit(Vec<u8>),
    /// Split already, because finding its end took that.
    Split(Cells),
}

/// Whole records of one file.
pub(super) struct CellChunk {
    pub file: usize,
    /// The lines before it, if it is the first of its file.
    pub lines_before: Option<u64>,
    pub is_last: bool,
    pub content: ChunkContent,
}

/// The records of a chunk, by what can be done with them.
pub(super) struct SortedRows<'a> {
    pub rows: Vec<&'a Record>,
    pub bad: Vec<BadRow>,
    pub blank: u64,
    /// The first of the blank ones that has a field for each of several columns.
    pub first_empty: Option<&'a Record>,
}

impl ChunkedFile for CellFile {
    type Chunk = CellChunk;

    fn document(&self) -> &Document {
        &self.document
    }

    fn known_length(&self) -> Option<u64> {
        self.text_length
    }

    fn cut(&self, index: usize, chunk_bytes: usize, emit: Emit<CellChunk>) -> Result<bool> {
        if let Some(sheet) = &self.document.sheet {
            let end = self.end.map_or(sheet.cells.records.len(), |end| end as usize);
            return Ok(cut_sheet(&sheet.cells, self.start.offset as usize..end, index, emit));
        }
        let (reader, lines) = self.document.rows(self.encoding, self.start)?;
        let end = self.end.filter(|_| self.document.window.is_none());
        let mut reader = reader.take(end.map_or(u64::MAX, |end| end.saturating_sub(self.start.offset)));
        let mut rest = Vec::new();
        let mut lines_before = Some(lines);
        loop {
            let wanted = rest.len().max(chunk_bytes);
            let mut bytes = Vec::with_capacity(rest.len() + wanted);
            bytes.append(&mut rest);
            let is_last = reader.by_ref().take(wanted as u64).read_to_end(&mut bytes)? < wanted;
            let end = if is_last {
                Some(bytes.len())
            } else {
                plain_end(&bytes, self.splitting.dialect())
            };
            let content = match end {
                Some(end) => {
                    rest = bytes.split_off(end);
                    ChunkContent::Unsplit(bytes)
                }
                None => {
                    let length = bytes.len();
                    let cells = self.splitting.split(bytes, false);
                    rest = cells.rest(length).to_vec();
                    ChunkContent::Split(cells)
                }
            };
            if rest.len() >= limits::ROW_BYTES {
                return Err(limits::row_too_long());
            }
            let wanted_more = emit(CellChunk {
                file: index,
                lines_before: lines_before.take(),
                is_last,
                content,
            });
            if is_last || !wanted_more {
                return Ok(wanted_more);
            }
        }
    }
}

impl CellFile {
    pub fn cells(&self, content: ChunkContent) -> Cells {
        match content {
            ChunkContent::Unsplit(bytes) => self.splitting.split(bytes, true),
            ChunkContent::Split(cells) => cells,
        }
    }

    pub fn sort<'a>(&self, cells: &'a Cells) -> SortedRows<'a> {
        let is_valid = simdutf8::basic::from_utf8(cells.text()).is_ok();
        let mut sorted = SortedRows {
            rows: Vec::with_capacity(cells.records.len()),
            bad: Vec::new(),
            blank: 0,
            first_empty: None,
        };
        for record in &cells.records {
            let width = record.width as usize;
            let bad =
                |reason: String| BadRow::new(record.line.into(), reason, self.splitting.reject_text(cells, record));
            if !is_valid && std::str::from_utf8(cells.raw(record)).is_err() {
                let reason = format!("it is not valid {}", self.encoding.name());
                sorted.bad.push(BadRow {
                    doubts_guess: self.encoding_guessed,
                    hint: Some("--encoding names another encoding"),
                    ..bad(reason)
                });
            } else if record.unclosed {
                sorted.bad.push(BadRow {
                    hint: Some("--quote none takes quotes as they are"),
                    ..bad("a quote is never closed".into())
                });
            } else if cells.of(record).all(is_blank) && !self.keeps_blank(cells, record) {
                sorted.blank += 1;
                if width >= self.width.max(2) && matches!(self.splitting, Splitting::Delimited(_)) {
                    sorted.first_empty.get_or_insert(record);
                }
            } else if width == self.width
                || ((width > self.width || self.ragged) && cells.used_width(record) <= self.width)
            {
                sorted.rows.push(record);
            } else {
                sorted.bad.push(self.wrong_width(cells, record));
            }
        }
        sorted
    }

    fn wrong_width(&self, cells: &Cells, record: &Record) -> BadRow {
        let model = if self.header.is_some() { "header" } else { "first row" };
        let fields = counted(record.width.into(), "field");
        let (reason, hint) = match &self.splitting {
            Splitting::Fixed(_) => (
                "it is longer than the --widths add up to".into(),
                "--ragged keeps the rest in a column of its own",
            ),
            other => {
                let hint = match other.dialect().delimiter {
                    Some(b' ') => "--widths reads columns of fixed widths, and --ragged takes rows of any length",
                    _ if self.width == 1 => {
                        "--skip-rows passes over a title, --delimiter none reads one column, and --ragged takes rows of any length"
                    }
                    _ => "--ragged pads short rows with nulls and gives long ones more columns",
                };
                (format!("it has {fields}, where the {model} has {}", self.width), hint)
            }
        };
        BadRow {
            doubts_guess: (self.width + 1..=self.possible_width).contains(&cells.used_width(record)),
            hint: Some(hint),
            ..BadRow::new(record.line.into(), reason, self.splitting.reject_text(cells, record))
        }
    }

    /// `""` is a row with nothing in it, and a bare run of delimiters is how a spreadsheet saves no row.
    fn keeps_blank(&self, cells: &Cells, record: &Record) -> bool {
        if self.keeps_empty_rows && record.width as usize >= self.width {
            return true;
        }
        let is_quoted = record.cells().any(|cell| cells.is_quoted(cell));
        is_quoted && (self.splitting.dialect().quoted_empty_is_text || self.width == 1)
    }

    /// The evidence for each of its columns in some of its rows. It is the file at position `document`.
    pub fn survey(&self, document: usize, cells: &Cells, candidates: &Candidates) -> Vec<Evidence> {
        let mut columns = vec![Evidence::default(); self.width];
        for record in self.sort(cells).rows {
            let place = ValuePlace {
                document,
                line: record.line.into(),
            };
            for (evidence, cell) in columns.iter_mut().zip(record.cells()) {
                evidence.observe(cells.cell(cell), cells.kind(cell), place, candidates);
            }
        }
        columns
    }
}

fn cut_sheet(cells: &Cells, rows: Range<usize>, file: usize, emit: Emit<CellChunk>) -> bool {
    rows.clone().step_by(SHEET_CHUNK_ROWS).all(|first| {
        let end = rows.end.min(first + SHEET_CHUNK_ROWS);
        emit(CellChunk {
            file,
            lines_before: (first == rows.start).then_some(0),
            is_last: end == rows.end,
            content: ChunkContent::Split(cells.sheet_rows(first..end)),
        })
    })
}
