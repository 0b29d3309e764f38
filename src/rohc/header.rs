//! An IP/UDP/RTP header, split into the field classes of RFC 5225 Appendix A.

use crate::wire::ip::{self, IPV4_LEN, IPV6_LEN, Ipv4Header, Ipv6Header, UDP_LEN};
use crate::wire::{be16, be32, octets, rtp};
use arrayvec::ArrayVec;
use std::net::{IpAddr, SocketAddr};

pub(super) const MAX_CSRC_OCTETS: usize = 15 * 4;
const MAX_HEADER_LEN: usize = IPV6_LEN + UDP_LEN + rtp::FIXED_LEN + MAX_CSRC_OCTETS;

/// The fields that define a flow. Only an IR carries them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct StaticFields {
    pub(super) source: u128,
    pub(super) destination: u128,
    pub(super) flow_label: u32,
    pub(super) ssrc: u32,
    /// The UDP source port and destination port.
    pub(super) ports: [u16; 2],
    pub(super) ipv6: bool,
}

/// Hashes a single word that is enough to tell real flows apart, which is faster than hashing every
/// field.
impl std::hash::Hash for StaticFields {
    #[inline]
    fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
        let ssrc_and_ports =
            u64::from(self.ssrc) << 32 | u64::from(self.ports[0]) << 16 | u64::from(self.ports[1]);
        let addresses = (self.source as u64).rotate_left(32) ^ self.destination as u64;
        hasher.write_u128(u128::from(ssrc_and_ports) << 64 | u128::from(addresses));
    }
}

impl StaticFields {
    pub fn new(source: SocketAddr, destination: SocketAddr, ssrc: u32) -> Self {
        let bits = |address: SocketAddr| match address.ip() {
            IpAddr::V4(v4) => u128::from(v4.to_bits()),
            IpAddr::V6(v6) => v6.to_bits(),
        };
        Self {
            source: bits(source),
            destination: bits(destination),
            flow_label: 0,
            ssrc,
            ports: [source.port(), destination.port()],
            ipv6: source.is_ipv6(),
        }
    }
}

/// The dynamic fields that seldom change. Their layout in memory lets one comparison cover them
/// all.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[repr(C, align(8))]
pub(super) struct RareFields {
    pub tos_tc: u8,
    pub ttl_hopl: u8,
    pub payload_type: u8,
    pub df: bool,
    pub pad_bit: bool,
    pub extension: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct DynamicFields {
    pub rare: RareFields,
    pub timestamp: u32,
    /// The master sequence number, which is the RTP sequence number.
    pub msn: u16,
    pub ip_id: u16,
    /// The UDP checksum.
    pub checksum: u16,
    pub marker: bool,
}

/// A packet's header without the static fields. The payload is included too, because the header's
/// length fields depend on it.
#[derive(Clone, Copy)]
pub(crate) struct Header<'a> {
    pub(super) fields: DynamicFields,
    pub(super) csrc_list: &'a [u8],
    /// The RTP payload, including any header extension and padding.
    pub(super) payload: &'a [u8],
}

impl<'a> Header<'a> {
    /// Returns the header of the packet that [`ip::Datagram::write`] would build around `rtp`,
    /// without building that packet.
    #[inline]
    pub fn of_rtp(rtp: rtp::Rtp<'a>, ipv6: bool, checksum: u16) -> Self {
        let rare = RareFields { ttl_hopl: ip::HOP_LIMIT, df: !ipv6, ..RareFields::default() };
        let ip_id = 0;
        Self::with_rtp(rare, ip_id, checksum, rtp.bytes())
    }

    /// Combines the IP and UDP fields with those of `rtp`, which must hold at least its fixed
    /// header and CSRC list.
    #[inline]
    fn with_rtp(ip_fields: RareFields, ip_id: u16, checksum: u16, rtp: &'a [u8]) -> Self {
        let (csrc_list, payload) = rtp[rtp::FIXED_LEN..].split_at(4 * usize::from(rtp[0] & 15));
        let rare = RareFields {
            pad_bit: rtp[0] & 0x20 != 0,
            extension: rtp[0] & 0x10 != 0,
            payload_type: rtp[1] & 0x7f,
            ..ip_fields
        };
        let marker = rtp[1] & 0x80 != 0;
        let msn = be16(rtp, 2);
        let timestamp = be32(rtp, 4);
        let fields = DynamicFields { rare, timestamp, msn, ip_id, checksum, marker };
        Self { fields, csrc_list, payload }
    }

    /// Parses an IP packet into its static fields and the rest. Returns `None` unless the packet is
    /// RTP that profile 0x0101 can rebuild bit for bit.
    #[inline]
    pub(super) fn parse(packet: &'a [u8]) -> Option<(StaticFields, Self)> {
        let mut statics = StaticFields::default();
        let mut rare = RareFields::default();
        let mut ip_id = 0;
        // 0x45 starts an IPv4 header without options.
        let udp = if *packet.first()? == 0x45 {
            let (header, udp) = packet.split_first_chunk::<IPV4_LEN>()?;
            // The decompressor infers the length, the absence of fragmentation, the protocol and
            // the header checksum.
            let inferable = usize::from(be16(header, 2)) == packet.len()
                && be16(header, 6) & !ip::DONT_FRAGMENT == 0
                && header[9] == ip::PROTOCOL_UDP
                && be16(header, 10) == ip::ipv4_checksum(header);
            if !inferable {
                return None;
            }
            rare.tos_tc = header[1];
            rare.df = header[6] != 0;
            rare.ttl_hopl = header[8];
            ip_id = be16(header, 4);
            statics.source = be32(header, 12).into();
            statics.destination = be32(header, 16).into();
            udp
        } else {
            let (header, udp) = packet.split_first_chunk::<IPV6_LEN>()?;
            let inferable = header[0] >> 4 == 6
                && usize::from(be16(header, 4)) == udp.len()
                && header[6] == ip::PROTOCOL_UDP;
            if !inferable {
                return None;
            }
            rare.tos_tc = (be16(header, 0) >> 4) as u8;
            rare.ttl_hopl = header[7];
            statics.ipv6 = true;
            statics.flow_label = be32(header, 0) & 0xf_ffff;
            statics.source = u128::from_be_bytes(octets(header, 8));
            statics.destination = u128::from_be_bytes(octets(header, 24));
            udp
        };
        let rtp = rtp::Rtp::parse(udp.get(UDP_LEN..)?)?;
        statics.ports = [be16(udp, 0), be16(udp, 2)];
        statics.ssrc = rtp.ssrc();
        if usize::from(be16(udp, 4)) != udp.len() {
            return None;
        }
        let checksum = be16(udp, 6);
        Some((statics, Self::with_rtp(rare, ip_id, checksum, rtp.bytes())))
    }

    /// Returns the uncompressed header, with its lengths and IPv4 checksum inferred (RFC 5225 6.6.3
    /// to 6.6.7).
    pub(super) fn to_bytes(self, statics: &StaticFields) -> ArrayVec<u8, MAX_HEADER_LEN> {
        let DynamicFields { rare, timestamp, msn, ip_id, checksum, marker } = self.fields;
        let udp_len = self.udp_len() as u16;
        let mut header = ArrayVec::new();
        let mut put = |bytes: &[u8]| {
            header.try_extend_from_slice(bytes).expect("MAX_HEADER_LEN covers every header");
        };
        let StaticFields { source, destination, flow_label, .. } = *statics;
        if statics.ipv6 {
            let (traffic_class, hop_limit) = (rare.tos_tc, rare.ttl_hopl);
            put(&Ipv6Header { traffic_class, flow_label, hop_limit, source, destination }
                .to_bytes(udp_len));
        } else {
            let ipv4 = Ipv4Header {
                tos: rare.tos_tc,
                id: ip_id,
                dont_fragment: rare.df,
                ttl: rare.ttl_hopl,
                source: source as u32,
                destination: destination as u32,
            };
            put(&ipv4.to_bytes(udp_len));
        }
        put(&ip::udp_header(statics.ports, udp_len, checksum));
        let mut fixed = [0; rtp::FIXED_LEN];
        let flags = u8::from(rare.pad_bit) << 5 | u8::from(rare.extension) << 4;
        fixed[0] = 0x80 | flags | (self.csrc_list.len() / 4) as u8;
        fixed[1] = u8::from(marker) << 7 | rare.payload_type;
        rtp::renumber(&mut fixed, msn, timestamp, statics.ssrc);
        put(&fixed);
        put(self.csrc_list);
        header
    }

    pub(super) fn udp_len(&self) -> usize {
        UDP_LEN + rtp::FIXED_LEN + self.csrc_list.len() + self.payload.len()
    }
}
