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
    Forwarder,
    Batching,
    /// The batching relay for calls that have members.
    SendmmsgLoop,
    /// An external relay, started by a shell command. From standard input it reads a line with the
    /// number of its core, and then a `FROM TO` line for each call. When it is ready, it prints the
    /// relay's process ID, and then a line for each call with the address on which it receives that
    /// call. It must relay RTP or SRTP without changing the SSRC or the sequence number, and exit
    /// on SIGTERM.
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
    let host = endpoints.relay_port(0).ip();
    let calls = topology.calls;
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["forward", &host.to_string()]);
    match relay {
        Relay::Sidecar => return sidecar::start(testbed, endpoints, topology),
        Relay::Forwarder => {}
        Relay::Batching | Relay::SendmmsgLoop => {
            command.args(["--batch-us", &testbed.batch_us.to_string()]);
            command.args(testbed.workload.port_per_call.then_some("--port-per-call"));
            command.args((topology.members > 0).then_some("--to-members"));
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
    let failed = || format!("{} did not start", relay.name());
    let mut stdin = process.0.stdin.take().context("no pipe")?;
    stdin.write_all(plan.as_bytes()).with_context(failed)?;
    // Closing the pipe tells the relay that the plan is complete.
    drop(stdin);
    let stdout = process.0.stdout.take().context("no pipe")?;
    let mut lines = BufReader::new(stdout).lines();
    let pid_line = lines.next().with_context(failed)??;
    let pid = pid_line.parse().with_context(failed)?;
    let listen =
        lines.take(calls).map(|line| Ok(line?.parse()?)).collect::<Result<Vec<SocketAddr>>>()?;
    ensure!(
        listen.len() == calls
            && listen.iter().all(|address| address.ip().is_loopback() || address.ip() == host),
        "{}: it must print a loopback address for each call",
        failed()
    );
    Ok(StartedRelay { _process: process, _directory: None, pid, listen, mb2u: None })
}
