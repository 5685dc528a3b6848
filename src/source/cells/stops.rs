//! Finds the bytes that end cells, 64 at a time.

use fearless_simd::{Level, Simd, dispatch};

use crate::source::byte_masks::{ByteBlock, between_pairs};

/// The bytes that can end an unquoted cell, wherever they are.
pub(super) struct Stops<'a> {
    text: &'a [u8],
    /// Besides line breaks.
    wanted: [u8; 2],
    level: Level,
    block: usize,
    mask: u64,
}

impl<'a> Stops<'a> {
    pub fn new(text: &'a [u8], wanted: [u8; 2]) -> Self {
        let mut stops = Self {
            text,
            wanted,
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
        let bytes = ByteBlock::load(simd, self.text.get(block * 64..).unwrap_or_default(), b'\n');
        let [delimiter, escape] = self.wanted;
        bytes.find(b'\n') | bytes.find(b'\r') | bytes.find(delimiter) | bytes.find(escape)
    }

    /// The first stop at or after `from`. The end of the text is one.
    #[inline]
    pub fn next(&mut self, mut from: usize) -> usize {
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

/// The marks of a dialect.
#[derive(Clone, Copy)]
pub(super) struct CellMarks {
    pub delimiter: u8,
    pub quote: Option<u8>,
    pub backslash: bool,
}

/// How many stops are listed at a time, at most.
pub(super) const STOPS_LISTED: usize = 1024;

/// Goes through text from the start of a record, for as long as it is regular: a quote only opens a cell, closes it or
/// is doubled within it, no cell has a line break, and nothing is escaped by a backslash.
pub(super) struct RegularScan<'a> {
    text: &'a [u8],
    marks: CellMarks,
    level: Level,
    at: usize,
    is_quoted: bool,
    /// Each is 1 if the last byte was that.
    after_stop: u64,
    after_closing: u64,
    is_irregular: bool,
}

impl<'a> RegularScan<'a> {
    pub fn new(text: &'a [u8], start: usize, marks: CellMarks) -> Self {
        Self {
            text,
            marks,
            level: Level::new(),
            at: start,
            is_quoted: false,
            after_stop: 1,
            after_closing: 0,
            is_irregular: false,
        }
    }

    pub fn has_ended(&self) -> bool {
        self.is_irregular || self.at >= self.text.len()
    }

    /// Whether all of the text is regular.
    pub fn reaches_end(mut self) -> bool {
        dispatch!(self.level, simd => self.pass_over_rest(simd));
        !self.is_irregular
    }

    #[inline(always)]
    fn pass_over_rest<S: Simd>(&mut self, simd: S) {
        while !self.has_ended() {
            self.next_block(simd);
        }
    }

    /// Lists the next stops, and gives their number. They are the delimiters and line breaks outside quotes, and the
    /// second quote of each doubled one.
    pub fn list(&mut self, found: &mut [u32; STOPS_LISTED]) -> usize {
        dispatch!(self.level, simd => self.list_with(simd, found))
    }

    #[inline(always)]
    fn list_with<S: Simd>(&mut self, simd: S, found: &mut [u32; STOPS_LISTED]) -> usize {
        let mut count = 0;
        while count + 64 <= STOPS_LISTED && !self.has_ended() {
            let start = self.at as u32;
            let mut mask = self.next_block(simd);
            let places = found[count..count + 64].as_chunks_mut::<16>().0;
            count += mask.count_ones() as usize;
            // Writing too many costs less than a branch on how many there are.
            for sixteen in places {
                for place in sixteen {
                    *place = start + mask.trailing_zeros();
                    mask &= mask.wrapping_sub(1);
                }
                if mask == 0 {
                    break;
                }
            }
        }
        count
    }

    /// The stops in the next 64 bytes, up to the first that is not regular.
    #[inline(always)]
    fn next_block<S: Simd>(&mut self, simd: S) -> u64 {
        let rest = &self.text[self.at..];
        let in_text = u64::MAX >> 64_usize.saturating_sub(rest.len());
        let bytes = ByteBlock::load(simd, rest, b'\n');
        let breaks = bytes.find(b'\n') | bytes.find(b'\r');
        let mut stops = breaks | bytes.find(self.marks.delimiter);
        let mut irregular = if self.marks.backslash { bytes.find(b'\\') } else { 0 };
        let quotes = match self.marks.quote {
            Some(quote) => bytes.find(quote),
            None => 0,
        };
        let mut doubled = 0;
        if quotes | self.after_closing != 0 || self.is_quoted {
            let quoted = between_pairs(quotes, &mut self.is_quoted);
            let (opening, closing) = (quotes & quoted, quotes & !quoted);
            stops &= !quoted;
            let after_stop = stops << 1 | self.after_stop;
            let after_closing = closing << 1 | self.after_closing;
            doubled = opening & after_closing;
            irregular |= opening & !after_stop & !after_closing;
            irregular |= after_closing & !stops & !opening;
            irregular |= breaks & quoted;
            self.after_closing = closing >> 63;
        }
        self.after_stop = stops >> 63;
        self.at += 64;
        irregular &= in_text;
        self.is_irregular = irregular != 0;
        (stops | doubled) & in_text & irregular.wrapping_sub(1) & !irregular
    }
}
