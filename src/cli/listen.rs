//! `mb2u listen`.

use super::Usage;
use super::flags::{create, interrupted, is_standard_stream, seconds, write_json};
use super::text::{count, table};
use crate::capture::Reader;
use crate::clock::MILLISECOND;
use crate::config::{BearerConfig, Compression, Config, Name, Overrides, Purpose};
use crate::sys::{self, ReceiveBatch};
use crate::tools::bmsc;
use crate::tools::listen::{BearerListeners, BurstLoss, ListenOptions, ListenReport};
use anyhow::{Context, Result, ensure};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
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
        };
        let inputs = [self.capture.as_ref(), self.config.as_ref()];
        let is_taken =
            [&self.out, &self.report].into_iter().flatten().any(|path| is_standard_stream(path));
        let text = if is_taken { &mut io::stderr() } else { stdout };
        let mut session = BearerListeners::new(
            &config,
            options,
            self.out.as_ref().map(|path| create(path, &inputs)).transpose()?,
            text,
        )?;
        let started = Instant::now();
        let is_late = || self.duration.is_some_and(|duration| started.elapsed() >= duration);
        let watch_for_end = || interrupted().map(|interrupted| move || interrupted() || is_late());
        match (&self.capture, self.mb2c, self.bind) {
            (Some(path), ..) => read_capture(path, &mut session)?,
            (_, Some(address), tunnels) => {
                bmsc::serve((address, tunnels), self.tmgi_lifetime, &mut session, watch_for_end()?)?
            }
            (.., address) => {
                read_socket(address.context("no source")?, &mut session, watch_for_end()?)?
            }
        }
        let report = session.finish()?;
        if let Some(path) = &self.report {
            write_json(create(path, &inputs)?, &report)?;
        }
        summarize(&report, text)?;
        ensure!(
            report.datagrams > 0 || report.elsewhere == 0,
            "no datagram went to a bearer's `bmsc`; name the bearer with --bearer"
        );
        ensure!(
            report.decompressed > 0 || report.failed.is_empty(),
            "no datagram could be decompressed"
        );
        Ok(())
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

fn read_capture(path: &Path, session: &mut BearerListeners) -> Result<()> {
    let mut reader = Reader::open(path)?;
    while let Some(captured) = reader.next()? {
        if !captured.cut {
            session.take(captured.time, captured.destination, &captured.payload)?;
        }
        // A pipe may be a live tap.
        if is_standard_stream(path) {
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

fn summarize(report: &ListenReport, out: &mut dyn Write) -> io::Result<()> {
    let failed = report.failed.values().sum();
    let [datagrams, skipped, decompressed, failed] =
        [report.datagrams, report.skipped, report.decompressed, failed].map(count);
    writeln!(
        out,
        "\n{datagrams} datagrams: {decompressed} decompressed, {failed} failed, {skipped} skipped on purpose"
    )?;
    for (cause, number) in &report.failed {
        writeln!(out, "  {} failed: {cause}", count(*number))?;
    }
    let [media, decrypted, unreadable, replayed] =
        [report.media_packets, report.decrypted, report.unreadable, report.replayed].map(count);
    writeln!(
        out,
        "{media} media packets; {decrypted} packets decrypted, {unreadable} control packets without a key, {replayed} replayed"
    )?;
    if !report.groups.is_empty() {
        let rows =
            report.groups.iter().map(|(group, packets)| [group.to_string(), count(*packets)]);
        write!(out, "\n{}", table(["group", "media packets"], 1, rows))?;
    }
    for (group, ms) in &report.wait_for_speech_ms {
        writeln!(out, "Wait for speech of {}: {} ms", group.escape_debug(), count(*ms))?;
    }
    report.hint.map_or(Ok(()), |hint| writeln!(out, "Hint: {hint}."))
}
