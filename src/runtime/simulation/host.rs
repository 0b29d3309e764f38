//! A simulated host, its supervisor, and the sidecar processes that run on it.

use super::deployment::Deployment;
use super::device::{Inbox, SimulatedDevice};
use super::disk::SimulatedDisk;
use super::etcd_link::{EtcdLink, LinkFaults};
use super::{random_milliseconds, trace};
use crate::cluster::{Cluster, FencingToken, HealthProbe};
use crate::config::Config;
use crate::runtime::control::Connectors;
use crate::runtime::process::{Platform, Process};
use crate::runtime::worker::{Mailbox, Worker, WorkerSetup};
use crate::runtime::{Handle, OldProcessInfo};
use crate::threads::simulated::{self, ProcessId};
use crate::threads::{self, lock};
use anyhow::Result;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub struct Host {
    pub site: usize,
    pub name: String,
    pub disk: SimulatedDisk,
    pub etcd_faults: Mutex<LinkFaults>,
    /// Until this time, the MCPTT server on this host fails its health checks.
    pub server_down_until: Mutex<Duration>,
    pub inbox: Inbox,
    /// The running processes, oldest first. There are two during a take-over.
    processes: Mutex<Vec<Arc<SimulatedProcess>>>,
}

pub struct SimulatedProcess {
    pub id: ProcessId,
    pub host: Arc<Host>,
    is_alive: AtomicBool,
    /// Set from when the process starts to serve its API until it ends.
    handle: Mutex<Option<Handle>>,
}

impl Host {
    pub fn new(site: usize, index: usize) -> Self {
        Self {
            site,
            name: format!("{site}{}", char::from(b'a' + index as u8)),
            disk: SimulatedDisk::default(),
            etcd_faults: Mutex::default(),
            server_down_until: Mutex::default(),
            inbox: Inbox::default(),
            processes: Mutex::default(),
        }
    }

    pub fn processes(&self) -> Vec<Arc<SimulatedProcess>> {
        lock(&self.processes).clone()
    }

    /// Returns the newest process that is serving the API.
    pub fn serving(&self) -> Option<Arc<SimulatedProcess>> {
        lock(&self.processes).iter().rfind(|process| lock(&process.handle).is_some()).cloned()
    }

    /// Runs `main` in a new process. The process exits if `main` fails.
    pub fn spawn(
        self: &Arc<Self>,
        main: impl FnOnce(&Arc<SimulatedProcess>) -> Result<Handle> + 'static,
    ) -> Arc<SimulatedProcess> {
        let id = simulated::start_process("idle", || {});
        let process =
            SimulatedProcess { id, host: self.clone(), is_alive: true.into(), handle: None.into() };
        let process = Arc::new(process);
        lock(&self.processes).push(process.clone());
        let own = process.clone();
        simulated::start_thread_in(id, "main", move || match main(&own) {
            Ok(handle) if own.is_alive() => {
                trace(format!("{} serves", own.host.name));
                *lock(&own.handle) = Some(handle);
            }
            Ok(_) => {}
            Err(error) => {
                trace(format!("{} cannot start: {error:#}", own.host.name));
                own.exit();
            }
        });
        process
    }

    /// Starts a supervisor, which starts the sidecar whenever no process is running on this host.
    pub fn supervise(self: &Arc<Self>, deployment: &Arc<Deployment>) {
        let host = self.clone();
        let deployment = deployment.clone();
        simulated::start_process("supervisor", move || {
            loop {
                simulated::wait_for(threads::FOREVER, || {
                    lock(&host.processes).is_empty().then_some(())
                });
                simulated::sleep(random_milliseconds(1..800));
                let deployment = deployment.clone();
                host.spawn(move |process| {
                    let (assembled, config) = process.assemble(&deployment, None)?;
                    Ok(assembled.start(config)?.handle)
                });
            }
        });
    }

    /// Crashes the host: its processes end, and its shared memory and some of its unsynced writes are lost.
    pub fn crash(&self) {
        for process in self.processes() {
            process.exit();
        }
        self.disk.crash();
    }
}

/// The health check of the MCPTT server on a host.
struct ServerProbe(Arc<Host>);

impl HealthProbe for ServerProbe {
    fn probe(&mut self) -> Result<(), String> {
        let is_down = simulated::time() < *lock(&self.0.server_down_until);
        if is_down { Err("the simulated server is down".into()) } else { Ok(()) }
    }
}

/// Breaks the reference cycle between the hosts and their processes.
impl Drop for Deployment {
    fn drop(&mut self) {
        for host in self.hosts() {
            lock(&host.processes).clear();
        }
    }
}

impl SimulatedProcess {
    pub fn is_alive(&self) -> bool {
        self.is_alive.load(Relaxed)
    }

    /// Whether the process has been asked to stop. It may finish other work first, such as a take-over.
    pub fn is_stopping(&self) -> bool {
        self.handle().shared.is_stopping.load(Relaxed)
    }

    pub fn handle(&self) -> Handle {
        lock(&self.handle).clone().expect("the process serves its API")
    }

    /// Returns the process's fencing token, if the process reports that it is ready.
    pub fn token(&self) -> Option<FencingToken> {
        let handle = lock(&self.handle);
        let ready = handle.as_ref().filter(|handle| handle.not_ready_reason().is_none())?;
        ready.view().state.token()
    }

    /// Ends the process at once. Nothing that it does afterwards is visible to other processes.
    pub fn exit(&self) {
        let was_alive = self.is_alive.swap(false, Relaxed);
        if !was_alive {
            return;
        }
        simulated::kill(self.id);
        let handle = lock(&self.handle).take();
        // The handle is dropped only after its lock has been released.
        drop(handle);
        let mut processes = lock(&self.host.processes);
        processes.retain(|process| process.id != self.id);
        if processes.is_empty() {
            self.host.inbox.clear();
        }
    }

    pub(super) fn assemble(
        self: &Arc<Self>,
        deployment: &Arc<Deployment>,
        old: Option<OldProcessInfo>,
    ) -> Result<(Process, Config)> {
        let config = deployment.sites[self.host.site].config(deployment, &self.host);
        let link = || Box::new(EtcdLink::new(deployment, &self.host));
        let cluster = config
            .cluster
            .as_ref()
            .map(|table| {
                Cluster::join_with_transport(
                    table,
                    link(),
                    Box::new(ServerProbe(self.host.clone())),
                )
            })
            .transpose()?;
        let store = match &cluster {
            Some(cluster) => cluster.store(),
            None => self.host.disk.open(self)?,
        };
        let mut start_worker = |setup: WorkerSetup| {
            let device = SimulatedDevice::new(deployment, &self.host, cluster.clone(), &setup);
            let work = move || Worker::run(setup, device).expect("the device cannot fail");
            threads::spawn("mb2u-worker", work).map(drop)
        };
        let platform = Platform {
            store,
            cluster: cluster.clone(),
            mailboxes: (0..deployment.workers).map(|_| Mailbox::new(None)).collect(),
            start_worker: &mut start_worker,
            xdp: None,
            connectors: Connectors {
                diameter: deployment.bmsc.dial(),
                http: super::mbsmf::transport_to(&deployment.bmsc),
            },
            history: crate::history::History::default(),
        };
        Ok((Process::assemble(&config, platform, old)?, config))
    }

    /// Runs `work` on a new thread of this process, as a signal or an API request would.
    pub fn run(self: &Arc<Self>, work: impl FnOnce(&Self, Handle) + 'static) {
        let process = self.clone();
        let handle = self.handle();
        simulated::start_thread_in(self.id, "request", move || work(&process, handle));
    }

    /// Starts a reload, and returns a flag that is set once the reload has succeeded.
    pub fn reload(self: &Arc<Self>, deployment: &Deployment) -> Arc<AtomicBool> {
        let config = deployment.sites[self.host.site].config(deployment, &self.host);
        let is_done = Arc::new(AtomicBool::new(false));
        let flag = is_done.clone();
        self.run(move |_, handle| flag.store(handle.reload(config).is_ok(), Relaxed));
        is_done
    }

    pub fn stop(self: &Arc<Self>) {
        self.run(|process, handle| {
            let result = handle.stop();
            trace(format!("{} has stopped: {result:?}", process.host.name));
            process.exit();
        });
    }
}
