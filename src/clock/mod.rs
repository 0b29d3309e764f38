//! Time as the core sees it: a number that the caller supplies.

use std::time::Duration;

/// Nanoseconds since an origin of the caller's choice.
pub(crate) type Nanos = u64;

pub(crate) const MICROSECOND: Nanos = 1_000;
pub(crate) const MILLISECOND: Nanos = 1_000_000;
pub(crate) const SECOND: Nanos = 1_000_000_000;

/// Saturates at half the range, so that adding a timer to the result cannot overflow.
pub(crate) fn nanos(time: Duration) -> Nanos {
    time.as_nanos().min(u128::from(Nanos::MAX / 2)) as Nanos
}
