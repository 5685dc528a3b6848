//! One JSON file: finds its encoding and how its records are framed, and cuts them into chunks.

use std::io::Read;

use encoding_rs::Encoding;
use serde::{Deserialize, Serialize};

use super::each_record::records_path;
use super::parser::is_record;
use super::path::{ObjectsWithoutPath, PathFilter};
use super::records::{self, Framing, Records};
use crate::error::Result;
use crate::source::InputFormat;
use crate::source::chunks::{Emit, TextPosition};
use crate::source::context::ReadContext;
use crate::source::file_chunks::ChunkedFile;
use crate::source::files::Document;
use crate::source::findings::Findings;

/// The framing is told by the first three lines, as far as they are within this.
const HEAD_BYTES: usize = 1 << 20;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct JsonFile {
    pub document: Document,
    #[serde(with = "crate::source::encoding::by_name")]
    pub encoding: &'static Encoding,
    pub framing: Framing,
    /// Where the records are, unless they are the file's outermost values.
    path: Option<String>,
    /// The end of what was loaded before.
    pub loaded: TextPosition,
}

pub(super) struct JsonChunk {
    pub file: usize,
    /// The lines before it, if it is the first of its file.
    pub lines_before: Option<u64>,
    pub records: Records,
    /// What `--json-path` found nothing in. It comes with a last chunk that has no records.
    pub lacking: Option<ObjectsWithoutPath>,
}

fn filled_lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let lines = text.split(|byte| b"\r\n".contains(byte));
    lines.filter(|line| !line.trim_ascii().is_empty())
}

impl JsonFile {
    /// Its encoding is judged by the first so many bytes. It may block.
    pub fn examine(
        document: &Document,
        looked_at: u64,
        context: &ReadContext,
        findings: &mut Findings,
    ) -> Result<Self> {
        let (encoding, _) = document.encoding(context, looked_at, findings)?;
        let mut text = document.text_from(encoding, 0)?;
        let mut head = Vec::new();
        while head.len() < HEAD_BYTES && filled_lines(&head).nth(3).is_none() {
            let wanted = head.len().max(4 << 10);
            if text.by_ref().take(wanted as u64).read_to_end(&mut head)? < wanted {
                break;
            }
        }
        let first_lines: Vec<&[u8]> = filled_lines(&head).take(3).collect();
        let opens_document = first_lines
            .first()
            .is_some_and(|line| matches!(line.trim_ascii(), [b'[', ..] | b"{"));
        // A line that starts at the margin and is a whole object cannot be part of an indented document.
        let has_whole_line = first_lines.iter().any(|line| line.starts_with(b"{") && is_record(line));
        let is_by_line = (has_whole_line || document.format == InputFormat::Jsonl) && !opens_document;
        findings.note(if is_by_line { "JSON Lines" } else { "JSON" });
        let path = records_path(&context.options);
        if let Some(path) = &path {
            findings.note(format!("all but `{path}` passed over"));
        }
        Ok(Self {
            loaded: document.loaded_text(encoding)?.unwrap_or_default(),
            document: document.clone(),
            encoding,
            framing: if is_by_line && path.is_none() {
                Framing::Lines
            } else {
                Framing::Values
            },
            path,
        })
    }
}

impl ChunkedFile for JsonFile {
    type Chunk = JsonChunk;

    fn document(&self) -> &Document {
        &self.document
    }

    fn known_length(&self) -> Option<u64> {
        self.document.compression.is_none().then_some(self.document.blob.size)
    }

    fn cut(&self, index: usize, chunk_bytes: usize, emit: Emit<JsonChunk>) -> Result<bool> {
        let (text, lines) = self.document.rows(self.encoding, self.loaded)?;
        let mut lines_before = Some(lines);
        let mut send = |records: Records, lacking: Option<ObjectsWithoutPath>| {
            emit(JsonChunk {
                file: index,
                lines_before: lines_before.take(),
                records,
                lacking,
            })
        };
        let Some(path) = &self.path else {
            return records::cut(text, self.framing, chunk_bytes, |records| send(records, None));
        };
        let mut filter = PathFilter::new(text, path, lines);
        let wants_more = records::cut(&mut filter, self.framing, chunk_bytes, |records| send(records, None))?;
        Ok(wants_more && (filter.lacking.is_none() || send(Records::default(), filter.lacking)))
    }
}
