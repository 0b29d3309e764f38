//! One call in one area, and its state machine (TS 24.380 10.2).
//!
//! 5G MBS has the same machine, with T25 to T27 and C27 for T15 to T17 and C17.

use super::cids::TalkerCids;
use super::floor_holders::{FloorHolders, SPEECH_ENDS_AFTER};
use super::{Actions, Demand, Mapping, Rank, SharedState, State, Urgency};
use crate::clock::{MILLISECOND, Nanos};
use crate::collections::Slot;
use crate::config::{Name, Timers};
use crate::srtp::RtcpSender;
use crate::wire::floor::{Floor, FloorKind};
use std::cmp::Reverse;
use std::sync::Arc;

/// Among those who wait for room: by rank, and then by ticket.
pub(super) type PlaceInLine = (Reverse<Rank>, u64);

pub(super) fn after(now: Nanos, ms: u32) -> Nanos {
    now + Nanos::from(ms) * MILLISECOND
}

/// What the configuration says of a conversation.
pub(crate) struct ConversationSetup {
    pub call: Name,
    pub area: Name,
    /// Tells this conversation from an earlier one in the same slot.
    pub serial: u32,
    pub demand: Demand,
    pub floor_key: Option<Box<RtcpSender>>,
    pub shared: Arc<SharedState>,
}

/// The floor messages that may have to be sent again.
#[derive(Default)]
pub(super) struct FloorMemory {
    pub holders: FloorHolders,
    pub last_message: Vec<u8>,
}

/// The area stage keeps the public fields. Only this module changes the state and the mapping.
#[repr(C, align(64))]
pub(crate) struct Conversation {
    /// When T15 last started.
    pub(super) last_input: Nanos,
    /// It counts as talking until then.
    pub(super) talks_until: Nanos,
    /// From when speech needs another Map ahead of it.
    pub(super) map_due: Nanos,
    pub talkers: TalkerCids,
    pub(super) state: State,
    /// Whether the floor holders must be told of speech.
    pub(super) tracks_speech: bool,
    pub oversize_reported: bool,
    pub exhaustion_reported: bool,
    pub(super) mapping: Option<Mapping>,
    /// Until when it has used its admitted rate.
    pub busy_until: Nanos,

    // Media reads nothing from here on.
    pub setup: Box<ConversationSetup>,
    /// In a box, or `Option<Conversation>` would keep its tag in these vectors, far from the rest.
    pub(super) floor: Box<FloorMemory>,
    pub(super) slot: Slot,
    pub(super) area: Slot,
    /// Its place in the order of arrival, which decides among equal ranks who gets room first.
    pub(super) ticket: u64,
    /// Its place in the order of being mapped, which decides who gives up a spare CID first.
    pub(super) mapped_as: u64,
    /// The time of its live entry in the timer queue.
    pub(super) wake_at: Nanos,
    /// T16 while active, T17 while unmapping.
    pub(super) next_repeat: Nanos,
    pub(super) last_map: Nanos,
    pub(super) next_floor_repeat: Nanos,
    pub(super) floor_repeats_left: u8,
    pub(super) unmaps_left: u8,
    urgency: Urgency,
    pub(super) refusal_reported: bool,
    pub(super) shares_media_port: bool,
}

impl Conversation {
    /// The cache lines that a media packet reads.
    pub const HOT_LINES: usize = std::mem::offset_of!(Self, setup).div_ceil(64);

    pub(super) fn new(slot: Slot, area: Slot, setup: Box<ConversationSetup>) -> Self {
        Self {
            last_input: 0,
            talks_until: 0,
            map_due: 0,
            talkers: TalkerCids::default(),
            state: State::Idle,
            tracks_speech: false,
            oversize_reported: false,
            exhaustion_reported: false,
            mapping: None,
            busy_until: 0,
            setup,
            floor: Box::default(),
            slot,
            area,
            ticket: 0,
            mapped_as: 0,
            wake_at: Nanos::MAX,
            next_repeat: 0,
            last_map: 0,
            next_floor_repeat: 0,
            floor_repeats_left: 0,
            unmaps_left: 0,
            urgency: Urgency::Normal,
            refusal_reported: false,
            shares_media_port: false,
        }
    }

    /// Starts loading the rest, if speech will need a Map ahead of it.
    #[inline]
    pub fn prefetch_for_map(&self, now: Nanos) {
        if now >= self.map_due {
            crate::collections::prefetch(self, size_of::<Self>() / 64);
        }
    }

    pub fn slot(&self) -> Slot {
        self.slot
    }

    pub fn state(&self) -> State {
        self.state
    }

    #[inline]
    pub fn mapping(&self) -> Option<&Mapping> {
        self.mapping.as_ref()
    }

    pub fn group(&self) -> &Name {
        &self.setup.demand.group
    }

    pub fn rank(&self) -> Rank {
        Rank { urgency: self.urgency, priority: self.setup.demand.priority }
    }

    pub(super) fn urgency(&self) -> Urgency {
        self.urgency
    }

    /// Also shows it to the call stage, whose scheduling depends on it.
    pub(super) fn set_urgency(&mut self, urgency: Urgency) {
        self.urgency = urgency;
        self.setup.shared.set_urgency(urgency);
    }

    pub(super) fn place_in_line(&self) -> PlaceInLine {
        (Reverse(self.rank()), self.ticket)
    }

    pub(super) fn is_talking(&self, now: Nanos) -> bool {
        now < self.talks_until
    }

    /// Whether T15 has run out.
    pub(super) fn has_fallen_silent(&self, now: Nanos, timers: &Timers) -> bool {
        now >= after(self.last_input, timers.silence_ms)
    }

    /// Follow it with [`super::SubchannelControl::publish`].
    pub(super) fn set_state(&mut self, state: State) {
        self.state = state;
        self.floor_repeats_left = 0;
        if matches!(state, State::Idle | State::Unmapping) {
            self.forget_floor_holders();
        }
    }

    /// The Floor Taken messages that a later run must repeat.
    pub(super) fn takens_to_save(&self) -> impl Iterator<Item = &[u8]> {
        self.floor.holders.messages().filter(|_| self.shares_media_port)
    }

    /// Each Map restarts T16. That keeps its pace when woken a little late, and sends no burst when
    /// woken very late.
    pub(super) fn note_map(&mut self, now: Nanos, late_entry_ms: u32, timers: &Timers) {
        let on_time = after(self.next_repeat.min(now), timers.map_repeat_ms);
        self.next_repeat = if on_time > now { on_time } else { after(now, timers.map_repeat_ms) };
        (self.last_map, self.map_due) = (now, after(now, late_entry_ms));
    }

    pub(super) fn repeat_floor_holders(&mut self, now: Nanos, actions: &mut impl Actions) {
        self.floor.holders.drop_lapsed(now);
        let holders = std::mem::take(&mut self.floor.holders);
        holders.to_repeat().for_each(|taken| actions.repeat_floor(self, taken));
        self.floor.holders = holders;
    }

    #[inline]
    pub(super) fn note_speech(&mut self, now: Nanos, ssrc: u32) {
        self.talks_until = now + SPEECH_ENDS_AFTER;
        if self.tracks_speech {
            if self.floor.holders.hear(now, ssrc) && self.shares_media_port {
                self.map_due = now;
            }
            self.tracks_speech = self.floor.holders.depends_on_speech();
        }
    }

    /// Comes before any Map that the message causes, so that what it ends is not repeated.
    pub(super) fn withdraw_floor(&mut self, now: Nanos, floor: Floor) {
        self.floor.holders.withdraw(now, floor);
        self.tracks_speech = self.floor.holders.depends_on_speech();
    }

    /// Keeps a floor message for its repeats, which end those of the one before.
    pub(super) fn remember_floor(&mut self, now: Nanos, floor: Floor, timers: &Timers) {
        floor.app.bytes().clone_into(&mut self.floor.last_message);
        if floor.kind == FloorKind::Taken {
            self.floor.holders.add(floor);
            self.talks_until = now + SPEECH_ENDS_AFTER;
        } else if floor.kind == FloorKind::Idle {
            self.talks_until = self.talks_until.min(now);
        }
        self.floor_repeats_left =
            if self.state == State::Active { timers.floor_repeats } else { 0 };
        self.next_floor_repeat = after(now, timers.floor_repeat_ms);
    }

    pub(super) fn recover_floor_holders(&mut self, now: Nanos, takens: &[Vec<u8>]) {
        takens.iter().for_each(|taken| self.floor.holders.add_unconfirmed(now, taken));
        self.tracks_speech = self.floor.holders.depends_on_speech();
    }

    pub(super) fn forget_floor_holders(&mut self) {
        self.floor.holders.clear();
    }

    pub(super) fn deadline(&self, timers: &Timers) -> Nanos {
        let silence = after(self.last_input, timers.silence_ms);
        match self.state {
            State::Idle => Nanos::MAX,
            State::Waiting | State::Held => silence,
            State::Active if self.floor_repeats_left > 0 => {
                silence.min(self.next_repeat).min(self.next_floor_repeat)
            }
            State::Active => silence.min(self.next_repeat),
            State::Unmapping => self.next_repeat,
        }
    }

    pub(super) fn needs_map(&self, now: Nanos, timers: &Timers) -> bool {
        self.state == State::Active
            && now >= self.next_repeat
            && !self.has_fallen_silent(now, timers)
    }

    pub(super) fn repeat_floor_if_due(
        &mut self,
        now: Nanos,
        timers: &Timers,
        actions: &mut impl Actions,
    ) {
        if self.floor_repeats_left > 0 && now >= self.next_floor_repeat {
            let message = std::mem::take(&mut self.floor.last_message);
            actions.repeat_floor(self, &message);
            self.floor.last_message = message;
            self.floor_repeats_left -= 1;
            self.next_floor_repeat = after(now, timers.floor_repeat_ms);
        }
    }
}
