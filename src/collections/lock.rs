//! Locking.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locks a mutex even if it is poisoned.
///
/// In `mb2u run` none ever is, because a panic ends the process before it unwinds. In a program
/// that embeds the library, one thread's panic must not spread to the others. The only locks there
/// are the ledgers', which raise a limit only after it has been stored, so a change that was cut
/// short can forfeit indexes but cannot repeat one.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
