//! What a file holds once it is unpacked, and its bytes or text.

use std::io::{self, BufRead, BufReader, Read, Seek};
use std::sync::Arc;

use encoding_rs::{Encoding, UTF_8};
use serde::{Deserialize, Serialize};

use super::Blob;
use super::log_names::unnumbered;
use crate::error::Result;
use crate::exec::serialize::unless;
use crate::source::cells::Sheet;
use crate::source::chunks::TextPosition;
use crate::source::context::ReadContext;
use crate::source::decompress::Compression;
use crate::source::{InputFormat, encoding};

/// One table's worth of bytes: a file, or a member of an archive.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Document {
    pub name: String,
    /// What `--source-column` holds for its rows.
    pub source: String,
    /// What it is of its file: empty for all of it, or a member, a sheet and its range, or a JSON path, joined by `/`.
    pub part: String,
    pub blob: Blob,
    pub compression: Option<Compression>,
    pub format: InputFormat,
    /// Its cells, if it is a sheet of a workbook.
    #[serde(serialize_with = "unless_sheet", skip_deserializing)]
    pub sheet: Option<Arc<Sheet>>,
    /// The `key=value` folders above it.
    pub folders: Vec<(String, Option<String>)>,
    /// If the file has grown, how many of its bytes need not be read again.
    pub loaded: u64,
    /// The only stretch that is to be read, where other machines read the rest.
    pub window: Option<Window>,
}

/// Whole records of a file of plain UTF-8.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Window {
    pub start: u64,
    pub length: u64,
    pub lines_before: u64,
}

fn unless_sheet<S: serde::Serializer>(sheet: &Option<Arc<Sheet>>, serializer: S) -> Result<S::Ok, S::Error> {
    unless(sheet, "a workbook is held in this machine's memory", serializer)
}

fn head(reader: impl Read) -> Result<Vec<u8>> {
    let mut head = Vec::new();
    reader.take(512).read_to_end(&mut head)?;
    Ok(head)
}

impl Document {
    pub fn new(name: String, blob: Blob) -> Self {
        Self {
            source: name.clone(),
            part: String::new(),
            name,
            blob,
            compression: None,
            format: InputFormat::Csv,
            sheet: None,
            folders: Vec::new(),
            loaded: 0,
            window: None,
        }
    }

    /// Records that only `part` of what it was so far is read.
    pub fn narrow_to(&mut self, part: &str) {
        if !self.part.is_empty() {
            self.part.push('/');
        }
        self.part.push_str(part);
    }

    /// What its name ends in, in lower case and without the ending of its compression or the number of its rotation.
    pub fn extension(&self) -> String {
        let path = self.name.split('?').next().unwrap_or_default().to_lowercase();
        let mut endings = unnumbered(&path).unwrap_or(&path).rsplit('.');
        let ending = endings.find(|ending| !["gz", "gzip", "zst", "zstd", "bz2"].contains(ending));
        ending.unwrap_or_default().into()
    }

    /// Its bytes, decompressed.
    pub fn open(&self) -> Result<Box<dyn Read + Send>> {
        let bytes = self.blob.open()?;
        match self.compression {
            None => Ok(bytes),
            Some(compression) => compression.open(bytes, self.blob.size),
        }
    }

    /// Puts its bytes, decompressed, in a temporary file, and goes on with that.
    pub fn decompress(&mut self, context: &ReadContext) -> Result<()> {
        let fill = |file: &mut std::fs::File| Ok(io::copy(&mut self.open()?, file).map(drop)?);
        self.blob = Blob::spool(&context.session, fill)?;
        self.compression = None;
        Ok(())
    }

    /// Enough of its first bytes to tell its format by.
    pub fn first_bytes(&self) -> Result<Vec<u8>> {
        head(self.open()?)
    }

    /// Its text as UTF-8, from a position in that.
    pub fn text_from(&self, encoding: &'static Encoding, position: u64) -> Result<Box<dyn Read + Send>> {
        let mut text = encoding::to_utf8(self.open()?, encoding)?;
        io::copy(&mut text.by_ref().take(position), &mut io::sink())?;
        Ok(text)
    }

    /// The text of the rows to be read and the lines before them, where all the rows begin at `start`.
    pub fn rows(&self, encoding: &'static Encoding, start: TextPosition) -> Result<(Box<dyn Read + Send>, u64)> {
        let Some(window) = self.window else {
            return Ok((self.text_from(encoding, start.offset)?, start.lines));
        };
        let mut bytes = self.blob.open()?;
        bytes.seek(io::SeekFrom::Start(window.start))?;
        Ok((Box::new(bytes.take(window.length)), window.lines_before))
    }

    /// Whether the stretch that is to be read is its last.
    pub fn is_read_to_end(&self) -> bool {
        self.window
            .is_none_or(|window| window.start + window.length == self.blob.size)
    }

    /// Its rows between two places in its text as one window, or nothing if it can only be read from its beginning.
    pub fn as_window(
        &self,
        encoding: &'static Encoding,
        start: TextPosition,
        end: Option<u64>,
    ) -> Result<Option<Window>> {
        if self.compression.is_some() || self.sheet.is_some() || encoding != UTF_8 {
            return Ok(None);
        }
        let mark = Encoding::for_bom(&self.first_bytes()?).map_or(0, |(_, mark)| mark as u64);
        let end = end.map_or(self.blob.size, |end| mark + end);
        Ok(Some(Window {
            start: mark + start.offset,
            length: end.saturating_sub(mark + start.offset),
            lines_before: start.lines,
        }))
    }

    /// If the file has grown, the end of the text that was loaded before.
    pub fn loaded_text(&self, encoding: &'static Encoding) -> Result<Option<TextPosition>> {
        if self.loaded == 0 {
            return Ok(None);
        }
        let old = Self {
            blob: self.blob.prefix(self.loaded),
            ..self.clone()
        };
        let mut old = BufReader::with_capacity(256 << 10, old.text_from(encoding, 0)?);
        let mut offset = 0;
        let mut line_feeds = 0;
        let mut returns = 0;
        while let block @ [_, ..] = old.fill_buf()? {
            offset += block.len() as u64;
            line_feeds += memchr::memchr_iter(b'\n', block).count() as u64;
            returns += memchr::memchr_iter(b'\r', block).count() as u64;
            let used = block.len();
            old.consume(used);
        }
        let lines = line_feeds.max(returns);
        Ok(Some(TextPosition { offset, lines }))
    }
}
