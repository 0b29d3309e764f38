//! One bearer's MB2-U tunnel: inner IP/UDP and ROHC, within its MTU and its rate.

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

/// What ROHC can add to a packet without CSRCs: an IR of profile 0x0000 with a long CID.
const MOST_ROHC_GROWTH: usize = 5;
/// How far ahead of its guaranteed rate a bearer lends to a call that is over its own.
const LENDING: Nanos = 200 * MILLISECOND;

pub(crate) struct TunnelSetup {
    pub name: Name,
    pub config: Arc<BearerConfig>,
    pub control_key: Option<RtcpSender>,
    pub control_overhead: usize,
}

/// What the packet path needs of the configuration, kept beside the counters.
#[derive(Clone, Copy)]
struct Encapsulation {
    bmsc: SocketAddr,
    source: IpAddr,
    with_checksum: bool,
    /// The octets around an inner UDP payload at worst: a refresh must fit as well.
    wrapping: u16,
    mtu: u16,
    gbr_kbps: Option<u32>,
}

impl Encapsulation {
    fn new(config: &BearerConfig) -> Self {
        let rohc = rohc_settings(config).map_or(0, |_| MOST_ROHC_GROWTH);
        // Nothing is sent without a tunnel.
        let bmsc = config.tunnel().unwrap_or(([0; 4], 0).into());
        Self {
            bmsc,
            source: config.source,
            with_checksum: config.udp_checksum || config.source.is_ipv6(),
            wrapping: (ip::header_len(bmsc.ip()) + ip::header_len(config.source) + rohc) as u16,
            mtu: config.mtu,
            gbr_kbps: config.gbr_kbps,
        }
    }
}

pub(crate) struct Tunnel {
    slot: Slot,
    encapsulation: Encapsulation,
    /// Until when it has used its guaranteed rate.
    busy_until: Nanos,
    counters: BearerCounters,
    pub channel: Option<Channel>,
    pub setup: Box<TunnelSetup>,
}

impl Tunnel {
    pub fn new(slot: Slot, setup: Box<TunnelSetup>, has_run_before: bool) -> Self {
        let channel = if has_run_before { Channel::after_another } else { Channel::new };
        Self {
            slot,
            encapsulation: Encapsulation::new(&setup.config),
            busy_until: 0,
            counters: BearerCounters::default(),
            channel: rohc_settings(&setup.config).map(channel),
            setup,
        }
    }

    /// Takes new settings and keeps the counters. Tells whether the ROHC channel started afresh.
    pub fn update(&mut self, setup: Box<TunnelSetup>) -> bool {
        let (old, settings) = (self.encapsulation, rohc_settings(&setup.config));
        (self.encapsulation, self.setup) = (Encapsulation::new(&setup.config), setup);
        let afresh = self.channel.as_ref().map(Channel::settings) != settings.as_ref()
            || old.bmsc != self.encapsulation.bmsc;
        if afresh {
            self.channel = settings.map(Channel::after_another);
        }
        afresh
    }

    /// Gives the size of the tunnel packet and the MTU, if an inner payload is too long.
    #[inline]
    pub fn check_size(&self, payload_len: usize) -> Result<(), (u32, u16)> {
        let size = payload_len + usize::from(self.encapsulation.wrapping);
        if size <= self.encapsulation.mtu.into() {
            Ok(())
        } else {
            Err((size as u32, self.encapsulation.mtu))
        }
    }

    #[inline]
    pub fn has_budget(&self) -> bool {
        self.encapsulation.gbr_kbps.is_some()
    }

    /// How long the bearer needs, at its GBR, for what it has been given so far.
    pub fn backlog(&self, now: Nanos) -> Nanos {
        self.busy_until.saturating_sub(now)
    }

    pub fn can_lend(&self, now: Nanos) -> bool {
        self.backlog(now) <= LENDING
    }

    /// Returns the octets sent. `cid` is the talker's, if it has one.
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
                    self.encapsulation.inner(to, rtp.bytes()).checksum()
                } else {
                    0
                };
                Some(channel.compress(
                    now,
                    cid,
                    &Header::of_rtp(rtp, to.is_ipv6(), checksum),
                    &mut out.bytes,
                ))
            }
            (channel, _) => {
                self.counters.media_without_cid += u64::from(channel.is_some());
                self.write_whole(now, to, rtp.bytes(), &mut out.bytes)
            }
        };
        let rtp_header = rtp::FIXED_LEN + 4 * rtp.csrc_count();
        let header_before = ip::header_len(to.ip()) + rtp_header;
        let header_after = out.bytes.len() - start - (rtp.bytes().len() - rtp_header);
        self.counters.count_media_header(header_before, header_after);
        let media = MediaHeader {
            format: compressed.map(|packet| packet.format),
            header_before: header_before as u8,
            header_after: header_after as u8,
        };
        self.finish(now, start, conversation, compressed, Some(media), out)
    }

    pub fn message<'a>(&'a self, kind: MessageType, group: &'a str, at: Subchannel) -> Message<'a> {
        let config = &self.setup.config;
        Message {
            name: if config.system == System::Mbms { NAME_MBMS } else { NAME_MBS },
            kind,
            ssrc: config.general_purpose_ssrc,
            group: group.as_bytes(),
            tmgi_and_subchannel: Some((config.tmgi(), at)),
        }
    }

    /// Fills `rtcp` with the messages that `write` makes, protected if there is a key.
    pub fn write_control(
        &self,
        rtcp: &mut Vec<u8>,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> Result<(), srtp::Error> {
        rtcp.clear();
        write_rtcp(self.setup.control_key.as_ref(), None, rtcp, write)
    }

    /// Returns the octets sent.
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
        let compressed = self.write_whole(now, to, rtcp, &mut out.bytes);
        self.finish(now, start, conversation, compressed, None, out)
    }

    fn write_whole(
        &mut self,
        now: Nanos,
        to: SocketAddr,
        payload: &[u8],
        out: &mut Vec<u8>,
    ) -> Option<rohc::Packet> {
        let write = |out: &mut Vec<u8>| {
            self.encapsulation.inner(to, payload).write(self.encapsulation.with_checksum, out)
        };
        match &mut self.channel {
            Some(channel) => Some(channel.pass(now, out, write)),
            None => {
                write(out);
                None
            }
        }
    }

    #[inline]
    fn finish(
        &mut self,
        now: Nanos,
        start: usize,
        conversation: Slot,
        compressed: Option<rohc::Packet>,
        media: Option<MediaHeader>,
        out: &mut Output,
    ) -> usize {
        let packet = out.finish(start, Via::Bearer(self.slot), self.encapsulation.bmsc);
        (packet.conversation, packet.cid, packet.media) =
            (conversation, compressed.map(|packet| packet.cid), media);
        let len = usize::from(packet.len);
        self.counters.count_packet(now, len);
        if let Some(kbps) = self.encapsulation.gbr_kbps {
            self.busy_until = (self.busy_until.max(now) + air_time(len, u64::from(kbps) * 1000))
                .min(now + SECOND);
        }
        len
    }

    pub fn inner_source(&self, to: SocketAddr) -> SocketAddr {
        self.encapsulation.inner(to, &[]).source
    }

    pub fn refuse(&mut self, reason: DropReason) -> DropReason {
        self.counters.refused[reason as usize] += 1;
        reason
    }

    /// Losses here may exceed `loss_burst`, so every context is refreshed.
    pub fn lose(&mut self, loss: Loss, packets: usize) {
        self.counters.lost[loss as usize] += packets as u64;
        self.refresh();
    }

    /// Counts datagrams that were sent, and that the network said it could not deliver.
    pub fn bounce(&mut self, packets: usize) {
        self.counters.bounced += packets as u64;
        self.refresh();
    }

    fn refresh(&mut self) {
        if let Some(channel) = &mut self.channel {
            channel.refresh();
        }
    }

    pub fn status(&mut self, now: Nanos, control: &SubchannelControl) -> BearerStatus {
        let (conversations, admitted_bits_per_second) = control.load(self.slot);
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
    /// The inner source port is the destination's.
    #[inline]
    fn inner<'a>(&self, destination: SocketAddr, payload: &'a [u8]) -> Datagram<'a> {
        Datagram { source: SocketAddr::new(self.source, destination.port()), destination, payload }
    }
}

/// How long some octets take at a rate.
pub(super) fn air_time(octets: usize, bits_per_second: u64) -> Nanos {
    octets as u64 * 8 * SECOND / bits_per_second
}
