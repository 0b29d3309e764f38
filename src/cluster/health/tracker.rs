//! Decides from the results of health checks whether the server is healthy. A hold-down time keeps the decision steady
//! while the server flaps. This module does no I/O.

use std::time::{Duration, Instant};

/// A server is down after this many failed checks in a row.
const FAILURES_UNTIL_DOWN: u32 = 3;
/// A server that has been down must pass every check for a hold-down time before it counts as healthy again. That time
/// doubles with each relapse.
const MIN_HOLD_DOWN: Duration = Duration::from_secs(5);
const MAX_HOLD_DOWN: Duration = Duration::from_secs(60);
/// Earlier failures are forgotten once the server has been healthy for this long.
const FORGET_AFTER: Duration = Duration::from_secs(600);

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(in crate::cluster) enum Health {
    /// This is also the verdict if there is no health check.
    #[default]
    Healthy,
    /// The server has not answered yet, or is in its hold-down time. Its instance avoids becoming active, but does not
    /// step down.
    Unproven,
    Down,
}

#[derive(Default)]
pub(super) struct HealthTracker {
    consecutive_failures: u32,
    /// Since when every check has passed.
    passing_since: Option<Instant>,
    healthy_since: Option<Instant>,
    /// This is zero until the server has been healthy once, so that a server that starts slowly is not held down.
    hold_down: Duration,
}

impl HealthTracker {
    pub fn record(&mut self, has_passed: bool, now: Instant) -> Health {
        if has_passed {
            self.consecutive_failures = 0;
            let passing_since = *self.passing_since.get_or_insert(now);
            if now - passing_since >= self.hold_down {
                self.healthy_since.get_or_insert(now);
            }
        } else {
            self.consecutive_failures = self.consecutive_failures.saturating_add(1);
            self.passing_since = None;
        }
        if self.consecutive_failures < FAILURES_UNTIL_DOWN {
            return if self.healthy_since.is_some() { Health::Healthy } else { Health::Unproven };
        }
        if let Some(since) = self.healthy_since.take() {
            let doubled = (self.hold_down * 2).clamp(MIN_HOLD_DOWN, MAX_HOLD_DOWN);
            self.hold_down = if now - since >= FORGET_AFTER { MIN_HOLD_DOWN } else { doubled };
        }
        Health::Down
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A tracker that gets one check per second.
    struct Checks {
        tracker: HealthTracker,
        now: Instant,
    }

    impl Checks {
        fn new() -> Self {
            Self { tracker: HealthTracker::default(), now: crate::threads::now() }
        }

        /// Returns the verdict after `count` checks with the same result.
        fn repeat(&mut self, has_passed: bool, count: usize) -> Health {
            let verdicts = (0..count).map(|_| {
                self.now += Duration::from_secs(1);
                self.tracker.record(has_passed, self.now)
            });
            verdicts.reduce(|_, last| last).unwrap()
        }

        /// Lets the server go down, and returns how many seconds it is then held down.
        fn relapse(&mut self) -> usize {
            assert_eq!(self.repeat(false, 3), Health::Down);
            (0..).find(|_| self.repeat(true, 1) == Health::Healthy).unwrap()
        }
    }

    #[test]
    fn a_server_that_starts_slowly_is_healthy_at_its_first_answer() {
        let mut checks = Checks::new();
        assert_eq!(checks.repeat(false, 2), Health::Unproven);
        assert_eq!(checks.relapse(), 0);
    }

    #[test]
    fn two_failed_checks_in_a_row_change_nothing() {
        let mut checks = Checks::new();
        for _ in 0..10 {
            assert_eq!(checks.repeat(true, 1), Health::Healthy);
            assert_eq!(checks.repeat(false, 2), Health::Healthy);
        }
    }

    #[test]
    fn the_hold_down_doubles_with_each_relapse_and_is_forgotten_after_ten_minutes() {
        let mut checks = Checks::new();
        checks.repeat(true, 1);
        assert_eq!([(); 6].map(|()| checks.relapse()), [5, 10, 20, 40, 60, 60]);
        checks.repeat(true, 600);
        assert_eq!(checks.relapse(), 5);
    }

    #[test]
    fn any_failed_check_restarts_the_hold_down() {
        let mut checks = Checks::new();
        checks.repeat(true, 1);
        checks.repeat(false, 3);
        for _ in 0..10 {
            assert_eq!(checks.repeat(true, 5), Health::Unproven);
            assert_eq!(checks.repeat(false, 1), Health::Unproven);
        }
    }
}
