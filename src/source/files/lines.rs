//! Where the lines of a file start, in its own bytes.

use std::io::{Read, Seek, SeekFrom};
use std::ops::Range;

use encoding_rs::{UTF_16BE, UTF_16LE};

use super::Blob;
use crate::error::Result;
use crate::source::context::ReadContext;
use crate::source::encoding;

/// Text that is not compressed. A line ends in a line feed, a carriage return, or both.
pub(in crate::source) struct FileLines<'a> {
    blob: &'a Blob,
    /// The bytes of a line feed. A carriage return is spelt likewise.
    line_feed: &'static [u8],
}

impl<'a> FileLines<'a> {
    /// It and all its methods must be called where blocking is allowed.
    pub fn of(blob: &'a Blob, context: &ReadContext) -> Result<Self> {
        let mut head = Vec::new();
        blob.open()?.take(1024).read_to_end(&mut head)?;
        let line_feed: &[u8] = match encoding::evident(&head)?.or(context.options.declared_encoding()?) {
            Some(encoding) if encoding == UTF_16LE => b"\n\0",
            Some(encoding) if encoding == UTF_16BE => b"\0\n",
            _ => b"\n",
        };
        Ok(Self { blob, line_feed })
    }

    /// The number, from 0, and the start of the line that has this offset.
    pub fn line_at(&self, offset: u64) -> Result<(u64, u64)> {
        let mut line = (0, 0);
        self.for_each_end(|end| {
            if end <= offset {
                line = (line.0 + 1, end);
            }
            end < offset
        })?;
        Ok(line)
    }

    /// Where the line after so many starts, if there are so many line endings.
    pub fn start_of(&self, lines_before: u64) -> Result<Option<u64>> {
        let mut left = lines_before;
        let mut start = 0;
        if left > 0 {
            self.for_each_end(|end| {
                (left, start) = (left - 1, end);
                left > 0
            })?;
        }
        Ok((left == 0).then_some(start))
    }

    /// Whether a short stretch has only whole characters, all of them among the ASCII ones in `allowed`.
    pub fn has_only(&self, range: Range<u64>, allowed: &[u8]) -> Result<bool> {
        let width = self.line_feed.len();
        if range.end - range.start > 256 || !range.start.is_multiple_of(width as u64) {
            return Ok(false);
        }
        let mut bytes = self.blob.open()?;
        bytes.seek(SeekFrom::Start(range.start))?;
        let mut text = Vec::new();
        bytes.take(range.end - range.start).read_to_end(&mut text)?;
        let is_allowed = |unit: &[u8]| allowed.iter().any(|letter| self.spells(unit, *letter));
        Ok(text.chunks(width).all(is_allowed))
    }

    fn spells(&self, unit: &[u8], letter: u8) -> bool {
        let spelling = self.line_feed.iter().map(|byte| if *byte == 0 { 0 } else { letter });
        unit.iter().copied().eq(spelling)
    }

    /// Gives `visit` the offset after each line ending, for as long as it wants more.
    fn for_each_end(&self, mut visit: impl FnMut(u64) -> bool) -> Result<()> {
        let width = self.line_feed.len();
        let mut bytes = self.blob.open()?;
        let mut block = Vec::new();
        let mut before = 0;
        // The end of a carriage return that a line feed may follow.
        let mut after_return = None;
        while bytes.by_ref().take(256 << 10).read_to_end(&mut block)? > 0 {
            for at in memchr::memchr2_iter(b'\n', b'\r', &block) {
                let first = at - at % width;
                if !self.spells(block.get(first..first + width).unwrap_or_default(), block[at]) {
                    continue;
                }
                let start = before + first as u64;
                let is_feed = block[at] == b'\n';
                let lone_return = after_return.take().filter(|end| !is_feed || *end != start);
                let end = start + width as u64;
                after_return = Some(end).filter(|_| !is_feed);
                if !lone_return.into_iter().chain(is_feed.then_some(end)).all(&mut visit) {
                    return Ok(());
                }
            }
            before += block.len() as u64;
            block.clear();
        }
        if let Some(end) = after_return {
            visit(end);
        }
        Ok(())
    }
}
