//! Configuring and starting the sidecar under test.

use super::endpoints::TrafficEndpoints;
use super::process::{StartedRelay, spawn};
use super::topology::{BMSC_HOST, EMERGENCY_MEMBERS, Sink, Topology};
use super::{Network, Testbed, Workload};
use crate::config::{BearerConfig, Config, Hex, Purpose};
use crate::listener::AnnouncedSettings;
use crate::srtp::Key;
use crate::tools::random_key;
use anyhow::{Context, Result, bail};
use std::fmt::Write;
use std::net::SocketAddr;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};
use std::time::Duration;

/// The MKI of the bearers' control keys. Map Group To Bearer messages end with this MKI and speech
/// packets do not. On veth, the filter that counts speech packets skips the packets that end with
/// it.
pub(super) const CONTROL_MKI: [u8; 4] = [5; 4];

/// Reads the configuration file in `workload.profile`, and applies the command-line overrides. If
/// there is no such file and no `max_cid` override, MAX_CID is set high enough for all calls on a
/// bearer.
pub(super) fn load_profile(workload: &Workload) -> Result<Config> {
    let mut overrides = workload.overrides.clone();
    if workload.profile.is_none() {
        overrides
            .bearer
            .entry("max_cid")
            .or_insert(workload.calls_per_bearer.clamp(15, 16383).into());
    }
    Ok(Config::load_for(Purpose::Offline, workload.profile.as_deref(), &overrides)?)
}

/// Builds the text of the sidecar's configuration file.
struct ConfigText<'a> {
    text: String,
    bearer_template: &'a BearerConfig,
    endpoints: &'a dyn TrafficEndpoints,
    /// The media key of each call.
    keys: Vec<Key>,
}

impl ConfigText<'_> {
    /// Adds a bearer and its control key. The bearer, the key and the area are named after the
    /// sink's number.
    fn add_bearer(&mut self, sink: Sink) -> Result<()> {
        let name = format!("b{}", sink.number());
        let bmsc = self.endpoints.address_of(sink, BMSC_HOST).to_string();
        let bearer = BearerConfig {
            tmgi: Some(Hex(self.bearer_template.with_placeholder_grant(0).tmgi().into())),
            bmsc: Some(bmsc.parse().map_err(anyhow::Error::msg)?),
            mb2c: None,
            mbsmf: None,
            tracking_areas: Vec::new(),
            cells: Vec::new(),
            area: name.as_str().into(),
            control_key: Some(name.as_str().into()),
            gbr_kbps: None,
            outer_source: None,
            ..self.bearer_template.clone()
        };
        let (key_table, _) = random_key(&name, &CONTROL_MKI);
        let settings = toml::to_string(&bearer)?;
        Ok(write!(self.text, "[bearers.{name}]\n{settings}{key_table}")?)
    }

    /// Adds the next call and its media key. Each destination is a sink and a host number.
    fn add_call(&mut self, listen: SocketAddr, destinations: &[(Sink, usize)]) -> Result<()> {
        let call = self.keys.len();
        let (table, key) = random_key(&format!("c{call}"), &(call as u64).to_be_bytes());
        self.keys.push(key);
        let (bearers, members): (Vec<_>, Vec<_>) = destinations
            .iter()
            .partition(|(sink, _)| matches!(sink, Sink::Bearer(_) | Sink::EmergencyBearer));
        let areas: Vec<_> = bearers.iter().map(|(sink, _)| format!("b{}", sink.number())).collect();
        write!(
            self.text,
            "{table}[calls.c{call}]\ngroup = \"sip:group-{call}@example.org\"\nlisten = \"{listen}\"\n\
             from = \"{}\"\nareas = {areas:?}\nmedia_key = \"c{call}\"\n",
            self.endpoints.talker(call)
        )?;
        writeln!(self.text, "[calls.c{call}.members]")?;
        // The sidecar sends to members in the order of their names, so the numbers are zero-padded.
        for (number, (sink, host)) in members.into_iter().enumerate() {
            let address = self.endpoints.address_of(sink, host);
            writeln!(self.text, "m{number:04}.media = \"{address}\"")?;
        }
        Ok(())
    }
}

pub(super) fn start(
    testbed: &Testbed,
    endpoints: &dyn TrafficEndpoints,
    topology: Topology,
) -> Result<StartedRelay> {
    let Testbed { workload, cores, .. } = testbed;
    let config = load_profile(workload)?;
    let (_, bearer_template) =
        config.catalog.bearers().next().context("the profile has no bearer")?;
    let text = format!(
        "[runtime]\ncores = {:?}\nbatch_us = {}\n[history]\nkeep_days = {}\n[timers]\n{}",
        cores.relay,
        config.runtime.batch_us,
        config.history.keep_days,
        toml::to_string(&config.timers)?
    );
    let mut config_text = ConfigText { text, bearer_template, endpoints, keys: Vec::new() };
    let port_of = |call| endpoints.relay_port(if workload.port_per_call { call } else { 0 });
    let listen: Vec<_> = (0..topology.talker_count()).map(port_of).collect();
    for bearer in 0..topology.bearer_count() {
        config_text.add_bearer(Sink::Bearer(bearer))?;
    }
    for (call, &listen) in listen.iter().enumerate().take(topology.calls) {
        config_text.add_call(listen, &topology.destinations(call))?;
    }
    if topology.has_emergency {
        config_text.add_bearer(Sink::EmergencyBearer)?;
        let members = (1..=EMERGENCY_MEMBERS).map(|host| (Sink::EmergencyMember, host));
        let destinations: Vec<_> = members.chain([(Sink::EmergencyBearer, BMSC_HOST)]).collect();
        config_text.add_call(listen[topology.calls], &destinations)?;
    }

    let directory = tempfile::tempdir()?;
    let path = directory.path().join("bench.toml");
    let control_socket = directory.path().join("api");
    std::fs::write(&path, config_text.text)?;
    let mut command = Command::new(std::env::current_exe()?);
    command
        .args(["run", "--log-level", "warn", "--config"])
        .arg(path)
        .arg("--state-dir")
        .arg(directory.path().join("state"))
        .arg("--control-socket")
        .arg(&control_socket);
    let xdp_link =
        if workload.network == Network::VethWithXdp { testbed.link.as_ref() } else { None };
    if let Some(link) = xdp_link {
        command.arg("--xdp-interface").arg(&link.relay_end.name);
    }
    let mut process = spawn(testbed, command.stdin(Stdio::null()))?;
    while UnixStream::connect(&control_socket).is_err() {
        if let Some(status) = process.0.try_wait()? {
            bail!("the sidecar did not start ({status})");
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    if let Some(link) = xdp_link {
        link.await_xdp()?;
    }
    let announced = AnnouncedSettings {
        max_cid: bearer_template.max_cid,
        compression: Some(bearer_template.compression),
        general_purpose: None,
        multiplexed: false,
    };
    Ok(StartedRelay {
        pid: process.0.id() as i32,
        _process: process,
        _directory: Some(directory),
        listen,
        decoding: Some((announced, config_text.keys)),
    })
}
