//! `mb2u bench`: measures the packet path, and prints the results.

use super::bench_control::{ControlFlags, SharedFlags};
use super::flags::{TuningFlags, WorkerFlags, seconds, write_json};
use super::outputs::Outputs;
use super::text::{count, table};
use crate::capture::{Classifier, Flows, Input};
use crate::tools::Voice;
use crate::tools::bench::{self, Emergency, Measurement, Network, Relay, Results, Workload};
use crate::tools::report::Page;
use anyhow::{Result, ensure};
use std::io::Write;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

/// The most members in all calls together, which keeps the generated configuration file within its size limits.
const MAX_MEMBERS: usize = 200_000;

#[derive(clap::Args)]
pub(super) struct Bench {
    /// A capture whose longest RTP stream is sent in every call [default: synthetic AMR-WB with pauses]
    #[arg(value_name = "IN")]
    input: Option<PathBuf>,
    /// The number of calls. Each has its own timing offset, SSRC and key
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u16).range(1..=48_000))]
    calls: u16,
    /// The number of calls per bearer
    #[arg(long, value_name = "N", default_value_t = 25, value_parser = clap::value_parser!(u16).range(1..=4000))]
    calls_per_bearer: u16,
    /// Send each call by unicast to this many members, instead of on a bearer
    #[arg(long, value_name = "N", conflicts_with_all = ["peer", "forwarder_calls", "calls_per_bearer"], value_parser = clap::value_parser!(u16).range(1..=4096))]
    members: Option<u16>,
    /// Add an emergency call with its own bearer and ten members, and measure its loss and delay
    #[arg(long)]
    emergency: bool,
    /// Send synthetic speech without pauses: 50 packets per second in each call
    #[arg(long, conflicts_with = "input")]
    no_silence: bool,
    /// Give each call its own UDP port, instead of one port for all calls
    #[arg(long)]
    port_per_call: bool,
    /// Run across a veth link between two network namespaces, with the sidecar on AF_XDP; needs root
    #[arg(long, conflicts_with = "peer")]
    veth: bool,
    /// With --veth, make the sidecar use UDP sockets instead of AF_XDP
    #[arg(long, requires = "veth")]
    sockets: bool,
    /// The number of calls for the baseline UDP forwarder, if it cannot carry as many as mb2u [default: --calls]
    #[arg(long, value_name = "N", conflicts_with = "alone", value_parser = clap::value_parser!(u16).range(1..=48_000))]
    forwarder_calls: Option<u16>,
    /// How long each run is measured, in seconds
    #[arg(long, value_name = "SECONDS", default_value = "3", value_parser = seconds)]
    duration: Duration,
    /// The number of runs of each relay (mb2u, a baseline or a peer). The relays take turns
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// Also search for the highest number of calls that each relay carries without loss
    #[arg(long)]
    search: bool,
    /// Measure only mb2u, without the baseline relays
    #[arg(long, conflicts_with = "peer")]
    alone: bool,
    /// Also measure another relay, which COMMAND starts; docs/performance.md describes the protocol
    #[arg(long, value_name = "NAME=COMMAND", value_parser = peer)]
    peer: Vec<(String, String)>,
    /// Take [runtime], [timers], keep_days in [history], and the first bearer's tuning from this configuration file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
    /// Write the results as JSON to this file
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Write an HTML report with plots to this file
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    workers: WorkerFlags,
    #[command(flatten)]
    tuning: TuningFlags,
    #[command(flatten)]
    control: ControlFlags,
}

/// Runs a baseline relay for `mb2u bench`.
#[derive(clap::Args)]
pub(super) struct Forward {
    address: IpAddr,
    /// Relay packets in batches, waiting up to this many microseconds, instead of one at a time
    #[arg(long)]
    batch_us: Option<u64>,
    #[arg(long, requires = "batch_us")]
    port_per_call: bool,
    #[arg(long, requires = "batch_us")]
    to_members: bool,
}

impl Forward {
    pub fn run(self) -> Result<()> {
        let Self { address, port_per_call, to_members, .. } = self;
        match self.batch_us.map(Duration::from_micros) {
            Some(time) => bench::relay_in_batches(address, time, port_per_call, to_members),
            None => bench::forward(address),
        }
    }
}

/// Parses a value of `--peer` into the name and the command.
fn peer(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(name, command)| (name.into(), command.into()))
        .ok_or("write NAME=COMMAND")
}

impl Bench {
    pub fn run(self, out: &mut dyn Write) -> Result<()> {
        if self.control.is_selected() {
            let Self { duration, rounds, json, report, .. } = self;
            let shared = SharedFlags { duration, rounds, json, report };
            return self.control.run(shared, out);
        }
        let members = usize::from(self.calls) * usize::from(self.members.unwrap_or(0));
        if members > MAX_MEMBERS {
            let problem = format!(
                "--calls {} with --members makes {members} members, and the limit is {MAX_MEMBERS}; use fewer calls",
                self.calls
            );
            return Err(super::Usage(problem).into());
        }
        crate::sys::raise_open_file_limit()?;
        let voice = match &self.input {
            Some(path) => {
                let input = Input::open(path)?;
                let packets = Classifier::new(input.read()?, Flows::default());
                Voice::from_capture(packets)?
            }
            None => Voice::synthetic(!self.no_silence),
        };
        let workload = Workload {
            network: match (self.veth, self.sockets) {
                (false, _) => Network::Loopback,
                (true, true) => Network::VethWithSockets,
                (true, false) => Network::VethWithXdp,
            },
            forwarder_calls: self.forwarder_calls.map(usize::from),
            voice,
            calls_per_bearer: self.calls_per_bearer.into(),
            members_per_call: self.members.unwrap_or(0).into(),
            has_emergency: self.emergency,
            port_per_call: self.port_per_call,
            duration: self.duration,
            profile: self.config.clone(),
            overrides: self.tuning.overrides_with(&self.workers),
        };
        let peers = self.peer.into_iter().map(|(name, command)| Relay::Peer { name, command });
        let baseline = if self.members.is_some() { Relay::SendmmsgLoop } else { Relay::Batching };
        // The sidecar comes first, so its measurement is `results.relays[0]`.
        let mut relays = vec![Relay::Sidecar];
        if !self.alone && self.members.is_none() {
            relays.push(Relay::Forwarder);
        }
        relays.extend(peers);
        if !self.alone {
            relays.push(baseline);
        }
        let results =
            bench::run(&workload, &relays, self.calls.into(), self.rounds.into(), self.search)?;
        let summary = summarize(&results);
        let mut outputs = Outputs::new([self.input.as_ref(), self.config.as_ref()]);
        if let Some(path) = &self.report {
            outputs.write(path, |file| write_json(file, &results))?;
        }
        if let Some(path) = &self.html {
            let result = &headline(&results);
            let Results { trace, relays, .. } = &results;
            let octets = &<_>::default();
            let page =
                Page { title: "mb2u bench", result, summary: &summary, trace, relays, octets };
            outputs.write(path, |file| page.write(file))?;
        }
        outputs.commit()?;
        if self.json {
            write_json(out, &results)?
        } else {
            out.write_all(summary.as_bytes())?
        }
        let sidecar = &results.relays[0];
        // A burst of losses longer than `loss_burst` can corrupt a ROHC context, so wrong packets are tolerated only
        // when even more were lost.
        ensure!(
            sidecar.wrong == 0 || sidecar.lost > sidecar.wrong,
            "{} packets arrived with wrong contents",
            sidecar.wrong
        );
        Ok(())
    }
}

/// Returns the main result in one sentence, for the top of the HTML report.
fn headline(results: &Results) -> String {
    let sidecar = &results.relays[0];
    let ratio_and_baseline = sidecar.cpu_against_baseline.zip(results.baseline.as_ref());
    let comparison = ratio_and_baseline.map(|(ratio, name)| {
        format!(", {ratio:.2} times that of a {name} that only forwards packets")
    });
    format!(
        "With {} calls, mb2u takes {:.2} µs of CPU time per packet{}, and loses {}.",
        count(results.calls as u64),
        sidecar.cpu_ns_per_packet / 1000.0,
        comparison.unwrap_or_default(),
        if sidecar.lost == 0 {
            "none".into()
        } else {
            format!("{} of {}", count(sidecar.lost), count(sidecar.sent))
        }
    )
}

fn summarize(results: &Results) -> String {
    let Results { calls_per_bearer, batch_us, workers, rounds, seconds, .. } = results;
    let audience = match results.members {
        0 => format!("{calls_per_bearer} calls per bearer"),
        members => format!("each to {} members", count(members as u64)),
    };
    let mut text = format!(
        "{} calls, {} packets/s, {audience}, {}, batch_us {batch_us}, workers {workers}, {rounds} x {seconds} s\n\n",
        count(results.calls as u64),
        count(results.packets_per_second.round() as u64),
        if results.port_per_call { "one port per call" } else { "one shared port" },
    );
    let row = |relay: &Measurement| {
        let latency = relay.latency_us;
        let [p50, p99, p999, max] = [latency.p50, latency.p99, latency.p999, latency.max]
            .map(|us| format!("{:.2}", us as f64 / 1000.0));
        let cpu = format!("{:.2}", relay.cpu_ns_per_packet / 1000.0);
        let cpu_ratio =
            relay.cpu_against_baseline.map_or("-".into(), |ratio| format!("{ratio:.2}"));
        [
            relay.relay.clone(),
            count(relay.delivered),
            count(relay.lost),
            cpu,
            cpu_ratio,
            p50,
            p99,
            p999,
            max,
            format!("{:.1}", relay.resident_kib as f64 / 1024.0),
        ]
    };
    text += &table(
        [
            "relay",
            "delivered",
            "lost",
            "CPU us",
            "CPU ratio",
            "p50 ms",
            "p99 ms",
            "p99.9 ms",
            "max ms",
            "RSS MiB",
        ],
        1,
        results.relays.iter().map(row),
    );
    text += &format!("\nmb2u uses {} bytes of memory per call.\n", count(results.octets_per_call));
    if let Some(baseline) = &results.baseline {
        text += &format!(
            "CPU time is per delivered datagram. The CPU ratio compares it with that of the {baseline}.\n"
        );
    }
    if let Some(Emergency { delivered, lost, latency_us }) = &results.relays[0].emergency {
        let [p50, p999, max] =
            [latency_us.p50, latency_us.p999, latency_us.max].map(|us| us as f64 / 1000.0);
        text += &format!(
            "The emergency call lost {} of {} datagrams. Its latency was {p50:.2} ms at p50, {p999:.2} ms at p99.9 \
             and {max:.2} ms at most.\n",
            count(*lost),
            count(delivered + lost)
        );
    }
    if results.forwarder_calls != results.calls {
        text += &format!(
            "The forwarder was measured with {} calls.\n",
            count(results.forwarder_calls as u64)
        );
    }
    if results.network != Network::Loopback {
        let io = if results.network == Network::VethWithXdp { "AF_XDP" } else { "sockets" };
        let kernel_times = results.relays.iter().map(|relay| {
            format!("{:.2} us for {}", relay.kernel_thread_ns_per_packet / 1000.0, relay.relay)
        });
        text += &format!(
            "Across veth, with mb2u on {io}. CPU time includes the kernel's receive processing: {}.\n",
            kernel_times.collect::<Vec<_>>().join(", ")
        );
    }
    for relay in &results.relays {
        if relay.generator_was_the_limit {
            text += &format!(
                "With {}, the traffic generator was the limit: it fell behind, so the relay did not cause all of the \
                 loss and latency.\n",
                relay.relay
            );
        }
        if let Some(capacity) = &relay.capacity {
            let (bound, why) = if capacity.generator_was_the_limit {
                ("at least ", "; at that load the traffic generator was the limit")
            } else {
                ("", "")
            };
            text += &format!(
                "{} carries {bound}{} calls with no loss{why}.\n",
                relay.relay,
                count(capacity.calls as u64)
            );
        }
    }
    if results.shares_a_core {
        text += "The traffic generator shared a core with the relays, so latency and capacity are worse than on \
            separate cores.\n";
    }
    text
}
