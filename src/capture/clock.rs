//! A capture's times, made into a clock that never goes back.

use crate::clock::{Nanos, SECOND};

/// A larger step in time is taken for the capturing host's clock being set, and left out.
const LARGEST_STEP_BACK: Nanos = SECOND;
const LARGEST_STEP_FORWARD: Nanos = 24 * 3600 * SECOND;

#[derive(Default)]
pub(super) struct Clock {
    /// The latest time in the file, and what it became.
    latest: Option<(Nanos, Nanos)>,
    /// The latest time in the file before it last stepped back.
    stepped_back_from: Option<Nanos>,
    pub steps: u64,
}

impl Clock {
    pub fn advance(&mut self, stamp: Option<Nanos>) -> Nanos {
        let stamp = stamp.or(self.latest.map(|latest| latest.0)).unwrap_or(0);
        let (latest, now) = self.latest.get_or_insert((stamp, stamp));
        let goes_back = stamp + LARGEST_STEP_BACK < *latest;
        let returns = self.stepped_back_from.take_if(|from| stamp >= *from).is_some()
            && stamp > *latest + LARGEST_STEP_BACK;
        if goes_back || returns || stamp > *latest + LARGEST_STEP_FORWARD {
            self.stepped_back_from = goes_back.then_some(*latest);
            self.steps += 1;
            *latest = stamp;
        } else if stamp > *latest {
            (*latest, *now) = (stamp, (*now + (stamp - *latest)).min(Nanos::MAX / 4));
        }
        *now
    }
}
