//! Locking.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// A panic elsewhere is reported where it happens, and must not spread to this thread.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
