//! Listening to bearers for a person: a timeline, an account of each packet, made-up losses.

use crate::capture::Writer;
use crate::clock::Nanos;
use crate::config::{BearerConfig, Config, Multiplex, Name};
use crate::listener::{Announced, Listener, Protection, Reception, Waits};
use crate::pipeline::srtp_key;
use crate::srtp::Key;
use crate::wire::rtp::{self, Rtp};
use anyhow::{Context, Result};
use serde::Serialize;
use std::collections::BTreeMap;
use std::io::Write;
use std::net::SocketAddr;
use std::sync::Arc;

const MOST_BEARERS: usize = 10_000;

/// Bursts of losses, which start at random and never touch each other.
#[derive(Clone)]
pub(crate) struct BurstLoss {
    start_chance: f64,
    burst: u32,
    random: fastrand::Rng,
    /// Packets still to lose, and one more to let through.
    left: u32,
}

impl BurstLoss {
    /// `share` of all packets, as nearly as separate bursts allow.
    pub fn new(share: f64, burst: u32, seed: u64) -> Self {
        let gap = f64::from(burst) * (1.0 - share) / share;
        Self { start_chance: 1.0 / gap, burst, random: fastrand::Rng::with_seed(seed), left: 0 }
    }

    fn takes_next(&mut self) -> bool {
        if self.left == 0 && self.random.f64() < self.start_chance {
            self.left = self.burst + 1;
        }
        self.left = self.left.saturating_sub(1);
        self.left > 0
    }
}

pub(crate) struct ListenOptions {
    /// These win over a configured bearer's.
    pub max_cid: Option<u16>,
    pub compression: Option<crate::config::Compression>,
    pub general_purpose: Option<SocketAddr>,
    /// The configured bearer that every datagram belongs to. Otherwise the destination decides.
    pub bearer: Option<Name>,
    pub explain: bool,
    pub loss: BurstLoss,
    /// How long after the first datagram the listener tunes in.
    pub join_after: Nanos,
}

#[derive(Default, Serialize)]
pub(crate) struct ListenReport {
    pub datagrams: u64,
    /// Missed on purpose: before tuning in, or by made-up loss.
    pub skipped: u64,
    pub decompressed: u64,
    /// Datagrams that gave no inner packet, by cause.
    pub failed: BTreeMap<String, u64>,
    pub media_packets: u64,
    pub decrypted: u64,
    /// SRTCP that no key fits.
    pub unreadable: u64,
    pub replayed: u64,
    /// Media packets by group. Others came before their Map, or before Floor Taken named their SSRC.
    pub groups: BTreeMap<Name, u64>,
    /// For a late listener, by group, the time from tuning in to the first speech that it could play.
    pub wait_for_speech_ms: BTreeMap<Name, u64>,
    /// Datagrams to no configured bearer.
    pub elsewhere: u64,
    pub hint: Option<&'static str>,
}

type Configured<'a> = (&'a Name, &'a Arc<BearerConfig>);

struct TunedBearer {
    name: String,
    listener: Listener,
    /// Beside a late listener, one who hears everything.
    early_listener: Option<Listener>,
    loss: BurstLoss,
}

pub(crate) struct BearerListeners<'a> {
    config: &'a Config,
    keys: Arc<[Key]>,
    options: ListenOptions,
    /// `None` for a destination that is no bearer's.
    bearers: BTreeMap<SocketAddr, Option<TunedBearer>>,
    inner_packets: Option<Writer<Box<dyn Write>>>,
    text: &'a mut dyn Write,
    /// When the first datagram came, and where the timeline starts.
    origin: Option<Nanos>,
    first_line: Option<Nanos>,
    report: ListenReport,
    waits: Waits,
}

impl<'a> BearerListeners<'a> {
    pub fn new(
        config: &'a Config,
        options: ListenOptions,
        inner_packets: Option<Box<dyn Write>>,
        text: &'a mut dyn Write,
    ) -> Result<Self> {
        Ok(Self {
            config,
            keys: config.catalog.keys().map(|(_, key)| srtp_key(key)).collect(),
            options,
            bearers: BTreeMap::new(),
            inner_packets: inner_packets.map(Writer::new).transpose()?,
            text,
            origin: None,
            first_line: None,
            report: ListenReport::default(),
            waits: Waits::default(),
        })
    }

    /// The bearer that was chosen, or else the one that `fits`.
    fn find_bearer(&self, fits: impl Fn(&BearerConfig) -> bool) -> Option<Configured<'a>> {
        let chosen = self.options.bearer.as_ref();
        self.config.catalog.bearers().find(|(name, it)| chosen.map_or(fits(it), |it| it == *name))
    }

    /// Starts afresh on a tunnel that has just been given out.
    pub fn tune_to_activated(&mut self, tunnel: SocketAddr, service_areas: &[u16]) -> Result<()> {
        let exact = self.find_bearer(|it| it.mb2c.is_some() && it.service_areas == service_areas);
        let configured = exact.or_else(|| self.find_bearer(|it| it.mb2c.is_some()));
        self.bearers.insert(tunnel, Some(self.tune(tunnel, configured)?));
        Ok(())
    }

    pub fn tune_out(&mut self, tunnel: SocketAddr) {
        self.bearers.remove(&tunnel);
    }

    /// Puts a line of the BM-SC's in the timeline.
    pub fn say(&mut self, time: Nanos, line: &str) -> Result<()> {
        let elapsed = time.saturating_sub(*self.first_line.get_or_insert(time));
        Ok(writeln!(self.text, "{:9.3}  BM-SC  {line}", elapsed as f64 / 1e9)?)
    }

    fn tune(&self, destination: SocketAddr, configured: Option<Configured>) -> Result<TunedBearer> {
        let (options, bearer) = (&self.options, configured.map(|(_, bearer)| bearer));
        let tuning = Announced {
            max_cid: options.max_cid.or(bearer.map(|bearer| bearer.max_cid)).unwrap_or(15),
            compression: options.compression.or(bearer.map(|bearer| bearer.compression)),
            general_purpose: options
                .general_purpose
                .or(bearer.map(|bearer| bearer.general_purpose.0)),
            multiplexed: bearer.is_some_and(|bearer| bearer.multiplex == Multiplex::All),
        };
        let name =
            configured.map_or(destination.to_string(), |(name, _)| name.escape_debug().to_string());
        let listener = || Listener::new(tuning, self.keys.clone()).context("--max-cid");
        Ok(TunedBearer {
            name,
            listener: listener()?,
            early_listener: (options.join_after > 0).then(listener).transpose()?,
            loss: options.loss.clone(),
        })
    }

    /// Takes one MB2-U datagram. `time` is since 1970.
    pub fn take(&mut self, time: Nanos, destination: SocketAddr, payload: &[u8]) -> Result<()> {
        if !self.bearers.contains_key(&destination) && self.bearers.len() < MOST_BEARERS {
            let configured = self.find_bearer(|bearer| bearer.tunnel() == Some(destination));
            let is_heard = configured.is_some() || self.config.catalog.bearers().next().is_none();
            let tuned = is_heard.then(|| self.tune(destination, configured)).transpose()?;
            self.bearers.insert(destination, tuned);
        }
        let Some(Some(tuned)) = self.bearers.get_mut(&destination) else {
            self.report.elsewhere += 1;
            return Ok(());
        };
        let elapsed = time.saturating_sub(*self.origin.get_or_insert(time));
        let seconds = time.saturating_sub(*self.first_line.get_or_insert(time)) as f64 / 1e9;
        let (name, len) = (&tuned.name, payload.len());
        let mut explain = |what: std::fmt::Arguments| match self.options.explain {
            true => writeln!(self.text, "{seconds:9.3}  {name}  {len:4} octets  {what}"),
            false => Ok(()),
        };
        self.report.datagrams += 1;
        let group = tuned
            .early_listener
            .as_mut()
            .and_then(|early_listener| early_listener.group_of(payload));
        let speech = group.zip(elapsed.checked_sub(self.options.join_after));
        let mut note_speech = |heard_as: Option<&Name>| {
            speech
                .iter()
                .for_each(|(group, at)| self.waits.note(*at, group, heard_as == Some(group)))
        };
        if elapsed < self.options.join_after || tuned.loss.takes_next() {
            note_speech(None);
            self.report.skipped += 1;
            return Ok(explain(format_args!("skipped"))?);
        }
        let reception = match tuned.listener.receive(payload) {
            Ok(reception) => reception,
            Err(error) => {
                note_speech(None);
                *self.report.failed.entry(error.to_string()).or_default() += 1;
                self.report.hint = self.report.hint.or(tuned.listener.max_cid_hint());
                let cid = tuned.listener.cid_of(payload).map_or("?".into(), |cid| cid.to_string());
                return Ok(explain(format_args!("CID {cid:<3} failed: {error}"))?);
            }
        };
        note_speech(reception.group.as_ref());
        explain(format_args!("{}", Explained(&reception)))?;
        self.report.count(&reception);
        for heard in reception.heard {
            writeln!(
                self.text,
                "{seconds:9.3}  {name}  {}  {}",
                heard.group.escape_debug(),
                heard.what
            )?;
        }
        match (&mut self.inner_packets, reception.datagram) {
            (Some(writer), Some(inner)) if reception.protection == Protection::Decrypted => {
                writer.write_udp(time, Some(inner.source), inner.destination, inner.payload)?;
            }
            (Some(writer), _) if !reception.ip.is_empty() => writer.write_ip(time, reception.ip)?,
            _ => {}
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<ListenReport> {
        self.flush()?;
        Ok(ListenReport { wait_for_speech_ms: self.waits.in_ms(), ..self.report })
    }

    pub fn flush(&mut self) -> Result<()> {
        self.inner_packets.as_mut().map(|writer| writer.out.flush()).transpose()?;
        Ok(self.text.flush()?)
    }
}

impl ListenReport {
    fn count(&mut self, reception: &Reception) {
        self.decompressed += 1;
        self.media_packets +=
            u64::from(reception.datagram.is_some_and(|inner| !rtp::is_rtcp(inner.payload)));
        match reception.protection {
            Protection::Decrypted => self.decrypted += 1,
            Protection::Unreadable => self.unreadable += 1,
            Protection::Replayed => self.replayed += 1,
            Protection::AsItCame => {}
        }
        if let Some(group) = &reception.group {
            *self.groups.entry(group.clone()).or_default() += 1;
        }
    }
}

struct Explained<'a>(&'a Reception<'a>);

impl std::fmt::Display for Explained<'_> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.0.rohc {
            Some(packet) => write!(
                formatter,
                "CID {:<3} {:<15} header {:2}  ",
                packet.cid,
                packet.format.name(),
                packet.header_len
            )?,
            None => write!(formatter, "whole IP  ")?,
        }
        let Some(inner) = self.0.datagram else { return write!(formatter, "no UDP") };
        match Rtp::parse(inner.payload) {
            Some(rtp) => write!(
                formatter,
                "RTP to {} SSRC {:08x} seq {} ts {}",
                inner.destination,
                rtp.ssrc(),
                rtp.sequence(),
                rtp.timestamp()
            )?,
            None => write!(formatter, "RTCP to {}", inner.destination)?,
        }
        formatter.write_str(match self.0.protection {
            Protection::Decrypted => ", decrypted",
            Protection::Unreadable => ", no key fits",
            Protection::Replayed => ", replayed",
            Protection::AsItCame => "",
        })
    }
}
