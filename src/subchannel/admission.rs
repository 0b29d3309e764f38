//! Getting a subchannel, waiting for one, and giving it up.

use super::conversation::Conversation;
use super::lanes::Free;
use super::pool::Freed;
use super::priority::Room;
use super::{Air, Control, Ending, Grant, Lack, State, Urgency};
use crate::clock::Nanos;
use crate::collections::Slot;
use std::ops::Bound::{Excluded, Unbounded};

impl Control {
    /// Offers what room there is to those who wait. Call it after a run of changes or orders.
    #[inline]
    pub fn settle(&mut self, now: Nanos, air: &mut impl Air) {
        while let Some(area) = self.unsettled.pop_first() {
            self.rescue(now, area, air);
            let mut from = Unbounded;
            while let Some((&turn, &slot)) =
                self.areas[area].waiting.range((from, Unbounded)).next()
            {
                from = Excluded(turn);
                self.seek_room(now, slot, air);
                // Who has lost room may come before the next in line.
                if self.unsettled.contains(&area) {
                    break;
                }
            }
        }
    }

    #[cold]
    pub(super) fn start(&mut self, now: Nanos, slot: Slot, air: &mut impl Air) -> State {
        let conversation = &mut self.conversations[slot];
        conversation.last_input = now;
        if let Some(stock) = conversation.grant.map(|grant| &self.bearers[grant.bearer]) {
            self.unsettled.extend((!stock.is_reachable).then_some(conversation.area));
            conversation.announce(now, &stock.config, &self.timers, air);
            self.arm(slot);
        } else {
            self.tickets += 1;
            (conversation.ticket, conversation.refusal_reported) = (self.tickets, false);
            self.seek_room(now, slot, air);
        }
        self.settle(now, air);
        self.state(slot)
    }

    pub(super) fn seek_room(&mut self, now: Nanos, slot: Slot, air: &mut impl Air) {
        match self.admit(now, slot, air) {
            Ok(grant) => self.occupy(now, slot, grant, air),
            Err(lack) => {
                let conversation = &mut self.conversations[slot];
                if !std::mem::replace(&mut conversation.refusal_reported, true) {
                    self.areas[conversation.area].waiting.insert(conversation.turn(), slot);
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
        self.areas[conversation.area].waiting.remove(&conversation.turn());
        stock.lanes.note_reoccupied(grant.lane, &conversation.demand.group);
        conversation.grant = Some(grant);
        air.opened(slot, &grant);
        conversation.announce(now, &stock.config, &self.timers, air);
        self.arm(slot);
    }

    /// Free room on a bearer that can be reached, or else a lower rank's, or else any that is free.
    pub(super) fn find_room(&self, now: Nanos, slot: Slot) -> Result<Room, Lack> {
        let Conversation { area, demand, .. } = &self.conversations[slot];
        let (mut best, mut lack) = (None, Lack::Bearer);
        for &bearer in &self.areas[*area].bearers {
            match self.bearers[bearer].suitability(&self.timers, demand, Freed::default()) {
                Ok(it) if best.is_none_or(|(best, _)| it < best) => best = Some((it, bearer)),
                Ok(_) => {}
                Err(reason) => lack = lack.max(reason),
            }
        }
        match best.map(|(_, bearer)| Room { bearer, leavers: Vec::new() }) {
            Some(free) if self.bearers[free.bearer].is_reachable => Ok(free),
            free => self.room_by_preemption(now, slot).or(free).ok_or(lack),
        }
    }

    fn admit(&mut self, now: Nanos, slot: Slot, air: &mut impl Air) -> Result<Grant, Lack> {
        let Room { bearer, leavers } = self.find_room(now, slot)?;
        leavers.into_iter().for_each(|leaver| self.displace(leaver, Ending::Preempted, air));
        // In doubt, each lane's first use costs Unmaps.
        let spare_unused = self.is_in_doubt(now, bearer);
        let (stock, conversation) = (&mut self.bearers[bearer], &self.conversations[slot]);
        let Free { lane, last_group } = stock.lanes.take(spare_unused).ok_or(Lack::Port)?;
        let holder = (conversation.rank(), slot);
        let grant = stock.grant(bearer, holder, lane, &self.timers, &conversation.demand);
        match last_group {
            Some(group) => self.unmap_last_group(slot, &grant, &group, air),
            None => self.clear_doubt(now, slot, &grant, air),
        }
        Ok(grant)
    }

    /// Frees whatever the conversation holds, and tells the handsets unless T17 already has.
    pub(super) fn end(&mut self, slot: Slot, ending: Ending, next: State, air: &mut impl Air) {
        let conversation = &mut self.conversations[slot];
        self.areas[conversation.area].waiting.remove(&conversation.turn());
        if let Some(grant) = conversation.grant.take() {
            if ending == Ending::Unicast || (ending, next) == (Ending::Preempted, State::Waiting) {
                air.send_paging(slot);
            }
            if ending != Ending::Silence {
                air.send_unmap(slot);
            }
            air.closed(slot, ending);
            let stock = &mut self.bearers[grant.bearer];
            stock.release((conversation.rank(), slot), &conversation.demand.group, &grant);
            if self.remembers {
                stock.lanes.note_vacated(grant.vacated_by(&conversation.demand.group));
            }
            self.unsettled.insert(conversation.area);
        }
        match ending {
            Ending::Unicast => conversation.forget_talkers(),
            Ending::Released => conversation.urgency = Urgency::Normal,
            _ => {}
        }
        conversation.enter(next, air);
        self.arm(slot);
    }

    /// Takes a conversation off its bearer. If it is active, it keeps its place in the line.
    pub(super) fn displace(&mut self, slot: Slot, ending: Ending, air: &mut impl Air) {
        if self.state(slot) != State::Active {
            return self.end(slot, ending, State::Idle, air);
        }
        self.end(slot, ending, State::Waiting, air);
        let conversation = &mut self.conversations[slot];
        conversation.refusal_reported = false;
        self.areas[conversation.area].waiting.insert(conversation.turn(), slot);
    }
}
