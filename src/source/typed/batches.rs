//! Typed files that are read from start to end, a batch at a time.

use std::fmt;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, RecordBatchReader, make_array, new_null_array};
use arrow::datatypes::{Decimal128Type, SchemaRef};

use super::columns::TypedColumns;
use super::unions::{batch_without_unions, schema_without_unions};
use crate::error::{At, Error, Result};
use crate::exec::source::{BatchSource, ScanRequest, SourcePartition, projecting, scan_source};
use crate::source::chunks::{Emit, in_parallel};
use crate::source::context::ReadContext;
use crate::source::files::Document;
use crate::source::findings::Findings;
use crate::source::interface::SourceRows;
use crate::types::convert;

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
        let schema =
            tokio::task::spawn_blocking(move || open(&document).map(|reader| schema_without_unions(&reader.schema())))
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

    /// A batch of one file, with the columns of all.
    fn conform(&self, document: usize, batch: &RecordBatch) -> Result<RecordBatch> {
        let TypedColumns {
            schema,
            positions,
            folders,
        } = &self.columns;
        let batch = batch_without_unions(batch)?;
        let rows = batch.num_rows();
        let mut arrays: Vec<Option<ArrayRef>> = vec![None; schema.fields().len() - folders.columns().count()];
        for (array, position) in batch.columns().iter().zip(&positions[document]) {
            let field = schema.field(*position);
            let converted = check_decimals(array).and_then(|()| convert::exactly(array, field.data_type()));
            arrays[*position] = Some(converted.at(format_args!("column `{}`", field.name()))?);
        }
        let own = arrays.into_iter().zip(schema.fields());
        let own = own.map(|(array, field)| array.unwrap_or_else(|| new_null_array(field.data_type(), rows)));
        convert::assemble(schema, own.chain(folders.arrays(document, rows)?).collect(), rows)
    }
}

/// Fails if a decimal has more digits than its type, as DuckDB's largest integers do. Arrow does not look.
fn check_decimals(array: &ArrayRef) -> Result<()> {
    if let Some(decimals) = array.as_primitive_opt::<Decimal128Type>() {
        let precision = decimals.precision();
        return decimals.validate_decimal_precision(precision).map_err(|_| {
            Error::data(format!("a value has more than the {precision} digits of its type"))
                .with_hint("make the column text where it comes from")
        });
    }
    if !array.data_type().is_nested() {
        return Ok(());
    }
    let data = array.to_data();
    let mut children = data.child_data().iter();
    children.try_for_each(|child| check_decimals(&make_array(child.clone())))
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
                    .conform(document, &batch)
                    .at(&converting.documents[document].name)
            };
            in_parallel(self.threads, move |emit| reading.produce(emit), conform)
        })])
    }
}
