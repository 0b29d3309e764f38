//! Holding each conversation to the tunnel's MTU, and to the rate at which it was admitted.

use super::Broadcaster;
use super::tunnel::air_time;
use crate::clock::{Nanos, SECOND};
use crate::pipeline::DropReason;
use crate::subchannel::Conversation;

/// How far ahead of its admitted rate a conversation's media may run. Its floor control may run
/// further, so that a flood of media cannot crowd it out.
pub(super) const MEDIA_BURST: Nanos = SECOND;
pub(super) const FLOOR_BURST: Nanos = 3 * SECOND;

/// Which part of a bearer's rate a packet uses.
#[derive(PartialEq)]
pub(super) enum Share {
    /// Its conversation's, which is to be charged for it.
    Own,
    /// What no conversation is using.
    Spare,
}

impl Broadcaster<'_> {
    /// Call this before any ROHC context changes.
    #[inline]
    pub(super) fn police(
        &mut self,
        conversation: &mut Conversation,
        len: usize,
        burst: Nanos,
    ) -> Result<Share, DropReason> {
        let bearer = conversation.mapping().ok_or(DropReason::NoSubchannel)?.bearer;
        let tunnel = &mut self.stage.tunnels[bearer];
        if let Err(sizes) = tunnel.check_size(len) {
            Err(self.oversize(conversation, bearer, sizes))
        } else if !tunnel.has_budget() {
            Ok(Share::Spare)
        } else if conversation.busy_until <= self.now + burst {
            Ok(Share::Own)
        } else if tunnel.can_lend(self.now) {
            Ok(Share::Spare)
        } else {
            Err(tunnel.refuse(DropReason::OverRate))
        }
    }

    /// A tenth of slack covers a codec that is a little over its stated rate.
    pub(super) fn charge(&self, conversation: &mut Conversation, octets: usize) {
        if let Some(mapping) = conversation.mapping() {
            let time = air_time(octets, mapping.bits_per_second * 11 / 10);
            conversation.busy_until = conversation.busy_until.max(self.now) + time;
        }
    }
}
