//! The flags that override the configuration file, and helpers that several commands share.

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

/// The configuration file that `init` writes and `check` reads by default.
pub(super) const DEFAULT_CONFIG_FILE: &str = "mb2u.toml";

#[derive(Args, Serialize, Default)]
#[command(next_help_heading = "Overrides of [runtime]")]
pub(super) struct WorkerFlags {
    /// The number of worker threads
    #[arg(long, value_name = "N")]
    workers: Option<u32>,
    /// The CPU cores to pin the workers to, such as 2,3
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    cores: Option<Vec<u32>>,
    /// The longest that a packet may wait to be batched with others, in microseconds; 0 turns batching off
    #[arg(long, value_name = "US")]
    batch_us: Option<u32>,
}

#[derive(Args, Serialize, Default)]
#[command(next_help_heading = "Overrides of [runtime]")]
pub(super) struct RuntimeFlags {
    #[command(flatten)]
    #[serde(flatten)]
    workers: WorkerFlags,
    /// Drop media that has waited longer than this many milliseconds; 0 never drops
    #[arg(long, value_name = "MS")]
    stale_ms: Option<u32>,
    /// The directory that stores keys, bearers, calls and the record of used SRTP indexes [default: $STATE_DIRECTORY,
    /// or else ~/.local/state/mb2u]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<String>,
    /// The Unix socket of the control API [default: "api" in $RUNTIME_DIRECTORY, or else in the state directory]
    #[arg(long, value_name = "PATH")]
    control_socket: Option<String>,
    /// A Unix group whose members may also use the control socket
    #[arg(long, value_name = "GROUP")]
    control_group: Option<String>,
    /// The range of ports for mb2u to choose from, such as 20000-29999. Port 0 in a call's `listen` means "choose one"
    #[arg(long, value_name = "RANGE")]
    ports: Option<String>,
    /// The address and port on which to serve /metrics, /live and /ready
    #[arg(long, value_name = "ADDR")]
    metrics: Option<String>,
    /// Receive and send with AF_XDP on this network interface
    #[arg(long, value_name = "NAME")]
    xdp_interface: Option<String>,
    /// The AF_XDP mode: auto uses zero-copy if the driver supports it; copy never does
    #[arg(long, value_name = "MODE", value_parser = ["auto", "copy"])]
    xdp_mode: Option<String>,
}

#[derive(Args, Serialize)]
#[command(next_help_heading = "Overrides of [timers]")]
struct TimerFlags {
    /// The interval between a conversation's Map Group To Bearer messages, in milliseconds (T16)
    #[arg(long, value_name = "MS")]
    map_repeat_ms: Option<u32>,
    /// How long a silence must last to end a conversation, in milliseconds (T15)
    #[arg(long, value_name = "MS")]
    silence_ms: Option<u32>,
    /// After this much silence, a conversation yields its place on a full bearer to a talker of equal priority, in
    /// milliseconds
    #[arg(long, value_name = "MS")]
    hang_time_ms: Option<u32>,
    /// The interval between Unmap Group To Bearer messages, in milliseconds (T17)
    #[arg(long, value_name = "MS")]
    unmap_repeat_ms: Option<u32>,
    /// How many times Unmap Group To Bearer is repeated (C17)
    #[arg(long, value_name = "N")]
    unmap_repeats: Option<u8>,
    /// How many times each floor message is repeated on the bearer
    #[arg(long, value_name = "N")]
    floor_repeats: Option<u8>,
    /// The interval between repeats of a floor message, in milliseconds
    #[arg(long, value_name = "MS")]
    floor_repeat_ms: Option<u32>,
}

#[derive(Args, Serialize)]
#[command(next_help_heading = "Overrides of every bearer in the file")]
struct BearerFlags {
    /// Who compresses headers: rohc (mb2u), bmsc (the BM-SC) or none
    #[arg(long, value_name = "WHO")]
    compression: Option<Compression>,
    /// The highest ROHC context ID (MAX_CID), 0 to 16383; above 15, the bearer uses large CIDs
    #[arg(long, value_name = "N")]
    max_cid: Option<u16>,
    /// The longest that a handset waits for playable speech after it tunes in, in milliseconds. Normally you set only
    /// this, and not --join-ms
    #[arg(long, value_name = "MS")]
    late_entry_ms: Option<u32>,
    /// When several Map Group To Bearer messages are due at the same time, send them in one datagram
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    bundle_maps: Option<bool>,
    /// The interval between a flow's ROHC context refreshes (IR packets), in milliseconds. If --late-entry-ms is
    /// shorter, it applies instead
    #[arg(long, value_name = "MS")]
    join_ms: Option<u16>,
    /// How many consecutive packets of a flow a handset may lose and still decompress the next
    #[arg(long, value_name = "N")]
    loss_burst: Option<u8>,
    /// Add a UDP checksum to the inner IPv4 packets
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    udp_checksum: Option<bool>,
    /// Send floor control on the media port (RTCP multiplexing)
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    rtcp_mux: Option<bool>,
    /// Which ports all conversations on a bearer share: none, floor (the floor control port) or all
    #[arg(long, value_name = "WHAT")]
    multiplex: Option<Multiplex>,
    /// The MTU of the path to the BM-SC, in octets
    #[arg(long, value_name = "OCTETS")]
    mtu: Option<u16>,
    /// The DSCP of the MB2-U datagrams, 0 to 63
    #[arg(long, value_name = "N")]
    dscp: Option<u8>,
    /// The bearer's guaranteed bit rate (GBR), in kbit/s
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
    /// Combines these flags with the command's flags for `[runtime]`, into overrides of the configuration file.
    pub fn overrides_with(&self, runtime: &impl Serialize) -> Overrides {
        Overrides {
            runtime: given(runtime),
            timers: given(&self.timers),
            bearer: given(&self.bearer),
        }
    }
}

/// Returns the flags that were given on the command line, by the names of the settings that they override.
fn given(flags: &impl Serialize) -> serde_json::Map<String, serde_json::Value> {
    match serde_json::to_value(flags) {
        Ok(serde_json::Value::Object(flags)) => {
            flags.into_iter().filter(|(_, value)| !value.is_null()).collect()
        }
        _ => serde_json::Map::new(),
    }
}

/// Parses a flag's value as a number above zero.
pub(super) fn positive(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|number| (1e-6..=1e9).contains(number)).ok_or("write a number above 0")
}

pub(super) fn seconds(text: &str) -> Result<Duration, &'static str> {
    positive(text).map(Duration::from_secs_f64)
}

/// Resolves the value of `flag`, which is an IP address or a host name, with a port. Among a name's addresses, one with
/// the same IP version as `from` is preferred.
pub(super) fn look_up(
    flag: &str,
    text: &str,
    from: Option<SocketAddr>,
) -> Result<SocketAddr, super::Usage> {
    let found = text.parse().map(|address| vec![address]).or_else(|_| match text.parse::<Host>() {
        Ok(host) => host.look_up(),
        Err(_) => Err("write an IP address or a host name, with a port".into()),
    });
    let found = found
        .map_err(|problem| super::Usage(format!("{flag} {}: {problem}", text.escape_debug())))?;
    let has_same_version =
        |to: &&SocketAddr| from.is_some_and(|from| from.is_ipv4() == to.is_ipv4());
    // A successful lookup returns at least one address.
    Ok(*found.iter().find(has_same_version).unwrap_or(&found[0]))
}

/// Whether `path` is `-`, which stands for standard input or standard output.
pub(super) fn is_standard_stream(path: &Path) -> bool {
    path == Path::new("-")
}

pub(super) fn write_json(mut out: impl Write, value: &impl Serialize) -> Result<()> {
    // JSON does not require escaping DEL and the C1 control characters, but a terminal acts on them.
    let json = serde_json::to_string_pretty(value)?;
    writeln!(out, "{}", crate::api::escape_control_characters(&json))?;
    Ok(out.flush()?)
}

/// Installs signal handlers, and returns a function that tells whether SIGINT or SIGTERM has arrived. A second signal
/// ends the process at once.
pub(super) fn watch_for_interrupt() -> io::Result<impl Fn() -> bool + Clone> {
    let flag = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        // The handlers run in this order, so only a second signal finds the flag set and ends the process.
        signal_hook::flag::register_conditional_default(signal, flag.clone())?;
        signal_hook::flag::register(signal, flag.clone())?;
    }
    Ok(move || flag.load(Relaxed))
}
