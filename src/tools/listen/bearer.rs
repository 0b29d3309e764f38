//! One bearer, as a handset gets it and as it was sent.

use super::BurstLoss;
use crate::config::Name;
use crate::listener::{Joined, Listener, Protection, Reception};
use crate::wire::rtp::Rtp;
use foldhash::HashMap;

pub(super) struct TunedBearer {
    pub name: String,
    pub listener: Listener,
    /// Beside a listener who is late or loses packets, one who gets everything.
    pub witness: Option<Listener>,
    /// Only a capture can have joined datagrams.
    pub joined: Option<Joined>,
    pub loss: BurstLoss,
}

/// For the groups of the configured calls, whether their media is encrypted.
pub(super) struct Encrypted(pub HashMap<Name, bool>);

impl Encrypted {
    /// Without an MKI, nothing in a packet tells a wrong key from none. And a clear packet may end
    /// in an MKI by chance.
    pub fn correct<'a>(&self, mut reception: Reception<'a>) -> Reception<'a> {
        let is_encrypted = reception.group.as_ref().and_then(|group| self.0.get(group));
        reception.protection = match (is_encrypted, reception.protection) {
            (Some(true), Protection::AsItCame) => Protection::NotAuthentic,
            (Some(false), Protection::NotAuthentic) => Protection::AsItCame,
            (_, protection) => protection,
        };
        reception
    }
}

/// The group and the packet, if a handset can play it.
pub(super) fn speech_in<'a>(reception: &Reception<'a>) -> Option<(Name, Rtp<'a>)> {
    let is_clear = matches!(reception.protection, Protection::Decrypted | Protection::AsItCame);
    Some((reception.group.clone().filter(|_| is_clear)?, Rtp::parse(reception.datagram?.payload)?))
}
