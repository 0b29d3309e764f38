//! Converts a capture's timestamps into a monotonic clock.

use crate::clock::{Nanos, SECOND};

/// If the timestamps jump back by more than this, that is assumed to mean that the capturing host's
/// clock was set. The monotonic clock ignores such a jump.
const MAX_JUMP_BACK: Nanos = SECOND;
/// If the timestamps jump forward by more than this, the monotonic clock ignores the jump.
const MAX_JUMP_FORWARD: Nanos = 24 * 3600 * SECOND;

/// A timestamp in the file, and the monotonic time that it was converted to.
#[derive(Clone, Copy)]
struct Reading {
    stamp: Nanos,
    time: Nanos,
}

#[derive(Default)]
pub(super) struct Clock {
    latest: Option<Reading>,
    /// The latest timestamp in the file before the last backward jump.
    jumped_back_from: Option<Nanos>,
    /// The number of jumps that have been ignored.
    pub ignored_jumps: u64,
}

impl Clock {
    /// Returns the monotonic time of the next record, whose timestamp is `stamp`. A record without
    /// a timestamp gets the time of the record before it.
    pub fn advance(&mut self, stamp: Option<Nanos>) -> Nanos {
        let stamp = stamp.or(self.latest.map(|latest| latest.stamp)).unwrap_or(0);
        let latest = self.latest.get_or_insert(Reading { stamp, time: stamp });
        let jumps_back = stamp + MAX_JUMP_BACK < latest.stamp;
        let has_caught_up = self.jumped_back_from.is_some_and(|from| stamp >= from);
        if has_caught_up {
            self.jumped_back_from = None;
        }
        // After a backward jump, the timestamps may jump forward again to where they were. That
        // second jump is not elapsed time either.
        let undoes_jump_back = has_caught_up && stamp > latest.stamp + MAX_JUMP_BACK;
        if jumps_back || undoes_jump_back || stamp > latest.stamp + MAX_JUMP_FORWARD {
            self.jumped_back_from = jumps_back.then_some(latest.stamp);
            self.ignored_jumps += 1;
            latest.stamp = stamp;
        } else if stamp > latest.stamp {
            // The cap keeps later additions to the time from overflowing.
            latest.time = (latest.time + (stamp - latest.stamp)).min(Nanos::MAX / 4);
            latest.stamp = stamp;
        }
        latest.time
    }
}
