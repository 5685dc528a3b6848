//! Rows that come in.

use limno::Result;
use limno::cli::host::{HostFrame, HostFrameWriter};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::failure::{catch_panic, raise};
use crate::fork::AtWork;
use crate::import::ForeignStream;

/// All the rows of a stream.
#[pyclass(frozen, module = "limno._engine")]
pub struct Frame(pub HostFrame);

/// Reads a stream to its end, and keeps on disk what comes after `memory_bytes`. Calls `report` with the number of rows
/// so far.
///
/// It reads on the caller's thread, where a generator behind the stream has its connections and its context.
#[pyfunction]
pub fn read_frame(
    py: Python<'_>,
    capsule: &Bound<'_, PyCapsule>,
    memory_bytes: usize,
    report: &Bound<'_, PyAny>,
) -> PyResult<Frame> {
    let _at_work = AtWork::begin().map_err(raise)?;
    let mut stream = ForeignStream::take_from(capsule)?;
    let frame = copy_batches(py, &mut stream, memory_bytes, report);
    // Its producer may wait for threads that need the GIL.
    py.detach(|| drop(stream));
    frame.map(Frame)
}

fn copy_batches(
    py: Python<'_>,
    stream: &mut ForeignStream,
    memory_bytes: usize,
    report: &Bound<'_, PyAny>,
) -> PyResult<HostFrame> {
    let schema = without_gil(py, || stream.schema())?;
    let mut writer = HostFrameWriter::new(schema, memory_bytes);
    let mut rows = 0;
    while let Some(batch) = without_gil(py, || stream.next_batch())? {
        rows += batch.num_rows();
        without_gil(py, || writer.push(batch))?;
        py.check_signals()?;
        report.call1((rows,))?;
    }
    without_gil(py, || writer.finish())
}

fn without_gil<T: Send>(py: Python<'_>, work: impl FnOnce() -> Result<T> + Send) -> PyResult<T> {
    py.detach(|| catch_panic(work)).map_err(raise)
}
