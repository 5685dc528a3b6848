//! Opens one file of cells: finds its encoding, dialect and layout, and keeps its first rows as a sample.

use std::io::{Read, Seek, SeekFrom};

use encoding_rs::{Encoding, UTF_8};

use super::dialect::{DialectSearch, TextSample};
use super::file::{CellFile, Splitting};
use super::footer::FileExtent;
use super::grid::{Cells, Sheet};
use super::header::HeaderSearch;
use super::layout::{FileLayout, LayoutFinder};
use super::rows::{FirstRows, ROWS_JUDGED};
use super::split::{Dialect, count_lines, line_ends};
use crate::error::{Error, Result};
use crate::source::candidates::{Candidates, Family};
use crate::source::chunks::TextPosition;
use crate::source::context::{Inference, ReadContext};
use crate::source::files::Document;
use crate::source::findings::{Findings, ReaderKind};
use crate::source::{encoding, limits};
use crate::text::counted;

pub(super) const SAMPLE_BYTES: usize = 256 << 10;
/// The dialect is also judged by about this much from the middle and from the end.
const WINDOW_BYTES: usize = 2 << 10;

pub(super) struct ExaminedFile {
    pub file: CellFile,
    /// The names of its columns in the table.
    pub names: Vec<String>,
    pub sample: SampleRows,
}

/// The first rows of a file that are to be loaded.
pub(super) struct SampleRows {
    pub cells: Cells,
    pub lines_before: u64,
    /// Whether they are all.
    pub whole: bool,
}

pub(super) struct FileExaminer<'a> {
    pub document: &'a Document,
    pub context: &'a ReadContext,
    pub candidates: &'a Candidates,
    pub inference: Inference,
}

impl FileExaminer<'_> {
    /// Nothing for a file with no rows at all.
    pub fn examine(&self, findings: &mut Findings) -> Result<Option<ExaminedFile>> {
        let options = &self.context.options;
        if let Some(lines @ 1..) = options.skip_rows {
            findings.note(format!("the first {} passed over", counted(lines as u64, "line")));
        }
        let opened = match &self.document.sheet {
            Some(sheet) => self.open_sheet(sheet, findings)?,
            None => self.open_text(findings)?,
        };
        let Some((mut file, mut layout, mut sample)) = opened else {
            return Ok(None);
        };
        let footer_rows = options.skip_footer.unwrap_or(0);
        let is_width_open = layout.may_widen(self.context) && !sample.whole;
        let mut is_width_guessed = is_width_open;
        if footer_rows > 0 || (is_width_open && self.inference == Inference::AllRows) {
            let extent = FileExtent::of(&file, footer_rows, self.context.chunk_bytes)?;
            layout.widen(extent.widest, self.context)?;
            is_width_guessed = false;
            if let Some(first) = extent.footer.front() {
                file.end = Some(first.position.offset);
                sample
                    .cells
                    .records
                    .retain(|record| sample.lines_before + u64::from(record.line) <= first.position.lines);
                let rows = counted(extent.footer.len() as u64, "row");
                findings.note(format!("a footer of {rows} passed over (`{}`)", first.text));
            }
        }
        file.width = layout.width;
        if is_width_guessed {
            file.possible_width = if options.ragged { usize::MAX } else { layout.full_width };
        }
        sample.whole &= !file.encoding_guessed;
        let names = layout.column_names(self.context, findings)?;
        Ok(Some(ExaminedFile { file, names, sample }))
    }

    fn file(&self, splitting: Splitting, layout: &FileLayout, start: TextPosition) -> CellFile {
        CellFile {
            document: self.document.clone(),
            encoding: UTF_8,
            encoding_guessed: false,
            splitting,
            header: layout.header.clone(),
            start,
            end: None,
            text_length: None,
            width: layout.width,
            ragged: self.context.options.ragged,
            keeps_empty_rows: self.context.options.keep_empty_rows && self.document.sheet.is_none(),
            possible_width: 0,
        }
    }

    pub fn lay_out(
        &self,
        top: &FirstRows,
        is_spaced: bool,
        lines_before: u64,
        findings: &mut Findings,
    ) -> Result<Option<FileLayout>> {
        let search = HeaderSearch {
            top,
            context: self.context,
            is_spaced,
        };
        LayoutFinder {
            search,
            name: &self.document.name,
            lines_before,
        }
        .find(findings)
    }

    fn open_sheet(&self, sheet: &Sheet, findings: &mut Findings) -> Result<Option<(CellFile, FileLayout, SampleRows)>> {
        findings.readers.insert(ReaderKind::Sheet);
        let options = &self.context.options;
        let skipped_rows = options
            .skip_rows
            .unwrap_or(0)
            .saturating_add(sheet.rows_before as usize);
        let skipped = sheet
            .cells
            .records
            .partition_point(|record| record.line as usize <= skipped_rows);
        let mut cells = sheet.cells.sheet_rows(skipped..sheet.cells.records.len());
        cells.drop_last_rows(options.skip_footer.unwrap_or(0));
        let Some(layout) = self.lay_out(&FirstRows::new(&cells, self.candidates), false, 0, findings)? else {
            return Ok(None);
        };
        cells.records.drain(..layout.first_record);
        let first_line = cells.records.first().map_or(u32::MAX, |record| record.line);
        if let Some((_, range)) = sheet.merged.iter().find(|(last_line, _)| *last_line >= first_line) {
            let warning = format!(
                "{} has merged cells, such as {range}: each of their rows has the value, in the first of their columns",
                self.document.name
            );
            findings.warn_once("merged cells", warning);
        }
        let start = TextPosition {
            offset: (skipped + layout.first_record) as u64,
            lines: 0,
        };
        let file = self.file(Splitting::Sheet, &layout, start);
        Ok(Some((
            file,
            layout,
            SampleRows {
                cells,
                lines_before: 0,
                whole: true,
            },
        )))
    }

    fn open_text(&self, findings: &mut Findings) -> Result<Option<(CellFile, FileLayout, SampleRows)>> {
        findings.readers.insert(ReaderKind::Text);
        let options = &self.context.options;
        let looked_at = if self.inference == Inference::AllRows {
            u64::MAX
        } else {
            SAMPLE_BYTES as u64
        };
        let (encoding, is_sure) = self.document.encoding(self.context, looked_at, findings)?;
        let (mut head, whole) = self.read_head(encoding)?;
        let text_length = whole.then_some(head.len() as u64);
        let (separator_length, named_delimiter) = separator_line(&head);
        if named_delimiter.is_some() {
            findings.note("a `sep=` line");
        }
        let skipped = separator_length.max(after_lines(&head, options.skip_rows.unwrap_or(0)));
        let lines_before = count_lines(&head[..skipped]) as u64;
        head.drain(..skipped);
        let mut splitting = Splitting::Fixed(options.widths.clone());
        if options.widths.is_empty() {
            let sample = self.text_sample(&head, whole, encoding, named_delimiter)?;
            splitting = Splitting::Delimited(self.dialect(&sample, findings)?);
        }
        let mut cells = splitting.split(head, whole);
        if whole {
            cells.drop_last_rows(options.skip_footer.unwrap_or(0));
        }
        let top = FirstRows::new(&cells, self.candidates);
        let Some(mut layout) = self.lay_out(&top, splitting.dialect().is_spaced(), lines_before, findings)? else {
            return if whole { Ok(None) } else { Err(limits::row_too_long()) };
        };
        if let Splitting::Delimited(dialect) = &mut splitting {
            dialect.quoted_empty_is_text = layout.width > 1 && !quotes_all_text(&top, &layout);
        }
        let header_length = layout
            .first_record
            .checked_sub(1)
            .map_or(0, |last| after_record(&cells, last));
        let start = TextPosition {
            offset: (skipped + header_length) as u64,
            lines: lines_before + count_lines(&cells.text()[..header_length]) as u64,
        };
        cells.records.drain(..layout.first_record);
        let mut file = CellFile {
            encoding,
            encoding_guessed: !is_sure,
            text_length,
            ..self.file(splitting, &layout, start)
        };
        let sample = self.skip_loaded(&mut file)?.unwrap_or(SampleRows {
            cells,
            lines_before,
            whole,
        });
        layout.widen(sample.cells.widest_from(0), self.context)?;
        Ok(Some((file, layout, sample)))
    }

    /// The start of the text, long enough for a few rows, and whether that is all of it.
    pub fn read_head(&self, encoding: &'static Encoding) -> Result<(Vec<u8>, bool)> {
        let mut reader = encoding::to_utf8(self.document.open()?, encoding)?;
        let wanted_lines = self.context.options.skip_rows.unwrap_or(0).saturating_add(3);
        let mut head = Vec::with_capacity(SAMPLE_BYTES);
        let mut whole = false;
        while !whole && head.len() <= limits::ROW_BYTES && line_ends(&head).nth(wanted_lines - 1).is_none() {
            let wanted = head.len().max(SAMPLE_BYTES);
            whole = reader.by_ref().take(wanted as u64).read_to_end(&mut head)? < wanted;
        }
        refuse_other_kinds(&head)?;
        if head.len() >= limits::ROW_BYTES && count_lines(&head) == 0 {
            return Err(limits::row_too_long());
        }
        Ok((head, whole))
    }

    pub fn text_sample<'t>(
        &self,
        head: &'t [u8],
        whole: bool,
        encoding: &'static Encoding,
        named_delimiter: Option<u8>,
    ) -> Result<TextSample<'t>> {
        let is_data = |end: usize| !matches!(head.get(end + 1), Some(b'#' | b'\r' | b'\n'));
        let comments = if head.starts_with(b"#") {
            line_ends(head).take_while(|end| !is_data(*end)).count()
        } else {
            0
        };
        let (mut start, rest) = head.split_at(after_lines(head, comments + ROWS_JUDGED));
        // A quoted cell may have many lines.
        if start.contains(&b'"') {
            start = &head[..start.len().max(16 << 10).min(head.len())];
        }
        let mut later = Vec::new();
        if !whole && encoding == UTF_8 && self.document.compression.is_none() {
            let size = self.document.blob.size;
            let mut bytes = self.document.blob.open()?;
            for position in [size / 2, size.saturating_sub(WINDOW_BYTES as u64)] {
                let mut window = Vec::new();
                bytes.seek(SeekFrom::Start(position))?;
                bytes.by_ref().take(WINDOW_BYTES as u64).read_to_end(&mut window)?;
                later.push(whole_lines(&window));
            }
        } else if rest.len() > 2 * WINDOW_BYTES {
            let middle = &rest[rest.len() / 2 - WINDOW_BYTES..rest.len() / 2];
            later = vec![whole_lines(middle), whole_lines(&rest[rest.len() - WINDOW_BYTES..])];
        } else if !rest.is_empty() {
            later.push(rest.to_vec());
        }
        let extension = self.document.extension();
        Ok(TextSample {
            start,
            whole: whole && start.len() == head.len(),
            later,
            extension,
            named_delimiter,
        })
    }

    fn dialect(&self, sample: &TextSample, findings: &mut Findings) -> Result<Dialect> {
        let (dialect, remedy) = DialectSearch {
            sample,
            context: self.context,
            candidates: self.candidates,
        }
        .choose()?;
        tracing::info!("{}: {dialect:?}", self.document.name);
        if let Some(remedy) = remedy {
            findings.warn_once(
                "one column",
                format!("{} was read as one column; {remedy}", self.document.name),
            );
        }
        findings.note(match dialect.delimiter {
            None => "a single column".into(),
            Some(b'\t') => "delimiter tab".into(),
            Some(b' ') => "delimiter space".into(),
            Some(delimiter) => format!("delimiter `{}`", [delimiter].escape_ascii()),
        });
        let features = [
            (dialect.quote == Some(b'\''), "single quotes"),
            (dialect.backslash, "backslash escapes"),
            (dialect.padded, "spaces around values trimmed"),
        ];
        for (_, feature) in features.into_iter().filter(|(found, _)| *found) {
            findings.note(feature);
        }
        Ok(dialect)
    }

    /// If the file has grown, moves its start past what was loaded, and gives a sample of the new rows.
    fn skip_loaded(&self, file: &mut CellFile) -> Result<Option<SampleRows>> {
        let loaded = self.document.loaded_text(file.encoding)?;
        let Some(mut loaded) = loaded.filter(|loaded| loaded.offset > file.start.offset) else {
            return Ok(None);
        };
        // What was the footer then was not loaded.
        if let Some(rows @ 1..) = self.context.options.skip_footer {
            let then = CellFile {
                end: Some(loaded.offset),
                ..file.clone()
            };
            let extent = FileExtent::of(&then, rows, self.context.chunk_bytes)?;
            loaded = extent.footer.front().map_or(loaded, |first| first.position);
        }
        file.start = loaded;
        let mut text = Vec::new();
        let rest = self.document.text_from(file.encoding, loaded.offset)?;
        let whole = rest.take(SAMPLE_BYTES as u64).read_to_end(&mut text)? < SAMPLE_BYTES;
        let mut cells = file.splitting.split(text, whole);
        if whole {
            cells.drop_last_rows(self.context.options.skip_footer.unwrap_or(0));
        }
        Ok(Some(SampleRows {
            cells,
            lines_before: loaded.lines,
            whole,
        }))
    }
}

/// Whether the header and the first rows quote all their text, so that `""` is how they write a null.
pub(super) fn quotes_all_text(top: &FirstRows, layout: &FileLayout) -> bool {
    let first_data = top.rows.partition_point(|row| row.position < layout.first_record);
    let first = first_data.saturating_sub(usize::from(layout.header.is_some()));
    top.rows[first..].iter().take(101).all(|row| {
        let mut cells = row.record.cells().zip(&row.families);
        cells.all(|(cell, family)| top.cells.is_quoted(cell) || *family != Family::Text)
    })
}

/// The position after a record's line break.
fn after_record(cells: &Cells, record: usize) -> usize {
    let end = cells.records[record].end as usize;
    end + after_lines(&cells.text()[end..], 1)
}

/// The position after so many lines.
fn after_lines(text: &[u8], lines: usize) -> usize {
    lines
        .checked_sub(1)
        .map_or(0, |last| line_ends(text).nth(last).map_or(text.len(), |end| end + 1))
}

/// A stretch of text without the lines that its ends cut through.
fn whole_lines(text: &[u8]) -> Vec<u8> {
    let start = after_lines(text, 1);
    text[start..line_ends(text).last().map_or(start, |end| end + 1)].to_vec()
}

/// The length of Excel's `sep=;` line, and the delimiter that it names.
fn separator_line(head: &[u8]) -> (usize, Option<u8>) {
    let length = after_lines(head, 1);
    let line: Vec<u8> = head[..length.min(16)]
        .iter()
        .copied()
        .filter(|byte| !b"\"\r\n".contains(byte))
        .collect();
    match line.split_at_checked(4) {
        Some((start, rest @ [delimiter, ..]))
            if start.eq_ignore_ascii_case(b"sep=") && rest.iter().all(|byte| byte == delimiter) =>
        {
            (length, Some(*delimiter))
        }
        _ => (0, None),
    }
}

fn refuse_other_kinds(head: &[u8]) -> Result<()> {
    let start = head
        .trim_ascii_start()
        .get(..14)
        .unwrap_or_default()
        .to_ascii_lowercase();
    let control = head.iter().take(4096).filter(|byte| **byte < 9).count();
    let kind = if start.starts_with(b"<?xml") || start.starts_with(b"<!doctype") || start.starts_with(b"<html") {
        "XML or HTML"
    } else if start.starts_with(b"%pdf") {
        "a PDF"
    } else if control > 2 && control * 100 > head.len().min(4096) && head.contains(&0) {
        "binary data"
    } else {
        return Ok(());
    };
    let hint = "limno reads delimited text, JSON, Excel, Parquet, Arrow and Avro, plain or in gzip, zstd, bzip2 or zip";
    Err(Error::data(format!("it is {kind}, not a table")).with_hint(hint))
}
