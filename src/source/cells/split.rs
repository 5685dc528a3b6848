//! Cuts delimited text into records and cells. Where a chunk ends never changes the result.

use std::ops::Range;

use memchr::{memchr, memchr2, memchr2_iter, memrchr2};
use serde::{Deserialize, Serialize};

use super::grid::{Cells, QUOTED, Record};
use super::stops::{CellMarks, RegularScan, STOPS_LISTED, Stops};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Dialect {
    /// None for a single column. A space stands for any run of spaces.
    pub delimiter: Option<u8>,
    pub quote: Option<u8>,
    /// Whether a backslash escapes a quote, a delimiter, a line break or itself.
    pub backslash: bool,
    /// Whether the spaces around cells are layout rather than content.
    pub padded: bool,
    /// Whether `""` is an empty string. Where all text is quoted, it is how a null is written.
    pub quoted_empty_is_text: bool,
}

impl Dialect {
    pub const CSV: Self = Self {
        delimiter: Some(b','),
        quote: Some(b'"'),
        backslash: false,
        padded: false,
        quoted_empty_is_text: false,
    };

    /// Whether tabs or spaces stand between the cells.
    pub fn is_spaced(self) -> bool {
        matches!(self.delimiter, Some(b' ' | b'\t'))
    }

    /// Nothing if spaces take part in cutting the cells.
    fn marks(self) -> Option<CellMarks> {
        let is_plain = |delimiter: &u8| *delimiter != b' ' && !self.padded && self.quote != Some(*delimiter);
        Some(CellMarks {
            delimiter: self.delimiter.filter(is_plain)?,
            quote: self.quote,
            backslash: self.backslash,
        })
    }
}

/// Unless the text is `whole`, a last record that might go on is left out.
pub(super) fn split(text: Vec<u8>, dialect: Dialect, whole: bool) -> Cells {
    let mut cells = Cells {
        spans: Vec::with_capacity(text.len() / 6),
        ..Cells::default()
    };
    let mut splitter = Splitter::new(&text, dialect, whole, &mut cells);
    splitter.all_records();
    let unescaped = splitter.unescaped;
    cells.data = text;
    cells.data.extend(unescaped);
    cells
}

/// The end of the last record in `text`, if it can be found without splitting: that is, if nothing hides a line break.
pub(super) fn plain_end(text: &[u8], dialect: Dialect) -> Option<usize> {
    // A carriage return at the very end may be half of a line break.
    let end = memrchr2(b'\n', b'\r', text.strip_suffix(b"\r").unwrap_or(text)).map_or(0, |end| end + 1);
    let has = |byte: Option<u8>| byte.is_some_and(|byte| memchr(byte, text).is_some());
    if !has(dialect.quote) && !has(dialect.backslash.then_some(b'\\')) {
        return Some(end);
    }
    let scan = RegularScan::new(&text[..end], 0, dialect.marks()?);
    scan.reaches_end().then_some(end)
}

/// The position of the last byte of each line break.
pub(super) fn line_ends(text: &[u8]) -> impl Iterator<Item = usize> {
    memchr2_iter(b'\n', b'\r', text).filter(|at| text[*at] == b'\n' || text.get(at + 1) != Some(&b'\n'))
}

pub(super) fn count_lines(text: &[u8]) -> usize {
    line_ends(text).count()
}

enum Quoted {
    /// Its content ends here, and the cell there.
    Closed {
        content_end: usize,
        end: usize,
        escapes: bool,
        backslash: bool,
    },
    /// The opening quote is part of the value, as in `"Big" Joe`.
    Literal,
    Unclosed,
}

struct Splitter<'a> {
    text: &'a [u8],
    dialect: Dialect,
    whole: bool,
    stops: Stops<'a>,
    unescaped: Vec<u8>,
    lines: u32,
    cells: &'a mut Cells,
}

impl<'a> Splitter<'a> {
    fn new(text: &'a [u8], dialect: Dialect, whole: bool, cells: &'a mut Cells) -> Self {
        let escape = if dialect.backslash { b'\\' } else { b'\n' };
        Self {
            text,
            dialect,
            whole,
            stops: Stops::new(text, [dialect.delimiter.unwrap_or(b'\n'), escape]),
            unescaped: Vec::new(),
            lines: 0,
            cells,
        }
    }

    fn all_records(&mut self) {
        let mut found = [0; STOPS_LISTED];
        let mut one_by_one = 1;
        loop {
            let before = self.cells.records.len();
            if let Some(marks) = self.dialect.marks() {
                self.regular_records(marks, &mut found);
            }
            // Where few records are regular, looking for them costs more than it saves.
            let has_paid = self.cells.records.len() >= before + 4;
            one_by_one = if has_paid { 1 } else { (one_by_one * 2).min(256) };
            for _ in 0..one_by_one {
                if self.cells.length >= self.text.len() || self.record().is_none() {
                    return;
                }
            }
        }
    }

    /// Reads whole records straight from their stops, up to the first that is not regular.
    fn regular_records(&mut self, marks: CellMarks, found: &mut [u32; STOPS_LISTED]) {
        let text = self.text;
        let quote = marks.quote.map_or(u32::MAX, u32::from);
        let mut spans = std::mem::take(&mut self.cells.spans);
        let mut first_cell = spans.len();
        let mut start = self.cells.length as u32;
        let mut has_doubled_quote = false;
        // A line break at the very end may be half of one, and is left to `record`.
        let mut scan = RegularScan::new(&text[..text.len().saturating_sub(1)], start as usize, marks);
        while !scan.has_ended() {
            let count = scan.list(found);
            for &at in &found[..count] {
                let stop = text[at as usize];
                let ends_line = stop != marks.delimiter;
                if ends_line && (u32::from(stop) == quote || at < start) {
                    has_doubled_quote = at >= start;
                    continue;
                }
                let quotes = u32::from(u32::from(text[start as usize]) == quote);
                let mut content = (start + quotes, at - quotes);
                if has_doubled_quote {
                    let (first, end) = self.unescape(content.0 as usize, content.1 as usize, false, true);
                    (content, has_doubled_quote) = ((first as u32, end as u32), false);
                }
                spans.push((content.0, content.1 | (quotes * QUOTED)));
                start = at + 1;
                if ends_line {
                    start += u32::from(text[at as usize..].starts_with(b"\r\n"));
                    self.end_record(first_cell..spans.len(), at as usize, start as usize, false);
                    first_cell = spans.len();
                }
            }
        }
        spans.truncate(first_cell);
        self.cells.spans = spans;
    }

    /// Adds the record that has these cells and ends at `end`, before a line break that ends at `next`.
    #[inline(always)]
    fn end_record(&mut self, cells: Range<usize>, end: usize, next: usize, unclosed: bool) {
        self.cells.records.push(Record {
            first_cell: cells.start as u32,
            width: cells.len() as u32,
            start: self.cells.length as u32,
            end: end as u32,
            line: self.cells.lines + 1,
            unclosed,
        });
        self.lines += 1;
        (self.cells.length, self.cells.lines) = (next, self.lines);
    }

    /// Reads one record, or gives nothing if that needs more text.
    fn record(&mut self) -> Option<()> {
        let text = self.text;
        let Dialect { delimiter, padded, .. } = self.dialect;
        let start = self.cells.length;
        let first_cell = self.cells.spans.len();
        let mut unclosed = false;
        let spaced = delimiter == Some(b' ');
        let mut at = start;
        let end = loop {
            if padded || spaced {
                at = self.after_spaces(at);
            }
            let end = self.cell(at, &mut unclosed)?;
            if text.get(end).copied() != delimiter || delimiter.is_none() {
                break end;
            }
            at = end + 1;
            if spaced && matches!(text.get(self.after_spaces(at)), None | Some(b'\n' | b'\r')) {
                break self.after_spaces(at);
            }
        };
        let next = match (text.get(end), text.get(end + 1)) {
            (None, _) | (Some(b'\r'), None) if !self.whole => return None,
            (Some(b'\r'), Some(b'\n')) => end + 2,
            _ => (end + 1).min(text.len()),
        };
        self.end_record(first_cell..self.cells.spans.len(), end, next, unclosed);
        Some(())
    }

    /// Reads one cell and gives its end, or gives nothing if that needs more text.
    #[inline]
    fn cell(&mut self, start: usize, unclosed: &mut bool) -> Option<usize> {
        if let Some(quote) = self.dialect.quote.filter(|quote| self.text.get(start) == Some(quote)) {
            match self.quoted(start + 1, quote, self.dialect.backslash)? {
                Quoted::Closed {
                    content_end,
                    end,
                    escapes,
                    backslash,
                } => {
                    self.lines += count_lines(&self.text[start + 1..content_end]) as u32;
                    self.push(start + 1, content_end, escapes.then_some(backslash), QUOTED);
                    return Some(end);
                }
                Quoted::Literal => {}
                Quoted::Unclosed => *unclosed = true,
            }
        }
        Some(self.unquoted(start))
    }

    fn after_spaces(&self, at: usize) -> usize {
        let is_space = |byte: &&u8| **byte == b' ' || (**byte == b'\t' && self.dialect.delimiter != Some(b'\t'));
        at + self.text[at..].iter().take_while(is_space).count()
    }

    /// Reads an unquoted cell, and gives its end.
    #[inline]
    fn unquoted(&mut self, start: usize) -> usize {
        let mut end = self.stops.next(start);
        let mut escapes = None;
        while self.dialect.backslash && self.text.get(end) == Some(&b'\\') {
            let escaped = &self.text[end + 1..(end + 2).min(self.text.len())];
            self.lines += u32::from(escaped == b"\n" || escaped == b"\r" && self.text.get(end + 2) != Some(&b'\n'));
            (end, escapes) = (self.stops.next(end + 1 + escaped.len()), Some(true));
        }
        let content_end = if self.dialect.padded {
            start + self.text[start..end].trim_ascii_end().len()
        } else {
            end
        };
        self.push(start, content_end, escapes, 0);
        end
    }

    /// `escapes` says that there are some to remove, and whether they are backslashes.
    #[inline]
    fn push(&mut self, start: usize, end: usize, escapes: Option<bool>, quoted: u32) {
        let (start, end) = match escapes {
            None => (start, end),
            Some(backslash) => self.unescape(start, end, backslash, quoted != 0),
        };
        self.cells.spans.push((start as u32, end as u32 | quoted));
    }

    fn unescape(&mut self, start: usize, end: usize, backslash: bool, quoted: bool) -> (usize, usize) {
        let first = self.text.len() + self.unescaped.len();
        let Dialect { quote, delimiter, .. } = self.dialect;
        let mut bytes = self.text[start..end].iter().copied().peekable();
        while let Some(byte) = bytes.next() {
            let escaped = match byte {
                b'\\' if backslash => {
                    bytes.next_if(|next| b"\\\r\n".contains(next) || Some(*next) == quote || Some(*next) == delimiter)
                }
                _ if quoted && Some(byte) == quote => bytes.next_if_eq(&byte),
                _ => None,
            };
            self.unescaped.push(escaped.unwrap_or(byte));
        }
        (first, self.text.len() + self.unescaped.len())
    }

    /// Finds where a quoted cell ends, or gives nothing if that needs more text. A quote that is neither doubled nor
    /// at the end of the cell is kept as it is, but only within one line: otherwise a lone quote would swallow rows.
    fn quoted(&mut self, start: usize, quote: u8, backslash: bool) -> Option<Quoted> {
        let text = self.text;
        let delimiter = self.dialect.delimiter;
        let mut at = start;
        let mut escapes = false;
        let mut stray = false;
        loop {
            let found = memchr2(quote, if backslash { b'\\' } else { quote }, &text[at..]).map(|found| at + found);
            if stray && memchr2(b'\n', b'\r', &text[at..found.unwrap_or(text.len())]).is_some() {
                return Some(Quoted::Literal);
            }
            let Some(found) = found else {
                return self
                    .whole
                    .then_some(if stray { Quoted::Literal } else { Quoted::Unclosed });
            };
            if text[found] != quote || text.get(found + 1) == Some(&quote) {
                (at, escapes) = ((found + 2).min(text.len()), true);
                continue;
            }
            let end = if delimiter == Some(b' ') {
                found + 1
            } else {
                self.after_spaces(found + 1)
            };
            match text.get(end).copied() {
                None if !self.whole => return None,
                next if next == delimiter || matches!(next, None | Some(b'\n' | b'\r')) => {
                    return Some(Quoted::Closed {
                        content_end: found,
                        end,
                        escapes,
                        backslash,
                    });
                }
                _ => self.cells.strays += 1,
            }
            if !backslash && !stray && text[found - 1] == b'\\' {
                return self.quoted(start, quote, true);
            }
            if memchr2(b'\n', b'\r', &text[start..found]).is_some() {
                return Some(Quoted::Unclosed);
            }
            if stray && Some(text[found - 1]) == delimiter && delimiter != Some(b' ') {
                return Some(Quoted::Literal);
            }
            (at, stray) = (found + 1, true);
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn described(cells: &Cells) -> Vec<String> {
        let describe = |record: &Record| {
            let values = record.cells().map(|cell| (cells.cell(cell), cells.is_quoted(cell)));
            format!("{record:?} {:?}", values.collect::<Vec<_>>())
        };
        cells.records.iter().map(describe).collect()
    }

    #[test]
    fn regular_records_are_cut_as_they_are_one_by_one() {
        let regular = ["", "1", "some words", r#""""#, r#""a,b""#, r#""a""b""#, r#""""""#];
        let irregular = ["\"", "5\"", "\"a\"b", "\"a\" ", "\"a\nb\"", r#""a\"b""#, r"a\,b"];
        for seed in 0..500 {
            let random = &mut StdRng::seed_from_u64(seed);
            let mut text = String::new();
            for _ in 0..random.random_range(0..[20, 200, 2000][seed as usize % 3]) {
                let cells = if random.random_bool(0.01) { irregular } else { regular };
                text.push_str(cells.choose(random).unwrap());
                text.push_str([",", ",", ",", ",", "\n", "\r\n", "\r"].choose(random).unwrap());
            }
            let dialect = Dialect {
                backslash: random.random_bool(0.2),
                ..Dialect::CSV
            };
            let mut expected = Cells::default();
            let mut splitter = Splitter::new(text.as_bytes(), dialect, true, &mut expected);
            while splitter.cells.length < text.len() && splitter.record().is_some() {}
            expected.data = [text.as_bytes(), &splitter.unescaped].concat();
            let found = split(text.clone().into(), dialect, true);
            assert_eq!(described(&found), described(&expected), "seed {seed}");
            if let Some(end @ 1..) = plain_end(text.as_bytes(), dialect) {
                let starts_record = expected.records.iter().any(|record| record.start as usize == end);
                assert!(starts_record || end == text.len(), "seed {seed}");
            }
        }
    }
}
