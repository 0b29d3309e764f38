//! Records the planner's keys, and the worker and slot of each bearer and call. Cloning a
//! [`Placement`] takes constant time, so other threads get their own clone and never wait for the
//! planner.

use super::slots::WorkerSlot;
use crate::config::{CallConfig, Hex, Name};
use crate::pipeline::call::{CallAddress, ConversationAddress};
use crate::pipeline::{CallParts, UnicastOrigin};
use crate::srtp::{Key, Ledger, Ledgers, RtcpSender};
use crate::subchannel::{Audience, KeyOverheads, UnicastShed};
use crate::threads::lock;
use imbl::OrdMap;
use smallvec::SmallVec;
use std::sync::{Arc, Mutex, Weak};

pub(super) struct PlacedKey {
    pub key: Key,
    pub ledger: Arc<Ledger>,
    /// The cached result of [`Self::sender_for_members`].
    for_members: Mutex<Weak<RtcpSender>>,
}

impl PlacedKey {
    pub fn new(key: Key, ledger: Arc<Ledger>) -> Self {
        Self { key, ledger, for_members: Mutex::default() }
    }

    pub fn rtcp_sender(&self) -> RtcpSender {
        RtcpSender::new(&self.key, self.ledger.clone())
    }

    /// Returns the SRTCP cipher that all members with this key share. A new cipher is derived only
    /// if no member currently holds one.
    pub fn sender_for_members(&self) -> Arc<RtcpSender> {
        let mut shared = lock(&self.for_members);
        if let Some(sender) = shared.upgrade() {
            return sender;
        }
        let sender = Arc::new(self.rtcp_sender());
        *shared = Arc::downgrade(&sender);
        sender
    }
}

#[derive(Clone)]
pub(super) struct PlacedBearer {
    pub at: WorkerSlot,
    pub area: Name,
    pub tmgi: Hex,
}

/// One audience for each of a call's areas, in the order of the call's `areas`.
pub(super) type Audiences = SmallVec<[Audience; 1]>;

#[derive(Clone)]
pub(super) struct PlacedCall {
    pub config: Arc<CallConfig>,
    pub stage: CallAddress,
    /// The call's conversations, in the order of `config.areas`.
    pub conversations: SmallVec<[ConversationAddress; 1]>,
    /// The audiences that the conversations have been given.
    pub audiences: Audiences,
    /// The unicast origins for media and for floor control.
    pub origins: [UnicastOrigin; 2],
    pub unicast_shed: Arc<UnicastShed>,
}

#[derive(Clone, Default)]
pub(crate) struct Placement {
    pub(super) keys: OrdMap<Name, Arc<PlacedKey>>,
    pub(super) bearers: OrdMap<Name, PlacedBearer>,
    pub(super) calls: OrdMap<Name, Arc<PlacedCall>>,
}

impl Placement {
    pub(super) fn key(&self, name: &Option<Name>) -> Option<&PlacedKey> {
        name.as_ref().map(|name| &*self.keys[name])
    }

    pub fn bearer(&self, name: &str) -> Option<WorkerSlot> {
        self.bearers.get(name).map(|placed| placed.at)
    }

    /// Returns the fraction of each key's index space that has been used.
    pub fn key_usage(&self, ledgers: &Ledgers) -> impl Iterator<Item = (&Name, f64)> + use<'_> {
        let mut usage = ledgers.key_usage();
        self.keys.iter().map(move |(name, placed)| (name, usage(&placed.ledger)))
    }

    /// Returns the octets that the named key adds to a packet, which are none if there is no key.
    pub fn overheads_of(&self, key: &Option<Name>) -> KeyOverheads {
        self.key(key).map(|placed| KeyOverheads::of(&placed.key)).unwrap_or_default()
    }

    /// Returns the parts of a call that are on one worker, or `None` if there are none.
    pub fn parts_of(&self, call: &str, worker: usize) -> Option<CallParts> {
        let PlacedCall { stage, conversations, .. } = &**self.calls.get(call)?;
        let on_worker = conversations.iter().filter(|address| address.worker as usize == worker);
        let parts = CallParts {
            stage: (stage.worker as usize == worker).then_some((stage.slot, stage.serial)),
            conversations: on_worker.map(|address| (address.slot, address.serial)).collect(),
        };
        (parts.stage.is_some() || !parts.conversations.is_empty()).then_some(parts)
    }
}
