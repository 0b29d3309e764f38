//! A conversation, which is one call in one area, with the data of its state machine
//! (TS 24.380 clause 10.2).
//!
//! The timer T15 detects silence, T16 repeats the Map, and T17 repeats the Unmap up to C17 times.
//! 5G MBS has the same state machine, with T25 to T27 and C27 in place of T15 to T17 and C17.

use super::cids::TalkerCids;
use super::floor_holders::{FloorHolders, SPEECH_ENDS_AFTER};
use super::queue::QueuePosition;
use super::{
    Actions, Audience, Demand, Mapping, MissingResource, PreemptionPriority, SharedState, State,
    UnicastShed, Urgency,
};
use crate::clock::{MILLISECOND, Nanos};
use crate::collections::Slot;
use crate::config::{Name, Timers};
use crate::srtp::{RtcpSender, ShortFingerprint};
use crate::wire::floor::{Floor, FloorKind, Party};
use std::sync::Arc;

/// Returns the time `ms` milliseconds after `now`.
pub(super) fn after(now: Nanos, ms: u32) -> Nanos {
    now + Nanos::from(ms) * MILLISECOND
}

/// The configuration of a conversation.
pub(crate) struct ConversationSetup {
    pub call: Name,
    pub area: Name,
    /// Distinguishes this conversation from an earlier one in the same slot.
    pub serial: u32,
    pub demand: Demand,
    pub floor_key: Option<Box<RtcpSender>>,
    /// The fingerprint of the key with which the call stage encrypts the speech.
    pub media_key_fingerprint: Option<ShortFingerprint>,
    pub shared: Arc<SharedState>,
    pub unicast_shed: Arc<UnicastShed>,
}

/// The floor control messages that may have to be sent again.
#[derive(Default)]
pub(super) struct FloorMemory {
    pub holders: FloorHolders,
    pub last_message: Vec<u8>,
}

/// The state of one call in one area. The pipeline's area stage maintains the public fields. Only
/// the `subchannel` module changes the state and the mapping.
#[repr(C, align(64))]
pub(crate) struct Conversation {
    /// When T15, the silence timer, last started (TS 24.380 clause 10.2).
    pub(super) last_input: Nanos,
    /// The time until which the conversation counts as having an active talker.
    pub(super) talks_until: Nanos,
    /// From this time on, a speech packet must be preceded by another Map, for late entry.
    pub(super) map_due: Nanos,
    pub talkers: TalkerCids,
    pub(super) state: State,
    /// Whether [`FloorHolders`] must see each speech packet, because a floor holder lapses unless
    /// speech confirms it.
    pub(super) tracks_speech: bool,
    /// Whether the server has been told of an oversize packet. Reset at each new mapping.
    pub oversize_reported: bool,
    /// Whether the server has been told that a key has no index left. Reset at each new mapping,
    /// and when the conversation or its bearer is reconfigured.
    pub exhaustion_reported: bool,
    pub(super) mapping: Option<Mapping>,
    /// For policing: the time up to which the conversation has used its admitted rate.
    pub busy_until: Nanos,

    // The media path reads none of the fields below.
    pub setup: Box<ConversationSetup>,
    /// Boxed, because otherwise the compiler would store the discriminant of `Option<Conversation>`
    /// in one of `FloorMemory`'s vectors, far from the fields that the media path reads.
    pub(super) floor: Box<FloorMemory>,
    pub(super) slot: Slot,
    pub(super) area: Slot,
    /// The conversation's number in order of arrival. If all else is equal, the lowest is
    /// admitted first.
    pub(super) arrival_order: u64,
    /// The conversation's number in order of mapping. When CIDs run out, the conversation that was
    /// mapped earliest is the first to give up a spare CID.
    pub(super) mapping_order: u64,
    /// When the conversation next wakes. Its entries in the timer queue that have any other time
    /// are stale.
    pub(super) wake_at: Nanos,
    /// When T16 expires while `Active`, or T17 while `Unmapping` (TS 24.380 clause 10.2).
    pub(super) next_repeat: Nanos,
    pub(super) last_map: Nanos,
    pub(super) next_floor_repeat: Nanos,
    pub(super) floor_repeats_left: u8,
    /// The number of Unmap repeats that remain before the limit C17 is reached
    /// (TS 24.380 clause 10.2).
    pub(super) unmaps_left: u8,
    /// The urgency that floor control has indicated. The call's own `urgency` may be higher.
    pub(super) floor_urgency: Urgency,
    /// Whether the server has been told that the conversation is waiting for a subchannel.
    pub(super) refusal_reported: bool,
    /// What the conversation lacked when admission last refused it.
    pub(super) last_missing: MissingResource,
    /// Whether the bearer carries all groups on one port (`multiplex = "all"`). Each Map is then
    /// followed by the Floor Taken of every current talker.
    pub(super) shares_media_port: bool,

    // Sending a Map reads none of the fields below.
    /// The conversation's position in the admission queue, while it is there.
    pub(super) queued_at: Option<QueuePosition>,
    /// The last time that something other than speech started the hang time.
    pub(super) hang_time_from: Nanos,
    /// The time until which a Floor Request makes the conversation count as about to talk.
    pub(super) floor_requested_until: Nanos,
    pub(super) audience: Audience,
    /// Since when the audience has been smaller than the call's `min_listeners`, if it is.
    pub(super) too_few_listeners_since: Option<Nanos>,
}

impl Conversation {
    /// The number of cache lines that the media path reads.
    pub const HOT_LINES: usize = std::mem::offset_of!(Self, setup).div_ceil(64);

    pub(super) fn new(slot: Slot, area: Slot, setup: Box<ConversationSetup>) -> Self {
        setup.shared.set_urgency(setup.demand.urgency);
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
            arrival_order: 0,
            mapping_order: 0,
            wake_at: Nanos::MAX,
            next_repeat: 0,
            last_map: 0,
            next_floor_repeat: 0,
            floor_repeats_left: 0,
            unmaps_left: 0,
            floor_urgency: Urgency::Normal,
            refusal_reported: false,
            last_missing: MissingResource::Bandwidth,
            shares_media_port: false,
            queued_at: None,
            hang_time_from: 0,
            floor_requested_until: 0,
            audience: Audience::default(),
            too_few_listeners_since: None,
        }
    }

    /// Prefetches the fields that a Map needs, if the next speech packet must be preceded by one.
    #[inline]
    pub fn prefetch_for_map(&self, now: Nanos) {
        if now >= self.map_due {
            crate::collections::prefetch(self, std::mem::offset_of!(Self, queued_at).div_ceil(64));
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

    pub fn preemption_priority(&self) -> PreemptionPriority {
        let demand = &self.setup.demand;
        let urgency = self.floor_urgency.max(demand.urgency);
        PreemptionPriority { urgency, priority: demand.priority }
    }

    /// Returns the user ID of the current talker, if a Floor Taken has named one.
    pub fn talker(&self, now: Nanos) -> Option<&[u8]> {
        let latest = self.floor.holders.talkers().next()?;
        latest.user.filter(|_| self.is_talking(now))
    }

    /// Returns the floor holder whose speech has this SSRC. With `is_only_talker`, that may be a
    /// holder whose Floor Taken gave no SSRC.
    pub fn floor_holder_with(&self, ssrc: u32, is_only_talker: bool) -> Option<Party<&[u8]>> {
        let has_ssrc = |party: &Party<&[u8]>| party.ssrc.map_or(is_only_talker, |own| own == ssrc);
        self.floor.holders.talkers().find(has_ssrc)
    }

    /// Returns what keeps a `Waiting` conversation from being admitted.
    pub fn missing_resource(&self) -> MissingResource {
        match self.last_missing {
            _ if self.lacks_listeners() => MissingResource::Listeners,
            // The listeners have arrived since, and admission has not reached the conversation.
            MissingResource::Listeners => MissingResource::Bandwidth,
            missing => missing,
        }
    }

    /// Restores the urgency that floor control had indicated before a restart or a take-over. The
    /// conversation must not be on a bearer.
    pub(super) fn restore_floor_urgency(&mut self, urgency: Urgency) {
        self.floor_urgency = urgency;
        self.setup.shared.set_urgency(self.preemption_priority().urgency);
    }

    /// Whether T15 has expired (TS 24.380 clause 10.2).
    pub(super) fn has_fallen_silent(&self, now: Nanos, timers: &Timers) -> bool {
        now >= after(self.last_input, timers.silence_ms)
    }

    /// Sets the state, and cancels the pending floor control repeats. `Idle` and `Unmapping` also
    /// forget the floor holders. Call [`super::SubchannelControl::publish`] afterwards.
    pub(super) fn set_state(&mut self, state: State) {
        self.state = state;
        self.floor_repeats_left = 0;
        if matches!(state, State::Idle | State::Unmapping) {
            self.forget_floor_holders();
        }
    }

    /// Returns the Floor Taken messages that must be repeated after a restart. There are none
    /// unless the conversation shares its media port.
    pub(super) fn floor_taken_messages_to_save(&self) -> impl Iterator<Item = &[u8]> {
        self.floor.holders.messages().filter(|_| self.shares_media_port)
    }

    /// Records that a Map was sent, and restarts T16 (TS 24.380 clause 10.2). If the worker wakes
    /// slightly late, T16 keeps its period. If the worker wakes very late, T16 starts from now,
    /// which avoids a burst of Maps.
    pub(super) fn record_map(&mut self, now: Nanos, late_entry_ms: u32, timers: &Timers) {
        let on_time = after(self.next_repeat.min(now), timers.map_repeat_ms);
        self.next_repeat = if on_time > now { on_time } else { after(now, timers.map_repeat_ms) };
        self.last_map = now;
        self.map_due = after(now, late_entry_ms);
    }

    /// Sends the Floor Taken of each current talker again.
    pub(super) fn repeat_floor_holders(&mut self, now: Nanos, actions: &mut impl Actions) {
        self.floor.holders.drop_lapsed(now);
        // The holders are moved out for the loop, because `repeat_floor` borrows the whole
        // conversation.
        let holders = std::mem::take(&mut self.floor.holders);
        for taken in holders.messages_to_repeat() {
            actions.repeat_floor(self, taken);
        }
        self.floor.holders = holders;
    }

    #[inline]
    pub(super) fn record_speech(&mut self, now: Nanos, ssrc: u32) {
        self.talks_until = now + SPEECH_ENDS_AFTER;
        if self.tracks_speech {
            let is_newly_confirmed = self.floor.holders.record_speech(now, ssrc);
            if is_newly_confirmed && self.shares_media_port {
                // Send a Map before this packet, so that the talker's Floor Taken follows it.
                self.map_due = now;
            }
            self.tracks_speech = self.floor.holders.depends_on_speech();
        }
    }

    /// Removes the floor holders who lose the floor through the message `floor`. Call this before
    /// the message can trigger a Map, so that the Map is not followed by an outdated Floor Taken.
    pub(super) fn withdraw_floor(&mut self, now: Nanos, floor: Floor) {
        self.floor.holders.withdraw(now, floor);
        self.tracks_speech = self.floor.holders.depends_on_speech();
    }

    /// Stores a floor control message for repetition (TS 24.380 clause 4.1.3), and cancels the
    /// remaining repeats of the previous one.
    pub(super) fn remember_floor(&mut self, now: Nanos, floor: Floor, timers: &Timers) {
        floor.app.bytes().clone_into(&mut self.floor.last_message);
        if floor.kind == FloorKind::Taken {
            self.floor.holders.add(floor);
        }
        self.floor_repeats_left =
            if self.state == State::Active { timers.floor_repeats } else { 0 };
        self.next_floor_repeat = after(now, timers.floor_repeat_ms);
    }

    pub(super) fn recover_floor_holders(&mut self, now: Nanos, messages: &[Vec<u8>]) {
        for taken in messages {
            self.floor.holders.add_unconfirmed(now, taken);
        }
        self.tracks_speech = self.floor.holders.depends_on_speech();
    }

    pub(super) fn forget_floor_holders(&mut self) {
        self.floor.holders.clear();
    }

    /// Returns when the next timer expires: T15, T16 or T17 (TS 24.380 clause 10.2), a floor
    /// message repeat, or the wait for more listeners.
    pub(super) fn deadline(&self, timers: &Timers) -> Nanos {
        let silence = after(self.last_input, timers.silence_ms);
        match self.state {
            State::Idle if self.floor_urgency == Urgency::Normal => Nanos::MAX,
            State::Idle | State::Waiting | State::Held => silence,
            State::Active => {
                let floor_repeat =
                    if self.floor_repeats_left > 0 { self.next_floor_repeat } else { Nanos::MAX };
                let leaving = self.leaves_for_lack_of_listeners_at();
                silence.min(self.next_repeat).min(floor_repeat).min(leaving)
            }
            State::Unmapping => self.next_repeat,
        }
    }

    /// Whether T16 has expired while T15 is still running (TS 24.380 clause 10.2).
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
            // The message is moved out, because `repeat_floor` borrows the whole conversation.
            let message = std::mem::take(&mut self.floor.last_message);
            actions.repeat_floor(self, &message);
            self.floor.last_message = message;
            self.floor_repeats_left -= 1;
            self.next_floor_repeat = after(now, timers.floor_repeat_ms);
        }
    }
}
