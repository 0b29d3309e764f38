//! Enforces the tunnel's MTU, and the rate at which each conversation was admitted.

use super::Broadcaster;
use super::tunnel::transmission_time;
use crate::clock::{Nanos, SECOND};
use crate::pipeline::DropReason;
use crate::subchannel::Conversation;

/// A conversation may send a burst of media that would take this long to transmit at its admitted
/// rate.
pub(super) const MEDIA_BURST: Nanos = SECOND;
/// Like [`MEDIA_BURST`], for floor control. It is larger, so that a flood of media cannot crowd out
/// floor control.
pub(super) const FLOOR_BURST: Nanos = 3 * SECOND;

/// Which part of a bearer's bandwidth a packet uses.
#[derive(PartialEq)]
pub(super) enum Share {
    /// The conversation's admitted rate. The packet must be charged to the conversation.
    Own,
    /// Bandwidth that no conversation is using, or any bandwidth of a bearer without a GBR. The
    /// packet is not charged.
    Spare,
}

impl Broadcaster<'_> {
    /// Checks a packet of `len` bytes against the MTU and the rate limit, and counts the packet if
    /// it is refused. `burst` is [`MEDIA_BURST`] or [`FLOOR_BURST`]. Call this before changing any
    /// ROHC context for the packet.
    #[inline]
    pub(super) fn police(
        &mut self,
        conversation: &mut Conversation,
        len: usize,
        burst: Nanos,
    ) -> Result<Share, DropReason> {
        let bearer = conversation.mapping().ok_or(DropReason::NoSubchannel)?.bearer;
        let tunnel = &mut self.stage.tunnels[bearer];
        if let Err(size_and_mtu) = tunnel.check_size(len) {
            Err(self.report_oversize(conversation, bearer, size_and_mtu))
        } else if !tunnel.has_gbr() {
            // A bearer without a GBR has no rate limit.
            Ok(Share::Spare)
        } else if conversation.busy_until <= self.now + burst {
            Ok(Share::Own)
        } else if tunnel.has_spare_bandwidth(self.now) {
            Ok(Share::Spare)
        } else {
            Err(tunnel.count_refused(DropReason::OverRate))
        }
    }

    /// Charges sent bytes against the conversation's admitted rate. A 10% margin allows for a codec
    /// that slightly exceeds its stated rate.
    pub(super) fn charge(&self, conversation: &mut Conversation, octets: usize) {
        if let Some(mapping) = conversation.mapping() {
            let time = transmission_time(octets, mapping.bits_per_second * 11 / 10);
            conversation.busy_until = conversation.busy_until.max(self.now) + time;
        }
    }
}
