//! Counts the packets that were not broadcast on a conversation's bearer.
//!
//! A call counts a packet as forwarded if it reached any destination. Without these counters, a
//! single member on unicast would therefore hide every packet that the bearer's listeners missed.

use crate::clock::{Nanos, SECOND};
use crate::collections::{Slot, Slots};
use crate::config::Name;
use crate::pipeline::DropReason;
use crate::pipeline::status::{DropCounts, nonzero_counts};
use crate::subchannel::Conversation;
use std::collections::BTreeMap;

/// A drop counts as recent for this long.
const RECENT: Nanos = 5 * SECOND;

/// How many packets of one call were not broadcast in one area, for one reason.
pub(crate) struct BroadcastDrop {
    pub call: Name,
    pub area: Name,
    pub reason: DropReason,
    pub packets: u64,
}

#[derive(Default)]
struct ConversationDrops {
    totals: DropCounts,
    /// The time and the reason of the last drop other than [`DropReason::NoSubchannel`].
    last: Option<(Nanos, DropReason)>,
}

#[derive(Default)]
pub(crate) struct BroadcastDrops {
    /// Indexed by the conversation's slot.
    counts: Slots<Box<ConversationDrops>>,
    /// The counts since the last [`Self::take_recent`], by conversation and reason. They leave out
    /// [`DropReason::NoSubchannel`].
    recent: BTreeMap<(Slot, DropReason), BroadcastDrop>,
}

impl BroadcastDrops {
    #[cold]
    pub fn count(&mut self, now: Nanos, conversation: &Conversation, reason: DropReason) {
        // These packets are not meant to be broadcast, so listeners have lost nothing.
        if matches!(reason, DropReason::FloorRequest | DropReason::NoProcedure) {
            return;
        }
        let slot = conversation.slot();
        if self.counts.get(slot).is_none() {
            self.counts.insert(slot, Box::default());
        }
        self.counts[slot].totals[reason as usize] += 1;
        // A missing subchannel has already been reported as an event, and the members get unicast
        // instead.
        if reason != DropReason::NoSubchannel {
            self.counts[slot].last = Some((now, reason));
            let new_entry = || BroadcastDrop {
                call: conversation.setup.call.clone(),
                area: conversation.setup.area.clone(),
                reason,
                packets: 0,
            };
            let recent = self.recent.entry((slot, reason)).or_insert_with(new_entry);
            recent.packets += 1;
        }
    }

    /// Returns how many of a conversation's packets were not broadcast, by reason. This includes
    /// the packets that were lost or shed before they reached the area stage.
    pub fn totals_of(&self, conversation: &Conversation) -> BTreeMap<&'static str, u64> {
        let counts = self.counts.get(conversation.slot());
        let mut counts = counts.map_or_else(DropCounts::default, |counts| counts.totals);
        counts[DropReason::QueueFull as usize] += conversation.setup.shared.lost_in_queue();
        counts[DropReason::Shed as usize] += conversation.setup.shared.shed();
        nonzero_counts(&DropReason::NAMES, &counts)
    }

    /// Returns why a packet was recently dropped, on its way to the bearer or to the members.
    pub fn recent_drop_of(&self, now: Nanos, conversation: &Conversation) -> Option<DropReason> {
        let since = now.saturating_sub(RECENT);
        match self.counts.get(conversation.slot()).and_then(|counts| counts.last) {
            Some((at, reason)) if at > since => Some(reason),
            _ => conversation.setup.unicast_shed.has_risen_since(since).then_some(DropReason::Shed),
        }
    }

    pub fn forget(&mut self, conversation: Slot) {
        self.counts.remove(conversation);
    }

    pub fn take_recent(&mut self) -> Vec<BroadcastDrop> {
        std::mem::take(&mut self.recent).into_values().collect()
    }
}
