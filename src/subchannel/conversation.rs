//! The state machine of one call in one area (TS 24.380 10.2).
//!
//! 5G MBS has the same machine, with T25 to T27 and C27 for T15 to T17 and C17.

use super::{Air, Demand, Ending, Grant};
use crate::clock::{MILLISECOND, Nanos};
use crate::config::Timers;
use crate::slots::Slot;
use crate::wire::floor::FloorKind;
use crate::wire::subchannel::Notice;
use schemars::JsonSchema;
use serde::Serialize;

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

fn after(now: Nanos, ms: u32) -> Nanos {
    now + Nanos::from(ms) * MILLISECOND
}

/// Media reads only the first cache line.
#[repr(C, align(64))]
pub(super) struct Conversation {
    /// When T15 last started.
    pub last_input: Nanos,
    pub state: State,
    last_floor: Vec<u8>,
    pub slot: Slot,
    pub area: Slot,
    pub demand: Box<Demand>,
    pub grant: Option<Grant>,
    /// Its place in the order of arrival, which decides who gets room first.
    pub ticket: u64,
    pub refusal_reported: bool,
    /// Whether its handsets have had a Map in this run.
    pub was_mapped: bool,
    /// The time of its live entry in the timer queue.
    pub wake_at: Nanos,
    /// T16 while active, T17 while unmapping.
    next_notice: Nanos,
    unmaps_left: u8,
    shares_media_port: bool,

    floor_is_taken: bool,
    floor_repeats_left: u8,
    next_floor_repeat: Nanos,
}

impl Conversation {
    pub fn new(slot: Slot, area: Slot, demand: Box<Demand>) -> Self {
        Self {
            last_input: 0,
            state: State::Idle,
            slot,
            area,
            demand,
            grant: None,
            ticket: 0,
            refusal_reported: false,
            was_mapped: false,
            wake_at: Nanos::MAX,
            next_notice: 0,
            unmaps_left: 0,
            shares_media_port: false,
            last_floor: Vec::new(),
            floor_is_taken: false,
            floor_repeats_left: 0,
            next_floor_repeat: 0,
        }
    }

    pub fn enter(&mut self, state: State, air: &mut impl Air) {
        self.state = state;
        self.floor_repeats_left = 0;
        self.floor_is_taken &= !matches!(state, State::Idle | State::Unmapping);
        air.entered(self.slot, state, self.ticket);
    }

    pub fn take(
        &mut self,
        now: Nanos,
        grant: Grant,
        shares_media_port: bool,
        timers: &Timers,
        air: &mut impl Air,
    ) {
        (self.grant, self.shares_media_port) = (Some(grant), shares_media_port);
        self.was_mapped = true;
        air.opened(self.slot, &grant);
        self.announce(now, timers, air);
    }

    /// Sends the first Map, and tells those who follow it who has the floor already.
    pub fn announce(&mut self, now: Nanos, timers: &Timers, air: &mut impl Air) {
        self.enter(State::Active, air);
        self.next_notice = after(now, timers.map_repeat_ms);
        self.send_map(true, air);
    }

    fn send_map(&self, with_talker: bool, air: &mut impl Air) {
        air.send_notice(self.slot, Notice::Map);
        if with_talker && self.floor_is_taken {
            air.repeat_floor(self.slot, &self.last_floor);
        }
    }

    /// Keeps a floor message for its repeats. It supersedes the one before.
    pub fn remember_floor(&mut self, now: Nanos, kind: FloorKind, message: &[u8], timers: &Timers) {
        self.last_floor.clear();
        self.last_floor.extend_from_slice(message);
        self.floor_is_taken = kind == FloorKind::Taken;
        self.floor_repeats_left =
            if self.state == State::Active { timers.floor_repeats } else { 0 };
        self.next_floor_repeat = after(now, timers.floor_repeat_ms);
    }

    pub fn forget_talker(&mut self) {
        self.floor_is_taken = false;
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

    /// Acts on the timers that have run out, and says if that ends the conversation.
    pub fn expire(&mut self, now: Nanos, timers: &Timers, air: &mut impl Air) -> Option<Ending> {
        let silent = now >= after(self.last_input, timers.silence_ms);
        match self.state {
            State::Waiting | State::Held if silent => return Some(Ending::Silence),
            State::Active if silent => {
                self.enter(State::Unmapping, air);
                return self.send_unmap(now, timers.unmap_repeats, timers, air);
            }
            State::Active => self.repeat(now, timers, air),
            State::Unmapping if now >= self.next_notice => {
                return self.send_unmap(now, self.unmaps_left - 1, timers, air);
            }
            _ => {}
        }
        None
    }

    fn repeat(&mut self, now: Nanos, timers: &Timers, air: &mut impl Air) {
        if now >= self.next_notice {
            self.send_map(self.shares_media_port, air);
            // Keeps its pace when woken a little late, and sends no burst when woken very late.
            let on_time = after(self.next_notice, timers.map_repeat_ms);
            self.next_notice =
                if on_time > now { on_time } else { after(now, timers.map_repeat_ms) };
        }
        if self.floor_repeats_left > 0 && now >= self.next_floor_repeat {
            air.repeat_floor(self.slot, &self.last_floor);
            self.floor_repeats_left -= 1;
            self.next_floor_repeat = after(now, timers.floor_repeat_ms);
        }
    }

    fn send_unmap(
        &mut self,
        now: Nanos,
        left: u8,
        timers: &Timers,
        air: &mut impl Air,
    ) -> Option<Ending> {
        air.send_notice(self.slot, Notice::Unmap);
        (self.unmaps_left, self.next_notice) = (left, after(now, timers.unmap_repeat_ms));
        (left == 0).then_some(Ending::Silence)
    }
}
