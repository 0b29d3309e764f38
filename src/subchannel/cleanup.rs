//! Sending the Unmaps that make withheld and quarantined subchannels usable again.
//!
//! There can be thousands of them, so they are paced: they stay within a tenth of the bearer's GBR,
//! and use only what the conversations leave of it.

use super::number_set::{NumberSet, set_of_numbers};
use super::numbers::VacatedSubchannel;
use super::{Actions, State, SubchannelControl};
use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::collections::Slot;
use crate::config::BearerConfig;
use std::collections::BTreeSet;

/// The steady rate, in percent of the GBR. With a burst on top, no second holds more than a tenth.
const PERCENT_OF_GBR: u64 = 7;
/// How far ahead of that rate the Unmaps may run. Such a burst takes the bearer 14 ms.
const BURST: Nanos = 200 * MILLISECOND;
/// Stands in for the GBR of a bearer that has none configured.
const ASSUMED_GBR_KBPS: u32 = 1000;
/// The usual size of an Unmap on the bearer.
const UNMAP_OCTETS: usize = 80;
/// The clean-up gives way while the bearer is further behind than this.
const MAX_BACKLOG: Nanos = 20 * MILLISECOND;
/// How long it then pauses.
const PAUSE: Nanos = 20 * MILLISECOND;
/// With this many free subchannels, the quarantined ones are left until their quarantine expires.
const ENOUGH_FREE: usize = 64;

/// One bearer's progress.
#[derive(Default)]
pub(super) struct Cleanup {
    /// Until when the Unmaps sent so far have used up their share of the bearer.
    busy_until: Nanos,
    /// The quarantined subchannel that is being cleared, and the next conversation to unmap there.
    pub clearing: Option<(u32, Slot)>,
    /// The time of its entry in the queue of clean-ups.
    wake_at: Option<Nanos>,
}

fn paced_time(config: &BearerConfig, octets: usize) -> Nanos {
    let gbr_kbps = u64::from(config.gbr_kbps.unwrap_or(ASSUMED_GBR_KBPS));
    octets as u64 * 8 * SECOND / (gbr_kbps * 10 * PERCENT_OF_GBR)
}

/// Whether so many Unmaps can go at once.
pub(super) fn fits_in_a_burst(config: &BearerConfig, unmaps: usize) -> bool {
    paced_time(config, unmaps * UNMAP_OCTETS) <= BURST
}

impl SubchannelControl {
    pub(super) fn next_cleanup(&self) -> Option<Nanos> {
        self.cleanups.first().map(|&(at, _)| at)
    }

    /// Continues at most `most` of the clean-ups that are due.
    pub(super) fn continue_cleanups(
        &mut self,
        now: Nanos,
        most: usize,
        actions: &mut impl Actions,
    ) {
        for _ in 0..most {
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

    /// Has the bearer's clean-up start at the next [`Self::handle_timeout`], if it needs one.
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
        bearer.is_reachable && (numbers.owes_unmaps() || lacks_subchannels)
    }

    /// Sends as many Unmaps as may go now, and schedules the rest.
    pub(super) fn clean_up(&mut self, now: Nanos, bearer_slot: Slot, actions: &mut impl Actions) {
        self.repeat_owed_unmaps(now, bearer_slot, actions);
        while self.needs_cleanup(bearer_slot) && self.may_send_cleanup(now, bearer_slot, actions) {
            if !self.clear_next_group(now, bearer_slot, actions) {
                break;
            }
        }
        let bearer = &mut self.bearers[bearer_slot];
        if bearer.is_reachable && bearer.numbers.release_withheld() {
            bearer.reservation.is_outdated = true;
            self.unsettled.insert(bearer.area);
        }
        let next = bearer.cleanup.busy_until.saturating_sub(BURST).max(now + PAUSE);
        self.schedule_cleanup(next, bearer_slot);
    }

    /// Sends as many of the queued Unmaps as may go now.
    pub(super) fn repeat_owed_unmaps(
        &mut self,
        now: Nanos,
        bearer_slot: Slot,
        actions: &mut impl Actions,
    ) {
        while self.may_send_cleanup(now, bearer_slot, actions)
            && let Some(vacated) = self.bearers[bearer_slot].numbers.next_owed()
        {
            self.repeat_unmap(now, bearer_slot, vacated, actions);
        }
    }

    fn may_send_cleanup(&self, now: Nanos, bearer_slot: Slot, actions: &impl Actions) -> bool {
        let bearer = &self.bearers[bearer_slot];
        // A flood on the bearer must not keep every other group off it.
        let is_urgent = bearer.numbers.free() == 0;
        bearer.is_reachable
            && bearer.cleanup.busy_until <= now + BURST
            && (is_urgent || actions.backlog(bearer_slot) <= MAX_BACKLOG)
    }

    /// Sends an Unmap again, unless its group is on that floor control port once more.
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

    /// Sends the Unmaps that clear `numbers`, for every group but those of `resumed`, whose Maps
    /// follow at once. Returns false if they could not all be sent.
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

    /// Unmaps one more group from a quarantined subchannel, and frees it after the last. Returns
    /// false if the Unmap could not be sent.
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
            // On a shared floor control port, the handsets of every subchannel have heard that.
            let cleared: NumberSet = match bearer.layout.shares_floor_port() {
                true => bearer.numbers.quarantined().clone(),
                false => set_of_numbers([number]),
            };
            bearer.numbers.note_cleared(cleared);
            bearer.reservation.is_outdated = true;
            self.unsettled.insert(bearer.area);
        }
        true
    }

    /// A group that is on the air needs no Unmap, because its Maps have moved its handsets.
    fn next_group_to_unmap(&self, bearer_slot: Slot, from: Slot) -> Option<Slot> {
        let is_on_air = |slot: Slot| {
            let mapping =
                self.conversations[slot].mapping.filter(|_| self.state(slot) == State::Active);
            mapping.is_some_and(|mapping| self.bearers[mapping.bearer].is_reachable)
        };
        let area = &self.areas[self.bearers[bearer_slot].area];
        area.conversations.range(from..).copied().find(|&slot| !is_on_air(slot))
    }

    /// Unmaps a conversation's group from a subchannel that it may have had.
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

    /// Returns false if the bearer's control key has no index left.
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
