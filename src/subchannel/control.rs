//! One worker's conversations and bearers, and the state transitions that media, floor control and
//! the server's commands cause (TS 24.380 clause 10.2).

use super::bearer::Bearer;
use super::conversation::Conversation;
use super::maps::MapCause;
use super::queue::QueuePosition;
use super::saved::{LogEntry, NewEntries, Saved};
use super::{
    Actions, Demand, LogPosition, Order, PreemptionPriority, State, UnmapReason, Urgency,
    UrgencyCause,
};
use crate::clock::Nanos;
use crate::collections::{Slot, Slots};
use crate::config::Timers;
use crate::wire::floor::{Floor, FloorKind};
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, VecDeque};

/// The bearers and conversations of one area.
#[derive(Default)]
pub(super) struct Area {
    pub bearers: Vec<Slot>,
    pub conversations: BTreeSet<Slot>,
    /// The admission queue.
    pub waiting: BTreeMap<QueuePosition, Slot>,
    /// The conversations that have just become `Waiting`, and whose refusal the server has not been
    /// notified of yet.
    pub newly_waiting: Vec<Slot>,
    /// The earliest time at which another hang time can expire on the area's bearers.
    pub next_hang_expiry: Nanos,
    /// For each distinct [`Demand::resources_only`], the number of conversations that have it.
    pub demands: BTreeMap<Demand, usize>,
}

impl Area {
    pub fn add_demand(&mut self, demand: &Demand) {
        *self.demands.entry(demand.resources_only()).or_default() += 1;
    }

    pub fn remove_demand(&mut self, demand: &Demand) {
        let demand = demand.resources_only();
        match self.demands.get_mut(&demand) {
            Some(count @ 2..) => *count -= 1,
            _ => {
                self.demands.remove(&demand);
            }
        }
    }
}

/// The subchannel control of one worker, for all of that worker's areas.
#[derive(Default)]
pub(crate) struct SubchannelControl {
    pub(super) timers: Timers,
    pub conversations: Slots<Conversation>,
    pub(super) bearers: Slots<Bearer>,
    pub(super) areas: Slots<Area>,
    /// The timer queue. The silence timer T15 (TS 24.380 clause 10.2) restarts with every packet,
    /// which is too often to update the queue. Instead a conversation wakes at its old deadline,
    /// and checks then whether T15 has expired.
    pub(super) wakeups: BinaryHeap<Reverse<(Nanos, Slot)>>,
    /// The areas in which admission must run again, because capacity may have become free or a
    /// conversation has lost its subchannel.
    pub(super) areas_to_admit: BTreeSet<Slot>,
    /// The number of conversations started so far. Each one takes this count as its
    /// `arrival_order`.
    pub(super) conversations_started: u64,
    /// The number of mappings made so far. Each newly mapped conversation takes this count as its
    /// `mapping_order`.
    pub(super) mappings_made: u64,
    /// A scratch buffer, kept to avoid allocating for each Map.
    pub(super) due_maps: Vec<Slot>,
    /// New entries for the conversation log. Disabled until [`Self::enable_recovery`] is called.
    pub(super) log: NewEntries,
    /// The bearers that have a new reservation among the entries in `log`. A reservation is the
    /// stored set of subchannels that a bearer may allocate next.
    pub(super) unlogged_reservations: Vec<Slot>,
    /// The bearers whose new reservations are in the conversation log but not yet in the store,
    /// oldest first.
    pub(super) unstored_reservations: VecDeque<(LogPosition, Slot)>,
    /// When each bearer's clean-up continues. A clean-up sends the paced Unmaps that make
    /// subchannels safe to reuse.
    pub(super) cleanup_timers: BTreeSet<(Nanos, Slot)>,
    /// When the quarantine that follows a crash of the host expires.
    pub(super) quarantine_until: Nanos,
}

impl SubchannelControl {
    pub fn timers(&self) -> &Timers {
        &self.timers
    }

    pub(super) fn state(&self, conversation: Slot) -> State {
        self.conversations[conversation].state
    }

    pub(super) fn preemption_priority(&self, conversation: Slot) -> PreemptionPriority {
        self.conversations[conversation].preemption_priority()
    }

    pub fn waiting_count(&self) -> usize {
        self.areas.iter().map(|(_, area)| area.waiting.len()).sum()
    }

    /// Returns the number of conversations on a bearer, and their total admitted rate in bit/s.
    pub fn bearer_usage(&self, bearer_slot: Slot) -> (usize, u64) {
        let bearer = &self.bearers[bearer_slot];
        (bearer.conversations.len(), bearer.admitted_bits_per_second)
    }

    /// Returns whether a bearer is reachable, or `None` if there is no such bearer.
    pub fn is_reachable(&self, bearer_slot: Slot) -> Option<bool> {
        self.bearers.get(bearer_slot).map(|bearer| bearer.is_reachable)
    }

    /// Whether a conversation's area has active bearers, and none of their BM-SCs is reachable.
    pub fn are_all_bmscs_unreachable(&self, conversation: &Conversation) -> bool {
        let bearers = self.areas[conversation.area].bearers.iter().map(|&slot| &self.bearers[slot]);
        let mut active = bearers.filter(|bearer| bearer.config.is_active()).peekable();
        active.peek().is_some() && active.all(|bearer| !bearer.is_reachable)
    }

    /// Handles an RTP packet, which starts the conversation or restarts its T15
    /// (TS 24.380 clause 10.2). The caller broadcasts the packet if the returned state is `Active`.
    #[inline]
    pub fn handle_media(
        &mut self,
        now: Nanos,
        slot: Slot,
        ssrc: u32,
        actions: &mut impl Actions,
    ) -> State {
        let conversation = &mut self.conversations[slot];
        let was_talking = conversation.is_talking(now);
        conversation.record_speech(now, ssrc);
        match conversation.state {
            State::Idle | State::Unmapping => {
                self.forget_old_urgency(now, slot, actions);
                self.start(now, slot, actions)
            }
            State::Waiting => {
                conversation.last_input = now;
                let starts_burst = !was_talking;
                self.retry_for_talker(now, slot, starts_burst, actions)
            }
            state => {
                conversation.last_input = now;
                if state == State::Active && now >= conversation.map_due {
                    self.repeat_map(now, slot, MapCause::Speech, actions);
                }
                state
            }
        }
    }

    /// Handles a floor control message that is not a duplicate (TS 24.380 clause 10.2). Floor
    /// Request and Floor Taken start a conversation, and every message but Floor Request restarts
    /// T15.
    ///
    /// If the returned state is `Active`, the caller broadcasts any message but a Floor Request
    /// (TS 24.380 clause 6.4.2). Afterwards the caller must call [`Self::admit_waiting`].
    pub fn handle_floor(
        &mut self,
        now: Nanos,
        slot: Slot,
        floor: Floor,
        actions: &mut impl Actions,
    ) -> State {
        let has_ended = self.has_ended(slot);
        let old_priority = self.preemption_priority(slot);
        let starts_burst = matches!(floor.kind, FloorKind::Request | FloorKind::Taken);
        // An urgency that is indicated after T15 has expired belongs to no conversation.
        if self.is_over(now, slot) {
            if !starts_burst {
                return self.state(slot);
            }
            self.forget_old_urgency(now, slot, actions);
        }
        let urgency = self.conversations[slot].floor_urgency.after(floor);
        self.set_floor_urgency(slot, urgency, UrgencyCause::FloorControl, actions);
        self.conversations[slot].withdraw_floor(now, floor);
        self.conversations[slot].record_floor(now, floor.kind);
        match self.state(slot) {
            _ if has_ended && starts_burst => {
                self.start(now, slot, actions);
            }
            // A message that has no procedure in this state is discarded (TS 24.380 clause 10.2.1).
            state if has_ended => {
                self.schedule(slot);
                return state;
            }
            State::Waiting if starts_burst => {
                self.retry_for_talker(now, slot, starts_burst, actions);
            }
            // With its higher priority, a waiting conversation may now pre-empt another.
            _ if self.preemption_priority(slot) > old_priority => self.admit_waiting(now, actions),
            _ => {}
        }
        let conversation = &mut self.conversations[slot];
        if floor.kind != FloorKind::Request {
            conversation.last_input = now;
            conversation.remember_floor(now, floor, &self.timers);
        }
        // The conversation log holds the urgency and, on a shared media port, the floor holders.
        if conversation.shares_media_port || conversation.preemption_priority() != old_priority {
            self.publish(slot);
        }
        self.schedule(slot);
        self.state(slot)
    }

    /// Whether no conversation is in progress in this slot, although the last one may still be
    /// repeating its Unmap.
    fn has_ended(&self, slot: Slot) -> bool {
        matches!(self.state(slot), State::Idle | State::Unmapping)
    }

    /// Whether the last conversation in this slot has ended, and its T15 has expired too.
    pub(super) fn is_over(&self, now: Nanos, slot: Slot) -> bool {
        self.has_ended(slot) && self.conversations[slot].has_fallen_silent(now, &self.timers)
    }

    /// Applies a command from the server (TS 24.380 clause 10.2). Returns false if the command has
    /// nothing to do in the conversation's current state.
    pub fn apply_command(
        &mut self,
        now: Nanos,
        slot: Slot,
        command: Order,
        actions: &mut impl Actions,
    ) -> bool {
        self.forget_old_urgency(now, slot, actions);
        match (self.state(slot), command) {
            (_, Order::ResetUrgency) => {
                self.set_floor_urgency(slot, Urgency::Normal, UrgencyCause::Configuration, actions);
                self.publish(slot);
                self.schedule(slot);
            }
            (State::Idle | State::Unmapping | State::Held, Order::Map) => {
                self.start(now, slot, actions);
            }
            (_, Order::Map) | (State::Idle, Order::Unmap | Order::Unicast) => return false,
            (_, Order::Unmap) => self.end(slot, UnmapReason::Released, State::Idle, actions),
            (_, Order::Unicast) => self.end(slot, UnmapReason::Unicast, State::Idle, actions),
            (_, Order::HoldOnUnicast) => {
                self.conversations[slot].last_input = now;
                self.end(slot, UnmapReason::Unicast, State::Held, actions);
            }
        }
        true
    }

    /// Sets a conversation's state, updates the admission queue, and publishes the state with
    /// [`Self::publish`].
    pub(super) fn enter_state(&mut self, slot: Slot, state: State) {
        self.conversations[slot].set_state(state);
        self.update_queue(slot);
        self.publish(slot);
    }

    /// Publishes a conversation's state to the conversation log, for recovery, and to the other
    /// workers.
    pub(super) fn publish(&mut self, slot: Slot) {
        let conversation = &self.conversations[slot];
        let shared = &conversation.setup.shared;
        let state = conversation.state;
        if let Some(mapping) = conversation.mapping {
            self.log
                .save(|| Saved::mapped(&self.bearers[mapping.bearer].name, &mapping, conversation));
        }
        let previous_state = shared.get();
        match (previous_state, state) {
            (_, State::Waiting | State::Held) => self.log.save(|| Saved::on_unicast(conversation)),
            (State::Waiting | State::Held, _) => self.log.erase(|| Saved::on_unicast(conversation)),
            _ => {}
        }
        shared.set(state);
    }

    /// Takes the entries that must be in the conversation log before the pending output is sent.
    /// Call [`Self::record_logged`] afterwards.
    #[inline]
    pub fn take_log_entries(&mut self) -> Option<Vec<LogEntry>> {
        self.log.take()
    }
}
