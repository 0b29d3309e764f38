//! The conversation timers (TS 24.380 clause 10.2): T15 detects silence, T16 repeats the Map, and
//! T17 repeats the Unmap up to C17 times. Floor control messages are repeated from here too.

use super::conversation::after;
use super::maps::MapCause;
use super::{Actions, State, SubchannelControl, UnmapReason};
use crate::clock::Nanos;
use crate::collections::Slot;
use std::cmp::Reverse;

impl SubchannelControl {
    pub fn next_wakeup(&self) -> Option<Nanos> {
        let timer = self.wakeups.peek().map(|Reverse((at, _))| *at);
        timer.into_iter().chain(self.next_cleanup()).min()
    }

    /// Handles at most `limit` expired timers, and continues at most `limit` clean-ups.
    pub fn handle_timeout(&mut self, now: Nanos, limit: usize, actions: &mut impl Actions) {
        for _ in 0..limit {
            let Some(&Reverse((at, slot))) = self.wakeups.peek() else { break };
            if at > now {
                break;
            }
            self.wakeups.pop();
            // The entry is stale if the conversation has been removed or rescheduled.
            let Some(conversation) = self.conversations.get_mut(slot) else { continue };
            if conversation.wake_at != at {
                continue;
            }
            conversation.wake_at = Nanos::MAX;
            // When T16 expires, the Map is sent again (TS 24.380 clause 10.2).
            if conversation.needs_map(now, &self.timers) {
                self.repeat_map(now, slot, MapCause::Timer, actions);
            }
            self.handle_expired_timers(now, slot, actions);
            self.schedule(slot);
        }
        self.continue_cleanups(now, limit, actions);
        self.admit_waiting(now, actions);
    }

    /// Handles a conversation's expired timers, other than T16.
    fn handle_expired_timers(&mut self, now: Nanos, slot: Slot, actions: &mut impl Actions) {
        let conversation = &mut self.conversations[slot];
        let is_silent = conversation.has_fallen_silent(now, &self.timers);
        match conversation.state {
            // T15 has expired on unicast, so there is no subchannel to unmap.
            State::Waiting | State::Held if is_silent => {
                self.end(slot, UnmapReason::Silence, State::Idle, actions);
            }
            // T15 has expired: stop T16, send the first Unmap and start T17
            // (TS 24.380 clause 10.2).
            State::Active if is_silent => {
                conversation.unmaps_left = self.timers.unmap_repeats;
                self.enter_state(slot, State::Unmapping);
                self.unmap_for_silence(now, slot, actions);
            }
            State::Active if now >= conversation.leaves_for_lack_of_listeners_at() => {
                self.displace(slot, UnmapReason::TooFewListeners, actions);
            }
            State::Active => conversation.repeat_floor_if_due(now, &self.timers, actions),
            // T17 has expired: repeat the Unmap, and count it towards C17 (TS 24.380 clause 10.2).
            State::Unmapping if now >= conversation.next_repeat => {
                conversation.unmaps_left -= 1;
                self.unmap_for_silence(now, slot, actions);
            }
            _ => {}
        }
        self.forget_old_urgency(now, slot, actions);
    }

    /// Sends an Unmap and restarts T17. If that was the last of the C17 repeats, releases the
    /// subchannel, and the conversation becomes `Idle` (TS 24.380 clause 10.2).
    fn unmap_for_silence(&mut self, now: Nanos, slot: Slot, actions: &mut impl Actions) {
        let conversation = &mut self.conversations[slot];
        actions.send_unmap(conversation);
        conversation.next_repeat = after(now, self.timers.unmap_repeat_ms);
        if conversation.unmaps_left == 0 {
            self.end(slot, UnmapReason::Silence, State::Idle, actions);
        }
    }

    /// Adds the conversation's next deadline to the timer queue, unless the conversation already
    /// wakes by then.
    pub(super) fn schedule(&mut self, slot: Slot) {
        let conversation = &mut self.conversations[slot];
        let deadline = conversation.deadline(&self.timers);
        if deadline < conversation.wake_at {
            conversation.wake_at = deadline;
            self.wakeups.push(Reverse((deadline, slot)));
        }
    }
}
