//! Repeating the Maps.
//!
//! T16 repeats each one. Speech repeats it sooner where `late_entry_ms` asks for that: a packet that
//! comes so long after the last Map gets a new one ahead of it. So the guarantee needs no timer to
//! be on time, and costs nothing in silence.

use super::conversation::after;
use super::{Air, Control, State};
use crate::clock::Nanos;
use crate::collections::Slot;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Cause {
    Timer,
    Speech,
}

impl Control {
    #[cold]
    pub(super) fn repeat_map(&mut self, now: Nanos, slot: Slot, cause: Cause, air: &mut impl Air) {
        let Some(bearer) = self.conversations[slot].grant.map(|grant| grant.bearer) else { return };
        let (stock, timers) = (&mut self.bearers[bearer], &self.timers);
        let late_entry_ms = stock.config.late_entry_ms(timers);
        let has_quick_maps = late_entry_ms < timers.map_repeat_ms;
        let is_quick = has_quick_maps && cause == Cause::Speech;
        let (first, due) = (&mut self.conversations[slot], &mut self.due_maps);
        first.note_map(now, late_entry_ms, timers);
        due.clear();
        due.push(slot);
        // Each pace has its beat. A newcomer's Map goes alone until that beat takes it along, so
        // that nobody else's comes early.
        let beat = &mut stock.next_bundle[usize::from(is_quick)];
        if stock.config.bundle_maps && now >= *beat {
            *beat = if is_quick { after(now, late_entry_ms) } else { first.next_notice };
            for other in stock.slots() {
                let it = &mut self.conversations[other];
                let has_this_pace = (has_quick_maps && it.is_talking(now)) == is_quick;
                let is_repeating = it.state == State::Active && !it.has_fallen_silent(now, timers);
                if is_repeating && it.last_map < now && (has_this_pace || now >= it.next_notice) {
                    it.note_map(now, late_entry_ms, timers);
                    due.push(other);
                }
            }
        }
        air.send_maps(bearer, due);
        for &slot in &*due {
            let conversation = &mut self.conversations[slot];
            if conversation.shares_media_port {
                conversation.repeat_talkers(now, air);
            }
        }
    }
}
