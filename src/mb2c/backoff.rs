//! When to try again.

use crate::clock::{Nanos, SECOND};

const LONGEST: Nanos = 30 * SECOND;
/// Trouble that comes this long after the last try is new trouble.
const CALM: Nanos = 60 * SECOND;

#[derive(Debug, Clone, Copy, Default)]
pub struct Backoff {
    next_try: Nanos,
    next_wait: Nanos,
}

impl Backoff {
    pub fn until(next_try: Nanos) -> Self {
        Self { next_try, next_wait: 0 }
    }

    pub fn is_over(&self, now: Nanos) -> bool {
        now >= self.next_try
    }

    pub fn cut_short(&mut self, now: Nanos) {
        self.next_try = self.next_try.min(now);
    }

    /// Waits 1, 2, 4 and up to 30 seconds.
    pub fn after_refusal(&mut self, now: Nanos) {
        self.wait(now, SECOND);
    }

    /// The same, but the first time there is no wait.
    pub fn after_loss(&mut self, now: Nanos) {
        self.wait(now, 0);
    }

    fn wait(&mut self, now: Nanos, least: Nanos) {
        let wait = if now > self.next_try + CALM { least } else { self.next_wait.max(least) };
        *self = Self { next_try: now + wait, next_wait: (2 * wait).clamp(SECOND, LONGEST) };
    }
}
