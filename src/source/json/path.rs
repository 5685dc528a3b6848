//! `--json-path`: turns all of a JSON text but the values at one path into spaces, so that those can be cut into
//! records however large the document is, and keep their lines.

use std::io::{self, Read};

use fearless_simd::{Level, Simd, dispatch};

use super::strings::StringTracker;
use crate::error::{Error, Result, some_of};
use crate::source::byte_masks::ByteBlock;

/// Without the `$.` or `.` that other tools put first, or the `[*]` that they put for a list.
pub(in crate::source) fn plain_path(path: &str) -> String {
    let path = path.replace("[*]", "").replace("[]", "");
    path.strip_prefix("$.").unwrap_or(&path).trim_start_matches('.').into()
}

/// An object or an array that the scan is in.
struct OpenValue {
    is_object: bool,
    /// The length of its own path.
    path_length: usize,
    /// The line on which it starts, from 1.
    line: u64,
    /// How many values had been found, or found lacking, before it.
    accounted_before: u64,
}

/// The objects that could have had something at the path, and do not.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct ObjectsWithoutPath {
    pub count: u64,
    pub first_line: u64,
}

pub(super) struct PathFilter<R> {
    text: R,
    wanted: String,
    /// The keys down to where the scan is, joined by dots. Arrays add nothing to it.
    path: String,
    open: Vec<OpenValue>,
    /// How deep the scan is within a wanted value.
    kept_depth: usize,
    string: StringTracker,
    /// The key so far, with its quotes, while one is expected or being read.
    key: Option<Vec<u8>>,
    /// How many values were at the path.
    found: u64,
    pub lacking: Option<ObjectsWithoutPath>,
    /// The line that the scan is on, from 1.
    line: u64,
    /// Whether the text follows lines that were loaded before, and so need not have the path at all.
    is_continued: bool,
    is_empty: bool,
    /// The paths of some arrays, for a hint.
    arrays: Vec<String>,
}

impl<R: Read> PathFilter<R> {
    pub fn new(text: R, wanted: &str, lines_before: u64) -> Self {
        Self {
            text,
            wanted: wanted.into(),
            path: String::new(),
            open: Vec::new(),
            kept_depth: 0,
            string: StringTracker::default(),
            key: None,
            found: 0,
            lacking: None,
            line: lines_before + 1,
            is_continued: lines_before > 0,
            is_empty: true,
            arrays: Vec::new(),
        }
    }

    /// Gives whether the byte is part of a wanted value.
    fn step(&mut self, byte: u8) -> Result<bool> {
        let was_in_string = self.string.is_inside;
        self.string.step(byte);
        if self.kept_depth > 0 {
            match byte {
                b'{' | b'[' if !was_in_string => self.kept_depth += 1,
                b'}' | b']' if !was_in_string => self.kept_depth -= 1,
                _ => {}
            }
            return Ok(true);
        }
        if self.key.is_some() && (was_in_string || byte == b'"') {
            self.add_to_key(byte);
        } else if !was_in_string && !byte.is_ascii_whitespace() {
            return self.step_between_strings(byte);
        }
        Ok(false)
    }

    /// Moves on by 64 bytes, if all of them are part of the wanted value that the scan is in.
    #[inline(always)]
    fn keeps_block<S: Simd>(&mut self, simd: S, bytes: &[u8]) -> bool {
        let block = ByteBlock::load(simd, bytes, b' ');
        let mut string = self.string;
        let outside = !string.inside(block);
        let opening = (block.find(b'{') | block.find(b'[')) & outside;
        let closing = (block.find(b'}') | block.find(b']')) & outside;
        let mut depth = self.kept_depth;
        let mut brackets = opening | closing;
        while brackets != 0 && depth > 0 {
            let opens = opening >> brackets.trailing_zeros() & 1 == 1;
            depth = if opens { depth + 1 } else { depth - 1 };
            brackets &= brackets - 1;
        }
        if depth > 0 {
            (self.string, self.kept_depth) = (string, depth);
            self.line += u64::from(block.find(b'\n').count_ones());
        }
        depth > 0
    }

    fn add_to_key(&mut self, byte: u8) {
        self.key.get_or_insert_default().push(byte);
        let Some(key) = self.key.take_if(|_| !self.string.is_inside) else {
            return;
        };
        self.path
            .truncate(self.open.last().map_or(0, |object| object.path_length));
        if !self.path.is_empty() {
            self.path.push('.');
        }
        self.path
            .push_str(&serde_json::from_slice::<String>(&key).unwrap_or_default());
    }

    fn step_between_strings(&mut self, byte: u8) -> Result<bool> {
        self.is_empty = false;
        let is_in_object = self.open.last().is_some_and(|value| value.is_object);
        let is_wanted = is_in_object && self.key.is_none() && self.path == self.wanted;
        match byte {
            b'{' | b'[' if is_wanted => {
                self.found += 1;
                self.kept_depth = 1;
                return Ok(true);
            }
            b'{' | b'[' => {
                if byte == b'[' && is_in_object && self.arrays.len() < 10 && !self.arrays.contains(&self.path) {
                    self.arrays.push(self.path.clone());
                }
                self.open.push(OpenValue {
                    is_object: byte == b'{',
                    path_length: self.path.len(),
                    line: self.line,
                    accounted_before: self.accounted(),
                });
                self.key = (byte == b'{').then(Vec::new);
            }
            b'}' | b']' => {
                let closed = self.open.pop().filter(|value| value.is_object == (byte == b'}'));
                let closed = closed.ok_or_else(|| self.malformed("a bracket is out of place"))?;
                self.path.truncate(closed.path_length);
                self.count_if_lacking(&closed);
                self.key = None;
            }
            b',' => self.key = is_in_object.then(Vec::new),
            b':' => {}
            b'n' | b'u' | b'l' if is_wanted => self.found += 1,
            _ if is_wanted => {
                let problem = format!(
                    "line {}: `{}` holds a single value, not records",
                    self.line, self.wanted
                );
                return Err(self.refusal(problem));
            }
            _ if self.open.is_empty() => return Err(self.malformed("an object or an array should start here")),
            _ => {}
        }
        Ok(false)
    }

    fn accounted(&self) -> u64 {
        self.found + self.lacking.map_or(0, |lacking| lacking.count)
    }

    /// Counts an outermost object, or one in an array on the way, that has just ended with nothing at the path.
    fn count_if_lacking(&mut self, closed: &OpenValue) {
        let is_member = self.open.last().is_some_and(|parent| parent.is_object);
        let rest = self.wanted.strip_prefix(&self.path);
        let is_on_the_way = self.path.is_empty() || rest.is_some_and(|rest| rest.starts_with('.'));
        if closed.is_object && !is_member && is_on_the_way && closed.accounted_before == self.accounted() {
            let lacking = self.lacking.get_or_insert(ObjectsWithoutPath {
                count: 0,
                first_line: closed.line,
            });
            lacking.count += 1;
        }
    }

    fn malformed(&self, problem: &str) -> Error {
        Error::data(format!("line {}: the JSON is malformed: {problem}", self.line))
    }

    fn finish(&self) -> Result<()> {
        if !self.open.is_empty() {
            return Err(Error::data(
                "the JSON is cut short: an object or an array is never closed",
            ));
        }
        if self.found == 0 && !self.is_empty && !self.is_continued {
            return Err(self.refusal(format!("it has nothing at the --json-path `{}`", self.wanted)));
        }
        Ok(())
    }

    fn refusal(&self, problem: String) -> Error {
        if self.arrays.is_empty() {
            return Error::data(problem).with_hint("write the keys down to the records, as in data.items");
        }
        Error::data(problem).with_hint(format!("it has arrays at {}", some_of(&self.arrays, 10)))
    }
}

impl<R: Read> Read for PathFilter<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.text.read(buffer)?;
        if count == 0 && !buffer.is_empty() {
            self.finish().map_err(io::Error::other)?;
        }
        let level = Level::new();
        for block in buffer[..count].chunks_mut(64) {
            if block.len() == 64 && self.kept_depth > 0 && dispatch!(level, simd => self.keeps_block(simd, block)) {
                continue;
            }
            for byte in block {
                let is_kept = self.step(*byte).map_err(io::Error::other)?;
                if *byte == b'\n' {
                    self.line += 1;
                } else if !is_kept {
                    *byte = b' ';
                }
            }
        }
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kept(text: &str, path: &str) -> io::Result<String> {
        let filtered = io::read_to_string(PathFilter::new(text.as_bytes(), path, 0))?;
        Ok(filtered.replace(' ', ""))
    }

    #[test]
    fn only_the_values_at_the_path_are_left() {
        let text =
            r#"{"b": [1], "s": "\"a\": {", "a": {"x": {"b": 2}, "b": [{"k": "]"}]}} [{"a": {"b": null}}, {"a.b": {}}]"#;
        assert_eq!(kept(text, "a.b").unwrap(), r#"[{"k":"]"}]{}"#);
    }

    #[test]
    fn a_path_to_nothing_and_a_cut_text_are_errors() {
        for text in [r#"{"b": []}"#, r#"{"a": 1}"#, r#"{"a": [], "b": ["#] {
            assert!(kept(text, "a").is_err(), "{text}");
        }
    }
}
