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
/// After this much silence, any talker but the most recent one releases its CID.
const RELEASE_CID_AFTER: Nanos = 2 * SECOND;

/// The SSRC and CID of each talker in a conversation.
#[derive(Default)]
pub(crate) struct TalkerCids(ArrayVec<(u32, u16), MAX_TALKERS>);

impl TalkerCids {
    #[inline]
    pub fn cid_of(&self, ssrc: u32) -> Option<u16> {
        self.0.iter().find(|talker| talker.0 == ssrc).map(|talker| talker.1)
    }

    pub fn cids(&self) -> impl ExactSizeIterator<Item = u16> {
        self.0.iter().map(|talker| talker.1)
    }

    pub fn all(&self) -> impl Iterator<Item = (u32, u16)> {
        self.0.iter().copied()
    }

    /// See [`Channel::adopt`].
    pub fn adopt(
        &mut self,
        talker: (u32, u16),
        flow: StaticFields,
        last_sent: Nanos,
        channel: &mut Channel,
    ) {
        if !self.0.is_full() && channel.adopt(talker.1, flow, last_sent) {
            self.0.push(talker);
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
            if !self.close_quietest(since, channel) {
                return None;
            }
        }
        let cid = channel.open(flow)?;
        self.0.push((ssrc, cid));
        Some(cid)
    }

    /// Returns when the talker who has been silent longest last sent a packet.
    fn quietest(&self, channel: &Channel) -> Option<Nanos> {
        self.cids().map(|cid| channel.last_sent(cid)).min()
    }

    /// Releases the CID of the talker who has been silent longest, if that talker has sent nothing
    /// after `since`. Returns whether a CID was released.
    fn close_quietest(&mut self, since: Nanos, channel: &mut Channel) -> bool {
        let last_sent = |at: &usize| channel.last_sent(self.0[*at].1);
        let quietest = (0..self.0.len()).min_by_key(last_sent).filter(|at| last_sent(at) <= since);
        let Some(at) = quietest else { return false };
        let (_, cid) = self.0.remove(at);
        channel.close(cid);
        true
    }

    pub fn close_silent(&mut self, now: Nanos, channel: &mut Channel) {
        while self.0.len() > 1 {
            let Some(since) = now.checked_sub(RELEASE_CID_AFTER) else { break };
            if !self.close_quietest(since, channel) {
                break;
            }
        }
    }

    pub fn close_all(&mut self, channel: &mut Channel) {
        while self.close_quietest(Nanos::MAX, channel) {}
    }
}

impl SubchannelControl {
    /// Allocates a CID to a new talker, in the ROHC channel of the conversation's bearer.
    ///
    /// If no CID is free, the talker gets the CID of one who has stopped. A conversation that was
    /// admitted with a CID may also take one from a conversation that holds more than it was
    /// guaranteed.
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
        let quietest = |slot: Slot| conversations[slot].talkers.quietest(channel);
        if !channel.has_free_cid() && !quietest(slot).is_some_and(has_stopped) {
            let mut lender = None;
            if now >= bearer.next_cid_search {
                let all = bearer.slots().filter_map(|other| Some((quietest(other)?, other)));
                let (last_sent, other) = all.min().unwrap_or((now, slot));
                bearer.next_cid_search = last_sent + STOPPED_AFTER;
                lender = has_stopped(last_sent).then_some(other);
            }
            if lender.is_none() && mapping.with_cid && quietest(slot).is_none() {
                let lenders = bearer.slots().filter(|&other| has_spare_cid(&conversations[other]));
                lender = lenders.min_by_key(|&other| conversations[other].mapped_as);
            }
            conversations[lender?].talkers.close_quietest(Nanos::MAX, channel);
        }
        conversations[slot].talkers.add(now, ssrc, flow, channel)
    }
}

/// Whether the conversation holds more CIDs than admission guaranteed it.
fn has_spare_cid(conversation: &Conversation) -> bool {
    let held = conversation.talkers.cids().len();
    conversation.mapping.is_some_and(|mapping| held > usize::from(mapping.with_cid))
}
