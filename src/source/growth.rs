//! Text that is loaded while it grows: where its whole records end, and where the next load goes on.

use std::io::{self, Read};

use super::InputFormat;
use super::cells::{self, RecordLines};
use super::context::ReadContext;
use super::decompress::Compression;
use super::files::{Document, FileLines, FileStatus, SourceFile};
use super::format;
use super::outdated::ContinuedRecord;
use crate::error::{At, Result};

impl Document {
    fn has_lines(&self, context: &ReadContext) -> bool {
        let is_text = matches!(self.format, InputFormat::Csv | InputFormat::Json | InputFormat::Jsonl);
        // A footer is passed over, however much of it there is.
        is_text && self.part.is_empty() && context.options.skip_footer.unwrap_or(0) == 0
    }

    fn record_with(&self, line: u64, context: &ReadContext) -> Result<RecordLines> {
        if self.format != InputFormat::Csv {
            return Ok(RecordLines::single(line));
        }
        let mut whole = self.clone();
        whole.loaded = 0;
        cells::record_with(line, &whole, context)
    }

    /// Moves the end of what counts as loaded to the start of a record. Gives that record, if some of it was loaded.
    /// Must be called where blocking is allowed.
    pub(super) fn resume(&mut self, file: &SourceFile, context: &ReadContext) -> Result<Option<ContinuedRecord>> {
        let Some(previous) = file.previous.as_ref().filter(|_| self.loaded > 0) else {
            return Ok(None);
        };
        if self.compression.is_some() {
            if !file.was_compressed_since {
                let mut old = self.clone();
                old.blob = self.blob.prefix(self.loaded);
                self.loaded = io::copy(&mut old.open()?, &mut io::sink())?;
            }
            self.decompress(context)?;
        }
        if !self.has_lines(context) {
            return Ok(None);
        }
        let (blob, loaded) = (self.blob.clone(), self.loaded);
        let lines = FileLines::of(&blob, context)?;
        let (line, line_start) = lines.line_at(loaded)?;
        let record = self.record_with(line, context)?;
        if record.first == line && line_start == loaded {
            return Ok(None);
        }
        let end = record.next.map(|next| lines.start_of(next)).transpose()?.flatten();
        let endings: &[u8] = if self.format == InputFormat::Csv {
            b"\r\n"
        } else {
            b"\r\n \t"
        };
        if let Some(end) = end
            && lines.has_only(loaded..end, endings)?
        {
            self.loaded = end;
            return Ok(None);
        }
        self.loaded = lines.start_of(record.first)?.unwrap_or(line_start);
        let mut document = self.clone();
        document.source = previous.last_source().unwrap_or(&self.source).clone();
        Ok(Some(ContinuedRecord {
            document,
            hash: previous.hash.clone(),
            line: record.first + 1,
            start: self.loaded,
            loaded,
            end: end.unwrap_or(blob.size),
        }))
    }
}

/// A local file of lines that is not compressed, so that it can be loaded up to any of its records.
pub(super) struct LineFile(Document);

impl LineFile {
    /// It and all its methods must be called where blocking is allowed.
    pub fn of(file: &SourceFile, context: &ReadContext) -> Result<Option<Self>> {
        let (Some(blob), Some(_)) = (&file.blob, file.local_path()) else {
            return Ok(None);
        };
        let mut document = Document::new(file.name.clone(), blob.clone());
        let start = document.first_bytes().at(&file.name)?;
        let is_packed = !matches!(Compression::of(&start), Ok(None)) || start.starts_with(b"PK\x03\x04");
        let given = context.options.input_format;
        document.format = given.unwrap_or_else(|| format::detect(&document.extension(), &start));
        let has_lines = !is_packed && document.has_lines(context) && context.options.json_path.is_none();
        Ok(has_lines.then_some(Self(document)))
    }

    /// False for a JSON document, which has to be read to its end.
    pub fn has_a_record_on_each_line(&self) -> Result<bool> {
        if self.0.format == InputFormat::Csv {
            return Ok(true);
        }
        let mut head = Vec::new();
        self.0
            .text_from(encoding_rs::UTF_8, 0)?
            .take(1 << 20)
            .read_to_end(&mut head)?;
        let first = head.trim_ascii_start().split(|byte| b"\r\n".contains(byte)).next();
        Ok(first.is_some_and(|line| serde_json::from_slice::<serde::de::IgnoredAny>(line).is_ok()))
    }

    /// The number, from 1, and the offset of its last record, if that has no end yet.
    pub fn open_record(&self, context: &ReadContext) -> Result<Option<(u64, u64)>> {
        let lines = FileLines::of(&self.0.blob, context)?;
        let (last, last_start) = lines.line_at(self.0.blob.size)?;
        let first = self.0.record_with(last, context)?.first;
        let start = if first == last {
            Some(last_start)
        } else {
            lines.start_of(first)?
        };
        Ok(start
            .filter(|start| *start < self.0.blob.size)
            .map(|start| (first + 1, start)))
    }

    /// Whether all that it has is a header without a line ending.
    pub fn is_open_header(&self, context: &ReadContext) -> Result<bool> {
        if self.0.format != InputFormat::Csv || FileLines::of(&self.0.blob, context)?.start_of(1)?.is_some() {
            return Ok(false);
        }
        Ok(cells::has_header(&self.0, context))
    }
}

impl SourceFile {
    /// Leaves what it has beyond `size` to a later load. What was loaded before stays part of it.
    pub(super) fn cut_to(&mut self, size: u64) {
        let loaded = match self.status {
            FileStatus::Unchanged => return,
            FileStatus::Grown(loaded) => loaded,
            FileStatus::New | FileStatus::Resent => 0,
        };
        if size <= loaded && matches!(self.status, FileStatus::Grown(_)) {
            self.status = FileStatus::Unchanged;
        }
        self.blob = self.blob.as_ref().map(|blob| blob.prefix(size.max(loaded)));
    }
}
