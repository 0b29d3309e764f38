//! The state and the steps that the old and the new process of a take-over have in common.
//!
//! The JSON form of the types here is part of the versioned take-over protocol, so their fields cannot be renamed.

mod new_process;
mod old_process;

pub(crate) use new_process::OldProcess;
pub(crate) use old_process::NewProcess;

use super::Controller;
use super::events::{EventLog, EventsSnapshot};
use super::open_sockets::PassedSockets;
use crate::cluster::FencingToken;
use crate::config::{Kind, Name};
use crate::pipeline::{Snapshot, srtp_key};
use crate::runtime::Refusal;
use crate::runtime::worker::Request;
use crate::srtp::LedgersSnapshot;
use crate::store::ConversationEntries;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// The state that a new process needs in order to prepare, while the old process still handles the calls.
#[derive(Serialize, Deserialize)]
pub(crate) struct UpgradeState {
    sockets: PassedSockets,
    /// The names of the applied keys, bearers and calls, indexed by kind.
    in_force: [BTreeSet<Name>; 3],
    /// The members that are set aside, as pairs of call name and member name.
    members_aside: BTreeSet<(Name, Name)>,
    announced: AnnouncementDigests,
    /// Whether the old process's configuration file defines any object.
    #[serde(default)]
    has_file_objects: bool,
    /// The reservations of SRTP indexes. `None` if the old process is a standby.
    ledgers: Option<LedgersSnapshot>,
    events: EventsSnapshot,
}

/// Two digests for each bearer: one of its definition in the configuration file, and one of its control key. The new
/// process compares them with its own, to find the bearers whose announcements change.
type AnnouncementDigests = BTreeMap<Name, [Option<u64>; 2]>;

/// The final state, which the new process needs in order to continue from the old process's last packet.
#[derive(Serialize, Deserialize)]
pub(crate) struct LastState {
    pipeline: Arc<Snapshot>,
    ledgers: Option<LedgersSnapshot>,
    /// The entries of the conversation log that have not reached the store yet.
    unwritten: ConversationEntries,
    /// The events since the upgrade state was taken.
    events: EventsSnapshot,
}

impl UpgradeState {
    pub fn is_old_process_active(&self) -> bool {
        self.ledgers.is_some()
    }

    /// Returns the number of applied keys, bearers and calls.
    pub fn object_count(&self) -> usize {
        self.in_force.iter().map(BTreeSet::len).sum()
    }
}

impl Controller {
    fn with_event_log<T: Send + 'static>(
        &self,
        visit: impl FnOnce(&mut EventLog) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        self.services.events.with_log(visit).ok_or(Refusal::Unavailable)
    }

    fn announcement_digests(&self) -> AnnouncementDigests {
        let digest_of = |key: &Name| Some(srtp_key(self.desired.catalog.key(key)?).digest());
        let bearers = self.desired.catalog.bearers().map(|(name, bearer)| {
            let key_digest = bearer.control_key.as_ref().and_then(digest_of);
            let table_digest = self.desired.file.digests.of(Kind::Bearer, name);
            (name.clone(), [table_digest, key_digest])
        });
        bearers.collect()
    }

    pub(super) fn resume_sending(&self, token: FencingToken) {
        self.services.workers.send_to_all(|| Request::StartSending(token));
        if let Some(cluster) = &self.services.cluster {
            cluster.set_sending(true);
        }
    }

    /// Resumes the work that a take-over suspends: sharing the ports and, if this process is active, writing the
    /// conversation log and running the links to BM-SCs and MB-SMFs.
    pub(super) fn resume_upkeep(&mut self) {
        // If the workers do not answer, the watchdog ends the process.
        let _ = self.sockets.take_control_of_ports(&self.desired.catalog, &self.planner);
        if self.state().is_active() {
            self.services.conversation_log.resume();
            self.start_links();
        }
    }
}
