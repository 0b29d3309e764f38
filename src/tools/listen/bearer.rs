//! The receiving state of one bearer in `mb2u listen`.

use super::BurstLoss;
use crate::config::Name;
use crate::listener::{GsoDetector, Listener, Protection, Reception};
use crate::wire::rtp::Rtp;
use foldhash::HashMap;

pub(super) struct TunedBearer {
    pub name: String,
    pub listener: Listener,
    /// A second listener that receives every packet. It shows what was sent when `listener` joins
    /// late or loses packets.
    pub reference_listener: Option<Listener>,
    /// Detects captured datagrams that consist of several datagrams of the sender. It is `None` for
    /// a live source, which cannot have any.
    pub joined: Option<GsoDetector>,
    pub loss: BurstLoss,
}

/// Whether the media of each configured call's group is encrypted.
pub(super) struct GroupEncryption(pub HashMap<Name, bool>);

impl GroupEncryption {
    /// Corrects a reception's `protection` from the configuration, because the packet alone is
    /// ambiguous. Without an MKI, media under a wrong key looks like unencrypted media, and an
    /// unencrypted packet may end in an MKI by chance.
    pub fn correct<'a>(&self, mut reception: Reception<'a>) -> Reception<'a> {
        let is_encrypted = reception.group.as_ref().and_then(|group| self.0.get(group));
        reception.protection = match (is_encrypted, reception.protection) {
            (Some(true), Protection::NotDecrypted) => Protection::NotAuthentic,
            (Some(false), Protection::NotAuthentic) => Protection::NotDecrypted,
            (_, protection) => protection,
        };
        reception
    }
}

/// Returns the group and the RTP packet, if a handset could play the packet.
pub(super) fn speech_in<'a>(reception: &Reception<'a>) -> Option<(Name, Rtp<'a>)> {
    let is_clear = matches!(reception.protection, Protection::Decrypted | Protection::NotDecrypted);
    Some((reception.group.clone().filter(|_| is_clear)?, Rtp::parse(reception.datagram?.payload)?))
}
