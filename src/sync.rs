//! Locking that does not panic.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locks a mutex. Nothing here leaves one half-changed, so a panic elsewhere does not spoil it.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
