//! A snapshot of the conversations and their timers, for the new process in a take-over. Both
//! processes use the same clock.
//!
//! Unlike `recovery`, restoring a snapshot sends nothing to the handsets, unless a configuration
//! change forces a conversation off its subchannel.
//!
//! The field names of the snapshot types are part of the take-over format.

use super::allocator::{AllocatorSnapshot, SubchannelAllocator};
use super::floor_holders::FloorHolderSnapshot;
use super::reservation::Reservation;
use super::saved::{Saved, SavedReservation};
use super::subchannel_set::set_of;
use super::{
    Actions, Conversation, RecoveredBearer, State, SubchannelControl, Urgency, VacatedSubchannel,
};
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::config::{Multiplex, Name};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct ControlSnapshot {
    /// The conversations of each call, one per area.
    conversations: BTreeMap<Name, Vec<ConversationSnapshot>>,
    bearers: BTreeMap<Name, BearerSnapshot>,
    /// When the quarantine that follows a crash of the host expires.
    doubt_until: Nanos,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "State", rename_all = "snake_case")]
enum StateByName {
    Idle,
    Waiting,
    Held,
    Active,
    Unmapping,
}

#[derive(Serialize, Deserialize)]
struct ConversationSnapshot {
    area: Name,
    group: Name,
    #[serde(with = "StateByName")]
    state: State,
    /// The conversation's `floor_urgency`.
    urgency: Urgency,
    /// The conversation's `arrival_order`.
    ticket: u64,
    /// The conversation's `mapping_order`.
    mapped_as: u64,
    last_input: Nanos,
    talks_until: Nanos,
    next_repeat: Nanos,
    last_map: Nanos,
    unmaps_left: u8,
    refusal_reported: bool,
    /// Always written as false. Only version 0.1.0 reads this field, and at worst it then sends one
    /// unnecessary Unmap.
    was_mapped: bool,
    floor_holders: Vec<FloorHolderSnapshot>,
    /// The floor control message to repeat (in hex), the time of the next repeat, and the number of
    /// repeats left.
    floor_repeats: Option<(String, Nanos, u8)>,
}

#[derive(Serialize, Deserialize)]
struct BearerSnapshot {
    /// The state of the bearer's subchannel allocator.
    numbers: AllocatorSnapshot,
    /// `None` in a snapshot from version 0.1.0.
    #[serde(default)]
    reservation: Option<SavedReservation>,
    /// The subchannels in use, each with its call. Those with a guaranteed CID come first.
    in_use: Vec<(Name, VacatedSubchannel)>,
    is_reachable: bool,
    /// Whether every group has been unmapped from a shared floor control port, so that no
    /// quarantine is needed. Only version 0.1.0 ever writes true.
    is_cleared: bool,
}

impl ControlSnapshot {
    pub fn merge(&mut self, other: Self) {
        for (call, conversations) in other.conversations {
            self.conversations.entry(call).or_default().extend(conversations);
        }
        self.bearers.extend(other.bearers);
        self.doubt_until = self.doubt_until.max(other.doubt_until);
    }
}

impl Conversation {
    fn snapshot(&self) -> ConversationSnapshot {
        let floor_repeats = (self.floor_repeats_left > 0).then(|| {
            let message = hex::encode(&self.floor.last_message);
            (message, self.next_floor_repeat, self.floor_repeats_left)
        });
        ConversationSnapshot {
            area: self.setup.area.clone(),
            group: self.group().clone(),
            state: self.state,
            urgency: self.floor_urgency,
            ticket: self.arrival_order,
            mapped_as: self.mapping_order,
            last_input: self.last_input,
            talks_until: self.talks_until,
            next_repeat: self.next_repeat,
            last_map: self.last_map,
            unmaps_left: self.unmaps_left,
            refusal_reported: self.refusal_reported,
            was_mapped: false,
            floor_holders: self.floor.holders.snapshot(),
            floor_repeats,
        }
    }

    fn inherit(&mut self, from: &ConversationSnapshot) {
        self.state = from.state;
        self.restore_floor_urgency(from.urgency);
        self.arrival_order = from.ticket;
        self.mapping_order = from.mapped_as;
        self.last_input = from.last_input;
        self.hang_time_from = from.last_input;
        self.talks_until = from.talks_until;
        self.next_repeat = from.next_repeat;
        self.last_map = from.last_map;
        self.refusal_reported = from.refusal_reported;
        self.unmaps_left = from.unmaps_left;
        for holder in &from.floor_holders {
            self.floor.holders.inherit(holder);
        }
        self.tracks_speech = self.floor.holders.depends_on_speech();
        if let Some((message, next_repeat, repeats_left)) = &from.floor_repeats
            && let Ok(message) = hex::decode(message)
        {
            self.floor.last_message = message;
            self.next_floor_repeat = *next_repeat;
            self.floor_repeats_left = *repeats_left;
        }
        self.setup.shared.set(self.state);
    }
}

impl SubchannelControl {
    pub fn snapshot(&self) -> ControlSnapshot {
        let mut snapshot = ControlSnapshot { doubt_until: self.quarantine_until, ..<_>::default() };
        for (_, conversation) in self.conversations.iter() {
            let has_ever_started = conversation.last_input > 0;
            if has_ever_started {
                let of_call = snapshot.conversations.entry(conversation.setup.call.clone());
                of_call.or_default().push(conversation.snapshot());
            }
        }
        for (_, bearer) in self.bearers.iter() {
            let all = bearer.slots().map(|slot| &self.conversations[slot]);
            let mut in_use: Vec<_> = all
                .filter_map(|conversation| Some((conversation, conversation.mapping?)))
                .collect();
            in_use.sort_by_key(|(_, mapping)| !mapping.with_cid);
            let in_use = in_use.iter().map(|(conversation, mapping)| {
                (conversation.setup.call.clone(), mapping.vacated_by(conversation.group()))
            });
            let of_bearer = BearerSnapshot {
                numbers: bearer.allocator.snapshot(),
                reservation: Some(bearer.current_reservation()),
                in_use: in_use.collect(),
                is_reachable: bearer.is_reachable,
                is_cleared: false,
            };
            snapshot.bearers.insert(bearer.name.clone(), of_bearer);
        }
        snapshot
    }

    /// Restores the old process's conversations and bearers. Call [`Self::readmit_inherited`]
    /// afterwards.
    pub fn inherit(&mut self, now: Nanos, from: &ControlSnapshot, actions: &mut impl Actions) {
        self.enable_recovery(from.doubt_until);
        // The conversations that had a subchannel, by area and call.
        let mut mapped = BTreeMap::new();
        for (slot, conversation) in self.conversations.iter_mut() {
            let mut of_call =
                from.conversations.get(&conversation.setup.call).into_iter().flatten();
            let Some(old) = of_call.find(|old| {
                (&old.area, &old.group) == (&conversation.setup.area, conversation.group())
            }) else {
                continue;
            };
            conversation.inherit(old);
            self.conversations_started = self.conversations_started.max(conversation.arrival_order);
            self.mappings_made = self.mappings_made.max(conversation.mapping_order);
            if matches!(conversation.state, State::Active | State::Unmapping) {
                mapped.insert((conversation.area, conversation.setup.call.clone()), slot);
            }
        }
        for slot in self.bearers.iter().map(|(slot, _)| slot).collect::<Vec<_>>() {
            if let Some(old) = from.bearers.get(&self.bearers[slot].name) {
                self.inherit_bearer(now, slot, old, &mut mapped, actions);
            }
        }
        // The conversations still in `mapped` could not keep their subchannels.
        for slot in mapped.into_values() {
            let conversation = &mut self.conversations[slot];
            conversation.refusal_reported = false;
            let was_active = conversation.state == State::Active;
            self.enter_state(slot, if was_active { State::Waiting } else { State::Idle });
        }
        for slot in self.conversation_slots() {
            self.update_queue(slot);
            let conversation = &self.conversations[slot];
            if conversation.state == State::Waiting && !conversation.refusal_reported {
                self.request_admission(slot);
            }
        }
    }

    /// Restores one bearer, and removes from `mapped` the conversations that keep their
    /// subchannels.
    fn inherit_bearer(
        &mut self,
        now: Nanos,
        bearer_slot: Slot,
        from: &BearerSnapshot,
        mapped: &mut BTreeMap<(Slot, Name), Slot>,
        actions: &mut impl Actions,
    ) {
        let bearer = &mut self.bearers[bearer_slot];
        bearer.is_reachable &= from.is_reachable;
        let needs_quarantine = now < self.quarantine_until && !from.is_cleared;
        let allocator = SubchannelAllocator::inherit(&from.numbers, needs_quarantine);
        let reservation = from.reservation.clone().unwrap_or_else(|| SavedReservation {
            layout: bearer.layout,
            reserved: set_of(Some(0..bearer.layout.count)),
            in_doubt: allocator.quarantined_or_recently_cleared(),
        });
        if bearer.layout != reservation.layout || bearer.layout.count != from.numbers.count {
            // The bearer's address or ports have changed, so every group must be unmapped from its
            // old subchannel.
            let all = from.in_use.iter().map(|(_, used)| used).chain(allocator.vacated());
            let recovered = RecoveredBearer {
                reservation: Some(reservation),
                subchannels: all.map(|vacated| (vacated.clone(), None)).collect(),
                ..RecoveredBearer::default()
            };
            return self.recover_bearer(now, bearer_slot, recovered, actions);
        }
        bearer.allocator = allocator;
        bearer.reservation = Reservation::new(reservation.reserved);
        for (call, used) in &from.in_use {
            let is_unchanged =
                bearer.config.is_active() && bearer.subchannel(used.number) == used.subchannel;
            let slot =
                if is_unchanged { mapped.remove(&(bearer.area, call.clone())) } else { None };
            let Some(slot) = slot else {
                self.log.save(|| Saved::subchannel(&bearer.name, used, None));
                actions.unmap_vacated(bearer_slot, used);
                let withhold = !bearer.is_reachable;
                bearer.allocator.release(used.number, &used.group, withhold);
                bearer.allocator.record_vacated(used.clone());
                continue;
            };
            let conversation = &mut self.conversations[slot];
            let priority_and_slot = (conversation.preemption_priority(), slot);
            let demand = &conversation.setup.demand;
            conversation.mapping = Some(bearer.add_conversation(
                bearer_slot,
                priority_and_slot,
                used.number,
                &self.timers,
                demand,
            ));
            conversation.shares_media_port = bearer.config.multiplex == Multiplex::All;
            conversation.setup.shared.set_bearer_unreachable(!bearer.is_reachable);
            conversation.setup.shared.set_tmgi(bearer.config.tmgi());
        }
    }

    /// Applies the current rates and timers to the inherited conversations, as a configuration
    /// reload does.
    pub fn readmit_inherited(&mut self, now: Nanos, actions: &mut impl Actions) {
        // Setting the same timers recalculates every rate and schedules every conversation.
        self.set_timers(now, self.timers, actions);
        self.admit_waiting(now, actions);
    }
}
