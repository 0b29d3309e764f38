//! One run of one relay at one load.

use super::Stand;
use super::far_end::FarEnd;
use super::relay::{self, Relay, StartedRelay};
use super::sink::Sinks;
use super::talkers::Talkers;
use crate::clock::{MILLISECOND, Nanos, SECOND, nanos};
use crate::sys::unix_time;
use crate::tools::report::Trace;
use anyhow::{Result, anyhow};
use hdrhistogram::Histogram;

/// Lets every call map, and pass its first IRs, before the clock starts.
const WARM_UP: Nanos = 700 * MILLISECOND;
/// What has not come after this much quiet is lost.
const QUIET: Nanos = SECOND;
/// A generator that is this late at the median is not offering the load that was asked for.
const TOO_LATE_US: u64 = 2000;

pub(super) struct Trial {
    pub sent: u64,
    pub delivered: u64,
    pub wrong: u64,
    pub cpu_ns_per_packet: f64,
    pub kernel_thread_ns_per_packet: f64,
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

pub(super) fn run(stand: &Stand, relay: &Relay, calls: usize) -> Result<Trial> {
    let bearers = calls.div_ceil(stand.workload.calls_per_bearer);
    let (mut far_end, mut sinks) = (stand.far_end(bearers)?, Sinks::new(bearers));
    let subject = relay::start(stand, relay, &*far_end, calls)?;
    if let Some((tuning, keys)) = &subject.mb2u {
        sinks.expect_mb2u(tuning, keys)?;
    }
    // A thread of its own, since the relays would inherit this one's pinning.
    let generate = || {
        core_affinity::set_for_current(core_affinity::CoreId { id: stand.cores.generator });
        drive(stand, &subject, &mut *far_end, sinks)
    };
    std::thread::scope(|scope| scope.spawn(generate).join())
        .map_err(|_| anyhow!("the generator failed"))?
}

fn drive(
    stand: &Stand,
    subject: &StartedRelay,
    far_end: &mut dyn FarEnd,
    mut sinks: Sinks,
) -> Result<Trial> {
    let (workload, calls) = (stand.workload, subject.listen.len());
    let kernel_time = || stand.link.as_ref().map_or(Ok(0), |it| relay::cpu_time(it.kernel_thread));
    let tick = far_end.send_every().max(1);
    let start = unix_time() + 10 * MILLISECOND;
    let mut talkers = Talkers::new(&workload.voice, calls, start);
    sinks.measure_from = start + WARM_UP;
    let (mut next_read, mut marks) = (start, Vec::new());
    for until in [sinks.measure_from, sinks.measure_from + nanos(workload.duration)] {
        talkers.lag_us.reset();
        while let Some(now) = Some(unix_time()).filter(|&now| now < until) {
            talkers.send_due(now, now - now % tick, far_end, &subject.listen)?;
            if now >= next_read {
                // In a loop that is behind, reading keeps up with sending.
                let is_behind = talkers.sent.saturating_sub(sinks.delivered) > 8 * calls as u64;
                next_read += far_end.read_some(is_behind, &mut |bearer, datagram, at| {
                    sinks.take(bearer, datagram, at, &talkers)
                })?;
            }
        }
        marks.push([subject.cpu_time()?, kernel_time()?, talkers.sent]);
    }
    let [own, kernel, packets] = [0, 1, 2].map(|at| (marks[1][at] - marks[0][at]) as f64);
    let (resident_kib, anonymous_kib) = subject.memory_kib()?;
    let (mut delivered, mut last_progress) = (0, unix_time());
    while delivered < talkers.sent && unix_time() < last_progress + QUIET {
        far_end.read_some(true, &mut |bearer, datagram, at| {
            sinks.take(bearer, datagram, at, &talkers)
        })?;
        let so_far = sinks.delivered + far_end.counted_unread()?;
        if so_far > delivered {
            (delivered, last_progress) = (so_far, unix_time());
        }
    }
    Ok(Trial {
        sent: talkers.sent,
        delivered,
        wrong: sinks.wrong,
        cpu_ns_per_packet: (own + kernel) / packets.max(1.0),
        kernel_thread_ns_per_packet: kernel / packets.max(1.0),
        resident_kib,
        anonymous_kib,
        generator_lag_us: talkers.lag_us.value_at_quantile(0.99),
        generator_was_the_limit: talkers.lag_us.value_at_quantile(0.5) > TOO_LATE_US
            || far_end.dropped() > 0,
        latency_us: sinks.latency_us,
        trace: sinks.trace,
    })
}
