//! The extension module behind the Python package. It runs commands and moves rows; `limno/` has the API.
//!
//! Python never waits in here for more than a moment at a time, nor with the GIL, so it sees to signals itself.

mod failure;
mod fork;
mod frames;
mod import;
mod rows;
mod stream;
mod task;
mod worker;

use std::ffi::OsString;

use limno::cli::host;
use pyo3::prelude::*;

use crate::failure::{Failure, raise};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Runs the `limno` command, and gives its exit code.
#[pyfunction]
fn main(py: Python<'_>, arguments: Vec<OsString>) -> u8 {
    py.detach(|| host::run_program(arguments))
}

/// The commands and their arguments, as JSON.
#[pyfunction]
fn commands() -> PyResult<String> {
    worker::on_large_stack(|| Ok(host::commands().to_string())).map_err(raise)
}

#[pymodule]
fn _engine(module: &Bound<'_, PyModule>) -> PyResult<()> {
    host::silence_panics();
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add("Failure", module.py().get_type::<Failure>())?;
    module.add_class::<frames::Frame>()?;
    module.add_class::<rows::Batch>()?;
    module.add_class::<rows::Plan>()?;
    module.add_class::<task::Task>()?;
    module.add_function(wrap_pyfunction!(commands, module)?)?;
    module.add_function(wrap_pyfunction!(main, module)?)?;
    module.add_function(wrap_pyfunction!(fork::after_fork, module)?)?;
    module.add_function(wrap_pyfunction!(frames::read_frame, module)?)?;
    module.add_function(wrap_pyfunction!(task::check_command, module)?)?;
    module.add_function(wrap_pyfunction!(task::start_command, module)?)?;
    module.add_function(wrap_pyfunction!(task::start_reading, module)?)
}
