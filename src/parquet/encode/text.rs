//! Texts as the keys of a dictionary, and their bounds.

use std::hash::BuildHasher;
use std::ops::Range;

use arrow::array::StringArray;
use parquet::data_type::ByteArray;
use parquet::file::statistics::{Statistics, ValueStatistics};

use super::dictionary::{DictionaryKey, SPREAD};
use super::pages::present;

/// So many bytes at the start of a text are compared as numbers.
const HEAD: usize = 24;
/// A longer bound is cut short.
const LONGEST_BOUND: usize = 64;

/// Where in its array's bytes each text is that is not null.
pub(super) fn text_ranges(texts: &StringArray) -> impl Iterator<Item = Range<usize>> {
    let offsets = texts.value_offsets();
    let runs = present(texts).into_iter();
    runs.flat_map(|(start, end)| offsets[start..=end].windows(2))
        .map(|ends| ends[0] as usize..ends[1] as usize)
}

/// A text with its first bytes as numbers, which for most texts are all of it.
#[derive(Clone, Copy, Default)]
pub(super) struct TextKey<'a> {
    head: [u64; 3],
    pub text: &'a [u8],
}

impl<'a> TextKey<'a> {
    /// It reads past the end of a short text and clears what it read there, since a test of the length would often be
    /// mispredicted.
    #[inline]
    pub fn new(bytes: &'a [u8], range: Range<usize>) -> Self {
        const KEPT: [[u8; HEAD]; 2] = [[0xFF; HEAD], [0; HEAD]];
        let text = &bytes[range.clone()];
        let length = text.len().min(HEAD);
        let head = bytes[range.start..].first_chunk().copied().unwrap_or_else(|| {
            let mut padded = [0; HEAD];
            padded[..length].copy_from_slice(&text[..length]);
            padded
        });
        let (words, _) = head.as_chunks::<8>();
        let (masks, _) = KEPT.as_flattened()[HEAD - length..][..HEAD].as_chunks::<8>();
        let word = |index: usize| u64::from_le_bytes(words[index]) & u64::from_le_bytes(masks[index]);
        Self {
            head: [word(0), word(1), word(2)],
            text,
        }
    }

    /// A number that is in the order of the texts, where two differ in their first bytes.
    #[inline]
    fn rank(&self) -> u64 {
        self.head[0].swap_bytes()
    }

    #[inline]
    pub fn write_one(bytes: &[u8], range: Range<usize>, out: &mut Vec<u8>) {
        out.extend((range.len() as u32).to_le_bytes());
        out.extend_from_slice(&bytes[range]);
    }
}

impl PartialEq for TextKey<'_> {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        let words = self.head.iter().zip(other.head);
        let difference = words.fold((self.text.len() ^ other.text.len()) as u64, |bits, (a, b)| {
            bits | (a ^ b)
        });
        difference == 0 && (self.text.len() <= HEAD || self.text == other.text)
    }
}

impl DictionaryKey for TextKey<'_> {
    #[inline]
    fn hash(self) -> u64 {
        let state = foldhash::fast::FixedState::default();
        let [first, second, third] = self.head;
        let mixed = if self.text.len() <= HEAD {
            state.hash_one((first, second ^ third.wrapping_mul(SPREAD)))
        } else {
            state.hash_one(self.text)
        };
        mixed.wrapping_mul(SPREAD)
    }

    fn write_plain(keys: &[Self], out: &mut Vec<u8>) {
        for key in keys {
            Self::write_one(key.text, 0..key.text.len(), out);
        }
    }
}

/// The least and the greatest of the texts so far.
#[derive(Default)]
pub(super) struct TextBounds<'a>(Option<[TextKey<'a>; 2]>);

impl<'a> TextBounds<'a> {
    #[inline]
    pub fn add(&mut self, key: TextKey<'a>) {
        let [least, greatest] = self.0.get_or_insert([key; 2]);
        if key.rank() <= least.rank() && key.text < least.text {
            *least = key;
        }
        if key.rank() >= greatest.rank() && key.text > greatest.text {
            *greatest = key;
        }
    }

    pub fn statistics(&self, nulls: Option<u64>) -> Statistics {
        let Some([least, greatest]) = self.0 else {
            return Statistics::byte_array(None, None, None, nulls, false);
        };
        let [least, greatest] = [least, greatest].map(|key| String::from_utf8_lossy(key.text));
        let (lower, upper) = (cut_short(&least), upper_bound(&greatest));
        let bytes = |bound: &str| Some(ByteArray::from(bound));
        let statistics = ValueStatistics::new(bytes(lower), bytes(&upper), None, nulls, false);
        Statistics::ByteArray(
            statistics
                .with_min_is_exact(lower == least)
                .with_max_is_exact(upper == greatest),
        )
    }
}

fn cut_short(text: &str) -> &str {
    &text[..text.floor_char_boundary(LONGEST_BOUND)]
}

/// The text, or a shorter one that comes after it.
fn upper_bound(text: &str) -> String {
    let mut start = String::from(cut_short(text));
    if start.len() == text.len() {
        return start;
    }
    while let Some(last) = start.pop() {
        if let Some(next) = (last..=char::MAX).nth(1) {
            start.push(next);
            return start;
        }
    }
    text.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_upper_bound_is_cut_short_and_raised() {
        assert_eq!(upper_bound("short"), "short");
        assert_eq!(upper_bound(&"a".repeat(70)), "a".repeat(63) + "b");
        assert_eq!(upper_bound(&format!("a{}", "\u{10FFFF}".repeat(20))), "b");
        assert_eq!(upper_bound(&"\u{10FFFF}".repeat(20)), "\u{10FFFF}".repeat(20));
    }
}
