//! Who leaves a bearer when there is not room for all.

use super::bearer::FreedRoom;
use super::conversation::Conversation;
use super::{Actions, Demand, Rank, SubchannelControl, UnmapReason};
use crate::clock::Nanos;
use crate::collections::Slot;
use std::cmp::Reverse;

/// A bearer, and who must leave it first.
pub(super) struct Room {
    pub bearer: Slot,
    pub leavers: Vec<Slot>,
}

impl SubchannelControl {
    /// A conversation's rank, if it is an emergency or is not the lowest on the bearer.
    pub fn outranks_on(&self, bearer_slot: Slot, slot: Slot) -> Option<Rank> {
        let (lowest, _) = self.bearers.get(bearer_slot)?.conversations.first()?;
        Some(self.conversations.get(slot)?.rank())
            .filter(|rank| rank > lowest || rank.urgency == super::Urgency::Emergency)
    }

    /// Makes a change that may be one of rank. Follow it with [`Self::settle`].
    pub(super) fn rerank(&mut self, slot: Slot, change: impl FnOnce(&mut Conversation)) {
        let conversation = &mut self.conversations[slot];
        let (old_rank, old_place) = (conversation.rank(), conversation.place_in_line());
        change(conversation);
        if conversation.rank() == old_rank {
            return;
        }
        let waiting = &mut self.areas[conversation.area].waiting;
        if waiting.remove(&old_place).is_some() {
            waiting.insert(conversation.place_in_line(), slot);
        }
        if let Some(mapping) = conversation.mapping {
            let holders = &mut self.bearers[mapping.bearer].conversations;
            holders.remove(&(old_rank, slot));
            holders.insert((conversation.rank(), slot));
            self.bearers[mapping.bearer].reservation.is_outdated = true;
        }
        self.unsettled.insert(conversation.area);
    }

    /// The room that lower ranks could make, where that does least harm.
    pub(super) fn room_by_preemption(
        &self,
        now: Nanos,
        area: Slot,
        demand: &Demand,
        rank: Rank,
    ) -> Option<Room> {
        let bearers = self.areas[area].bearers.iter();
        let rooms = bearers.filter_map(|&bearer_slot| {
            let bearer = Some(&self.bearers[bearer_slot]).filter(|bearer| bearer.is_reachable)?;
            let suitability = |freed| bearer.suitability(&self.timers, demand, freed);
            let below = Some(rank);
            let leavers =
                self.choose_leavers(now, bearer_slot, below, |it| suitability(it).is_ok())?;
            let dearest = leavers.last().map(|&last| &self.conversations[last]);
            let harm = dearest.map(|it| (it.rank(), it.is_talking(now), leavers.len()));
            let suitability = suitability(self.freed_by(bearer_slot, &leavers)).ok()?;
            Some(((harm, suitability), Room { bearer: bearer_slot, leavers }))
        });
        rooms.min_by_key(|(cost, _)| *cost).map(|(_, room)| room)
    }

    /// Gets a bearer back within its budget, if those below a rank are enough for that.
    pub(super) fn shrink_to_budget(
        &mut self,
        now: Nanos,
        bearer_slot: Slot,
        below: Option<Rank>,
        actions: &mut impl Actions,
    ) -> bool {
        let is_enough = |freed| self.bearers[bearer_slot].fits(0, freed);
        if is_enough(FreedRoom::default()) {
            return true;
        }
        let reason = if below.is_some() { UnmapReason::Preempted } else { UnmapReason::Displaced };
        let leavers = self.choose_leavers(now, bearer_slot, below, is_enough);
        leavers.iter().flatten().for_each(|&slot| self.displace(slot, reason, actions));
        leavers.is_some()
    }

    /// The lowest ranks, among them those longest silent, and then the latest to arrive. None of
    /// them could stay.
    fn choose_leavers(
        &self,
        now: Nanos,
        bearer_slot: Slot,
        below: Option<Rank>,
        is_enough: impl Fn(FreedRoom) -> bool,
    ) -> Option<Vec<Slot>> {
        let holders = self.bearers[bearer_slot].conversations.iter();
        let lower = holders.take_while(|(rank, _)| below.is_none_or(|below| *rank < below));
        let mut leavers: Vec<_> = lower.map(|&(_, slot)| slot).collect();
        let mut freed = Some(self.freed_by(bearer_slot, &leavers)).filter(|&all| is_enough(all))?;
        leavers.sort_unstable_by_key(|&slot| {
            let it = &self.conversations[slot];
            Reverse((it.rank(), it.is_talking(now), it.talks_until.min(now), Reverse(it.ticket)))
        });
        leavers.retain(|&slot| {
            let without = freed - self.freed_by(bearer_slot, &[slot]);
            let must_leave = !is_enough(without);
            freed = if must_leave { freed } else { without };
            must_leave
        });
        leavers.reverse();
        Some(leavers)
    }

    fn freed_by(&self, bearer_slot: Slot, leavers: &[Slot]) -> FreedRoom {
        let mappings = leavers.iter().filter_map(|&slot| self.conversations[slot].mapping);
        self.bearers[bearer_slot].freed_by(mappings)
    }
}
