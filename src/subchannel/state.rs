//! The states of a conversation, and the orders that change them.

use super::Urgency;
use schemars::JsonSchema;
use serde::Serialize;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, Ordering::Relaxed};

/// Where a conversation stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum State {
    /// Nobody talks.
    Idle,
    /// On unicast until a bearer has room.
    Waiting,
    /// On unicast by order, until an order to map or the silence timer.
    Held,
    /// On a subchannel.
    Active,
    /// Silent, and repeating its Unmap.
    Unmapping,
}

/// What the participating function can ask of a call's conversations.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Order {
    /// Start them now.
    Map,
    /// End them.
    Unmap,
    /// Page the group and end them. The next packet starts them again.
    Unicast,
    /// The same, but packets do not start them again before the silence timer has run out.
    HoldOnUnicast,
}

/// A conversation's state, as a call stage on another worker sees it: a moment late at most.
#[derive(Default)]
pub(crate) struct SharedState {
    state: AtomicU8,
    urgency: AtomicU8,
    /// Whether its bearer cannot be reached.
    is_cut_off: AtomicBool,
    /// The [`TmgiTag`] of its last bearer.
    tmgi: AtomicU32,
    /// Its packets that found the queue to its worker full.
    lost_in_queue: AtomicU64,
    /// Its speech that the call's worker has shed.
    shed: AtomicU64,
}

/// Stands for a TMGI where comparing must be quick.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct TmgiTag(u32);

impl TmgiTag {
    pub fn of(tmgi: &[u8]) -> Self {
        Self(crate::wire::scatter(tmgi))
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
        const ALL: [Urgency; 3] = [Urgency::Normal, Urgency::ImminentPeril, Urgency::Emergency];
        ALL[usize::from(self.urgency.load(Relaxed))]
    }

    pub(super) fn set_cut_off(&self, is_cut_off: bool) {
        self.is_cut_off.store(is_cut_off, Relaxed);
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

    /// Whether those who listen to its bearer hear it.
    pub fn is_on_air(&self) -> bool {
        self.get() == State::Active && !self.is_cut_off.load(Relaxed)
    }

    pub fn get(&self) -> State {
        const STATES: [State; 5] =
            [State::Idle, State::Waiting, State::Held, State::Active, State::Unmapping];
        STATES[usize::from(self.state.load(Relaxed))]
    }
}
