//! The planner's state, and its handling of keys and bearers.

use super::Command;
use super::keys::srtp_key;
use super::placement::{PlacedBearer, PlacedKey, Placement};
use super::ports::{PortUse, Ports};
use super::slots::{CountedSlots, WorkerSlot, WorkerSlots};
use crate::config::{BearerConfig, Change, Hex, Kind, Name, Object, Problem, Timers};
use crate::pipeline::area::TunnelSetup;
use crate::srtp::{Ledger, Ledgers, Roc};
use crate::store_error::StoreError;
use foldhash::HashMap;
use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;

/// The commands for each worker, in order.
pub(crate) struct Plan(pub Vec<Vec<Command>>);

impl Plan {
    pub(super) fn push(&mut self, at: WorkerSlot, command: Command) {
        self.0[at.worker].push(command);
    }
}

/// The keys that a set of changes creates or replaces, each with its ledger, which records the SRTP
/// and SRTCP indexes that the key has used.
#[derive(Default)]
pub(crate) struct ReadyKeys(Vec<(Name, Arc<PlacedKey>)>);

impl ReadyKeys {
    /// Returns the keys that cannot be used for sending, each with the reason.
    pub fn unusable(&self) -> impl Iterator<Item = (&Name, Problem)> {
        let remedy = |ledger: &Ledger| match ledger.is_shared() {
            true => {
                "in a cluster, each instance would start an implied ROC at zero and repeat nonces; use \"carried\""
            }
            false => {
                "this key has been used with a carried ROC, so an implied ROC would repeat nonces; use a new key"
            }
        };
        let unusable = self.0.iter().filter(|(_, placed)| {
            placed.key.roc() == Roc::Implied && placed.ledger.has_carried_rocs()
        });
        unusable.map(move |(name, placed)| (name, Problem::conflict("roc", remedy(&placed.ledger))))
    }
}

pub(crate) struct Planner {
    pub(super) workers: usize,
    ledgers: Ledgers,
    pub placed: Placement,
    pub(super) areas: CountedSlots<Name>,
    pub(super) ports: Ports,
    /// The names of the bearers that have each TMGI.
    tmgi_bearers: HashMap<Hex, BTreeSet<Name>>,
    /// An index of the calls by area, as pairs of area name and call name.
    pub(super) area_calls: BTreeSet<(Name, Name)>,
    /// The calls whose audiences must be counted again at the end of the current plan.
    pub(super) calls_to_recount: BTreeSet<Name>,
    /// The bearers that the last plan has created, or moved to another area.
    pub(super) new_bearers: Vec<Name>,
    bearer_slots: WorkerSlots,
    pub(super) call_slots: WorkerSlots,
    pub(super) conversation_slots: WorkerSlots,
    /// The last serial number that was given to a call or a conversation.
    pub(super) last_serial: u32,
    pub(super) ssrc_rng: fastrand::Rng,
}

impl Planner {
    pub fn new(workers: usize, ledgers: Ledgers, seed: u64) -> Self {
        Self {
            workers,
            ledgers,
            placed: Placement::default(),
            areas: CountedSlots::new(workers),
            ports: Ports::new(workers),
            tmgi_bearers: HashMap::default(),
            area_calls: BTreeSet::new(),
            calls_to_recount: BTreeSet::new(),
            new_bearers: Vec::new(),
            bearer_slots: WorkerSlots::new(workers),
            call_slots: WorkerSlots::new(workers),
            conversation_slots: WorkerSlots::new(workers),
            last_serial: 0,
            ssrc_rng: fastrand::Rng::with_seed(seed),
        }
    }

    pub fn port(&self, address: SocketAddr) -> Option<PortUse> {
        self.ports.get(address)
    }

    pub fn port_count(&self) -> usize {
        self.ports.len()
    }

    pub fn bearer(&self, name: &str) -> Option<WorkerSlot> {
        self.placed.bearer(name)
    }

    pub(super) fn bearer_names(&self) -> impl Iterator<Item = &Name> {
        self.placed.bearers.keys()
    }

    pub(super) fn has_call(&self, name: &str) -> bool {
        self.placed.calls.contains_key(name)
    }

    /// Derives the keys in `changes`, and opens their ledgers of used indexes. This is the only
    /// step of planning that can fail.
    pub fn prepare_keys(&self, changes: &[Change]) -> Result<ReadyKeys, StoreError> {
        let key = |change: &Change| match change {
            Change::Put(name, Object::Key(config)) => Some((name.clone(), srtp_key(config))),
            _ => None,
        };
        let (names, keys): (Vec<_>, Vec<_>) = changes.iter().filter_map(key).unzip();
        let ledgers = self.ledgers.open(&keys.iter().collect::<Vec<_>>())?;
        let placed = keys.into_iter().zip(ledgers).map(|(key, ledger)| PlacedKey::new(key, ledger));
        Ok(ReadyKeys(names.into_iter().zip(placed.map(Arc::new)).collect()))
    }

    /// Turns changes into commands for the workers. `changes` must result in a valid catalog, and
    /// `keys` must come from [`Self::prepare_keys`] for the same changes.
    pub fn plan(&mut self, timers: Option<Timers>, changes: &[Change], keys: ReadyKeys) -> Plan {
        let mut plan = self.plan_for_all_workers(|| timers.map(Command::SetTimers));
        // The keys are in the same order as the changes that put them.
        let ReadyKeys(keys) = keys;
        let mut keys = keys.into_iter();
        self.new_bearers.clear();
        for change in changes {
            match change {
                Change::Put(_, Object::Key(_)) => {
                    if let Some((name, key)) = keys.next() {
                        self.placed.keys.insert(name, key);
                    }
                }
                Change::Put(name, Object::Bearer(bearer)) => {
                    self.put_bearer(name, bearer, &mut plan)
                }
                Change::Put(name, Object::Call(call)) => self.put_call(name, call, &mut plan),
                Change::Members(name, call) => self.change_members(name, call, &mut plan),
                Change::Remove(Kind::Key, name) => {
                    self.placed.keys.remove(name);
                }
                Change::Remove(Kind::Bearer, name) => self.remove_bearer(name, &mut plan),
                Change::Remove(Kind::Call, name) => {
                    if let Some(old) = self.placed.calls.remove(name) {
                        self.remove_call(name, Arc::unwrap_or_clone(old), &mut plan);
                    }
                }
            }
        }
        self.recount_audiences(&mut plan);
        self.add_route_changes(&mut plan);
        plan
    }

    /// Adds commands to `plan`, to open or close every port. A standby has all calls and routes,
    /// but keeps their ports closed.
    pub fn set_ports_open(&mut self, are_open: bool, plan: &mut Plan) {
        self.ports.set_open(are_open);
        self.add_route_changes(plan);
    }

    fn add_route_changes(&mut self, plan: &mut Plan) {
        let routes: Arc<[_]> = self.ports.take_changes().into();
        if routes.is_empty() {
            return;
        }
        for commands in &mut plan.0 {
            commands.push(Command::Route(routes.clone()));
        }
    }

    /// Returns a plan with one command for each worker, which `command` creates. If `command`
    /// returns `None`, the plan is empty.
    pub fn plan_for_all_workers(&self, command: impl Fn() -> Option<Command>) -> Plan {
        Plan((0..self.workers).map(|_| command().into_iter().collect()).collect())
    }

    pub(super) fn bearers_with(&self, tmgi: &Hex) -> impl Iterator<Item = &PlacedBearer> {
        self.tmgi_bearers.get(tmgi).into_iter().flatten().map(|name| &self.placed.bearers[name])
    }

    fn remove_from_tmgi_index(&mut self, tmgi: &Hex, bearer: &Name) {
        let Some(bearers) = self.tmgi_bearers.get_mut(tmgi) else { return };
        bearers.remove(bearer);
        if bearers.is_empty() {
            self.tmgi_bearers.remove(tmgi);
        }
    }

    fn put_bearer(&mut self, name: &Name, config: &Arc<BearerConfig>, plan: &mut Plan) {
        if self.placed.bearers.get(name).is_some_and(|placed| placed.area != config.area) {
            self.remove_bearer(name, plan);
        }
        let area = self.areas.acquire(&config.area);
        let at = match self.bearer(name) {
            Some(at) => {
                // An existing bearer already holds a reference to its area.
                self.areas.release(&config.area);
                at
            }
            None => {
                self.new_bearers.push(name.clone());
                self.bearer_slots.take(area.worker)
            }
        };
        let tmgi = Hex(config.tmgi().into());
        let placed = PlacedBearer { at, area: config.area.clone(), tmgi: tmgi.clone() };
        let replaced = self.placed.bearers.insert(name.clone(), placed);
        if replaced.as_ref().is_none_or(|old| old.tmgi != tmgi) {
            self.outdate_audiences_in(&config.area);
        }
        if let Some(old) = replaced {
            self.remove_from_tmgi_index(&old.tmgi, name);
        }
        self.tmgi_bearers.entry(tmgi).or_default().insert(name.clone());
        let setup = Box::new(TunnelSetup {
            name: name.clone(),
            config: config.as_granted(),
            control_key: self.placed.key(&config.control_key).map(PlacedKey::rtcp_sender),
            control_overhead: self.placed.overheads_of(&config.control_key).srtcp,
        });
        plan.push(at, Command::PutBearer { slot: at.slot, area: area.slot, setup });
    }

    fn remove_bearer(&mut self, name: &Name, plan: &mut Plan) {
        let Some(PlacedBearer { at, area, tmgi }) = self.placed.bearers.remove(name) else {
            return;
        };
        self.remove_from_tmgi_index(&tmgi, name);
        self.outdate_audiences_in(&area);
        plan.push(at, Command::RemoveBearer(at.slot));
        self.bearer_slots.release(at);
        self.areas.release(&area);
    }
}
