//! Hands each document to the reader of its format.

use std::sync::Arc;

use super::context::ReadContext;
use super::files::Document;
use super::findings::Findings;
use super::interface::SourceRows;
use super::{InputFormat, columnar, delimited, json};
use crate::error::{Error, Result};

/// The rows of the documents, in one part for each format.
pub(super) async fn read_documents(
    documents: &[Document],
    context: &Arc<ReadContext>,
    findings: &mut Findings,
) -> Result<Vec<SourceRows>> {
    let mut parts = Vec::new();
    for formats in [
        &[InputFormat::Csv][..],
        &[InputFormat::Json, InputFormat::Jsonl],
        &[InputFormat::Parquet],
        &[InputFormat::Arrow],
        &[InputFormat::Raw],
    ] {
        let group: Vec<Document> = documents
            .iter()
            .filter(|document| formats.contains(&document.format))
            .cloned()
            .collect();
        parts.extend(match formats[0] {
            _ if group.is_empty() => None,
            InputFormat::Csv => delimited::open(group, context, findings).await?,
            InputFormat::Json => json::open(group, context, findings).await?,
            InputFormat::Parquet => Some(columnar::open_parquet(group, context, findings).await?),
            InputFormat::Arrow => Some(columnar::open_arrow(group, context, findings).await?),
            _ => return Err(Error::usage("--input-format raw is for Kafka topics")),
        });
    }
    Ok(parts)
}
