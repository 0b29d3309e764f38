//! Sending the Unmaps (TS 24.380 clause 8.4.5) that make withheld and quarantined subchannels
//! usable again.
//!
//! There can be thousands of these Unmaps, so they are paced. They stay within a tenth of the
//! bearer's GBR, and use only bandwidth that the conversations leave free.

use super::number_set::{NumberSet, set_of_numbers};
use super::numbers::VacatedSubchannel;
use super::{Actions, State, SubchannelControl};
use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::collections::Slot;
use crate::config::BearerConfig;
use std::collections::BTreeSet;

/// The steady rate of clean-up Unmaps, in percent of the GBR. Even with a burst on top, they take
/// at most a tenth of the GBR in any second.
const PERCENT_OF_GBR: u64 = 7;
/// How far the Unmaps may run ahead of the steady rate. The bearer transmits such a burst in 14 ms.
const BURST: Nanos = 200 * MILLISECOND;
/// The GBR that pacing assumes for a bearer that has none configured.
const ASSUMED_GBR_KBPS: u32 = 1000;
/// The usual size of an Unmap on the bearer.
const UNMAP_OCTETS: usize = 80;
/// The clean-up pauses while the bearer's backlog is longer than this.
const MAX_BACKLOG: Nanos = 20 * MILLISECOND;
/// The shortest pause before a clean-up continues.
const PAUSE: Nanos = 20 * MILLISECOND;
/// If a bearer has this many free subchannels, its quarantined ones are not cleared, and are left
/// until the quarantine expires.
const ENOUGH_FREE: usize = 64;

/// The progress of one bearer's clean-up.
#[derive(Default)]
pub(super) struct Cleanup {
    /// The time up to which the Unmaps sent so far have used the clean-up's share of the GBR.
    busy_until: Nanos,
    /// The quarantined subchannel that is being cleared, and the next conversation to unmap from
    /// it.
    pub clearing: Option<(u32, Slot)>,
    /// The time of this bearer's entry in `SubchannelControl::cleanups`.
    wake_at: Option<Nanos>,
}

fn paced_time(config: &BearerConfig, octets: usize) -> Nanos {
    let gbr_kbps = u64::from(config.gbr_kbps.unwrap_or(ASSUMED_GBR_KBPS));
    octets as u64 * 8 * SECOND / (gbr_kbps * 10 * PERCENT_OF_GBR)
}

/// Whether this number of Unmaps can be sent at once without exceeding the pacing limit.
pub(super) fn fits_in_a_burst(config: &BearerConfig, unmaps: usize) -> bool {
    paced_time(config, unmaps * UNMAP_OCTETS) <= BURST
}

impl SubchannelControl {
    pub(super) fn next_cleanup(&self) -> Option<Nanos> {
        self.cleanups.first().map(|&(at, _)| at)
    }

    /// Continues at most `limit` of the clean-ups that are due.
    pub(super) fn continue_cleanups(
        &mut self,
        now: Nanos,
        limit: usize,
        actions: &mut impl Actions,
    ) {
        for _ in 0..limit {
            let Some(&(at, bearer_slot)) = self.cleanups.first().filter(|(at, _)| *at <= now)
            else {
                return;
            };
            self.cleanups.pop_first();
            if let Some(bearer) = self.bearers.get_mut(bearer_slot)
                && bearer.cleanup.wake_at.take_if(|wake_at| *wake_at == at).is_some()
            {
                self.clean_up(now, bearer_slot, actions);
            }
        }
    }

    /// Schedules the bearer's clean-up, if it needs one, for the first [`Self::handle_timeout`]
    /// from the time `at`.
    pub(super) fn schedule_cleanup(&mut self, at: Nanos, bearer_slot: Slot) {
        if self.bearers[bearer_slot].cleanup.wake_at.is_none() && self.needs_cleanup(bearer_slot) {
            self.bearers[bearer_slot].cleanup.wake_at = Some(at);
            self.cleanups.insert((at, bearer_slot));
        }
    }

    fn needs_cleanup(&self, bearer_slot: Slot) -> bool {
        let bearer = &self.bearers[bearer_slot];
        let numbers = &bearer.numbers;
        let lacks_subchannels = !numbers.quarantined().is_empty() && numbers.free() < ENOUGH_FREE;
        bearer.is_reachable && (numbers.has_queued_unmaps() || lacks_subchannels)
    }

    /// Sends as many clean-up Unmaps as pacing allows now, and schedules the rest.
    pub(super) fn clean_up(&mut self, now: Nanos, bearer_slot: Slot, actions: &mut impl Actions) {
        self.send_queued_unmaps(now, bearer_slot, actions);
        while self.needs_cleanup(bearer_slot) && self.may_send_cleanup(now, bearer_slot, actions) {
            if !self.clear_next_group(now, bearer_slot, actions) {
                break;
            }
        }
        let bearer = &mut self.bearers[bearer_slot];
        if bearer.is_reachable && bearer.numbers.release_withheld() {
            bearer.reservation.is_outdated = true;
            self.areas_to_admit.insert(bearer.area);
        }
        let next = bearer.cleanup.busy_until.saturating_sub(BURST).max(now + PAUSE);
        self.schedule_cleanup(next, bearer_slot);
    }

    /// Sends as many of the queued Unmaps as pacing allows now.
    pub(super) fn send_queued_unmaps(
        &mut self,
        now: Nanos,
        bearer_slot: Slot,
        actions: &mut impl Actions,
    ) {
        while self.may_send_cleanup(now, bearer_slot, actions)
            && let Some(vacated) = self.bearers[bearer_slot].numbers.next_queued_unmap()
        {
            self.repeat_unmap(now, bearer_slot, vacated, actions);
        }
    }

    fn may_send_cleanup(&self, now: Nanos, bearer_slot: Slot, actions: &impl Actions) -> bool {
        let bearer = &self.bearers[bearer_slot];
        // With no free subchannel, ignore the backlog. Otherwise one group that floods the bearer
        // would keep every other group off it.
        let is_urgent = bearer.numbers.free() == 0;
        bearer.is_reachable
            && bearer.cleanup.busy_until <= now + BURST
            && (is_urgent || actions.backlog(bearer_slot) <= MAX_BACKLOG)
    }

    /// Sends an Unmap again, unless its group has since been mapped to the same floor control port.
    pub(super) fn repeat_unmap(
        &mut self,
        now: Nanos,
        bearer_slot: Slot,
        vacated: VacatedSubchannel,
        actions: &mut impl Actions,
    ) {
        if !self.is_on_floor_port(bearer_slot, &vacated.group, vacated.subchannel.floor_port) {
            self.send_paced(now, bearer_slot, &vacated, actions);
        }
        self.bearers[bearer_slot].numbers.note_vacated(vacated);
    }

    /// Clears the subchannels in `numbers` by sending an Unmap for every group except those in
    /// `resumed`, whose Maps follow at once. Returns false if some Unmap could not be sent.
    pub(super) fn clear_at_once(
        &mut self,
        now: Nanos,
        bearer_slot: Slot,
        numbers: &NumberSet,
        resumed: &BTreeSet<Slot>,
        actions: &mut impl Actions,
    ) -> bool {
        for number in numbers.iter().cloned().flatten() {
            let mut from = 0;
            while let Some(slot) = self.next_group_to_unmap(bearer_slot, from) {
                if !resumed.contains(&slot)
                    && !self.unmap_from(now, bearer_slot, number, slot, actions)
                {
                    return false;
                }
                from = slot + 1;
            }
        }
        true
    }

    /// Unmaps one more group from a quarantined subchannel, and frees the subchannel after the last
    /// group. Returns false if the Unmap could not be sent.
    fn clear_next_group(
        &mut self,
        now: Nanos,
        bearer_slot: Slot,
        actions: &mut impl Actions,
    ) -> bool {
        let bearer = &self.bearers[bearer_slot];
        let first_quarantined = bearer.numbers.quarantined().first().map(|range| (range.start, 0));
        let Some((number, from)) = bearer.cleanup.clearing.or(first_quarantined) else {
            return false;
        };
        let mut next = self.next_group_to_unmap(bearer_slot, from);
        if let Some(slot) = next {
            if !self.unmap_from(now, bearer_slot, number, slot, actions) {
                return false;
            }
            next = self.next_group_to_unmap(bearer_slot, slot + 1);
        }
        let bearer = &mut self.bearers[bearer_slot];
        bearer.cleanup.clearing = next.map(|slot| (number, slot));
        if next.is_none() {
            // On a shared floor control port, these Unmaps have reached the handsets of every
            // subchannel.
            let cleared: NumberSet = match bearer.layout.shares_floor_port() {
                true => bearer.numbers.quarantined().clone(),
                false => set_of_numbers([number]),
            };
            bearer.numbers.note_cleared(cleared);
            bearer.reservation.is_outdated = true;
            self.areas_to_admit.insert(bearer.area);
        }
        true
    }

    /// Returns the next conversation, from the slot `from` on, whose group needs an Unmap. A group
    /// that is being broadcast needs none, because its Maps have already moved its handsets.
    fn next_group_to_unmap(&self, bearer_slot: Slot, from: Slot) -> Option<Slot> {
        let is_on_air = |slot: Slot| {
            let mapping =
                self.conversations[slot].mapping.filter(|_| self.state(slot) == State::Active);
            mapping.is_some_and(|mapping| self.bearers[mapping.bearer].is_reachable)
        };
        let area = &self.areas[self.bearers[bearer_slot].area];
        area.conversations.range(from..).copied().find(|&slot| !is_on_air(slot))
    }

    /// Unmaps a conversation's group from a subchannel that the group may have had.
    fn unmap_from(
        &mut self,
        now: Nanos,
        bearer_slot: Slot,
        number: u32,
        slot: Slot,
        actions: &mut impl Actions,
    ) -> bool {
        let group = self.conversations[slot].group().clone();
        let subchannel = self.bearers[bearer_slot].subchannel(number);
        self.send_paced(now, bearer_slot, &VacatedSubchannel { number, group, subchannel }, actions)
    }

    /// Sends an Unmap and charges it to the pacing limit. Returns false if the bearer's control key
    /// has no SRTCP index left.
    fn send_paced(
        &mut self,
        now: Nanos,
        bearer_slot: Slot,
        unmap: &VacatedSubchannel,
        actions: &mut impl Actions,
    ) -> bool {
        let Some(octets) = actions.unmap_vacated(bearer_slot, unmap) else { return false };
        let bearer = &mut self.bearers[bearer_slot];
        bearer.cleanup.busy_until =
            bearer.cleanup.busy_until.max(now) + paced_time(&bearer.config, octets);
        true
    }
}
