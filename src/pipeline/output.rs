//! The caller-owned buffer that collects the pipeline's outgoing datagrams.

use crate::clock::Nanos;
use crate::collections::Slot;
use crate::rohc::Format;
use crate::srtp::{self, RtcpSender, SharedIndex};
use std::net::{IpAddr, SocketAddr};

/// A buffer of datagrams to send, in order. Clearing the buffer keeps its memory for reuse.
#[derive(Default)]
pub struct Output {
    pub(crate) bytes: Vec<u8>,
    pub(crate) packets: Vec<Packet>,
    /// The arrival time of the received datagram that is being handled. It is zero while a timer or
    /// a command is being handled.
    pub(crate) arrived: Nanos,
    /// The source address of each reply from a port with a wildcard address. Each pair is the
    /// reply's index in `packets`, and the address. The pairs are sorted by index.
    pub(crate) reply_sources: Vec<(u32, IpAddr)>,
    /// The source addresses and DSCPs that [`Via::Unicast`] refers to.
    pub(crate) origins: Vec<UnicastOrigin>,
}

/// One UDP datagram to send.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Transmit<'a> {
    /// The address of a BM-SC, of a unicast member, or of the sender of a floor message that
    /// requested a Floor Ack.
    pub destination: SocketAddr,
    /// The UDP payload.
    pub payload: &'a [u8],
    /// For a datagram to a member: the source address to use, if the call sets `unicast_from` or
    /// `unicast_floor_from`.
    pub unicast_from: Option<SocketAddr>,
    /// For a datagram to a member: the call's `unicast_dscp`.
    pub unicast_dscp: Option<u8>,
}

/// The value of [`Packet::conversation`] for a packet that must stay in order with the packets of
/// every conversation.
pub(crate) const EVERY_CONVERSATION: Slot = Slot::MAX;

/// The source address and DSCP of unicast datagrams to members.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct UnicastOrigin {
    /// The source address, and the slot of the socket that is bound to it.
    pub source: Option<(SocketAddr, Slot)>,
    pub dscp: u8,
}

/// Selects the socket from which a packet is sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Via {
    Bearer(Slot),
    /// Unicast to a member. The value is an index into [`Output::origins`].
    Unicast(u32),
    /// A reply, sent from the port on which the request arrived.
    Port(Slot),
}

/// The ROHC format of an RTP packet, and the size in bytes of its IP, UDP and RTP headers before
/// and after compression.
#[derive(Clone, Copy)]
pub(crate) struct MediaHeader {
    pub format: Option<Format>,
    pub header_before: u8,
    pub header_after: u8,
}

/// One datagram in an [`Output`]. [`Transmit`] is its public form.
#[derive(Clone, Copy)]
pub(crate) struct Packet {
    pub destination: SocketAddr,
    pub via: Via,
    /// The offset of the payload in [`Output::bytes`].
    pub start: u32,
    pub len: u16,
    /// The packet's ROHC CID. The packet must stay in order with packets that have the same CID or
    /// the same `conversation`, but may overtake the bearer's other packets.
    pub cid: Option<u16>,
    /// For a packet on a bearer: its conversation's slot, or [`EVERY_CONVERSATION`].
    pub conversation: Slot,
    /// The value of [`Output::arrived`] when the packet was added.
    pub arrived: Nanos,
    /// `None` for subchannel control and floor control messages.
    pub media: Option<MediaHeader>,
    /// Whether the packet is a floor control message on a bearer.
    pub is_floor_control: bool,
}

impl Packet {
    pub fn range(&self) -> std::ops::Range<usize> {
        self.start as usize..self.start as usize + usize::from(self.len)
    }
}

impl Output {
    /// Iterates over the datagrams, in sending order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Transmit<'_>> {
        self.packets.iter().map(|packet| Transmit {
            destination: packet.destination,
            payload: self.payload(packet),
            unicast_from: self
                .origin_of(packet)
                .and_then(|origin| origin.source)
                .map(|(address, _)| address),
            unicast_dscp: self.origin_of(packet).map(|origin| origin.dscp),
        })
    }

    /// Removes all datagrams from the buffer.
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.packets.clear();
        self.reply_sources.clear();
        self.origins.clear();
    }

    /// Whether the buffer should be sent now, without waiting for the end of the worker's round
    /// (one pass of its event loop). More datagrams can still be added.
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

    /// Records `origin` in this buffer, and returns the [`Via`] that refers to it.
    pub(crate) fn register_origin(&mut self, origin: UnicastOrigin) -> Via {
        if self.origins.last() != Some(&origin) {
            self.origins.push(origin);
        }
        Via::Unicast(self.origins.len() as u32 - 1)
    }

    /// Returns the source address of the datagram at `position` in `packets`, if that datagram is a
    /// reply from a port with a wildcard address.
    pub(crate) fn reply_source(&self, position: u32) -> Option<IpAddr> {
        let at = self.reply_sources.binary_search_by_key(&position, |&(packet, _)| packet).ok()?;
        let (_, address) = self.reply_sources[at];
        Some(address)
    }

    /// Adds one datagram per destination. The datagrams share a single copy of the payload.
    pub(crate) fn push_speech_for_members(
        &mut self,
        origin: UnicastOrigin,
        payload: &[u8],
        destinations: impl Iterator<Item = SocketAddr>,
    ) {
        let via = self.register_origin(origin);
        let start = self.bytes.len() as u32;
        let arrived = self.arrived;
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
            is_floor_control: false,
        }));
    }

    /// Adds a datagram whose payload is `self.bytes[start..]`.
    #[inline]
    pub(crate) fn finish_datagram(
        &mut self,
        start: usize,
        via: Via,
        destination: SocketAddr,
    ) -> &mut Packet {
        let len = (self.bytes.len() - start) as u16;
        let arrived = self.arrived;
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
            is_floor_control: false,
        });
        &mut self.packets[at]
    }
}

/// Appends the RTCP packet that `write` produces, protected with SRTCP if there is a key.
pub(crate) fn write_rtcp(
    key: Option<&RtcpSender>,
    shared_index: Option<&mut SharedIndex>,
    out: &mut Vec<u8>,
    write: impl FnOnce(&mut Vec<u8>),
) -> Result<(), srtp::Error> {
    match key {
        Some(key) => key.protect(shared_index, out, write)?,
        None => write(out),
    }
    Ok(())
}
