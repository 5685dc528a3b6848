//! The formats of files: tells which a document has, and hands it to that format's reader.

use std::sync::Arc;

use super::InputFormat;
use super::context::ReadContext;
use super::files::Document;
use super::findings::Findings;
use super::interface::{Format, SourceRows};
use super::text_source::{CellFormat, JsonFormat};
use super::typed::{ArrowFormat, AvroFormat, ParquetFormat};
use crate::error::{Error, Result};

const FORMATS: &[&dyn Format] = &[&CellFormat, &JsonFormat, &ParquetFormat, &ArrowFormat, &AvroFormat];

/// A file's kind, by its content first and by its name second. What nothing else claims is delimited text.
pub(super) fn detect(extension: &str, start: &[u8]) -> InputFormat {
    let certain = FORMATS.iter().find_map(|format| format.by_signature(start));
    let likely = || FORMATS.iter().find_map(|format| format.by_appearance(extension, start));
    certain.or_else(likely).unwrap_or(InputFormat::Csv)
}

pub(super) fn needs_seeking(kind: InputFormat) -> bool {
    FORMATS
        .iter()
        .any(|format| format.kinds().contains(&kind) && format.needs_seeking())
}

/// The rows of the documents, in one part for each format.
pub(super) async fn read_documents(
    documents: &[Document],
    context: &Arc<ReadContext>,
    findings: &mut Findings,
) -> Result<Vec<SourceRows>> {
    if documents.iter().any(|document| document.format == InputFormat::Raw) {
        return Err(Error::usage("--input-format raw is for the messages of a stream"));
    }
    let mut parts = Vec::new();
    for format in FORMATS {
        let mut own = documents.to_vec();
        own.retain(|document| format.kinds().contains(&document.format));
        if !own.is_empty() {
            tracing::info!("reading {} of the files as {:?}", own.len(), own[0].format);
            parts.extend(format.read(own, context, findings).await?);
        }
    }
    Ok(parts)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn content_counts_for_more_than_the_name() {
        assert_eq!(detect("json", b"PAR1\x15"), InputFormat::Parquet);
        assert_eq!(detect("txt", b" [{\"a\": 1}]"), InputFormat::Json);
        assert_eq!(detect("ndjson", b"{\"a\""), InputFormat::Jsonl);
        assert_eq!(detect("a", b"PAR1,PAR2"), InputFormat::Csv);
    }
}
