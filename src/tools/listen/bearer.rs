//! The receiving state of one bearer in `mb2u listen`.

use super::BurstLoss;
use crate::config::{Config, Name};
use crate::listener::{GsoDetector, Listener, Protection, Reception};
use crate::wire::rtp::Rtp;
use foldhash::HashMap;

pub(super) struct TunedBearer {
    pub name: String,
    pub listener: Listener,
    /// A second listener that misses no packet. When `listener` joins late or loses packets, this
    /// one shows what was sent.
    pub reference_listener: Option<Listener>,
    /// Detects when segmentation offload (GSO) has made several datagrams appear as one in a
    /// capture. It is `None` for a live source, whose datagrams always arrive separately.
    pub gso_detector: Option<GsoDetector>,
    /// The simulated packet loss, which applies only to `listener`.
    pub loss: BurstLoss,
}

/// Whether the media of each configured call's group is encrypted.
pub(super) struct GroupEncryption(HashMap<Name, bool>);

impl GroupEncryption {
    /// A group counts as encrypted only if all of its calls have a media key.
    pub fn new(config: &Config) -> Self {
        let mut by_group: HashMap<Name, bool> = HashMap::default();
        for (_, call) in config.catalog.calls() {
            let is_encrypted = by_group.entry(call.group.clone()).or_insert(true);
            *is_encrypted &= call.media_key.is_some();
        }
        Self(by_group)
    }

    /// Whether the configuration has a call for the group.
    pub fn is_known(&self, group: &Name) -> bool {
        self.0.contains_key(group)
    }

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
    let is_playable =
        matches!(reception.protection, Protection::Decrypted | Protection::NotDecrypted);
    if !is_playable {
        return None;
    }
    let group = reception.group.clone()?;
    let datagram = reception.datagram?;
    let rtp = Rtp::parse(datagram.payload)?;
    Some((group, rtp))
}
