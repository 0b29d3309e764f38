//! The handle through which other threads use a running sidecar. Changes become jobs for the control thread. Reads are
//! answered by the workers, or from the *view*, which is the snapshot of the state that the control thread publishes.

use super::control::{EventLog, Job, KernelDrops, NewProcess, Transaction};
use super::io::XdpControl;
use super::lifecycle::State;
use super::view::{PublishedView, View};
use super::worker::Request;
use super::workers::Workers;
use super::{ClockAndSeed, Edit, Outcome, Refusal, RefusedTransaction, Resolver, Tapped};
use crate::cluster::{Cluster, Fence};
use crate::config::{Config, Name, Problem};
use crate::history::{History, RunEnding, Time};
use crate::pipeline::{BroadcastDrop, CallStatus};
use crate::srtp::Ledgers;
use crate::threads::{self, lock};
use crossbeam_channel::{Sender, bounded};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use tokio::sync::watch;

#[derive(Clone)]
pub(crate) struct Handle {
    pub(super) shared: Arc<Shared>,
    pub resolver: Resolver,
    pub events: watch::Receiver<EventLog>,
    pub history: History,
    pub clock_and_seed: ClockAndSeed,
    /// When this process started.
    pub started: Time,
}

pub(super) struct Shared {
    pub jobs: Sender<Job>,
    pub view: PublishedView,
    pub workers: Workers,
    pub cluster: Option<Cluster>,
    pub fence: Fence,
    pub ledgers: Ledgers,
    pub kernel_drops: KernelDrops,
    pub xdp: Option<XdpControl>,
    /// Set as soon as a stop is requested, even if the control thread is still busy.
    pub is_stopping: AtomicBool,
    pub problems: Mutex<Problems>,
}

/// Problems that threads other than the control thread have found. The status reports them.
#[derive(Clone, Default)]
pub(super) struct Problems {
    /// Why the configuration file was refused at the last reload.
    pub reload: Option<String>,
    /// Why the metrics address or the API address is not open, by the name of that address's setting.
    pub addresses: BTreeMap<&'static str, Problem>,
}

impl Handle {
    pub fn view(&self) -> Arc<View> {
        self.shared.view.latest()
    }

    pub fn cluster_name(&self) -> Option<Name> {
        self.shared.cluster.as_ref().map(|cluster| cluster.name().clone())
    }

    /// Whether this instance is active and its fencing token is still valid. `view` alone may be out of date, because
    /// the token can be withdrawn while the control thread is busy.
    pub(super) fn is_active(&self, view: &View) -> bool {
        view.state.is_active()
            && view.state.token().is_some_and(|token| self.shared.fence.admits(token))
    }

    /// Returns a one-word reason why the sidecar is not ready for traffic, or `None` if it is ready.
    pub fn not_ready_reason(&self) -> Option<&'static str> {
        if self.shared.is_stopping.load(Relaxed) {
            Some("stopping")
        } else if self.is_active(&self.view()) {
            None
        } else {
            Some("standby")
        }
    }

    /// Returns a one-word reason why the other instances of a cluster cannot rely on this one, or `None` if they can.
    pub fn unavailable_reason(&self) -> Option<&'static str> {
        match &self.shared.cluster {
            Some(cluster) if !self.shared.is_stopping.load(Relaxed) => {
                cluster.unavailable_reason(self.is_active(&self.view()))
            }
            _ => self.not_ready_reason(),
        }
    }

    /// Waits until `on_role_change` and `kubernetes_service` have acted on every change of role.
    pub fn finish_steering(&self) {
        if let Some(cluster) = &self.shared.cluster {
            cluster.finish_steering();
        }
    }

    pub fn set_reload_error(&self, error: Option<String>) {
        lock(&self.shared.problems).reload = error;
    }

    pub fn set_address_problem(&self, key: &'static str, problem: Option<Problem>) {
        let addresses = &mut lock(&self.shared.problems).addresses;
        match problem {
            Some(problem) => addresses.insert(key, problem),
            None => addresses.remove(key),
        };
    }

    /// Queues a job for the control thread. After a stop, the job and its reply callback are dropped.
    fn submit(&self, job: Job) {
        let _ = self.shared.jobs.send(job);
    }

    /// Builds a job around a reply callback, queues the job, and blocks until the control thread replies.
    fn submit_and_wait<T: Send + 'static>(
        &self,
        make_job: impl FnOnce(Box<dyn FnOnce(T) + Send>) -> Job,
    ) -> Result<T, Refusal> {
        let (reply, answer) = bounded(1);
        let job = make_job(Box::new(move |value| _ = reply.send(value)));
        self.submit(job);
        threads::receive(&answer, threads::FOREVER).map_err(|_| Refusal::Unavailable)
    }

    /// Applies all of the edits or none. If the sidecar has stopped, `reply` is dropped without being called.
    pub fn transact(
        &self,
        edits: Vec<Edit>,
        reply: impl FnOnce(Result<Vec<Outcome>, RefusedTransaction>) + Send + 'static,
    ) {
        self.submit(Job::Transact(Transaction { edits, reply: Box::new(reply) }));
    }

    /// Asks this instance to step down. On success, `reply` is called once another instance has been elected.
    pub fn step_down(&self, reply: impl FnOnce(Result<(), Refusal>) + Send + 'static) {
        self.submit(Job::StepDown(Box::new(reply)));
    }

    /// Waits briefly for the first DNS answers for the BM-SC host names in `config`.
    pub fn await_host_lookups(&self, config: &Config) {
        let hosts = config.catalog.bearers().filter_map(|(_, bearer)| bearer.named_host().cloned());
        self.resolver.await_all(&Vec::from_iter(hosts));
    }

    /// Applies a new version of the configuration file, and returns how many objects changed.
    pub fn reload(&self, config: Config) -> Result<usize, Refusal> {
        self.await_host_lookups(&config);
        self.submit_and_wait(|reply| Job::Reload(Box::new(config), reply))?
    }

    /// Hands over to a new process. After success, this process must not touch the store or the sockets again.
    pub fn hand_over(&self, new: Box<dyn NewProcess>) -> anyhow::Result<()> {
        self.submit_and_wait(|reply| Job::HandOver(new, reply))?
    }

    /// Stops the sidecar, and returns true. If a new process has taken over, this returns false and leaves the workers
    /// and the store untouched.
    pub(super) fn stop(&self) -> Result<bool, Refusal> {
        self.shared.is_stopping.store(true, Relaxed);
        self.submit_and_wait(Job::Stop)?
    }

    /// Stores the bursts that were in progress when a new process took over. That process records the rest of them.
    pub fn close_history_after_take_over(&self) {
        // If a worker does not answer, only the last half second of its bursts is lost.
        let _ = self.ask_workers(|_, done| Some(Request::FinishBursts(done)));
        self.history.close(RunEnding::TakenOver);
    }

    /// Like [`Workers::ask`], but fails at once if the sidecar has stopped.
    pub(super) fn ask_workers<T>(
        &self,
        request: impl FnMut(usize, Sender<T>) -> Option<Request>,
    ) -> Result<Vec<T>, Refusal> {
        match self.view().state {
            State::Stopped => Err(Refusal::Unavailable),
            _ => self.shared.workers.ask(request),
        }
    }

    pub fn call_status(&self, name: &Name) -> Result<CallStatus, Refusal> {
        let view = self.view();
        // Refuse the request if the call does not exist or is set aside.
        view.desired.call(name)?;
        if !view.state.has_open_ports() {
            return Ok(CallStatus::default());
        }
        let per_worker = self.ask_workers(|worker, reply| {
            // A call may be spread over several workers. Only the workers that have a part of it are asked.
            let parts = view.placement.parts_of(name, worker)?;
            Some(Request::ReportCall(parts, reply))
        })?;
        Ok(per_worker.into_iter().fold(CallStatus::default(), CallStatus::merge))
    }

    /// Returns the counts of packets that were not broadcast, by call, area and reason, and resets them.
    pub fn take_broadcast_drops(&self) -> Result<Vec<BroadcastDrop>, Refusal> {
        let per_worker = self.ask_workers(|_, reply| Some(Request::TakeBroadcastDrops(reply)))?;
        Ok(per_worker.into_iter().flatten().collect())
    }

    /// Starts copying a bearer's datagrams to `tap`, and returns the BM-SC's address.
    pub fn tap(
        &self,
        name: &Name,
        tap: tokio::sync::mpsc::Sender<Tapped>,
    ) -> Result<SocketAddr, Refusal> {
        let view = self.view();
        let bearer = view.active_bearer(name)?;
        let not_found = || Refusal::NotFound("bearer", name.clone());
        let bmsc = bearer.tunnel().ok_or_else(not_found)?;
        let location = view.placement.bearer(name).ok_or_else(not_found)?;
        let request = Request::Tap { slot: location.slot, name: name.clone(), bmsc, tap };
        self.shared.workers.send_to(location.worker, request);
        Ok(bmsc)
    }
}
