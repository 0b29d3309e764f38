//! Steers the traffic to the active instance. There are two methods: a command, and a Kubernetes EndpointSlice. Each
//! one that is configured has its own thread, so that it can delay neither the sidecar nor the other method. The thread
//! gets every change of role, in order.

mod command;
mod kubernetes;

pub(super) use command::RoleCommand;
pub(super) use kubernetes::EndpointSlice;

use super::{Cluster, Shared, WarningKind};
use crate::threads::{self, IdleThread, RunningThread, lock};
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, unbounded};
use std::time::Duration;

const UPKEEP_INTERVAL: Duration = Duration::from_secs(2);
const UPKEEP_INTERVAL_AFTER_FAILURE: Duration = Duration::from_millis(500);

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) enum Role {
    /// The instance is sending, as the winner of the election with this epoch.
    Active(u64),
    #[default]
    Standby,
}

impl Role {
    /// An instance is active if it has an epoch.
    pub fn from_epoch(epoch: Option<u64>) -> Self {
        epoch.map_or(Self::Standby, Self::Active)
    }
}

/// What a steering method may ask about the election.
pub(super) trait Leadership {
    /// Asks etcd whether this instance is still the leader in `epoch`.
    fn confirm(&self, epoch: u64) -> Result<bool, String>;
}

/// A method of steering the traffic. Its errors are shown as a warning of the kind `warning_kind`.
pub(super) trait Steering: Send {
    fn warning_kind(&self) -> WarningKind;

    /// Acts on a change of role. `is_superseded` means that the role has changed again since.
    fn change_role(
        &mut self,
        role: Role,
        is_superseded: bool,
        leadership: &dyn Leadership,
    ) -> Result<(), String>;

    /// Does periodic work, every few seconds while the role stays the same. Returns `None` if there is nothing to do.
    fn maintain(
        &mut self,
        _role: Role,
        _leadership: &dyn Leadership,
    ) -> Option<Result<(), String>> {
        None
    }

    /// Stops directing the traffic here, when this instance exits and no other one is active.
    fn withdraw(&mut self) {}
}

enum Message {
    Role(Role),
    Withdraw,
}

/// The queues to the steering threads.
#[derive(Default)]
pub(super) struct RoleQueues {
    role: Role,
    threads: Vec<(Sender<Message>, RunningThread)>,
}

impl RoleQueues {
    pub fn role(&self) -> Role {
        self.role
    }

    /// Passes the role on if it has changed. This never blocks.
    pub fn set_role(&mut self, role: Role) {
        if role == self.role {
            return;
        }
        self.role = role;
        for (queue, _) in &self.threads {
            // A thread ends only once its queue has been dropped.
            let _ = queue.send(Message::Role(role));
        }
    }
}

impl Leadership for Shared {
    fn confirm(&self, epoch: u64) -> Result<bool, String> {
        let view = self
            .read_election()
            .map_err(|error| format!("etcd cannot confirm the election: {error}"))?;
        let election = lock(&self.election);
        Ok(election.session.epoch == Some(epoch)
            && view.write_fence().epoch == epoch
            && view.is_held_by(election.session.lease))
    }
}

impl Shared {
    fn run_steering(
        &self,
        mut steering: Box<dyn Steering>,
        mut role: Role,
        queue: &Receiver<Message>,
    ) {
        let mut wait = Duration::ZERO;
        loop {
            let result = match threads::receive(queue, wait) {
                Ok(Message::Role(new_role)) => {
                    role = new_role;
                    let is_superseded = lock(&self.election).role_queues.role != role;
                    Some(steering.change_role(role, is_superseded, self))
                }
                Err(RecvTimeoutError::Timeout) => steering.maintain(role, self),
                Ok(Message::Withdraw) => return steering.withdraw(),
                Err(RecvTimeoutError::Disconnected) => return,
            };
            wait = match result {
                Some(Err(_)) => UPKEEP_INTERVAL_AFTER_FAILURE,
                _ => UPKEEP_INTERVAL,
            };
            if let Some(result) = result {
                self.set_warning(steering.warning_kind(), result.err());
            }
        }
    }
}

impl Cluster {
    /// Runs `steering` on `thread`. It gets the present role as its first change, so that it undoes whatever a crashed
    /// process has left behind. After a take-over, that is skipped if the old process had the same role.
    pub(super) fn start_steering(&self, steering: Box<dyn Steering>, thread: IdleThread) {
        let (queue, messages) = unbounded();
        let mut election = lock(&self.0.election);
        let role = election.role_queues.role;
        if election.adopted_role != Some(role) {
            let _ = queue.send(Message::Role(role));
        }
        let shared = self.0.clone();
        let running = thread.run(move || shared.run_steering(steering, role, &messages));
        election.role_queues.threads.push((queue, running));
    }

    /// Waits until every change of role has been acted on. Call this before the process exits.
    pub fn finish_steering(&self) {
        let mut election = lock(&self.0.election);
        let threads = std::mem::take(&mut election.role_queues.threads);
        // After a take-over, the session still leads, in the new process.
        let is_vacant =
            !election.session.is_leading() && election.view.is_vacant_for(election.session.lease);
        drop(election);
        for (queue, thread) in threads {
            if is_vacant {
                let _ = queue.send(Message::Withdraw);
            }
            drop(queue);
            thread.join();
        }
    }
}
