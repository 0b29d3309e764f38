//! The planner's tables, and its part for keys and bearers.

use super::Command;
use super::calls::PlacedCall;
use super::keys::srtp_key;
use super::placement::{CountedSlots, WorkerSlot, WorkerSlots};
use super::ports::{PortUse, Ports};
use crate::config::{BearerConfig, Change, Hex, Kind, Name, Object, Problem, Timers};
use crate::pipeline::area::TunnelSetup;
use crate::srtp::{Key, Ledger, Ledgers, Roc, RtcpSender};
use foldhash::HashMap;
use std::collections::BTreeSet;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

/// The commands for each worker, in order.
pub(crate) struct Plan(pub Vec<Vec<Command>>);

impl Plan {
    pub(super) fn push(&mut self, at: WorkerSlot, command: Command) {
        self.0[at.worker].push(command);
    }
}

/// The keys among some changes, with their ledgers.
pub(crate) struct ReadyKeys(Vec<(Name, (Key, Arc<Ledger>))>);

impl ReadyKeys {
    /// Those that nothing could be sent under.
    pub fn unusable(&self) -> impl Iterator<Item = (&Name, Problem)> {
        let remedy = |ledger: &Ledger| match ledger.is_shared() {
            true => {
                "in a cluster, each instance would count from zero and repeat nonces; use \"carried\""
            }
            false => {
                "this key has been used with a carried ROC, so counting from zero would repeat nonces; give a new key"
            }
        };
        let unusable = self
            .0
            .iter()
            .filter(|(_, (key, ledger))| key.roc() == Roc::Implied && ledger.has_carried_rocs());
        unusable.map(move |(name, (_, ledger))| (name, Problem::conflict("roc", remedy(ledger))))
    }
}

struct PlacedBearer {
    at: WorkerSlot,
    area: Name,
    tmgi: Hex,
}

pub(crate) struct Planner {
    pub(super) workers: usize,
    ledgers: Ledgers,
    keys: HashMap<Name, (Key, Arc<Ledger>)>,
    pub(super) areas: CountedSlots<Name>,
    pub(super) ports: Ports,
    bearers: HashMap<Name, PlacedBearer>,
    /// A TMGI, and a bearer that has it.
    tmgi_bearers: BTreeSet<(Hex, Name)>,
    /// The bearers that the last plan has created, or moved to another area.
    pub(super) new_bearers: Vec<Name>,
    pub(super) calls: HashMap<Name, PlacedCall>,
    bearer_slots: WorkerSlots,
    pub(super) call_slots: WorkerSlots,
    pub(super) conversation_slots: WorkerSlots,
    pub(super) serials: u32,
    pub(super) ssrcs: fastrand::Rng,
}

impl Planner {
    pub fn new(workers: usize, ledgers: Ledgers, seed: u64) -> Self {
        Self {
            workers,
            ledgers,
            keys: HashMap::default(),
            areas: CountedSlots::new(workers),
            ports: Ports::new(workers),
            bearers: HashMap::default(),
            tmgi_bearers: BTreeSet::new(),
            new_bearers: Vec::new(),
            calls: HashMap::default(),
            bearer_slots: WorkerSlots::new(workers),
            call_slots: WorkerSlots::new(workers),
            conversation_slots: WorkerSlots::new(workers),
            serials: 0,
            ssrcs: fastrand::Rng::with_seed(seed),
        }
    }

    pub fn port(&self, address: SocketAddr) -> Option<PortUse> {
        self.ports.get(address)
    }

    pub fn bearer(&self, name: &str) -> Option<WorkerSlot> {
        self.bearers.get(name).map(|placed| placed.at)
    }

    pub(super) fn bearer_names(&self) -> impl Iterator<Item = &Name> {
        self.bearers.keys()
    }

    pub(super) fn has_call(&self, name: &str) -> bool {
        self.calls.contains_key(name)
    }

    /// The share of each key's life that is gone.
    pub fn wear(&self) -> impl Iterator<Item = (&Name, f64)> {
        let mut wear = self.ledgers.wear();
        self.keys.iter().map(move |(name, (_, ledger))| (name, wear(ledger)))
    }

    /// What a bearer's control key adds to each Map.
    pub fn control_overhead(&self, bearer: &BearerConfig) -> usize {
        self.key(&bearer.control_key).map_or(0, |key| key.0.rtcp_overhead())
    }

    /// The one step of a change that can fail.
    pub fn prepare(&self, changes: &[Change]) -> io::Result<ReadyKeys> {
        let key = |change: &Change| match change {
            Change::Put(name, Object::Key(config)) => Some((name.clone(), srtp_key(config))),
            _ => None,
        };
        let (names, keys): (Vec<_>, Vec<_>) = changes.iter().filter_map(key).unzip();
        let ledgers = self.ledgers.open(&keys.iter().collect::<Vec<_>>())?;
        Ok(ReadyKeys(names.into_iter().zip(keys.into_iter().zip(ledgers)).collect()))
    }

    /// `changes` lead to a valid catalog, and `keys` were prepared from them.
    pub fn plan(&mut self, timers: Option<Timers>, changes: &[Change], keys: ReadyKeys) -> Plan {
        let mut plan = self.for_all(|| timers.map(Command::SetTimers));
        let mut keys = keys.0.into_iter();
        self.new_bearers.clear();
        for change in changes {
            match change {
                Change::Put(_, Object::Key(_)) => self.keys.extend(keys.next()),
                Change::Put(name, Object::Bearer(bearer)) => {
                    self.put_bearer(name, bearer, &mut plan)
                }
                Change::Put(name, Object::Call(call)) => self.put_call(name, call, &mut plan),
                Change::Remove(Kind::Key, name) => drop(self.keys.remove(name)),
                Change::Remove(Kind::Bearer, name) => self.remove_bearer(name, &mut plan),
                Change::Remove(Kind::Call, name) => {
                    if let Some(old) = self.calls.remove(name) {
                        self.remove_call(old, &mut plan);
                    }
                }
            }
        }
        let routes: Arc<[_]> = self.ports.take_changes().into();
        for commands in plan.0.iter_mut().filter(|_| !routes.is_empty()) {
            commands.push(Command::Route(routes.clone()));
        }
        plan
    }

    pub fn for_all(&self, command: impl Fn() -> Option<Command>) -> Plan {
        Plan((0..self.workers).map(|_| command().into_iter().collect()).collect())
    }

    pub(super) fn key(&self, name: &Option<Name>) -> Option<&(Key, Arc<Ledger>)> {
        name.as_ref().map(|name| &self.keys[name])
    }

    pub(super) fn rtcp_sender(&self, name: &Option<Name>) -> Option<RtcpSender> {
        self.key(name).map(|(key, ledger)| RtcpSender::new(key, ledger.clone()))
    }

    /// The areas that have a bearer with this TMGI.
    pub(super) fn areas_using(&self, tmgi: &Hex) -> impl Iterator<Item = &Name> {
        let from_first = self.tmgi_bearers.range((tmgi.clone(), Name::default())..);
        let with_tmgi = from_first.take_while(move |(own, _)| own == tmgi);
        with_tmgi.map(|(_, bearer)| &self.bearers[bearer].area)
    }

    fn put_bearer(&mut self, name: &Name, config: &Arc<BearerConfig>, plan: &mut Plan) {
        if self.bearers.get(name).is_some_and(|placed| placed.area != config.area) {
            self.remove_bearer(name, plan);
        }
        let area = self.areas.acquire(&config.area);
        let at = match self.bearer(name) {
            Some(at) => {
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
        if let Some(old) = self.bearers.insert(name.clone(), placed) {
            self.tmgi_bearers.remove(&(old.tmgi, name.clone()));
        }
        self.tmgi_bearers.insert((tmgi, name.clone()));
        let setup = Box::new(TunnelSetup {
            name: name.clone(),
            config: config.as_granted(),
            control_key: self.rtcp_sender(&config.control_key),
            control_overhead: self.control_overhead(config),
        });
        plan.push(at, Command::PutBearer { slot: at.slot, area: area.slot, setup });
    }

    fn remove_bearer(&mut self, name: &Name, plan: &mut Plan) {
        let Some(PlacedBearer { at, area, tmgi }) = self.bearers.remove(name) else { return };
        self.tmgi_bearers.remove(&(tmgi, name.clone()));
        plan.push(at, Command::RemoveBearer(at.slot));
        self.bearer_slots.give_back(at);
        self.areas.release(&area);
    }
}
