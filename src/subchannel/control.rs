//! A worker's conversations and bearers, and what media, floor control and orders do to them.

use super::bearer::Bearer;
use super::conversation::{Conversation, PlaceInLine};
use super::maps::MapCause;
use super::saved::{LogEntry, NewEntries, Saved};
use super::{Actions, Demand, LogPosition, Order, Rank, State, UnmapReason, Urgency};
use crate::clock::Nanos;
use crate::collections::{Slot, Slots};
use crate::config::Timers;
use crate::wire::floor::{Floor, FloorKind};
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, VecDeque};

#[derive(Default)]
pub(super) struct Area {
    pub bearers: Vec<Slot>,
    pub conversations: BTreeSet<Slot>,
    pub waiting: BTreeMap<PlaceInLine, Slot>,
    /// Those that have joined the line without a refusal, which they are still owed.
    pub newly_waiting: Vec<Slot>,
    /// How many of the conversations have each anonymous demand.
    pub demands: BTreeMap<Demand, usize>,
}

impl Area {
    pub fn join_line(&mut self, slot: Slot, conversation: &Conversation) {
        self.waiting.insert(conversation.place_in_line(), slot);
        self.newly_waiting.push(slot);
    }

    pub fn add_demand(&mut self, demand: &Demand) {
        *self.demands.entry(demand.anonymous()).or_default() += 1;
    }

    pub fn remove_demand(&mut self, demand: &Demand) {
        let demand = demand.anonymous();
        match self.demands.get_mut(&demand) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(self.demands.remove(&demand)),
        }
    }
}

#[derive(Default)]
pub(crate) struct SubchannelControl {
    pub(super) timers: Timers,
    pub conversations: Slots<Conversation>,
    pub(super) bearers: Slots<Bearer>,
    pub(super) areas: Slots<Area>,
    /// T15 restarts with every packet, so it is not kept here: a conversation wakes at its old
    /// deadline and looks.
    pub(super) wakeups: BinaryHeap<Reverse<(Nanos, Slot)>>,
    /// Where room may have appeared, or someone has lost theirs.
    pub(super) unsettled: BTreeSet<Slot>,
    /// How many conversations have started, and how many have been mapped.
    pub(super) tickets: u64,
    pub(super) mappings: u64,
    /// Kept for its memory.
    pub(super) due_maps: Vec<Slot>,
    /// Off until [`Self::start_remembering`].
    pub(super) log: NewEntries,
    /// The bearers whose new reservations are among those entries.
    pub(super) unlogged_reservations: Vec<Slot>,
    /// The bearers whose new reservations are in the log and not yet in the store, oldest first.
    pub(super) unstored_reservations: VecDeque<(LogPosition, Slot)>,
    /// When each bearer's clean-up goes on.
    pub(super) cleanups: BTreeSet<(Nanos, Slot)>,
    /// When the quarantine that follows a crash of the host expires.
    pub(super) doubt_until: Nanos,
}

impl SubchannelControl {
    pub fn timers(&self) -> &Timers {
        &self.timers
    }

    pub(super) fn state(&self, conversation: Slot) -> State {
        self.conversations[conversation].state
    }

    pub(super) fn rank(&self, conversation: Slot) -> Rank {
        self.conversations[conversation].rank()
    }

    pub fn waiting(&self) -> usize {
        self.areas.iter().map(|(_, area)| area.waiting.len()).sum()
    }

    /// How many conversations a bearer carries, and their rate.
    pub fn load(&self, bearer_slot: Slot) -> (usize, u64) {
        let bearer = &self.bearers[bearer_slot];
        (bearer.conversations.len(), bearer.admitted_bits_per_second)
    }

    pub fn is_reachable(&self, bearer_slot: Slot) -> Option<bool> {
        self.bearers.get(bearer_slot).map(|bearer| bearer.is_reachable)
    }

    /// RTP has come. It goes on the bearer if the state is then `Active`.
    #[inline]
    pub fn media(
        &mut self,
        now: Nanos,
        slot: Slot,
        ssrc: u32,
        actions: &mut impl Actions,
    ) -> State {
        let conversation = &mut self.conversations[slot];
        conversation.note_speech(now, ssrc);
        match conversation.state {
            State::Idle | State::Unmapping => {
                self.forget_old_urgency(now, slot);
                self.start(now, slot, actions)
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

    /// A floor message that is no copy has come. Unless it is a Floor Request, it goes on the
    /// bearer if the state is then `Active`. Once it has, call [`Self::settle`].
    pub fn floor(
        &mut self,
        now: Nanos,
        slot: Slot,
        floor: Floor,
        actions: &mut impl Actions,
    ) -> State {
        let (has_ended, had) = (self.has_ended(slot), self.rank(slot));
        self.forget_old_urgency(now, slot);
        self.rerank(slot, |conversation| {
            conversation.set_urgency(conversation.urgency().after(floor))
        });
        self.conversations[slot].withdraw_floor(now, floor);
        match floor.kind {
            FloorKind::Request | FloorKind::Taken if has_ended => {
                _ = self.start(now, slot, actions)
            }
            _ if has_ended => return self.state(slot),
            _ if self.rank(slot) > had => self.settle(now, actions),
            _ => {}
        }
        let conversation = &mut self.conversations[slot];
        if floor.kind != FloorKind::Request {
            conversation.last_input = now;
            conversation.remember_floor(now, floor, &self.timers);
        }
        if conversation.shares_media_port || conversation.rank() != had {
            self.publish(slot);
        }
        self.schedule(slot);
        self.state(slot)
    }

    fn has_ended(&self, slot: Slot) -> bool {
        matches!(self.state(slot), State::Idle | State::Unmapping)
    }

    /// An emergency outlasts a move to unicast, but not its conversation's silence.
    fn forget_old_urgency(&mut self, now: Nanos, slot: Slot) {
        if self.has_ended(slot) && self.conversations[slot].has_fallen_silent(now, &self.timers) {
            self.rerank(slot, |conversation| conversation.set_urgency(Urgency::Normal));
        }
    }

    /// Tells whether the order has a procedure in the present state.
    pub fn order(
        &mut self,
        now: Nanos,
        slot: Slot,
        order: Order,
        actions: &mut impl Actions,
    ) -> bool {
        self.forget_old_urgency(now, slot);
        match (self.state(slot), order) {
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

    pub(super) fn enter(&mut self, slot: Slot, state: State) {
        self.conversations[slot].set_state(state);
        self.publish(slot);
    }

    /// Shows where a conversation stands to a later run, and to the other workers.
    pub(super) fn publish(&mut self, slot: Slot) {
        let conversation = &self.conversations[slot];
        let (shared, state) = (&conversation.setup.shared, conversation.state);
        if let Some(mapping) = conversation.mapping {
            self.log
                .save(|| Saved::mapped(&self.bearers[mapping.bearer].name, &mapping, conversation));
        }
        match (shared.get(), state) {
            (_, State::Waiting | State::Held) => self.log.save(|| Saved::on_unicast(conversation)),
            (State::Waiting | State::Held, _) => self.log.erase(|| Saved::on_unicast(conversation)),
            _ => {}
        }
        shared.set(state);
    }

    /// What must be in the conversation log before the packets made so far are sent. Follow it
    /// with [`Self::note_logged`].
    #[inline]
    pub fn take_log_entries(&mut self) -> Option<Vec<LogEntry>> {
        self.log.take()
    }
}
