//! Sends RTP on a bearer, with a separate ROHC context for each talker (TS 24.380 clause 10.4.1).

use super::policing::{MEDIA_BURST, Share};
use super::{AreaStage, Broadcaster};
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::pipeline::DropReason;
use crate::pipeline::verdict::Verdict;
use crate::rohc::StaticFields;
use crate::subchannel::{Conversation, SubchannelControl};
use crate::wire::rtp::Rtp;

impl AreaStage {
    /// Prefetches the ROHC context of a conversation's first talker.
    #[inline]
    pub fn prefetch_context(&self, conversation: &Conversation) -> Option<()> {
        let channel = self.tunnels.get(conversation.mapping()?.bearer)?.channel.as_ref()?;
        let cid = conversation.talkers.cids().next()?;
        channel.prefetch(cid);
        Some(())
    }

    /// Prefetches the memory that an IR or a Map needs, if one is due. Call this once the memory
    /// from [`Self::prefetch_context`] has had time to load.
    #[inline]
    pub fn prefetch_refreshes(&self, now: Nanos, conversation: &Conversation) -> Option<()> {
        conversation.prefetch_for_map(now);
        let channel = self.tunnels.get(conversation.mapping()?.bearer)?.channel.as_ref()?;
        let cid = conversation.talkers.cids().next()?;
        channel.prefetch_for_change(now, cid);
        Some(())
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
        let list_len = if rtp.csrc_count() == 0 { 0 } else { 1 + rtp.csrc_count() };
        let conversation = &mut control.conversations[slot];
        let share = self.police(conversation, rtp.bytes().len() + list_len, MEDIA_BURST)?;
        let known = conversation.talkers.cid_of(rtp.ssrc());
        let cid = known.or_else(|| self.add_talker(control, slot, rtp.ssrc()));

        let conversation = &mut control.conversations[slot];
        let mapping = conversation.mapping().ok_or(DropReason::NoSubchannel)?;
        let tunnel = &mut self.stage.tunnels[mapping.bearer];
        let sent = tunnel.send_media(self.now, slot, mapping.media(), cid, rtp, self.out);
        if share == Share::Own {
            self.charge(conversation, sent);
        }
        Ok(())
    }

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
        control.add_talker(self.now, slot, ssrc, flow, tunnel.channel.as_mut()?)
    }
}
