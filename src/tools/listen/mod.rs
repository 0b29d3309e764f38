//! `mb2u listen`: decodes bearers as a handset would. It prints a timeline, and can explain each
//! packet, simulate packet loss and output audio.

mod bearer;
mod explained;
mod loss;
mod report;

pub(crate) use loss::BurstLoss;
pub(crate) use report::ListenReport;

use super::audio::{AudioOutput, SpeechPacket};
use crate::activation::ServiceArea;
use crate::capture::{OutputFile, Writer};
use crate::clock::Nanos;
use crate::config::{BearerConfig, Config, Multiplex, Name};
use crate::listener::{AnnouncedSettings, GsoDetector, LateEntryDelays, Listener, Protection};
use crate::pipeline::srtp_key;
use crate::srtp::Key;
use crate::wire::floor;
use crate::wire::rtp::Rtp;
use anyhow::{Context, Result};
use bearer::{GroupEncryption, TunedBearer, speech_in};
use explained::Explained;
use std::collections::BTreeMap;
use std::io::{BufWriter, Write};
use std::net::SocketAddr;
use std::sync::Arc;

const MAX_BEARERS: usize = 10_000;

pub(crate) struct ListenOptions {
    /// Overrides the configured bearer's setting, as do `compression` and `general_purpose`.
    pub max_cid: Option<u16>,
    pub compression: Option<crate::config::Compression>,
    pub general_purpose: Option<SocketAddr>,
    /// The configured bearer to which every datagram belongs. If this is `None`, each datagram's
    /// destination selects its bearer.
    pub bearer: Option<Name>,
    /// Whether to print a line for every datagram.
    pub explain: bool,
    pub loss: BurstLoss,
    /// How long after the first datagram the listener tunes in.
    pub join_after: Nanos,
    /// Whether the source is a capture, rather than a live socket.
    pub is_capture: bool,
}

/// The result of listening. The caller commits the files, which gives them their final names.
pub(crate) struct ListenOutcome {
    pub report: ListenReport,
    /// The capture file of the decoded packets from inside the tunnels.
    pub inner_packets: Option<OutputFile>,
    pub audio_files: Vec<OutputFile>,
}

/// A bearer from the configuration, with its name.
type Configured<'a> = (&'a Name, &'a Arc<BearerConfig>);

/// A simulated handset on each bearer, and the outputs that they share.
pub(crate) struct BearerListeners<'a> {
    config: &'a Config,
    keys: Arc<[Key]>,
    group_encryption: GroupEncryption,
    options: ListenOptions,
    audio_output: AudioOutput,
    /// The bearers, by destination. The value is `None` for a destination that is not a bearer.
    bearers: BTreeMap<SocketAddr, Option<TunedBearer>>,
    /// The capture file for the decoded packets from inside the tunnels.
    inner_packets: Option<Writer<BufWriter<OutputFile>>>,
    /// Where the timeline is printed.
    text: &'a mut dyn Write,
    /// The arrival time of the first datagram, from which `join_after` counts.
    first_datagram_time: Option<Nanos>,
    /// Time zero of the printed timeline: the first datagram, or an earlier event of the network.
    timeline_origin: Option<Nanos>,
    report: ListenReport,
    late_entry_delays: LateEntryDelays,
}

impl<'a> BearerListeners<'a> {
    pub fn new(
        config: &'a Config,
        options: ListenOptions,
        audio_output: AudioOutput,
        inner_packets: Option<OutputFile>,
        text: &'a mut dyn Write,
    ) -> Result<Self> {
        Ok(Self {
            config,
            group_encryption: GroupEncryption::new(config),
            audio_output,
            keys: config.catalog.keys().map(|(_, key)| srtp_key(key)).collect(),
            options,
            bearers: BTreeMap::new(),
            inner_packets: inner_packets.map(BufWriter::new).map(Writer::new).transpose()?,
            text,
            first_datagram_time: None,
            timeline_origin: None,
            report: ListenReport::default(),
            late_entry_delays: LateEntryDelays::default(),
        })
    }

    /// Returns the bearer that `--bearer` names. Without that flag, returns the first configured
    /// bearer for which `fits` is true.
    fn find_bearer(&self, fits: impl Fn(&BearerConfig) -> bool) -> Option<Configured<'a>> {
        let chosen = self.options.bearer.as_ref();
        self.config
            .catalog
            .bearers()
            .find(|(name, bearer)| chosen.map_or(fits(bearer), |chosen| chosen == *name))
    }

    /// Starts listening, with new state, on a tunnel that the simulated network has just allocated.
    pub fn tune_to_activated(&mut self, tunnel: SocketAddr, area: ServiceArea) -> Result<()> {
        let with_same_areas = self.find_bearer(|bearer| area.is_requested_by(bearer));
        let configured =
            with_same_areas.or_else(|| self.find_bearer(|bearer| area.has_protocol_of(bearer)));
        let tuned = self.tune(tunnel, configured)?;
        self.bearers.insert(tunnel, Some(tuned));
        Ok(())
    }

    /// Stops listening on a tunnel. Any advice about MAX_CID from the tunnel's listener is kept for
    /// the summary.
    pub fn tune_out(&mut self, tunnel: SocketAddr) {
        let removed = self.bearers.remove(&tunnel).flatten();
        self.report.hint =
            self.report.hint.or(removed.and_then(|bearer| bearer.listener.max_cid_hint()));
    }

    /// Prints an event of `node`, the simulated BM-SC or MB-SMF, in the timeline.
    pub fn print_network_event(&mut self, time: Nanos, node: &str, line: &str) -> Result<()> {
        let timeline_start = *self.timeline_origin.get_or_insert(time);
        let elapsed = time.saturating_sub(timeline_start);
        Ok(writeln!(self.text, "{:9.3} s  {node}  {line}", elapsed as f64 / 1e9)?)
    }

    /// Creates a bearer's receiving state. Flags take precedence over the configured settings.
    fn tune(&self, destination: SocketAddr, configured: Option<Configured>) -> Result<TunedBearer> {
        let options = &self.options;
        let bearer = configured.map(|(_, bearer)| bearer);
        let announced = AnnouncedSettings {
            max_cid: options.max_cid.or(bearer.map(|bearer| bearer.max_cid)).unwrap_or(15),
            compression: options.compression.or(bearer.map(|bearer| bearer.compression)),
            general_purpose: options
                .general_purpose
                .or(bearer.map(|bearer| bearer.general_purpose.0)),
            multiplexed: bearer.is_some_and(|bearer| bearer.multiplex == Multiplex::All),
        };
        let name =
            configured.map_or(destination.to_string(), |(name, _)| name.escape_debug().to_string());
        let new_listener = || Listener::new(announced, self.keys.clone()).context("--max-cid");
        let needs_reference =
            options.join_after > 0 || (options.loss.loses_any() && self.audio_output.is_enabled());
        Ok(TunedBearer {
            name,
            listener: new_listener()?,
            reference_listener: needs_reference.then(new_listener).transpose()?,
            gso_detector: options
                .is_capture
                .then(|| GsoDetector::new(announced.max_cid))
                .transpose()?,
            loss: options.loss.clone(),
        })
    }

    /// Processes one MB2-U datagram, whose payload is one inner packet. `time` is the arrival time,
    /// counted from the Unix epoch.
    pub fn receive(&mut self, time: Nanos, destination: SocketAddr, payload: &[u8]) -> Result<()> {
        if !self.bearers.contains_key(&destination) && self.bearers.len() < MAX_BEARERS {
            let configured = self.find_bearer(|bearer| bearer.tunnel() == Some(destination));
            // If no bearers are configured, any destination counts as a bearer, unless its first
            // datagram is a Floor Ack. `mb2u convert` writes Floor Acks to the same capture as the
            // bearers.
            let may_be_bearer =
                || self.config.catalog.bearers().next().is_none() && !floor::is_ack(payload);
            let is_bearer = configured.is_some() || may_be_bearer();
            let tuned = if is_bearer { Some(self.tune(destination, configured)?) } else { None };
            self.bearers.insert(destination, tuned);
        }
        let Some(Some(tuned)) = self.bearers.get_mut(&destination) else {
            self.report.elsewhere += 1;
            return Ok(());
        };
        let first_datagram_at = *self.first_datagram_time.get_or_insert(time);
        let timeline_start = *self.timeline_origin.get_or_insert(time);
        let elapsed = time.saturating_sub(first_datagram_at);
        let timeline_seconds = time.saturating_sub(timeline_start) as f64 / 1e9;
        let name = &tuned.name;
        let len = payload.len();
        let mut explain = |what: std::fmt::Arguments| match self.options.explain {
            true => writeln!(self.text, "{timeline_seconds:9.3} s  {name}  {len:4} octets  {what}"),
            false => Ok(()),
        };
        self.report.datagrams += 1;
        if let Some(detector) = &mut tuned.gso_detector {
            detector.inspect(payload);
        }
        let reference_reception = tuned.reference_listener.as_mut().map(|reference| {
            reference.receive(payload).map(|reception| self.group_encryption.correct(reception))
        });
        // The loss simulation starts only once the listener has tuned in.
        let has_tuned_in = elapsed >= self.options.join_after;
        let is_skipped = !has_tuned_in || tuned.loss.draw_loss();
        let reception = if is_skipped {
            self.report.skipped += 1;
            explain(format_args!("skipped"))?;
            None
        } else {
            let cid = tuned.listener.cid_of(payload);
            match tuned.listener.receive(payload) {
                Ok(reception) => {
                    let reception = self.group_encryption.correct(reception);
                    explain(format_args!("{}", Explained(&reception)))?;
                    Some(reception)
                }
                Err(error) => {
                    *self.report.failed.entry(error.to_string()).or_default() += 1;
                    self.report.like_rtp += u64::from(Rtp::parse(payload).is_some());
                    let cid = cid.map_or("?".into(), |cid| cid.to_string());
                    explain(format_args!("CID {cid:<3} failed: {error}"))?;
                    None
                }
            }
        };
        if let Some(reception) = &reception {
            self.report.record_reception(reception);
            let may_be_encrypted =
                |group: &Name| !self.keys.is_empty() && !self.group_encryption.is_known(group);
            self.report.unkeyed += u64::from(
                reception.protection == Protection::NotDecrypted
                    && reception.group.as_ref().is_some_and(may_be_encrypted),
            );
            let suffix = if reception.protection == Protection::NotAuthentic {
                ", but fails authentication"
            } else {
                ""
            };
            for event in reception.events {
                writeln!(
                    self.text,
                    "{timeline_seconds:9.3} s  {name}  {}  {}{suffix}",
                    event.group.escape_debug(),
                    event.kind
                )?;
            }
        }
        let played = reception.as_ref().and_then(speech_in);
        // The reference listener shows what speech was sent. Without a reference listener, the
        // played speech is taken to be all that was sent.
        let sent = match reference_reception {
            Some(Ok(reference)) => speech_in(&reference),
            Some(Err(_)) => None,
            None => played.clone(),
        };
        if let Some((group, rtp)) = sent {
            let is_received = played.is_some_and(|(played_group, played_rtp)| {
                played_group == group && played_rtp.bytes() == rtp.bytes()
            });
            if has_tuned_in && self.options.join_after > 0 {
                self.late_entry_delays.record(
                    elapsed - self.options.join_after,
                    &group,
                    is_received,
                );
            }
            if self.audio_output.is_enabled() {
                self.audio_output.push(
                    &group,
                    &SpeechPacket::new(time, rtp, is_received),
                    self.text,
                )?;
            }
        }
        let Some(reception) = reception else { return Ok(()) };
        match (&mut self.inner_packets, reception.datagram) {
            (Some(writer), Some(inner)) if reception.protection == Protection::Decrypted => {
                writer.write_udp(time, Some(inner.source), inner.destination, inner.payload)?;
            }
            (Some(writer), _) if !reception.ip.is_empty() => writer.write_ip(time, reception.ip)?,
            _ => {}
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<ListenOutcome> {
        let audio_output = std::mem::take(&mut self.audio_output);
        let (audio_report, audio_files) = audio_output.finish(self.text)?;
        self.report.audio_output = audio_report;
        let inner_packets = match self.inner_packets {
            Some(writer) => Some(writer.out.into_inner().map_err(|error| error.into_error())?),
            None => None,
        };
        self.text.flush()?;
        let bearers = || self.bearers.values().flatten();
        self.report.joined = bearers()
            .filter_map(|bearer| bearer.gso_detector.as_ref())
            .map(GsoDetector::joined_count)
            .sum();
        self.report.hint =
            self.report.hint.or(bearers().find_map(|bearer| bearer.listener.max_cid_hint()));
        let report = ListenReport {
            wait_for_speech_ms: self.late_entry_delays.in_ms(),
            hint: self.report.best_hint(),
            ..self.report
        };
        Ok(ListenOutcome { report, inner_packets, audio_files })
    }

    /// For a live source: makes everything received so far visible in the outputs.
    pub fn flush(&mut self) -> Result<()> {
        self.audio_output.flush_paused(self.text)?;
        if let Some(writer) = &mut self.inner_packets {
            writer.out.flush()?;
            writer.out.get_mut().commit()?;
        }
        Ok(self.text.flush()?)
    }
}
