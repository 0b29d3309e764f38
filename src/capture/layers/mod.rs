//! Decodes a frame, through any tunnels, down to the innermost UDP datagram.
//!
//! Checksums are ignored, since checksum offload leaves them unfinished. Lengths are taken from
//! the IP and UDP headers, since frames may have trailers.

mod esp;
mod fragments;
mod history;
mod ip;
mod link;
mod skipped;
mod tunnels;
mod turn;
mod udp;
mod wifi;

pub(super) use skipped::Skipped;

use super::Captured;
use crate::clock::Nanos;
use fragments::Fragments;
use history::History;
use std::collections::VecDeque;

/// The maximum depth of tunnels, counted as the number of IP headers inside the outermost one.
const MAX_TUNNELS: u8 = 8;
/// The start of an LLC/SNAP header that is followed by an EtherType (RFC 1042).
const SNAP: &[u8] = &[0xaa, 0xaa, 3, 0, 0];

/// The kind of header with which the remaining octets start.
#[derive(Clone, Copy)]
enum Layer {
    /// A frame of this link type.
    Link(u16),
    Ethernet,
    /// The payload of a header with this EtherType.
    EtherType(u16),
    Llc,
    Ppp,
    Mpls,
    Wifi {
        is_padded: bool,
    },
    /// An A-MSDU of 802.11: several packets aggregated in one frame.
    Aggregate,
    Ip,
}

/// The result of removing one header: the next layer and its octets. Decoding terminates, because
/// every cycle of steps consumes at least one octet.
type Step<'a> = Result<(Layer, &'a [u8]), Skipped>;

/// Splits off a header of `N` octets.
fn split<const N: usize>(bytes: &[u8]) -> Result<(&[u8; N], &[u8]), Skipped> {
    bytes.split_first_chunk().ok_or(Skipped::Damaged)
}

fn skip(bytes: &[u8], len: usize) -> Result<&[u8], Skipped> {
    bytes.get(len..).ok_or(Skipped::Damaged)
}

/// Advances to the next IP packet or A-MSDU.
fn skip_link_headers(mut at: (Layer, &[u8])) -> Step<'_> {
    loop {
        let (layer, bytes) = at;
        at = match layer {
            Layer::Link(link_type) => link::by_link_type(link_type, bytes)?,
            Layer::Ethernet => link::ethernet(bytes)?,
            Layer::EtherType(ether_type) => link::by_ether_type(ether_type, bytes)?,
            Layer::Llc => link::llc(bytes)?,
            Layer::Ppp => link::ppp(bytes)?,
            Layer::Mpls => link::mpls(bytes)?,
            Layer::Wifi { is_padded } => wifi::frame(bytes, is_padded)?,
            Layer::Aggregate | Layer::Ip => return Ok(at),
        };
    }
}

#[derive(Default)]
pub(super) struct Layers {
    /// The datagrams that have been decoded but not yet taken by the reader.
    pub found: VecDeque<Captured>,
    /// Whether UDP payloads may be arbitrary octets, such as ROHC. See
    /// [`super::Reader::with_opaque_payloads`].
    pub has_opaque_payloads: bool,
    fragments: Fragments,
    history: History,
    now: Nanos,
}

impl Layers {
    /// Decodes a frame and appends its datagrams to `found`. An IP fragment yields none unless it
    /// completes a datagram.
    pub fn decode_frame(
        &mut self,
        now: Nanos,
        link_type: u16,
        frame: &[u8],
    ) -> Result<(), Skipped> {
        self.now = now;
        self.decode_from(0, (Layer::Link(link_type), frame))
    }

    /// Returns the number of IP datagrams that could not be reassembled so far.
    pub fn incomplete(&self) -> u64 {
        self.fragments.incomplete()
    }

    /// Decodes the layer and octets in `at`, and all the layers inside. `depth` is the number of
    /// tunnels around that layer.
    fn decode_from(&mut self, depth: u8, at: (Layer, &[u8])) -> Result<(), Skipped> {
        match skip_link_headers(at)? {
            (Layer::Aggregate, bytes) => {
                // Decode every subframe. The frame counts as skipped only if all of them fail.
                let results =
                    wifi::aggregated(bytes).map(|part| self.decode_from(depth, (Layer::Llc, part)));
                results.reduce(Result::or).unwrap_or(Err(Skipped::Damaged))
            }
            _ if depth > MAX_TUNNELS => Err(Skipped::TooDeep),
            (_, packet) => self.decode_ip(depth, packet),
        }
    }

    fn decode_ip(&mut self, depth: u8, packet: &[u8]) -> Result<(), Skipped> {
        let ip = ip::parse(packet)?;
        let reassembled;
        let (protocol, bytes) = match ip.fragment {
            None => (ip.protocol, ip.payload),
            Some(fragment) => {
                let Some(bytes) = self.fragments.add(self.now, fragment, ip.payload) else {
                    return Ok(());
                };
                reassembled = bytes;
                ip::after_extensions(ip.protocol, &reassembled)?
            }
        };
        let (protocol, bytes) =
            if protocol == ip::ESP { esp::decode(bytes, ip.is_cut)? } else { (protocol, bytes) };
        match protocol {
            ip::UDP => self.decode_udp(depth, ip.hosts, bytes),
            _ => {
                let inner = tunnels::by_protocol(protocol, bytes)?;
                self.decode_from(depth + 1, inner)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_truncated_inside_its_link_header_counts_as_damaged() {
        let headers =
            [(0, 4), (1, 14), (105, 24), (113, 16), (127, 8), (239, 4), (258, 12), (276, 20)];
        for (link_type, header_len) in headers {
            for len in 0..header_len {
                let decoded = Layers::default().decode_frame(0, link_type, &[8; 24][..len]);
                assert_eq!(decoded, Err(Skipped::Damaged), "link type {link_type}, {len} octets");
            }
        }
    }
}
