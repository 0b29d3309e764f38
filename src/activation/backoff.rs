//! Exponential backoff for retrying requests.

use super::failure::Failure;
use crate::clock::{Nanos, SECOND};

const MAX_DELAY: Nanos = 30 * SECOND;
/// If a failure comes more than this long after the last scheduled retry, the delay is reset to its
/// minimum.
const RESET_AFTER: Nanos = 60 * SECOND;

#[derive(Debug, Clone, Copy, Default)]
pub struct Backoff {
    next_try: Nanos,
    next_delay: Nanos,
    /// The time before which the peer has forbidden a retry.
    not_before: Nanos,
}

impl Backoff {
    /// Returns a backoff that elapses at the time `next_try`.
    pub fn until(next_try: Nanos) -> Self {
        Self { next_try, ..Self::default() }
    }

    pub fn has_elapsed(&self, now: Nanos) -> bool {
        now >= self.next_try.max(self.not_before)
    }

    pub fn end_early(&mut self, now: Nanos) {
        self.next_try = self.next_try.min(now);
    }

    /// Schedules the retry of a failed request. The delay starts at 1 s and doubles up to 30 s.
    pub fn after_failure(&mut self, now: Nanos, failure: &Failure) {
        self.schedule(now, SECOND);
        self.not_before = failure.retry_at;
    }

    /// Schedules the replacement of a lost bearer. The first retry is immediate, and later delays
    /// start at 1 s and double up to 30 s.
    pub fn after_bearer_loss(&mut self, now: Nanos) {
        self.schedule(now, 0);
    }

    fn schedule(&mut self, now: Nanos, min_delay: Nanos) {
        let delay = if now > self.next_try + RESET_AFTER {
            min_delay
        } else {
            self.next_delay.max(min_delay)
        };
        self.next_try = now + delay;
        self.next_delay = (2 * delay).clamp(SECOND, MAX_DELAY);
    }
}
