//! Finding the key that fits a packet.

use super::Protection;
use crate::srtp::{Error, Key, Receiver};
use crate::wire::{app, rtp};
use foldhash::HashMap;
use std::sync::Arc;

const MOST_KEY_HINTS: usize = 1 << 16;

/// A handset knows each key's use from signalling. Here the MKI and the tag decide.
pub(super) struct Keys {
    keys: Arc<[Key]>,
    /// By position in `keys`, made when first tried.
    receivers: HashMap<usize, Receiver>,
    /// By SSRC.
    last_fit: HashMap<u32, usize>,
}

impl Keys {
    pub fn new(keys: Arc<[Key]>) -> Self {
        Self { keys, receivers: HashMap::default(), last_fit: HashMap::default() }
    }

    pub fn open(&mut self, packet: &[u8], out: &mut Vec<u8>) -> Protection {
        let is_rtcp = rtp::is_rtcp(packet);
        if is_rtcp && app::split_compound(packet).is_some() {
            return Protection::AsItCame;
        }
        let ssrc = packet
            .get(if is_rtcp { 4..8 } else { 8..12 })
            .map_or(0, |ssrc| crate::wire::be32(ssrc, 0));
        let mut is_encrypted = self.last_fit.contains_key(&ssrc);
        for at in self.last_fit.get(&ssrc).copied().into_iter().chain(0..self.keys.len()) {
            let receiver =
                self.receivers.entry(at).or_insert_with(|| Receiver::new(&self.keys[at]));
            match receiver.unprotect(packet, out) {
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
}
