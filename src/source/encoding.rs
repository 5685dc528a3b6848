//! Finds the encoding of text, and turns it into UTF-8.

use std::io::{self, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::error::{Error, Result};

/// The encoding that the first bytes of a text give away: by a byte-order mark, or by the zeros of UTF-16.
pub(super) fn evident(head: &[u8]) -> Result<Option<&'static Encoding>> {
    if head.starts_with(b"\xFF\xFE\0\0") || head.starts_with(b"\0\0\xFE\xFF") {
        return Err(Error::unsupported("it is UTF-32, which limno does not read").with_hint("save it as UTF-8"));
    }
    let zeros = |side: usize| {
        head.iter()
            .take(1024)
            .skip(side)
            .step_by(2)
            .filter(|byte| **byte == 0)
            .count()
    };
    let often = head.len().min(1024) / 16;
    Ok(match (Encoding::for_bom(head), zeros(0), zeros(1)) {
        (Some((marked, _)), ..) => Some(marked),
        (None, even, odd) if odd > often && even <= odd / 8 => Some(UTF_16LE),
        (None, even, odd) if even > often && odd <= even / 8 => Some(UTF_16BE),
        _ => None,
    })
}

/// UTF-8, unless more of the text's non-ASCII is wrong in it than right. Then the code page that was used before, if
/// the text is valid in it, or else the likeliest.
pub(super) fn guess(mut text: impl Read, before: Option<&'static Encoding>) -> io::Result<&'static Encoding> {
    const ENOUGH: usize = 1 << 20;
    let mut block = Vec::new();
    let mut telling = Vec::new();
    let mut right = 0;
    let mut wrong = 0;
    while telling.len() < ENOUGH || wrong == 0 {
        let carried = block.len();
        let more = text.by_ref().take(1 << 20).read_to_end(&mut block)? > 0;
        // No character of any encoding here has a line feed inside it.
        let end = if more && carried < ENOUGH {
            memchr::memrchr(b'\n', &block).map_or(0, |end| end + 1)
        } else {
            block.len()
        };
        if !block[..end].is_ascii() {
            for line in block[..end]
                .split_inclusive(|byte| *byte == b'\n')
                .filter(|line| !line.is_ascii())
            {
                if is_mostly_utf8(line) {
                    right += 1;
                } else {
                    wrong += 1;
                }
                if telling.len() < ENOUGH {
                    telling.extend_from_slice(line);
                }
            }
        }
        block.drain(..end);
        if !more {
            break;
        }
    }
    if wrong <= right {
        return Ok(UTF_8);
    }
    if let Some(before) = before.filter(|before| !before.decode_without_bom_handling(&telling).1) {
        return Ok(before);
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&telling, true);
    let likeliest = detector.guess(None, Utf8Detection::Deny);
    Ok(if is_western(&telling, likeliest) {
        WINDOWS_1252
    } else {
        likeliest
    })
}

/// A few bytes are too little for statistics. Gives whether each of them is at home in Windows-1252: a sign where signs
/// stand, or an accented letter within a word. `rival` is the encoding that statistics favour.
fn is_western(text: &[u8], rival: &'static Encoding) -> bool {
    const MOST_BYTES: usize = 200;
    let is_latin_rival = rival.is_single_byte() && rival.decode_without_bom_handling(b"\xE9").0 == "é";
    let letter_at = |at: Option<usize>| at.and_then(|at| text.get(at)).is_some_and(u8::is_ascii_alphabetic);
    let is_at_home = |at: usize| {
        let byte = &text[at..=at];
        let letter = WINDOWS_1252.decode_without_bom_handling(byte).0;
        let after_letter = letter_at(at.checked_sub(1));
        let before_letter = letter_at(Some(at + 1));
        let is_alone = text.get(at + 1).is_none_or(u8::is_ascii) && (at == 0 || text[at - 1].is_ascii());
        match text[at] {
            0xA0 => true,
            0xC0.. if letter != "×" => {
                let is_same_in_rival = rival.decode_without_bom_handling(byte).0 == letter;
                (after_letter || before_letter) && (!is_latin_rival || is_same_in_rival)
            }
            _ if "€°µ©®™–—‘’“”…²·×§«»º".contains(&*letter) => is_alone,
            _ if "£¥±½¼¾¢³".contains(&*letter) => {
                is_alone && !before_letter && (!after_letter || text[at - 1] == b'm')
            }
            _ => false,
        }
    };
    let beyond_ascii = || (0..text.len()).filter(|at| !text[*at].is_ascii());
    beyond_ascii().count() <= MOST_BYTES && beyond_ascii().all(is_at_home)
}

/// A stray byte does not outvote the rest of its line, which may be a whole JSON document.
fn is_mostly_utf8(line: &[u8]) -> bool {
    let balance = |chunk: std::str::Utf8Chunk| {
        chunk.valid().chars().filter(|letter| !letter.is_ascii()).count() as i64 - 4 * chunk.invalid().len() as i64
    };
    simdutf8::basic::from_utf8(line).is_ok() || line.utf8_chunks().map(balance).sum::<i64>() >= 0
}

/// The text as UTF-8 without its byte-order mark. What is not valid comes out as the byte 0xFF, never as a
/// replacement character, so that its row is reported.
pub(super) fn to_utf8(mut text: Box<dyn Read + Send>, encoding: &'static Encoding) -> io::Result<Box<dyn Read + Send>> {
    if encoding != UTF_8 {
        return Ok(Box::new(Transcoder {
            text,
            decoder: Some(encoding.new_decoder_with_bom_removal()),
            ready: io::Cursor::default(),
        }));
    }
    let mut start = Vec::new();
    text.by_ref().take(3).read_to_end(&mut start)?;
    Ok(if start == b"\xEF\xBB\xBF" {
        text
    } else {
        Box::new(io::Cursor::new(start).chain(text))
    })
}

struct Transcoder {
    text: Box<dyn Read + Send>,
    /// Gone once the text has ended.
    decoder: Option<Decoder>,
    ready: io::Cursor<Vec<u8>>,
}

impl Read for Transcoder {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.ready.read(buffer)?;
            let Some(decoder) = self.decoder.as_mut().filter(|_| count == 0 && !buffer.is_empty()) else {
                return Ok(count);
            };
            let mut input = Vec::new();
            let last = self.text.by_ref().take(64 << 10).read_to_end(&mut input)? == 0;
            let mut output = vec![0; input.len() * 4 + 32];
            let mut read = 0;
            let mut written = 0;
            loop {
                let (outcome, taken, given) =
                    decoder.decode_to_utf8_without_replacement(&input[read..], &mut output[written..], last);
                (read, written) = (read + taken, written + given);
                if !matches!(outcome, DecoderResult::Malformed(..)) {
                    break;
                }
                output[written] = 0xFF;
                written += 1;
            }
            output.truncate(written);
            self.ready = io::Cursor::new(output);
            self.decoder.take_if(|_| last);
        }
    }
}

/// An encoding inside a plan.
pub(super) mod by_name {
    use encoding_rs::Encoding;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(encoding: &&'static Encoding, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(encoding.name())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<&'static Encoding, D::Error> {
        let name = String::deserialize(deserializer)?;
        Encoding::for_label(name.as_bytes())
            .ok_or_else(|| serde::de::Error::custom(format!("there is no encoding {name}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn guessed(text: &str, written_in: &'static Encoding) -> &'static str {
        guess(&*written_in.encode(text).0, None).unwrap().name()
    }

    #[test]
    fn a_few_western_signs_and_letters_are_windows_1252() {
        for text in [
            "tea,£3.50\n",
            "t,21°C\n",
            "Müller,5 €\n",
            "area,12 m³\n",
            "José\n",
            "it’s\n",
        ] {
            assert_eq!(guessed(text, WINDOWS_1252), "windows-1252", "{text}");
        }
    }

    #[test]
    fn other_alphabets_keep_their_code_pages() {
        assert_eq!(guessed("Łódź,był żółty\n", encoding_rs::WINDOWS_1250), "windows-1250");
        assert_eq!(guessed("город,Москва\n", encoding_rs::WINDOWS_1251), "windows-1251");
    }
}
