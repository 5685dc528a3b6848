//! Parses and validates JSON records in one pass. Records mostly repeat their keys, so each key is first compared with
//! the one that came at its place the last time.

use std::borrow::Cow;
use std::ops::Range;

use foldhash::HashMap;

use super::tape::{ABSENT, Node, NodeId, NodeKind, Tape};
use super::tokens::{after_spaces, number_end, plain_text_end, unescape, word_end};
use crate::source::limits;

/// The key of a whole record. It is never written, and so is never the one that is expected.
const ROOT: u32 = 0;

/// How a key is written, and what came after it.
#[derive(Default)]
struct KeySpelling<'a> {
    /// With its quotes.
    written: &'a [u8],
    /// Its first bytes, and ones in their place.
    start: [u128; 2],
    mask: [u128; 2],
    next: u32,
    /// The first key of an object in its value.
    first_within: u32,
}

fn halves(bytes: &[u8; 32]) -> [u128; 2] {
    let halves = bytes.as_chunks::<16>().0;
    [u128::from_le_bytes(halves[0]), u128::from_le_bytes(halves[1])]
}

impl<'a> KeySpelling<'a> {
    fn new(written: &'a [u8]) -> Self {
        let length = written.len().min(32);
        let (mut start, mut mask) = ([0; 32], [0; 32]);
        start[..length].copy_from_slice(&written[..length]);
        mask[..length].fill(u8::MAX);
        Self {
            written,
            start: halves(&start),
            mask: halves(&mask),
            ..Self::default()
        }
    }

    #[inline(always)]
    fn begins(&self, text: &[u8]) -> bool {
        match text.first_chunk().map(halves) {
            Some([low, high]) if self.written.len() <= 32 => {
                ((low & self.mask[0]) ^ self.start[0]) | ((high & self.mask[1]) ^ self.start[1]) == 0
            }
            _ => text.starts_with(self.written),
        }
    }
}

pub(super) struct RecordParser<'a> {
    pub tape: Tape<'a>,
    is_utf8: bool,
    /// One for each of the tape's keys.
    spellings: Vec<KeySpelling<'a>>,
    /// Each key, by that of its object and its spelling.
    known: HashMap<(u32, &'a [u8]), u32>,
}

impl<'a> RecordParser<'a> {
    pub fn new(text: &'a [u8]) -> Self {
        let mut parser = Self {
            tape: Tape {
                text,
                nodes: Vec::with_capacity(text.len() / 16),
                keys: vec![Cow::Borrowed("")],
                unescaped: Vec::new(),
            },
            is_utf8: simdutf8::basic::from_utf8(text).is_ok(),
            spellings: vec![KeySpelling::default()],
            known: HashMap::default(),
        };
        parser.push(NodeKind::Null, 0..0, ROOT);
        parser
    }

    /// Adds the object that these bytes of the text are. Gives [`ABSENT`] if they are anything else.
    pub fn record(&mut self, bytes: Range<usize>) -> NodeId {
        let whole = self.tape.text;
        let text = whole[..bytes.end].trim_ascii_end();
        let record = text.get(bytes.start..).unwrap_or_default().trim_ascii_start();
        // The last letter of one message may go on in the next, but then the first does not end in a bracket.
        if !record.starts_with(b"{") || !(self.is_utf8 || simdutf8::basic::from_utf8(record).is_ok()) {
            return ABSENT;
        }
        let id = self.tape.nodes.len();
        if self.object(text, text.len() - record.len(), ROOT, 0) == Some(text.len()) {
            return id as NodeId;
        }
        self.tape.nodes.truncate(id);
        ABSENT
    }

    #[inline(always)]
    fn push(&mut self, kind: NodeKind, bytes: Range<usize>, key: u32) {
        let after = self.tape.nodes.len() as NodeId + 1;
        self.tape.nodes.push(Node {
            kind,
            start: bytes.start as u32,
            end: bytes.end as u32,
            key,
            after,
        });
    }

    /// Ends the node at `id` with the last one so far.
    #[inline(always)]
    fn close(&mut self, id: usize, end: usize) -> usize {
        let after = self.tape.nodes.len() as NodeId;
        let node = &mut self.tape.nodes[id];
        (node.end, node.after) = (end as u32, after);
        end
    }

    /// Adds the value at `start`, and gives its end.
    #[inline(always)]
    fn value(&mut self, text: &'a [u8], start: usize, key: u32, depth: usize) -> Option<usize> {
        let first = *text.get(start)?;
        let (kind, end) = if first == b'"' {
            let end = plain_text_end(text, start + 1);
            if text.get(end) != Some(&b'"') {
                return self.escaped_text(text, start, key);
            }
            (NodeKind::Text, end + 1)
        } else if first < b'[' {
            (NodeKind::Bare, number_end(text, start)?)
        } else {
            match first {
                b'{' => return self.object(text, start, key, depth),
                b'[' => return self.list(text, start, key, depth),
                b'n' => (NodeKind::Null, word_end(text, start, b"null")?),
                b't' => (NodeKind::Bare, word_end(text, start, b"true")?),
                _ => (NodeKind::Bare, word_end(text, start, b"false")?),
            }
        };
        self.push(kind, start..end, key);
        Some(end)
    }

    fn escaped_text(&mut self, text: &[u8], start: usize, key: u32) -> Option<usize> {
        let (id, first) = (self.tape.nodes.len(), self.tape.unescaped.len());
        let end = unescape(text, start, &mut self.tape.unescaped)?;
        self.push(NodeKind::EscapedText, start..end, key);
        self.push(NodeKind::Null, first..self.tape.unescaped.len(), key);
        Some(self.close(id, end))
    }

    /// Adds a list or an object whose end is not known yet, and gives its position.
    #[inline(always)]
    fn open(&mut self, kind: NodeKind, start: usize, key: u32, depth: usize) -> Option<usize> {
        let id = self.tape.nodes.len();
        self.push(kind, start..start, key);
        (depth < limits::JSON_DEPTH).then_some(id)
    }

    fn list(&mut self, text: &'a [u8], start: usize, key: u32, depth: usize) -> Option<usize> {
        let id = self.open(NodeKind::List, start, key, depth)?;
        let mut at = after_spaces(text, start + 1);
        if text.get(at) != Some(&b']') {
            loop {
                at = after_spaces(text, self.value(text, at, key, depth + 1)?);
                match text.get(at)? {
                    b',' => at = after_spaces(text, at + 1),
                    b']' => break,
                    _ => return None,
                }
            }
        }
        Some(self.close(id, at + 1))
    }

    fn object(&mut self, text: &'a [u8], start: usize, own_key: u32, depth: usize) -> Option<usize> {
        let id = self.open(NodeKind::Object, start, own_key, depth)?;
        let mut at = after_spaces(text, start + 1);
        if text.get(at) == Some(&b'}') {
            return Some(self.close(id, at + 1));
        }
        let mut previous = None;
        let mut key = self.spellings[own_key as usize].first_within;
        loop {
            if key == ROOT || !self.spellings[key as usize].begins(text.get(at..)?) {
                key = self.unexpected_key(text, at, own_key, previous)?;
            }
            let spelling = &self.spellings[key as usize];
            let next = spelling.next;
            at = after_mark(text, at + spelling.written.len(), b':')?;
            let end = self.value(text, at, key, depth + 1)?;
            let Some(following) = after_mark(text, end, b',') else {
                let last = after_spaces(text, end);
                return (text.get(last) == Some(&b'}')).then(|| self.close(id, last + 1));
            };
            (at, previous, key) = (following, Some(key), next);
        }
    }

    /// Reads the key at `start`, and expects it there the next time.
    #[inline(never)]
    fn unexpected_key(&mut self, text: &'a [u8], start: usize, object: u32, previous: Option<u32>) -> Option<u32> {
        let content_start = word_end(text, start, b"\"")?;
        let plain_end = plain_text_end(text, content_start);
        let (name, end) = if text.get(plain_end) == Some(&b'"') {
            (Cow::Borrowed(&text[content_start..plain_end]), plain_end + 1)
        } else {
            let mut name = Vec::new();
            let end = unescape(text, start, &mut name)?;
            (Cow::Owned(name), end)
        };
        let written = &text[start..end];
        let key = match self.known.get(&(object, written)) {
            Some(key) => *key,
            None => {
                let key = self.spellings.len() as u32;
                self.tape.keys.push(match name {
                    Cow::Borrowed(name) => Cow::Borrowed(std::str::from_utf8(name).ok()?),
                    Cow::Owned(name) => Cow::Owned(String::from_utf8(name).ok()?),
                });
                self.spellings.push(KeySpelling::new(written));
                self.known.insert((object, written), key);
                key
            }
        };
        match previous {
            Some(previous) => self.spellings[previous as usize].next = key,
            None => self.spellings[object as usize].first_within = key,
        }
        Some(key)
    }
}

/// The position after a colon or a comma and the spaces around it, if that is what comes.
#[inline(always)]
fn after_mark(text: &[u8], mut at: usize, mark: u8) -> Option<usize> {
    if text.get(at) != Some(&mark) {
        at = after_spaces(text, at);
        if text.get(at) != Some(&mark) {
            return None;
        }
    }
    Some(after_spaces(text, at + 1))
}

pub(super) fn is_record(text: &[u8]) -> bool {
    RecordParser::new(text).record(0..text.len()) != ABSENT
}
