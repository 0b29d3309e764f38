//! Repeating the Maps.
//!
//! T16 repeats each one. Speech repeats it sooner where `late_entry_ms` asks for that: a packet
//! that comes so long after the last Map gets a new one ahead of it. So the guarantee needs no
//! timer to be on time, and costs nothing in silence.

use super::conversation::after;
use super::{Actions, State, SubchannelControl};
use crate::clock::Nanos;
use crate::collections::Slot;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum MapCause {
    Timer,
    Speech,
}

impl SubchannelControl {
    #[cold]
    pub(super) fn repeat_map(
        &mut self,
        now: Nanos,
        slot: Slot,
        cause: MapCause,
        actions: &mut impl Actions,
    ) {
        let Some(bearer_slot) = self.conversations[slot].mapping.map(|mapping| mapping.bearer)
        else {
            return;
        };
        let (bearer, timers) = (&mut self.bearers[bearer_slot], &self.timers);
        let late_entry_ms = bearer.config.late_entry_ms(timers);
        let has_quick_maps = late_entry_ms < timers.map_repeat_ms;
        let is_quick = has_quick_maps && cause == MapCause::Speech;
        let (first, due) = (&mut self.conversations[slot], &mut self.due_maps);
        first.note_map(now, late_entry_ms, timers);
        due.clear();
        due.push(slot);
        // Each pace has its beat. A newcomer's Map goes alone until that beat takes it along, so
        // that nobody else's comes early.
        let beat = &mut bearer.next_bundle[usize::from(is_quick)];
        if bearer.config.bundle_maps && now >= *beat {
            *beat = if is_quick { after(now, late_entry_ms) } else { first.next_repeat };
            for other in bearer.slots() {
                let it = &mut self.conversations[other];
                let has_this_pace = (has_quick_maps && it.is_talking(now)) == is_quick;
                let is_repeating = it.state == State::Active && !it.has_fallen_silent(now, timers);
                if is_repeating && it.last_map < now && (has_this_pace || now >= it.next_repeat) {
                    it.note_map(now, late_entry_ms, timers);
                    due.push(other);
                }
            }
        }
        actions.send_maps(bearer_slot, &mut self.conversations, due);
        for &slot in &*due {
            let conversation = &mut self.conversations[slot];
            if conversation.shares_media_port {
                conversation.repeat_floor_holders(now, actions);
            }
        }
    }
}
