//! Converts a capture's timestamps into a monotonic clock.

use crate::clock::{Nanos, SECOND};

/// A larger jump between timestamps is assumed to mean that the capturing host's clock was set, and
/// is ignored.
const LARGEST_STEP_BACK: Nanos = SECOND;
const LARGEST_STEP_FORWARD: Nanos = 24 * 3600 * SECOND;

#[derive(Default)]
pub(super) struct Clock {
    /// The latest timestamp in the file, and the monotonic time that it was converted to.
    latest: Option<(Nanos, Nanos)>,
    /// The latest timestamp in the file before the last backward jump.
    stepped_back_from: Option<Nanos>,
    pub steps: u64,
}

impl Clock {
    /// Returns the monotonic time of the next record, whose timestamp is `stamp`.
    pub fn advance(&mut self, stamp: Option<Nanos>) -> Nanos {
        let stamp = stamp.or(self.latest.map(|latest| latest.0)).unwrap_or(0);
        let (latest, now) = self.latest.get_or_insert((stamp, stamp));
        let goes_back = stamp + LARGEST_STEP_BACK < *latest;
        let has_caught_up = self.stepped_back_from.take_if(|from| stamp >= *from).is_some();
        let undoes_step_back = has_caught_up && stamp > *latest + LARGEST_STEP_BACK;
        if goes_back || undoes_step_back || stamp > *latest + LARGEST_STEP_FORWARD {
            self.stepped_back_from = goes_back.then_some(*latest);
            self.steps += 1;
            *latest = stamp;
        } else if stamp > *latest {
            *now = (*now + (stamp - *latest)).min(Nanos::MAX / 4);
            *latest = stamp;
        }
        *now
    }
}
