//! Decodes one bearer as a handset does: decompresses and decrypts the packets, and assigns them to
//! groups.

mod groups;
mod gso_detector;
mod keys;
mod late_entry;

pub(crate) use groups::GroupEvent;
pub(crate) use gso_detector::GsoDetector;
pub(crate) use late_entry::LateEntryDelays;

use crate::config::{Compression, Name};
use crate::rohc::{self, Decompressor, Format};
use crate::srtp::Key;
use crate::wire::be16;
use crate::wire::ip::Datagram;
use crate::wire::rtp::Rtp;
use groups::Groups;
use keys::Keys;
use std::net::SocketAddr;
use std::sync::Arc;

/// The settings that a handset learns from the bearer's announcement.
#[derive(Clone, Copy)]
pub(crate) struct AnnouncedSettings {
    pub max_cid: u16,
    /// If this is `None`, both uncompressed IP packets and ROHC packets are accepted.
    pub compression: Option<Compression>,
    /// The address of the general purpose subchannel. If this is `None`, a Map Group To Bearer
    /// message is accepted on any address.
    pub general_purpose: Option<SocketAddr>,
    /// Whether groups are known to share their media port.
    pub multiplexed: bool,
}

/// The result of trying to decrypt a payload with the listener's keys.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Protection {
    Decrypted,
    /// Either unencrypted RTCP, or RTP that no key decrypts. Such RTP may be unencrypted, or
    /// encrypted with an unknown key.
    NotDecrypted,
    Replayed,
    /// SRTCP that no key decrypts.
    Unreadable,
    /// RTP that is known to be encrypted, and fails authentication under every key.
    NotAuthentic,
}

/// One packet from inside the MB2-U tunnel, as the listener has decoded it.
pub(crate) struct Reception<'a> {
    /// The ROHC header's details, or `None` if the packet was sent without ROHC.
    pub rohc: Option<rohc::Packet>,
    /// The IP packet after decompression.
    pub ip: &'a [u8],
    /// The UDP datagram, with its payload decrypted if a key matches.
    pub datagram: Option<Datagram<'a>>,
    pub protection: Protection,
    /// For a media packet, the group that it belongs to.
    pub group: Option<Name>,
    pub events: &'a [GroupEvent],
}

pub(crate) struct Listener {
    announced: AnnouncedSettings,
    decompressor: Decompressor,
    /// A second decompressor, which uses large CIDs if the first uses small ones, and vice versa.
    /// It retries the packets that the first rejects, to detect a wrong MAX_CID.
    other_cid_size: Decompressor,
    /// Advice for the user, once a packet has suggested that MAX_CID is wrong.
    max_cid_hint: Option<&'static str>,
    keys: Keys,
    groups: Groups,
    /// The latest packet after decompression.
    ip: Vec<u8>,
    /// The latest packet's UDP payload after decryption.
    plaintext: Vec<u8>,
    events: Vec<GroupEvent>,
}

impl Listener {
    pub fn new(announced: AnnouncedSettings, keys: Arc<[Key]>) -> Result<Self, rohc::Error> {
        let other_max_cid = if announced.max_cid > 15 { 15 } else { rohc::MAX_CID };
        Ok(Self {
            announced,
            decompressor: Decompressor::new(announced.max_cid)?,
            other_cid_size: Decompressor::new(other_max_cid)?,
            max_cid_hint: None,
            keys: Keys::new(keys),
            groups: Groups::new(announced.general_purpose, announced.multiplexed),
            ip: Vec::new(),
            plaintext: Vec::new(),
            events: Vec::new(),
        })
    }

    /// Processes one MB2-U payload, as [`Self::receive`] does. If the payload is a group's media,
    /// returns that group.
    pub fn receive_and_identify_group(&mut self, payload: &[u8]) -> Option<Name> {
        self.receive(payload).ok()?.group
    }

    pub fn max_cid_hint(&self) -> Option<&'static str> {
        self.max_cid_hint
    }

    /// Returns the ROHC context ID (CID) of an MB2-U payload.
    pub fn cid_of(&self, payload: &[u8]) -> Option<u16> {
        self.decompressor.cid_of(payload)
    }

    /// Processes one MB2-U payload.
    pub fn receive(&mut self, payload: &[u8]) -> Result<Reception<'_>, rohc::Error> {
        let rohc = self.decapsulate(payload)?;
        self.events.clear();
        self.plaintext.clear();
        let mut datagram = Datagram::parse(&self.ip);
        let mut protection = Protection::NotDecrypted;
        let mut group = None;
        if let Some(datagram) = &mut datagram {
            protection = self.keys.decrypt(datagram, &mut self.plaintext);
            if protection == Protection::Decrypted {
                datagram.payload = &self.plaintext;
            }
            if let Some(rtp) = Rtp::parse(datagram.payload) {
                group =
                    self.groups.receive_media(datagram.destination, rtp.ssrc(), &mut self.events);
            } else if protection != Protection::Replayed {
                self.groups.receive_rtcp(datagram, &mut self.events);
            }
        }
        Ok(Reception { rohc, ip: &self.ip, datagram, protection, group, events: &self.events })
    }

    /// Puts the payload's IP packet in `self.ip`. Returns the ROHC header's details, or `None` if
    /// the payload is a plain IP packet.
    fn decapsulate(&mut self, payload: &[u8]) -> Result<Option<rohc::Packet>, rohc::Error> {
        self.ip.clear();
        match (self.announced.compression, is_whole_ip(payload)) {
            (Some(Compression::Rohc), _) | (None, false) => {}
            (_, false) => return Err(rohc::Error::NotIp),
            (_, true) => {
                self.ip.extend_from_slice(payload);
                return Ok(None);
            }
        }
        let result = self.decompressor.decompress(payload, &mut self.ip);
        if let Err(error) = result {
            let retried = self.other_cid_size.decompress(payload, &mut self.ip);
            let is_ir_with_other_cid_size = retried
                .is_ok_and(|packet| matches!(packet.format, Format::Ir | Format::UncompressedIr));
            if is_ir_with_other_cid_size {
                self.max_cid_hint = Some(match self.announced.max_cid {
                    ..=15 => {
                        "the sender uses large CIDs: set --max-cid to the sender's MAX_CID, or to 16383"
                    }
                    _ => {
                        "the sender uses small CIDs: set --max-cid to the sender's MAX_CID, or to 15"
                    }
                });
            } else if error == rohc::Error::CidOutOfRange {
                self.max_cid_hint.get_or_insert(
                    "the sender uses CIDs above --max-cid: set that option to the sender's MAX_CID",
                );
            }
        }
        result.map(Some)
    }
}

/// Whether `packet` is exactly one IP packet with a UDP datagram, with nothing missing or appended.
fn is_whole_ip(packet: &[u8]) -> bool {
    Datagram::parse(packet).is_some_and(|datagram| {
        let len = if datagram.source.is_ipv4() {
            usize::from(be16(packet, 2))
        } else {
            40 + usize::from(be16(packet, 4))
        };
        len == packet.len()
            && len == crate::wire::ip::header_len(datagram.source.ip()) + datagram.payload.len()
    })
}
