//! The conversations and bearer pools of some areas: admission, the waiting line, and timers.

use super::conversation::Conversation;
use super::lanes::{Free, Vacated};
use super::pool::Stock;
use super::{Air, Demand, Ending, Grant, Lack, Order, State};
use crate::clock::Nanos;
use crate::config::{BearerConfig, Multiplex, Timers};
use crate::slots::{Slot, Slots};
use crate::wire::floor::FloorKind;
use crate::wire::subchannel::Notice;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::sync::Arc;

#[derive(Default)]
pub(super) struct Area {
    pub bearers: Vec<Slot>,
    /// By ticket.
    pub waiting: BTreeMap<u64, Slot>,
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
    pub fn media(&mut self, now: Nanos, slot: Slot, air: &mut impl Air) -> State {
        let conversation = &mut self.conversations[slot];
        conversation.last_input = now;
        match conversation.state {
            State::Idle | State::Unmapping => self.start(now, slot, air),
            state => state,
        }
    }

    /// A floor message that is no copy has come. Unless it is a Floor Request, it goes on the
    /// bearer if the state is then `Active`.
    pub fn floor(
        &mut self,
        now: Nanos,
        slot: Slot,
        kind: FloorKind,
        message: &[u8],
        air: &mut impl Air,
    ) -> State {
        let state = match (self.state(slot), kind) {
            (State::Idle | State::Unmapping, FloorKind::Request | FloorKind::Taken) => {
                self.start(now, slot, air)
            }
            (state @ (State::Idle | State::Unmapping), _) => return state,
            (state, _) => state,
        };
        if kind != FloorKind::Request {
            let conversation = &mut self.conversations[slot];
            conversation.last_input = now;
            conversation.remember_floor(now, kind, message, &self.timers);
            self.arm(slot);
        }
        state
    }

    /// Tells whether the order has a procedure in the present state.
    pub fn order(&mut self, now: Nanos, slot: Slot, order: Order, air: &mut impl Air) -> bool {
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
            if let Some(ending) = conversation.expire(now, &self.timers, air) {
                self.end(slot, ending, State::Idle, air);
            }
            self.arm(slot);
        }
        self.settle(now, air);
    }

    /// Offers what room there is to those who wait. Call it after a run of changes or orders.
    pub fn settle(&mut self, now: Nanos, air: &mut impl Air) {
        while let Some(area) = self.unsettled.pop_first() {
            self.rescue(now, area, air);
            let mut from = 0;
            while let Some((&ticket, &slot)) = self.areas[area].waiting.range(from..).next() {
                from = ticket + 1;
                self.seek_room(now, slot, air);
            }
        }
    }

    pub fn set_timers(&mut self, timers: Timers, air: &mut impl Air) {
        self.timers = timers;
        let bearers: Vec<_> = self.bearers.iter().map(|(slot, _)| slot).collect();
        bearers.into_iter().for_each(|bearer| self.reprice_bearer(bearer, air));
        self.conversation_slots().into_iter().for_each(|slot| self.arm(slot));
    }

    pub fn put_conversation(
        &mut self,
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
        conversation.demand = demand;
        self.unsettled.insert(area);
        if let Some(bearer) = conversation.grant.map(|grant| grant.bearer)
            && (!self.reprice(slot, air) || self.bearers[bearer].is_overbooked())
        {
            self.displace(slot, air);
        }
    }

    pub fn remove_conversation(&mut self, slot: Slot, air: &mut impl Air) {
        self.end(slot, Ending::Released, State::Idle, air);
        self.conversations.remove(slot);
    }

    /// Adds a bearer, or retunes one in a way that [`super::keeps_conversations`].
    pub fn put_bearer(
        &mut self,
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
        self.reprice_bearer(slot, air);
    }

    /// Gives the subchannels whose Unmaps cannot have got through.
    pub fn remove_bearer(&mut self, slot: Slot, air: &mut impl Air) -> Vec<Vacated> {
        while let Some(&conversation) = self.bearers[slot].conversations.first() {
            self.displace(conversation, air);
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

    #[cold]
    fn start(&mut self, now: Nanos, slot: Slot, air: &mut impl Air) -> State {
        let conversation = &mut self.conversations[slot];
        conversation.last_input = now;
        if let Some(grant) = conversation.grant {
            self.unsettled
                .extend((!self.bearers[grant.bearer].is_reachable).then_some(conversation.area));
            conversation.announce(now, &self.timers, air);
            self.arm(slot);
        } else {
            self.tickets += 1;
            (conversation.ticket, conversation.refusal_reported) = (self.tickets, false);
            self.seek_room(now, slot, air);
        }
        self.state(slot)
    }

    pub(super) fn seek_room(&mut self, now: Nanos, slot: Slot, air: &mut impl Air) {
        match self.admit(now, slot, air) {
            Ok(grant) => self.occupy(now, slot, grant, air),
            Err(lack) => {
                let conversation = &mut self.conversations[slot];
                if !std::mem::replace(&mut conversation.refusal_reported, true) {
                    self.areas[conversation.area].waiting.insert(conversation.ticket, slot);
                    conversation.enter(State::Waiting, air);
                    air.refused(slot, lack);
                }
                self.arm(slot);
            }
        }
    }

    pub(super) fn occupy(&mut self, now: Nanos, slot: Slot, grant: Grant, air: &mut impl Air) {
        let (conversation, stock) =
            (&mut self.conversations[slot], &mut self.bearers[grant.bearer]);
        self.areas[conversation.area].waiting.remove(&conversation.ticket);
        stock.lanes.note_reoccupied(grant.lane, &conversation.demand.group);
        conversation.take(now, grant, stock.config.multiplex == Multiplex::All, &self.timers, air);
        self.arm(slot);
    }

    pub(super) fn best_bearer(&self, slot: Slot) -> Result<Slot, Lack> {
        let Conversation { area, demand, .. } = &self.conversations[slot];
        let (mut best, mut lack) = (None, Lack::Bearer);
        for &bearer in &self.areas[*area].bearers {
            match self.bearers[bearer].rank(&self.timers, demand) {
                Ok(rank) if best.is_none_or(|(best_rank, _)| rank < best_rank) => {
                    best = Some((rank, bearer))
                }
                Ok(_) => {}
                Err(reason) => lack = lack.max(reason),
            }
        }
        best.map(|(_, bearer)| bearer).ok_or(lack)
    }

    fn admit(&mut self, now: Nanos, slot: Slot, air: &mut impl Air) -> Result<Grant, Lack> {
        let bearer = self.best_bearer(slot)?;
        // In doubt, each lane's first use costs Unmaps.
        let spare_unused = self.is_in_doubt(now, bearer);
        let stock = &mut self.bearers[bearer];
        let Free { lane, last_group } = stock.lanes.take(spare_unused).ok_or(Lack::Port)?;
        let grant = stock.grant(bearer, slot, lane, &self.timers, &self.conversations[slot].demand);
        match last_group {
            Some(group) => self.unmap_last_group(slot, &grant, &group, air),
            None => self.clear_doubt(now, slot, &grant, air),
        }
        Ok(grant)
    }

    /// Frees whatever the conversation holds, and tells the handsets unless T17 already has.
    fn end(&mut self, slot: Slot, ending: Ending, next: State, air: &mut impl Air) {
        let conversation = &mut self.conversations[slot];
        self.areas[conversation.area].waiting.remove(&conversation.ticket);
        if let Some(grant) = conversation.grant.take() {
            if ending == Ending::Unicast {
                air.send_notice(slot, Notice::Paging);
            }
            if ending != Ending::Silence {
                air.send_notice(slot, Notice::Unmap);
            }
            air.closed(slot, ending);
            let stock = &mut self.bearers[grant.bearer];
            stock.release(slot, &conversation.demand.group, &grant);
            if self.remembers {
                stock.lanes.note_vacated(grant.vacated_by(&conversation.demand.group));
            }
            self.unsettled.insert(conversation.area);
        }
        if ending == Ending::Unicast {
            conversation.forget_talker();
        }
        conversation.enter(next, air);
        self.arm(slot);
    }

    /// Takes a conversation off its bearer. If it is active, it keeps its place in the line.
    pub(super) fn displace(&mut self, slot: Slot, air: &mut impl Air) {
        if self.state(slot) != State::Active {
            return self.end(slot, Ending::Displaced, State::Idle, air);
        }
        self.end(slot, Ending::Displaced, State::Waiting, air);
        let conversation = &mut self.conversations[slot];
        conversation.refusal_reported = false;
        self.areas[conversation.area].waiting.insert(conversation.ticket, slot);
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

    /// The latest to arrive are the first to leave.
    fn reprice_bearer(&mut self, bearer: Slot, air: &mut impl Air) {
        self.unsettled.insert(self.bearers[bearer].area);
        let mut slots: Vec<_> = self.bearers[bearer].conversations.iter().copied().collect();
        slots.sort_unstable_by_key(|&slot| self.conversations[slot].ticket);
        slots.retain(|&slot| {
            let suits = self.reprice(slot, air);
            if !suits {
                self.displace(slot, air);
            }
            suits
        });
        while self.bearers[bearer].is_overbooked()
            && let Some(slot) = slots.pop()
        {
            self.displace(slot, air);
        }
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
