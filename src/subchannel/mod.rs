//! MBMS subchannel control (TS 24.380 clause 10.2): decides which conversation uses which bearer,
//! and which control messages are sent to the handsets. This module does no I/O. It takes the time
//! as an argument and acts through [`Actions`].

mod actions;
mod admission;
mod allocator;
mod announcement;
mod audience;
mod bearer;
mod capacity;
mod changes;
mod cids;
mod cleanup;
mod control;
mod conversation;
mod floor_holders;
mod hang_time;
mod layout;
mod maps;
mod placement;
mod planning;
mod preemption;
mod priority;
mod queue;
mod rate;
mod recovery;
mod reservation;
mod saved;
mod snapshot;
mod state;
mod subchannel_set;
mod timers;

pub use crate::config::Urgency;
pub(crate) use actions::{Actions, Decision, MissingResource, UnmapReason, UrgencyCause};
pub(crate) use allocator::VacatedSubchannel;
pub(crate) use announcement::Announcement;
pub(crate) use audience::Audience;
pub(crate) use bearer::{Mapping, keeps_conversations};
pub(crate) use capacity::{Capacity, Scenario};
pub(crate) use cids::{MAX_TALKERS, TalkerCids};
pub(crate) use control::SubchannelControl;
pub(crate) use conversation::{Conversation, ConversationSetup};
pub(crate) use planning::{Alternative, CallsOfArea, Estimate, KeyOverheads};
pub(crate) use priority::PreemptionPriority;
pub(crate) use rate::{Breakdown, Demand, Part, rohc_settings};
pub(crate) use recovery::{RecoveredBearer, RecoveredConversation};
pub(crate) use reservation::LogPosition;
pub(crate) use saved::{LogEntry, Saved, SavedConversation, SavedReservation};
pub(crate) use snapshot::ControlSnapshot;
pub use state::{Order, State};
pub(crate) use state::{SharedState, TmgiTag, UnicastShed};
