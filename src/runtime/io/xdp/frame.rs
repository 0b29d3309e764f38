//! Builds and parses UDP datagrams in Ethernet frames, with the checks that the kernel would make.

use crate::wire::be16;
use crate::wire::ip::{self, Datagram, IPV4_LEN, IPV6_LEN, Ipv4Header, Ipv6Header, UDP_LEN};
use arrayvec::ArrayVec;
use std::net::{IpAddr, SocketAddr};

pub(crate) const ETHERNET_LEN: usize = 14;
/// The EtherTypes of the two IP versions.
const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;

pub(crate) type Mac = [u8; 6];

/// The addresses and header fields with which a flow's datagrams leave the interface.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Path {
    pub next_hop: Mac,
    pub own_mac: Mac,
    /// `source` and `destination` have the same IP version.
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub dscp: u8,
    pub hop_limit: u8,
    /// The size of the largest IP packet, in octets.
    pub mtu: usize,
}

impl Path {
    pub fn longest_payload(&self) -> usize {
        self.mtu.saturating_sub(ip::header_len(self.source.ip()))
    }

    /// Returns the Ethernet, IP and UDP headers for a payload.
    #[inline]
    pub fn headers(&self, payload: &[u8]) -> ArrayVec<u8, { ETHERNET_LEN + IPV6_LEN + UDP_LEN }> {
        let Self { source, destination, hop_limit, .. } = *self;
        let udp_len = (UDP_LEN + payload.len()) as u16;
        let class = self.dscp << 2;
        let mut headers = ArrayVec::new();
        let mut put = |part: &[u8]| headers.try_extend_from_slice(part).expect("the headers fit");
        put(&self.next_hop);
        put(&self.own_mac);
        if let (IpAddr::V4(from), IpAddr::V4(to)) = (source.ip(), destination.ip()) {
            let source = from.to_bits();
            let destination = to.to_bits();
            // RFC 6864: a packet that cannot be fragmented needs no Identification value.
            let header = Ipv4Header {
                tos: class,
                id: 0,
                dont_fragment: true,
                ttl: hop_limit,
                source,
                destination,
            };
            put(&IPV4.to_be_bytes());
            put(&header.to_bytes(udp_len));
        } else {
            let [source, destination] =
                [source, destination].map(|address| ip::to_ipv6(address.ip()).to_bits());
            let header =
                Ipv6Header { traffic_class: class, flow_label: 0, hop_limit, source, destination };
            put(&IPV6.to_be_bytes());
            put(&header.to_bytes(udp_len));
        }
        let checksum = Datagram { source, destination, payload }.checksum();
        put(&ip::udp_header([source.port(), destination.port()], udp_len, checksum));
        headers
    }
}

/// Parses a frame. Returns `None` for a wrong length or checksum, and for anything but plain UDP. The Ethernet
/// addresses are not read.
#[inline]
pub(crate) fn parse(frame: &[u8]) -> Option<Datagram<'_>> {
    let (ethernet, packet) = frame.split_at_checked(ETHERNET_LEN)?;
    let (udp_at, len) = match be16(ethernet, 12) {
        IPV4 => {
            let header = packet.first_chunk::<IPV4_LEN>()?;
            let found = be16(header, 10);
            let expected = ip::ipv4_checksum(header);
            // In one's complement, both 0 and 0xffff mean zero.
            let is_checksum_valid = found == expected || (found, expected) == (0xffff, 0);
            // 0x45 is version 4 with a header that has no options.
            if header[0] != 0x45 || !is_checksum_valid {
                return None;
            }
            (IPV4_LEN, usize::from(be16(header, 2)))
        }
        IPV6 => {
            let header = packet.first_chunk::<IPV6_LEN>().filter(|header| header[0] >> 4 == 6)?;
            (IPV6_LEN, IPV6_LEN + usize::from(be16(header, 4)))
        }
        _ => return None,
    };
    let datagram = Datagram::parse(packet.get(..len)?)?;
    let is_valid = match be16(packet, udp_at + 6) {
        // Zero means that there is no checksum, which only IPv4 allows.
        0 => udp_at == IPV4_LEN,
        // Over veth and virtio, no network card completes an offloaded checksum, so the partial one is accepted too.
        found => found == datagram.checksum() || found == datagram.offload_checksum(),
    };
    is_valid.then_some(datagram)
}

#[cfg(test)]
mod tests {
    use super::*;
    use pnet::packet::{Packet, ethernet, ipv4, ipv6, udp};

    const ENDS: [(&str, &str); 2] =
        [("192.0.2.4:9", "198.51.100.2:6000"), ("[2001:db8::4]:9", "[2001:db8:1::2]:6000")];

    fn framed((from, to): (&str, &str), payload: &[u8]) -> (Path, Vec<u8>) {
        let source = from.parse().unwrap();
        let destination = to.parse().unwrap();
        let next_hop = [2; 6];
        let own_mac = [4; 6];
        let path =
            Path { next_hop, own_mac, source, destination, dscp: 46, hop_limit: 9, mtu: 1500 };
        (path, [&path.headers(payload), payload].concat())
    }

    #[test]
    fn pnet_agrees_with_the_written_headers_and_parse_ignores_ethernet_padding() {
        let mut random = fastrand::Rng::with_seed(1);
        for (ends, len) in ENDS.into_iter().flat_map(|ends| (0..200).map(move |len| (ends, len))) {
            let payload: Vec<_> = (0..len).map(|_| random.u8(..)).collect();
            let (Path { source, destination, .. }, mut frame) = framed(ends, &payload);
            let link = ethernet::EthernetPacket::new(&frame).unwrap();
            assert_eq!([link.get_destination(), link.get_source()], [[2; 6], [4; 6]]);
            let view = udp::UdpPacket::new(&frame[frame.len() - len - UDP_LEN..]).unwrap();
            let checksum = if link.get_ethertype() == ethernet::EtherTypes::Ipv4 {
                let ip = ipv4::Ipv4Packet::new(link.payload()).unwrap();
                assert_eq!((ip.get_dscp(), ip.get_ttl(), ip.get_flags()), (46, 9, 2));
                assert_eq!((ip.get_checksum(), ip.payload()), (ipv4::checksum(&ip), view.packet()));
                udp::ipv4_checksum(&view, &ip.get_source(), &ip.get_destination())
            } else {
                let ip = ipv6::Ipv6Packet::new(link.payload()).unwrap();
                assert_eq!((ip.get_traffic_class(), ip.get_hop_limit()), (46 << 2, 9));
                assert_eq!(ip.payload(), view.packet());
                udp::ipv6_checksum(&view, &ip.get_source(), &ip.get_destination())
            };
            assert_eq!(view.get_checksum(), checksum);
            frame.extend([0xaa; 18]);
            assert_eq!(parse(&frame), Some(Datagram { source, destination, payload: &payload }));
        }
    }

    #[test]
    fn a_truncated_or_corrupted_frame_never_parses_as_a_different_datagram() {
        for ends in ENDS {
            let (_, frame) = framed(ends, b"thirty-three octets of one frame.");
            assert!((0..frame.len()).all(|len| parse(&frame[..len]).is_none()));
            for bit in 0..frame.len() * 8 {
                let mut corrupted = frame.clone();
                corrupted[bit / 8] ^= 1 << (bit % 8);
                assert!([None, parse(&frame)].contains(&parse(&corrupted)), "bit {bit}");
            }
        }
    }

    #[test]
    fn only_ipv4_may_omit_the_udp_checksum() {
        for (ends, is_accepted) in ENDS.into_iter().zip([true, false]) {
            let (_, mut frame) = framed(ends, b"");
            frame.last_chunk_mut::<2>().unwrap().fill(0);
            assert_eq!(parse(&frame).is_some(), is_accepted);
        }
    }
}
