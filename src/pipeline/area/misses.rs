//! Counting the packets that miss a conversation's bearer.
//!
//! A call counts a packet as forwarded if it went anywhere, so without these counts one unicast
//! member would hide all that the bearer's listeners have lost.

use crate::collections::{Slot, Slots};
use crate::config::Name;
use crate::pipeline::DropReason;
use crate::pipeline::status::{DropCounts, occurred};
use crate::subchannel::Conversation;
use std::collections::BTreeMap;

/// Packets of one call that missed the bearer in one area for one reason.
pub(crate) struct Miss {
    pub call: Name,
    pub area: Name,
    pub reason: DropReason,
    pub packets: u64,
}

#[derive(Default)]
pub(crate) struct Misses {
    /// In each conversation's slot.
    counts: Slots<Box<DropCounts>>,
    /// Those since the last [`Self::take_recent`].
    recent: BTreeMap<(Slot, DropReason), Miss>,
}

impl Misses {
    #[cold]
    pub fn count(&mut self, conversation: &Conversation, reason: DropReason) {
        // The bearer has no procedure for these, so nothing is missing there.
        if matches!(reason, DropReason::FloorRequest | DropReason::NoProcedure) {
            return;
        }
        let slot = conversation.slot();
        if self.counts.get(slot).is_none() {
            self.counts.insert(slot, Box::default());
        }
        self.counts[slot][reason as usize] += 1;
        // A conversation without a subchannel has had its event, and its members get unicast.
        if reason != DropReason::NoSubchannel {
            let first = || Miss {
                call: conversation.setup.call.clone(),
                area: conversation.setup.area.clone(),
                reason,
                packets: 0,
            };
            self.recent.entry((slot, reason)).or_insert_with(first).packets += 1;
        }
    }

    pub fn of(&self, conversation: &Conversation) -> BTreeMap<&'static str, u64> {
        let counts = self.counts.get(conversation.slot());
        let mut counts = counts.map_or_else(DropCounts::default, |counts| **counts);
        counts[DropReason::QueueFull as usize] += conversation.setup.shared.lost_in_queue();
        counts[DropReason::Shed as usize] += conversation.setup.shared.shed();
        occurred(&DropReason::NAMES, &counts)
    }

    pub fn forget(&mut self, conversation: Slot) {
        self.counts.remove(conversation);
    }

    pub fn take_recent(&mut self) -> Vec<Miss> {
        std::mem::take(&mut self.recent).into_values().collect()
    }
}
