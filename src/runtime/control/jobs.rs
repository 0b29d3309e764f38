//! The control thread's main loop, and the jobs that other threads can submit to it.

use super::{Controller, NewProcess};
use crate::config::Config;
use crate::runtime::lifecycle::State;
use crate::runtime::{Edit, Outcome, Refusal, RefusedTransaction};
use crate::threads;
use crossbeam_channel::{Receiver, TryRecvError};

const MAX_TRANSACTIONS_PER_COMMIT: usize = 128;

/// The callback that receives a job's result. It is dropped without being called if the control thread ends first.
pub(in crate::runtime) type Reply<T> = Box<dyn FnOnce(T) + Send>;

pub(in crate::runtime) struct Transaction {
    pub edits: Vec<Edit>,
    pub reply: Reply<Result<Vec<Outcome>, RefusedTransaction>>,
}

pub(in crate::runtime) enum Job {
    Transact(Transaction),
    /// Applies a new version of the configuration file. The reply is the number of objects that changed.
    Reload(Box<Config>, Reply<Result<usize, Refusal>>),
    StepDown(Reply<Result<(), Refusal>>),
    HandOver(Box<dyn NewProcess>, Reply<anyhow::Result<()>>),
    /// Stops the sidecar. The reply is true once it has stopped, or false if a new process has taken over.
    Stop(Reply<Result<bool, Refusal>>),
}

pub(in crate::runtime) struct Inbox {
    pub jobs: Receiver<Job>,
    /// Notified when a host name resolves to a new address.
    pub address_changes: Receiver<()>,
}

impl Controller {
    /// Runs the control thread's loop until the process stops.
    pub fn run(mut self, inbox: Inbox) {
        let cluster_changes = self
            .services
            .cluster
            .as_ref()
            .map_or_else(crossbeam_channel::never, |cluster| cluster.notifications());
        let link_messages = self.links.messages();
        // A job that has been taken from the queue, but has not been run yet.
        let mut next_job = None;
        while self.state().is_running() {
            if next_job.is_none() {
                threads::wait_for_any(
                    &[&inbox.jobs, &inbox.address_changes, &cluster_changes, &link_messages],
                    self.reviews.time_to_next(),
                );
            }
            let is_cluster_notified = cluster_changes.try_recv().is_ok();
            if is_cluster_notified {
                self.follow_cluster();
            }
            self.handle_queued_link_messages();
            let has_new_address = inbox.address_changes.try_recv().is_ok();
            if has_new_address || self.reviews.time_to_next().is_zero() {
                self.review();
            }
            let received = next_job.take().map_or_else(|| inbox.jobs.try_recv(), Ok);
            match received {
                Ok(job) => next_job = self.run_job(job, &inbox.jobs),
                Err(TryRecvError::Empty) => {}
                Err(TryRecvError::Disconnected) => return,
            }
        }
        if self.state() == State::Replaced {
            wait_for_stop(&inbox.jobs);
            // Never return, because dropping and closing anything could disturb the new process.
            threads::sleep(threads::FOREVER);
        }
    }

    /// Runs a job. If the job is a small transaction, further transactions are taken from `queue` to share its commit.
    /// Taking stops at the first job that cannot share the commit. That job is returned, and the caller must run it
    /// next.
    fn run_job(&mut self, job: Job, queue: &Receiver<Job>) -> Option<Job> {
        match job {
            Job::Transact(first) => {
                let mut group = vec![first];
                let mut next_job = None;
                while group[0].can_share_commit() && group.len() < MAX_TRANSACTIONS_PER_COMMIT {
                    match queue.try_recv().ok() {
                        Some(Job::Transact(next)) if next.can_share_commit() => group.push(next),
                        other => {
                            next_job = other;
                            break;
                        }
                    }
                }
                self.transact(group);
                return next_job;
            }
            Job::Reload(config, reply) => {
                self.run_and_reply(reply, |controller| controller.reload(*config))
            }
            Job::StepDown(reply) => self.run_and_reply(reply, Self::step_down),
            Job::HandOver(mut new, reply) => {
                self.run_and_reply(reply, |controller| controller.hand_over(&mut *new))
            }
            Job::Stop(reply) => {
                self.run_and_reply(reply, |controller| controller.stop().map(|()| true))
            }
        }
        None
    }

    /// Runs `work`, publishes the new state, and only then replies, so that the requester's next read sees the change.
    fn run_and_reply<T>(&mut self, reply: Reply<T>, work: impl FnOnce(&mut Self) -> T) {
        let answer = work(self);
        self.publish();
        reply(answer);
    }
}

/// Waits for the stop request after a take-over. Other jobs never get a reply, so that a requested reload stays pending
/// and is passed on to the new process.
fn wait_for_stop(jobs: &Receiver<Job>) {
    loop {
        match threads::receive(jobs, threads::FOREVER) {
            // False tells the requester that a new process has taken over.
            Ok(Job::Stop(reply)) => return reply(Ok(false)),
            // Dropping the job would drop its reply callback, which the requester would see as a refusal.
            Ok(job) => std::mem::forget(job),
            Err(_) => return,
        }
    }
}
