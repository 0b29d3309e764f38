//! Putting floor control on a bearer, under the subchannel's SSRC and the call's key.

use super::Broadcaster;
use super::policing::{FLOOR_BURST, Share};
use crate::pipeline::DropReason;
use crate::pipeline::output::write_rtcp;
use crate::pipeline::verdict::Verdict;
use crate::subchannel::Conversation;
use crate::wire::floor;

impl Broadcaster<'_> {
    pub(super) fn send_floor(
        &mut self,
        conversation: &mut Conversation,
        message: &[u8],
    ) -> Verdict {
        let mapping = *conversation.mapping().ok_or(DropReason::NoSubchannel)?;
        let (key, rtcp) = (conversation.setup.floor_key.as_deref(), &mut self.stage.rtcp);
        rtcp.clear();
        let write = |out: &mut Vec<u8>| floor::write_forwarded(message, mapping.floor_ssrc, out);
        if write_rtcp(key, None, rtcp, write).is_err() {
            return Err(self.key_exhausted(conversation, mapping.bearer, "floor_key_out"));
        }
        let share = self.police(conversation, self.stage.rtcp.len(), FLOOR_BURST)?;
        let sent = self.send_rtcp(mapping.bearer, conversation.slot(), mapping.floor());
        if share == Share::Own {
            self.charge(conversation, sent);
        }
        Ok(())
    }
}
