//! Parquet and Arrow files, which bring their own types.

use std::io::{BufReader, Read};
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchReader};
use arrow::datatypes::{Fields, Schema, SchemaRef};
use arrow::ipc::reader::{FileReader, StreamReader};
use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt};

use super::InputFormat;
use super::chunks::in_parallel;
use super::context::ReadContext;
use super::files::{Document, Folders};
use super::findings::Findings;
use super::interface::{Format, SourceRows};
use crate::error::{At, Error, ErrorKind, Result};
use crate::exec::source::{BatchSource, ScanRequest, SourcePartition, projecting, scan_source};
use crate::parquet::read::{ParquetFile, ParquetSource};
use crate::types::names::refuse_repeats;
use crate::types::{self, convert};

pub(super) struct ParquetFormat;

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
        Box::pin(async move { open_parquet(documents, context, findings).await.map(Some) })
    }
}

pub(super) struct ArrowFormat;

impl Format for ArrowFormat {
    fn kinds(&self) -> &'static [InputFormat] {
        &[InputFormat::Arrow]
    }

    fn by_signature(&self, start: &[u8]) -> Option<InputFormat> {
        (start.starts_with(b"ARROW1\0") || start.starts_with(&[0xFF; 4])).then_some(InputFormat::Arrow)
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
        Box::pin(async move { open_arrow(documents, context, findings).await.map(Some) })
    }
}

/// The columns of all the files and of their folders, in types that a table can hold.
fn shared_schema(
    documents: &[Document],
    schemas: &[SchemaRef],
    context: &ReadContext,
    findings: &mut Findings,
) -> Result<(SchemaRef, Folders)> {
    let mut fields = Fields::empty();
    for (document, schema) in documents.iter().zip(schemas) {
        refuse_repeats(schema.fields().iter().map(|field| field.name().as_str()))
            .map_err(|error| error.with_kind(ErrorKind::Data))
            .at(&document.name)?;
        let stored = types::storable_from_file(schema).at(&document.name)?;
        // A column that has only ever been null takes whatever type it meets.
        let own = stored
            .fields()
            .iter()
            .zip(schema.fields())
            .map(|(stored, own)| if own.data_type().is_null() { own } else { stored })
            .cloned()
            .collect();
        fields = types::merge(&fields, &own, types::common)
            .at(format_args!("{} does not go with the files before it", document.name))?;
    }
    super::limits::check_columns(fields.len())?;
    let names: Vec<String> = fields.iter().map(|field| field.name().clone()).collect();
    let folders = Folders::type_of(documents.iter(), &names, context, findings)?;
    Ok((
        Arc::new(Schema::new(
            [&fields[..], &types::schema(folders.columns()).fields()[..]].concat(),
        )),
        folders,
    ))
}

async fn open_parquet(documents: Vec<Document>, context: &ReadContext, findings: &mut Findings) -> Result<SourceRows> {
    let mut files: Vec<ParquetFile> = documents
        .iter()
        .map(|document| document.blob.as_parquet(&document.name))
        .collect();
    let describe = |file: ParquetFile| async move { file.describe().await };
    let (schemas, rows): (Vec<SchemaRef>, Vec<u64>) = futures::stream::iter(files.clone())
        .map(describe)
        .buffered(16)
        .try_collect()
        .await?;
    let (schema, folders) = shared_schema(&documents, &schemas, context, findings)?;
    for (index, file) in files.iter_mut().enumerate() {
        file.constants = folders.texts(index)?;
    }
    findings.note("Parquet");
    Ok(SourceRows::typed(scan_source(
        &context.session,
        ParquetSource {
            schema,
            files,
            rows: usize::try_from(rows.iter().sum::<u64>()).ok(),
        },
    )?))
}

fn arrow_reader(document: &Document) -> Result<Box<dyn RecordBatchReader>> {
    let mut magic = Vec::new();
    document.open()?.take(6).read_to_end(&mut magic)?;
    Ok(match magic.as_slice() {
        b"ARROW1" => Box::new(FileReader::try_new(BufReader::new(document.blob.open()?), None)?),
        _ => Box::new(StreamReader::try_new(BufReader::new(document.open()?), None)?),
    })
}

async fn open_arrow(documents: Vec<Document>, context: &ReadContext, findings: &mut Findings) -> Result<SourceRows> {
    let read = documents.clone();
    let schemas = move || {
        read.iter()
            .map(|document| arrow_reader(document).map(|reader| reader.schema()).at(&document.name))
            .collect::<Result<Vec<_>>>()
    };
    let schemas = tokio::task::spawn_blocking(schemas)
        .await
        .map_err(|_| Error::data(format!("{} is damaged", documents[0].name)))??;
    let (schema, folders) = shared_schema(&documents, &schemas, context, findings)?;
    findings.note("Arrow");
    Ok(SourceRows::typed(scan_source(
        &context.session,
        ArrowSource {
            documents,
            schema,
            folders,
            threads: context.session.threads(),
        },
    )?))
}

#[derive(Debug)]
struct ArrowSource {
    documents: Vec<Document>,
    schema: SchemaRef,
    folders: Folders,
    threads: usize,
}

impl ArrowSource {
    fn conform(&self, document: usize, batch: &RecordBatch) -> Result<RecordBatch> {
        let mut columns = convert::conform(batch, &self.schema)
            .at(&self.documents[document].name)?
            .columns()
            .to_vec();
        let folders = self.folders.arrays(document, batch.num_rows())?;
        columns.splice(columns.len() - folders.len().., folders);
        convert::assemble(&self.schema, columns, batch.num_rows())
    }
}

impl BatchSource for ArrowSource {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn is_cheap(&self) -> bool {
        false
    }

    fn partitions(self: Arc<Self>, request: ScanRequest) -> Result<Vec<Arc<dyn SourcePartition>>> {
        Ok(vec![projecting(&request.columns, move || {
            let (reading, converting) = (self.clone(), self.clone());
            let read = move |emit: super::chunks::Emit<(usize, RecordBatch)>| {
                for (index, document) in reading.documents.iter().enumerate() {
                    for batch in arrow_reader(document).at(&document.name)? {
                        let batch = batch.at(&document.name)?;
                        if !(0..batch.num_rows())
                            .step_by(8192)
                            .all(|first| emit((index, batch.slice(first, 8192.min(batch.num_rows() - first)))))
                        {
                            return Ok(());
                        }
                    }
                }
                Ok(())
            };
            in_parallel(self.threads, read, move |(document, batch)| {
                converting.conform(document, &batch)
            })
        })])
    }
}
