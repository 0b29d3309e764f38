//! Getting a subchannel, waiting for one, and giving it up.

use super::bearer::FreedRoom;
use super::numbers::FreeSubchannel;
use super::priority::Room;
use super::saved::Saved;
use super::{
    Actions, Decision, Demand, Mapping, MissingResource, Rank, State, SubchannelControl,
    UnmapReason, Urgency,
};
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::config::Multiplex;
use std::ops::Bound::{Excluded, Unbounded};

impl SubchannelControl {
    /// Offers what room there is to those who wait. Call it after a run of changes or orders.
    #[inline]
    pub fn settle(&mut self, now: Nanos, actions: &mut impl Actions) {
        while let Some(area) = self.unsettled.pop_first() {
            self.leave_unreachable_bearers(now, area, actions);
            self.admit_from_line(now, area, actions);
            for position in 0..self.areas[area].bearers.len() {
                let bearer_slot = self.areas[area].bearers[position];
                self.keep_subchannels_ready(now, bearer_slot);
            }
        }
    }

    /// Goes down an area's line, and stops where nothing more can fit.
    fn admit_from_line(&mut self, now: Nanos, area: Slot, actions: &mut impl Actions) {
        let mut from = Unbounded;
        // The rank for which some demand is known to fit, since the last admission.
        let mut open_to = None;
        while let Some((&place_in_line, &slot)) =
            self.areas[area].waiting.range((from, Unbounded)).next()
        {
            from = Excluded(place_in_line);
            self.map_or_wait(now, slot, actions);
            // Who has lost room may come before the next in line.
            if self.unsettled.contains(&area) {
                return;
            }
            let rank = self.conversations[slot].rank();
            if self.state(slot) != State::Waiting {
                open_to = None;
            } else if open_to.replace(rank) != Some(rank) && self.is_full_for(now, area, rank) {
                break;
            }
        }
        let mut newly_waiting = std::mem::take(&mut self.areas[area].newly_waiting);
        newly_waiting.retain(|&slot| {
            let conversation =
                self.conversations.get(slot).filter(|conversation| conversation.area == area);
            conversation.is_some_and(|own| own.state == State::Waiting && !own.refusal_reported)
        });
        newly_waiting.sort_unstable_by_key(|&slot| self.conversations[slot].place_in_line());
        for slot in newly_waiting {
            let missing = self.find_room(now, slot).err();
            debug_assert!(missing.is_some(), "the line was left although a conversation fits");
            self.wait(slot, missing.unwrap_or(MissingResource::Bandwidth), actions);
        }
    }

    /// Whether no conversation of the area could be admitted with this rank, or so with a lower one.
    fn is_full_for(&self, now: Nanos, area: Slot, rank: Rank) -> bool {
        self.areas[area]
            .demands
            .keys()
            .all(|demand| self.room_for(now, area, demand, rank).is_err())
    }

    /// Sees to it that the bearer has subchannels for the next conversations.
    fn keep_subchannels_ready(&mut self, now: Nanos, bearer_slot: Slot) {
        self.renew_reservation(bearer_slot);
        self.schedule_cleanup(now, bearer_slot);
    }

    #[cold]
    pub(super) fn start(&mut self, now: Nanos, slot: Slot, actions: &mut impl Actions) -> State {
        let conversation = &mut self.conversations[slot];
        conversation.last_input = now;
        if let Some(mapping) = conversation.mapping {
            let is_cut_off = !self.bearers[mapping.bearer].is_reachable;
            self.unsettled.extend(is_cut_off.then_some(conversation.area));
            self.activate(now, slot, mapping.bearer, actions);
        } else {
            self.tickets += 1;
            (conversation.ticket, conversation.refusal_reported) = (self.tickets, false);
            self.map_or_wait(now, slot, actions);
        }
        self.settle(now, actions);
        if let Some(mapping) = self.conversations[slot].mapping {
            self.keep_subchannels_ready(now, mapping.bearer);
        }
        self.state(slot)
    }

    pub(super) fn map_or_wait(&mut self, now: Nanos, slot: Slot, actions: &mut impl Actions) {
        match self.admit(now, slot, actions) {
            Ok(mapping) => self.occupy(now, slot, mapping, actions),
            Err(missing) => self.wait(slot, missing, actions),
        }
    }

    fn wait(&mut self, slot: Slot, missing: MissingResource, actions: &mut impl Actions) {
        let conversation = &mut self.conversations[slot];
        if !std::mem::replace(&mut conversation.refusal_reported, true) {
            self.areas[conversation.area].waiting.insert(conversation.place_in_line(), slot);
            self.enter(slot, State::Waiting);
            actions.report(&self.conversations[slot], Decision::Refused(missing));
        }
        self.schedule(slot);
    }

    pub(super) fn occupy(
        &mut self,
        now: Nanos,
        slot: Slot,
        mapping: Mapping,
        actions: &mut impl Actions,
    ) {
        let (conversation, bearer) =
            (&mut self.conversations[slot], &mut self.bearers[mapping.bearer]);
        self.areas[conversation.area].waiting.remove(&conversation.place_in_line());
        bearer.numbers.note_reoccupied(mapping.number, conversation.group());
        self.mappings += 1;
        (conversation.mapping, conversation.mapped_as) = (Some(mapping), self.mappings);
        (conversation.oversize_reported, conversation.exhaustion_reported) = (false, false);
        conversation.setup.shared.set_cut_off(!bearer.is_reachable);
        conversation.setup.shared.set_tmgi(bearer.config.tmgi());
        self.log.save(|| Saved::last_number(&bearer.name, mapping.number));
        actions.report(conversation, Decision::Mapped);
        self.activate(now, slot, mapping.bearer, actions);
    }

    /// Sends the first Map, and tells those who follow it who has the floor already.
    fn activate(&mut self, now: Nanos, slot: Slot, bearer_slot: Slot, actions: &mut impl Actions) {
        let (conversation, config) =
            (&mut self.conversations[slot], &self.bearers[bearer_slot].config);
        conversation.shares_media_port = config.multiplex == Multiplex::All;
        conversation.next_repeat = Nanos::MAX;
        conversation.note_map(now, config.late_entry_ms(&self.timers), &self.timers);
        self.enter(slot, State::Active);
        actions.send_maps(bearer_slot, &mut self.conversations, &[slot]);
        self.conversations[slot].repeat_floor_holders(now, actions);
        self.schedule(slot);
    }

    /// Free room on a bearer that can be reached, or else a lower rank's, or else any that is free.
    pub(super) fn find_room(&self, now: Nanos, slot: Slot) -> Result<Room, MissingResource> {
        let conversation = &self.conversations[slot];
        self.room_for(now, conversation.area, &conversation.setup.demand, conversation.rank())
    }

    fn room_for(
        &self,
        now: Nanos,
        area: Slot,
        demand: &Demand,
        rank: Rank,
    ) -> Result<Room, MissingResource> {
        let (mut best, mut missing) = (None, MissingResource::Bearer);
        for &bearer_slot in &self.areas[area].bearers {
            match self.bearers[bearer_slot].suitability(&self.timers, demand, FreedRoom::default())
            {
                Ok(it) if best.is_none_or(|(best, _)| it < best) => best = Some((it, bearer_slot)),
                Ok(_) => {}
                Err(reason) => missing = missing.max(reason),
            }
        }
        match best.map(|(_, bearer_slot)| Room { bearer: bearer_slot, leavers: Vec::new() }) {
            Some(free) if self.bearers[free.bearer].is_reachable => Ok(free),
            free => self.room_by_preemption(now, area, demand, rank).or(free).ok_or(missing),
        }
    }

    fn admit(
        &mut self,
        now: Nanos,
        slot: Slot,
        actions: &mut impl Actions,
    ) -> Result<Mapping, MissingResource> {
        let Room { bearer: bearer_slot, leavers } = self.find_room(now, slot)?;
        leavers
            .into_iter()
            .for_each(|leaver| self.displace(leaver, UnmapReason::Preempted, actions));
        let (bearer, conversation) = (&mut self.bearers[bearer_slot], &self.conversations[slot]);
        let FreeSubchannel { number, last_group } =
            bearer.numbers.take(&bearer.reservation.usable).ok_or(MissingResource::Port)?;
        bearer.reservation.is_outdated = true;
        let holder = (conversation.rank(), slot);
        let mapping =
            bearer.map(bearer_slot, holder, number, &self.timers, &conversation.setup.demand);
        if let Some(group) = last_group {
            self.unmap_last_group(slot, &mapping, &group, actions);
        }
        Ok(mapping)
    }

    /// Frees whatever the conversation holds, and tells the handsets unless T17 already has.
    pub(super) fn end(
        &mut self,
        slot: Slot,
        reason: UnmapReason,
        next: State,
        actions: &mut impl Actions,
    ) {
        let conversation = &mut self.conversations[slot];
        self.areas[conversation.area].waiting.remove(&conversation.place_in_line());
        if let Some(mapping) = conversation.mapping {
            if reason == UnmapReason::Unicast
                || (reason, next) == (UnmapReason::Preempted, State::Waiting)
            {
                actions.send_paging(conversation);
            }
            if reason != UnmapReason::Silence {
                actions.send_unmap(conversation);
            }
            actions.report(conversation, Decision::Unmapped(reason));
            actions.free_cids(conversation);
            conversation.mapping = None;
            let bearer = &mut self.bearers[mapping.bearer];
            bearer.release((conversation.rank(), slot), conversation.group(), &mapping);
            if self.log.is_on() {
                let vacated = mapping.vacated_by(conversation.group());
                self.log.save(|| Saved::subchannel(&bearer.name, &vacated, None));
                bearer.numbers.note_vacated(vacated);
            }
            self.unsettled.insert(conversation.area);
        }
        match reason {
            UnmapReason::Unicast => conversation.forget_floor_holders(),
            UnmapReason::Released => conversation.set_urgency(Urgency::Normal),
            _ => {}
        }
        self.enter(slot, next);
        self.schedule(slot);
    }

    /// Takes a conversation off its bearer. If it is active, it keeps its place in the line.
    pub(super) fn displace(&mut self, slot: Slot, reason: UnmapReason, actions: &mut impl Actions) {
        if self.state(slot) != State::Active {
            return self.end(slot, reason, State::Idle, actions);
        }
        self.end(slot, reason, State::Waiting, actions);
        let conversation = &mut self.conversations[slot];
        conversation.refusal_reported = false;
        self.areas[conversation.area].join_line(slot, conversation);
    }
}
