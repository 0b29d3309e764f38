//! What subchannel control asks of the area stage.

use super::{Conversation, VacatedSubchannel};
use crate::clock::Nanos;
use crate::collections::{Slot, Slots};

pub(crate) trait Actions {
    /// For the conversations in `due`, in as few datagrams as can be.
    fn send_maps(&mut self, bearer: Slot, conversations: &mut Slots<Conversation>, due: &[Slot]);
    fn send_unmap(&mut self, conversation: &mut Conversation);
    /// Sends an Unmap that belongs to no present conversation. Returns the octets sent, or `None`
    /// if the bearer's control key has no index left.
    fn unmap_vacated(&mut self, bearer: Slot, vacated: &VacatedSubchannel) -> Option<usize>;
    /// How long the bearer needs, at its GBR, for what it has been given so far.
    fn backlog(&self, bearer: Slot) -> Nanos;
    fn send_paging(&mut self, conversation: &mut Conversation);
    fn repeat_floor(&mut self, conversation: &mut Conversation, message: &[u8]);
    /// Closes its talkers' ROHC contexts, as it leaves its bearer.
    fn free_cids(&mut self, conversation: &mut Conversation);
    /// Tells the server. The conversation has the mapping that it gains or loses.
    fn report(&mut self, conversation: &Conversation, decision: Decision);
}

#[derive(Clone, Copy)]
pub(crate) enum Decision {
    Mapped,
    Unmapped(UnmapReason),
    Refused(MissingResource),
}

/// Why a conversation left its subchannel.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum UnmapReason {
    Silence,
    Released,
    Unicast,
    /// Its bearer was removed or changed, cannot be reached, or no longer has room for it.
    Displaced,
    /// A higher rank has taken its room.
    Preempted,
    Shutdown,
}

/// What a conversation without a subchannel lacks, in the order in which admission asks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum MissingResource {
    Bearer,
    SuitableQci,
    Port,
    Bandwidth,
}
