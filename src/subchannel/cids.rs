//! Which CID each talker of a conversation has.

use super::{Conversation, SubchannelControl};
use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::collections::Slot;
use crate::rohc::{Channel, StaticFields};
use arrayvec::ArrayVec;

/// Ever-new SSRCs can hold no more CIDs than this.
pub(crate) const MOST_TALKERS: usize = 4;
/// Longer than the gap between comfort noise packets: such a talker has stopped.
const STOPPED: Nanos = 200 * MILLISECOND;
/// After this, a talker other than the latest gives its CID back.
const GONE: Nanos = 2 * SECOND;

/// SSRCs and their CIDs.
#[derive(Default)]
pub(crate) struct TalkerCids(ArrayVec<(u32, u16), MOST_TALKERS>);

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

    /// Finds a new talker a free CID, or that of a talker who has stopped.
    fn add(
        &mut self,
        now: Nanos,
        ssrc: u32,
        flow: StaticFields,
        channel: &mut Channel,
    ) -> Option<u16> {
        if self.0.is_full() || !channel.has_free_cid() {
            self.close_quietest(now.checked_sub(STOPPED)?, channel).then_some(())?;
        }
        let cid = channel.open(flow)?;
        self.0.push((ssrc, cid));
        Some(cid)
    }

    /// When the quietest talker last sent.
    fn quietest(&self, channel: &Channel) -> Option<Nanos> {
        self.cids().map(|cid| channel.last_sent(cid)).min()
    }

    /// Gives back the CID of the quietest talker, if it has sent nothing after `since`.
    fn close_quietest(&mut self, since: Nanos, channel: &mut Channel) -> bool {
        let last_sent = |at: &usize| channel.last_sent(self.0[*at].1);
        let quietest = (0..self.0.len()).min_by_key(last_sent).filter(|at| last_sent(at) <= since);
        quietest.map(|at| channel.close(self.0.remove(at).1)).is_some()
    }

    pub fn close_those_gone(&mut self, now: Nanos, channel: &mut Channel) {
        while self.0.len() > 1
            && now.checked_sub(GONE).is_some_and(|since| self.close_quietest(since, channel))
        {
        }
    }

    pub fn close_all(&mut self, channel: &mut Channel) {
        while self.close_quietest(Nanos::MAX, channel) {}
    }
}

impl SubchannelControl {
    /// Finds a new talker a CID in the channel of its conversation's bearer.
    ///
    /// With none free, it gets that of a talker who has stopped. A conversation that was admitted
    /// with a CID may also take one from those who were not.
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
        let has_stopped = |last_sent| last_sent + STOPPED <= now;
        let quietest = |slot: Slot| conversations[slot].talkers.quietest(channel);
        if !channel.has_free_cid() && !quietest(slot).is_some_and(has_stopped) {
            let mut lender = None;
            if now >= bearer.next_cid_search {
                let all = bearer.slots().filter_map(|other| Some((quietest(other)?, other)));
                let (last_sent, other) = all.min().unwrap_or((now, slot));
                bearer.next_cid_search = last_sent + STOPPED;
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

/// Whether it holds a CID beyond the one that admission may have promised it.
fn has_spare_cid(conversation: &Conversation) -> bool {
    let held = conversation.talkers.cids().len();
    conversation.mapping.is_some_and(|mapping| held > usize::from(mapping.with_cid))
}
