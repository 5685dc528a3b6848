//! Decompression, within the limit on how far input may expand.

use std::io::{self, Read};

use serde::{Deserialize, Serialize};

use super::limits;
use crate::error::{Error, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Compression {
    Gzip,
    Zstd,
    Bzip2,
}

impl Compression {
    /// The compression that the first bytes of a file show, if any.
    pub fn of(start: &[u8]) -> Result<Option<Self>> {
        Ok(match start {
            [0x1F, 0x8B, ..] => Some(Self::Gzip),
            [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => Some(Self::Zstd),
            [b'B', b'Z', b'h', b'1'..=b'9', 0x31 | 0x17, 0x41 | 0x72, ..] => Some(Self::Bzip2),
            [0xFD, b'7', b'z', b'X', b'Z', ..] | [b'7', b'z', 0xBC, 0xAF, ..] | [b'R', b'a', b'r', b'!', 0x1A, ..] => {
                return Err(Error::unsupported("it is packed with xz, 7z or rar")
                    .with_hint("unpack it first; limno reads gzip, zstd, bzip2 and zip"));
            }
            _ => None,
        })
    }

    /// Decompresses `bytes`, of which there are `size`.
    pub fn open(self, bytes: impl Read + Send + 'static, size: u64) -> Result<Box<dyn Read + Send>> {
        let expanded: Box<dyn Read + Send> = match self {
            Self::Gzip => Box::new(flate2::read::MultiGzDecoder::new(bytes)),
            Self::Zstd => Box::new(zstd::Decoder::new(bytes)?),
            Self::Bzip2 => Box::new(bzip2::read::MultiBzDecoder::new(bytes)),
        };
        Ok(Box::new(LimitedExpansion {
            expanded,
            compressed: size,
            count: 0,
        }))
    }
}

/// Stops a decompressor that gives more than its input may expand to.
pub(super) struct LimitedExpansion<R> {
    pub expanded: R,
    pub compressed: u64,
    /// The bytes that it has given.
    pub count: u64,
}

impl<R: Read> Read for LimitedExpansion<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let damaged = |error: io::Error| match error.get_ref().is_some_and(|inner| inner.is::<Error>()) {
            true => error,
            false => io::Error::other(Error::data(format!(
                "its compressed data is damaged or cut short: {error}"
            ))),
        };
        let count = self.expanded.read(buffer).map_err(damaged)?;
        self.count += count as u64;
        limits::check_expansion(self.compressed, self.count).map_err(io::Error::other)?;
        Ok(count)
    }
}
