//! Monitors the server beside this instance, so that the active instance is one whose server works.

mod http;
mod tracker;

pub(super) use http::HttpProbe;
pub(super) use tracker::Health;

use super::{Shared, WarningKind};
use crate::threads::{self, lock};
use std::time::Duration;
use tracker::HealthTracker;

const PROBE_INTERVAL: Duration = Duration::from_millis(500);

pub(crate) trait HealthProbe: Send {
    /// Asks the server once whether it is healthy. An error says why it is not.
    fn probe(&mut self) -> Result<(), String>;
}

impl Shared {
    /// The thread's main loop.
    pub(super) fn run_health_checks(&self, mut probe: Box<dyn HealthProbe>) {
        let mut tracker = HealthTracker::default();
        let mut last_health = Health::Unproven;
        while !lock(&self.election).has_left {
            let start = threads::now();
            let result = probe.probe();
            let health = tracker.record(result.is_ok(), threads::now());
            if health != last_health {
                last_health = health;
                let message = match (health, result) {
                    (Health::Healthy, _) => None,
                    (_, Err(why)) => Some(format!("the server beside this instance is down: {why}")),
                    (_, Ok(())) => Some(
                        "the server beside this instance answers again, but counts as healthy only once it has stayed \
                         up for a while"
                            .into(),
                    ),
                };
                self.set_warning(WarningKind::ServerDown, message);
                lock(&self.election).server = health;
                self.notify();
            }
            threads::sleep(PROBE_INTERVAL.saturating_sub(threads::elapsed_since(start)));
        }
    }
}
