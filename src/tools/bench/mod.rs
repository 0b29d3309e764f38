//! The benchmark: N calls against the sidecar in another process, and against other relays in
//! turn, so that their ratios hold on a machine whose speed drifts.

mod far_end;
mod forwarder;
mod loopback;
mod relay;
mod sink;
mod talkers;
mod trial;
mod veth;

pub(crate) use forwarder::forward;
pub(crate) use relay::Relay;

use super::Voice;
use super::report::Trace;
use crate::config::Overrides;
use crate::runtime::{Percentiles, usable_cores};
use anyhow::Result;
use far_end::FarEnd;
use hdrhistogram::Histogram;
use serde::Serialize;
use std::path::PathBuf;
use std::time::Duration;
use trial::Trial;
use veth::{Link, VethEnd};

/// A relay that is this far behind at p99 is not holding its load, though buffers hide the loss.
const FALLING_BEHIND_US: u64 = 50_000;
/// The search ends when it has the limit to within this share.
const RESOLUTION: f64 = 0.05;
const MOST_CALLS: usize = 48_000;

/// What lies between the generator and the relay.
#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Network {
    Loopback,
    VethWithSockets,
    /// The forwarder still uses sockets.
    VethWithXdp,
}

pub(crate) struct Workload {
    pub network: Network,
    /// The forwarder's own load, for when it cannot carry the sidecar's.
    pub forwarder_calls: Option<usize>,
    pub voice: Voice,
    pub calls_per_bearer: usize,
    pub port_per_call: bool,
    pub duration: Duration,
    /// Whose `[runtime]` and `[timers]`, and whose first bearer's tuning, the sidecar takes.
    pub profile: Option<PathBuf>,
    pub overrides: Overrides,
}

/// The core of the generator, and those of the relay.
struct Cores {
    generator: usize,
    relay: Vec<usize>,
}

/// What all trials have in common.
struct Stand<'a> {
    workload: &'a Workload,
    cores: Cores,
    /// Unless it is loopback.
    link: Option<Link>,
}

impl Stand<'_> {
    fn far_end(&self, bearers: usize) -> Result<Box<dyn FarEnd>> {
        Ok(match &self.link {
            Some(link) => Box::new(VethEnd::open(link, bearers)?),
            None => Box::new(loopback::Loopback::open(bearers)?),
        })
    }
}

#[derive(Serialize)]
pub(crate) struct Measurement {
    pub relay: String,
    pub sent: u64,
    pub delivered: u64,
    pub lost: u64,
    /// Packets that failed decompression or, of one in 64, differed after decryption.
    pub wrong: u64,
    /// All of the process's CPU, and across veth the receiving kernel thread's: the median of the
    /// rounds.
    pub cpu_ns_per_packet: f64,
    /// That thread's part of it.
    pub kernel_thread_ns_per_packet: f64,
    /// The median of the rounds' ratios.
    pub cpu_against_forwarder: Option<f64>,
    pub resident_kib: u64,
    /// From the time each packet was due to its arrival, over all rounds.
    pub latency_us: Percentiles,
    /// How late the generator sent, at p99, in its worst round.
    pub generator_lag_us: u64,
    pub generator_was_the_limit: bool,
    pub capacity: Option<Capacity>,
    #[serde(skip)]
    pub latency_histogram: Histogram<u64>,
}

#[derive(Serialize)]
pub(crate) struct Capacity {
    /// The most calls that it held with no loss.
    pub calls: usize,
    /// Then `calls` is a lower bound.
    pub generator_was_the_limit: bool,
}

#[derive(Serialize)]
pub(crate) struct Results {
    pub network: Network,
    pub calls: usize,
    pub forwarder_calls: usize,
    pub packets_per_second: f64,
    pub calls_per_bearer: usize,
    pub port_per_call: bool,
    pub batch_us: u32,
    pub workers: usize,
    pub rounds: usize,
    pub seconds: f64,
    /// The sidecar's resident memory over that of one with no calls.
    pub octets_per_call: u64,
    pub shares_a_core: bool,
    /// The sidecar, the plain forwarder, and any peers.
    pub relays: Vec<Measurement>,
    #[serde(skip)]
    pub trace: Trace,
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}

/// `relays` start with the sidecar, and any second one is the forwarder.
pub(crate) fn run(
    workload: &Workload,
    relays: &[Relay],
    calls: usize,
    rounds: usize,
    search: bool,
) -> Result<Results> {
    let (usable, runtime) = (usable_cores(), relay::tuning(workload)?.runtime);
    let workers = runtime.workers.unwrap_or(1).min(usable.len()).max(1);
    let relay =
        runtime.cores.unwrap_or_else(|| usable.iter().rev().take(workers).copied().collect());
    let generator = usable.iter().copied().find(|core| !relay.contains(core)).unwrap_or(relay[0]);
    let link = (workload.network != Network::Loopback).then(|| Link::new(relay[0])).transpose()?;
    let stand = Stand { workload, cores: Cores { generator, relay }, link };
    let forwarder_calls = workload.forwarder_calls.unwrap_or(calls);
    let calls_for =
        |it: &Relay| if matches!(it, Relay::Forwarder) { forwarder_calls } else { calls };
    let mut trials: Vec<Vec<Trial>> = relays.iter().map(|_| Vec::new()).collect();
    for round in 1..=rounds {
        for (relay, trials) in relays.iter().zip(&mut trials) {
            tracing::info!("round {round} of {rounds}: {}", relay.name());
            trials.push(trial::run(&stand, relay, calls_for(relay))?);
        }
    }
    let mut measurements: Vec<_> =
        relays.iter().zip(&trials).map(|(relay, own)| measure(relay, own, trials.get(1))).collect();
    for (relay, measurement) in relays.iter().zip(&mut measurements).filter(|_| search) {
        measurement.capacity = Some(find_capacity(&stand, relay, calls_for(relay))?);
    }
    let (_, empty) = relay::start(&stand, &Relay::Sidecar, &*stand.far_end(0)?, 0)?.memory_kib()?;
    let cores = &stand.cores;
    Ok(Results {
        network: workload.network,
        calls,
        forwarder_calls,
        packets_per_second: workload.voice.packets_per_second() * calls as f64,
        calls_per_bearer: workload.calls_per_bearer,
        port_per_call: workload.port_per_call,
        batch_us: runtime.batch_us,
        workers: cores.relay.len(),
        rounds,
        seconds: workload.duration.as_secs_f64(),
        octets_per_call: trials[0][0].anonymous_kib.saturating_sub(empty) * 1024 / calls as u64,
        shares_a_core: cores.relay.contains(&cores.generator),
        relays: measurements,
        trace: trials[0][0].trace.clone(),
    })
}

fn measure(relay: &Relay, trials: &[Trial], forwarder: Option<&Vec<Trial>>) -> Measurement {
    let total = |count: fn(&Trial) -> u64| trials.iter().map(count).sum::<u64>();
    let mut latency_histogram = crate::runtime::latency_histogram();
    trials.iter().for_each(|trial| latency_histogram += &trial.latency_us);
    Measurement {
        relay: relay.name().into(),
        sent: total(|trial| trial.sent),
        delivered: total(|trial| trial.delivered),
        lost: total(Trial::lost),
        wrong: total(|trial| trial.wrong),
        cpu_ns_per_packet: median(trials.iter().map(|trial| trial.cpu_ns_per_packet).collect()),
        kernel_thread_ns_per_packet: median(
            trials.iter().map(|it| it.kernel_thread_ns_per_packet).collect(),
        ),
        cpu_against_forwarder: forwarder.map(|forwarder| {
            let ratio =
                |(own, base): (&Trial, &Trial)| own.cpu_ns_per_packet / base.cpu_ns_per_packet;
            median(trials.iter().zip(forwarder).map(ratio).collect())
        }),
        resident_kib: trials.iter().map(|trial| trial.resident_kib).max().unwrap_or(0),
        latency_us: Percentiles::of(&latency_histogram),
        generator_lag_us: trials.iter().map(|trial| trial.generator_lag_us).max().unwrap_or(0),
        generator_was_the_limit: trials.iter().any(|trial| trial.generator_was_the_limit),
        capacity: None,
        latency_histogram,
    }
}

/// Doubles the calls until they fail, and then halves the difference.
fn find_capacity(stand: &Stand, relay: &Relay, first: usize) -> Result<Capacity> {
    let (mut held, mut failed, mut generator_was_the_limit) = (0, None, true);
    let mut calls = first;
    while calls > held
        && failed.is_none_or(|failed| (failed - held) as f64 > RESOLUTION * failed as f64)
    {
        let holds = |trial: &Trial| {
            trial.lost() == 0
                && !trial.generator_was_the_limit
                && trial.latency_us.value_at_quantile(0.99) < FALLING_BEHIND_US
        };
        // One failure may be a pause of the whole machine.
        let mut trial = trial::run(stand, relay, calls)?;
        if !holds(&trial) {
            trial = trial::run(stand, relay, calls)?;
        }
        tracing::info!(
            calls,
            lost = trial.lost(),
            generator_lag_us = trial.generator_lag_us,
            "{} {}",
            relay.name(),
            if holds(&trial) { "holds" } else { "does not hold" }
        );
        if holds(&trial) {
            held = calls;
        } else {
            (failed, generator_was_the_limit) = (Some(calls), trial.generator_was_the_limit);
        }
        calls = failed.map_or((2 * held).min(MOST_CALLS), |failed| (held + failed) / 2);
    }
    Ok(Capacity { calls: held, generator_was_the_limit })
}
