//! The time type of the modules that do no I/O. They never read a clock: the caller supplies the
//! time as a number.

use std::time::Duration;

/// Nanoseconds since an origin of the caller's choice.
pub(crate) type Nanos = u64;

pub(crate) const MICROSECOND: Nanos = 1_000;
pub(crate) const MILLISECOND: Nanos = 1_000_000;
pub(crate) const SECOND: Nanos = 1_000_000_000;

/// Converts a duration to nanoseconds. The result saturates at half the range, so that adding a
/// timeout to it cannot overflow.
pub(crate) fn nanos(time: Duration) -> Nanos {
    time.as_nanos().min(u128::from(Nanos::MAX / 2)) as Nanos
}
