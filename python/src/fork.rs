//! A fork copies one thread, and every lock as it is. So a child is safe only if no thread was at work in the engine.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use limno::{Error, ErrorKind, Result};
use pyo3::prelude::*;

static AT_WORK: AtomicUsize = AtomicUsize::new(0);
static FORKED_AT_WORK: AtomicBool = AtomicBool::new(false);

/// Held for as long as a piece of work has threads.
pub struct AtWork(());

impl AtWork {
    pub fn begin() -> Result<Self> {
        if FORKED_AT_WORK.load(Ordering::SeqCst) {
            let problem = "this process was forked while limno was at work, so it cannot use limno; \
                           fork between calls, or start processes with the method \"spawn\"";
            return Err(Error::new(ErrorKind::Unsupported, problem));
        }
        AT_WORK.fetch_add(1, Ordering::SeqCst);
        Ok(Self(()))
    }
}

impl Drop for AtWork {
    fn drop(&mut self) {
        AT_WORK.fetch_sub(1, Ordering::SeqCst);
    }
}

/// To be called in the child.
#[pyfunction]
pub fn after_fork() {
    FORKED_AT_WORK.fetch_or(AT_WORK.load(Ordering::SeqCst) > 0, Ordering::SeqCst);
}

/// A value with threads or temporary files, which a child must neither use nor drop.
pub struct ProcessLocal<T> {
    process: u32,
    value: Option<T>,
}

impl<T> ProcessLocal<T> {
    pub fn new(value: T) -> Self {
        Self {
            process: std::process::id(),
            value: Some(value),
        }
    }

    pub fn get(&self) -> Result<&T> {
        let value = self.value.as_ref().filter(|_| self.process == std::process::id());
        let problem = "these rows belong to the process that this one was forked from; ask for them again here";
        value.ok_or_else(|| Error::new(ErrorKind::Unsupported, problem))
    }
}

impl<T> Drop for ProcessLocal<T> {
    fn drop(&mut self) {
        if self.process != std::process::id() {
            std::mem::forget(self.value.take());
        }
    }
}
