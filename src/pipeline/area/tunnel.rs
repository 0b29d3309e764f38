//! One bearer's MB2-U tunnel. It adds the inner IP and UDP headers (TS 24.380 Annex B), applies
//! ROHC (TS 24.380 clause 10.4.1), and tracks the bearer's MTU and rate.

use super::counters::{BearerCounters, Loss};
use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::collections::Slot;
use crate::config::{BearerConfig, Name, System};
use crate::pipeline::output::write_rtcp;
use crate::pipeline::{BearerStatus, DropReason, MediaHeader, Output, Via};
use crate::rohc::{self, Channel, Header};
use crate::srtp::{self, RtcpSender};
use crate::subchannel::{SubchannelControl, rohc_settings};
use crate::wire::ip::{self, Datagram};
use crate::wire::rtp::{self, Rtp};
use crate::wire::subchannel::{Message, MessageType, NAME_MBMS, NAME_MBS, Subchannel};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

/// The maximum number of bytes that ROHC can add to a packet without CSRCs. The worst case is an IR
/// of profile 0x0000 with a large CID.
const MAX_ROHC_GROWTH: usize = 5;
/// A call may exceed its admitted rate as long as the bearer's queueing delay at its GBR is no more
/// than this.
const MAX_DELAY_FOR_SPARE_BANDWIDTH: Nanos = 200 * MILLISECOND;

pub(crate) struct TunnelSetup {
    pub name: Name,
    pub config: Arc<BearerConfig>,
    pub control_key: Option<RtcpSender>,
    /// The bytes that SRTCP with `control_key` adds to a control message.
    pub control_overhead: usize,
}

/// The settings that the packet path needs, copied here to be next to the counters in memory.
#[derive(Clone, Copy)]
struct Encapsulation {
    bmsc: SocketAddr,
    source: IpAddr,
    with_checksum: bool,
    /// The worst-case overhead in bytes around an inner UDP payload. The value allows for an IR,
    /// because a ROHC refresh must fit in the MTU too.
    overhead: u16,
    mtu: u16,
    gbr_kbps: Option<u32>,
}

impl Encapsulation {
    fn new(config: &BearerConfig) -> Self {
        let rohc_growth = if rohc_settings(config).is_some() { MAX_ROHC_GROWTH } else { 0 };
        // An inactive bearer has no BM-SC address. Such a bearer sends nothing, so the placeholder
        // is never used.
        let bmsc = config.tunnel().unwrap_or(([0; 4], 0).into());
        Self {
            bmsc,
            source: config.source,
            with_checksum: config.udp_checksum || config.source.is_ipv6(),
            overhead: (ip::header_len(bmsc.ip()) + ip::header_len(config.source) + rohc_growth)
                as u16,
            mtu: config.mtu,
            gbr_kbps: config.gbr_kbps,
        }
    }
}

pub(crate) struct Tunnel {
    slot: Slot,
    encapsulation: Encapsulation,
    /// When the bearer will have transmitted everything sent so far, at its GBR. The estimate is
    /// limited to one second ahead.
    busy_until: Nanos,
    counters: BearerCounters,
    /// The ROHC compressor, or `None` if the bearer does not use ROHC.
    pub channel: Option<Channel>,
    pub setup: Box<TunnelSetup>,
}

impl Tunnel {
    pub fn new(now: Nanos, slot: Slot, setup: Box<TunnelSetup>, has_run_before: bool) -> Self {
        let new_channel =
            if has_run_before { Channel::with_unknown_contexts } else { Channel::new };
        Self {
            slot,
            encapsulation: Encapsulation::new(&setup.config),
            busy_until: 0,
            counters: BearerCounters::new(now),
            channel: rohc_settings(&setup.config).map(new_channel),
            setup,
        }
    }

    /// Applies new settings, keeping the counters. Returns whether the ROHC channel was reset.
    pub fn update(&mut self, setup: Box<TunnelSetup>) -> bool {
        let old = self.encapsulation;
        let settings = rohc_settings(&setup.config);
        self.encapsulation = Encapsulation::new(&setup.config);
        self.setup = setup;
        let is_reset = self.channel.as_ref().map(Channel::settings) != settings.as_ref()
            || old.bmsc != self.encapsulation.bmsc;
        if is_reset {
            self.channel = settings.map(Channel::with_unknown_contexts);
        }
        is_reset
    }

    /// Checks that an inner UDP payload fits in the MTU. The error is the tunnel packet's
    /// worst-case size and the MTU, both in bytes.
    #[inline]
    pub fn check_size(&self, payload_len: usize) -> Result<(), (u32, u16)> {
        let size = payload_len + usize::from(self.encapsulation.overhead);
        if size <= self.encapsulation.mtu.into() {
            Ok(())
        } else {
            Err((size as u32, self.encapsulation.mtu))
        }
    }

    #[inline]
    pub fn has_gbr(&self) -> bool {
        self.encapsulation.gbr_kbps.is_some()
    }

    /// Returns how long the bearer needs, at its GBR, to transmit everything sent so far.
    pub fn queueing_delay(&self, now: Nanos) -> Nanos {
        self.busy_until.saturating_sub(now)
    }

    pub fn has_spare_bandwidth(&self, now: Nanos) -> bool {
        self.queueing_delay(now) <= MAX_DELAY_FOR_SPARE_BANDWIDTH
    }

    /// Sends an RTP packet, and returns the number of MB2-U payload bytes sent. `cid` is the
    /// talker's CID, if the talker has one.
    #[inline]
    pub fn send_media(
        &mut self,
        now: Nanos,
        conversation: Slot,
        to: SocketAddr,
        cid: Option<u16>,
        rtp: Rtp,
        out: &mut Output,
    ) -> usize {
        let start = out.bytes.len();
        let compressed = match (&mut self.channel, cid) {
            (Some(channel), Some(cid)) => {
                let checksum = if self.encapsulation.with_checksum {
                    self.encapsulation.inner_datagram(to, rtp.bytes()).checksum()
                } else {
                    0
                };
                let header = Header::of_rtp(rtp, to.is_ipv6(), checksum);
                Some(channel.compress(now, cid, &header, &mut out.bytes))
            }
            (channel, _) => {
                self.counters.media_without_cid += u64::from(channel.is_some());
                self.write_uncompressed(now, to, rtp.bytes(), &mut out.bytes)
            }
        };
        let rtp_header = rtp::FIXED_LEN + 4 * rtp.csrc_count();
        let header_before = ip::header_len(to.ip()) + rtp_header;
        let payload_len = rtp.bytes().len() - rtp_header;
        let header_after = out.bytes.len() - start - payload_len;
        self.counters.count_media_header(header_before, header_after);
        let media = MediaHeader {
            format: compressed.map(|packet| packet.format),
            header_before: header_before as u8,
            header_after: header_after as u8,
        };
        self.finish_datagram(now, start, conversation, compressed, Some(media), out)
    }

    /// Builds a subchannel control message for MBMS (TS 24.380 clause 8.4) or 5G MBS
    /// (TS 24.380 clause 8.6), with the SSRC of the general purpose subchannel.
    pub fn message<'a>(
        &'a self,
        kind: MessageType,
        group: &'a str,
        subchannel: Subchannel,
    ) -> Message<'a> {
        let config = &self.setup.config;
        Message {
            name: if config.system == System::Mbms { NAME_MBMS } else { NAME_MBS },
            kind,
            ssrc: config.general_purpose_ssrc,
            group: group.as_bytes(),
            tmgi_and_subchannel: Some((config.tmgi(), subchannel)),
        }
    }

    /// Fills `rtcp` with the subchannel control messages that `write` produces. They are encrypted
    /// if the bearer has a control key, which is the MSCCK of TS 24.380 clause 13.1.
    pub fn write_control(
        &self,
        rtcp: &mut Vec<u8>,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> Result<(), srtp::Error> {
        rtcp.clear();
        write_rtcp(self.setup.control_key.as_ref(), None, rtcp, write)
    }

    /// Sends an RTCP packet, and returns the number of MB2-U payload bytes sent. An inactive bearer
    /// sends nothing.
    pub fn send_rtcp(
        &mut self,
        now: Nanos,
        conversation: Slot,
        to: SocketAddr,
        rtcp: &[u8],
        out: &mut Output,
    ) -> usize {
        if !self.setup.config.is_active() {
            return 0;
        }
        let start = out.bytes.len();
        let compressed = self.write_uncompressed(now, to, rtcp, &mut out.bytes);
        self.finish_datagram(now, start, conversation, compressed, None, out)
    }

    /// Appends an inner datagram with full headers. If the bearer uses ROHC, the datagram is sent
    /// with profile 0x0000, and the result describes that ROHC packet.
    fn write_uncompressed(
        &mut self,
        now: Nanos,
        to: SocketAddr,
        payload: &[u8],
        out: &mut Vec<u8>,
    ) -> Option<rohc::Packet> {
        let write = |out: &mut Vec<u8>| {
            self.encapsulation
                .inner_datagram(to, payload)
                .write(self.encapsulation.with_checksum, out)
        };
        match &mut self.channel {
            Some(channel) => Some(channel.write_uncompressed(now, out, write)),
            None => {
                write(out);
                None
            }
        }
    }

    /// Adds `out.bytes[start..]` as a datagram for the BM-SC, counts it, and returns its length in
    /// bytes.
    #[inline]
    fn finish_datagram(
        &mut self,
        now: Nanos,
        start: usize,
        conversation: Slot,
        compressed: Option<rohc::Packet>,
        media: Option<MediaHeader>,
        out: &mut Output,
    ) -> usize {
        let packet = out.finish_datagram(start, Via::Bearer(self.slot), self.encapsulation.bmsc);
        packet.conversation = conversation;
        packet.cid = compressed.map(|compressed| compressed.cid);
        packet.media = media;
        let len = usize::from(packet.len);
        self.counters.count_packet(now, len);
        if let Some(kbps) = self.encapsulation.gbr_kbps {
            let done_at = self.busy_until.max(now) + transmission_time(len, u64::from(kbps) * 1000);
            self.busy_until = done_at.min(now + SECOND);
        }
        len
    }

    /// Returns the source address and port of inner datagrams that are sent to `to`.
    pub fn inner_source(&self, to: SocketAddr) -> SocketAddr {
        self.encapsulation.inner_datagram(to, &[]).source
    }

    /// Counts a packet that mb2u has refused to send on the bearer, and returns `reason` for the
    /// caller to pass on.
    pub fn count_refused(&mut self, reason: DropReason) -> DropReason {
        self.counters.refused[reason as usize] += 1;
        reason
    }

    /// Counts datagrams that were not sent, and refreshes every ROHC context. The contexts tolerate
    /// only `loss_burst` lost packets in a row, and more may have been lost.
    pub fn handle_lost(&mut self, loss: Loss, packets: usize) {
        self.counters.lost[loss as usize] += packets as u64;
        self.refresh_rohc_contexts();
    }

    /// Counts sent datagrams that the network reported as undeliverable, and refreshes every ROHC
    /// context.
    pub fn handle_bounced(&mut self, packets: usize) {
        self.counters.bounced += packets as u64;
        self.refresh_rohc_contexts();
    }

    fn refresh_rohc_contexts(&mut self) {
        if let Some(channel) = &mut self.channel {
            channel.refresh();
        }
    }

    pub fn status(&mut self, now: Nanos, control: &SubchannelControl) -> BearerStatus {
        let (conversations, admitted_bits_per_second) = control.bearer_usage(self.slot);
        let config = &self.setup.config;
        BearerStatus {
            area: config.area.clone(),
            active: config.is_active(),
            tmgi: config.is_active().then(|| hex::encode(config.tmgi())),
            bmsc: config.tunnel(),
            conversations,
            cids_in_use: self.channel.as_ref().map_or(0, Channel::cids_in_use),
            gbr_kbps: self.encapsulation.gbr_kbps,
            admitted_kbps: admitted_bits_per_second as f64 / 1000.0,
            reachable: control.is_reachable(self.slot) == Some(true),
            control_index: (self.setup.control_key.as_ref())
                .map(|key| key.next_index(self.setup.config.general_purpose_ssrc)),
            ..self.counters.status(now)
        }
    }
}

impl Encapsulation {
    /// Builds the inner datagram (TS 24.380 Annex B). mb2u uses the destination port as the source
    /// port too.
    #[inline]
    fn inner_datagram<'a>(&self, destination: SocketAddr, payload: &'a [u8]) -> Datagram<'a> {
        Datagram { source: SocketAddr::new(self.source, destination.port()), destination, payload }
    }
}

/// Returns how long it takes to transmit `octets` bytes at the given rate.
pub(super) fn transmission_time(octets: usize, bits_per_second: u64) -> Nanos {
    octets as u64 * 8 * SECOND / bits_per_second
}
