//! IPv4 (RFC 791), IPv6 (RFC 8200) and UDP (RFC 768) without options or extension headers.

use super::{be16, octets};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

pub(crate) const IPV4_LEN: usize = 20;
pub(crate) const IPV6_LEN: usize = 40;
pub(crate) const UDP_LEN: usize = 8;
pub(crate) const PROTOCOL_UDP: u8 = 17;
pub(crate) const DONT_FRAGMENT: u16 = 0x4000;
pub(crate) const HOP_LIMIT: u8 = 64;

/// Returns the combined length of the IP and UDP headers, in octets, for the IP version of
/// `address`.
pub(crate) fn header_len(address: IpAddr) -> usize {
    UDP_LEN + if address.is_ipv4() { IPV4_LEN } else { IPV6_LEN }
}

/// A UDP datagram: its addresses and payload. A *packet* in this module is a datagram with its IP
/// and UDP headers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Datagram<'a> {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub payload: &'a [u8],
}

impl<'a> Datagram<'a> {
    /// Parses a complete, unfragmented IP packet that carries UDP. Checksums are not verified.
    pub fn parse(packet: &'a [u8]) -> Option<Self> {
        let (source, destination, udp): (IpAddr, IpAddr, _) = match packet.first()? >> 4 {
            // The mask covers the More Fragments flag and the fragment offset.
            4 if packet.len() >= IPV4_LEN
                && packet[9] == PROTOCOL_UDP
                && be16(packet, 6) & 0x3fff == 0 =>
            {
                let udp = packet.get(usize::from(packet[0] & 15) * 4..)?;
                (octets::<4>(packet, 12).into(), octets::<4>(packet, 16).into(), udp)
            }
            6 if packet.len() >= IPV6_LEN && packet[6] == PROTOCOL_UDP => {
                let udp = &packet[IPV6_LEN..];
                (octets::<16>(packet, 8).into(), octets::<16>(packet, 24).into(), udp)
            }
            _ => return None,
        };
        let udp_header = udp.get(..UDP_LEN)?;
        let udp_len = usize::from(be16(udp_header, 4));
        let payload = udp.get(UDP_LEN..udp_len)?;
        Some(Self {
            source: SocketAddr::new(source, be16(udp, 0)),
            destination: SocketAddr::new(destination, be16(udp, 2)),
            payload,
        })
    }

    #[inline]
    fn pseudo_header_sum(&self) -> u64 {
        let address_sum = |address: IpAddr| match address {
            IpAddr::V4(v4) => u64::from(v4.to_bits()),
            IpAddr::V6(v6) => sum(&v6.octets()),
        };
        address_sum(self.source.ip())
            + address_sum(self.destination.ip())
            + u64::from(PROTOCOL_UDP)
            + (UDP_LEN + self.payload.len()) as u64
    }

    /// Returns the pseudo-header sum, which the UDP checksum field contains when the sender
    /// offloads the checksum to the network card.
    pub fn offload_checksum(&self) -> u16 {
        !fold_and_complement(self.pseudo_header_sum())
    }

    /// Returns the value for the UDP checksum field, which is never zero.
    #[inline]
    pub fn checksum(&self) -> u16 {
        // The length counts twice: once in the pseudo-header, and once in the UDP header.
        let total = self.pseudo_header_sum()
            + u64::from(self.source.port())
            + u64::from(self.destination.port())
            + (UDP_LEN + self.payload.len()) as u64
            + sum(self.payload);
        match fold_and_complement(total) {
            0 => 0xffff,
            checksum => checksum,
        }
    }

    /// Appends the datagram as an IP packet. IPv4 has DF set and an IP-ID of zero. `with_checksum`
    /// says whether IPv4 gets a UDP checksum. IPv6 always gets one.
    pub fn write(&self, with_checksum: bool, out: &mut Vec<u8>) {
        let udp_len = (UDP_LEN + self.payload.len()) as u16;
        match (self.source.ip(), self.destination.ip()) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                let header = Ipv4Header {
                    tos: 0,
                    id: 0,
                    dont_fragment: true,
                    ttl: HOP_LIMIT,
                    source: source.to_bits(),
                    destination: destination.to_bits(),
                };
                out.extend_from_slice(&header.to_bytes(udp_len));
            }
            (source, destination) => {
                let header = Ipv6Header {
                    traffic_class: 0,
                    flow_label: 0,
                    hop_limit: HOP_LIMIT,
                    source: to_ipv6(source).to_bits(),
                    destination: to_ipv6(destination).to_bits(),
                };
                out.extend_from_slice(&header.to_bytes(udp_len));
            }
        }
        let is_ipv6 = self.source.is_ipv6() || self.destination.is_ipv6();
        let checksum = if with_checksum || is_ipv6 { self.checksum() } else { 0 };
        let ports = [self.source.port(), self.destination.port()];
        out.extend_from_slice(&udp_header(ports, udp_len, checksum));
        out.extend_from_slice(self.payload);
    }
}

pub(crate) fn to_ipv6(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(v4) => v4.to_ipv6_mapped(),
        IpAddr::V6(v6) => v6,
    }
}

/// Converts a destination to the form that a socket needs. An IPv6 socket needs IPv4 addresses as
/// IPv4-mapped IPv6 addresses.
pub(crate) fn for_socket(mut to: SocketAddr, socket_is_ipv6: bool) -> SocketAddr {
    if socket_is_ipv6 && to.is_ipv4() {
        to.set_ip(to_ipv6(to.ip()).into());
    }
    to
}

pub(crate) struct Ipv4Header {
    pub tos: u8,
    pub id: u16,
    pub dont_fragment: bool,
    pub ttl: u8,
    pub source: u32,
    pub destination: u32,
}

impl Ipv4Header {
    pub fn to_bytes(&self, udp_len: u16) -> [u8; IPV4_LEN] {
        let mut header = [0; IPV4_LEN];
        header[..2].copy_from_slice(&[0x45, self.tos]);
        header[2..4].copy_from_slice(&udp_len.wrapping_add(IPV4_LEN as u16).to_be_bytes());
        header[4..6].copy_from_slice(&self.id.to_be_bytes());
        let flags = if self.dont_fragment { DONT_FRAGMENT } else { 0 };
        header[6..8].copy_from_slice(&flags.to_be_bytes());
        header[8..10].copy_from_slice(&[self.ttl, PROTOCOL_UDP]);
        header[12..16].copy_from_slice(&self.source.to_be_bytes());
        header[16..].copy_from_slice(&self.destination.to_be_bytes());
        let checksum = ipv4_checksum(&header);
        header[10..12].copy_from_slice(&checksum.to_be_bytes());
        header
    }
}

/// Computes an IPv4 header's checksum, ignoring the current value of its checksum field.
#[inline]
pub(crate) fn ipv4_checksum(header: &[u8; IPV4_LEN]) -> u16 {
    fold_and_complement(sum(header) - u64::from(be16(header, 10)))
}

pub(crate) struct Ipv6Header {
    pub traffic_class: u8,
    pub flow_label: u32,
    pub hop_limit: u8,
    pub source: u128,
    pub destination: u128,
}

impl Ipv6Header {
    pub fn to_bytes(&self, udp_len: u16) -> [u8; IPV6_LEN] {
        let mut header = [0; IPV6_LEN];
        let first_word = 6 << 28 | u32::from(self.traffic_class) << 20 | self.flow_label;
        header[..4].copy_from_slice(&first_word.to_be_bytes());
        header[4..6].copy_from_slice(&udp_len.to_be_bytes());
        header[6..8].copy_from_slice(&[PROTOCOL_UDP, self.hop_limit]);
        header[8..24].copy_from_slice(&self.source.to_be_bytes());
        header[24..].copy_from_slice(&self.destination.to_be_bytes());
        header
    }
}

/// Returns a UDP header. `ports` are the source port and the destination port.
pub(crate) fn udp_header(ports: [u16; 2], udp_len: u16, checksum: u16) -> [u8; UDP_LEN] {
    let words = [ports[0], ports[1], udp_len, checksum];
    words.into_iter().fold(0, |header, word| header << 16 | u64::from(word)).to_be_bytes()
}

/// Sums `bytes` for the Internet checksum (RFC 1071), four octets at a time. An incomplete last
/// word is padded with zeros.
#[inline]
fn sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks::<4>();
    let last = rest.iter().zip([24, 16, 8]).map(|(&octet, shift)| u64::from(octet) << shift);
    words.iter().map(|word| u64::from(u32::from_be_bytes(*word))).chain(last).sum()
}

/// Folds the carries of `sum` into 16 bits, and returns the one's complement.
#[inline]
fn fold_and_complement(mut sum: u64) -> u16 {
    for _ in 0..3 {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    !(sum as u16)
}

#[cfg(test)]
mod tests {
    use super::*;
    use pnet::packet::{ipv4, udp};

    #[test]
    fn checksums_agree_with_pnet_at_odd_and_even_lengths() {
        let mut random = fastrand::Rng::with_seed(1);
        for (from, to) in [("192.0.2.4:9", "239.1.2.3:40002"), ("[2001:db8::4]:9", "[ff3e::2]:8")] {
            for len in 0..300 {
                let payload: Vec<u8> = (0..len).map(|_| random.u8(..)).collect();
                let (source, destination) = (from.parse().unwrap(), to.parse().unwrap());
                let datagram = Datagram { source, destination, payload: &payload };
                let mut packet = Vec::new();
                let with_checksum = true;
                datagram.write(with_checksum, &mut packet);
                let view = udp::UdpPacket::new(&packet[packet.len() - len - UDP_LEN..]).unwrap();
                let expected = match (source.ip(), destination.ip()) {
                    (IpAddr::V4(source), IpAddr::V4(destination)) => {
                        let header = ipv4::Ipv4Packet::new(&packet).unwrap();
                        assert_eq!(header.get_checksum(), ipv4::checksum(&header));
                        udp::ipv4_checksum(&view, &source, &destination)
                    }
                    (from, to) => udp::ipv6_checksum(&view, &to_ipv6(from), &to_ipv6(to)),
                };
                assert_eq!(view.get_checksum(), expected, "{len} octets");
                assert_eq!(Datagram::parse(&packet), Some(datagram));
            }
        }
    }
}
