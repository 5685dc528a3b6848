//! The stream that another library reads. That may call from any thread, with or without the GIL.

use std::ffi::CStr;
use std::sync::Arc;
use std::thread::ThreadId;
use std::time::Duration;

use arrow::array::{RecordBatch, RecordBatchReader};
use arrow::datatypes::SchemaRef;
use arrow::error::ArrowError;
use limno::cli::host;
use limno::{Error, ErrorKind, Result, Rows};
use pyo3::exceptions::PyKeyboardInterrupt;
use pyo3::prelude::*;

use crate::failure::catch_panic;
use crate::fork::ProcessLocal;
use crate::worker::{Worker, WorkerEvent};

pub const STREAM_CAPSULE: &CStr = c"arrow_array_stream";
const BETWEEN_SIGNAL_CHECKS: Duration = Duration::from_millis(100);

pub struct RowsReader {
    state: ReadingState,
    rows: ProcessLocal<Arc<Rows>>,
    schema: SchemaRef,
    /// The one thread that can take the GIL without the risk that its holder waits for this stream.
    python_thread: ThreadId,
}

enum ReadingState {
    /// Some readers ask for a stream only to see its schema.
    NotStarted,
    Running(ProcessLocal<Worker>),
    /// An error is repeated, so that it can never be taken for the end of the rows.
    Ended(Result<()>),
}

impl RowsReader {
    pub fn new(rows: Arc<Rows>) -> Self {
        Self {
            state: ReadingState::NotStarted,
            schema: rows.schema(),
            rows: ProcessLocal::new(rows),
            python_thread: std::thread::current().id(),
        }
    }

    fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            self.state = match &self.state {
                ReadingState::Ended(outcome) => return outcome.clone().map(|()| None),
                ReadingState::NotStarted => {
                    let worker = Worker::for_rows(self.rows.get()?.clone())?;
                    ReadingState::Running(ProcessLocal::new(worker))
                }
                ReadingState::Running(worker) => match self.next_event(worker.get()?) {
                    Some(WorkerEvent::Batch(batch)) => return Ok(Some(batch)),
                    Some(WorkerEvent::Finished(outcome)) => ReadingState::Ended(outcome),
                    Some(WorkerEvent::Console(_)) | None => continue,
                },
            };
        }
    }

    fn next_event(&self, worker: &Worker) -> Option<WorkerEvent> {
        let wait = || worker.next_event(BETWEEN_SIGNAL_CHECKS);
        if std::thread::current().id() != self.python_thread {
            return wait();
        }
        let wait_for_signals_too = |py: Python<'_>| match py.check_signals() {
            Ok(()) => py.detach(wait),
            Err(exception) => {
                py.detach(|| worker.stop());
                Some(WorkerEvent::Finished(Err(interruption(py, &exception))))
            }
        };
        Python::try_attach(wait_for_signals_too).unwrap_or_else(wait)
    }
}

/// A C stream can only fail with a text. So Ctrl-C is raised again, for Python to find when the reader has returned.
fn interruption(py: Python<'_>, exception: &PyErr) -> Error {
    let error = Error::new(ErrorKind::Storage, format!("interrupted by {exception}"));
    if exception.is_instance_of::<PyKeyboardInterrupt>(py) {
        _ = py
            .import("_thread")
            .and_then(|thread| thread.call_method0("interrupt_main"));
    }
    error
}

impl Iterator for RowsReader {
    type Item = Result<RecordBatch, ArrowError>;

    fn next(&mut self) -> Option<Self::Item> {
        let as_shown = |error: Error| {
            let shown = host::error_as_json(&error);
            let parts = [shown["message"].as_str(), shown["hint"].as_str()];
            ArrowError::ExternalError(parts.into_iter().flatten().collect::<Vec<_>>().join("; ").into())
        };
        catch_panic(|| self.next_batch()).map_err(as_shown).transpose()
    }
}

impl RecordBatchReader for RowsReader {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }
}
