//! Work that Python starts, polls and stops.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use limno::cli::host::{ConsoleEvent, Invocation};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;

use crate::failure::raise;
use crate::fork::ProcessLocal;
use crate::frames::Frame;
use crate::rows::{Batch, Plan};
use crate::worker::{Worker, WorkerEvent, on_large_stack};

/// A running command, or the reading of rows.
#[pyclass(frozen, module = "limno._engine")]
pub struct Task(ProcessLocal<Worker>);

#[pymethods]
impl Task {
    /// The next event as a tuple that starts with its kind, or `None` if none comes in time. Raises what the work
    /// fails with.
    fn poll(&self, py: Python<'_>, milliseconds: u64) -> PyResult<Py<PyAny>> {
        let worker = self.0.get().map_err(raise)?;
        match py.detach(|| worker.next_event(Duration::from_millis(milliseconds))) {
            None => Ok(py.None()),
            Some(WorkerEvent::Finished(outcome)) => outcome.map(|()| ("finished",)).map_err(raise)?.into_py_any(py),
            Some(WorkerEvent::Batch(batch)) => ("batch", Batch(batch)).into_py_any(py),
            Some(WorkerEvent::Console(event)) => match event {
                ConsoleEvent::Message { level, text } => ("message", level, text).into_py_any(py),
                ConsoleEvent::Value { json, text } => ("value", json.to_string(), text).into_py_any(py),
                ConsoleEvent::Text(text) => ("text", text).into_py_any(py),
                ConsoleEvent::Rows { rows, total } => ("rows", Plan::new(*rows), total).into_py_any(py),
            },
        }
    }

    /// How many rows it has read so far.
    fn rows_read(&self) -> u64 {
        self.0.get().map_or(0, Worker::rows_read)
    }

    /// Interrupts it unless it has finished, and waits a little for its threads.
    fn stop(&self, py: Python<'_>) {
        if let Ok(worker) = self.0.get() {
            py.detach(|| worker.stop());
        }
    }
}

fn started(worker: limno::Result<Worker>) -> PyResult<Task> {
    Ok(Task(ProcessLocal::new(worker.map_err(raise)?)))
}

/// Starts a command, whose arguments may name the frames by their keys.
#[pyfunction]
pub fn start_command(arguments: Vec<String>, frames: BTreeMap<String, Bound<'_, Frame>>) -> PyResult<Task> {
    let frames = frames.into_iter().map(|(name, frame)| (name, frame.get().0.clone()));
    started(Worker::for_command(arguments, frames.collect()))
}

/// Starts to compute rows, from the first.
#[pyfunction]
pub fn start_reading(plan: &Bound<'_, Plan>) -> PyResult<Task> {
    started(plan.get().rows().and_then(Worker::for_rows))
}

/// Raises what is wrong with the arguments of a command, without running it.
#[pyfunction]
pub fn check_command(py: Python<'_>, arguments: Vec<String>) -> PyResult<()> {
    let check = move || Invocation::new(&arguments, BTreeMap::new(), Arc::new(drop)).map(drop);
    py.detach(|| on_large_stack(check)).map_err(raise)
}
