//! The keys that decrypt a call's incoming floor control and encrypt its Floor Acks. Such a key is
//! the SPK of TS 24.380 clause 13.1.

use crate::clock::{Nanos, SECOND};
use crate::srtp::{Key, Ledger, ReplayWindows, RtcpReceiver, RtcpSender};
use std::sync::Arc;

/// How long a replaced key is still accepted, for packets that were already in transit.
const GRACE_PERIOD: Nanos = 5 * SECOND;
const MAX_REPLACED_KEYS: usize = 4;

struct FloorKey {
    key: Key,
    receiver: RtcpReceiver,
    sender: RtcpSender,
    /// When a replaced key stops being accepted. It is `Nanos::MAX` for the current key.
    valid_until: Nanos,
}

/// A call's keys for incoming floor control.
#[derive(Default)]
pub(crate) struct FloorKeys {
    /// The current key, if there is one, followed by the keys that it replaced, newest first.
    keys: Vec<FloorKey>,
}

/// Which key authenticated a packet, and whether the packet is a replay.
#[derive(Clone, Copy)]
pub(super) struct Authentic {
    key_index: usize,
    pub is_replay: bool,
}

impl FloorKeys {
    pub fn new(key: Option<(&Key, &Arc<Ledger>)>) -> Self {
        let floor_key = |(key, ledger): (&Key, &Arc<Ledger>)| FloorKey {
            key: key.clone(),
            receiver: RtcpReceiver::new(key),
            sender: RtcpSender::new(key, ledger.clone()),
            valid_until: Nanos::MAX,
        };
        Self { keys: key.map_or_else(Vec::new, |key| vec![floor_key(key)]) }
    }

    /// Carries over the keys from before the call was reconfigured. An unchanged key keeps its
    /// replay windows, and a replaced key stays valid for [`GRACE_PERIOD`].
    pub(super) fn carry_over_from(&mut self, now: Nanos, previous: Self) {
        let unexpired = previous.keys.into_iter().filter(|old| now < old.valid_until);
        for old in unexpired.take(MAX_REPLACED_KEYS) {
            match self.keys.first_mut().filter(|first| first.key == old.key) {
                Some(same) => same.receiver.windows = old.receiver.windows,
                None => self
                    .keys
                    .push(FloorKey { valid_until: old.valid_until.min(now + GRACE_PERIOD), ..old }),
            }
        }
    }

    /// Returns the digest and the replay windows of the newest key.
    pub(super) fn windows(&self) -> Option<(u64, ReplayWindows)> {
        self.keys.first().map(|first| (first.key.digest(), first.receiver.windows.clone()))
    }

    pub(super) fn restore_windows(&mut self, (digest, windows): &(u64, ReplayWindows)) {
        if let Some(same) = self.keys.first_mut().filter(|first| first.key.digest() == *digest) {
            same.receiver.windows = windows.clone();
        }
    }

    /// Whether the call has a current key, in which case unencrypted floor control is rejected.
    pub(super) fn are_required(&self) -> bool {
        self.keys.first().is_some_and(|first| first.valid_until == Nanos::MAX)
    }

    /// Decrypts `packet` and appends the plaintext to `out`. Returns `None` if no key authenticates
    /// the packet. Also forgets the replaced keys that have expired.
    pub(super) fn decrypt(
        &mut self,
        now: Nanos,
        packet: &[u8],
        out: &mut Vec<u8>,
    ) -> Option<Authentic> {
        self.keys.retain(|key| now < key.valid_until);
        self.keys.iter_mut().enumerate().find_map(|(index, key)| {
            let is_new = key.receiver.unprotect_allowing_replay(packet, out).ok()?;
            Some(Authentic { key_index: index, is_replay: !is_new })
        })
    }

    /// Returns the cipher for a Floor Ack. The ack uses the key that authenticated the message,
    /// because the message's sender may not have the new key yet.
    pub(super) fn for_ack(&self, authentic: Authentic) -> &RtcpSender {
        &self.keys[authentic.key_index].sender
    }

    /// Returns the [`RtcpSender::key_identity`] of each key.
    pub(super) fn identities(&self) -> impl Iterator<Item = usize> {
        self.keys.iter().map(|key| key.sender.key_identity())
    }
}
