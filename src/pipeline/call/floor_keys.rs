//! The keys that decrypt a call's incoming floor control and encrypt its Floor Acks. This is the
//! SPK of TS 24.380 clause 13.1.

use crate::clock::{Nanos, SECOND};
use crate::srtp::{Key, Ledger, ReplayWindows, RtcpReceiver, RtcpSender};
use std::sync::Arc;

/// How long a replaced key is still accepted, for packets that were already in transit.
const GRACE: Nanos = 5 * SECOND;
const MAX_REPLACED_KEYS: usize = 4;

struct FloorKey {
    key: Key,
    receiver: RtcpReceiver,
    sender: RtcpSender,
    until: Nanos,
}

/// The current key, if there is one, followed by the keys that it replaced, newest first.
#[derive(Default)]
pub(crate) struct FloorKeys(Vec<FloorKey>);

/// Which key authenticated a packet, and whether the packet is a replay.
#[derive(Clone, Copy)]
pub(super) struct Authentic {
    key: usize,
    pub is_replay: bool,
}

impl FloorKeys {
    pub fn new(key: Option<(&Key, &Arc<Ledger>)>) -> Self {
        let floor_key = |(key, ledger): (&Key, &Arc<Ledger>)| FloorKey {
            key: key.clone(),
            receiver: RtcpReceiver::new(key),
            sender: RtcpSender::new(key, ledger.clone()),
            until: Nanos::MAX,
        };
        Self(key.map_or_else(Vec::new, |key| vec![floor_key(key)]))
    }

    pub(super) fn carry_over_from(&mut self, now: Nanos, old: Self) {
        for old in old.0.into_iter().filter(|old| now < old.until).take(MAX_REPLACED_KEYS) {
            match self.0.first_mut().filter(|first| first.key == old.key) {
                Some(same) => same.receiver.windows = old.receiver.windows,
                None => self.0.push(FloorKey { until: old.until.min(now + GRACE), ..old }),
            }
        }
    }

    /// Returns the digest and the replay windows of the newest key.
    pub(super) fn windows(&self) -> Option<(u64, ReplayWindows)> {
        self.0.first().map(|first| (first.key.digest(), first.receiver.windows.clone()))
    }

    pub(super) fn restore_windows(&mut self, (digest, windows): &(u64, ReplayWindows)) {
        if let Some(same) = self.0.first_mut().filter(|first| first.key.digest() == *digest) {
            same.receiver.windows = windows.clone();
        }
    }

    /// Whether unencrypted floor control is rejected.
    pub(super) fn are_required(&self) -> bool {
        self.0.first().is_some_and(|first| first.until == Nanos::MAX)
    }

    /// Decrypts `packet` and appends it to `out`. Returns `None` if no key authenticates it.
    pub(super) fn open(
        &mut self,
        now: Nanos,
        packet: &[u8],
        out: &mut Vec<u8>,
    ) -> Option<Authentic> {
        self.0.retain(|key| now < key.until);
        self.0.iter_mut().enumerate().find_map(|(index, key)| {
            let is_new = key.receiver.open(packet, out).ok()?;
            Some(Authentic { key: index, is_replay: !is_new })
        })
    }

    /// Returns the cipher for a Floor Ack. The ack uses the key that authenticated the message,
    /// because the message's sender may not have the new key yet.
    pub(super) fn for_ack(&self, opened: Authentic) -> &RtcpSender {
        &self.0[opened.key].sender
    }

    /// Returns the [`RtcpSender::key_identity`] of each key.
    pub(super) fn identities(&self) -> impl Iterator<Item = usize> {
        self.0.iter().map(|key| key.sender.key_identity())
    }
}
