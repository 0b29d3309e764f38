//! The datagrams that the core has made, in a buffer that the caller owns.

use crate::clock::Nanos;
use crate::collections::Slot;
use crate::rohc::Format;
use crate::srtp::{self, RtcpSender, SharedIndex};
use std::net::{IpAddr, SocketAddr};

/// Datagrams to send, in order. Clearing it keeps its memory.
#[derive(Default)]
pub struct Output {
    pub(crate) bytes: Vec<u8>,
    pub(crate) packets: Vec<Packet>,
    /// When the datagram that is being handled arrived. Zero for what timers send.
    pub(crate) arrived: Nanos,
    /// By position, rising, the source addresses of packets that leave by a wildcard port.
    pub(crate) sources: Vec<(u32, IpAddr)>,
    pub(crate) origins: Vec<UnicastOrigin>,
}

/// One UDP datagram to send.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Transmit<'a> {
    /// A BM-SC, a unicast member, or the sender of a floor message that asked for an ack.
    pub destination: SocketAddr,
    /// The UDP payload.
    pub payload: &'a [u8],
    /// For a member: the call's `unicast_from` or `unicast_floor_from`, if it has one.
    pub unicast_from: Option<SocketAddr>,
    /// For a member: the call's `unicast_dscp`.
    pub unicast_dscp: Option<u8>,
}

/// The `conversation` of a packet that keeps its place among those of every conversation.
pub(crate) const EVERY_CONVERSATION: Slot = Slot::MAX;

/// How a member's packet leaves.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct UnicastOrigin {
    /// Its address, and the slot of the socket that has that.
    pub source: Option<(SocketAddr, Slot)>,
    pub dscp: u8,
}

/// The way by which a packet leaves.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Via {
    Bearer(Slot),
    /// With a position in [`Output::origins`].
    Unicast(u32),
    /// The port on which its cause arrived.
    Port(Slot),
}

/// What became of an RTP packet's IP, UDP and RTP header.
#[derive(Clone, Copy)]
pub(crate) struct MediaHeader {
    pub format: Option<Format>,
    pub header_before: u8,
    pub header_after: u8,
}

#[derive(Clone, Copy)]
pub(crate) struct Packet {
    pub destination: SocketAddr,
    pub via: Via,
    pub start: u32,
    pub len: u16,
    /// With `conversation`, what the packet must stay in order with. A bearer's others may be
    /// passed.
    pub cid: Option<u16>,
    pub conversation: Slot,
    pub arrived: Nanos,
    /// `None` for subchannel and floor control.
    pub media: Option<MediaHeader>,
}

impl Packet {
    pub fn range(&self) -> std::ops::Range<usize> {
        self.start as usize..self.start as usize + usize::from(self.len)
    }
}

impl Output {
    /// The datagrams.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Transmit<'_>> {
        self.packets.iter().map(|packet| Transmit {
            destination: packet.destination,
            payload: self.payload(packet),
            unicast_from: self.origin_of(packet).and_then(|origin| Some(origin.source?.0)),
            unicast_dscp: self.origin_of(packet).map(|origin| origin.dscp),
        })
    }

    /// Forgets the datagrams.
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.packets.clear();
        self.sources.clear();
        self.origins.clear();
    }

    /// Whether to send now, before the round is over.
    pub(crate) fn is_full(&self) -> bool {
        self.packets.len() >= 4096 || self.bytes.len() >= 1 << 20
    }

    pub(crate) fn payload(&self, packet: &Packet) -> &[u8] {
        &self.bytes[packet.range()]
    }

    pub(crate) fn origin_of(&self, packet: &Packet) -> Option<UnicastOrigin> {
        let Via::Unicast(at) = packet.via else { return None };
        Some(self.origins[at as usize])
    }

    pub(crate) fn via(&mut self, origin: UnicastOrigin) -> Via {
        if self.origins.last() != Some(&origin) {
            self.origins.push(origin);
        }
        Via::Unicast(self.origins.len() as u32 - 1)
    }

    pub(crate) fn source_of(&self, position: u32) -> Option<IpAddr> {
        let at = self.sources.binary_search_by_key(&position, |source| source.0).ok()?;
        Some(self.sources[at].1)
    }

    /// Makes a datagram for each destination. They all share one copy of the payload.
    pub(crate) fn push_speech_for_members(
        &mut self,
        origin: UnicastOrigin,
        payload: &[u8],
        destinations: impl Iterator<Item = SocketAddr>,
    ) {
        let (via, start, arrived) = (self.via(origin), self.bytes.len() as u32, self.arrived);
        self.bytes.extend_from_slice(payload);
        self.packets.extend(destinations.map(|destination| Packet {
            destination,
            via,
            start,
            len: payload.len() as u16,
            cid: None,
            conversation: 0,
            arrived,
            media: Some(MediaHeader { format: None, header_before: 0, header_after: 0 }),
        }));
    }

    /// Makes a datagram of the bytes from `start` on.
    #[inline]
    pub(crate) fn finish(
        &mut self,
        start: usize,
        via: Via,
        destination: SocketAddr,
    ) -> &mut Packet {
        let (len, arrived) = ((self.bytes.len() - start) as u16, self.arrived);
        let at = self.packets.len();
        self.packets.push(Packet {
            destination,
            via,
            start: start as u32,
            len,
            cid: None,
            conversation: 0,
            arrived,
            media: None,
        });
        &mut self.packets[at]
    }
}

/// Appends the RTCP packet that `write` makes, protected if there is a key.
pub(crate) fn write_rtcp(
    key: Option<&RtcpSender>,
    shared: Option<&mut SharedIndex>,
    out: &mut Vec<u8>,
    write: impl FnOnce(&mut Vec<u8>),
) -> Result<(), srtp::Error> {
    match key {
        Some(key) => key.protect(shared, out, write)?,
        None => write(out),
    }
    Ok(())
}
