//! Changing a running sidecar. A change is checked, given its sockets and indexes, stored, and
//! only then shown to the workers, so one that is refused has changed nothing.

use super::mailbox::{Mailbox, Request};
use super::sockets::Sockets;
use super::{Tapped, latency_histogram, overlay};
use crate::config::{
    Catalog, Change, Config, Kind, Name, Object, Problem, Runtime, Timers, from_value,
};
use crate::pipeline::{Command, Plan, Planner, Status};
use crate::srtp::Ledgers;
use crate::store::Store;
use crate::subchannel::{Announcement, Order};
use crossbeam_channel::{Sender, bounded};
use hdrhistogram::Histogram;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::Value;
use std::io;
use std::sync::Arc;
use std::time::Duration;

/// Longer than the watchdog takes to end the process.
const PATIENCE: Duration = Duration::from_secs(15);

#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error(transparent)]
    Invalid(#[from] Problem),
    #[error("there is no such {0}")]
    NotFound(&'static str),
    #[error(transparent)]
    Storage(#[from] io::Error),
    #[error("the workers are stopping or do not answer")]
    Unavailable,
}

/// The pipeline's status, and what only a live sidecar has.
#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct LiveStatus {
    #[serde(flatten)]
    pub pipeline: Status,
    /// Datagrams that the kernel dropped before they could be read. They are not in `packets_in`.
    pub kernel_dropped: u64,
    /// Packets that a slow reader of a tap missed.
    pub tap_missed: u64,
    pub workers: usize,
    pub calls: usize,
    /// From the kernel's receipt of a packet to its sending, since the start.
    pub latency_us: Percentiles,
    /// Stored objects that are not in force because they clash with the file, and why.
    pub set_aside: Vec<String>,
    #[serde(skip)]
    pub latency_histogram: Option<Histogram<u64>>,
}

#[derive(Debug, Clone, Copy, Serialize, JsonSchema)]
pub(crate) struct Percentiles {
    pub p50: u64,
    pub p90: u64,
    pub p99: u64,
    pub p999: u64,
    pub max: u64,
}

impl Percentiles {
    pub fn of(histogram: &Histogram<u64>) -> Self {
        let [p50, p90, p99, p999, max] =
            [0.5, 0.9, 0.99, 0.999, 1.0].map(|quantile| histogram.value_at_quantile(quantile));
        Self { p50, p90, p99, p999, max }
    }
}

pub(crate) struct Controller {
    runtime: Runtime,
    timers: Timers,
    catalog: Catalog,
    set_aside: Vec<Problem>,
    planner: Planner,
    store: Arc<Store>,
    sockets: Sockets,
    mailboxes: Arc<[Mailbox]>,
    stopped: bool,
}

impl Controller {
    pub(super) fn new(
        runtime: Runtime,
        store: Arc<Store>,
        ledgers: Ledgers,
        mailboxes: Arc<[Mailbox]>,
    ) -> Self {
        Self {
            runtime,
            timers: Timers::default(),
            catalog: Catalog::default(),
            set_aside: Vec::new(),
            planner: Planner::new(mailboxes.len(), ledgers),
            store,
            sockets: Sockets::default(),
            mailboxes,
            stopped: false,
        }
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// Puts a file's objects and the stored ones in force, and tells how many changed.
    pub fn load(&mut self, config: Config) -> Result<usize, Refusal> {
        let Config { runtime, timers, mut catalog } = config;
        let set_aside = overlay::overlay(&mut catalog, self.store.objects()?);
        catalog.compact();
        let changes = self.catalog.changes_to(&catalog);
        self.apply(Some(timers).filter(|timers| *timers != self.timers), &changes, |_| Ok(()))?;
        for problem in &set_aside {
            tracing::error!(%problem, "a stored object clashes with the file and is set aside; PUT or DELETE it");
        }
        self.mailboxes
            .iter()
            .for_each(|mailbox| mailbox.send(Request::SetBatch { microseconds: runtime.batch_us }));
        self.runtime.batch_us = runtime.batch_us;
        if runtime != self.runtime {
            tracing::warn!("of [runtime], only batch_us changes without a restart");
        }
        (self.timers, self.catalog, self.set_aside) = (timers, catalog, set_aside);
        Ok(changes.len())
    }

    /// Tells whether the object is new.
    pub fn put(&mut self, kind: Kind, name: &Name, value: &Value) -> Result<bool, Refusal> {
        let is_new = !self.catalog.all(kind).contains_key(name);
        self.replace(name, Object::parse(kind, value)?, |store| {
            store.set(kind, name, Some(value)).map(drop)
        })?;
        self.forget_set_aside(kind, name);
        Ok(is_new)
    }

    pub fn remove(&mut self, kind: Kind, name: &Name) -> Result<(), Refusal> {
        if self.catalog.all(kind).contains_key(name) {
            self.catalog.check_remove(kind, name)?;
            let change = Change::Remove(kind, name.clone());
            self.apply(None, std::slice::from_ref(&change), |store| {
                store.set(kind, name, None).map(drop)
            })?;
            self.catalog.commit(change);
        } else if !self.store.set(kind, name, None)? {
            return Err(Refusal::NotFound(kind.singular()));
        }
        self.forget_set_aside(kind, name);
        Ok(())
    }

    /// Puts or removes a member, and tells whether it is new.
    pub fn set_member(
        &mut self,
        call: &Name,
        member: &Name,
        value: Option<&Value>,
    ) -> Result<bool, Refusal> {
        let mut config = self.catalog.call(call).ok_or(Refusal::NotFound("call"))?.clone();
        let members = &mut Arc::make_mut(&mut config).members;
        let old = match value {
            Some(value) => members.insert(member.clone(), from_value(value)?),
            None => Some(members.remove(member).ok_or(Refusal::NotFound("member"))?),
        };
        let result =
            self.replace(call, Object::Call(config), |store| store.set_member(call, member, value));
        result.map_err(|refusal| relative_to(&["members", member], refusal))?;
        Ok(old.is_none())
    }

    pub fn order(&self, call: &str, order: Order) -> Result<(), Refusal> {
        self.deliver(
            self.planner.order(call, order).ok_or(Refusal::NotFound("call"))?,
            &Arc::default(),
        )
    }

    pub fn announcement(&self, name: &str) -> Result<Announcement, Refusal> {
        let bearer = self.catalog.bearer(name).ok_or(Refusal::NotFound("bearer"))?;
        Ok(Announcement::new(bearer, self.planner.control_overhead(bearer), &self.timers))
    }

    /// Gives the BM-SC's address.
    pub fn tap(
        &self,
        name: &str,
        tap: tokio::sync::mpsc::Sender<Tapped>,
    ) -> Result<std::net::SocketAddr, Refusal> {
        let (place, bearer) = self
            .planner
            .bearer(name)
            .zip(self.catalog.bearer(name))
            .ok_or(Refusal::NotFound("bearer"))?;
        self.mailboxes[place.worker].send(Request::Tap(place.slot, tap));
        Ok(bearer.bmsc.address)
    }

    pub fn status(&self, with_conversations: bool) -> Result<LiveStatus, Refusal> {
        let (mut pipeline, mut latency, mut tap_missed) =
            (Status::default(), latency_histogram(), 0);
        for report in self.ask(|_, reply| Some(Request::Report { with_conversations, reply }))? {
            pipeline.merge(report.status);
            latency += report.latency_us;
            tap_missed += report.tap_missed;
        }
        Ok(LiveStatus {
            pipeline,
            kernel_dropped: self.sockets.kernel_drops(),
            tap_missed,
            workers: self.mailboxes.len(),
            calls: self.catalog.all(Kind::Call).len(),
            latency_us: Percentiles::of(&latency),
            set_aside: self.set_aside.iter().map(Problem::to_string).collect(),
            latency_histogram: Some(latency),
        })
    }

    /// Sends on what has arrived, unmaps every conversation, and lets the workers end.
    pub(super) fn stop(&mut self) -> Result<(), Refusal> {
        let result = self.ask(|_, done| Some(Request::StopReading(done)));
        let result = result.and_then(|_| {
            self.deliver(self.planner.for_all(|| Some(Command::ShutDown)), &Arc::default())
        });
        self.mailboxes.iter().for_each(|mailbox| mailbox.send(Request::Exit));
        self.stopped = true;
        result
    }

    fn replace(
        &mut self,
        name: &Name,
        object: Object,
        persist: impl FnOnce(&Store) -> io::Result<()>,
    ) -> Result<(), Refusal> {
        let kind = object.kind();
        if self.catalog.all(kind).get(name) == Some(&object) {
            // It may have come from the file, and is now the API's as well.
            return Ok(persist(&self.store)?);
        }
        self.catalog.check_put(name, &object)?;
        let change = Change::Put(name.clone(), object);
        let changes = self.catalog.with_consequences(change.clone());
        self.apply(None, &changes, persist)
            .map_err(|refusal| relative_to(&[kind.plural(), name], refusal))?;
        self.catalog.commit(change);
        Ok(())
    }

    fn apply(
        &mut self,
        timers: Option<Timers>,
        changes: &[Change],
        persist: impl FnOnce(&Store) -> io::Result<()>,
    ) -> Result<(), Refusal> {
        if self.stopped {
            return Err(Refusal::Unavailable);
        }
        let opened = Arc::new(self.sockets.open_for(changes)?);
        let keys = self.planner.prepare(changes)?;
        persist(&self.store)?;
        let mut old_ports = Vec::new();
        for change in changes {
            match change {
                Change::Put(name, Object::Call(_)) | Change::Remove(Kind::Call, name) => {
                    old_ports.extend(
                        self.catalog
                            .call(name)
                            .into_iter()
                            .flat_map(|call| call.ports())
                            .map(|port| port.1),
                    );
                }
                Change::Put(name, Object::Key(key)) => {
                    key.warning()
                        .into_iter()
                        .for_each(|warning| tracing::warn!(key = ?name, "{warning}"));
                }
                _ => {}
            }
        }
        let plan = self.planner.plan(timers, changes, keys);
        let delivered = self.deliver(plan, &opened);
        self.sockets.settle(&opened, &old_ports, changes, &self.planner);
        delivered
    }

    fn deliver(&self, mut plan: Plan, sockets: &Arc<Sockets>) -> Result<(), Refusal> {
        let request = |worker: usize, done| {
            let commands = std::mem::take(&mut plan.0[worker]);
            (!commands.is_empty()).then(|| Request::Apply {
                commands,
                sockets: sockets.clone(),
                done,
            })
        };
        self.ask(request).map(drop)
    }

    /// Waits for the answers of the workers for which `request` makes one.
    fn ask<T>(
        &self,
        mut request: impl FnMut(usize, Sender<T>) -> Option<Request>,
    ) -> Result<Vec<T>, Refusal> {
        if self.stopped {
            return Err(Refusal::Unavailable);
        }
        let (reply, replies) = bounded(self.mailboxes.len());
        let mut asked = 0;
        for (worker, mailbox) in self.mailboxes.iter().enumerate() {
            if let Some(request) = request(worker, reply.clone()) {
                mailbox.send(request);
                asked += 1;
            }
        }
        (0..asked)
            .map(|_| replies.recv_timeout(PATIENCE).map_err(|_| Refusal::Unavailable))
            .collect()
    }

    fn forget_set_aside(&mut self, kind: Kind, name: &str) {
        self.set_aside.retain(|problem| problem.path[..2] != [kind.plural(), name]);
    }
}

/// Names a field as the request's body has it.
fn relative_to(tables: &[&str], mut refusal: Refusal) -> Refusal {
    if let Refusal::Invalid(problem) = &mut refusal
        && problem.path.get(..tables.len()).is_some_and(|start| start == tables)
    {
        problem.path.drain(..tables.len());
    }
    refusal
}
