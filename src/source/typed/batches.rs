//! Typed files that are read from start to end, a batch at a time.

use std::fmt;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchReader};
use arrow::datatypes::SchemaRef;

use super::columns::TypedColumns;
use super::unions::UnionNaming;
use crate::error::{At, Error, Result};
use crate::exec::source::{BatchSource, ScanRequest, SourcePartition, projecting, scan_source};
use crate::source::chunks::{Emit, in_parallel};
use crate::source::context::ReadContext;
use crate::source::files::Document;
use crate::source::findings::Findings;
use crate::source::interface::SourceRows;

const BATCH_ROWS: usize = 8192;

/// Starts to read a file. It may block.
type OpenBatches = dyn Fn(&Document) -> Result<Box<dyn RecordBatchReader>> + Send + Sync;

pub(super) async fn read_files(
    documents: Vec<Document>,
    open: impl Fn(&Document) -> Result<Box<dyn RecordBatchReader>> + Send + Sync + 'static,
    context: &Arc<ReadContext>,
    findings: &mut Findings,
) -> Result<Option<SourceRows>> {
    let open: Arc<OpenBatches> = Arc::new(open);
    let mut schemas = Vec::new();
    for document in documents.clone() {
        let name = document.name.clone();
        let open = open.clone();
        let schema = tokio::task::spawn_blocking(move || {
            open(&document).map(|reader| UnionNaming::ByPosition.schema(&reader.schema()))
        })
        .await;
        schemas.push(schema.unwrap_or_else(|_| Err(Error::data("it is damaged"))).at(name)?);
    }
    let columns = TypedColumns::of(&documents, &schemas, context, findings)?;
    let source = TypedFiles {
        documents,
        open,
        columns,
        threads: context.session.threads(),
    };
    Ok(Some(SourceRows::typed(scan_source(&context.session, source)?)))
}

struct TypedFiles {
    documents: Vec<Document>,
    open: Arc<OpenBatches>,
    columns: TypedColumns,
    threads: usize,
}

impl fmt::Debug for TypedFiles {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} typed files", self.documents.len())
    }
}

impl TypedFiles {
    /// Emits each batch with the position of its file.
    fn produce(&self, emit: Emit<(usize, RecordBatch)>) -> Result<()> {
        for (index, document) in self.documents.iter().enumerate() {
            for batch in (self.open)(document).at(&document.name)? {
                let batch = batch.at(&document.name)?;
                for first in (0..batch.num_rows()).step_by(BATCH_ROWS) {
                    if !emit((index, batch.slice(first, BATCH_ROWS.min(batch.num_rows() - first)))) {
                        return Ok(());
                    }
                }
            }
        }
        Ok(())
    }
}

impl BatchSource for TypedFiles {
    fn schema(&self) -> SchemaRef {
        self.columns.schema.clone()
    }

    fn is_cheap(&self) -> bool {
        false
    }

    fn partitions(self: Arc<Self>, request: ScanRequest) -> Result<Vec<Arc<dyn SourcePartition>>> {
        Ok(vec![projecting(&request.columns, move || {
            let reading = self.clone();
            let converting = self.clone();
            let conform = move |(document, batch): (usize, RecordBatch)| {
                converting
                    .columns
                    .conform(document, &batch)
                    .at(&converting.documents[document].name)
            };
            in_parallel(self.threads, move |emit| reading.produce(emit), conform)
        })])
    }
}
