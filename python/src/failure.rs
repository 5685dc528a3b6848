//! Errors and panics on their way to Python.

use std::panic::{AssertUnwindSafe, catch_unwind};

use limno::cli::host;
use limno::{Error, Result};
use pyo3::exceptions::PyException;
use pyo3::{PyErr, create_exception};

create_exception!(
    limno._engine,
    Failure,
    PyException,
    "An error as JSON, of which the package makes a `limno.Error`."
);

pub fn raise(error: Error) -> PyErr {
    Failure::new_err(host::error_as_json(&error).to_string())
}

/// Runs `work`, and makes an error of a panic.
pub fn catch_panic<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| Err(host::panic_error(panic)))
}
