//! Finds where JSON's strings and numbers end, eight bytes at a time. Each function gives nothing for what is not valid.

const ONES: u64 = u64::MAX / 255;
const HIGH_BITS: u64 = ONES * 0x80;

/// The first position from `at` on whose byte `marks` gives its high bit. Later bytes may be marked in error. Past the
/// end of the text the bytes are zeros, which it must mark.
#[inline(always)]
fn first_marked(text: &[u8], mut at: usize, marks: impl Fn(u64) -> u64) -> usize {
    loop {
        let rest = text.get(at..).unwrap_or_default();
        let word = match rest.first_chunk() {
            Some(bytes) => u64::from_le_bytes(*bytes),
            None => rest.iter().rfold(0, |word, byte| word << 8 | u64::from(*byte)),
        };
        match marks(word) & HIGH_BITS {
            0 => at += 8,
            marked => return at + marked.trailing_zeros() as usize / 8,
        }
    }
}

/// The first quote, backslash or control character from `at` on, or the end.
#[inline(always)]
pub(super) fn plain_text_end(text: &[u8], at: usize) -> usize {
    let below = |word: u64, limit: u64| word.wrapping_sub(ONES * limit) & !word;
    let equal = |word: u64, byte: u8| below(word ^ (ONES * u64::from(byte)), 1);
    first_marked(text, at, |word| {
        equal(word, b'"') | equal(word, b'\\') | below(word, 0x20)
    })
}

#[inline(always)]
fn digits_end(text: &[u8], start: usize) -> Option<usize> {
    let end = first_marked(text, start, |word| {
        let digits = word ^ (ONES * 0x30);
        digits.wrapping_add(ONES * 0x76) | digits
    });
    (end > start).then_some(end)
}

#[inline(always)]
pub(super) fn after_spaces(text: &[u8], mut at: usize) -> usize {
    while matches!(text.get(at), Some(b' ' | b'\n' | b'\r' | b'\t')) {
        at += 1;
    }
    at
}

#[inline(always)]
pub(super) fn word_end(text: &[u8], start: usize, word: &[u8]) -> Option<usize> {
    text.get(start..)?.starts_with(word).then_some(start + word.len())
}

/// Python writes `NaN` and `Infinity` bare, so these are numbers too.
#[inline(always)]
pub(super) fn number_end(text: &[u8], start: usize) -> Option<usize> {
    let first = start + usize::from(*text.get(start)? == b'-');
    let Some(mut end) = digits_end(text, first) else {
        return word_end(text, first, b"NaN").or_else(|| word_end(text, first, b"Infinity"));
    };
    if (text[first] == b'0') & (end > first + 1) {
        return None;
    }
    if text.get(end) == Some(&b'.') {
        end = digits_end(text, end + 1)?;
    }
    if matches!(text.get(end), Some(b'e' | b'E')) {
        let sign = usize::from(matches!(text.get(end + 1), Some(b'+' | b'-')));
        end = digits_end(text, end + 1 + sign)?;
    }
    Some(end)
}

/// Adds the content of the string whose quote is at `start` to `content`, and gives the position after the string.
pub(super) fn unescape(text: &[u8], start: usize, content: &mut Vec<u8>) -> Option<usize> {
    let mut at = start + 1;
    loop {
        let end = plain_text_end(text, at);
        content.extend_from_slice(&text[at..end]);
        let (letter, length) = match text[end..] {
            [b'"', ..] => return Some(end + 1),
            [b'\\', own @ (b'"' | b'\\' | b'/'), ..] => (char::from(own), 2),
            [b'\\', b'b', ..] => ('\u{8}', 2),
            [b'\\', b'f', ..] => ('\u{c}', 2),
            [b'\\', b'n', ..] => ('\n', 2),
            [b'\\', b'r', ..] => ('\r', 2),
            [b'\\', b't', ..] => ('\t', 2),
            _ => numbered_letter(&text[end..])?,
        };
        content.extend_from_slice(letter.encode_utf8(&mut [0; 4]).as_bytes());
        at = end + length;
    }
}

/// The letter of a `\u00e9`, or of two such escapes that make a surrogate pair, and the bytes that they take.
fn numbered_letter(text: &[u8]) -> Option<(char, usize)> {
    let unit = |at: usize| {
        let digits = text.get(at..at + 6)?.strip_prefix(b"\\u")?;
        digits.iter().try_fold(0, |unit, digit| {
            Some(unit << 4 | char::from(*digit).to_digit(16)? as u16)
        })
    };
    let units = (0..).step_by(6).map_while(unit);
    let letter = char::decode_utf16(units).next()?.ok()?;
    Some((letter, 6 * letter.len_utf16()))
}
