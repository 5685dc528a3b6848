//! What a file holds, once it is unpacked: its format is told by its content first, and by its name second.

use std::io::{self, BufRead, BufReader, Read, Seek};

use encoding_rs::{Encoding, UTF_8};
use serde::{Deserialize, Serialize};

use super::Blob;
use crate::error::{At, Error, Result};
use crate::source::context::ReadContext;
use crate::source::delimited::Dialect;
use crate::source::findings::Findings;
use crate::source::{InputFormat, encoding, excel, limits};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Compression {
    Gzip,
    Zstd,
    Bzip2,
}

/// One table's worth of bytes: a file, or a member of an archive.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Document {
    pub name: String,
    pub blob: Blob,
    pub compression: Option<Compression>,
    pub format: InputFormat,
    /// Set for text that limno wrote itself.
    pub dialect: Option<Dialect>,
    /// The `key=value` folders above it.
    pub folders: Vec<(String, Option<String>)>,
    /// If the file has grown, the length that it had when it was loaded.
    pub loaded: u64,
    /// The only stretch that is to be read, where other machines read the rest.
    pub window: Option<Window>,
}

/// Whole records of a file of plain UTF-8.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Window {
    start: u64,
    pub length: u64,
    lines_before: u64,
}

fn head(reader: impl Read) -> Result<Vec<u8>> {
    let mut head = Vec::new();
    reader.take(512).read_to_end(&mut head)?;
    Ok(head)
}

impl Document {
    pub fn new(name: String, blob: Blob) -> Self {
        Self {
            name,
            blob,
            compression: None,
            format: InputFormat::Csv,
            dialect: None,
            folders: Vec::new(),
            loaded: 0,
            window: None,
        }
    }

    /// Its bytes, decompressed.
    pub fn open(&self) -> Result<Box<dyn Read + Send>> {
        let bytes = self.blob.open()?;
        let expanded: Box<dyn Read + Send> = match self.compression {
            None => return Ok(bytes),
            Some(Compression::Gzip) => Box::new(flate2::read::MultiGzDecoder::new(bytes)),
            Some(Compression::Zstd) => Box::new(zstd::Decoder::new(bytes)?),
            Some(Compression::Bzip2) => Box::new(bzip2::read::MultiBzDecoder::new(bytes)),
        };
        Ok(Box::new(Expanding {
            expanded,
            compressed: self.blob.size,
            count: 0,
        }))
    }

    /// Its text as UTF-8, from a position in that.
    pub fn text_from(&self, encoding: &'static Encoding, position: u64) -> Result<Box<dyn Read + Send>> {
        let mut text = encoding::to_utf8(self.open()?, encoding)?;
        io::copy(&mut text.by_ref().take(position), &mut io::sink())?;
        Ok(text)
    }

    /// The text of the rows to be read and the lines before them, where all the rows follow so many bytes and lines.
    pub fn rows(
        &self,
        encoding: &'static Encoding,
        (position, lines): (u64, u64),
    ) -> Result<(Box<dyn Read + Send>, u64)> {
        let Some(window) = self.window else {
            return Ok((self.text_from(encoding, position)?, lines));
        };
        let mut bytes = self.blob.open()?;
        bytes.seek(io::SeekFrom::Start(window.start))?;
        Ok((Box::new(bytes.take(window.length)), window.lines_before))
    }

    /// Its rows as consecutive windows, or none if it can only be read from its start. `cut` goes through the rows,
    /// and tells the bytes and lines of each chunk.
    pub fn windows(
        &self,
        encoding: &'static Encoding,
        (mut start, mut lines_before): (u64, u64),
        cut: impl FnOnce(&mut dyn FnMut(usize, u64)) -> Result<bool>,
    ) -> Result<Vec<Window>> {
        let mut windows = Vec::new();
        if self.compression.is_none() && encoding == UTF_8 {
            start += Encoding::for_bom(&head(self.blob.open()?)?).map_or(0, |(_, mark)| mark as u64);
            cut(&mut |length, lines| {
                windows.push(Window {
                    start,
                    length: length as u64,
                    lines_before,
                });
                (start, lines_before) = (start + length as u64, lines_before + lines);
            })?;
        }
        Ok(windows)
    }

    /// If the file has grown, the length and the lines of the text that was loaded before.
    pub fn loaded_text(&self, encoding: &'static Encoding) -> Result<Option<(u64, u64)>> {
        if self.loaded == 0 {
            return Ok(None);
        }
        let mut old = BufReader::with_capacity(
            256 << 10,
            Self {
                blob: self.blob.prefix(self.loaded),
                ..self.clone()
            }
            .text_from(encoding, 0)?,
        );
        let (mut length, mut feeds, mut returns, mut last) = (0, 0, 0, b'\n');
        while let block @ [.., end] = old.fill_buf()? {
            (length, last) = (length + block.len() as u64, *end);
            feeds += memchr::memchr_iter(b'\n', block).count() as u64;
            returns += memchr::memchr_iter(b'\r', block).count() as u64;
            let used = block.len();
            old.consume(used);
        }
        let lines = feeds.max(returns);
        let next = head(self.text_from(encoding, length)?)?
            .first()
            .copied()
            .unwrap_or(b'\n');
        if !b"\r\n".contains(&last) && !b"\r\n".contains(&next) {
            let error = Error::data(format!(
                "line {} was loaded while it was still being written, and has become longer since",
                lines + 1
            ));
            return Err(error.with_hint("restore the table to the version before that load, and load again"));
        }
        Ok(Some((length, lines)))
    }

    /// The documents that it is or contains, each with its format. Must be called where blocking is allowed.
    pub fn unpack(self, context: &ReadContext, findings: &mut Findings) -> Result<Vec<Self>> {
        let name = self.name.clone();
        self.unpack_within(true, context, findings).at(name)
    }

    fn unpack_within(mut self, outermost: bool, context: &ReadContext, findings: &mut Findings) -> Result<Vec<Self>> {
        let mut start = head(self.blob.open()?)?;
        self.compression = match start.as_slice() {
            [0x1F, 0x8B, ..] => Some(Compression::Gzip),
            [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => Some(Compression::Zstd),
            [b'B', b'Z', b'h', b'1'..=b'9', 0x31 | 0x17, 0x41 | 0x72, ..] => Some(Compression::Bzip2),
            [0xFD, b'7', b'z', b'X', b'Z', ..] | [b'7', b'z', 0xBC, 0xAF, ..] | [b'R', b'a', b'r', b'!', 0x1A, ..] => {
                return Err(Error::unsupported("it is packed with xz, 7z or rar")
                    .with_hint("unpack it first; limno reads gzip, zstd, bzip2 and zip"));
            }
            _ => None,
        };
        if let Some(compression) = self.compression {
            findings.note(format!("{compression:?}").to_lowercase());
            start = head(self.open()?)?;
        }
        let zipped = start.starts_with(b"PK\x03\x04") || start.starts_with(b"PK\x05\x06");
        self.format = self.format_of(&start, context);
        // These are read from their ends.
        if self.compression.is_some() && (zipped || matches!(self.format, InputFormat::Parquet | InputFormat::Arrow)) {
            self.blob = Blob::spool(
                &context.session,
                |file| Ok(io::copy(&mut self.open()?, file).map(drop)?),
            )?;
            self.compression = None;
        }
        if zipped && let Some(members) = self.members(outermost, context, findings)? {
            return Ok(members);
        }
        Ok(vec![if zipped || self.format == InputFormat::Excel {
            excel::to_text(&self, context, findings)?
        } else {
            self
        }])
    }

    fn format_of(&self, start: &[u8], context: &ReadContext) -> InputFormat {
        let name = self.name.split('?').next().unwrap_or_default().to_lowercase();
        let extension = name
            .rsplit('.')
            .find(|part| !["gz", "gzip", "zst", "zstd", "bz2"].contains(part))
            .unwrap_or_default();
        // Without the marks and zeros of other encodings, enough of the start is ASCII to know JSON by.
        let mut letters = start.iter().filter(|byte| byte.is_ascii_graphic());
        let like_json = matches!(
            (letters.next(), letters.next()),
            (Some(b'{'), Some(b'"' | b'}')) | (Some(b'['), Some(b'{' | b']'))
        );
        context.options.input_format.unwrap_or(match (start, extension) {
            ([b'P', b'A', b'R', b'1', 0..=0x1F, ..], _) | (_, "parquet" | "pq") => InputFormat::Parquet,
            ([b'A', b'R', b'R', b'O', b'W', b'1', 0, ..] | [0xFF, 0xFF, 0xFF, 0xFF, ..], _) => InputFormat::Arrow,
            ([0xD0, 0xCF, 0x11, 0xE0, ..], _) => InputFormat::Excel,
            (_, "jsonl" | "ndjson") => InputFormat::Jsonl,
            (_, extension) if extension == "json" || like_json => InputFormat::Json,
            _ => InputFormat::Csv,
        })
    }

    /// The files in a zip archive, unless it is a workbook. They are copied out under names of our own choosing, so
    /// that no member's name ever becomes a path.
    fn members(&self, outermost: bool, context: &ReadContext, findings: &mut Findings) -> Result<Option<Vec<Self>>> {
        let damaged =
            |error: zip::result::ZipError| Error::data(format!("it is not a zip archive that can be read: {error}"));
        let mut archive = zip::ZipArchive::new(BufReader::new(self.blob.open()?)).map_err(damaged)?;
        let mut names = Vec::new();
        let mut declared = 0_u64;
        for index in 0..archive.len() {
            let member = archive.by_index_raw(index).map_err(damaged)?;
            declared = declared.saturating_add(member.size());
            names.extend((!member.is_dir()).then_some((member.name().map_err(damaged)?.to_string(), index)));
        }
        limits::check_expansion(self.blob.size, declared)?;
        let has = |wanted: &str| names.iter().any(|(name, _)| name.to_lowercase().starts_with(wanted));
        if has("xl/workbook.") || (has("mimetype") && has("content.xml")) {
            return Ok(None);
        }
        if !outermost {
            return Err(
                Error::unsupported("it is an archive inside an archive").with_hint("unpack the outer one first")
            );
        }
        findings.note("zip");
        names.sort();
        let (wanted, mut documents, mut count) = (super::Filter::new(&context.options)?, Vec::new(), 0);
        for (name, index) in names.into_iter().filter(|(name, _)| wanted.admits(name)) {
            let mut member = Expanding {
                expanded: archive.by_index(index).map_err(damaged)?,
                compressed: self.blob.size,
                count,
            };
            let blob = Blob::spool(&context.session, |file| Ok(io::copy(&mut member, file).map(drop)?)).at(&name)?;
            count = member.count;
            let folders = [self.folders.clone(), super::folders::in_path(&name)].concat();
            let document = Self {
                folders,
                ..Self::new(format!("{}/{name}", self.name), blob)
            };
            documents.extend(document.unpack_within(false, context, findings).at(&name)?);
        }
        Ok(Some(documents))
    }
}

/// Stops a decompressor that gives more than its input can honestly hold.
struct Expanding<R> {
    expanded: R,
    compressed: u64,
    count: u64,
}

impl<R: Read> Read for Expanding<R> {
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
