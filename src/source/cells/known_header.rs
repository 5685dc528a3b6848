//! A quick look at a file that starts with the same header as one that has been examined.
//!
//! Only the search for the delimiter is spared. The file's quoting, its layout and the formats of its values are still
//! its own, and one in which anything stands out is examined in full, so it is read as it would be alone.

use encoding_rs::UTF_8;

use super::dialect::{DialectSearch, has_only_delimiter};
use super::examine::{ExaminedFile, FileExaminer, SampleRows, quotes_all_text};
use super::file::{CellFile, Splitting};
use super::grid::Cells;
use super::rows::{FirstRows, ROWS_JUDGED};
use super::split::{Dialect, split};
use crate::source::context::{Inference, ReadContext};
use crate::source::findings::Findings;

/// So many rows are the sample of a file that comes after many others.
pub(super) const SHORT_SAMPLE_ROWS: usize = 32;

/// A file of delimited UTF-8 whose first line is its header.
pub(super) struct KnownHeader {
    /// With its line break.
    line: Vec<u8>,
    dialect: Dialect,
    file: CellFile,
    names: Vec<String>,
}

impl KnownHeader {
    pub fn of(examined: &ExaminedFile, context: &ReadContext) -> Option<Self> {
        let ExaminedFile { file, names, sample } = examined;
        let options = &context.options;
        let Splitting::Delimited(dialect) = file.splitting else {
            return None;
        };
        let delimiter = dialect.delimiter.filter(|delimiter| *delimiter != b' ')?;
        let has_options = options.ragged || options.skip_footer.is_some() || options.encoding.is_some();
        let starts_with_header = file.start.lines == 1 && sample.lines_before == 0 && file.document.loaded == 0;
        let is_full = file.width > 1 && file.header.as_ref()?.len() == file.width;
        if has_options || !starts_with_header || !is_full || file.encoding != UTF_8 {
            return None;
        }
        let line = sample.cells.data.get(..file.start.offset as usize)?;
        let leaves_no_choice = options.delimiter.is_some() || has_only_delimiter(line, delimiter);
        (leaves_no_choice && line.ends_with(b"\n")).then(|| Self {
            line: line.to_vec(),
            dialect: Dialect {
                quoted_empty_is_text: false,
                ..dialect
            },
            file: file.clone(),
            names: names.clone(),
        })
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        self.line == other.line
    }
}

impl FileExaminer<'_> {
    /// What [`Self::examine`] would give, if the file has a known header and that would have nothing new to report.
    pub fn examine_by(&self, known: &[KnownHeader], wants_short_sample: bool) -> Option<ExaminedFile> {
        if known.is_empty() || self.document.sheet.is_some() || self.document.loaded > 0 {
            return None;
        }
        let (head, whole) = self.read_head(UTF_8).ok()?;
        let known = known.iter().find(|known| head.starts_with(&known.line))?;
        let is_utf8 = match simdutf8::compat::from_utf8(&head) {
            Ok(_) => true,
            Err(error) => !whole && error.error_len().is_none(),
        };
        if !is_utf8 || (!whole && self.inference == Inference::AllRows) {
            return None;
        }
        let sample = self.text_sample(&head, whole, UTF_8, None).ok()?;
        let search = DialectSearch {
            sample: &sample,
            context: self.context,
            candidates: self.candidates,
        };
        let (dialect, mut cells) = search.split_with(known.dialect.delimiter).ok()?;
        let mut has_all_rows = sample.whole;
        if dialect != known.dialect {
            return None;
        }
        let quoted_empty_is_text = self.confirm_layout(known, &mut cells, &mut has_all_rows)?;
        let dialect = Dialect {
            quoted_empty_is_text,
            ..dialect
        };
        let text_length = whole.then_some(head.len() as u64);
        if !wants_short_sample {
            (cells, has_all_rows) = (split(head, dialect, whole), whole);
        }
        cells.records.remove(0);
        Some(ExaminedFile {
            file: CellFile {
                document: self.document.clone(),
                encoding_guessed: !whole,
                splitting: Splitting::Delimited(dialect),
                text_length,
                ..known.file.clone()
            },
            names: known.names.clone(),
            sample: SampleRows {
                cells,
                lines_before: 0,
                whole: has_all_rows,
            },
        })
    }

    /// If the first rows are a plain table under the known header, gives whether `""` is an empty string there. Keeps
    /// only the rows that it takes to tell.
    fn confirm_layout(&self, known: &KnownHeader, cells: &mut Cells, has_all_rows: &mut bool) -> Option<bool> {
        let width = known.file.width;
        let is_regular = cells
            .records
            .iter()
            .all(|record| !record.unclosed && (record.width as usize == width || cells.used_width(record) == 0));
        if !is_regular || cells.strays > 0 {
            return None;
        }
        let is_header_quoted = cells.is_quoted(cells.records.first()?.first_cell);
        let judged = if is_header_quoted {
            ROWS_JUDGED
        } else {
            SHORT_SAMPLE_ROWS + 1
        };
        *has_all_rows &= cells.records.len() <= judged;
        cells.records.truncate(judged);
        let top = FirstRows::new(cells, self.candidates);
        let has_enough_rows = |rows: usize| *has_all_rows || top.rows.len() >= rows;
        let mut findings = Findings::default();
        let layout = self.lay_out(&top, known.dialect.is_spaced(), 0, &mut findings).ok()??;
        let is_same = layout.header == known.file.header && layout.first_record == 1 && layout.width == width;
        let is_plain = findings.detected.is_empty() && findings.warnings.is_empty();
        let quotes_all = quotes_all_text(&top, &layout);
        let is_sure = has_enough_rows(if quotes_all { ROWS_JUDGED } else { SHORT_SAMPLE_ROWS });
        (is_same && is_plain && is_sure).then_some(!quotes_all)
    }
}
