//! Forwards one group's speech to a media player, as a single RTP stream for all talkers.

use super::amr::Packing;
use super::codec::{Codec, CodecOverrides};
use super::sample::{DetectionSample, has_audio};
use super::stream::Stream;
use super::timeline::MAX_SILENCE;
use super::{PAUSE, SpeechPacket};
use crate::capture::OutputFile;
use crate::clock::Nanos;
use crate::config::Name;
use crate::runtime::any_source;
use anyhow::{Context, Result, ensure};
use std::io::{ErrorKind, Write};
use std::net::{SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::thread::sleep;
use std::time::{Duration, Instant};

const WAIT_FOR_PLAYER: Duration = Duration::from_secs(60);
/// How long to wait for the ICMP error that shows that the player's port is closed.
const ICMP_WAIT: Duration = Duration::from_millis(50);

pub(crate) struct PlayerOptions {
    pub address: SocketAddr,
    /// A file to which the SDP is written, in addition to being printed.
    pub sdp_file: Option<PathBuf>,
    /// Whether to wait for the player and then send the packets in real time. This is set when the
    /// source is a capture file.
    pub is_paced: bool,
}

pub(crate) struct Player {
    options: PlayerOptions,
    overrides: CodecOverrides,
    socket: UdpSocket,
    /// The group that is forwarded, which is the first one to talk.
    group: Option<Name>,
    /// The first packets, which are buffered until the codec can be detected from them.
    sample: DetectionSample,
    last_buffered_at: Option<Instant>,
    /// The outgoing stream, or `None` until forwarding has started.
    stream: Option<Stream>,
    /// When the previous packet was due to be sent, and that packet's time in the capture.
    last_due: Option<(Instant, Nanos)>,
    sent: u64,
}

impl Player {
    pub fn new(options: PlayerOptions, overrides: CodecOverrides) -> Result<Self> {
        let cannot_send = || format!("cannot send to {}", options.address);
        let socket = UdpSocket::bind(any_source(options.address)).with_context(cannot_send)?;
        socket.connect(options.address).with_context(cannot_send)?;
        Ok(Self {
            options,
            overrides,
            socket,
            group: None,
            sample: DetectionSample::default(),
            last_buffered_at: None,
            stream: None,
            last_due: None,
            sent: 0,
        })
    }

    pub(super) fn push(
        &mut self,
        group: &Name,
        speech: &SpeechPacket,
        text: &mut dyn Write,
    ) -> Result<()> {
        let forwarded_group = self.group.get_or_insert_with(|| group.clone());
        if forwarded_group != group {
            return Ok(());
        }
        if self.stream.is_some() {
            return self.forward(speech, text);
        }
        self.sample.push(speech);
        self.last_buffered_at = Some(Instant::now());
        if self.sample.is_full() { self.start_forwarding(text) } else { Ok(()) }
    }

    /// Starts forwarding if the first talk burst has ended without filling `sample`, but has enough
    /// packets to detect the codec.
    pub(super) fn flush_paused(&mut self, text: &mut dyn Write) -> Result<()> {
        let has_paused = self.last_buffered_at.is_some_and(|time| time.elapsed() >= PAUSE);
        if has_paused && self.sample.is_enough_at_a_pause(&self.overrides) {
            self.start_forwarding(text)
        } else {
            Ok(())
        }
    }

    /// Sends any buffered packets, and returns the total number of packets sent.
    pub(super) fn finish(mut self, text: &mut dyn Write) -> Result<u64> {
        self.start_forwarding(text)?;
        Ok(self.sent)
    }

    /// Detects the codec, prints the SDP, and sends the packets that are buffered in `sample`. Does
    /// nothing if there are none.
    fn start_forwarding(&mut self, text: &mut dyn Write) -> Result<()> {
        let sample = std::mem::take(&mut self.sample);
        let Some(payload_type) = sample.payload_type() else { return Ok(()) };
        let codec = sample.codec(&self.overrides);
        if codec.is_none() {
            tracing::warn!(
                "cannot detect the codec of payload type {payload_type}, which may be encrypted; set the codec for the SDP with a flag such as --codec opus/48000/2"
            );
        }
        let address = self.options.address;
        let sdp = sdp(address, payload_type, codec.as_ref());
        if let Some(path) = &self.options.sdp_file {
            let mut file = OutputFile::create(path)?;
            file.write_all(sdp.as_bytes())
                .with_context(|| format!("cannot write {}", path.display()))?;
            file.commit()?;
        }
        let group = self.group.as_deref().unwrap_or_default().escape_debug();
        let sdp_file = self.options.sdp_file.clone();
        let introduction = if sdp_file.is_some() { "Its SDP is in" } else { "Save this SDP as" };
        let sdp_file = sdp_file.unwrap_or("play.sdp".into());
        writeln!(
            text,
            "\nForwarding {group} to {address}. {introduction} {0}. Play it with:\n  ffplay -protocol_whitelist file,udp,rtp -listen_timeout 3600 {0}\n\n{sdp}",
            sdp_file.display()
        )?;
        self.stream = Some(Stream::new(codec, payload_type));
        // Skip the initial silence of a live source. The buffered packets are sent all at once,
        // so playback would otherwise lag by the length of that silence.
        let is_live = !self.options.is_paced;
        for speech in sample.packets.iter().skip_while(|speech| is_live && !has_audio(speech.rtp()))
        {
            self.forward(speech, text)?;
        }
        Ok(())
    }

    /// Rewrites a packet for the outgoing stream, and sends it. With `is_paced`, first waits until
    /// the packet is due.
    fn forward(&mut self, speech: &SpeechPacket, text: &mut dyn Write) -> Result<()> {
        let packet = self.stream.as_mut().and_then(|stream| stream.rewrite(speech));
        let Some(packet) = packet else { return Ok(()) };
        self.sent += 1;
        if self.options.is_paced {
            text.flush()?;
            let Some((previous_due, previous_time)) = self.last_due else {
                self.send_until_player_listens(&packet)?;
                // The packet was sent just before the last wait for an ICMP error.
                self.last_due = Some((Instant::now() - ICMP_WAIT, speech.time));
                return Ok(());
            };
            let gap = speech.time.saturating_sub(previous_time).min(MAX_SILENCE);
            let due = previous_due + Duration::from_nanos(gap);
            sleep(due.saturating_duration_since(Instant::now()));
            self.last_due = Some((due, speech.time));
        }
        // The player may stop and restart. The ICMP error from its closed port makes the next send
        // fail, so that send is retried.
        let result = self.socket.send(&packet).or_else(|_| self.socket.send(&packet));
        match result {
            Err(error) if error.kind() != ErrorKind::ConnectionRefused => {
                Err(error).with_context(|| format!("cannot send to {}", self.options.address))
            }
            _ => Ok(()),
        }
    }

    fn send_until_player_listens(&self, packet: &[u8]) -> Result<()> {
        let address = self.options.address;
        let started = Instant::now();
        for attempt in 0.. {
            let sent = self.socket.send(packet);
            sleep(ICMP_WAIT);
            if sent.is_ok() && self.socket.take_error()?.is_none() {
                break;
            }
            if attempt == 0 {
                tracing::info!(%address, "waiting for the player");
            }
            ensure!(
                started.elapsed() < WAIT_FOR_PLAYER,
                "no player has opened {address} within a minute"
            );
        }
        Ok(())
    }
}

fn sdp(address: SocketAddr, payload_type: u8, codec: Option<&Codec>) -> String {
    let host = format!("IN IP{} {}", if address.is_ipv4() { 4 } else { 6 }, address.ip());
    let mut sdp = format!(
        "v=0\no=- 0 0 {host}\ns=mb2u\nc={host}\nt=0 0\nm=audio {} RTP/AVP {payload_type}\n",
        address.port()
    );
    if let Some(codec) = codec {
        sdp += &format!("a=rtpmap:{payload_type} {}\n", codec.rtpmap());
    }
    if let Some(Codec::Amr(_, packing)) = codec {
        sdp += &format!(
            "a=fmtp:{payload_type} octet-align={}\n",
            u8::from(*packing == Packing::OctetAligned)
        );
    }
    sdp
}
