//! `mb2u listen`.

use super::flags::{interrupted, look_up, seconds, write_json};
use super::outputs::{Outputs, is_standard_output};
use super::{Usage, heard};
use crate::capture::Input;
use crate::clock::MILLISECOND;
use crate::config::{BearerConfig, Compression, Config, Name, Overrides, Purpose};
use crate::sys::{self, ReceiveBatch};
use crate::tools::bmsc;
use crate::tools::hearing::{Codec, Hearing, Packing, Player, PlayerOptions, Recorder, Told};
use crate::tools::listen::{BearerListeners, BurstLoss, ListenOptions, Listened};
use anyhow::{Context, Result, ensure};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("source").required(true).multiple(true))]
pub(super) struct Listen {
    /// Read MB2-U datagrams from a capture, or - for standard input
    #[arg(long, value_name = "IN", group = "source", conflicts_with_all = ["bind", "mb2c"])]
    capture: Option<PathBuf>,
    /// Take them on this address, as a BM-SC would, until interrupted
    #[arg(long, value_name = "ADDR", group = "source")]
    bind: Option<SocketAddr>,
    /// Answer MB2-C here as a simple BM-SC, and hear each bearer that it activates. With --bind,
    /// their tunnels start there
    #[arg(long, value_name = "ADDR", group = "source")]
    mb2c: Option<SocketAddr>,
    /// With --mb2c, the lifetime of a TMGI
    #[arg(long, value_name = "SECONDS", default_value_t = 3600, requires = "mb2c", value_parser = clap::value_parser!(u32).range(1..=18 * 86_400))]
    tmgi_lifetime: u32,
    /// Keys, and bearers to tune to
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The bearer in the file that all datagrams belong to [default: by their destination]
    #[arg(long, value_name = "NAME", requires = "config")]
    bearer: Option<Name>,
    /// The bearer's MAX_CID [default: the file's, or 15]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(..=16383))]
    max_cid: Option<u16>,
    /// rohc, or none or bmsc for whole IP packets [default: the file's, or as they come]
    #[arg(long, value_name = "WHO")]
    compression: Option<Compression>,
    /// Follow only the Maps sent here [default: the file's, or all]
    #[arg(long, value_name = "ADDR")]
    general_purpose: Option<SocketAddr>,
    /// Write the inner packets as a capture, decrypted where a key fits
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Write the counters as JSON
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Print each packet's CID, format and size, or why it failed
    #[arg(long)]
    explain: bool,
    /// Drop this share of the datagrams, such as 0.05 or 5%
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = share)]
    loss: f64,
    /// Drop them in bursts of this many
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    burst: u32,
    /// The seed of those losses
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Tune in this long after the first datagram, and report the wait for speech
    #[arg(long, value_name = "MS", default_value_t = 0)]
    late_ms: u32,
    /// With --bind or --mb2c, stop after this many seconds
    #[arg(long, value_name = "SECONDS", conflicts_with = "capture", value_parser = seconds)]
    duration: Option<Duration>,
    #[command(flatten)]
    sound: SoundFlags,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Hearing it", group = clap::ArgGroup::new("sound").multiple(true))]
struct SoundFlags {
    /// Write each group's speech in this folder: G.711 as WAV, AMR and AMR-WB as such
    #[arg(long, value_name = "DIR", group = "sound")]
    audio: Option<PathBuf>,
    /// Send one group's RTP to a player here, and print the SDP to open
    #[arg(long, value_name = "ADDR", group = "sound")]
    forward: Option<String>,
    /// Write that SDP to a file too
    #[arg(long, value_name = "FILE", requires = "forward")]
    sdp: Option<PathBuf>,
    /// Only this group ID; may be repeated [default: all for --audio, the first to talk for --forward]
    #[arg(long = "group", value_name = "ID", requires = "sound")]
    groups: Vec<Name>,
    /// pcmu, pcma, amr or amr-wb, or for --forward any as in SDP, such as opus/48000/2 [default: from the packets]
    #[arg(long, value_name = "NAME", requires = "sound")]
    codec: Option<Codec>,
    /// How AMR is packed [default: from the packets]
    #[arg(long, value_name = "HOW", requires = "sound")]
    packing: Option<Packing>,
}

impl SoundFlags {
    fn open(&self, is_file: bool) -> Result<Hearing> {
        let told = Told { codec: self.codec.clone(), packing: self.packing };
        let address =
            self.forward.as_ref().map(|text| look_up("--forward", text, None)).transpose()?;
        let options = address.map(|address| PlayerOptions {
            address,
            sdp_file: self.sdp.clone(),
            is_paced: is_file,
        });
        let player = options.map(|options| Player::new(options, told.clone())).transpose()?;
        let recorder =
            self.audio.as_ref().map(|folder| Recorder::new(folder, told, !is_file)).transpose()?;
        Ok(Hearing::new(recorder, player, self.groups.clone()))
    }
}

fn share(text: &str) -> Result<f64, &'static str> {
    let share = text
        .strip_suffix('%')
        .map_or(text.parse(), |percent| percent.parse().map(|percent: f64| percent / 100.0));
    share
        .ok()
        .filter(|share| (0.0..1.0).contains(share))
        .ok_or("write a share from 0 to below 1, or a percentage")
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
        let is_taken =
            [&self.out, &self.report].into_iter().flatten().any(|path| is_standard_output(path));
        let text = if is_taken { &mut io::stderr() } else { stdout };
        let mut session = BearerListeners::new(
            &config,
            options,
            self.sound.open(capture.as_ref().is_some_and(|input| !input.is_pipe()))?,
            inner_packets,
            text,
        )?;
        let started = Instant::now();
        let is_late = || self.duration.is_some_and(|duration| started.elapsed() >= duration);
        let watch_for_end = || interrupted().map(|interrupted| move || interrupted() || is_late());
        match (capture, self.mb2c, self.bind) {
            (Some(input), ..) if input.is_pipe() => {
                read_capture(&input.until(interrupted()?), &mut session)?
            }
            (Some(input), ..) => read_capture(&input, &mut session)?,
            (_, Some(address), tunnels) => {
                bmsc::serve((address, tunnels), self.tmgi_lifetime, &mut session, watch_for_end()?)?
            }
            (.., address) => {
                read_socket(address.context("no source")?, &mut session, watch_for_end()?)?
            }
        }
        let Listened { report, inner_packets, audio_files } = session.finish()?;
        let verdict = heard::judge(&report, self.sound.audio.is_some());
        // What was heard helps to explain a bad verdict, but an empty capture must not replace a file.
        let inner_packets = inner_packets.filter(|_| verdict.is_ok() || report.decompressed > 0);
        for file in inner_packets.into_iter().chain(audio_files) {
            outputs.add(file);
        }
        if let Some(path) = &self.report {
            outputs.write(path, |out| write_json(out, &report))?;
        }
        outputs.commit()?;
        heard::summarize(&report, text)?;
        verdict
    }

    /// A socket hears one bearer, whose `bmsc` may be another address of this host.
    fn choose_bearer(&self, config: &Config) -> Result<Option<Name>, Usage> {
        let bearers: Vec<_> = config.catalog.bearers().collect();
        match (&self.bearer, self.bind.filter(|_| self.mb2c.is_none())) {
            (Some(name), _) if config.catalog.bearer(name).is_none() => {
                Err(Usage(format!("the file has no bearer named {name:?}")))
            }
            (None, Some(bind)) if !bearers.is_empty() => {
                let has_port =
                    |it: &BearerConfig| it.tunnel().is_some_and(|at| at.port() == bind.port());
                let closest =
                    bearers.iter().max_by_key(|(_, it)| (it.tunnel() == Some(bind), has_port(it)));
                let found = closest.filter(|(_, bearer)| bearers.len() == 1 || has_port(bearer));
                Ok(Some(
                    found
                        .ok_or_else(|| {
                            Usage(format!(
                                "no bearer sends to port {}; name one with --bearer",
                                bind.port()
                            ))
                        })?
                        .0
                        .clone(),
                ))
            }
            (chosen, _) => Ok(chosen.clone()),
        }
    }
}

fn read_capture(input: &Input, session: &mut BearerListeners) -> Result<()> {
    let mut reader = input.read()?.of_any_payloads();
    while let Some(captured) = reader.next()? {
        if !captured.cut {
            session.take(captured.time, captured.destination, &captured.payload)?;
        }
        // A pipe may be a live tap.
        if input.is_pipe() {
            session.flush()?;
        }
    }
    let contents = reader.contents();
    contents.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
    ensure!(contents.udp > 0, "{} holds no UDP. It holds {}", reader.name(), contents.describe());
    Ok(())
}

fn read_socket(
    address: SocketAddr,
    session: &mut BearerListeners,
    is_over: impl Fn() -> bool,
) -> Result<()> {
    let mut batch = ReceiveBatch::default();
    let socket = sys::bind_receiver(address).with_context(|| format!("cannot open {address}"))?.0;
    socket.set_nonblocking(false)?;
    socket.set_read_timeout(Some(Duration::from_millis(100)))?;
    tracing::info!(%address, "listening");
    loop {
        let was_over = is_over();
        let count = batch.receive(&socket, ReceiveBatch::CAPACITY)?;
        batch.iter().try_for_each(|datagram| session.take(datagram.at, address, datagram.bytes))?;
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
