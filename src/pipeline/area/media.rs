//! Sends RTP on a bearer, with a separate ROHC context for each talker (TS 24.380 clause 10.4.1).

use super::policing::{MEDIA_BURST, Share};
use super::{AreaStage, Broadcaster};
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::pipeline::DropReason;
use crate::pipeline::verdict::Verdict;
use crate::rohc::{Channel, StaticFields};
use crate::subchannel::{Conversation, SubchannelControl};
use crate::wire::rtp::Rtp;

impl AreaStage {
    /// Returns the ROHC channel of a conversation's bearer, and the CID of its first talker.
    #[inline]
    fn first_talker(&self, conversation: &Conversation) -> Option<(&Channel, u16)> {
        let mapping = conversation.mapping()?;
        let tunnel = self.tunnels.get(mapping.bearer)?;
        let channel = tunnel.channel.as_ref()?;
        let cid = conversation.talkers.cids().next()?;
        Some((channel, cid))
    }

    /// Prefetches the ROHC context of a conversation's first talker.
    #[inline]
    pub fn prefetch_context(&self, conversation: &Conversation) {
        if let Some((channel, cid)) = self.first_talker(conversation) {
            channel.prefetch(cid);
        }
    }

    /// Prefetches the memory that a ROHC IR packet or a Map needs, if one is due. Call this once
    /// the memory from [`Self::prefetch_context`] has had time to reach the cache.
    #[inline]
    pub fn prefetch_refreshes(&self, now: Nanos, conversation: &Conversation) {
        conversation.prefetch_for_map(now);
        if let Some((channel, cid)) = self.first_talker(conversation) {
            channel.prefetch_for_change(now, cid);
        }
    }
}

impl Broadcaster<'_> {
    #[inline]
    pub(super) fn send_media(
        &mut self,
        control: &mut SubchannelControl,
        slot: Slot,
        rtp: Rtp,
    ) -> Verdict {
        // Allow for the worst case: an IR carries the CSRC list, with an index for each CSRC.
        let csrc_list_overhead = if rtp.csrc_count() == 0 { 0 } else { 1 + rtp.csrc_count() };
        let conversation = &mut control.conversations[slot];
        let share =
            self.police(conversation, rtp.bytes().len() + csrc_list_overhead, MEDIA_BURST)?;
        let mut cid = conversation.talkers.cid_of(rtp.ssrc());
        if cid.is_none() {
            cid = self.add_talker(control, slot, rtp.ssrc());
        }

        let conversation = &mut control.conversations[slot];
        let mapping = conversation.mapping().ok_or(DropReason::NoSubchannel)?;
        let tunnel = &mut self.stage.tunnels[mapping.bearer];
        let octets_sent = tunnel.send_media(self.now, slot, mapping.media(), cid, rtp, self.out);
        if share == Share::Own {
            self.charge(conversation, octets_sent);
        }
        Ok(())
    }

    /// Allocates a CID for a new talker. Returns `None` if no CID is available, or if the bearer
    /// does not use ROHC.
    #[cold]
    fn add_talker(
        &mut self,
        control: &mut SubchannelControl,
        slot: Slot,
        ssrc: u32,
    ) -> Option<u16> {
        let mapping = control.conversations[slot].mapping()?;
        let tunnel = &mut self.stage.tunnels[mapping.bearer];
        let flow = StaticFields::new(tunnel.inner_source(mapping.media()), mapping.media(), ssrc);
        let channel = tunnel.channel.as_mut()?;
        control.add_talker(self.now, slot, ssrc, flow, channel)
    }
}
