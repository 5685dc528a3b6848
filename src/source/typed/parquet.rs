//! Parquet files. Most are read as a table's own are, in parallel and with pruning. Those whose values or names that
//! reader would not keep are read batch by batch.

use std::sync::Arc;

use datafusion::prelude::ident;
use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt};

use super::batches::read_files;
use super::columns::TypedColumns;
use super::parquet_bytes::{self, ParquetSummary};
use crate::error::{At, Error, Result};
use crate::exec::source::scan_source;
use crate::parquet::read::ParquetSource;
use crate::source::InputFormat;
use crate::source::context::ReadContext;
use crate::source::files::Document;
use crate::source::findings::Findings;
use crate::source::interface::{Format, SourceRows};
use crate::types;

pub(in crate::source) struct ParquetFormat;

impl Format for ParquetFormat {
    fn kinds(&self) -> &'static [InputFormat] {
        &[InputFormat::Parquet]
    }

    fn by_signature(&self, start: &[u8]) -> Option<InputFormat> {
        matches!(start, [b'P', b'A', b'R', b'1', 0..=0x1F, ..]).then_some(InputFormat::Parquet)
    }

    fn by_appearance(&self, extension: &str, _: &[u8]) -> Option<InputFormat> {
        matches!(extension, "parquet" | "pq").then_some(InputFormat::Parquet)
    }

    fn needs_seeking(&self) -> bool {
        true
    }

    fn read<'a>(
        &self,
        documents: Vec<Document>,
        context: &'a Arc<ReadContext>,
        findings: &'a mut Findings,
    ) -> BoxFuture<'a, Result<Option<SourceRows>>> {
        findings.note("Parquet");
        Box::pin(read(documents, context, findings))
    }
}

async fn summarize(document: Document) -> Result<ParquetSummary> {
    let place = format!("cannot read {}", document.name);
    let summary = tokio::task::spawn_blocking(move || ParquetSummary::of(&document)).await;
    summary.unwrap_or_else(|_| Err(Error::data("it is damaged"))).at(place)
}

async fn read(
    documents: Vec<Document>,
    context: &Arc<ReadContext>,
    findings: &mut Findings,
) -> Result<Option<SourceRows>> {
    let summaries = futures::stream::iter(documents.clone()).map(summarize).buffered(16);
    let summaries: Vec<ParquetSummary> = summaries.try_collect().await?;
    if summaries.iter().any(|summary| summary.needs_own_decoding) {
        return read_files(documents, parquet_bytes::open, context, findings).await;
    }
    let schemas: Vec<_> = summaries.iter().map(|summary| summary.schema.clone()).collect();
    let columns = TypedColumns::of(&documents, &schemas, context, findings)?;
    let Some(mut stored_names) = columns.names_in_files(&schemas) else {
        return read_files(documents, parquet_bytes::open, context, findings).await;
    };
    let mut files = Vec::new();
    for (index, document) in documents.iter().enumerate() {
        let mut file = document.blob.as_parquet(&document.name);
        file.constants = columns.folders.texts(index)?;
        files.push(file);
    }
    stored_names.extend(columns.folders.columns().map(|(name, _)| name));
    let fields = || stored_names.iter().zip(columns.schema.fields());
    let source = ParquetSource {
        schema: types::schema(fields().map(|(name, field)| (name.clone(), field.data_type().clone()))),
        files,
        rows: usize::try_from(summaries.iter().map(|summary| summary.rows).sum::<u64>()).ok(),
    };
    let mut frame = scan_source(&context.session, source)?;
    if fields().any(|(name, field)| name != field.name()) {
        frame = frame.select(
            fields()
                .map(|(name, field)| ident(name).alias(field.name()))
                .collect::<Vec<_>>(),
        )?;
    }
    Ok(Some(SourceRows::typed(frame)))
}
