//! Finds the key that decrypts a packet.

use super::Protection;
use crate::srtp::{Error, Key, Receiver, Roc};
use crate::wire::ip::Datagram;
use crate::wire::{app, rtp};
use foldhash::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

const MAX_KEY_HINTS: usize = 1 << 16;
const MAX_DESTINATION_RECEIVERS: usize = 1 << 14;

/// The listener's keys. A handset learns from signalling what each key is for, but the listener
/// tries them all, and relies on the MKI and the authentication tag.
pub(super) struct Keys {
    keys: Arc<[Key]>,
    /// For each index in `keys`, an SRTP receiver that all destinations share. It is created when
    /// the key is first tried.
    shared_receivers: HashMap<usize, Receiver>,
    /// The receivers for SRTP packets that carry their rollover counter (ROC), by key index and
    /// destination. A talker who is in two groups has a separate ROC in each, and a handset has one
    /// cryptographic context per destination (RFC 3711 3.2.3).
    destination_receivers: HashMap<(usize, SocketAddr), Receiver>,
    /// For each SSRC, the index of the key that last decrypted its packets.
    last_matching_key: HashMap<u32, usize>,
}

impl Keys {
    pub fn new(keys: Arc<[Key]>) -> Self {
        Self {
            keys,
            shared_receivers: HashMap::default(),
            destination_receivers: HashMap::default(),
            last_matching_key: HashMap::default(),
        }
    }

    /// Tries the keys on a datagram's payload. If one decrypts it, the plaintext is in `out`.
    pub fn decrypt(&mut self, datagram: &Datagram, out: &mut Vec<u8>) -> Protection {
        let packet = datagram.payload;
        let is_rtcp = rtp::is_rtcp(packet);
        // If the RTCP packets fill the datagram exactly, there is no SRTCP trailer, so the datagram
        // is not encrypted.
        if is_rtcp && app::split_compound(packet).is_some() {
            return Protection::NotDecrypted;
        }
        let ssrc_range = if is_rtcp { 4..8 } else { 8..12 };
        let ssrc = packet.get(ssrc_range).map_or(0, |ssrc| crate::wire::be32(ssrc, 0));
        let likeliest_key = self.last_matching_key.get(&ssrc).copied();
        // If a key has decrypted this SSRC's packets before, this packet must be encrypted too.
        let mut is_encrypted = likeliest_key.is_some();
        for key_index in likeliest_key.into_iter().chain(0..self.keys.len()) {
            match self.unprotect(key_index, datagram, out) {
                Ok(()) => {
                    if self.last_matching_key.len() >= MAX_KEY_HINTS {
                        self.last_matching_key.clear();
                    }
                    self.last_matching_key.insert(ssrc, key_index);
                    return Protection::Decrypted;
                }
                Err(Error::Replayed) => return Protection::Replayed,
                // The MKI is checked before the tag. So if this key has an MKI, that MKI has
                // matched, which proves that the packet is encrypted.
                Err(Error::Authentication) => is_encrypted |= self.keys[key_index].has_mki(),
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
        key_index: usize,
        datagram: &Datagram,
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let key = &self.keys[key_index];
        let packet = datagram.payload;
        let receiver_id = (key_index, datagram.destination);
        let needs_own_receiver = key.roc() == Roc::Carried && !rtp::is_rtcp(packet);
        if needs_own_receiver
            && let Some(receiver) = self.destination_receivers.get_mut(&receiver_id)
        {
            return receiver.unprotect(packet, out);
        }
        let shared = self.shared_receivers.entry(key_index).or_insert_with(|| Receiver::new(key));
        let result = shared.unprotect(packet, out);
        let is_genuine = matches!(result, Ok(()) | Err(Error::Replayed));
        if !needs_own_receiver || !is_genuine {
            return result;
        }
        // The shared receiver has recognised the packet, so create a receiver for the packet's
        // destination. That receiver decrypts the packet again, because the shared receiver may
        // have wrongly rejected it as a replay.
        if self.destination_receivers.len() >= MAX_DESTINATION_RECEIVERS {
            self.destination_receivers.clear();
        }
        out.clear();
        let receiver = self.destination_receivers.entry(receiver_id).or_insert(Receiver::new(key));
        receiver.unprotect(packet, out)
    }
}
