//! Tells which bytes of JSON are within strings, without parsing it.

use fearless_simd::Simd;

use crate::source::byte_masks::{ByteBlock, between_pairs};

/// Where a scan is, as to strings.
#[derive(Clone, Copy, Default)]
pub(super) struct StringTracker {
    pub is_inside: bool,
    /// Whether the last byte was a backslash that escapes the next.
    is_escaping: bool,
}

impl StringTracker {
    /// Moves on by one byte.
    pub fn step(&mut self, byte: u8) {
        if !std::mem::take(&mut self.is_escaping) {
            self.is_escaping = self.is_inside && byte == b'\\';
            self.is_inside ^= byte == b'"';
        }
    }

    /// The bytes of the next block that are within strings.
    #[inline(always)]
    pub fn inside<S: Simd>(&mut self, block: ByteBlock<S>) -> u64 {
        let first = u64::from(std::mem::take(&mut self.is_escaping));
        let mut quotes = block.find(b'"') & !first;
        let mut backslashes = block.find(b'\\') & !first;
        while backslashes != 0 {
            let own = backslashes & backslashes.wrapping_neg();
            let is_in_string = self.is_inside ^ ((quotes & (own - 1)).count_ones() % 2 == 1);
            let escaped = if is_in_string { own << 1 } else { 0 };
            self.is_escaping = is_in_string && escaped == 0;
            quotes &= !escaped;
            backslashes &= !(own | escaped);
        }
        between_pairs(quotes, &mut self.is_inside)
    }
}
