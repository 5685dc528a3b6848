//! Cuts delimited text into records and cells. Where a chunk ends never changes the result.

use std::ops::Range;

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, u8x64};
use memchr::{memchr, memchr2, memchr2_iter, memrchr2};
use serde::{Deserialize, Serialize};

use super::grid::{Cells, QUOTED, Record};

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
}

/// Unless the text is `whole`, a last record that might go on is left out.
pub(super) fn split(text: Vec<u8>, dialect: Dialect, whole: bool) -> Cells {
    let mut cells = Cells {
        spans: Vec::with_capacity(text.len() / 6),
        ..Cells::default()
    };
    let mut splitter = Splitter {
        text: &text,
        dialect,
        whole,
        stops: Stops::new(&text, dialect),
        unescaped: Vec::new(),
        lines: 0,
        cells: &mut cells,
    };
    splitter.plain_records();
    while splitter.cells.length < text.len() && splitter.record().is_some() {}
    let unescaped = splitter.unescaped;
    cells.data = text;
    cells.data.extend(unescaped);
    cells
}

/// The end of the last record in `text`, if it can be found without splitting: that is, if nothing hides a line break.
pub(super) fn plain_end(text: &[u8], dialect: Dialect) -> Option<usize> {
    let hides = |byte: Option<u8>| byte.is_some_and(|byte| memchr(byte, text).is_some());
    if hides(dialect.quote) || hides(dialect.backslash.then_some(b'\\')) {
        return None;
    }
    // A carriage return at the very end may be half of a line break.
    Some(memrchr2(b'\n', b'\r', text.strip_suffix(b"\r").unwrap_or(text)).map_or(0, |end| end + 1))
}

/// The position of the last byte of each line break.
pub(super) fn line_ends(text: &[u8]) -> impl Iterator<Item = usize> {
    memchr2_iter(b'\n', b'\r', text).filter(|at| text[*at] == b'\n' || text.get(at + 1) != Some(&b'\n'))
}

pub(super) fn count_lines(text: &[u8]) -> usize {
    line_ends(text).count()
}

/// Finds the bytes that can end an unquoted cell, 64 at a time.
struct Stops<'a> {
    text: &'a [u8],
    wanted: [u8; 2],
    level: Level,
    block: usize,
    mask: u64,
}

impl<'a> Stops<'a> {
    fn new(text: &'a [u8], dialect: Dialect) -> Self {
        let mut stops = Self {
            text,
            wanted: [
                dialect.delimiter.unwrap_or(b'\n'),
                if dialect.backslash { b'\\' } else { b'\n' },
            ],
            level: Level::new(),
            block: 0,
            mask: 0,
        };
        stops.load(0);
        stops
    }

    fn load(&mut self, block: usize) {
        (self.block, self.mask) = (block, dispatch!(self.level, simd => self.mask_of(simd, block)));
    }

    #[inline(always)]
    fn mask_of<S: Simd>(&self, simd: S, block: usize) -> u64 {
        let rest = self.text.get(block * 64..).unwrap_or_default();
        let bytes = match rest.first_chunk() {
            Some(whole) => u8x64::load_array_ref(simd, whole),
            None => {
                let mut bytes = [b'\n'; 64];
                bytes[..rest.len()].copy_from_slice(rest);
                u8x64::load_array(simd, bytes)
            }
        };
        let [delimiter, escape] = self.wanted;
        (bytes.simd_eq(b'\n') | bytes.simd_eq(b'\r') | bytes.simd_eq(delimiter) | bytes.simd_eq(escape)).to_bitmask()
    }

    /// Lists the stops in `range`, which starts a block, and gives their number. `found` needs a place for each byte.
    #[inline(always)]
    fn list<S: Simd>(&self, simd: S, range: Range<usize>, found: &mut [u32]) -> usize {
        let mut count = 0;
        for start in range.clone().step_by(64) {
            let mut mask = self.mask_of(simd, start / 64) & (u64::MAX >> (start + 64).saturating_sub(range.end));
            let places = found[count..count + 64].as_chunks_mut::<16>().0;
            count += mask.count_ones() as usize;
            // Writing too many costs less than a branch on how many there are.
            for sixteen in places {
                for place in sixteen {
                    *place = start as u32 + mask.trailing_zeros();
                    mask &= mask.wrapping_sub(1);
                }
                if mask == 0 {
                    break;
                }
            }
        }
        count
    }

    /// The first stop at or after `from`. The end of the text is one.
    #[inline]
    fn next(&mut self, mut from: usize) -> usize {
        loop {
            if from / 64 != self.block {
                self.load(from / 64);
            }
            match self.mask >> (from % 64) {
                0 => from = (from | 63) + 1,
                found => return from + found.trailing_zeros() as usize,
            }
        }
    }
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

impl Splitter<'_> {
    /// Reads the whole records that come before the first quote or escape, straight from the masks of stops.
    fn plain_records(&mut self) {
        let text = self.text;
        let Dialect {
            delimiter,
            quote,
            backslash,
            padded,
            ..
        } = self.dialect;
        let Some(delimiter) = delimiter.filter(|delimiter| *delimiter != b' ' && !padded) else {
            return;
        };
        let special = [quote, backslash.then_some(b'\\')]
            .into_iter()
            .flatten()
            .filter_map(|byte| memchr(byte, text));
        // A line break at the very end may be half of one, and is left to `record`.
        let limit = special.min().unwrap_or(text.len().saturating_sub(1));
        let mut spans = std::mem::take(&mut self.cells.spans);
        let cells = &mut *self.cells;
        let mut start = 0;
        let mut first_cell = 0;
        let mut found = [0; 4096];
        for from in (0..limit).step_by(found.len()) {
            let range = from..limit.min(from + found.len());
            let count = dispatch!(self.stops.level, simd => self.stops.list(simd, range, &mut found));
            for at in found[..count].iter().map(|at| *at as usize) {
                if text[at] == delimiter {
                    spans.push((start as u32, at as u32));
                    start = at + 1;
                } else if at >= start {
                    spans.push((start as u32, at as u32));
                    let width = spans.len() as u32 - first_cell;
                    let line = cells.lines + 1;
                    cells.records.push(Record {
                        first_cell,
                        width,
                        start: cells.length as u32,
                        end: at as u32,
                        line,
                        unclosed: false,
                    });
                    start = at + 1 + usize::from(text[at..].starts_with(b"\r\n"));
                    (first_cell, cells.length, cells.lines) = (first_cell + width, start, line);
                }
            }
        }
        spans.truncate(first_cell as usize);
        (cells.spans, self.lines) = (spans, cells.lines);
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
        let width = (self.cells.spans.len() - first_cell) as u32;
        self.cells.records.push(Record {
            first_cell: first_cell as u32,
            width,
            start: start as u32,
            end: end as u32,
            line: self.cells.lines + 1,
            unclosed,
        });
        self.lines += 1;
        (self.cells.length, self.cells.lines) = (next, self.lines);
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
