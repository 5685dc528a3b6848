//! Avro container files.

use std::io::{BufReader, Read, Seek, SeekFrom};
use std::sync::Arc;

use arrow::array::RecordBatchReader;
use arrow_avro::reader::ReaderBuilder;
use futures::future::BoxFuture;

use super::batches::read_files;
use crate::error::{Error, Result};
use crate::source::InputFormat;
use crate::source::context::ReadContext;
use crate::source::files::Document;
use crate::source::findings::Findings;
use crate::source::interface::{Format, SourceRows};

pub(in crate::source) struct AvroFormat;

impl Format for AvroFormat {
    fn kinds(&self) -> &'static [InputFormat] {
        &[InputFormat::Avro]
    }

    fn by_signature(&self, start: &[u8]) -> Option<InputFormat> {
        start.starts_with(b"Obj\x01").then_some(InputFormat::Avro)
    }

    fn by_appearance(&self, extension: &str, _: &[u8]) -> Option<InputFormat> {
        (extension == "avro").then_some(InputFormat::Avro)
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
        findings.note("Avro");
        Box::pin(read_files(documents, open, context, findings))
    }
}

fn open(document: &Document) -> Result<Box<dyn RecordBatchReader>> {
    let reader = ReaderBuilder::new()
        .with_batch_size(8192)
        .build(BufReader::new(document.open()?))?;
    // The decoder would take a file that stops within a block for one that has ended. Every block ends in this marker.
    let marker = reader.avro_header().sync();
    let mut end = [0; 16];
    let mut bytes = document.blob.open()?;
    bytes.seek(SeekFrom::End(-16))?;
    bytes.read_exact(&mut end)?;
    if end != marker {
        return Err(Error::data("it is cut short, or still being written"));
    }
    Ok(Box::new(reader))
}
