//! Adding, changing and removing conversations and bearers.

use super::bearer::Bearer;
use super::control::Area;
use super::conversation::{Conversation, ConversationSetup, after};
use super::saved::Saved;
use super::{Actions, RecoveredBearer, State, SubchannelControl, UnmapReason, UrgencyCause};
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::config::{BearerConfig, Name, Timers};
use std::sync::Arc;

impl SubchannelControl {
    pub fn set_timers(&mut self, now: Nanos, timers: Timers, actions: &mut impl Actions) {
        self.timers = timers;
        let bearers: Vec<_> = self.bearers.iter().map(|(slot, _)| slot).collect();
        for bearer_slot in bearers {
            self.readmit_conversations_on(now, bearer_slot, actions);
        }
        for slot in self.conversation_slots() {
            self.schedule(slot);
        }
    }

    /// Adds a conversation, or reconfigures the one in `slot`. If the bearer cannot meet the new
    /// demand, the conversation pre-empts lower priorities or is itself displaced.
    pub fn put_conversation(
        &mut self,
        now: Nanos,
        slot: Slot,
        area: Slot,
        setup: Box<ConversationSetup>,
        actions: &mut impl Actions,
    ) {
        self.area_or_insert(area).add_demand(&setup.demand);
        let Some(conversation) = self.conversations.get_mut(slot) else {
            let mut conversation = Conversation::new(slot, area, setup);
            conversation.restart_wait_for_listeners(now);
            self.conversations.insert(slot, conversation);
            let area = &mut self.areas[area];
            area.conversations.insert(slot);
            // The size of a reservation depends on the number of groups in the area.
            for &bearer_slot in &area.bearers {
                self.bearers[bearer_slot].reservation.is_outdated = true;
            }
            return;
        };
        self.areas[area].remove_demand(&conversation.setup.demand);
        conversation.exhaustion_reported = false;
        if conversation.setup.demand == setup.demand {
            conversation.setup = setup;
            return;
        }
        let bearer_slot = conversation.mapping.map(|mapping| mapping.bearer);
        let replace_setup = |conversation: &mut Conversation| conversation.setup = setup;
        self.reprioritize(slot, UrgencyCause::Configuration, replace_setup, actions);
        self.apply_min_listeners(now, slot);
        self.areas_to_admit.insert(area);
        let Some(bearer_slot) = bearer_slot else { return };
        let mut can_stay = self.update_rate_and_check_qci(slot);
        if can_stay {
            let priority = self.preemption_priority(slot);
            can_stay = self.shrink_to_gbr(now, bearer_slot, Some(priority), actions);
        }
        if !can_stay {
            self.displace(slot, UnmapReason::Displaced, actions);
        }
    }

    pub fn remove_conversation(&mut self, slot: Slot, actions: &mut impl Actions) {
        self.end(slot, UnmapReason::Released, State::Idle, actions);
        let conversation = &self.conversations[slot];
        let area = &mut self.areas[conversation.area];
        area.conversations.remove(&slot);
        area.remove_demand(&conversation.setup.demand);
        self.conversations.remove(slot);
    }

    /// Adds a bearer, or reconfigures one with a change that [`super::keeps_conversations`] allows.
    pub fn put_bearer(
        &mut self,
        now: Nanos,
        slot: Slot,
        area: Slot,
        (name, config): (Name, Arc<BearerConfig>),
        control_overhead: usize,
        actions: &mut impl Actions,
    ) {
        if let Some(bearer) = self.bearers.get_mut(slot) {
            bearer.config = config;
            bearer.control_overhead = control_overhead;
            bearer.reservation.is_outdated = true;
        } else {
            let is_recovery_enabled = self.log.is_enabled();
            let bearer = Bearer::new((name, config), control_overhead, area, is_recovery_enabled);
            self.bearers.insert(slot, bearer);
            self.area_or_insert(area).bearers.push(slot);
        }
        self.readmit_conversations_on(now, slot, actions);
    }

    /// Calls `change` for each conversation on a bearer.
    pub fn for_each_on(&mut self, bearer_slot: Slot, mut change: impl FnMut(&mut Conversation)) {
        let Some(bearer) = self.bearers.get(bearer_slot) else { return };
        for slot in bearer.slots() {
            change(&mut self.conversations[slot]);
        }
    }

    /// Removes a bearer and its entries in the conversation log. Only a reservation with
    /// quarantined subchannels is kept.
    pub fn remove_bearer(&mut self, slot: Slot, actions: &mut impl Actions) {
        let Some(bearer) = self.bearers.get(slot) else { return };
        let name = bearer.name.clone();
        let reservation = bearer.current_reservation();
        self.withdraw_bearer(slot, actions);
        // Erasing uses only an entry's key, so the subchannel number 0 is a placeholder.
        self.log.erase(|| Saved::last_number(&name, 0));
        match reservation.after_removal() {
            Some(kept) => self.log.save(|| Saved::reservation(&name, kept)),
            None => self.log.erase(|| Saved::reservation(&name, reservation)),
        }
    }

    /// Displaces every conversation from a bearer.
    pub fn empty_bearer(&mut self, slot: Slot, actions: &mut impl Actions) {
        while let Some(&(_, conversation)) = self.bearers[slot].conversations.first() {
            self.displace(conversation, UnmapReason::Displaced, actions);
        }
    }

    /// Removes a bearer but, unlike [`Self::remove_bearer`], leaves its reservation in the
    /// conversation log. Returns what [`Self::recover_bearer`] needs to add the bearer again with a
    /// new configuration: the reservation, and the subchannels whose Unmaps were not delivered.
    pub fn withdraw_bearer(
        &mut self,
        slot: Slot,
        actions: &mut impl Actions,
    ) -> Option<RecoveredBearer> {
        self.empty_bearer(slot, actions);
        let mut bearer = self.bearers.remove(slot)?;
        self.areas[bearer.area].bearers.retain(|&bearer_slot| bearer_slot != slot);
        for vacated in bearer.allocator.vacated() {
            self.log.forget_subchannel(&bearer.name, vacated);
        }
        if bearer.is_reachable {
            // The Unmaps that were sent on a reachable bearer count as delivered. Only the queued
            // ones remain.
            bearer.allocator.take_vacated();
        }
        Some(RecoveredBearer {
            reservation: Some(bearer.current_reservation()),
            subchannels: bearer
                .allocator
                .vacated()
                .map(|vacated| (vacated.clone(), None))
                .collect(),
            ..RecoveredBearer::default()
        })
    }

    /// Ends the conversations at shutdown. Only conversations that are forced to unicast stay in
    /// the conversation log, and only subchannels whose Unmaps were not delivered.
    pub fn shut_down(&mut self, actions: &mut impl Actions) {
        for slot in self.conversation_slots() {
            let is_kept_for_restart = self.log.is_enabled() && self.state(slot) == State::Held;
            if !is_kept_for_restart {
                self.end(slot, UnmapReason::Shutdown, State::Idle, actions);
            }
        }
        for (_, bearer) in self.bearers.iter_mut().filter(|(_, bearer)| bearer.is_reachable) {
            for vacated in bearer.allocator.take_vacated() {
                self.log.forget_subchannel(&bearer.name, &vacated);
            }
        }
    }

    pub(super) fn conversation_slots(&self) -> Vec<Slot> {
        self.conversations.iter().map(|(slot, _)| slot).collect()
    }

    fn area_or_insert(&mut self, slot: Slot) -> &mut Area {
        if self.areas.get(slot).is_none() {
            self.areas.insert(slot, Area::default());
        }
        &mut self.areas[slot]
    }

    /// Recalculates a conversation's bandwidth. Returns whether its bearer's QCI is still
    /// acceptable, or true if it has no bearer.
    fn update_rate_and_check_qci(&mut self, slot: Slot) -> bool {
        let Conversation { mapping: Some(mapping), setup, .. } = &mut self.conversations[slot]
        else {
            return true;
        };
        self.bearers[mapping.bearer].update_rate_and_check_qci(mapping, &self.timers, &setup.demand)
    }

    /// Recalculates the bandwidth and the Map deadlines of a bearer's conversations, and displaces
    /// those that the bearer can no longer carry.
    fn readmit_conversations_on(
        &mut self,
        now: Nanos,
        bearer_slot: Slot,
        actions: &mut impl Actions,
    ) {
        let bearer = &mut self.bearers[bearer_slot];
        self.areas_to_admit.insert(bearer.area);
        bearer.next_bundle = [0; 2];
        let late_entry_ms = bearer.config.late_entry_ms(&self.timers);
        for slot in bearer.slots().collect::<Vec<_>>() {
            let conversation = &mut self.conversations[slot];
            conversation.map_due = after(conversation.last_map, late_entry_ms);
            let is_qci_acceptable = self.update_rate_and_check_qci(slot);
            if !is_qci_acceptable {
                self.displace(slot, UnmapReason::Displaced, actions);
            }
        }
        // With no priority limit, every conversation is a candidate, so this cannot fail.
        self.shrink_to_gbr(now, bearer_slot, None, actions);
    }
}
