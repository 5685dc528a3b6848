//! Columns of text.

use std::hash::BuildHasher;
use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray};
use parquet::data_type::ByteArray;
use parquet::file::statistics::{Statistics, ValueStatistics};

use super::dictionary::{Dictionary, DictionaryValue, SPREAD};
use super::values::ColumnValues;
use crate::text::CellBytes;
use crate::types::nulls::runs_of_values;

/// So many bytes at the start of a text are compared as numbers.
const HEAD: usize = 24;
/// A longer bound is cut short.
const LONGEST_BOUND: usize = 64;
/// So many bytes of a plain text are copied at once.
const BLOCK: usize = 64;

/// The texts of some rows, of which none is null.
fn texts_in(array: &ArrayRef, rows: Range<usize>) -> impl Iterator<Item = CellBytes<'_>> {
    let texts = array.as_string::<i32>();
    let bytes = texts.value_data();
    let offsets = texts.value_offsets()[rows.start..=rows.end].windows(2);
    offsets.map(move |ends| CellBytes {
        onward: &bytes[ends[0] as usize..],
        length: (ends[1] - ends[0]) as usize,
    })
}

/// A text with its first bytes as numbers, which for most texts are all of it.
#[derive(Clone, Copy)]
struct PrefixedText<'a> {
    head: [u64; 3],
    text: &'a [u8],
}

impl<'a> PrefixedText<'a> {
    /// It reads past the end of a short text and clears what it read there, since a test of the length would often be
    /// mispredicted.
    #[inline]
    fn new(cell: CellBytes<'a>) -> Self {
        const KEPT: [[u8; HEAD]; 2] = [[0xFF; HEAD], [0; HEAD]];
        let text = cell.text();
        let length = text.len().min(HEAD);
        let head = cell.onward.first_chunk().copied().unwrap_or_else(|| {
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
}

/// A text of a dictionary.
pub(super) struct TextKey {
    head: [u64; 3],
    /// In the dictionary's page.
    start: u32,
    length: u32,
}

impl TextKey {
    #[inline]
    fn text<'a>(&self, page: &'a [u8]) -> &'a [u8] {
        &page[self.start as usize..][..self.length as usize]
    }
}

impl DictionaryValue for PrefixedText<'_> {
    type Key = TextKey;

    #[inline]
    fn hash(self) -> u32 {
        let state = foldhash::fast::FixedState::default();
        let [first, second, third] = self.head;
        let mixed = if self.text.len() <= HEAD {
            state.hash_one((first, second ^ third.wrapping_mul(SPREAD)))
        } else {
            state.hash_one(self.text)
        };
        (mixed.wrapping_mul(SPREAD) >> 32) as u32
    }

    #[inline]
    fn has_key(self, key: &TextKey, page: &[u8]) -> bool {
        let lengths = self.text.len() as u64 ^ u64::from(key.length);
        let words = self.head.iter().zip(key.head);
        let difference = words.fold(lengths, |bits, (a, b)| bits | (a ^ b));
        difference == 0 && (self.text.len() <= HEAD || self.text == key.text(page))
    }

    fn store(self, page: &mut Vec<u8>) -> TextKey {
        let length = self.text.len() as u32;
        page.extend(length.to_le_bytes());
        let start = page.len() as u32;
        page.extend_from_slice(self.text);
        TextKey {
            head: self.head,
            start,
            length,
        }
    }
}

/// The least and the greatest of some texts.
#[derive(Default)]
struct TextBounds<'a>(Option<[PrefixedText<'a>; 2]>);

impl<'a> TextBounds<'a> {
    #[inline]
    fn add(&mut self, cell: CellBytes<'a>) {
        let next = PrefixedText::new(cell);
        let [least, greatest] = self.0.get_or_insert([next; 2]);
        if next.rank() <= least.rank() && next.text < least.text {
            *least = next;
        }
        if next.rank() >= greatest.rank() && next.text > greatest.text {
            *greatest = next;
        }
    }
}

/// The least and the greatest text so far.
#[derive(Default)]
pub(super) struct TextColumn(Option<[Vec<u8>; 2]>);

impl TextColumn {
    fn widen(&mut self, bounds: &TextBounds) {
        let Some([low, high]) = bounds.0.map(|ends| ends.map(|end| end.text)) else {
            return;
        };
        let [least, greatest] = self.0.get_or_insert_with(|| [low.into(), high.into()]);
        if low < least.as_slice() {
            low.clone_into(least);
        }
        if high > greatest.as_slice() {
            high.clone_into(greatest);
        }
    }
}

impl ColumnValues for TextColumn {
    type Key = TextKey;

    fn look_up(array: &ArrayRef, dictionary: &mut Dictionary<TextKey>, mut positions: &mut [u16]) -> Option<()> {
        for run in runs_of_values(array) {
            let own = positions.split_off_mut(..run.len())?;
            dictionary.look_up(texts_in(array, run).map(PrefixedText::new), own)?;
        }
        Some(())
    }

    fn write_plain(&mut self, array: &ArrayRef, page: &mut Vec<u8>) {
        let offsets = array.as_string::<i32>().value_offsets();
        let text_bytes = (offsets[array.len()] - offsets[0]) as usize;
        let mut at = page.len();
        page.resize(at + 4 * array.len() + text_bytes + BLOCK, 0);
        let room = &mut page[..];
        let mut bounds = TextBounds::default();
        for run in runs_of_values(array) {
            for cell in texts_in(array, run) {
                bounds.add(cell);
                room[at..at + 4].copy_from_slice(&(cell.length as u32).to_le_bytes());
                cell.copy_to::<BLOCK>(&mut room[at + 4..]);
                at += 4 + cell.length;
            }
        }
        page.truncate(at);
        self.widen(&bounds);
    }

    fn include(&mut self, dictionary: &Dictionary<TextKey>) {
        let mut bounds = TextBounds::default();
        for key in &dictionary.keys {
            bounds.add(key.text(&dictionary.page).into());
        }
        self.widen(&bounds);
    }

    fn statistics(&self, nulls: Option<u64>) -> Statistics {
        let Some(ends) = &self.0 else {
            return Statistics::byte_array(None, None, None, nulls, false);
        };
        let [least, greatest] = ends.each_ref().map(|text| String::from_utf8_lossy(text));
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
