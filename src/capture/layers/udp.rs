//! Decides whether a UDP datagram is a tunnel, a TURN message or plain data.
//!
//! A port number only suggests a tunnel, because RTP may use any port. A datagram that continues an
//! RTP stream is never decoded as a tunnel. Any other datagram that looks like RTP or RTCP is
//! decoded as a tunnel only if the IP packet inside has a consistent length.

use super::{Layer, Layers, MAX_TUNNELS, Skipped, esp, ip, skip_link_headers, tunnels, turn};
use crate::capture::{Captured, Path};
use crate::wire::app;
use crate::wire::rtp::{self, Rtp};
use pnet::packet::udp::UdpPacket;
use std::net::{IpAddr, SocketAddr};

/// The maximum number of octets of padding and trailers that are expected after a tunnelled IP
/// packet.
const MAX_TRAILER_LEN: usize = 64;
const MIN_IP_PACKET_LEN: usize = 20;

struct Datagram<'a> {
    path: Path,
    payload: &'a [u8],
    /// How many octets of the payload the snap length removed.
    missing: usize,
}

impl<'a> Datagram<'a> {
    fn parse(hosts: [IpAddr; 2], bytes: &'a [u8]) -> Option<Self> {
        let udp = UdpPacket::new(bytes)?;
        let len = usize::from(udp.get_length());
        let source = SocketAddr::new(hosts[0], udp.get_source());
        let destination = SocketAddr::new(hosts[1], udp.get_destination());
        let payload = bytes.get(UdpPacket::minimum_packet_size()..len.min(bytes.len()))?;
        Some(Self {
            path: Path { source, destination },
            payload,
            missing: len.saturating_sub(bytes.len()),
        })
    }
}

/// The contents of a datagram, on the assumption that it carries the tunnel protocol of its port.
enum Tunnel<'a> {
    Esp,
    Other(Layer, &'a [u8]),
}

impl<'a> Tunnel<'a> {
    fn suggested_by_port(datagram: &Datagram<'a>) -> Option<Self> {
        let Path { source, destination } = datagram.path;
        [destination.port(), source.port()].into_iter().find_map(|port| {
            if port == esp::PORT {
                return Some(Self::Esp);
            }
            let (layer, bytes) = tunnels::by_port(port, datagram.payload)?.ok()?;
            Some(Self::Other(layer, bytes))
        })
    }
}

impl Layers {
    /// Decodes a UDP datagram as a tunnel, or else appends it to `found`. `depth` is the number of
    /// tunnels around the datagram.
    pub(super) fn decode_udp(
        &mut self,
        depth: u8,
        hosts: [IpAddr; 2],
        bytes: &[u8],
    ) -> Result<(), Skipped> {
        let datagram = Datagram::parse(hosts, bytes).ok_or(Skipped::DamagedUdp)?;
        let Datagram { path, payload, missing } = datagram;
        let stated_len = payload.len() + missing;
        let relayed =
            if self.has_opaque_payloads { None } else { turn::relayed(payload, stated_len) };
        let tunnel = Tunnel::suggested_by_port(&datagram);
        let is_ambiguous = relayed.is_some() || tunnel.is_some();
        let mut data = relayed.unwrap_or(payload);
        if is_ambiguous && !self.history.continues_rtp(path, self.now, data) {
            if relayed.is_some() && turn::is_gtpv2_c(payload, stated_len) {
                data = payload;
            }
            let may_be_media = self.has_opaque_payloads || looks_like_media(data);
            let decoded = match tunnel {
                Some(Tunnel::Esp) => self.decode_esp_in_udp(depth, &datagram, may_be_media),
                Some(Tunnel::Other(layer, inner))
                    if !may_be_media || holds_ip_packet((layer, inner), missing) =>
                {
                    self.decode_from(depth + 1, (layer, inner))
                }
                _ => Err(Skipped::NotIp),
            };
            match decoded {
                // The datagram is not a tunnel after all.
                Err(Skipped::Damaged | Skipped::DamagedUdp | Skipped::NotIp) => {}
                // An opaque payload can resemble any protocol by chance, so keep it as data.
                Err(skipped) if self.has_opaque_payloads && skipped != Skipped::TooDeep => {}
                decoded => return decoded,
            }
        }
        if is_ambiguous {
            self.history.remember_rtp(path, self.now, data);
        }
        self.found.push_back(Captured {
            time: self.now,
            source: path.source,
            destination: path.destination,
            payload: data.to_vec(),
            cut: missing > 0,
        });
        Ok(())
    }

    /// Decodes ESP in UDP. Returns [`Skipped::NotIp`] for a datagram that is not ESP.
    fn decode_esp_in_udp(
        &mut self,
        depth: u8,
        datagram: &Datagram,
        may_be_media: bool,
    ) -> Result<(), Skipped> {
        let Datagram { path, payload, missing } = *datagram;
        // Consistent RTCP length fields show that the datagram is RTCP, and outweigh any sign of
        // ESP.
        if rtp::is_rtcp(payload) && app::split_compound(payload).is_some() {
            return Err(Skipped::NotIp);
        }
        // A datagram that could be media counts as encrypted ESP only if it continues an ESP
        // stream.
        let may_be_encrypted =
            if may_be_media { self.history.track_esp(path, payload) } else { true };
        match esp::decode(payload, missing > 0) {
            Ok(_) if depth >= MAX_TUNNELS => Err(Skipped::TooDeep),
            Ok((ip::UDP, inner)) => {
                self.decode_udp(depth + 1, [path.source.ip(), path.destination.ip()], inner)
            }
            Ok((protocol, inner)) => {
                let inner = tunnels::by_protocol(protocol, inner)?;
                self.decode_from(depth + 1, inner)
            }
            Err(skipped) if may_be_encrypted => Err(skipped),
            Err(_) => Err(Skipped::NotIp),
        }
    }
}

fn looks_like_media(payload: &[u8]) -> bool {
    Rtp::parse(payload).is_some() || (rtp::is_rtcp(payload) && payload[0] >> 6 == 2)
}

/// Whether a tunnel's contents lead to an IP packet that fills the rest of the datagram, apart from
/// a trailer. `missing` is the number of octets that the snap length removed. An A-MSDU is accepted
/// without this check.
fn holds_ip_packet(contents: (Layer, &[u8]), missing: usize) -> bool {
    match skip_link_headers(contents) {
        Ok((Layer::Aggregate, _)) => true,
        Ok((_, packet)) => {
            let available = packet.len() + missing;
            let shortest = available.saturating_sub(MAX_TRAILER_LEN).max(MIN_IP_PACKET_LEN);
            ip::stated_len(packet).is_some_and(|len| (shortest..=available).contains(&len))
        }
        Err(_) => false,
    }
}
