//! A trial: one run of one relay with one number of calls.

use super::Testbed;
use super::endpoints::TrafficEndpoints;
use super::process::{StartedRelay, cpu_time};
use super::relay::{self, Relay};
use super::sink::{Deliveries, Sinks};
use super::talkers::Talkers;
use super::topology::{EMERGENCY_MEMBERS, Topology};
use crate::clock::{MILLISECOND, Nanos, SECOND, nanos};
use crate::sys::unix_time;
use crate::tools::report::Trace;
use anyhow::{Result, anyhow};
use hdrhistogram::Histogram;

/// The time before measuring starts. During this time the sidecar maps every call to a bearer, and
/// sends the first ROHC IR packets.
const WARM_UP: Nanos = 700 * MILLISECOND;
/// Outstanding packets count as lost once nothing has arrived for this long.
const DRAIN_TIMEOUT: Nanos = SECOND;
/// A generator whose median sending delay exceeds this is not offering the requested load.
const MAX_GENERATOR_LAG_US: u64 = 2000;

pub(super) struct Trial {
    /// The number of packets that the relay should have delivered in ordinary calls: one for each
    /// generated packet and each of its destinations.
    pub expected: u64,
    pub delivered: u64,
    /// The number of packets that the relay should have delivered in the emergency call.
    pub expected_in_emergency: u64,
    pub emergency: Deliveries,
    /// The number of corrupt packets.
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
        self.expected.saturating_sub(self.delivered)
    }
}

pub(super) fn run(testbed: &Testbed, relay: &Relay, calls: usize) -> Result<Trial> {
    let has_emergency = testbed.workload.has_emergency && matches!(relay, Relay::Sidecar);
    let topology = Topology::new(testbed.workload, calls, has_emergency);
    let mut endpoints = testbed.open_endpoints(topology)?;
    let mut sinks = Sinks::new(topology);
    let started_relay = relay::start(testbed, relay, &*endpoints, topology)?;
    if let Some((announced, keys)) = &started_relay.decoding {
        sinks.expect_sidecar_output(announced, keys)?;
    }
    // The generator is pinned on a thread of its own. If the calling thread were pinned instead,
    // the relays of later trials would inherit that CPU affinity.
    let generate = || {
        core_affinity::set_for_current(core_affinity::CoreId { id: testbed.cores.generator });
        drive(testbed, &started_relay, &mut *endpoints, topology, sinks)
    };
    std::thread::scope(|scope| scope.spawn(generate).join())
        .map_err(|_| anyhow!("the traffic generator's thread panicked"))?
}

/// The counters at the start or the end of the measured interval.
struct Snapshot {
    relay_cpu: Nanos,
    kernel_thread_cpu: Nanos,
    packets_sent: u64,
}

/// Sends traffic for the warm-up and the measured interval, and then waits for outstanding packets.
fn drive(
    testbed: &Testbed,
    started_relay: &StartedRelay,
    endpoints: &mut dyn TrafficEndpoints,
    topology: Topology,
    mut sinks: Sinks,
) -> Result<Trial> {
    let workload = testbed.workload;
    let fan_out = topology.fan_out();
    let kernel_time = || testbed.link.as_ref().map_or(Ok(0), |link| cpu_time(link.kernel_thread));
    let tick = endpoints.send_interval().max(1);
    let start = unix_time() + 10 * MILLISECOND;
    let mut talkers = Talkers::new(&workload.voice, topology, start);
    sinks.measure_from = start + WARM_UP;
    let mut next_read = start;
    let mut snapshots = Vec::new();
    for until in [sinks.measure_from, sinks.measure_from + nanos(workload.duration)] {
        talkers.lag_us.reset();
        loop {
            let now = unix_time();
            if now >= until {
                break;
            }
            let latest_tick = now - now % tick;
            talkers.send_due(now, latest_tick, endpoints, &started_relay.listen)?;
            if now >= next_read {
                // When many packets are unread, more are read at once, so that reading keeps up
                // with sending.
                let unread = (talkers.sent * fan_out).saturating_sub(sinks.ordinary.count);
                let is_behind = unread > 8 * topology.calls as u64;
                let time_to_next_read = endpoints
                    .read_some(is_behind, &mut |sink, datagram, at| {
                        sinks.receive(sink, datagram, at, &talkers)
                    })?;
                next_read += time_to_next_read;
            }
        }
        let relay_cpu = started_relay.cpu_time()?;
        let kernel_thread_cpu = kernel_time()?;
        snapshots.push(Snapshot { relay_cpu, kernel_thread_cpu, packets_sent: talkers.sent });
    }
    let (before, after) = (&snapshots[0], &snapshots[1]);
    let relay_cpu = (after.relay_cpu - before.relay_cpu) as f64;
    let kernel_thread_cpu = (after.kernel_thread_cpu - before.kernel_thread_cpu) as f64;
    let packets_generated = (after.packets_sent - before.packets_sent) as f64;
    let (resident_kib, anonymous_kib) = started_relay.memory_kib()?;
    let mut delivered = 0;
    let mut last_progress = unix_time();
    let expected = talkers.sent * fan_out;
    // The emergency call goes to one bearer and to its members.
    let expected_in_emergency = talkers.sent_in_emergency * (1 + EMERGENCY_MEMBERS as u64);
    while (delivered < expected || sinks.emergency.count < expected_in_emergency)
        && unix_time() < last_progress + DRAIN_TIMEOUT
    {
        // Sending has ended, so read as much as possible at once.
        let is_behind = true;
        endpoints.read_some(is_behind, &mut |sink, datagram, at| {
            sinks.receive(sink, datagram, at, &talkers)
        })?;
        let so_far = sinks.ordinary.count + endpoints.counted_unread()?;
        if so_far > delivered {
            delivered = so_far;
            last_progress = unix_time();
        }
    }
    // Estimate how many packets of the measured interval were delivered. The CPU time is divided by
    // that number, so that a relay cannot look cheaper by dropping packets.
    let packets_delivered =
        packets_generated * fan_out as f64 * delivered as f64 / expected.max(1) as f64;
    Ok(Trial {
        expected,
        expected_in_emergency,
        emergency: sinks.emergency,
        delivered,
        wrong: sinks.wrong,
        cpu_ns_per_packet: (relay_cpu + kernel_thread_cpu) / packets_delivered.max(1.0),
        kernel_thread_ns_per_packet: kernel_thread_cpu / packets_delivered.max(1.0),
        resident_kib,
        anonymous_kib,
        generator_lag_us: talkers.lag_us.value_at_quantile(0.99),
        generator_was_the_limit: talkers.lag_us.value_at_quantile(0.5) > MAX_GENERATOR_LAG_US
            || endpoints.dropped() > 0,
        latency_us: sinks.ordinary.latency_us,
        trace: sinks.trace,
    })
}
