//! The flags that override the configuration file, and what several commands share.

use crate::config::{Compression, Host, Multiplex, Overrides};
use anyhow::Result;
use clap::Args;
use serde::Serialize;
use signal_hook::consts::{SIGINT, SIGTERM};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

/// What `init` writes.
pub(super) const USUAL_FILE: &str = "mb2u.toml";

#[derive(Args, Serialize, Default)]
#[command(next_help_heading = "Overrides of [runtime]")]
pub(super) struct WorkerFlags {
    /// Worker threads
    #[arg(long, value_name = "N")]
    workers: Option<u32>,
    /// The cores to pin them to, such as 2,3
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    cores: Option<Vec<u32>>,
    /// The longest a packet may wait to share a system call; 0 never waits
    #[arg(long, value_name = "US")]
    batch_us: Option<u32>,
}

#[derive(Args, Serialize, Default)]
#[command(next_help_heading = "Overrides of [runtime]")]
pub(super) struct RuntimeFlags {
    #[command(flatten)]
    #[serde(flatten)]
    workers: WorkerFlags,
    /// Media that has waited longer is dropped; 0 never drops
    #[arg(long, value_name = "MS")]
    stale_ms: Option<u32>,
    /// Where keys, bearers, calls and spent indexes are kept
    #[arg(long, value_name = "DIR")]
    state_dir: Option<String>,
    /// The Unix socket of the control API
    #[arg(long, value_name = "PATH")]
    control_socket: Option<String>,
    /// A group whose members may use that socket too
    #[arg(long, value_name = "GROUP")]
    control_group: Option<String>,
    /// Where a call with port 0 gets its port, such as 20000-29999
    #[arg(long, value_name = "RANGE")]
    ports: Option<String>,
    /// The address of /metrics, /live and /ready
    #[arg(long, value_name = "ADDR")]
    metrics: Option<String>,
    /// Use AF_XDP for what comes and goes on this interface
    #[arg(long, value_name = "NAME")]
    xdp_interface: Option<String>,
    /// auto uses zero-copy mode if the driver offers it; copy never does
    #[arg(long, value_name = "MODE", value_parser = ["auto", "copy"])]
    xdp_mode: Option<String>,
}

#[derive(Args, Serialize)]
#[command(next_help_heading = "Overrides of [timers]")]
struct TimerFlags {
    /// T16: the time between Maps
    #[arg(long, value_name = "MS")]
    map_repeat_ms: Option<u32>,
    /// T15: the silence that ends a conversation
    #[arg(long, value_name = "MS")]
    silence_ms: Option<u32>,
    /// T17: the time between Unmaps
    #[arg(long, value_name = "MS")]
    unmap_repeat_ms: Option<u32>,
    /// C17: how often Unmap is repeated
    #[arg(long, value_name = "N")]
    unmap_repeats: Option<u8>,
    /// Extra copies of each floor message on the bearer
    #[arg(long, value_name = "N")]
    floor_repeats: Option<u8>,
    /// The time between those copies
    #[arg(long, value_name = "MS")]
    floor_repeat_ms: Option<u32>,
}

#[derive(Args, Serialize)]
#[command(next_help_heading = "Overrides of every bearer in the file")]
struct BearerFlags {
    /// Who compresses: rohc (the sidecar), bmsc or none
    #[arg(long, value_name = "WHO")]
    compression: Option<Compression>,
    /// MAX_CID, 0 to 16383; above 15, CIDs are large
    #[arg(long, value_name = "N")]
    max_cid: Option<u16>,
    /// A handset that tunes in can hear all speech sent from this much later
    #[arg(long, value_name = "MS")]
    late_entry_ms: Option<u32>,
    /// Put the Maps that are due in one datagram
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    bundle_maps: Option<bool>,
    /// A handset that tunes in has a ROHC context within this time
    #[arg(long, value_name = "MS")]
    join_ms: Option<u16>,
    /// A flow that loses this many packets in a row loses no further one
    #[arg(long, value_name = "N")]
    loss_burst: Option<u8>,
    /// Put a UDP checksum in inner IPv4
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    udp_checksum: Option<bool>,
    /// Put floor control on the media port
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    rtcp_mux: Option<bool>,
    /// Which ports conversations share: none, floor or all
    #[arg(long, value_name = "WHAT")]
    multiplex: Option<Multiplex>,
    /// The MTU of the path to the BM-SC
    #[arg(long, value_name = "OCTETS")]
    mtu: Option<u16>,
    /// The DSCP of the MB2-U datagrams
    #[arg(long, value_name = "N")]
    dscp: Option<u8>,
    /// The guaranteed bit rate
    #[arg(long, value_name = "KBPS")]
    gbr_kbps: Option<u32>,
}

#[derive(Args)]
pub(super) struct TuningFlags {
    #[command(flatten)]
    timers: TimerFlags,
    #[command(flatten)]
    bearer: BearerFlags,
}

impl TuningFlags {
    pub fn with(&self, runtime: &impl Serialize) -> Overrides {
        Overrides {
            runtime: given(runtime),
            timers: given(&self.timers),
            bearer: given(&self.bearer),
        }
    }
}

fn given(flags: &impl Serialize) -> serde_json::Map<String, serde_json::Value> {
    match serde_json::to_value(flags) {
        Ok(serde_json::Value::Object(flags)) => {
            flags.into_iter().filter(|flag| !flag.1.is_null()).collect()
        }
        _ => serde_json::Map::new(),
    }
}

pub(super) fn positive(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|number| (1e-6..=1e9).contains(number)).ok_or("write a number above 0")
}

pub(super) fn seconds(text: &str) -> Result<Duration, &'static str> {
    positive(text).map(Duration::from_secs_f64)
}

/// An address, or a host's name with a port. Of a name's addresses, one that `from` can reach is best.
pub(super) fn look_up(
    flag: &str,
    text: &str,
    from: Option<SocketAddr>,
) -> Result<SocketAddr, super::Usage> {
    let found = text.parse().map(|address| vec![address]).or_else(|_| match text.parse::<Host>() {
        Ok(host) => host.look_up(),
        Err(_) => Err("write an address or a host's name, with a port".into()),
    });
    let found = found
        .map_err(|problem| super::Usage(format!("{flag} {}: {problem}", text.escape_debug())))?;
    let is_reached = |to: &&SocketAddr| from.is_some_and(|from| from.is_ipv4() == to.is_ipv4());
    Ok(*found.iter().find(is_reached).unwrap_or(&found[0]))
}

pub(super) fn is_standard_stream(path: &Path) -> bool {
    path == Path::new("-")
}

pub(super) fn write_json(mut out: impl Write, value: &impl Serialize) -> Result<()> {
    // JSON needs no escape for DEL and the C1 controls, which a terminal acts on all the same.
    let json = serde_json::to_string_pretty(value)?;
    writeln!(out, "{}", crate::api::escape_control_characters(&json))?;
    Ok(out.flush()?)
}

/// Tells whether SIGINT or SIGTERM has come. A second one ends the process at once.
pub(super) fn interrupted() -> io::Result<impl Fn() -> bool + Clone> {
    let flag = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_default(signal, flag.clone())?;
        signal_hook::flag::register(signal, flag.clone())?;
    }
    Ok(move || flag.load(Relaxed))
}
