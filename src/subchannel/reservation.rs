//! Storing in advance which subchannels may be allocated next.
//!
//! A Map is sent without waiting for the store, so a crash of the host can lose the record of the
//! latest mappings. To limit the uncertainty, a bearer allocates only from its *reservation*, a set
//! of subchannels that it has stored beforehand. After such a crash the reserved subchannels are
//! quarantined: they are not allocated until the quarantine expires, or until they have been
//! *cleared* by an Unmap for every group of the area that is not being broadcast. All other
//! subchannels are known to be safe.

use super::saved::{Saved, SavedReservation};
use super::subchannel_set::{SubchannelSet, set_of_numbers, size_of_set};
use super::{SubchannelControl, cleanup};
use crate::collections::Slot;

/// The minimum number of subchannels that a bearer reserves, if it has that many.
const MIN_RESERVED: usize = 16;
/// Replaces [`MIN_RESERVED`] as the minimum in an area that has too many groups for one burst of
/// Unmaps to clear a subchannel. Reserved subchannels that are in use count towards this minimum.
/// This many conversations can start at once even if they have to pre-empt others.
const MIN_AVAILABLE: usize = 2;
/// A lower bound on one conversation's bandwidth, in kbit/s.
const MIN_CONVERSATION_KBPS: usize = 4;
/// On a bearer with no GBR, at least this many conversations can start at the same moment.
const RESERVED_WITHOUT_GBR: usize = 4096;
/// A quarter of the free subchannels, up to this many, is kept out of the reservation.
/// Conversations use these spare subchannels after a crash.
const MAX_SPARE: usize = 128;

/// A position in the conversation log, counted in batches of entries.
pub(crate) type LogPosition = u64;

pub(super) struct Reservation {
    /// The subchannels that may be allocated. While a new reservation is pending, these are the
    /// subchannels that the new and the stored reservation have in common, because a crash may
    /// leave either one in the store.
    pub usable: SubchannelSet,
    /// A new reservation that has not reached the store yet.
    pending: Option<PendingReservation>,
    /// Whether the reservation must be recalculated.
    pub is_outdated: bool,
    /// The last reservation that was written to the conversation log.
    saved: Option<SavedReservation>,
}

struct PendingReservation {
    reserved: SubchannelSet,
    /// `None` until the worker has appended the reservation to the conversation log.
    position: Option<LogPosition>,
}

impl Reservation {
    pub fn new(usable: SubchannelSet) -> Self {
        Self { usable, pending: None, is_outdated: true, saved: None }
    }
}

/// Returns how many of `free` subchannels to keep out of the reservation.
fn spare_count(free: usize) -> usize {
    if free < 2 { 0 } else { free.div_ceil(4).min(MAX_SPARE) }
}

impl SubchannelControl {
    /// Returns how many of a bearer's free subchannels to reserve.
    fn reservation_size(&self, bearer_slot: Slot) -> usize {
        let bearer = &self.bearers[bearer_slot];
        let area = &self.areas[bearer.area];
        let groups = area.conversations.len();
        let free = bearer.allocator.free_count();
        let mut size = free - spare_count(free);
        if !bearer.allocator.quarantined().is_empty() {
            // Each further crash quarantines another reservation, so reserve little more than the
            // current demand.
            let headroom = (MIN_RESERVED + bearer.conversations.len()).min(free.div_ceil(8));
            size = size.min(headroom + area.waiting.len());
        }
        if self.is_quick_to_clear(bearer_slot) {
            size = size.max(groups.max(MIN_RESERVED).min(free));
        }
        let max_conversations = match bearer.config.gbr_kbps {
            Some(kbps) => kbps as usize / MIN_CONVERSATION_KBPS,
            None => RESERVED_WITHOUT_GBR.max(groups),
        };
        size.min(max_conversations.max(MIN_RESERVED))
    }

    /// Whether the area has so few groups that one burst of Unmaps clears a quarantined subchannel.
    /// In that case no spare subchannels are needed.
    fn is_quick_to_clear(&self, bearer_slot: Slot) -> bool {
        let bearer = &self.bearers[bearer_slot];
        cleanup::fits_in_a_burst(&bearer.config, self.areas[bearer.area].conversations.len())
    }

    /// Returns the subchannels that the next reservation should contain.
    fn wanted_reservation(&self, bearer_slot: Slot) -> SubchannelSet {
        let bearer = &self.bearers[bearer_slot];
        let size = self.reservation_size(bearer_slot);
        // Prefer subchannels that are already reserved, because they stay usable during the write.
        let usable = &bearer.reservation.usable;
        let free = || bearer.allocator.free_in_order();
        let kept = free().take(size + size_of_set(usable)).filter(|number| usable.contains(number));
        let added = free().filter(|number| !usable.contains(number));

        // When free subchannels run short, pre-emption passes a subchannel directly to another
        // group. So some subchannels that are in use are reserved too, lowest priority first.
        let min_available =
            if self.is_quick_to_clear(bearer_slot) { MIN_RESERVED } else { MIN_AVAILABLE };
        let lacking = min_available.saturating_sub(bearer.allocator.free_count());
        let in_use = bearer.slots().filter_map(|slot| self.conversations[slot].mapping);
        let in_use = in_use.map(|mapping| mapping.number).take(lacking);
        set_of_numbers(kept.chain(added).take(size).chain(in_use))
    }

    /// Adds a new reservation to the conversation log, if the bearer needs one and has none
    /// pending.
    pub(super) fn renew_reservation(&mut self, bearer_slot: Slot) {
        let Reservation { is_outdated, pending, .. } = &self.bearers[bearer_slot].reservation;
        if !self.log.is_enabled() || !is_outdated || pending.is_some() {
            return;
        }
        let wanted = self.wanted_reservation(bearer_slot);
        let bearer = &mut self.bearers[bearer_slot];
        let record = SavedReservation { reserved: wanted.clone(), ..bearer.current_reservation() };
        let reservation = &mut bearer.reservation;
        reservation.is_outdated = false;
        if reservation.saved.as_ref() == Some(&record) {
            return;
        }
        self.log.save(|| Saved::reservation(&bearer.name, record.clone()));
        reservation.saved = Some(record);
        reservation.usable = reservation.usable.intersection(&wanted).collect();
        reservation.pending = Some(PendingReservation { reserved: wanted, position: None });
        self.unlogged_reservations.push(bearer_slot);
    }

    /// Records that the entries from [`Self::take_log_entries`] were appended to the log at
    /// `position`. `None` means that they were discarded, so the reservations among them never take
    /// effect.
    pub fn record_logged(&mut self, position: Option<LogPosition>) {
        for bearer_slot in self.unlogged_reservations.drain(..) {
            let Some(position) = position else { continue };
            let Some(bearer) = self.bearers.get_mut(bearer_slot) else { continue };
            let Some(pending) = &mut bearer.reservation.pending else { continue };
            pending.position = Some(position);
            self.unstored_reservations.push_back((position, bearer_slot));
        }
    }

    /// Whether a reservation is waiting for the store, so that [`Self::record_stored`] should be
    /// called soon.
    #[inline]
    pub fn awaits_store(&self) -> bool {
        !self.unstored_reservations.is_empty()
    }

    /// Records that the store has the conversation log up to the position `stored`. Call
    /// [`Self::admit_waiting`] afterwards.
    pub fn record_stored(&mut self, stored: LogPosition) {
        let is_stored = |position: LogPosition| position <= stored;
        while let Some(&(position, bearer_slot)) = self.unstored_reservations.front()
            && is_stored(position)
        {
            self.unstored_reservations.pop_front();
            let Some(bearer) = self.bearers.get_mut(bearer_slot) else { continue };
            let reservation = &mut bearer.reservation;
            // The position is checked again, because the slot may now hold another bearer.
            let stored_reservation =
                reservation.pending.take_if(|pending| pending.position.is_some_and(is_stored));
            if let Some(pending) = stored_reservation {
                reservation.usable = pending.reserved;
                self.areas_to_admit.insert(bearer.area);
            }
        }
    }
}
