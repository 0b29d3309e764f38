//! Finds the key that decrypts a packet.

use super::Protection;
use crate::srtp::{Error, Key, Receiver, Roc};
use crate::wire::ip::Datagram;
use crate::wire::{app, rtp};
use foldhash::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

const MAX_KEY_HINTS: usize = 1 << 16;
const MAX_CONTEXTS: usize = 1 << 14;

/// The listener's keys. A handset learns from signalling what each key is for, but the listener
/// tries them all, and relies on the MKI and the authentication tag.
pub(super) struct Keys {
    keys: Arc<[Key]>,
    /// The receiver for each index in `keys`, created when the key is first tried.
    receivers: HashMap<usize, Receiver>,
    /// The receivers for RTP that carries its ROC, by key index and destination. A talker who is in
    /// two groups has a separate ROC in each, and a handset has one context per destination
    /// (RFC 3711 3.2.3).
    by_destination: HashMap<(usize, SocketAddr), Receiver>,
    /// For each SSRC, the index of the key that last decrypted its packets.
    last_matching_key: HashMap<u32, usize>,
}

impl Keys {
    pub fn new(keys: Arc<[Key]>) -> Self {
        Self {
            keys,
            receivers: HashMap::default(),
            by_destination: HashMap::default(),
            last_matching_key: HashMap::default(),
        }
    }

    pub fn open(&mut self, datagram: &Datagram, out: &mut Vec<u8>) -> Protection {
        let packet = datagram.payload;
        let is_rtcp = rtp::is_rtcp(packet);
        if is_rtcp && app::split_compound(packet).is_some() {
            return Protection::NotDecrypted;
        }
        let ssrc = packet
            .get(if is_rtcp { 4..8 } else { 8..12 })
            .map_or(0, |ssrc| crate::wire::be32(ssrc, 0));
        let mut is_encrypted = self.last_matching_key.contains_key(&ssrc);
        for at in self.last_matching_key.get(&ssrc).copied().into_iter().chain(0..self.keys.len()) {
            match self.unprotect(at, datagram, out) {
                Ok(()) => {
                    if self.last_matching_key.len() >= MAX_KEY_HINTS {
                        self.last_matching_key.clear();
                    }
                    self.last_matching_key.insert(ssrc, at);
                    return Protection::Decrypted;
                }
                Err(Error::Replayed) => return Protection::Replayed,
                // The packet's MKI matched this key, so the packet is known to be encrypted.
                Err(Error::Authentication) => is_encrypted |= self.keys[at].has_mki(),
                Err(_) => {}
            }
        }
        match (is_rtcp, is_encrypted) {
            (true, _) => Protection::Unreadable,
            (false, true) => Protection::NotAuthentic,
            (false, false) => Protection::NotDecrypted,
        }
    }

    fn unprotect(
        &mut self,
        at: usize,
        datagram: &Datagram,
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let key = &self.keys[at];
        let packet = datagram.payload;
        let context = (at, datagram.destination);
        let has_own_context = key.roc() == Roc::Carried && !rtp::is_rtcp(packet);
        if has_own_context && let Some(receiver) = self.by_destination.get_mut(&context) {
            return receiver.unprotect(packet, out);
        }
        let shared = self.receivers.entry(at).or_insert_with(|| Receiver::new(key));
        let opened = shared.unprotect(packet, out);
        if !has_own_context || !matches!(opened, Ok(()) | Err(Error::Replayed)) {
            return opened;
        }
        // The packet is authentic, so create a context for its destination.
        if self.by_destination.len() >= MAX_CONTEXTS {
            self.by_destination.clear();
        }
        out.clear();
        self.by_destination.entry(context).or_insert(Receiver::new(key)).unprotect(packet, out)
    }
}
