//! Rows that go out: planned, or computed.

use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchIterator, RecordBatchReader};
use arrow::datatypes::SchemaRef;
use arrow::ffi::FFI_ArrowSchema;
use arrow::ffi_stream::FFI_ArrowArrayStream;
use limno::cli::host;
use limno::{Result, Rows};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::failure::{catch_panic, raise};
use crate::fork::ProcessLocal;
use crate::stream::{RowsReader, STREAM_CAPSULE};

/// Rows that are computed anew each time that they are read.
#[pyclass(frozen, module = "limno._engine")]
pub struct Plan {
    rows: ProcessLocal<Arc<Rows>>,
    schema: SchemaRef,
}

impl Plan {
    pub fn new(rows: Rows) -> Self {
        Self {
            schema: rows.schema(),
            rows: ProcessLocal::new(Arc::new(rows)),
        }
    }

    pub fn rows(&self) -> Result<Arc<Rows>> {
        self.rows.get().cloned()
    }

    fn c_schema(&self) -> PyResult<FFI_ArrowSchema> {
        catch_panic(|| Ok(FFI_ArrowSchema::try_from(self.schema.as_ref())?)).map_err(raise)
    }

    fn export<'py>(
        &self,
        py: Python<'py>,
        reader: impl RecordBatchReader + Send + 'static,
    ) -> PyResult<Bound<'py, PyCapsule>> {
        // A name that C cannot hold is a panic, which inside the stream would end the process.
        self.c_schema()?;
        PyCapsule::new_with_value(py, FFI_ArrowArrayStream::new(Box::new(reader)), STREAM_CAPSULE)
    }
}

#[pymethods]
impl Plan {
    /// The names of its columns.
    fn columns(&self) -> Vec<String> {
        self.schema.fields().iter().map(|field| field.name().clone()).collect()
    }

    /// An `arrow_schema` capsule.
    fn schema<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        PyCapsule::new_with_value(py, self.c_schema()?, c"arrow_schema")
    }

    /// An `arrow_array_stream` capsule, which computes the rows as it is read.
    fn stream<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        self.export(py, RowsReader::new(self.rows().map_err(raise)?))
    }

    /// An `arrow_array_stream` capsule of batches that were computed from it.
    fn stream_of<'py>(&self, py: Python<'py>, batches: Vec<Bound<'py, Batch>>) -> PyResult<Bound<'py, PyCapsule>> {
        let batches: Vec<_> = batches.iter().map(|batch| Ok(batch.get().0.clone())).collect();
        self.export(py, RecordBatchIterator::new(batches, self.schema.clone()))
    }
}

/// Computed rows.
#[pyclass(frozen, module = "limno._engine")]
pub struct Batch(pub RecordBatch);

#[pymethods]
impl Batch {
    /// For each column, its first values as limno prints them.
    fn texts(&self, most: usize) -> PyResult<Vec<Vec<Option<String>>>> {
        let first = self.0.slice(0, most.min(self.0.num_rows()));
        let mut columns = Vec::new();
        for column in first.columns() {
            let texts = catch_panic(|| host::texts(column)).map_err(raise)?;
            columns.push(texts.iter().map(|text| text.map(String::from)).collect());
        }
        Ok(columns)
    }
}
