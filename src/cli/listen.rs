//! `mb2u listen`: receives a bearer's datagrams as a handset would, from a capture or a socket.

use super::flags::{look_up, seconds, watch_for_interrupt, write_json};
use super::outputs::{Outputs, is_standard_output};
use super::{Usage, listen_summary};
use crate::capture::Input;
use crate::clock::MILLISECOND;
use crate::config::{BearerConfig, Compression, Config, Name, Overrides, Protocol, Purpose};
use crate::sys::{self, ReceiveBatch};
use crate::tools::audio::{
    AudioOutput, Codec, CodecOverrides, Packing, Player, PlayerOptions, Recorder,
};
use crate::tools::listen::{BearerListeners, BurstLoss, ListenOptions, ListenOutcome};
use crate::tools::user_plane::UserPlane;
use crate::tools::{bmsc, mbsmf};
use anyhow::{Context, Result, ensure};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("source").required(true).multiple(true), group = clap::ArgGroup::new("network"))]
pub(super) struct Listen {
    /// Read MB2-U datagrams from a capture, or - for standard input
    #[arg(long, value_name = "IN", group = "source", conflicts_with_all = ["bind", "network"])]
    capture: Option<PathBuf>,
    /// Receive MB2-U datagrams on this address and port, as a BM-SC would, until interrupted
    #[arg(long, value_name = "ADDR", group = "source")]
    bind: Option<SocketAddr>,
    /// Act as a simple BM-SC: serve MB2-C on this address, and listen to each bearer that is activated. With --bind,
    /// the bearers' MB2-U ports start at that address
    #[arg(long, value_name = "ADDR", groups = ["source", "network"])]
    mb2c: Option<SocketAddr>,
    /// Act as a simple MB-SMF and NEF: serve HTTP/2 on this address, and listen to each 5G MBS session that is created.
    /// With --bind, the sessions' ingress ports start at that address
    #[arg(long, value_name = "ADDR", groups = ["source", "network"])]
    mbsmf: Option<SocketAddr>,
    /// With --mb2c or --mbsmf, the lifetime of each allocated TMGI, in seconds
    #[arg(long, value_name = "SECONDS", default_value_t = 3600, requires = "network", value_parser = clap::value_parser!(u32).range(1..=18 * 86_400))]
    tmgi_lifetime: u32,
    /// A configuration file with the keys and the bearers to listen to
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Treat all datagrams as belonging to this bearer of the configuration [default: choose by destination address]
    #[arg(long, value_name = "NAME", requires = "config")]
    bearer: Option<Name>,
    /// The bearer's highest ROHC context ID (MAX_CID) [default: from the configuration, or 15]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(..=16383))]
    max_cid: Option<u16>,
    /// The bearer's header compression: rohc, or none or bmsc for uncompressed IP packets [default: from the
    /// configuration, or detected]
    #[arg(long, value_name = "WHO")]
    compression: Option<Compression>,
    /// Follow only the Maps on the general purpose subchannel with this address and port [default: from the
    /// configuration, or all]
    #[arg(long, value_name = "ADDR")]
    general_purpose: Option<SocketAddr>,
    /// Write the inner packets to this pcap file, decrypted where a key matches
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Write the counters as JSON to this file
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Print each packet's CID, ROHC format and size, or why it could not be decompressed
    #[arg(long)]
    explain: bool,
    /// Simulate loss by dropping this fraction of the datagrams, such as 0.05 or 5%
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = share)]
    loss: f64,
    /// With --loss, drop datagrams in bursts of this length
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    burst: u32,
    /// The random seed for --loss
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Tune in this many milliseconds after the first datagram, and report the wait for speech
    #[arg(long, value_name = "MS", default_value_t = 0)]
    late_ms: u32,
    /// With --bind, --mb2c or --mbsmf, stop after this many seconds
    #[arg(long, value_name = "SECONDS", conflicts_with = "capture", value_parser = seconds)]
    duration: Option<Duration>,
    #[command(flatten)]
    sound: SoundFlags,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Audio", group = clap::ArgGroup::new("sound").multiple(true))]
struct SoundFlags {
    /// Write each group's speech to a file in this folder: G.711 as .wav, AMR as .amr, and AMR-WB as .awb
    #[arg(long, value_name = "DIR", group = "sound")]
    audio: Option<PathBuf>,
    /// Forward one group's RTP to a media player at this address, and print the SDP for the player to open
    #[arg(long, value_name = "ADDR", group = "sound")]
    forward: Option<String>,
    /// With --forward, also write the player's SDP to this file
    #[arg(long, value_name = "FILE", requires = "forward")]
    sdp: Option<PathBuf>,
    /// Record or forward only this group ID, such as sip:fire@example.org; may be repeated [default: all for --audio,
    /// the first to talk for --forward]
    #[arg(long = "group", value_name = "ID", requires = "sound")]
    groups: Vec<Name>,
    /// The speech codec: pcmu, pcma, amr or amr-wb; with --forward, also any SDP name such as opus/48000/2 [default:
    /// detected]
    #[arg(long, value_name = "NAME", requires = "sound")]
    codec: Option<Codec>,
    /// The RTP payload format of AMR and AMR-WB [default: detected]
    #[arg(long, value_name = "HOW", requires = "sound")]
    packing: Option<Packing>,
}

impl SoundFlags {
    /// Opens the recorder and the player. `is_file` is whether the datagrams come from a capture file, as opposed to a
    /// socket or a pipe.
    fn open(&self, is_file: bool) -> Result<AudioOutput> {
        let stated_format = CodecOverrides { codec: self.codec.clone(), packing: self.packing };
        let address =
            self.forward.as_ref().map(|text| look_up("--forward", text, None)).transpose()?;
        let options = address.map(|address| PlayerOptions {
            address,
            sdp_file: self.sdp.clone(),
            is_paced: is_file,
        });
        let player =
            options.map(|options| Player::new(options, stated_format.clone())).transpose()?;
        let is_live = !is_file;
        let recorder = self
            .audio
            .as_ref()
            .map(|folder| Recorder::new(folder, stated_format, is_live))
            .transpose()?;
        Ok(AudioOutput::new(recorder, player, self.groups.clone()))
    }
}

/// Parses `--loss`, which is a fraction or a percentage.
fn share(text: &str) -> Result<f64, &'static str> {
    let share = text
        .strip_suffix('%')
        .map_or(text.parse(), |percent| percent.parse().map(|percent: f64| percent / 100.0));
    share
        .ok()
        .filter(|share| (0.0..1.0).contains(share))
        .ok_or("write a fraction that is at least 0 and below 1, or a percentage")
}

impl Listen {
    pub fn run(self, stdout: &mut dyn Write) -> Result<()> {
        let config =
            Config::load_for(Purpose::Embedded, self.config.as_deref(), &Overrides::default())?;
        let options = ListenOptions {
            max_cid: self.max_cid,
            compression: self.compression,
            general_purpose: self.general_purpose,
            bearer: self.choose_bearer(&config)?,
            explain: self.explain,
            loss: BurstLoss::new(self.loss, self.burst, self.seed),
            join_after: u64::from(self.late_ms) * MILLISECOND,
            is_capture: self.capture.is_some(),
        };
        let capture = self.capture.as_deref().map(Input::open).transpose()?;
        let mut outputs = Outputs::new([self.capture.as_ref(), self.config.as_ref()]);
        let inner_packets = self.out.as_ref().map(|path| outputs.open(path)).transpose()?;
        let is_stdout_in_use =
            [&self.out, &self.report].into_iter().flatten().any(|path| is_standard_output(path));
        let text = if is_stdout_in_use { &mut io::stderr() } else { stdout };
        let is_file = capture.as_ref().is_some_and(|input| !input.is_pipe());
        let audio = self.sound.open(is_file)?;
        let mut session = BearerListeners::new(&config, options, audio, inner_packets, text)?;
        let started = Instant::now();
        let is_time_up = || self.duration.is_some_and(|duration| started.elapsed() >= duration);
        // Installs the signal handlers, and returns a function that tells whether it is time to stop.
        let watch_for_end =
            || watch_for_interrupt().map(|interrupted| move || interrupted() || is_time_up());
        match (capture, self.simulated_network(), self.bind) {
            (Some(input), ..) if input.is_pipe() => {
                read_capture(&input.stopping_when(watch_for_interrupt()?), &mut session)?
            }
            (Some(input), ..) => read_capture(&input, &mut session)?,
            (_, Some((protocol, address)), first_tunnel) => {
                let bind = first_tunnel.unwrap_or(SocketAddr::new(address.ip(), 0));
                let user_plane = UserPlane::new(protocol, bind, &mut session)?;
                let serve = match protocol {
                    Protocol::Mb2c => bmsc::serve,
                    Protocol::Mbsmf => mbsmf::serve,
                };
                serve(address, self.tmgi_lifetime, user_plane, watch_for_end()?)?
            }
            (.., bind) => {
                let address = bind.context("give --capture, --bind, --mb2c or --mbsmf")?;
                read_socket(address, &mut session, watch_for_end()?)?
            }
        }
        let ListenOutcome { report, inner_packets, audio_files } = session.finish()?;
        let verdict = listen_summary::check_outcome(&report, self.sound.audio.is_some());
        // The inner packets help to explain a failure, but an empty capture must not replace an existing file.
        let is_worth_keeping = verdict.is_ok() || report.decompressed > 0;
        let inner_packets = inner_packets.filter(|_| is_worth_keeping);
        for file in inner_packets.into_iter().chain(audio_files) {
            outputs.add(file);
        }
        if let Some(path) = &self.report {
            outputs.write(path, |out| write_json(out, &report))?;
        }
        outputs.commit()?;
        listen_summary::summarize(&report, text)?;
        verdict
    }

    /// Returns the protocol and the address of the BM-SC or MB-SMF to simulate, if any.
    fn simulated_network(&self) -> Option<(Protocol, SocketAddr)> {
        let mb2c = self.mb2c.map(|address| (Protocol::Mb2c, address));
        mb2c.or(self.mbsmf.map(|address| (Protocol::Mbsmf, address)))
    }

    /// Chooses the configured bearer that all datagrams belong to, if there is one. A `--bind` socket receives a single
    /// bearer. That bearer's `bmsc` may be another address of this host, so a matching port is enough.
    fn choose_bearer(&self, config: &Config) -> Result<Option<Name>, Usage> {
        let bearers: Vec<_> = config.catalog.bearers().collect();
        // With `--mb2c` or `--mbsmf`, `--bind` is only the first of several bearers' addresses.
        let single_socket = if self.simulated_network().is_none() { self.bind } else { None };
        match (&self.bearer, single_socket) {
            (Some(name), _) if config.catalog.bearer(name).is_none() => {
                Err(Usage(format!("the configuration has no bearer named {name:?}")))
            }
            (None, Some(bind)) if !bearers.is_empty() => {
                let has_port = |bearer: &BearerConfig| {
                    bearer.tunnel().is_some_and(|at| at.port() == bind.port())
                };
                // A bearer with the same address and port is preferred to one with only the same port.
                let closest = bearers
                    .iter()
                    .max_by_key(|(_, bearer)| (bearer.tunnel() == Some(bind), has_port(bearer)));
                let found = closest.filter(|(_, bearer)| bearers.len() == 1 || has_port(bearer));
                let Some((name, _)) = found else {
                    let port = bind.port();
                    return Err(Usage(format!(
                        "no bearer sends to port {port}; name one with --bearer"
                    )));
                };
                Ok(Some(Name::clone(name)))
            }
            (chosen, _) => Ok(chosen.clone()),
        }
    }
}

fn read_capture(input: &Input, session: &mut BearerListeners) -> Result<()> {
    let mut reader = input.read()?.with_opaque_payloads();
    while let Some(captured) = reader.next()? {
        if !captured.cut {
            session.receive(captured.time, captured.destination, &captured.payload)?;
        }
        // A pipe may carry a live tap, so its output must not wait in a buffer.
        if input.is_pipe() {
            session.flush()?;
        }
    }
    let contents = reader.counts();
    for warning in contents.warnings() {
        tracing::warn!("{warning}");
    }
    ensure!(contents.udp > 0, "{} holds no UDP. It holds {}", reader.name(), contents.describe());
    Ok(())
}

fn read_socket(
    address: SocketAddr,
    session: &mut BearerListeners,
    is_over: impl Fn() -> bool,
) -> Result<()> {
    let mut batch = ReceiveBatch::default();
    let (socket, _) =
        sys::bind_receiver(address).with_context(|| format!("cannot open {address}"))?;
    socket.set_nonblocking(false)?;
    socket.set_read_timeout(Some(Duration::from_millis(100)))?;
    tracing::info!(%address, "listening");
    loop {
        // This is checked before reading, so that the datagrams which arrived before the end are still processed.
        let was_over = is_over();
        let count = batch.receive(&socket, ReceiveBatch::CAPACITY)?;
        for datagram in batch.iter() {
            session.receive(datagram.at, address, datagram.bytes)?;
        }
        session.flush()?;
        if was_over && count < ReceiveBatch::CAPACITY {
            break;
        }
    }
    let dropped = sys::kernel_drops(&socket);
    if dropped > 0 {
        tracing::warn!(dropped, "the kernel dropped datagrams before they were read");
    }
    Ok(())
}
