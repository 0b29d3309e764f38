//! The packet path benchmark. It sends the traffic of many calls through one relay at a time, and
//! compares the relays' CPU time, latency and loss. A relay is a program under test, in a process
//! of its own: the sidecar, one of the three [`baselines`], or an external program.
//!
//! A trial runs one relay with one number of calls, and a round is one trial of each relay. Taking
//! turns keeps the ratios between the relays valid on a machine whose speed drifts.
//!
//! The "batching baseline" is the batching relay or, if the calls have members, the `sendmmsg`
//! loop. The third baseline is the plain forwarder.

mod baselines;
pub(crate) mod control;
mod endpoints;
mod loopback;
mod process;
mod relay;
mod search;
mod sidecar;
mod sink;
mod talkers;
mod topology;
mod trial;
mod veth;

pub(crate) use baselines::{forward, relay_in_batches};
pub(crate) use relay::Relay;

use super::Voice;
use super::report::Trace;
use crate::config::Overrides;
use crate::runtime::{Percentiles, usable_cores};
use anyhow::Result;
use endpoints::TrafficEndpoints;
use hdrhistogram::Histogram;
use serde::Serialize;
use std::path::PathBuf;
use std::time::Duration;
use topology::Topology;
use trial::Trial;
use veth::{Link, VethEndpoints};

/// The kind of link between the traffic generator and the relay.
#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Network {
    Loopback,
    VethWithSockets,
    /// The sidecar uses AF_XDP. The other relays still use sockets.
    VethWithXdp,
}

/// The traffic to generate, and the settings of the sidecar that carries it.
pub(crate) struct Workload {
    pub network: Network,
    /// The number of calls for the plain forwarder, if it cannot carry as many as the other relays.
    pub forwarder_calls: Option<usize>,
    pub voice: Voice,
    pub calls_per_bearer: usize,
    /// Selects broadcast or unicast. With zero, each ordinary call is sent on a bearer. Otherwise
    /// each ordinary call is sent by unicast to this many members, and has no bearer.
    pub members_per_call: usize,
    /// Whether the sidecar also carries an emergency call.
    pub has_emergency: bool,
    /// Whether each call has its own listening port, instead of one port for all calls.
    pub port_per_call: bool,
    /// The measured time of each trial, which excludes the warm-up.
    pub duration: Duration,
    /// A configuration file from which the sidecar takes `[runtime]`, `[timers]` and the settings
    /// of the first bearer.
    pub profile: Option<PathBuf>,
    pub overrides: Overrides,
}

impl Workload {
    /// Returns the number of calls to send through `relay`, in a benchmark of `calls` calls.
    fn calls_for(&self, relay: &Relay, calls: usize) -> usize {
        match relay {
            Relay::Forwarder => self.forwarder_calls.unwrap_or(calls),
            _ => calls,
        }
    }
}

/// The CPU cores of the traffic generator and of the relay.
struct Cores {
    generator: usize,
    relay: Vec<usize>,
}

/// The setup that all trials share.
struct Testbed<'a> {
    workload: &'a Workload,
    cores: Cores,
    batch_us: u32,
    /// The veth link, or `None` for loopback.
    link: Option<Link>,
}

impl<'a> Testbed<'a> {
    /// Assigns the CPU cores, and creates the veth link if the workload needs one.
    fn new(workload: &'a Workload) -> Result<Self> {
        let usable = usable_cores();
        let runtime = sidecar::load_profile(workload)?.runtime;
        let workers = runtime.workers.unwrap_or(1).min(usable.len()).max(1);
        let relay_cores =
            runtime.cores.unwrap_or_else(|| usable.iter().rev().take(workers).copied().collect());
        let generator = usable
            .iter()
            .copied()
            .find(|core| !relay_cores.contains(core))
            .unwrap_or(relay_cores[0]);
        // The packets that the relay sends to members are received on the generator's core.
        // Discarding them on the relay's core would cost more than sending them by AF_XDP does.
        let receive_core = (workload.members_per_call > 0).then_some(generator);
        let is_veth = workload.network != Network::Loopback;
        let link = if is_veth { Some(Link::new(relay_cores[0], receive_core)?) } else { None };
        let cores = Cores { generator, relay: relay_cores };
        Ok(Self { workload, cores, batch_us: runtime.batch_us, link })
    }

    fn open_endpoints(&self, topology: Topology) -> Result<Box<dyn TrafficEndpoints>> {
        Ok(match &self.link {
            Some(link) => Box::new(VethEndpoints::open(link, topology)?),
            None => Box::new(loopback::Loopback::open(topology.sink_count())?),
        })
    }
}

/// The results of one relay, over all rounds.
#[derive(Serialize)]
pub(crate) struct Measurement {
    pub relay: String,
    /// The number of packets that the relay should have sent: one for each generated packet and
    /// each of its destinations.
    pub sent: u64,
    pub delivered: u64,
    pub lost: u64,
    /// The number of corrupt packets, which could not be decoded or differed from the original
    /// after decryption. Only one packet in 64 is decrypted.
    pub wrong: u64,
    /// The CPU time per delivered packet, as the median of the rounds. The time includes all
    /// threads of the relay's process and, on veth, the kernel thread that receives the relay's
    /// input.
    pub cpu_ns_per_packet: f64,
    /// The receiving kernel thread's part of `cpu_ns_per_packet`.
    pub kernel_thread_ns_per_packet: f64,
    /// A ratio: this relay's CPU time per packet divided by the plain forwarder's, as the median of
    /// the rounds.
    pub cpu_against_forwarder: Option<f64>,
    /// A ratio: this relay's CPU time per packet divided by the batching baseline's (see
    /// [`Results::baseline`]), as the median of the rounds.
    pub cpu_against_baseline: Option<f64>,
    /// The relay's resident memory, in the round in which it was largest.
    pub resident_kib: u64,
    /// The time from when each packet was due to be sent until it arrived, over all rounds.
    pub latency_us: Percentiles,
    /// How late the generator sent its packets: the 99th percentile, in the worst round.
    pub generator_lag_us: u64,
    /// Whether, in any round, the generator could not send or read the traffic fast enough.
    pub generator_was_the_limit: bool,
    /// The result of the search for the largest number of calls, if a search was requested.
    pub capacity: Option<Capacity>,
    /// The results of the emergency call. `sent`, `delivered`, `lost` and `latency_us` cover only
    /// the ordinary calls.
    pub emergency: Option<Emergency>,
    #[serde(skip)]
    pub latency_histogram: Histogram<u64>,
}

/// The delivery of the emergency call's speech, on its bearer and to its members.
#[derive(Serialize)]
pub(crate) struct Emergency {
    pub delivered: u64,
    pub lost: u64,
    /// The time from when each packet was sent until it arrived.
    pub latency_us: Percentiles,
}

#[derive(Serialize)]
pub(crate) struct Capacity {
    /// The largest number of calls that the relay carried without loss.
    pub calls: usize,
    /// Whether the search ended at a limit of the benchmark, and not of the relay. If so, `calls`
    /// is a lower bound.
    pub generator_was_the_limit: bool,
}

#[derive(Serialize)]
pub(crate) struct Results {
    pub network: Network,
    pub calls: usize,
    pub forwarder_calls: usize,
    pub packets_per_second: f64,
    pub calls_per_bearer: usize,
    /// The number of members per call, or zero if the calls are sent on bearers.
    pub members: usize,
    pub port_per_call: bool,
    pub batch_us: u32,
    pub workers: usize,
    pub rounds: usize,
    /// The measured time of each trial.
    pub seconds: f64,
    /// The sidecar's resident anonymous memory per call, after subtracting that of a sidecar with
    /// no calls.
    pub octets_per_call: u64,
    /// Whether the generator had to run on one of the relay's cores.
    pub shares_a_core: bool,
    /// The name of the batching baseline (the batching relay or the `sendmmsg` loop), if it was
    /// measured.
    pub baseline: Option<String>,
    /// The results of the sidecar, the plain forwarder, any external relays, and the batching
    /// baseline.
    pub relays: Vec<Measurement>,
    #[serde(skip)]
    pub trace: Trace,
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}

/// Runs the benchmark. The first of `relays` must be the sidecar. With `search`, it also finds the
/// largest number of calls that each relay can carry.
pub(crate) fn run(
    workload: &Workload,
    relays: &[Relay],
    calls: usize,
    rounds: usize,
    search: bool,
) -> Result<Results> {
    let testbed = Testbed::new(workload)?;
    let trials = run_rounds(&testbed, relays, calls, rounds)?;
    let mut measurements = summarize_and_compare(relays, &trials);
    if search {
        for (relay, measurement) in relays.iter().zip(&mut measurements) {
            let starting_calls = workload.calls_for(relay, calls);
            measurement.capacity = Some(search::find_capacity(&testbed, relay, starting_calls)?);
        }
    }
    let idle_anonymous_kib = measure_idle_anonymous_kib(&testbed)?;
    let first_sidecar_trial = &trials[0][0];
    let kib_for_calls = first_sidecar_trial.anonymous_kib.saturating_sub(idle_anonymous_kib);
    let cores = &testbed.cores;
    Ok(Results {
        network: workload.network,
        calls,
        forwarder_calls: workload.calls_for(&Relay::Forwarder, calls),
        packets_per_second: workload.voice.packets_per_second() * calls as f64,
        calls_per_bearer: workload.calls_per_bearer,
        members: workload.members_per_call,
        port_per_call: workload.port_per_call,
        batch_us: testbed.batch_us,
        workers: cores.relay.len(),
        rounds,
        seconds: workload.duration.as_secs_f64(),
        octets_per_call: kib_for_calls * 1024 / calls as u64,
        shares_a_core: cores.relay.contains(&cores.generator),
        baseline: find_batching_baseline(relays).map(|index| relays[index].name().into()),
        relays: measurements,
        trace: first_sidecar_trial.trace.clone(),
    })
}

/// Runs all rounds. Returns the trials, indexed by relay and then by round.
fn run_rounds(
    testbed: &Testbed,
    relays: &[Relay],
    calls: usize,
    rounds: usize,
) -> Result<Vec<Vec<Trial>>> {
    let mut trials_by_relay: Vec<Vec<Trial>> = relays.iter().map(|_| Vec::new()).collect();
    for round in 1..=rounds {
        for (relay, trials) in relays.iter().zip(&mut trials_by_relay) {
            tracing::info!("round {round} of {rounds}: {}", relay.name());
            trials.push(trial::run(testbed, relay, testbed.workload.calls_for(relay, calls))?);
        }
    }
    Ok(trials_by_relay)
}

/// Returns the index of the batching relay or of the `sendmmsg` loop, if `relays` has either.
fn find_batching_baseline(relays: &[Relay]) -> Option<usize> {
    relays.iter().position(|relay| matches!(relay, Relay::Batching | Relay::SendmmsgLoop))
}

/// Summarizes each relay's trials, and adds the ratios of its CPU time to that of the plain
/// forwarder and of the batching baseline.
fn summarize_and_compare(relays: &[Relay], trials: &[Vec<Trial>]) -> Vec<Measurement> {
    let forwarder = relays.iter().position(|relay| matches!(relay, Relay::Forwarder));
    let batching_baseline = find_batching_baseline(relays);
    let summarize = |(relay, own): (&Relay, &Vec<Trial>)| Measurement {
        cpu_against_forwarder: forwarder.map(|other| cpu_ratio(own, &trials[other])),
        cpu_against_baseline: batching_baseline.map(|other| cpu_ratio(own, &trials[other])),
        ..summarize_trials(relay, own)
    };
    relays.iter().zip(trials).map(summarize).collect()
}

/// Starts a sidecar with no calls, and returns its resident anonymous memory.
fn measure_idle_anonymous_kib(testbed: &Testbed) -> Result<u64> {
    let calls = 0;
    let has_emergency = false;
    let no_calls = Topology::new(testbed.workload, calls, has_emergency);
    let endpoints = testbed.open_endpoints(no_calls)?;
    let idle_sidecar = sidecar::start(testbed, &*endpoints, no_calls)?;
    let (_, anonymous_kib) = idle_sidecar.memory_kib()?;
    Ok(anonymous_kib)
}

/// Divides the CPU time per packet of `trials` by that of `others`, round by round, and returns the
/// median.
fn cpu_ratio(trials: &[Trial], others: &[Trial]) -> f64 {
    let ratio = |(own, other): (&Trial, &Trial)| own.cpu_ns_per_packet / other.cpu_ns_per_packet;
    median(trials.iter().zip(others).map(ratio).collect())
}

/// Sums up the emergency call's results. Returns `None` if there was no emergency call.
fn summarize_emergency(trials: &[Trial]) -> Option<Emergency> {
    let (mut expected, mut delivered) = (0, 0);
    let mut latency_us = crate::runtime::latency_histogram();
    for trial in trials {
        expected += trial.expected_in_emergency;
        delivered += trial.emergency.count;
        latency_us += &trial.emergency.latency_us;
    }
    let lost = expected.saturating_sub(delivered);
    (expected > 0).then(|| Emergency { delivered, lost, latency_us: Percentiles::of(&latency_us) })
}

/// Combines one relay's trials. The CPU ratios and the capacity are left for the caller to fill in.
fn summarize_trials(relay: &Relay, trials: &[Trial]) -> Measurement {
    let total = |count: fn(&Trial) -> u64| trials.iter().map(count).sum::<u64>();
    let mut latency_histogram = crate::runtime::latency_histogram();
    for trial in trials {
        latency_histogram += &trial.latency_us;
    }
    Measurement {
        relay: relay.name().into(),
        sent: total(|trial| trial.expected),
        delivered: total(|trial| trial.delivered),
        lost: total(Trial::lost),
        wrong: total(|trial| trial.wrong),
        cpu_ns_per_packet: median(trials.iter().map(|trial| trial.cpu_ns_per_packet).collect()),
        kernel_thread_ns_per_packet: median(
            trials.iter().map(|trial| trial.kernel_thread_ns_per_packet).collect(),
        ),
        cpu_against_forwarder: None,
        cpu_against_baseline: None,
        resident_kib: trials.iter().map(|trial| trial.resident_kib).max().unwrap_or(0),
        latency_us: Percentiles::of(&latency_histogram),
        generator_lag_us: trials.iter().map(|trial| trial.generator_lag_us).max().unwrap_or(0),
        generator_was_the_limit: trials.iter().any(|trial| trial.generator_was_the_limit),
        capacity: None,
        emergency: summarize_emergency(trials),
        latency_histogram,
    }
}
