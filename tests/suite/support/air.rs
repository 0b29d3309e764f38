//! Decodes the packets that the sidecar broadcasts on a bearer, and provides the test keys.

use super::{RTCP_APP, SUBCHANNEL_FIELD, be16, be32, field};
use mb2u::rohc::{self, Decompressor};
use mb2u::srtp::{Key, Receiver};
use std::net::{IpAddr, SocketAddr};

/// Returns test key number `n`. [`key_json`] returns the same key as an API body, and [`keys`] as a TOML table.
pub fn key(n: u8) -> Key {
    Key::new([n; 16], [0x5a; 12]).with_mki(&[n; 4])
}

pub fn key_json(n: u8) -> serde_json::Value {
    serde_json::json!({ "master_key": hex::encode([n; 16]), "master_salt": "5a".repeat(12), "mki": hex::encode([n; 4]) })
}

/// Returns the TOML tables of the given test keys, which are named `k1`, `k2` and so on.
pub fn keys(numbers: impl IntoIterator<Item = u8>) -> String {
    numbers
        .into_iter()
        .map(|n| format!("[keys.k{n}]\n{}", toml::to_string(&key_json(n)).unwrap()))
        .collect()
}

/// Decrypts an SRTP or SRTCP packet with test key `n`, using a new receiver that has no earlier state.
pub fn decrypt(n: u8, packet: &[u8]) -> Vec<u8> {
    let mut clear = Vec::new();
    Receiver::new(&key(n)).unprotect(packet, &mut clear).unwrap();
    clear
}

/// Returns the four values that identify the nonce of a packet encrypted with a test [`key`]: the key's number, whether
/// the packet is SRTCP, the SSRC, and the index. An SRTP index is the ROC followed by the 16-bit sequence number. An
/// SRTCP index includes the E flag in bit 31.
pub fn nonce(packet: &[u8]) -> (u8, bool, u32, u64) {
    let end = packet.len();
    match packet[1] {
        RTCP_APP => (packet[end - 1], true, be32(packet, 4), be32(packet, end - 8).into()),
        _ => (
            packet[end - 5],
            false,
            be32(packet, 8),
            u64::from(be32(packet, end - 4)) << 16 | u64::from(be16(packet, 2)),
        ),
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PacketKind {
    Media,
    Map,
    Unmap,
    /// An Application Paging message.
    Paging,
    /// A floor control message with this subtype.
    Floor(u8),
}

/// An inner IP packet of the MB2-U tunnel, after ROHC decompression.
#[derive(Debug, Clone)]
pub struct InnerPacket {
    /// The virtual time at which the packet was sent, in milliseconds. It is 0 in tests that use real sockets.
    pub ms: u64,
    /// The outer destination port, which identifies the bearer. It is 0 in tests that use real sockets.
    pub bmsc_port: u16,
    /// The inner destination, which identifies the subchannel.
    pub to: SocketAddr,
    /// The whole inner IP packet.
    pub ip: Vec<u8>,
    /// The inner UDP payload: RTP or RTCP, which may be encrypted.
    pub payload: Vec<u8>,
    pub rohc: rohc::Packet,
    /// The length of the MB2-U payload, before decompression.
    pub compressed_len: usize,
}

impl InnerPacket {
    /// Decompresses one MB2-U payload. `ms` and `bmsc_port` are only copied into the result.
    pub fn read(
        decompressor: &mut Decompressor,
        ms: u64,
        bmsc_port: u16,
        datagram: &[u8],
    ) -> Result<Self, rohc::Error> {
        let mut ip = Vec::new();
        let rohc = decompressor.decompress(datagram, &mut ip)?;
        let (address, udp) = match ip[0] >> 4 {
            4 => (IpAddr::from(<[u8; 4]>::try_from(&ip[16..20]).unwrap()), &ip[20..]),
            _ => (IpAddr::from(<[u8; 16]>::try_from(&ip[24..40]).unwrap()), &ip[40..]),
        };
        let to = SocketAddr::new(address, be16(udp, 2));
        let payload = udp[8..].to_vec();
        Ok(Self { ms, bmsc_port, to, payload, ip, rohc, compressed_len: datagram.len() })
    }

    /// Classifies the packet. Panics if it is encrypted RTCP.
    pub fn kind(&self) -> PacketKind {
        match (self.payload[1], &self.payload[8..12], self.payload[0] & 0x1f) {
            (RTCP_APP, b"MCPT", subtype) => PacketKind::Floor(subtype),
            (RTCP_APP, b"MCMC" | b"MCSC", subtype) => {
                [PacketKind::Map, PacketKind::Unmap, PacketKind::Paging][usize::from(subtype)]
            }
            (RTCP_APP, ..) => {
                panic!("cannot classify an RTCP packet that is encrypted or has an unknown name")
            }
            _ => PacketKind::Media,
        }
    }

    pub fn is_media(&self) -> bool {
        self.payload[1] != RTCP_APP
    }

    /// Returns the floor port, the floor SSRC and the media port of a Map. The Map must have all three.
    pub fn subchannel(&self) -> (u16, u32, u16) {
        let value = field(&self.payload, SUBCHANNEL_FIELD).unwrap();
        (be16(value, 4), be32(value, 6), be16(value, 12))
    }
}

pub fn kinds(packets: &[InnerPacket]) -> Vec<PacketKind> {
    packets.iter().map(InnerPacket::kind).collect()
}

/// Returns the RTP or SRTP packets among `packets`.
pub fn media(packets: &[InnerPacket]) -> Vec<Vec<u8>> {
    packets.iter().filter(|inner| inner.is_media()).map(|inner| inner.payload.clone()).collect()
}
