//! The area stage's part of one call in one area.

use super::talkers::Talkers;
use crate::clock::Nanos;
use crate::config::Name;
use crate::pipeline::{ConversationStatus, Event, EventKind};
use crate::srtp::RtcpSender;
use crate::subchannel::{Grant, Rank, State};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};

/// A conversation's state, as a call stage on another worker sees it: a moment late at most.
#[derive(Default)]
pub(crate) struct SharedState {
    state: AtomicU8,
    /// Whether its bearer cannot be reached.
    is_cut_off: AtomicBool,
}

impl SharedState {
    pub fn set(&self, state: State) {
        self.state.store(state as u8, Relaxed);
    }

    pub fn set_cut_off(&self, is_cut_off: bool) {
        self.is_cut_off.store(is_cut_off, Relaxed);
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

pub(crate) struct LegSetup {
    pub call: Name,
    pub group: Name,
    pub area: Name,
    /// Tells this leg from an earlier one in the same slot.
    pub serial: u32,
    pub state: Arc<SharedState>,
    pub floor_key: Option<Box<RtcpSender>>,
}

#[repr(C, align(64))]
pub(crate) struct Leg {
    pub talkers: Talkers,
    pub grant: Option<Grant>,
    /// Until when it has used its admitted rate.
    pub busy_until: Nanos,
    pub oversize_reported: bool,
    pub exhaustion_reported: bool,
    pub setup: Box<LegSetup>,
}

impl Leg {
    pub fn new(setup: Box<LegSetup>) -> Self {
        Self {
            talkers: Talkers::default(),
            grant: None,
            busy_until: 0,
            oversize_reported: false,
            exhaustion_reported: false,
            setup,
        }
    }

    pub fn event(&self, kind: EventKind, bearer: Option<&Name>) -> Event {
        Event {
            call: Some(self.setup.call.clone()),
            area: Some(self.setup.area.clone()),
            bearer: bearer.cloned(),
            media: self.grant.map(|grant| grant.media()),
            ..Event::new(kind)
        }
    }

    /// Whether it holds a CID beyond the one that admission may have promised it.
    pub fn has_spare_cid(&self) -> bool {
        self.grant.is_some_and(|grant| self.talkers.cids().len() > usize::from(grant.with_cid))
    }

    pub fn status(&self, state: State, rank: Rank, bearer: Option<&Name>) -> ConversationStatus {
        ConversationStatus {
            call: self.setup.call.clone(),
            group: self.setup.group.clone(),
            area: self.setup.area.clone(),
            state,
            urgency: rank.urgency,
            priority: rank.priority,
            bearer: bearer.cloned(),
            media: self.grant.map(|grant| grant.media()),
            floor: self.grant.map(|grant| grant.floor()),
            floor_ssrc: self.grant.map(|grant| grant.floor_ssrc),
            admitted_kbps: self.grant.map(|grant| grant.bits_per_second as f64 / 1000.0),
            cids: self.talkers.cids().collect(),
        }
    }
}
