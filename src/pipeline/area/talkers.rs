//! Which CID each talker of a conversation has.

use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::rohc::{Channel, StaticFields};
use arrayvec::ArrayVec;

/// Ever-new SSRCs can hold no more CIDs than this.
const MOST_TALKERS: usize = 4;
/// Longer than the gap between comfort noise packets: such a talker has stopped.
pub(crate) const STOPPED: Nanos = 200 * MILLISECOND;
/// After this, a talker other than the latest gives its CID back.
const GONE: Nanos = 2 * SECOND;

/// SSRCs and their CIDs.
#[derive(Default)]
pub(crate) struct Talkers(ArrayVec<(u32, u16), MOST_TALKERS>);

impl Talkers {
    #[inline]
    pub fn cid_of(&self, ssrc: u32) -> Option<u16> {
        self.0.iter().find(|talker| talker.0 == ssrc).map(|talker| talker.1)
    }

    pub fn cids(&self) -> impl ExactSizeIterator<Item = u16> {
        self.0.iter().map(|talker| talker.1)
    }

    /// Finds a new talker a free CID, or that of a talker who has stopped.
    pub fn add(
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
    pub fn quietest(&self, channel: &Channel) -> Option<Nanos> {
        self.cids().map(|cid| channel.last_sent(cid)).min()
    }

    /// Gives back the CID of the quietest talker, if it has sent nothing after `since`.
    pub fn close_quietest(&mut self, since: Nanos, channel: &mut Channel) -> bool {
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
