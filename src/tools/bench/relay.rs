//! Starting, measuring and ending the relay under test.

use super::far_end::FarEnd;
use super::{Network, Stand, Workload};
use crate::clock::{Nanos, nanos};
use crate::config::{BearerConfig, Config, Hex, Purpose};
use crate::listener::Announced;
use crate::srtp::Key;
use crate::tools::random_key;
use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::fmt::Write as _;
use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

/// Every Map ends in this, and no speech does.
pub(super) const CONTROL_MKI: [u8; 4] = [5; 4];

pub(crate) enum Relay {
    Sidecar,
    Forwarder,
    /// A shell command. It reads a core's number and then `FROM TO` for each call, a line each.
    /// When ready it prints the relay's process ID and then where each call is to be sent. It
    /// relays RTP or SRTP with its SSRC and sequence number, and ends on SIGTERM.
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
            Self::Peer { name, .. } => name,
        }
    }
}

/// Ends the process when dropped.
struct RelayProcess(Child);

impl Drop for RelayProcess {
    fn drop(&mut self) {
        if matches!(self.0.try_wait(), Ok(None))
            && kill(Pid::from_raw(self.0.id() as i32), Signal::SIGTERM).is_ok()
        {
            // It has been told, and there is nothing more to do if waiting fails.
            let _ = self.0.wait();
        }
    }
}

pub(super) struct StartedRelay {
    _process: RelayProcess,
    _directory: Option<tempfile::TempDir>,
    pid: i32,
    /// By call.
    pub listen: Vec<SocketAddr>,
    /// For the sidecar: how its bearers are read, and each call's key.
    pub mb2u: Option<(Announced, Vec<Key>)>,
}

pub(super) fn cpu_time(process: Pid) -> Result<Nanos> {
    Ok(nanos(nix::time::clock_getcpuclockid(process)?.now()?.into()))
}

impl StartedRelay {
    pub fn cpu_time(&self) -> Result<Nanos> {
        cpu_time(Pid::from_raw(self.pid))
    }

    /// All that is resident, and the part that is not the program's file.
    pub fn memory_kib(&self) -> Result<(u64, u64)> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid))?;
        let field = |name| {
            status.lines().find_map(|line| {
                line.strip_prefix(name)?.trim_end_matches("kB").trim().parse().ok()
            })
        };
        field("VmRSS:").zip(field("RssAnon:")).context("the relay has ended")
    }
}

/// The profile with the flags applied. Without a profile, MAX_CID leaves room for every call.
pub(super) fn tuning(workload: &Workload) -> Result<Config> {
    let mut overrides = workload.overrides.clone();
    if workload.profile.is_none() {
        overrides
            .bearer
            .entry("max_cid")
            .or_insert(workload.calls_per_bearer.clamp(15, 16383).into());
    }
    Ok(Config::load_for(Purpose::Offline, workload.profile.as_deref(), &overrides)?)
}

pub(super) fn start(
    stand: &Stand,
    relay: &Relay,
    far_end: &dyn FarEnd,
    calls: usize,
) -> Result<StartedRelay> {
    let mut command = match relay {
        Relay::Sidecar => return start_sidecar(stand, far_end, calls),
        Relay::Forwarder => Command::new(std::env::current_exe()?),
        Relay::Peer { .. } => Command::new("sh"),
    };
    let host = far_end.relay_port(0).ip();
    match relay {
        Relay::Peer { command: line, .. } => command.args(["-c", &format!("exec {line}")]),
        _ => command.args(["forward", &host.to_string()]),
    };
    let mut process = spawn(stand, command.stdin(Stdio::piped()).stdout(Stdio::piped()))?;
    let mut plan = format!("{}\n", stand.cores.relay[0]);
    for call in 0..calls {
        let bmsc = far_end.bmsc(call / stand.workload.calls_per_bearer);
        writeln!(plan, "{} {bmsc}", far_end.talker(call))?;
    }
    let failed = || format!("{} did not start", relay.name());
    process.0.stdin.take().context("no pipe")?.write_all(plan.as_bytes()).with_context(failed)?;
    let mut lines = BufReader::new(process.0.stdout.take().context("no pipe")?).lines();
    let pid = lines.next().with_context(failed)??.parse().with_context(failed)?;
    let listen =
        lines.take(calls).map(|line| Ok(line?.parse()?)).collect::<Result<Vec<SocketAddr>>>()?;
    ensure!(
        listen.len() == calls && listen.iter().all(|it| it.ip().is_loopback() || it.ip() == host),
        "{}: it must give a loopback address for each call",
        failed()
    );
    Ok(StartedRelay { _process: process, _directory: None, pid, listen, mb2u: None })
}

fn spawn(stand: &Stand, command: &mut Command) -> Result<RelayProcess> {
    let mut spawn = || Ok(RelayProcess(command.spawn()?));
    match &stand.link {
        Some(link) => link.near.namespace.run(spawn),
        None => spawn(),
    }
}

fn start_sidecar(stand: &Stand, far_end: &dyn FarEnd, calls: usize) -> Result<StartedRelay> {
    let Stand { workload, cores, .. } = stand;
    let (config, directory) = (tuning(workload)?, tempfile::tempdir()?);
    let model = config.catalog.bearers().next().context("the profile has no bearer")?.1;
    let mut text = format!(
        "[runtime]\ncores = {:?}\nbatch_us = {}\n[timers]\n{}",
        cores.relay,
        config.runtime.batch_us,
        toml::to_string(&config.timers)?
    );
    for number in 0..calls.div_ceil(workload.calls_per_bearer) {
        let name = format!("b{number}");
        let bearer = BearerConfig {
            tmgi: Some(Hex(model.with_stand_in_grant(0).tmgi().into())),
            bmsc: Some(far_end.bmsc(number).to_string().parse().map_err(anyhow::Error::msg)?),
            mb2c: None,
            area: name.as_str().into(),
            control_key: Some(name.as_str().into()),
            gbr_kbps: None,
            outer_source: None,
            ..(**model).clone()
        };
        write!(
            text,
            "[bearers.{name}]\n{}{}",
            toml::to_string(&bearer)?,
            random_key(&name, &CONTROL_MKI).0
        )?;
    }
    let port_of = |call| far_end.relay_port(if workload.port_per_call { call } else { 0 });
    let (listen, mut keys): (Vec<_>, _) = ((0..calls).map(port_of).collect(), Vec::new());
    for (call, listen) in listen.iter().enumerate() {
        let (table, key) = random_key(&format!("c{call}"), &(call as u64).to_be_bytes());
        write!(
            text,
            "{table}[calls.c{call}]\ngroup = \"sip:group-{call}@example.org\"\nlisten = \"{listen}\"\n"
        )?;
        write!(
            text,
            "from = \"{}\"\nareas = [\"b{}\"]\nmedia_key = \"c{call}\"\n",
            far_end.talker(call),
            call / workload.calls_per_bearer
        )?;
        keys.push(key);
    }
    let (file, socket) = (directory.path().join("bench.toml"), directory.path().join("api"));
    std::fs::write(&file, text)?;
    let mut command = Command::new(std::env::current_exe()?);
    command
        .args(["run", "--log-level", "warn", "--config"])
        .arg(file)
        .arg("--state-dir")
        .arg(directory.path())
        .arg("--control-socket")
        .arg(&socket);
    let xdp_link = stand.link.as_ref().filter(|_| workload.network == Network::VethWithXdp);
    command.args(xdp_link.iter().flat_map(|link| ["--xdp-interface", &link.near.name]));
    let mut process = spawn(stand, command.stdin(Stdio::null()))?;
    while UnixStream::connect(&socket).is_err() {
        if let Some(status) = process.0.try_wait()? {
            bail!("the sidecar did not start ({status})");
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    xdp_link.map(super::Link::await_xdp).transpose()?;
    let tuning = Announced {
        max_cid: model.max_cid,
        compression: Some(model.compression),
        general_purpose: None,
        multiplexed: false,
    };
    Ok(StartedRelay {
        pid: process.0.id() as i32,
        _process: process,
        _directory: Some(directory),
        listen,
        mb2u: Some((tuning, keys)),
    })
}
