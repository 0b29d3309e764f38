//! A bearer's clean-up: sending the Unmaps (TS 24.380 clause 8.4.5) that make subchannels safe to
//! reuse.
//!
//! A *withheld* subchannel needs one Unmap, for the group that last used it. A subchannel is
//! *quarantined* if a crash of the host has lost the record of which group was using it. To *clear*
//! such a subchannel is to send an Unmap on it for every group of the area that is not being
//! broadcast.
//!
//! There can be thousands of these Unmaps, so they are paced. They stay within a tenth of the
//! bearer's GBR. As long as the bearer has a free subchannel, they also pause whenever the bearer
//! has a backlog.

use super::allocator::VacatedSubchannel;
use super::subchannel_set::{SubchannelSet, set_of_numbers};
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
/// If a bearer has this many free subchannels, its quarantined ones simply wait for the quarantine
/// to expire.
const ENOUGH_FREE: usize = 64;

/// The progress of one bearer's clean-up.
#[derive(Default)]
pub(super) struct Cleanup {
    /// When the Unmaps sent so far will have been transmitted, at the clean-up's share of the GBR.
    busy_until: Nanos,
    pub clearing: Option<ClearingProgress>,
    /// When the clean-up continues. This is the time in the bearer's entry in
    /// `SubchannelControl::cleanup_timers`.
    wake_at: Option<Nanos>,
}

/// How far the clearing of one quarantined subchannel has got.
#[derive(Clone, Copy)]
pub(super) struct ClearingProgress {
    number: u32,
    /// The slot of the next conversation whose group is to be unmapped.
    next_slot: Slot,
}

/// Returns the time that `octets` take at the clean-up's share of the GBR.
fn paced_time(config: &BearerConfig, octets: usize) -> Nanos {
    let gbr_kbps = u64::from(config.gbr_kbps.unwrap_or(ASSUMED_GBR_KBPS));
    let bits_per_second = gbr_kbps * 1000 * PERCENT_OF_GBR / 100;
    octets as u64 * 8 * SECOND / bits_per_second
}

/// Whether this number of Unmaps can be sent at once without exceeding the pacing limit.
pub(super) fn fits_in_a_burst(config: &BearerConfig, unmaps: usize) -> bool {
    paced_time(config, unmaps * UNMAP_OCTETS) <= BURST
}

impl SubchannelControl {
    pub(super) fn next_cleanup(&self) -> Option<Nanos> {
        self.cleanup_timers.first().map(|&(at, _)| at)
    }

    /// Continues at most `limit` of the clean-ups that are due.
    pub(super) fn continue_cleanups(
        &mut self,
        now: Nanos,
        limit: usize,
        actions: &mut impl Actions,
    ) {
        for _ in 0..limit {
            let Some(&(at, bearer_slot)) = self.cleanup_timers.first() else { return };
            if at > now {
                return;
            }
            self.cleanup_timers.pop_first();
            // The entry is stale if the bearer has been removed or replaced.
            if let Some(bearer) = self.bearers.get_mut(bearer_slot)
                && bearer.cleanup.wake_at == Some(at)
            {
                bearer.cleanup.wake_at = None;
                self.run_cleanup(now, bearer_slot, actions);
            }
        }
    }

    /// Schedules a clean-up for the time `at`, if the bearer needs one and none is scheduled.
    /// [`Self::handle_timeout`] runs the clean-up.
    pub(super) fn schedule_cleanup(&mut self, at: Nanos, bearer_slot: Slot) {
        if self.bearers[bearer_slot].cleanup.wake_at.is_none() && self.needs_cleanup(bearer_slot) {
            self.bearers[bearer_slot].cleanup.wake_at = Some(at);
            self.cleanup_timers.insert((at, bearer_slot));
        }
    }

    fn needs_cleanup(&self, bearer_slot: Slot) -> bool {
        let bearer = &self.bearers[bearer_slot];
        let allocator = &bearer.allocator;
        let lacks_subchannels =
            !allocator.quarantined().is_empty() && allocator.free_count() < ENOUGH_FREE;
        bearer.is_reachable && (allocator.has_queued_unmaps() || lacks_subchannels)
    }

    /// Sends as many clean-up Unmaps as pacing allows now, frees the subchannels that are then
    /// safe, and schedules the remaining Unmaps.
    pub(super) fn run_cleanup(
        &mut self,
        now: Nanos,
        bearer_slot: Slot,
        actions: &mut impl Actions,
    ) {
        self.send_queued_unmaps(now, bearer_slot, actions);
        while self.needs_cleanup(bearer_slot) && self.may_send_cleanup(now, bearer_slot, actions) {
            let has_progressed = self.unmap_next_group(now, bearer_slot, actions);
            if !has_progressed {
                break;
            }
        }
        let bearer = &mut self.bearers[bearer_slot];
        if bearer.is_reachable {
            let has_freed_any = bearer.allocator.release_withheld();
            if has_freed_any {
                bearer.reservation.is_outdated = true;
                self.areas_to_admit.insert(bearer.area);
            }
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
        while self.may_send_cleanup(now, bearer_slot, actions) {
            let Some(vacated) = self.bearers[bearer_slot].allocator.take_queued_unmap() else {
                break;
            };
            self.resend_unmap(now, bearer_slot, vacated, actions);
        }
    }

    /// Whether pacing allows another clean-up Unmap on the bearer now.
    fn may_send_cleanup(&self, now: Nanos, bearer_slot: Slot, actions: &impl Actions) -> bool {
        let bearer = &self.bearers[bearer_slot];
        // With no free subchannel, ignore the backlog. Otherwise one group that floods the bearer
        // would stop the clean-up, and no other group would get a subchannel.
        let is_urgent = bearer.allocator.free_count() == 0;
        bearer.is_reachable
            && bearer.cleanup.busy_until <= now + BURST
            && (is_urgent || actions.backlog(bearer_slot) <= MAX_BACKLOG)
    }

    /// Sends an Unmap again, and records it as recently sent. Nothing is sent if the group has
    /// since been mapped to the same floor control port, because the Unmap would end that mapping.
    pub(super) fn resend_unmap(
        &mut self,
        now: Nanos,
        bearer_slot: Slot,
        vacated: VacatedSubchannel,
        actions: &mut impl Actions,
    ) {
        if !self.is_on_floor_port(bearer_slot, &vacated.group, vacated.subchannel.floor_port) {
            self.send_and_count_unmap(now, bearer_slot, &vacated, actions);
        }
        self.bearers[bearer_slot].allocator.record_vacated(vacated);
    }

    /// Clears quarantined subchannels now, without waiting for the pacing limit. The conversations
    /// in `resumed` get no Unmap, because their Maps follow at once. Returns whether every Unmap
    /// was sent, and stops at the first failure.
    pub(super) fn clear_without_pacing(
        &mut self,
        now: Nanos,
        bearer_slot: Slot,
        subchannels: &SubchannelSet,
        resumed: &BTreeSet<Slot>,
        actions: &mut impl Actions,
    ) -> bool {
        for number in subchannels.iter().cloned().flatten() {
            let mut from = 0;
            while let Some(slot) = self.next_group_to_unmap(bearer_slot, from) {
                if !resumed.contains(&slot) {
                    let is_sent = self.unmap_from(now, bearer_slot, number, slot, actions);
                    if !is_sent {
                        return false;
                    }
                }
                from = slot + 1;
            }
        }
        true
    }

    /// Unmaps one more group from a quarantined subchannel, and frees the subchannel after the last
    /// group. Returns false if nothing is quarantined, or if the Unmap could not be sent.
    fn unmap_next_group(
        &mut self,
        now: Nanos,
        bearer_slot: Slot,
        actions: &mut impl Actions,
    ) -> bool {
        let bearer = &self.bearers[bearer_slot];
        let first_quarantined = bearer.allocator.quarantined().first();
        let fresh_start =
            first_quarantined.map(|range| ClearingProgress { number: range.start, next_slot: 0 });
        let Some(ClearingProgress { number, next_slot }) = bearer.cleanup.clearing.or(fresh_start)
        else {
            return false;
        };
        let mut next = self.next_group_to_unmap(bearer_slot, next_slot);
        if let Some(slot) = next {
            let is_sent = self.unmap_from(now, bearer_slot, number, slot, actions);
            if !is_sent {
                return false;
            }
            next = self.next_group_to_unmap(bearer_slot, slot + 1);
        }
        let bearer = &mut self.bearers[bearer_slot];
        bearer.cleanup.clearing = next.map(|next_slot| ClearingProgress { number, next_slot });
        if next.is_none() {
            // On a shared floor control port, these Unmaps have reached the handsets of every
            // subchannel.
            let cleared: SubchannelSet = match bearer.layout.shares_floor_port() {
                true => bearer.allocator.quarantined().clone(),
                false => set_of_numbers([number]),
            };
            bearer.allocator.free_as_cleared(cleared);
            bearer.reservation.is_outdated = true;
            self.areas_to_admit.insert(bearer.area);
        }
        true
    }

    /// Returns the next conversation, from the slot `from` on, whose group needs an Unmap. A group
    /// that is being broadcast needs none, because its Maps have already moved its handsets.
    fn next_group_to_unmap(&self, bearer_slot: Slot, from: Slot) -> Option<Slot> {
        let is_being_broadcast = |slot: Slot| {
            let conversation = &self.conversations[slot];
            conversation.state == State::Active
                && conversation
                    .mapping
                    .is_some_and(|mapping| self.bearers[mapping.bearer].is_reachable)
        };
        let area = &self.areas[self.bearers[bearer_slot].area];
        area.conversations.range(from..).copied().find(|&slot| !is_being_broadcast(slot))
    }

    /// Sends an Unmap for a conversation's group on the subchannel `number`. Returns whether the
    /// Unmap was sent.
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
        self.send_and_count_unmap(
            now,
            bearer_slot,
            &VacatedSubchannel { number, group, subchannel },
            actions,
        )
    }

    /// Sends an Unmap at once, and counts it against the pacing limit of later Unmaps. Returns
    /// false if the bearer's control key has no SRTCP index left.
    fn send_and_count_unmap(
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
