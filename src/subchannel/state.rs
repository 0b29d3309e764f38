//! The states of a conversation (TS 24.380 clause 10.2), and the commands that change them.

use super::Urgency;
use crate::clock::Nanos;
use schemars::JsonSchema;
use serde::Serialize;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, Ordering::Relaxed};

/// The state of a conversation (TS 24.380 clause 10.2).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum State {
    /// No conversation is in progress, and the group has no subchannel.
    Idle,
    /// The conversation is on unicast until a bearer has capacity for it, and the area has at least
    /// the call's `min_listeners`.
    Waiting,
    /// The conversation is forced to unicast, until a command to map it or until the silence timer
    /// T15 expires.
    Held,
    /// The conversation is mapped to a subchannel.
    Active,
    /// The silence timer T15 has expired, and the Unmap is being repeated, as timer T17 and counter
    /// C17 specify.
    Unmapping,
}

/// A command from the participating function for a call's conversations (TS 24.380 clause 10.2).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Order {
    /// Starts the conversations now.
    Map,
    /// Ends the conversations, with one Unmap each (TS 24.380 clause 8.4.5).
    Unmap,
    /// Sends Application Paging to the group (TS 24.380 clause 10.2.3.12) and ends the
    /// conversations. The next packet starts them again.
    Unicast,
    /// Like [`Order::Unicast`], but packets do not start the conversations again until the silence
    /// timer T15 has expired.
    HoldOnUnicast,
    /// Forgets the urgency that floor control has indicated, so that the call's configured `urgency`
    /// applies until the next floor control message.
    ResetUrgency,
}

/// A conversation's state and counters, shared with the pipeline's call stage, which receives the
/// call's packets and may be on another worker. Readers may see a slightly outdated value.
#[derive(Default)]
pub(crate) struct SharedState {
    state: AtomicU8,
    urgency: AtomicU8,
    /// Whether the conversation's bearer is unreachable.
    is_bearer_unreachable: AtomicBool,
    /// The [`TmgiTag`] of the conversation's most recent bearer.
    tmgi: AtomicU32,
    /// The number of packets dropped because the cross-worker queue to the conversation's worker
    /// was full.
    lost_in_queue: AtomicU64,
    /// The number of speech packets that the call's worker has shed under overload.
    shed: AtomicU64,
}

/// Counts the datagrams for one call's members that overloaded workers have shed. Any worker may add
/// to it, and each of the call's conversations reads it.
#[derive(Default)]
pub(crate) struct UnicastShed {
    datagrams: AtomicU64,
    /// When the packet that was shed last had been queued.
    last_queued_at: AtomicU64,
}

impl UnicastShed {
    pub fn add(&self, datagrams: u64, queued_at: Nanos) {
        self.datagrams.fetch_add(datagrams, Relaxed);
        self.last_queued_at.store(queued_at, Relaxed);
    }

    pub fn datagrams(&self) -> u64 {
        self.datagrams.load(Relaxed)
    }

    pub fn has_risen_since(&self, time: Nanos) -> bool {
        self.last_queued_at.load(Relaxed) > time
    }
}

/// A hash of a TMGI, for fast comparison.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct TmgiTag(u32);

impl TmgiTag {
    pub fn of(tmgi: &[u8]) -> Self {
        Self(crate::wire::fnv1a(tmgi))
    }
}

impl SharedState {
    pub(super) fn set(&self, state: State) {
        self.state.store(state as u8, Relaxed);
    }

    pub(super) fn set_urgency(&self, urgency: Urgency) {
        self.urgency.store(urgency as u8, Relaxed);
    }

    pub fn urgency(&self) -> Urgency {
        Urgency::ALL[usize::from(self.urgency.load(Relaxed))]
    }

    pub(super) fn set_bearer_unreachable(&self, is_unreachable: bool) {
        self.is_bearer_unreachable.store(is_unreachable, Relaxed);
    }

    pub(super) fn set_tmgi(&self, tmgi: &[u8]) {
        self.tmgi.store(TmgiTag::of(tmgi).0, Relaxed);
    }

    pub fn count_lost_in_queue(&self) {
        self.lost_in_queue.fetch_add(1, Relaxed);
    }

    pub fn lost_in_queue(&self) -> u64 {
        self.lost_in_queue.load(Relaxed)
    }

    pub fn count_shed(&self) {
        self.shed.fetch_add(1, Relaxed);
    }

    pub fn shed(&self) -> u64 {
        self.shed.load(Relaxed)
    }

    pub fn tmgi(&self) -> TmgiTag {
        TmgiTag(self.tmgi.load(Relaxed))
    }

    /// Whether the conversation is being broadcast: it is `Active`, and its bearer is reachable.
    pub fn is_on_air(&self) -> bool {
        self.get() == State::Active && !self.is_bearer_unreachable.load(Relaxed)
    }

    pub fn get(&self) -> State {
        const STATES: [State; 5] =
            [State::Idle, State::Waiting, State::Held, State::Active, State::Unmapping];
        STATES[usize::from(self.state.load(Relaxed))]
    }
}
