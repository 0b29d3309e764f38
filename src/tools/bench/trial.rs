//! One run of one relay at one load.

use super::relay::{self, Relay, StartedRelay};
use super::sink::Sinks;
use super::talkers::Talkers;
use super::{Cores, Workload};
use crate::clock::{MILLISECOND, Nanos, SECOND, nanos};
use crate::sys::{ReceiveBatch, unix_time};
use crate::tools::report::Trace;
use anyhow::{Result, anyhow};
use hdrhistogram::Histogram;

/// Lets every call map, and pass its first IRs, before the clock starts.
const WARM_UP: Nanos = 700 * MILLISECOND;
/// What has not come after this much quiet is lost.
const QUIET: Nanos = SECOND;
/// Each sink is read about this often, a few packets at a time, so that sending stays punctual.
const READ_EVERY: Nanos = SECOND / 20;
const READ_AT_ONCE: usize = 16;
/// A generator that is this late at the median is not offering the load that was asked for.
const TOO_LATE_US: u64 = 2000;

pub(super) struct Trial {
    pub sent: u64,
    pub delivered: u64,
    pub wrong: u64,
    pub cpu_ns_per_packet: f64,
    pub resident_kib: u64,
    pub anonymous_kib: u64,
    pub latency_us: Histogram<u64>,
    pub generator_lag_us: u64,
    pub generator_was_the_limit: bool,
    pub trace: Trace,
}

impl Trial {
    pub fn lost(&self) -> u64 {
        self.sent.saturating_sub(self.delivered)
    }
}

pub(super) fn run(
    workload: &Workload,
    relay: &Relay,
    cores: &Cores,
    calls: usize,
) -> Result<Trial> {
    let mut sinks = Sinks::open(calls.div_ceil(workload.calls_per_bearer))?;
    let subject = relay::start(workload, relay, cores, calls, &sinks.addresses()?)?;
    if let Some((tuning, keys)) = &subject.mb2u {
        sinks.expect_mb2u(tuning, keys)?;
    }
    // A thread of its own, since the relays would inherit this one's pinning.
    let generate = || {
        core_affinity::set_for_current(core_affinity::CoreId { id: cores.generator });
        drive(workload, &subject, sinks, calls)
    };
    std::thread::scope(|scope| scope.spawn(generate).join())
        .map_err(|_| anyhow!("the generator failed"))?
}

fn drive(
    workload: &Workload,
    subject: &StartedRelay,
    mut sinks: Sinks,
    calls: usize,
) -> Result<Trial> {
    let (bearers, mut batch) = (calls.div_ceil(workload.calls_per_bearer), ReceiveBatch::default());
    let start = unix_time() + 10 * MILLISECOND;
    let mut talkers = Talkers::new(&workload.voice, calls, start);
    sinks.measure_from = start + WARM_UP;
    let (mut next_read, mut marks) = (start, Vec::new());
    for until in [sinks.measure_from, sinks.measure_from + nanos(workload.duration)] {
        talkers.lag_us.reset();
        while let Some(now) = Some(unix_time()).filter(|&now| now < until) {
            talkers.send_due(now, &subject.generator, &subject.listen)?;
            // In a loop that is behind, reading keeps up with sending.
            let backlog = talkers.sent.saturating_sub(sinks.delivered) > 8 * calls as u64;
            let most = if backlog { ReceiveBatch::CAPACITY } else { READ_AT_ONCE };
            if now >= next_read && sinks.read_some(&mut batch, most, &talkers)? < most {
                next_read += READ_EVERY / bearers as u64;
            }
        }
        marks.push((subject.cpu_time()?, talkers.sent));
    }
    let (resident_kib, anonymous_kib) = subject.memory_kib()?;
    let mut progress = (sinks.delivered, unix_time());
    while sinks.delivered < talkers.sent && unix_time() < progress.1 + QUIET {
        sinks.read_some(&mut batch, ReceiveBatch::CAPACITY, &talkers)?;
        if sinks.delivered > progress.0 {
            progress = (sinks.delivered, unix_time());
        }
    }
    Ok(Trial {
        sent: talkers.sent,
        delivered: sinks.delivered,
        wrong: sinks.wrong,
        cpu_ns_per_packet: (marks[1].0 - marks[0].0) as f64
            / (marks[1].1 - marks[0].1).max(1) as f64,
        resident_kib,
        anonymous_kib,
        generator_lag_us: talkers.lag_us.value_at_quantile(0.99),
        generator_was_the_limit: talkers.lag_us.value_at_quantile(0.5) > TOO_LATE_US
            || sinks.kernel_drops() > 0,
        latency_us: sinks.latency_us,
        trace: sinks.trace,
    })
}
