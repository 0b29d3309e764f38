//! The interface through which subchannel control sends messages to the handsets and events to the
//! server. The pipeline's area stage, which processes a call's packets in each area, implements it.

use super::{Conversation, VacatedSubchannel};
use crate::clock::Nanos;
use crate::collections::{Slot, Slots};

pub(crate) trait Actions {
    /// Sends a Map Group To Bearer message (TS 24.380 clause 8.4.4, or TS 24.380 clause 8.6.4 for
    /// 5G MBS) for each conversation in `due`, in as few datagrams as possible
    /// (TS 24.380 clause 8.1.1).
    fn send_maps(&mut self, bearer: Slot, conversations: &mut Slots<Conversation>, due: &[Slot]);
    /// Sends the conversation's Unmap Group To Bearer message (TS 24.380 clause 8.4.5, or
    /// TS 24.380 clause 8.6.5 for 5G MBS).
    fn send_unmap(&mut self, conversation: &mut Conversation);
    /// Sends an Unmap for a subchannel that its group has already left. Returns the number of
    /// octets sent, or `None` if the bearer's control key has no SRTCP index left.
    fn unmap_vacated(&mut self, bearer: Slot, vacated: &VacatedSubchannel) -> Option<usize>;
    /// Returns how long the bearer still needs, at its GBR, to transmit everything that mb2u has
    /// already sent.
    fn backlog(&self, bearer: Slot) -> Nanos;
    /// Sends Application Paging (TS 24.380 clause 10.2.3.12), which moves the group's handsets to
    /// unicast.
    fn send_paging(&mut self, conversation: &mut Conversation);
    /// Sends a floor control message on the conversation's subchannel again
    /// (TS 24.380 clause 4.1.3).
    fn repeat_floor(&mut self, conversation: &mut Conversation, message: &[u8]);
    /// Closes the ROHC contexts of a conversation's talkers, when the conversation leaves its
    /// bearer.
    fn free_cids(&mut self, conversation: &mut Conversation);
    /// Notifies the server of a decision. For `Mapped` and `Unmapped`, `conversation` has the
    /// mapping that is being added or removed.
    fn report(&mut self, conversation: &Conversation, decision: Decision);
}

/// A change to a conversation that the server is told about.
#[derive(Clone, Copy)]
pub(crate) enum Decision {
    Mapped,
    Unmapped(UnmapReason),
    /// The conversation could not be admitted, and waits on unicast.
    Refused {
        missing: MissingResource,
        /// Whether more capacity would not have helped, because no BM-SC of the area is reachable.
        is_area_unreachable: bool,
    },
    UrgencyChanged(UrgencyCause),
}

/// Why a conversation's urgency changed.
#[derive(Clone, Copy)]
pub(crate) enum UrgencyCause {
    /// The Floor Indicator of a floor control message.
    FloorControl,
    /// The server has set the call's `urgency`.
    Configuration,
    /// The silence timer T15 has expired.
    Silence,
    /// The server has unmapped or removed the conversation.
    Released,
}

/// Why a conversation left its subchannel.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum UnmapReason {
    /// The silence timer T15 has expired.
    Silence,
    /// The server has unmapped or removed the conversation.
    Released,
    /// The server has moved the conversation to unicast.
    Unicast,
    /// The bearer was removed or changed, is unreachable, or no longer has capacity for the
    /// conversation.
    Displaced,
    /// A conversation with a higher pre-emption priority has taken the capacity.
    Preempted,
    /// The hang time had expired, and a talker of equal priority has taken the capacity.
    Yielded,
    /// The area has had fewer listeners than the call's `min_listeners` for some time.
    TooFewListeners,
    Shutdown,
}

/// The resource whose lack keeps a conversation from being admitted. The variants are in the order
/// in which admission checks them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum MissingResource {
    /// The area has fewer listeners than the call's `min_listeners`.
    Listeners,
    /// The area has no active bearer.
    Bearer,
    /// The bearer's QCI is not one that the call accepts.
    SuitableQci,
    /// The bearer has no free subchannel that it may allocate.
    Port,
    /// The conversation would exceed the bearer's GBR.
    Bandwidth,
}
