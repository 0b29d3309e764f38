//! Sends floor control messages on a bearer (TS 24.380 clause 6.4.2). Each message gets the
//! subchannel's floor control SSRC (TS 24.380 clause 10.2.1). If the call has a `floor_key_out`,
//! the message is encrypted with that key (TS 24.380 clause 13.1).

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
        let key = conversation.setup.floor_key.as_deref();
        let rtcp = &mut self.stage.rtcp;
        rtcp.clear();
        let write = |out: &mut Vec<u8>| floor::write_forwarded(message, mapping.floor_ssrc, out);
        let written = write_rtcp(key, None, rtcp, write);
        if written.is_err() {
            return Err(self.report_key_exhausted(conversation, mapping.bearer, "floor_key_out"));
        }
        let share = self.police(conversation, self.stage.rtcp.len(), FLOOR_BURST)?;
        let octets_sent = self.send_rtcp(mapping.bearer, conversation.slot(), mapping.floor());
        if let Some(packet) = self.out.packets.last_mut().filter(|_| octets_sent > 0) {
            packet.is_floor_control = true;
        }
        if share == Share::Own {
            self.charge(conversation, octets_sent);
        }
        Ok(())
    }
}
