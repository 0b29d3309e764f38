//! Measures how long a condition has held without a break.

use crate::threads;
use std::time::{Duration, Instant};

/// The time since which a condition has held at every check.
#[derive(Default)]
pub(super) struct Streak(Option<Instant>);

impl Streak {
    /// Records a check, and returns whether the condition has held for `duration`.
    pub fn has_lasted(&mut self, holds: bool, duration: Duration) -> bool {
        self.0 = if holds { self.0.or(Some(threads::now())) } else { None };
        self.0.is_some_and(|since| threads::elapsed_since(since) >= duration)
    }
}
