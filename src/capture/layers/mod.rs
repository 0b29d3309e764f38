//! From a frame, through any tunnels, to the innermost UDP datagram. Checksums are ignored, since
//! offload leaves them unfinished, and lengths come from IP and UDP, since frames may have trailers.

mod fragments;
mod ip;
mod link;
mod skipped;
mod tunnels;
mod turn;
mod wifi;

pub(super) use skipped::Skipped;

use super::Captured;
use crate::clock::Nanos;
use crate::wire::rtp;
use fragments::Fragments;
use pnet::packet::udp::UdpPacket;
use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};

/// Counted by the IP headers inside the first.
const MOST_TUNNELS: u8 = 8;
/// An LLC header that an EtherType follows (RFC 1042).
const SNAP: &[u8] = &[0xaa, 0xaa, 3, 0, 0];

/// What some octets start with.
#[derive(Clone, Copy)]
enum Layer {
    Link(u16),
    Ethernet,
    /// What follows this EtherType.
    Typed(u16),
    Llc,
    Ppp,
    Mpls,
    Wifi {
        is_padded: bool,
    },
    /// An A-MSDU of 802.11.
    Aggregate,
    Ip,
}

/// A header taken off: the next layer and its octets. They are fewer, so each walk ends.
type Step<'a> = Result<(Layer, &'a [u8]), Skipped>;

/// A header of a fixed length, and what follows it.
fn split<const N: usize>(bytes: &[u8]) -> Result<(&[u8; N], &[u8]), Skipped> {
    bytes.split_first_chunk().ok_or(Skipped::Damaged)
}

fn skip(bytes: &[u8], len: usize) -> Result<&[u8], Skipped> {
    bytes.get(len..).ok_or(Skipped::Damaged)
}

#[derive(Default)]
pub(super) struct Layers {
    pub found: VecDeque<Captured>,
    /// See [`super::Reader::of_any_payloads`].
    pub takes_any_payload: bool,
    fragments: Fragments,
    now: Nanos,
}

impl Layers {
    /// Adds the frame's datagrams to `found`. A fragment may give none.
    pub fn open(&mut self, now: Nanos, link_type: u16, frame: &[u8]) -> Result<(), Skipped> {
        self.now = now;
        self.walk(0, (Layer::Link(link_type), frame))
    }

    pub fn incomplete(&self) -> u64 {
        self.fragments.incomplete()
    }

    fn walk(&mut self, tunnels: u8, mut at: (Layer, &[u8])) -> Result<(), Skipped> {
        loop {
            let (layer, bytes) = at;
            at = match layer {
                Layer::Link(link_type) => link::by_link_type(link_type, bytes)?,
                Layer::Ethernet => link::ethernet(bytes)?,
                Layer::Typed(ether_type) => link::by_ether_type(ether_type, bytes)?,
                Layer::Llc => link::llc(bytes)?,
                Layer::Ppp => link::ppp(bytes)?,
                Layer::Mpls => link::mpls(bytes)?,
                Layer::Wifi { is_padded } => wifi::frame(bytes, is_padded)?,
                Layer::Aggregate => {
                    let parts =
                        wifi::aggregated(bytes).map(|part| self.walk(tunnels, (Layer::Llc, part)));
                    return parts.reduce(Result::or).unwrap_or(Err(Skipped::Damaged));
                }
                Layer::Ip if tunnels > MOST_TUNNELS => return Err(Skipped::TooDeep),
                Layer::Ip => return self.open_ip(tunnels, bytes),
            };
        }
    }

    fn open_ip(&mut self, tunnels: u8, packet: &[u8]) -> Result<(), Skipped> {
        let ip = ip::parse(packet)?;
        let whole;
        let (protocol, bytes) = match ip.fragment {
            None => (ip.protocol, ip.payload),
            Some(fragment) => {
                let Some(bytes) = self.fragments.add(self.now, fragment, ip.payload) else {
                    return Ok(());
                };
                whole = bytes;
                ip::after_extensions(ip.protocol, &whole)?
            }
        };
        let (protocol, bytes) =
            if protocol == ip::ESP { ip::esp_without_cipher(bytes)? } else { (protocol, bytes) };
        match protocol {
            ip::UDP => self.open_udp(tunnels, ip.hosts, bytes),
            _ => self.walk(tunnels + 1, tunnels::by_protocol(protocol, bytes)?),
        }
    }

    fn open_udp(&mut self, tunnels: u8, hosts: [IpAddr; 2], bytes: &[u8]) -> Result<(), Skipped> {
        let udp = UdpPacket::new(bytes).ok_or(Skipped::DamagedUdp)?;
        let (len, ports) =
            (usize::from(udp.get_length()), [udp.get_destination(), udp.get_source()]);
        let payload = bytes.get(UdpPacket::minimum_packet_size()..len.min(bytes.len()));
        let mut payload = payload.ok_or(Skipped::DamagedUdp)?;
        // A tunnel's port may carry anything else, RTP too. Then the datagram counts as itself.
        match self.open_udp_tunnel(tunnels, hosts, ports, payload) {
            None | Some(Err(Skipped::Damaged | Skipped::DamagedUdp | Skipped::NotIp)) => {}
            Some(Err(Skipped::TooDeep)) => return Err(Skipped::TooDeep),
            Some(Err(_))
                if self.takes_any_payload
                    || rtp::Rtp::parse(payload).is_some()
                    || rtp::is_rtcp(payload) => {}
            Some(opened) => return opened,
        }
        let cut = len > bytes.len();
        if !self.takes_any_payload {
            payload =
                turn::relayed(payload, len - UdpPacket::minimum_packet_size()).unwrap_or(payload);
        }
        self.found.push_back(Captured {
            time: self.now,
            source: SocketAddr::new(hosts[0], udp.get_source()),
            destination: SocketAddr::new(hosts[1], udp.get_destination()),
            payload: payload.to_vec(),
            cut,
        });
        Ok(())
    }

    /// `None` if neither port is a tunnel's.
    fn open_udp_tunnel(
        &mut self,
        tunnels: u8,
        hosts: [IpAddr; 2],
        ports: [u16; 2],
        payload: &[u8],
    ) -> Option<Result<(), Skipped>> {
        let inner = match ports.into_iter().find_map(|port| tunnels::by_port(port, payload)) {
            Some(inner) => inner,
            None if !ports.contains(&ip::ESP_PORT) => return None,
            None => match ip::esp_without_cipher(payload) {
                Ok(_) if tunnels >= MOST_TUNNELS => Err(Skipped::TooDeep),
                Ok((ip::UDP, inner)) => return Some(self.open_udp(tunnels + 1, hosts, inner)),
                esp => esp.and_then(|(protocol, inner)| tunnels::by_protocol(protocol, inner)),
            },
        };
        Some(inner.and_then(|inner| self.walk(tunnels + 1, inner)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_that_ends_in_its_link_header_is_damaged() {
        let headers =
            [(0, 4), (1, 14), (105, 24), (113, 16), (127, 8), (239, 4), (258, 12), (276, 20)];
        for (link_type, header_len) in headers {
            for len in 0..header_len {
                let opened = Layers::default().open(0, link_type, &[8; 24][..len]);
                assert_eq!(opened, Err(Skipped::Damaged), "{link_type} {len}");
            }
        }
    }
}
