//! Allocation of ROHC context IDs (CIDs) to the talkers of a conversation
//! (TS 24.380 clause 10.4.1).

use super::{Conversation, SubchannelControl};
use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::collections::Slot;
use crate::rohc::{Channel, StaticFields};
use arrayvec::ArrayVec;

/// The maximum number of CIDs per conversation, however many new SSRCs appear.
pub(crate) const MAX_TALKERS: usize = 4;
/// A talker who has been silent for this long has stopped. This is longer than the gap between
/// comfort noise packets.
const STOPPED_AFTER: Nanos = 200 * MILLISECOND;
/// After this much silence, a talker loses its CID, unless it is the conversation's most recent
/// talker.
const RELEASE_CID_AFTER: Nanos = 2 * SECOND;

struct TalkerCid {
    ssrc: u32,
    cid: u16,
}

/// The SSRC and CID of each talker in a conversation.
#[derive(Default)]
pub(crate) struct TalkerCids(ArrayVec<TalkerCid, MAX_TALKERS>);

impl TalkerCids {
    #[inline]
    pub fn cid_of(&self, ssrc: u32) -> Option<u16> {
        self.0.iter().find(|talker| talker.ssrc == ssrc).map(|talker| talker.cid)
    }

    pub fn cids(&self) -> impl ExactSizeIterator<Item = u16> {
        self.0.iter().map(|talker| talker.cid)
    }

    /// Returns the SSRC and CID of each talker.
    pub fn all(&self) -> impl Iterator<Item = (u32, u16)> {
        self.0.iter().map(|talker| (talker.ssrc, talker.cid))
    }

    /// After a take-over, gives a talker the same CID as in the old process. Does nothing if the
    /// conversation already has [`MAX_TALKERS`] CIDs, or if [`Channel::adopt`] refuses the CID.
    pub fn adopt(
        &mut self,
        (ssrc, cid): (u32, u16),
        flow: StaticFields,
        last_sent: Nanos,
        channel: &mut Channel,
    ) {
        if self.0.is_full() {
            return;
        }
        let is_adopted = channel.adopt(cid, flow, last_sent);
        if is_adopted {
            self.0.push(TalkerCid { ssrc, cid });
        }
    }

    /// Allocates a CID to a new talker: a free one, or that of a talker who has stopped.
    fn add(
        &mut self,
        now: Nanos,
        ssrc: u32,
        flow: StaticFields,
        channel: &mut Channel,
    ) -> Option<u16> {
        if self.0.is_full() || !channel.has_free_cid() {
            let since = now.checked_sub(STOPPED_AFTER)?;
            let is_released = self.close_longest_silent(since, channel);
            if !is_released {
                return None;
            }
        }
        let cid = channel.open(flow)?;
        self.0.push(TalkerCid { ssrc, cid });
        Some(cid)
    }

    /// Returns when the talker who has been silent longest last sent a packet.
    fn oldest_last_sent(&self, channel: &Channel) -> Option<Nanos> {
        self.cids().map(|cid| channel.last_sent(cid)).min()
    }

    /// Releases the CID of the talker who has been silent longest, if that talker has sent nothing
    /// after `since`. Returns whether a CID was released.
    fn close_longest_silent(&mut self, since: Nanos, channel: &mut Channel) -> bool {
        let last_sent = |at: &usize| channel.last_sent(self.0[*at].cid);
        let quietest = (0..self.0.len()).min_by_key(last_sent).filter(|at| last_sent(at) <= since);
        let Some(at) = quietest else { return false };
        let talker = self.0.remove(at);
        channel.close(talker.cid);
        true
    }

    /// Releases the CIDs of the talkers who have been silent for [`RELEASE_CID_AFTER`], but keeps
    /// the most recent talker's.
    pub fn close_silent(&mut self, now: Nanos, channel: &mut Channel) {
        while self.0.len() > 1 {
            let Some(since) = now.checked_sub(RELEASE_CID_AFTER) else { break };
            let is_released = self.close_longest_silent(since, channel);
            if !is_released {
                break;
            }
        }
    }

    pub fn close_all(&mut self, channel: &mut Channel) {
        while !self.0.is_empty() {
            self.close_longest_silent(Nanos::MAX, channel);
        }
    }
}

impl SubchannelControl {
    /// Allocates a CID to a new talker, in the ROHC channel of the conversation's bearer.
    ///
    /// If no CID is free, the talker gets the CID of one who has stopped. Failing that, a
    /// conversation that was guaranteed a CID and has none takes one from a conversation that holds
    /// more CIDs than admission guaranteed. Returns `None` if no CID is available.
    pub fn add_talker(
        &mut self,
        now: Nanos,
        slot: Slot,
        ssrc: u32,
        flow: StaticFields,
        channel: &mut Channel,
    ) -> Option<u16> {
        let conversations = &mut self.conversations;
        let mapping = conversations[slot].mapping?;
        let bearer = &mut self.bearers[mapping.bearer];
        let has_stopped = |last_sent| last_sent + STOPPED_AFTER <= now;
        let oldest_last_sent = |slot: Slot| conversations[slot].talkers.oldest_last_sent(channel);
        let is_cid_available =
            channel.has_free_cid() || oldest_last_sent(slot).is_some_and(has_stopped);
        if !is_cid_available {
            // The conversation that gives up a CID.
            let mut donor = None;
            if now >= bearer.next_cid_search {
                let candidates = bearer.slots().filter_map(|other| {
                    oldest_last_sent(other).map(|last_sent| (last_sent, other))
                });
                let (last_sent, other) = candidates.min().unwrap_or((now, slot));
                bearer.next_cid_search = last_sent + STOPPED_AFTER;
                donor = has_stopped(last_sent).then_some(other);
            }
            let lacks_guaranteed_cid = mapping.with_cid && conversations[slot].talkers.0.is_empty();
            if donor.is_none() && lacks_guaranteed_cid {
                let with_spare =
                    bearer.slots().filter(|&other| has_spare_cid(&conversations[other]));
                donor = with_spare.min_by_key(|&other| conversations[other].mapping_order);
            }
            let donor = donor?;
            conversations[donor].talkers.close_longest_silent(Nanos::MAX, channel);
        }
        conversations[slot].talkers.add(now, ssrc, flow, channel)
    }
}

/// Whether the conversation has a spare CID, which means more CIDs than admission guaranteed.
fn has_spare_cid(conversation: &Conversation) -> bool {
    let held = conversation.talkers.cids().len();
    conversation.mapping.is_some_and(|mapping| held > usize::from(mapping.with_cid))
}
