//! Looks at text 64 bytes at a time. In a mask, each bit stands for one byte, and the lowest for the first.

use fearless_simd::prelude::*;
use fearless_simd::u8x64;

#[derive(Clone, Copy)]
pub(super) struct ByteBlock<S: Simd>(u8x64<S>);

impl<S: Simd> ByteBlock<S> {
    /// The start of a text. If that is too short, `filler` follows it.
    #[inline(always)]
    pub fn load(simd: S, text: &[u8], filler: u8) -> Self {
        Self(match text.first_chunk() {
            Some(whole) => u8x64::load_array_ref(simd, whole),
            None => {
                let mut bytes = [filler; 64];
                bytes[..text.len()].copy_from_slice(text);
                u8x64::load_array(simd, bytes)
            }
        })
    }

    #[inline(always)]
    pub fn find(self, byte: u8) -> u64 {
        self.0.simd_eq(byte).to_bitmask()
    }
}

/// The bytes from each opening mark up to the closing one, which is left out. `is_open` carries over between blocks.
#[inline(always)]
pub(super) fn between_pairs(marks: u64, is_open: &mut bool) -> u64 {
    let mut between = marks;
    for shift in [1, 2, 4, 8, 16, 32] {
        between ^= between << shift;
    }
    between ^= u64::from(*is_open).wrapping_neg();
    *is_open = between >> 63 == 1;
    between
}
