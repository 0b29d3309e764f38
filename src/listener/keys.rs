//! Finding the key that fits a packet.

use super::Protection;
use crate::srtp::{Error, Key, Receiver, Roc};
use crate::wire::ip::Datagram;
use crate::wire::{app, rtp};
use foldhash::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

const MOST_KEY_HINTS: usize = 1 << 16;
const MOST_CONTEXTS: usize = 1 << 14;

/// A handset knows each key's use from signalling. Here the MKI and the tag decide.
pub(super) struct Keys {
    keys: Arc<[Key]>,
    /// By position in `keys`, made when first tried.
    receivers: HashMap<usize, Receiver>,
    /// For RTP that carries its ROC. A talker who is in two groups has a ROC in each, and a handset
    /// has a context for each destination (RFC 3711 3.2.3).
    by_destination: HashMap<(usize, SocketAddr), Receiver>,
    /// By SSRC.
    last_fit: HashMap<u32, usize>,
}

impl Keys {
    pub fn new(keys: Arc<[Key]>) -> Self {
        let (receivers, by_destination, last_fit) = Default::default();
        Self { keys, receivers, by_destination, last_fit }
    }

    pub fn open(&mut self, datagram: &Datagram, out: &mut Vec<u8>) -> Protection {
        let packet = datagram.payload;
        let is_rtcp = rtp::is_rtcp(packet);
        if is_rtcp && app::split_compound(packet).is_some() {
            return Protection::AsItCame;
        }
        let ssrc = packet
            .get(if is_rtcp { 4..8 } else { 8..12 })
            .map_or(0, |ssrc| crate::wire::be32(ssrc, 0));
        let mut is_encrypted = self.last_fit.contains_key(&ssrc);
        for at in self.last_fit.get(&ssrc).copied().into_iter().chain(0..self.keys.len()) {
            match self.unprotect(at, datagram, out) {
                Ok(()) => {
                    if self.last_fit.len() >= MOST_KEY_HINTS {
                        self.last_fit.clear();
                    }
                    self.last_fit.insert(ssrc, at);
                    return Protection::Decrypted;
                }
                Err(Error::Replayed) => return Protection::Replayed,
                // The MKI was this key's.
                Err(Error::Authentication) => is_encrypted |= self.keys[at].has_mki(),
                Err(_) => {}
            }
        }
        match (is_rtcp, is_encrypted) {
            (true, _) => Protection::Unreadable,
            (false, true) => Protection::NotAuthentic,
            (false, false) => Protection::AsItCame,
        }
    }

    fn unprotect(
        &mut self,
        at: usize,
        datagram: &Datagram,
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let (key, packet, context) = (&self.keys[at], datagram.payload, (at, datagram.destination));
        let has_own_context = key.roc() == Roc::Carried && !rtp::is_rtcp(packet);
        if has_own_context && let Some(receiver) = self.by_destination.get_mut(&context) {
            return receiver.unprotect(packet, out);
        }
        let shared = self.receivers.entry(at).or_insert_with(|| Receiver::new(key));
        let opened = shared.unprotect(packet, out);
        if !has_own_context || !matches!(opened, Ok(()) | Err(Error::Replayed)) {
            return opened;
        }
        // Only an authentic packet makes a context.
        if self.by_destination.len() >= MOST_CONTEXTS {
            self.by_destination.clear();
        }
        out.clear();
        self.by_destination.entry(context).or_insert(Receiver::new(key)).unprotect(packet, out)
    }
}
