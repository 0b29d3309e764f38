//! The conversations and bearer pools of some areas: their inputs, their timers, and changes to them.

use super::conversation::{Conversation, Turn, after};
use super::lanes::Vacated;
use super::maps::Cause;
use super::pool::Stock;
use super::{Air, Demand, Ending, Order, Rank, State, Urgency};
use crate::clock::Nanos;
use crate::collections::{Slot, Slots};
use crate::config::{BearerConfig, Timers};
use crate::wire::floor::{Floor, FloorKind};
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::sync::Arc;

#[derive(Default)]
pub(super) struct Area {
    pub bearers: Vec<Slot>,
    pub waiting: BTreeMap<Turn, Slot>,
}

#[derive(Default)]
pub(crate) struct Control {
    pub(super) timers: Timers,
    pub(super) conversations: Slots<Conversation>,
    pub(super) bearers: Slots<Stock>,
    pub(super) areas: Slots<Area>,
    /// T15 restarts with every packet, so it is not kept here: a conversation wakes at its old
    /// deadline and looks.
    wakeups: BinaryHeap<Reverse<(Nanos, Slot)>>,
    /// Where room may have appeared, or someone has lost theirs.
    pub(super) unsettled: BTreeSet<Slot>,
    pub(super) tickets: u64,
    /// Kept for its memory.
    pub(super) due_maps: Vec<Slot>,
    /// See [`Self::start_remembering`].
    pub(super) remembers: bool,
    pub(super) doubt_until: Nanos,
}

impl Control {
    pub fn timers(&self) -> &Timers {
        &self.timers
    }

    pub fn state(&self, conversation: Slot) -> State {
        self.conversations[conversation].state
    }

    pub fn rank(&self, conversation: Slot) -> Rank {
        self.conversations[conversation].rank()
    }

    pub fn waiting(&self) -> usize {
        self.areas.iter().map(|(_, area)| area.waiting.len()).sum()
    }

    /// How many conversations a bearer carries, and their rate.
    pub fn load(&self, bearer: Slot) -> (usize, u64) {
        let stock = &self.bearers[bearer];
        (stock.conversations.len(), stock.admitted_bits_per_second)
    }

    #[inline]
    pub fn prefetch(&self, conversation: Slot) {
        self.conversations.prefetch(conversation, 1);
    }

    /// RTP has come. It goes on the bearer if the state is then `Active`.
    #[inline]
    pub fn media(&mut self, now: Nanos, slot: Slot, ssrc: u32, air: &mut impl Air) -> State {
        let conversation = &mut self.conversations[slot];
        conversation.note_speech(now, ssrc);
        match conversation.state {
            State::Idle | State::Unmapping => {
                self.forget_old_urgency(now, slot);
                self.start(now, slot, air)
            }
            state => {
                conversation.last_input = now;
                if state == State::Active && now >= conversation.map_due {
                    self.repeat_map(now, slot, Cause::Speech, air);
                }
                state
            }
        }
    }

    /// A floor message that is no copy has come. Unless it is a Floor Request, it goes on the
    /// bearer if the state is then `Active`. Once it has, call [`Self::settle`].
    pub fn floor(&mut self, now: Nanos, slot: Slot, floor: Floor, air: &mut impl Air) -> State {
        let (has_ended, had) = (self.has_ended(slot), self.rank(slot));
        self.forget_old_urgency(now, slot);
        self.rerank(slot, |conversation| conversation.urgency = conversation.urgency.after(floor));
        self.conversations[slot].withdraw_floor(now, floor);
        match floor.kind {
            FloorKind::Request | FloorKind::Taken if has_ended => _ = self.start(now, slot, air),
            _ if has_ended => return self.state(slot),
            _ if self.rank(slot) > had => self.settle(now, air),
            _ => {}
        }
        let conversation = &mut self.conversations[slot];
        if floor.kind != FloorKind::Request {
            conversation.last_input = now;
            conversation.remember_floor(now, floor, &self.timers);
        }
        if conversation.shares_media_port || conversation.rank() != had {
            conversation.report(air);
        }
        self.arm(slot);
        self.state(slot)
    }

    fn has_ended(&self, slot: Slot) -> bool {
        matches!(self.state(slot), State::Idle | State::Unmapping)
    }

    /// An emergency outlasts a move to unicast, but not its conversation's silence.
    fn forget_old_urgency(&mut self, now: Nanos, slot: Slot) {
        if self.has_ended(slot) && self.conversations[slot].has_fallen_silent(now, &self.timers) {
            self.rerank(slot, |conversation| conversation.urgency = Urgency::Normal);
        }
    }

    /// Tells whether the order has a procedure in the present state.
    pub fn order(&mut self, now: Nanos, slot: Slot, order: Order, air: &mut impl Air) -> bool {
        self.forget_old_urgency(now, slot);
        match (self.state(slot), order) {
            (State::Idle | State::Unmapping | State::Held, Order::Map) => {
                self.start(now, slot, air);
            }
            (_, Order::Map) | (State::Idle, Order::Unmap | Order::Unicast) => return false,
            (_, Order::Unmap) => self.end(slot, Ending::Released, State::Idle, air),
            (_, Order::Unicast) => self.end(slot, Ending::Unicast, State::Idle, air),
            (_, Order::HoldOnUnicast) => {
                self.conversations[slot].last_input = now;
                self.end(slot, Ending::Unicast, State::Held, air);
            }
        }
        true
    }

    pub fn next_wakeup(&self) -> Option<Nanos> {
        self.wakeups.peek().map(|Reverse((at, _))| *at)
    }

    /// Acts on at most `most` timers that have run out.
    pub fn handle_timeout(&mut self, now: Nanos, most: usize, air: &mut impl Air) {
        for _ in 0..most {
            let Some(&Reverse((at, slot))) = self.wakeups.peek().filter(|first| first.0.0 <= now)
            else {
                break;
            };
            self.wakeups.pop();
            let live =
                self.conversations.get_mut(slot).filter(|conversation| conversation.wake_at == at);
            let Some(conversation) = live else { continue };
            conversation.wake_at = Nanos::MAX;
            if conversation.needs_map(now, &self.timers) {
                self.repeat_map(now, slot, Cause::Timer, air);
            }
            if let Some(ending) = self.conversations[slot].expire(now, &self.timers, air) {
                self.end(slot, ending, State::Idle, air);
            }
            self.arm(slot);
        }
        self.settle(now, air);
    }

    pub fn set_timers(&mut self, now: Nanos, timers: Timers, air: &mut impl Air) {
        self.timers = timers;
        let bearers: Vec<_> = self.bearers.iter().map(|(slot, _)| slot).collect();
        bearers.into_iter().for_each(|bearer| self.reprice_bearer(now, bearer, air));
        self.conversation_slots().into_iter().for_each(|slot| self.arm(slot));
    }

    pub fn put_conversation(
        &mut self,
        now: Nanos,
        slot: Slot,
        area: Slot,
        demand: Box<Demand>,
        air: &mut impl Air,
    ) {
        self.area(area);
        let Some(conversation) = self.conversations.get_mut(slot) else {
            self.conversations.insert(slot, Conversation::new(slot, area, demand));
            return;
        };
        if conversation.demand == demand {
            return;
        }
        let bearer = conversation.grant.map(|grant| grant.bearer);
        self.rerank(slot, |conversation| conversation.demand = demand);
        self.unsettled.insert(area);
        if let Some(bearer) = bearer
            && !(self.reprice(slot, air) && self.shed(now, bearer, Some(self.rank(slot)), air))
        {
            self.displace(slot, Ending::Displaced, air);
        }
    }

    pub fn remove_conversation(&mut self, slot: Slot, air: &mut impl Air) {
        self.end(slot, Ending::Released, State::Idle, air);
        self.conversations.remove(slot);
    }

    /// Adds a bearer, or retunes one in a way that [`super::keeps_conversations`].
    pub fn put_bearer(
        &mut self,
        now: Nanos,
        slot: Slot,
        area: Slot,
        config: Arc<BearerConfig>,
        control_overhead: usize,
        air: &mut impl Air,
    ) {
        if let Some(stock) = self.bearers.get_mut(slot) {
            (stock.config, stock.control_overhead) = (config, control_overhead);
        } else {
            self.bearers.insert(slot, Stock::new(config, control_overhead, area));
            self.area(area).bearers.push(slot);
        }
        self.reprice_bearer(now, slot, air);
    }

    /// Gives the subchannels whose Unmaps cannot have got through.
    pub fn remove_bearer(&mut self, slot: Slot, air: &mut impl Air) -> Vec<Vacated> {
        while let Some(&(_, conversation)) = self.bearers[slot].conversations.first() {
            self.displace(conversation, Ending::Displaced, air);
        }
        let Some(mut stock) = self.bearers.remove(slot) else { return Vec::new() };
        self.areas[stock.area].bearers.retain(|&bearer| bearer != slot);
        let left = stock.lanes.forget_vacated().inspect(|place| air.settled(slot, place));
        left.filter(|_| !stock.is_reachable).collect()
    }

    /// What is remembered afterwards is each hold, and the Unmaps that cannot have got through.
    pub fn shut_down(&mut self, air: &mut impl Air) {
        for slot in self.conversation_slots() {
            if !self.remembers || self.state(slot) != State::Held {
                self.end(slot, Ending::Shutdown, State::Idle, air);
            }
        }
        for (bearer, stock) in self.bearers.iter_mut().filter(|(_, stock)| stock.is_reachable) {
            stock.lanes.forget_vacated().for_each(|place| air.settled(bearer, &place));
        }
    }

    fn conversation_slots(&self) -> Vec<Slot> {
        self.conversations.iter().map(|(slot, _)| slot).collect()
    }

    fn area(&mut self, slot: Slot) -> &mut Area {
        if self.areas.get(slot).is_none() {
            self.areas.insert(slot, Area::default());
        }
        &mut self.areas[slot]
    }

    /// Tells whether its bearer still suits it.
    fn reprice(&mut self, slot: Slot, air: &mut impl Air) -> bool {
        let Conversation { grant: Some(grant), demand, .. } = &mut self.conversations[slot] else {
            return true;
        };
        let suits = self.bearers[grant.bearer].reprice(grant, &self.timers, demand);
        air.repriced(slot, grant);
        suits
    }

    fn reprice_bearer(&mut self, now: Nanos, bearer: Slot, air: &mut impl Air) {
        let stock = &mut self.bearers[bearer];
        self.unsettled.insert(stock.area);
        stock.next_bundle = [0; 2];
        let late_entry_ms = stock.config.late_entry_ms(&self.timers);
        for slot in stock.slots().collect::<Vec<_>>() {
            let conversation = &mut self.conversations[slot];
            conversation.map_due = after(conversation.last_map, late_entry_ms);
            if !self.reprice(slot, air) {
                self.displace(slot, Ending::Displaced, air);
            }
        }
        self.shed(now, bearer, None, air);
    }

    pub(super) fn arm(&mut self, slot: Slot) {
        let conversation = &mut self.conversations[slot];
        let deadline = conversation.deadline(&self.timers);
        if deadline < conversation.wake_at {
            conversation.wake_at = deadline;
            self.wakeups.push(Reverse((deadline, slot)));
        }
    }
}
