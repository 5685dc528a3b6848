//! Cuts JSON text into records without parsing them: lines, the items of an array, or one value after another.

use std::io::Read;
use std::ops::Range;

use fearless_simd::{Level, Simd, dispatch};

use super::parser::RecordParser;
use super::strings::StringTracker;
use super::tape::{NodeId, Tape};
use crate::error::{Error, Result};
use crate::source::byte_masks::ByteBlock;
use crate::source::limits;

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(super) enum Framing {
    /// A record on each line, so that a broken one spoils only itself.
    Lines,
    Values,
}

#[derive(Default)]
pub(crate) struct Records {
    pub text: Vec<u8>,
    /// Each record's bytes, and its line within the text, from 1.
    pub records: Vec<(Range<usize>, u64)>,
    pub lines: u64,
}

impl Records {
    /// The values, and for each record its object, which is absent if it is not valid.
    pub(super) fn parse(&self) -> (Tape<'_>, Vec<NodeId>) {
        let mut parser = RecordParser::new(&self.text);
        let roots = self.records.iter().map(|(bytes, _)| parser.record(bytes.clone()));
        let roots = roots.collect();
        (parser.tape, roots)
    }

    pub fn push(&mut self, record: &[u8], line: u64) {
        self.records
            .push((self.text.len()..self.text.len() + record.len(), line));
        self.text.extend_from_slice(record);
    }
}

/// Where the scan is, between records.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    Outside,
    /// In the outer array, after its bracket or a comma.
    BeforeItem,
    AfterItem,
}

pub(super) fn cut(
    mut text: impl Read,
    framing: Framing,
    chunk_bytes: usize,
    mut emit: impl FnMut(Records) -> bool,
) -> Result<bool> {
    let mut rest = Vec::new();
    let mut place = Place::Outside;
    let mut lines_before = 0;
    loop {
        let wanted = rest.len().max(chunk_bytes);
        let mut chunk = Records {
            text: Vec::with_capacity(rest.len() + wanted),
            ..Records::default()
        };
        chunk.text.append(&mut rest);
        let last = text.by_ref().take(wanted as u64).read_to_end(&mut chunk.text)? < wanted;
        let end = match framing {
            Framing::Lines => lines(&mut chunk, last),
            Framing::Values => values(&mut chunk, last, &mut place)
                .map_err(|why| Error::data(format!("line {}: {why}", lines_before + chunk.lines + 1)))?,
        };
        rest = chunk.text.split_off(end);
        if rest.len() >= limits::ROW_BYTES {
            return Err(limits::row_too_long()
                .with_hint("a record is one object; if the records are inside one, --json-path says where"));
        }
        lines_before += chunk.lines;
        let wanted_more = emit(chunk);
        if last || !wanted_more {
            return Ok(wanted_more);
        }
    }
}

fn lines(chunk: &mut Records, last: bool) -> usize {
    let text = &chunk.text;
    let mut start = 0;
    let breaks = memchr::memchr2_iter(b'\n', b'\r', text)
        .filter(|at| text[*at] == b'\n' || text.get(at + 1).is_some_and(|next| *next != b'\n'));
    for end in breaks.chain(last.then_some(text.len())) {
        chunk.lines += 1;
        let length = text[start..end].trim_ascii_end().len();
        if length > 0 {
            chunk.records.push((start..start + length, chunk.lines));
        }
        start = (end + 1).min(text.len());
    }
    start
}

fn values(chunk: &mut Records, last: bool, place: &mut Place) -> Result<usize, &'static str> {
    let text = &chunk.text;
    let level = Level::new();
    let mut at = 0;
    while let Some(byte) = text.get(at) {
        let mut end = at + 1;
        match (byte, *place) {
            (b'\n', _) => chunk.lines += 1,
            (byte, _) if byte.is_ascii_whitespace() => {}
            (b'[', Place::Outside) | (b',', Place::AfterItem) => *place = Place::BeforeItem,
            (b']', Place::BeforeItem | Place::AfterItem) => *place = Place::Outside,
            (b'{', Place::Outside) | (_, Place::BeforeItem) if *byte != b',' && *byte != b'}' => {
                let Some((length, lines)) = dispatch!(level, simd => value_length(simd, &text[at..])) else {
                    return if last {
                        Err("the JSON is cut short: this value never ends")
                    } else {
                        Ok(at)
                    };
                };
                end = at + length;
                chunk.records.push((at..end, chunk.lines + 1));
                chunk.lines += u64::from(lines);
                *place = if *place == Place::Outside {
                    Place::Outside
                } else {
                    Place::AfterItem
                };
            }
            (_, Place::Outside) => {
                return Err("this is not JSON that holds rows: an object or an array should start here");
            }
            _ => return Err("the JSON is malformed: a comma or a bracket is missing or out of place"),
        }
        at = end;
    }
    if last && *place != Place::Outside {
        Err("the JSON is cut short: its array is never closed")
    } else {
        Ok(at)
    }
}

/// The length of the value at the start and the line feeds in it, if it ends within the text.
#[inline(always)]
fn value_length<S: Simd>(simd: S, text: &[u8]) -> Option<(usize, u32)> {
    let is_scalar = !matches!(text.first()?, b'{' | b'[');
    let mut strings = StringTracker::default();
    let mut depth = 0_usize;
    let mut lines = 0;
    for start in (0..text.len()).step_by(64) {
        let block = ByteBlock::load(simd, &text[start..], b' ');
        let line_feeds = block.find(b'\n');
        let commas = if is_scalar { block.find(b',') } else { 0 };
        let brackets = block.find(b'{') | block.find(b'}') | block.find(b'[') | block.find(b']');
        let mut marks = (brackets | commas) & !strings.inside(block);
        while marks != 0 {
            let offset = marks.trailing_zeros();
            let at = start + offset as usize;
            let lines_before = || lines + (line_feeds & ((1 << offset) - 1)).count_ones();
            match text[at] {
                b'{' | b'[' => depth += 1,
                b'}' | b']' if depth == 1 => return Some((at + 1, lines_before())),
                _ if depth == 0 => return Some((at, lines_before())),
                b'}' | b']' => depth -= 1,
                _ => {}
            }
            marks &= marks - 1;
        }
        lines += line_feeds.count_ones();
    }
    None
}
