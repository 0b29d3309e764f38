//! A worker's clock, which tests replace with virtual time.

use crate::clock::{Nanos, nanos};
use crate::sys;
use crate::threads::{self, when_simulated};
use std::time::{Duration, Instant};

pub(in crate::runtime) trait Clock: Send {
    /// The time since the sidecar started. A take-over does not reset it.
    fn now(&self) -> Nanos;

    /// The time since 1970, which is the clock of the kernel's receive timestamps.
    fn unix_time(&self) -> Nanos;

    fn sleep(&self, time: Nanos);

    /// Sleeps for at most `time`. [`super::Mailbox::wake`] ends the sleep early.
    fn sleep_until_woken(&self, time: Nanos);
}

pub(in crate::runtime) struct SystemClock {
    pub origin: Instant,
}

impl Clock for SystemClock {
    fn now(&self) -> Nanos {
        nanos(threads::elapsed_since(self.origin))
    }

    fn unix_time(&self) -> Nanos {
        when_simulated!(nanos(threads::wall_clock()));
        sys::unix_time()
    }

    fn sleep(&self, time: Nanos) {
        threads::sleep(Duration::from_nanos(time));
    }

    fn sleep_until_woken(&self, time: Nanos) {
        threads::park(Duration::from_nanos(time));
    }
}
