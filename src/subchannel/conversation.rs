//! The state machine of one call in one area (TS 24.380 10.2).
//!
//! 5G MBS has the same machine, with T25 to T27 and C27 for T15 to T17 and C17.

use super::holders::{Holders, SPEECH_ENDS_AFTER};
use super::{Air, Demand, Ending, Grant, Rank, Urgency};
use crate::clock::{MILLISECOND, Nanos};
use crate::collections::Slot;
use crate::config::{BearerConfig, Multiplex, Timers};
use crate::wire::floor::{Floor, FloorKind};
use schemars::JsonSchema;
use serde::Serialize;
use std::cmp::Reverse;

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

/// A place in the waiting line.
pub(super) type Turn = (Reverse<Rank>, u64);

pub(super) fn after(now: Nanos, ms: u32) -> Nanos {
    now + Nanos::from(ms) * MILLISECOND
}

/// Media reads only the first cache line.
#[repr(C, align(64))]
pub(super) struct Conversation {
    /// When T15 last started.
    pub last_input: Nanos,
    /// It counts as talking until then.
    pub talks_until: Nanos,
    /// From when speech needs another Map ahead of it.
    pub map_due: Nanos,
    pub state: State,
    /// Whether `holders` must be told of speech.
    holders_listen: bool,
    pub urgency: Urgency,
    holders: Holders,
    last_floor: Vec<u8>,
    pub slot: Slot,
    pub area: Slot,
    pub demand: Box<Demand>,
    pub grant: Option<Grant>,
    /// Its place in the order of arrival, which decides among equal ranks who gets room first.
    pub ticket: u64,
    pub refusal_reported: bool,
    /// Whether its handsets have had a Map in this run.
    pub was_mapped: bool,
    /// The time of its live entry in the timer queue.
    pub wake_at: Nanos,
    /// T16 while active, T17 while unmapping.
    pub next_notice: Nanos,
    pub last_map: Nanos,
    unmaps_left: u8,
    pub shares_media_port: bool,
    floor_repeats_left: u8,
    next_floor_repeat: Nanos,
}

impl Conversation {
    pub fn new(slot: Slot, area: Slot, demand: Box<Demand>) -> Self {
        Self {
            last_input: 0,
            talks_until: 0,
            map_due: 0,
            state: State::Idle,
            holders_listen: false,
            urgency: Urgency::Normal,
            holders: Holders::default(),
            slot,
            area,
            demand,
            grant: None,
            ticket: 0,
            refusal_reported: false,
            was_mapped: false,
            wake_at: Nanos::MAX,
            next_notice: 0,
            last_map: 0,
            unmaps_left: 0,
            shares_media_port: false,
            last_floor: Vec::new(),
            floor_repeats_left: 0,
            next_floor_repeat: 0,
        }
    }

    pub fn rank(&self) -> Rank {
        Rank { urgency: self.urgency, priority: self.demand.priority }
    }

    pub fn turn(&self) -> Turn {
        (Reverse(self.rank()), self.ticket)
    }

    pub fn is_talking(&self, now: Nanos) -> bool {
        now < self.talks_until
    }

    /// Whether T15 has run out.
    pub fn has_fallen_silent(&self, now: Nanos, timers: &Timers) -> bool {
        now >= after(self.last_input, timers.silence_ms)
    }

    pub fn enter(&mut self, state: State, air: &mut impl Air) {
        self.state = state;
        self.floor_repeats_left = 0;
        if matches!(state, State::Idle | State::Unmapping) {
            self.forget_talkers();
        }
        self.report(air);
    }

    pub fn report(&self, air: &mut impl Air) {
        let takens = self.holders.messages().filter(|_| self.shares_media_port);
        air.entered(self.slot, self.state, self.ticket, self.urgency, takens);
    }

    /// Sends the first Map, and tells those who follow it who has the floor already.
    pub fn announce(&mut self, now: Nanos, on: &BearerConfig, timers: &Timers, air: &mut impl Air) {
        let Some(grant) = self.grant else { return };
        (self.shares_media_port, self.was_mapped) = (on.multiplex == Multiplex::All, true);
        self.enter(State::Active, air);
        self.next_notice = Nanos::MAX;
        self.note_map(now, on.late_entry_ms(timers), timers);
        air.send_maps(grant.bearer, &[self.slot]);
        self.repeat_talkers(now, air);
    }

    /// Each Map restarts T16. That keeps its pace when woken a little late, and sends no burst when
    /// woken very late.
    pub fn note_map(&mut self, now: Nanos, late_entry_ms: u32, timers: &Timers) {
        let on_time = after(self.next_notice.min(now), timers.map_repeat_ms);
        self.next_notice = if on_time > now { on_time } else { after(now, timers.map_repeat_ms) };
        (self.last_map, self.map_due) = (now, after(now, late_entry_ms));
    }

    pub fn repeat_talkers(&mut self, now: Nanos, air: &mut impl Air) {
        self.holders.drop_lapsed(now);
        self.holders.to_repeat().for_each(|taken| air.repeat_floor(self.slot, taken));
    }

    #[inline]
    pub fn note_speech(&mut self, now: Nanos, ssrc: u32) {
        self.talks_until = now + SPEECH_ENDS_AFTER;
        if self.holders_listen {
            if self.holders.hear(now, ssrc) && self.shares_media_port {
                self.map_due = now;
            }
            self.holders_listen = self.holders.depends_on_speech();
        }
    }

    /// Comes before any Map that the message causes, so that what it ends is not repeated.
    pub fn withdraw_floor(&mut self, now: Nanos, floor: Floor) {
        self.holders.withdraw(now, floor);
        self.holders_listen = self.holders.depends_on_speech();
    }

    /// Keeps a floor message for its repeats, which end those of the one before.
    pub fn remember_floor(&mut self, now: Nanos, floor: Floor, timers: &Timers) {
        floor.app.bytes().clone_into(&mut self.last_floor);
        if floor.kind == FloorKind::Taken {
            self.holders.add(floor);
            self.talks_until = now + SPEECH_ENDS_AFTER;
        } else if floor.kind == FloorKind::Idle {
            self.talks_until = self.talks_until.min(now);
        }
        self.floor_repeats_left =
            if self.state == State::Active { timers.floor_repeats } else { 0 };
        self.next_floor_repeat = after(now, timers.floor_repeat_ms);
    }

    pub fn inherit_talkers(&mut self, now: Nanos, takens: &[Vec<u8>]) {
        takens.iter().for_each(|taken| self.holders.add_unconfirmed(now, taken));
        self.holders_listen = self.holders.depends_on_speech();
    }

    pub fn forget_talkers(&mut self) {
        self.holders.clear();
    }

    pub fn deadline(&self, timers: &Timers) -> Nanos {
        let silence = after(self.last_input, timers.silence_ms);
        match self.state {
            State::Idle => Nanos::MAX,
            State::Waiting | State::Held => silence,
            State::Active if self.floor_repeats_left > 0 => {
                silence.min(self.next_notice).min(self.next_floor_repeat)
            }
            State::Active => silence.min(self.next_notice),
            State::Unmapping => self.next_notice,
        }
    }

    pub fn needs_map(&self, now: Nanos, timers: &Timers) -> bool {
        self.state == State::Active
            && now >= self.next_notice
            && !self.has_fallen_silent(now, timers)
    }

    /// Acts on the timers other than T16 that have run out, and says if that ends the conversation.
    pub fn expire(&mut self, now: Nanos, timers: &Timers, air: &mut impl Air) -> Option<Ending> {
        let silent = self.has_fallen_silent(now, timers);
        match self.state {
            State::Waiting | State::Held if silent => return Some(Ending::Silence),
            State::Active if silent => {
                self.enter(State::Unmapping, air);
                return self.send_unmap(now, timers.unmap_repeats, timers, air);
            }
            State::Active if self.floor_repeats_left > 0 && now >= self.next_floor_repeat => {
                air.repeat_floor(self.slot, &self.last_floor);
                self.floor_repeats_left -= 1;
                self.next_floor_repeat = after(now, timers.floor_repeat_ms);
            }
            State::Unmapping if now >= self.next_notice => {
                return self.send_unmap(now, self.unmaps_left - 1, timers, air);
            }
            _ => {}
        }
        None
    }

    fn send_unmap(
        &mut self,
        now: Nanos,
        left: u8,
        timers: &Timers,
        air: &mut impl Air,
    ) -> Option<Ending> {
        air.send_unmap(self.slot);
        (self.unmaps_left, self.next_notice) = (left, after(now, timers.unmap_repeat_ms));
        (left == 0).then_some(Ending::Silence)
    }
}
