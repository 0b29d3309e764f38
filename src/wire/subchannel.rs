//! Subchannel control messages, for MBMS (TS 24.380 clause 8.4) and for 5G MBS
//! (TS 24.380 clause 8.6).
//!
//! The subtypes and field IDs are the values that public implementations use. See
//! `docs/conformance.md`.

use super::app::{self, App};
use super::be32;
use arrayvec::ArrayVec;
use serde::{Deserialize, Serialize};
use std::net::IpAddr;

/// The RTCP APP name of MBMS subchannel control messages (TS 24.380 clause 8.4).
pub(crate) const NAME_MBMS: [u8; 4] = *b"MCMC";
/// The RTCP APP name of 5G MBS subchannel control messages (TS 24.380 clause 8.6).
pub(crate) const NAME_MBS: [u8; 4] = *b"MCSC";

/// The Subchannel field (TS 24.380 clause 8.4.3.3, TS 24.380 clause 8.6.3.3).
const FIELD_SUBCHANNEL: u8 = 0;
/// The TMGI field (TS 24.380 clause 8.4.3.4), or the MBS Session ID field in 5G
/// (TS 24.380 clause 8.6.3.4).
const FIELD_TMGI: u8 = 1;
/// The MCPTT Group ID field (TS 24.380 clause 8.4.3.2, TS 24.380 clause 8.6.3.2).
const FIELD_GROUP: u8 = 2;

/// The subtype of a subchannel control message (TS 24.380 clause 8.4.2, TS 24.380 clause 8.6.2).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum MessageType {
    /// Map Group To Bearer (TS 24.380 clause 8.4.4), or MapGroupToSessionStream in 5G
    /// (TS 24.380 clause 8.6.4).
    Map = 0,
    /// Unmap Group To Bearer (TS 24.380 clause 8.4.5), or UnMapGroupFromSessionStream in 5G
    /// (TS 24.380 clause 8.6.5).
    Unmap = 1,
    /// Application Paging, which moves a group's handsets to unicast (TS 24.380 clause 10.2.3.12).
    Paging = 2,
}

/// The MBMS Subchannel field (TS 24.380 clause 8.4.3.3), or the MBS Subchannel field in 5G
/// (TS 24.380 clause 8.6.3.3).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Subchannel {
    /// The number of the audio m-line in the announcement's SDP.
    pub audio_m_line: u8,
    /// The number of the floor control m-line in the announcement's SDP, or zero if floor control
    /// shares the media port.
    pub floor_m_line: u8,
    pub floor_port: u16,
    /// The Floor control SSRC, or `None` if the Subchannel field uses the layout without that SSRC.
    pub floor_ssrc: Option<u32>,
    pub media_port: u16,
    pub address: IpAddr,
}

impl Subchannel {
    pub fn to_bytes(self) -> ArrayVec<u8, 30> {
        let mut value = ArrayVec::new();
        value.push(self.audio_m_line << 4 | self.floor_m_line);
        value.push(u8::from(self.address.is_ipv6()) << 4);
        let floor_port = (self.floor_m_line != 0).then_some(u32::from(self.floor_port));
        let words = [floor_port, self.floor_ssrc, Some(u32::from(self.media_port))];
        value.extend(words.into_iter().flatten().flat_map(u32::to_be_bytes));
        match self.address {
            IpAddr::V4(v4) => value.extend(v4.octets()),
            IpAddr::V6(v6) => value.extend(v6.octets()),
        }
        value
    }

    pub fn parse(value: &[u8]) -> Option<Self> {
        let (&[m_lines, ip_version], rest) = value.split_first_chunk()?;
        // The address is preceded by up to three 32-bit words: the floor control port and the floor
        // control SSRC, which are both optional, and the media port.
        let (words, address) = match ip_version >> 4 {
            0 => rest.split_last_chunk::<4>().map(|(words, v4)| (words, IpAddr::from(*v4)))?,
            1 => rest.split_last_chunk::<16>().map(|(words, v6)| (words, IpAddr::from(*v6)))?,
            _ => return None,
        };
        let floor_m_line = m_lines & 15;
        let floor_port_len = if floor_m_line == 0 { 0 } else { 4 };
        let floor_ssrc = match words.len().checked_sub(floor_port_len)? {
            4 => None,
            8 => Some(be32(words, floor_port_len)),
            _ => return None,
        };
        let media_port = be32(words, words.len() - 4).try_into().ok()?;
        let floor_port =
            if floor_m_line == 0 { media_port } else { be32(words, 0).try_into().ok()? };
        let audio_m_line = m_lines >> 4;
        Some(Self { audio_m_line, floor_m_line, floor_port, floor_ssrc, media_port, address })
    }
}

/// A subchannel control message (TS 24.380 clause 8.4, TS 24.380 clause 8.6).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Message<'a> {
    /// The RTCP APP name: [`NAME_MBMS`] or [`NAME_MBS`].
    pub name: [u8; 4],
    pub kind: MessageType,
    pub ssrc: u32,
    pub group: &'a [u8],
    /// The TMGI or MBS Session ID, and the subchannel on that bearer or session.
    pub tmgi_and_subchannel: Option<(&'a [u8], Subchannel)>,
}

impl<'a> Message<'a> {
    /// Appends the message. Only a Map (TS 24.380 clause 8.4.4, TS 24.380 clause 8.6.4) and a 5G
    /// Unmap (TS 24.380 clause 8.6.5) include the TMGI and the subchannel. An MBMS Unmap
    /// (TS 24.380 clause 8.4.5) and Application Paging have only the group ID.
    pub fn write(&self, out: &mut Vec<u8>) {
        let names_subchannel = matches!(
            (self.kind, self.name),
            (MessageType::Map, _) | (MessageType::Unmap, NAME_MBS)
        );
        let mut write = |fields: &[(u8, &[u8])]| {
            app::write(self.name, self.kind as u8, self.ssrc, fields, out);
        };
        match self.tmgi_and_subchannel {
            Some((tmgi, subchannel)) if names_subchannel => write(&[
                (FIELD_GROUP, self.group),
                (FIELD_TMGI, tmgi),
                (FIELD_SUBCHANNEL, &subchannel.to_bytes()),
            ]),
            _ => write(&[(FIELD_GROUP, self.group)]),
        }
    }

    pub fn parse(app: App<'a>) -> Option<Self> {
        let kind = match (app.name(), app.subtype()) {
            (NAME_MBMS | NAME_MBS, 0) => MessageType::Map,
            (NAME_MBMS | NAME_MBS, 1) => MessageType::Unmap,
            (NAME_MBMS | NAME_MBS, 2) => MessageType::Paging,
            _ => return None,
        };
        let subchannel = app.field(FIELD_SUBCHANNEL).and_then(Subchannel::parse);
        let tmgi_and_subchannel = app.field(FIELD_TMGI).zip(subchannel);
        let group = app.field(FIELD_GROUP)?;
        if kind == MessageType::Map && tmgi_and_subchannel.is_none() {
            return None;
        }
        Some(Self { name: app.name(), kind, ssrc: app.ssrc(), group, tmgi_and_subchannel })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::from_hex;

    const SUBCHANNEL: Subchannel = Subchannel {
        audio_m_line: 1,
        floor_m_line: 2,
        floor_port: 40003,
        floor_ssrc: Some(0xcafe_babe),
        media_port: 40002,
        address: IpAddr::V4(std::net::Ipv4Addr::new(239, 10, 0, 2)),
    };

    fn written(name: [u8; 4], kind: MessageType, subchannel: Subchannel) -> Vec<u8> {
        let tmgi_and_subchannel = Some((&[0, 0, 1, 0x99, 0xf9, 0x07][..], subchannel));
        let mut out = Vec::new();
        Message { name, kind, ssrc: 0x1122_3344, group: b"sip:g@x", tmgi_and_subchannel }
            .write(&mut out);
        out
    }

    #[test]
    fn map_matches_the_test_vectors_with_and_without_a_floor_ssrc() {
        let with_ssrc = "80cc000c 11223344 4d434d43 02077369 703a6740 78000000 01060000 0199f907
            00121200 00009c43 cafebabe 00009c42 ef0a0002";
        assert_eq!(written(NAME_MBMS, MessageType::Map, SUBCHANNEL), from_hex(with_ssrc));
        let without_ssrc = "80cc000b 11223344 4d434d43 02077369 703a6740 78000000 01060000 0199f907
            000e1200 00009c43 00009c42 ef0a0002";
        let subchannel = Subchannel { floor_ssrc: None, ..SUBCHANNEL };
        assert_eq!(written(NAME_MBMS, MessageType::Map, subchannel), from_hex(without_ssrc));
    }

    #[test]
    fn unmap_names_the_subchannel_only_in_5g() {
        let mbms = "81cc0005 11223344 4d434d43 02077369 703a6740 78000000";
        assert_eq!(written(NAME_MBMS, MessageType::Unmap, SUBCHANNEL), from_hex(mbms));
        let map = written(NAME_MBS, MessageType::Map, SUBCHANNEL);
        assert_eq!(written(NAME_MBS, MessageType::Unmap, SUBCHANNEL)[1..], map[1..]);
    }

    #[test]
    fn every_subchannel_layout_has_the_expected_length_and_round_trips() {
        let mut lengths = Vec::new();
        for floor_ssrc in [Some(7), None] {
            for address in [SUBCHANNEL.address, "ff3e::2".parse().unwrap()] {
                for (floor_m_line, floor_port) in [(0, 40002), (2, 40003)] {
                    let field =
                        Subchannel { floor_ssrc, address, floor_m_line, floor_port, ..SUBCHANNEL };
                    assert_eq!(Subchannel::parse(&field.to_bytes()), Some(field));
                    lengths.push(field.to_bytes().len());
                }
            }
        }
        assert_eq!(lengths, [14, 18, 26, 30, 10, 14, 22, 26]);
    }
}
