//! Repeating Map Group To Bearer messages for handsets that join late (TS 24.380 clause 4.1.3.2).
//!
//! The timer T16 repeats each Map (TS 24.380 clause 10.2). Speech can trigger a repeat sooner: a
//! speech packet that arrives at least `late_entry_ms` after the last Map is preceded by a new Map.
//! The late entry guarantee therefore does not depend on a punctual timer, and costs nothing during
//! silence.
//!
//! With `bundle_maps`, the Maps of several conversations are sent together, as a *bundle*.

use super::conversation::after;
use super::{Actions, State, SubchannelControl};
use crate::clock::Nanos;
use crate::collections::Slot;

/// What has triggered the repeat of a Map.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum MapCause {
    Timer,
    Speech,
}

impl SubchannelControl {
    /// Sends a conversation's Map again. If a bundle is due, the Maps of other conversations on the
    /// bearer go with it.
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
        let bearer = &mut self.bearers[bearer_slot];
        let timers = &self.timers;
        let late_entry_ms = bearer.config.late_entry_ms(timers);
        let speech_triggers_maps = late_entry_ms < timers.map_repeat_ms;
        let is_speech_triggered = speech_triggers_maps && cause == MapCause::Speech;
        let trigger = &mut self.conversations[slot];
        let due = &mut self.due_maps;
        trigger.record_map(now, late_entry_ms, timers);
        due.clear();
        due.push(slot);
        // Maps may be bundled in one datagram (TS 24.380 clause 8.1.1). Those that T16 repeats and
        // those that speech triggers have separate bundle schedules. A new conversation's Map is
        // sent alone until a scheduled bundle includes it, so that no other Map is sent early.
        let next_bundle = &mut bearer.next_bundle[usize::from(is_speech_triggered)];
        if bearer.config.bundle_maps && now >= *next_bundle {
            *next_bundle =
                if is_speech_triggered { after(now, late_entry_ms) } else { trigger.next_repeat };
            for other in bearer.slots() {
                let conversation = &mut self.conversations[other];
                let is_on_speech_schedule = speech_triggers_maps && conversation.is_talking(now);
                let is_on_same_schedule = is_on_speech_schedule == is_speech_triggered;
                let sends_maps = conversation.state == State::Active
                    && !conversation.has_fallen_silent(now, timers);
                let was_just_sent = conversation.last_map >= now;
                let is_due = is_on_same_schedule || now >= conversation.next_repeat;
                if sends_maps && is_due && !was_just_sent {
                    conversation.record_map(now, late_entry_ms, timers);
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
