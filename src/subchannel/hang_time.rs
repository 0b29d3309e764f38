//! When a conversation counts as talking, and when its *hang time* expires. After `hang_time_ms` of
//! silence, a conversation yields its place on a bearer to a talker of equal priority who needs it.
//! These rules are mb2u's own, not those of TS 24.380.

use super::conversation::after;
use super::floor_holders::SPEECH_ENDS_AFTER;
use super::{Conversation, SubchannelControl};
use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::collections::Slot;
use crate::config::Timers;
use crate::wire::floor::FloorKind;

/// A talker who still has the floor is taken to have lost it after this long without speech. It is
/// the default of the floor control server's timer T1, which ends such a talk burst.
const SILENT_FLOOR_ENDS_AFTER: Nanos = 4 * SECOND;
/// What it costs to pass a place from one group to another: an Unmap, a Map, the new talker's first
/// IR packets, and the floor control of a talk burst. Admission reserves nothing for these.
const CHANGE_OF_GROUP_OCTETS: u64 = 700;
/// Keeps a hang time of zero from making admission run for every packet of a waiting talker.
const MIN_RETRY_INTERVAL: Nanos = 20 * MILLISECOND;

impl Conversation {
    /// Whether speech is arriving. The moment between a Floor Taken and the first packet counts
    /// too.
    pub fn is_talking(&self, now: Nanos) -> bool {
        now < self.talks_until
    }

    /// Whether the conversation is talking, or a Floor Request shows that it is about to.
    pub(super) fn has_talker(&self, now: Nanos) -> bool {
        self.is_talking(now) || now < self.floor_requested_until
    }

    /// Records what a floor control message says about speech. A repeated Floor Idle does not
    /// restart the hang time, although it restarts T15.
    pub(super) fn record_floor(&mut self, now: Nanos, kind: FloorKind) {
        match kind {
            FloorKind::Request => {
                self.floor_requested_until = now + SPEECH_ENDS_AFTER;
                self.hang_time_from = now;
            }
            FloorKind::Taken => {
                self.floor_requested_until = 0;
                self.talks_until = now + SPEECH_ENDS_AFTER;
            }
            FloorKind::Idle if self.is_talking(now) => {
                self.talks_until = now;
                self.hang_time_from = now;
            }
            FloorKind::Idle | FloorKind::ReleaseMultiTalker => {}
        }
    }

    /// Returns when the hang time expires, unless more speech arrives. It never expires if it is at
    /// least as long as T15, so the conversation then keeps its place until its last Unmap.
    fn hang_time_expiry(&self, timers: &Timers) -> Nanos {
        if timers.hang_time_ms >= timers.silence_ms {
            return Nanos::MAX;
        }
        // However short the hang time is, the place stays unused for as long as its admitted rate
        // needs to carry the octets of a change of group. Otherwise frequent changes would take the
        // bearer over its GBR.
        let min_hang_time = self
            .mapping
            .map_or(0, |mapping| CHANGE_OF_GROUP_OCTETS * 8 * SECOND / mapping.bits_per_second);
        let hang_time = (Nanos::from(timers.hang_time_ms) * MILLISECOND).max(min_hang_time);
        // The gap between two packets is not silence.
        let two_packets = 2 * Nanos::from(self.setup.demand.packet_ms) * MILLISECOND;
        let last_speech = self.talks_until.checked_sub(SPEECH_ENDS_AFTER);
        last_speech
            .map_or(0, |at| at + hang_time.max(two_packets))
            .max(self.hang_time_from + hang_time)
            .max(self.talks_until)
            .max(self.floor_requested_until)
    }

    pub(super) fn has_hang_time_expired(&self, now: Nanos, timers: &Timers) -> bool {
        now >= self.hang_time_expiry(timers)
    }

    /// Returns when the current talk burst is over, unless more speech arrives. A pause does not
    /// end the burst while the talker has the floor.
    pub(super) fn end_of_burst(&self) -> Nanos {
        let pause = if self.floor.holders.is_empty() { 0 } else { SILENT_FLOOR_ENDS_AFTER };
        (self.talks_until + pause).max(self.floor_requested_until)
    }
}

impl SubchannelControl {
    /// Returns the earliest time after `now` at which a hang time can expire on one of an area's
    /// bearers.
    pub(super) fn next_hang_expiry(&self, now: Nanos, area: Slot) -> Nanos {
        let bearers = self.areas[area].bearers.iter().map(|&slot| &self.bearers[slot]);
        let mapped =
            bearers.flat_map(|bearer| bearer.slots()).map(|slot| &self.conversations[slot]);
        let expiries = mapped.map(|conversation| conversation.hang_time_expiry(&self.timers));
        // A hang time that has not started yet cannot expire before this.
        let of_future_burst = after(now, self.timers.hang_time_ms).max(now + MIN_RETRY_INTERVAL);
        expiries.filter(|&expiry| expiry > now).fold(of_future_burst, Nanos::min)
    }
}
