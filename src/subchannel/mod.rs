//! MBMS subchannel control (TS 24.380 10.2): which conversation is on which bearer, and what the
//! handsets are told. It does no I/O: it takes the time as an argument and acts through [`Air`].

mod admission;
mod announcement;
mod control;
mod conversation;
mod holders;
mod lanes;
mod maps;
mod pool;
mod priority;
mod rank;
mod rate;
mod recovery;

pub(crate) use announcement::Announcement;
pub(crate) use control::Control;
pub use conversation::{Order, State};
pub(crate) use lanes::Vacated;
pub(crate) use pool::{Grant, keeps_conversations};
pub(crate) use rank::Rank;
pub use rank::Urgency;
pub(crate) use rate::{Demand, rohc_settings};
pub(crate) use recovery::{Inheritance, Resumed};

use crate::collections::Slot;

/// Why a conversation left its subchannel.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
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
pub(crate) enum Lack {
    Bearer,
    SuitableQci,
    Port,
    Bandwidth,
}

/// What the control module asks of the sending side.
pub(crate) trait Air {
    fn opened(&mut self, conversation: Slot, grant: &Grant);
    fn repriced(&mut self, conversation: Slot, grant: &Grant);
    fn closed(&mut self, conversation: Slot, ending: Ending);
    fn refused(&mut self, conversation: Slot, lack: Lack);
    /// Also when the rest has changed. `ticket` is its place in the order of arrival, and `takens`
    /// are the Floor Taken messages that a later run must repeat.
    fn entered<'a>(
        &mut self,
        conversation: Slot,
        state: State,
        ticket: u64,
        urgency: Urgency,
        takens: impl Iterator<Item = &'a [u8]>,
    );
    /// In as few datagrams as can be.
    fn send_maps(&mut self, bearer: Slot, conversations: &[Slot]);
    fn send_unmap(&mut self, conversation: Slot);
    fn send_paging(&mut self, conversation: Slot);
    fn repeat_floor(&mut self, conversation: Slot, message: &[u8]);
    /// Sends an Unmap that belongs to no present conversation.
    fn unmap_vacated(&mut self, bearer: Slot, place: &Vacated);
    /// Its conversation has left this, though handsets may not have.
    fn vacated(&mut self, bearer: Slot, place: &Vacated);
    /// No handset is left on this.
    fn settled(&mut self, bearer: Slot, place: &Vacated);
}
