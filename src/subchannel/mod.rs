//! MBMS subchannel control (TS 24.380 clause 10.2): decides which conversation uses which bearer,
//! and which control messages are sent to the handsets. This module does no I/O. It takes the time
//! as an argument and acts through [`Actions`].

mod actions;
mod admission;
mod allocator;
mod announcement;
mod bearer;
mod changes;
mod cids;
mod cleanup;
mod control;
mod conversation;
mod floor_holders;
mod layout;
mod maps;
mod preemption;
mod preemption_priority;
mod rate;
mod recovery;
mod reservation;
mod saved;
mod snapshot;
mod state;
mod subchannel_set;
mod timers;

pub(crate) use actions::{Actions, Decision, MissingResource, UnmapReason};
pub(crate) use allocator::VacatedSubchannel;
pub(crate) use announcement::Announcement;
pub(crate) use bearer::{Mapping, keeps_conversations};
pub(crate) use cids::{MAX_TALKERS, TalkerCids};
pub(crate) use control::SubchannelControl;
pub(crate) use conversation::{Conversation, ConversationSetup};
pub(crate) use preemption_priority::PreemptionPriority;
pub use preemption_priority::Urgency;
pub(crate) use rate::{Demand, rohc_settings};
pub(crate) use recovery::{RecoveredBearer, RecoveredConversation};
pub(crate) use reservation::LogPosition;
pub(crate) use saved::{LogEntry, Saved, SavedConversation, SavedReservation};
pub(crate) use snapshot::ControlSnapshot;
pub use state::{Order, State};
pub(crate) use state::{SharedState, TmgiTag};
