//! Finds the encoding of text, and turns it into UTF-8.

use std::io::{self, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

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
    let (mut block, mut telling) = (Vec::new(), Vec::new());
    let (mut right, mut wrong) = (0, 0);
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
                *(if is_mostly_utf8(line) { &mut right } else { &mut wrong }) += 1;
                telling.extend_from_slice(if telling.len() < ENOUGH { line } else { &[] });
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
    Ok(detector.guess(None, Utf8Detection::Deny))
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
            let (mut output, mut read, mut written) = (vec![0; input.len() * 4 + 32], 0, 0);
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
