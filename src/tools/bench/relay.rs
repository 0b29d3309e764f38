//! The kinds of relay that can be measured, and the code that starts them.

use super::endpoints::TrafficEndpoints;
use super::process::{StartedRelay, spawn};
use super::topology::Topology;
use super::{Testbed, sidecar};
use anyhow::{Context, Result, ensure};
use std::fmt::Write as _;
use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::process::{Command, Stdio};

pub(crate) enum Relay {
    Sidecar,
    /// The baseline that makes one system call per datagram received or sent.
    Forwarder,
    /// The baseline that reads and sends in batches, for calls on bearers.
    Batching,
    /// The baseline that reads and sends in batches, for calls that go to members by unicast.
    SendmmsgLoop,
    /// An external relay, started by a shell command.
    ///
    /// The relay reads its plan from standard input: a line with the number of the CPU core to run
    /// on, and then a `FROM TO` line for each call. Once ready, the relay prints the ID of the
    /// process to measure, and then a line for each call with the call's listening address. The
    /// relay must forward RTP or SRTP without changing the SSRC or the sequence number, and must
    /// exit on SIGTERM.
    Peer {
        name: String,
        command: String,
    },
}

impl Relay {
    pub fn name(&self) -> &str {
        match self {
            Self::Sidecar => "mb2u",
            Self::Forwarder => "plain forwarder",
            Self::Batching => "batching relay",
            Self::SendmmsgLoop => "sendmmsg loop",
            Self::Peer { name, .. } => name,
        }
    }
}

pub(super) fn start(
    testbed: &Testbed,
    relay: &Relay,
    endpoints: &dyn TrafficEndpoints,
    topology: Topology,
) -> Result<StartedRelay> {
    let relay_ip = endpoints.relay_port(0).ip();
    let calls = topology.calls;
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["forward", &relay_ip.to_string()]);
    match relay {
        Relay::Sidecar => return sidecar::start(testbed, endpoints, topology),
        Relay::Forwarder => {}
        Relay::Batching | Relay::SendmmsgLoop => {
            command.args(["--batch-us", &testbed.batch_us.to_string()]);
            command.args(testbed.workload.port_per_call.then_some("--port-per-call"));
            command.args((topology.members_per_call > 0).then_some("--to-members"));
        }
        Relay::Peer { command: line, .. } => {
            command = Command::new("sh");
            command.args(["-c", &format!("exec {line}")]);
        }
    }
    let mut process = spawn(testbed, command.stdin(Stdio::piped()).stdout(Stdio::piped()))?;
    let mut plan = format!("{}\n", testbed.cores.relay[0]);
    for call in 0..calls {
        write!(plan, "{}", endpoints.talker(call))?;
        for (sink, host) in topology.destinations(call) {
            write!(plan, " {}", endpoints.address_of(sink, host))?;
        }
        plan.push('\n');
    }
    let did_not_start = || format!("{} did not start", relay.name());
    let mut stdin = process.0.stdin.take().context("no pipe")?;
    stdin.write_all(plan.as_bytes()).with_context(did_not_start)?;
    // Closing the pipe tells the relay that the plan is complete.
    drop(stdin);
    let stdout = process.0.stdout.take().context("no pipe")?;
    let mut lines = BufReader::new(stdout).lines();
    let pid_line = lines.next().with_context(did_not_start)??;
    let pid = pid_line.parse().with_context(did_not_start)?;
    let listen =
        lines.take(calls).map(|line| Ok(line?.parse()?)).collect::<Result<Vec<SocketAddr>>>()?;
    ensure!(
        listen.len() == calls
            && listen.iter().all(|address| address.ip().is_loopback() || address.ip() == relay_ip),
        "{}: it must print a loopback address for each call",
        did_not_start()
    );
    Ok(StartedRelay { _process: process, _directory: None, pid, listen, decoding: None })
}
