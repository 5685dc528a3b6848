//! Which lines of delimited text make one record, for a file that is loaded a stretch at a time.

use super::examine::FileExaminer;
use super::file::{CellChunk, CellFile, ChunkContent};
use super::split::count_lines;
use crate::error::Result;
use crate::source::candidates::Candidates;
use crate::source::context::{Inference, ReadContext};
use crate::source::file_chunks::ChunkedFile;
use crate::source::files::Document;
use crate::source::findings::Findings;

/// A quote that is still open after so many lines is a stray one, rather than the start of a cell being written.
const MOST_OPEN_LINES: u64 = 1000;

/// The lines of a record, numbered from 0.
#[derive(Debug, Clone, Copy)]
pub(in crate::source) struct RecordLines {
    pub first: u64,
    /// The line after it. Absent if the text ends inside the record.
    pub next: Option<u64>,
}

impl RecordLines {
    pub fn single(line: u64) -> Self {
        Self {
            first: line,
            next: Some(line + 1),
        }
    }
}

/// Nothing if it has no table in it, or cannot be read. Reading it says why.
fn examine(document: &Document, context: &ReadContext) -> Option<CellFile> {
    let candidates = Candidates::new(&context.options).ok()?;
    let examiner = FileExaminer {
        document,
        context,
        candidates: &candidates,
        inference: Inference::Sample,
    };
    Some(examiner.examine(&mut Findings::default()).ok()??.file)
}

/// Must be called where blocking is allowed.
pub(in crate::source) fn has_header(document: &Document, context: &ReadContext) -> bool {
    examine(document, context).is_some_and(|file| file.header.is_some())
}

/// The record that has this line. Must be called where blocking is allowed.
pub(in crate::source) fn record_with(line: u64, document: &Document, context: &ReadContext) -> Result<RecordLines> {
    let Some(mut file) = examine(document, context).filter(|file| line >= file.start.lines) else {
        return Ok(RecordLines::single(line));
    };
    file.end = None;
    let mut before = file.start.lines;
    let mut found = None;
    file.cut(0, context.chunk_bytes, &mut |chunk: CellChunk| {
        let cells = match chunk.content {
            ChunkContent::Split(cells) => cells,
            ChunkContent::Unsplit(text) if chunk.is_last => file.splitting.split(text, false),
            // Nothing in it hides a line break.
            ChunkContent::Unsplit(text) => {
                before += count_lines(&text) as u64;
                found = (line < before).then(|| RecordLines::single(line));
                return found.is_none();
            }
        };
        let end = before + u64::from(cells.lines);
        let starts = || cells.records.iter().map(|record| before + u64::from(record.line) - 1);
        found = (line < end).then(|| RecordLines {
            first: starts().rfind(|start| *start <= line).unwrap_or(line),
            next: starts().find(|start| *start > line).or(Some(end)),
        });
        before = end;
        found.is_none()
    })?;
    Ok(found.unwrap_or(if line > before + MOST_OPEN_LINES {
        RecordLines::single(line)
    } else {
        RecordLines {
            first: before,
            next: None,
        }
    }))
}
