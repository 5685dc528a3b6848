//! Arrow IPC, as a file or a stream.

use std::io::BufReader;
use std::sync::Arc;

use arrow::array::RecordBatchReader;
use arrow::ipc::reader::{FileReader, StreamReader};
use futures::future::BoxFuture;

use super::batches::read_files;
use crate::error::Result;
use crate::source::InputFormat;
use crate::source::context::ReadContext;
use crate::source::files::Document;
use crate::source::findings::Findings;
use crate::source::interface::{Format, SourceRows};

const FILE_SIGNATURE: &[u8] = b"ARROW1\0";

pub(in crate::source) struct ArrowFormat;

impl Format for ArrowFormat {
    fn kinds(&self) -> &'static [InputFormat] {
        &[InputFormat::Arrow]
    }

    fn by_signature(&self, start: &[u8]) -> Option<InputFormat> {
        (start.starts_with(FILE_SIGNATURE) || start.starts_with(&[0xFF; 4])).then_some(InputFormat::Arrow)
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
        findings.note("Arrow");
        Box::pin(read_files(documents, open, context, findings))
    }
}

fn open(document: &Document) -> Result<Box<dyn RecordBatchReader>> {
    if document.first_bytes()?.starts_with(FILE_SIGNATURE) {
        return Ok(Box::new(FileReader::try_new(
            BufReader::new(document.blob.open()?),
            None,
        )?));
    }
    Ok(Box::new(StreamReader::try_new(BufReader::new(document.open()?), None)?))
}
