//! Probes: HTTP clients that repeatedly get `/live`, `/metrics` and one object under `/v1/calls`,
//! and measure the response times.

use super::http::{Client, Endpoint};
use super::results::{Figure, Measure, Reading, Results, Size, Target, Unit};
use super::sidecar::Sidecar;
use super::waiting::{StopOnDrop, check_timeout, join};
use anyhow::{Result, ensure};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

/// The pause between a probe's requests.
const PAUSE: Duration = Duration::from_millis(5);
/// The metrics of many bearers are costly to produce, so they are requested less often.
const METRICS_PAUSE: Duration = Duration::from_millis(100);
/// How long a failing request is still retried after the measured event has ended.
const RECOVERY_TIMEOUT: Duration = Duration::from_secs(10);

struct Probe {
    name: &'static str,
    description: &'static str,
    endpoint: Endpoint,
    path: String,
    pause: Duration,
    /// Whether each request has a new connection, as a supervisor's probes do.
    reconnects: bool,
}

impl Probe {
    /// Sends requests until `should_stop` is set, and returns the longest response time. A failed
    /// request is retried, and the time until a retry succeeds counts as one response time.
    fn measure_longest_response_time(&self, should_stop: &AtomicBool) -> Result<Reading> {
        let mut client = Client::new(&self.endpoint);
        let mut longest = Duration::ZERO;
        let mut samples = 0;
        loop {
            if self.reconnects {
                client = Client::new(&self.endpoint);
            }
            let response_time = self.get_until_success(&mut client, should_stop)?;
            longest = longest.max(response_time);
            samples += 1;
            if should_stop.load(Relaxed) {
                return Ok(Reading::milliseconds(longest, samples));
            }
            thread::sleep(self.pause);
        }
    }

    /// Repeats the request until it succeeds, and returns the total time taken.
    fn get_until_success(&self, client: &mut Client, should_stop: &AtomicBool) -> Result<Duration> {
        let start = Instant::now();
        let mut stopped_at = None;
        while !client.can_get(&self.path) {
            check_timeout(start, &format!("GET {} to succeed", self.path))?;
            if should_stop.load(Relaxed) {
                let event_end = *stopped_at.get_or_insert_with(Instant::now);
                let overdue = event_end.elapsed();
                ensure!(overdue < RECOVERY_TIMEOUT, "GET {} keeps failing", self.path);
            }
            thread::sleep(PAUSE);
        }
        Ok(start.elapsed())
    }
}

pub(super) struct Probes([Probe; 3]);

impl Probes {
    pub fn new(sidecar: &Sidecar, call_path: String) -> Self {
        Self([
            Probe {
                name: "live",
                description: "/live",
                endpoint: sidecar.metrics.clone(),
                path: "/live".into(),
                reconnects: true,
                pause: PAUSE,
            },
            Probe {
                name: "metrics",
                description: "/metrics",
                endpoint: sidecar.metrics.clone(),
                path: "/metrics".into(),
                reconnects: false,
                pause: METRICS_PAUSE,
            },
            Probe {
                name: "call",
                description: "a GET of one call",
                endpoint: sidecar.api.clone(),
                path: call_path,
                reconnects: false,
                pause: PAUSE,
            },
        ])
    }

    /// Runs the probes while `event` runs, and then waits for any outstanding responses.
    pub fn during(self, event: impl FnOnce() -> Result<()>) -> Result<ResponseTimes> {
        let should_stop = AtomicBool::new(false);
        let readings = thread::scope(|scope| {
            let threads = self
                .0
                .each_ref()
                .map(|probe| scope.spawn(|| probe.measure_longest_response_time(&should_stop)));
            let stop = StopOnDrop(&should_stop);
            event()?;
            drop(stop);
            threads.into_iter().map(join).collect::<Result<Vec<_>>>()
        })?;
        Ok(ResponseTimes { probes: self, readings })
    }
}

/// The longest response time of each probe.
pub(super) struct ResponseTimes {
    probes: Probes,
    readings: Vec<Reading>,
}

impl ResponseTimes {
    pub fn record(self, measure: Measure, when: &str, size: Size, results: &mut Results) {
        for (probe, reading) in self.probes.0.iter().zip(self.readings) {
            let figure = Figure {
                measure,
                name: format!("wait_for_{}", probe.name),
                description: format!("Longest response time of {} {when}", probe.description),
                unit: Unit::Milliseconds,
                target: (measure != Measure::Idle).then_some(Target::NoWait),
            };
            results.record(figure, size, reading);
        }
    }
}
