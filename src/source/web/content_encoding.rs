//! Undoes the header `Content-Encoding`, which is the server's wrapping and no part of the file.

use std::io::{self, Read};

use flate2::read::{DeflateDecoder, ZlibDecoder};
use reqwest::header::{CONTENT_ENCODING, HeaderMap};

use crate::error::{Error, Result};
use crate::exec::Session;
use crate::source::decompress::{Compression, LimitedExpansion};
use crate::source::files::Blob;

/// The codings of an answer, in the order in which they were applied.
pub(super) fn codings(headers: &HeaderMap) -> Vec<String> {
    let mut codings = Vec::new();
    for value in headers.get_all(CONTENT_ENCODING) {
        let listed = String::from_utf8_lossy(value.as_bytes()).to_lowercase();
        codings.extend(listed.split(',').map(|coding| coding.trim().to_string()));
    }
    codings
}

/// Must be called where blocking is allowed.
pub(super) fn decode(session: &Session, sent: &Blob, codings: &[String]) -> Result<Blob> {
    let mut blob = sent.clone();
    for coding in codings.iter().rev().filter(|_| sent.size > 0) {
        let mut decoded = match coding.as_str() {
            "gzip" | "x-gzip" => Compression::Gzip.open(blob.open()?, sent.size)?,
            "zstd" => Compression::Zstd.open(blob.open()?, sent.size)?,
            "deflate" => inflate(&blob)?,
            "br" | "compress" | "x-compress" | "dcb" | "dcz" | "aes128gcm" => {
                return Err(
                    Error::unsupported(format!("the server sent it with the Content-Encoding `{coding}`"))
                        .with_hint("limno reads gzip, deflate and zstd; try --http-header 'Accept-Encoding: identity'"),
                );
            }
            // `identity`, or a word that is no coding: stores repeat whatever the uploader wrote, such as `utf-8`.
            _ => continue,
        };
        blob = Blob::spool(session, |file| Ok(io::copy(&mut decoded, file).map(drop)?))?;
    }
    Ok(blob)
}

/// `deflate` means zlib's format, but some servers leave out its header.
fn inflate(blob: &Blob) -> Result<Box<dyn Read + Send>> {
    let mut start = Vec::new();
    blob.open()?.take(2).read_to_end(&mut start)?;
    let expanded: Box<dyn Read + Send> = match start[..] {
        [method, flags] if method & 0x0F == 8 && u16::from_be_bytes([method, flags]).is_multiple_of(31) => {
            Box::new(ZlibDecoder::new(blob.open()?))
        }
        _ => Box::new(DeflateDecoder::new(blob.open()?)),
    };
    Ok(Box::new(LimitedExpansion {
        expanded,
        compressed: blob.size,
        count: 0,
    }))
}
