//! From changes of configuration to commands for the shards. It runs off the packet path.

use super::keys::srtp_key;
use super::placement::{Place, Places, Shared};
use crate::collections::Slot;
use crate::config::{BearerConfig, CallConfig, Change, Kind, Name, Object, Problem, Timers};
use crate::pipeline::area::leg::LegSetup;
use crate::pipeline::area::tunnel::BearerSetup;
use crate::pipeline::call::delivery::LegAddress;
use crate::pipeline::call::floor_keys::FloorKeys;
use crate::pipeline::call::members::{Member, Speakers};
use crate::pipeline::call::routes::Route;
use crate::pipeline::call::{Call, CallDetails};
use crate::pipeline::{Command, Origin};
use crate::srtp::{Key, Ledger, Ledgers, Roc, RtcpSender, RtpSender};
use crate::subchannel::{Demand, Order};
use foldhash::{HashMap, HashSet};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

/// The commands for each worker, in order.
pub(crate) struct Plan(pub Vec<Vec<Command>>);

impl Plan {
    pub(crate) fn push(&mut self, place: Place, command: Command) {
        self.0[place.worker].push(command);
    }

    fn push_to_all(&mut self, command: impl Fn() -> Command) {
        self.0.iter_mut().for_each(|commands| commands.push(command()));
    }
}

struct PlacedCall {
    config: Arc<CallConfig>,
    /// The call stage. It stands on two workers if its ports are shared with calls on both.
    stages: Vec<Place>,
    /// In the order of `config.areas`.
    legs: Vec<LegAddress>,
    speakers: Arc<Speakers>,
}

/// The keys among some changes, with their ledgers.
pub(crate) struct ReadyKeys(Vec<(Name, (Key, Arc<Ledger>))>);

impl ReadyKeys {
    /// Those that nothing could be sent under.
    pub fn unusable(&self) -> impl Iterator<Item = (&Name, Problem)> {
        let remedy = "this key has been used with a carried ROC, so counting from zero would repeat nonces; give a new key";
        let unusable = self
            .0
            .iter()
            .filter(|(_, (key, ledger))| key.roc() == Roc::Implied && ledger.has_carried_rocs());
        unusable.map(move |(name, _)| (name, Problem::conflict("roc", remedy)))
    }
}

pub(crate) struct Planner {
    workers: usize,
    ledgers: Ledgers,
    keys: HashMap<Name, (Key, Arc<Ledger>)>,
    areas: Shared<Name>,
    ports: Shared<SocketAddr>,
    /// The ports by which unicast leaves. Each has the same slot on every worker.
    sources: Shared<SocketAddr>,
    bearers: HashMap<Name, (Place, Name)>,
    calls: HashMap<Name, PlacedCall>,
    bearer_places: Places,
    call_places: Places,
    leg_places: Places,
    serials: u32,
    ssrcs: fastrand::Rng,
}

fn leg_place(leg: &LegAddress) -> Place {
    Place { worker: leg.worker as usize, slot: leg.slot }
}

impl Planner {
    pub fn new(workers: usize, ledgers: Ledgers, seed: u64) -> Self {
        Self {
            workers,
            ledgers,
            keys: HashMap::default(),
            areas: Shared::new(workers),
            ports: Shared::new(workers),
            sources: Shared::new(1),
            bearers: HashMap::default(),
            calls: HashMap::default(),
            bearer_places: Places::new(workers),
            call_places: Places::new(workers),
            leg_places: Places::new(workers),
            serials: 0,
            ssrcs: fastrand::Rng::with_seed(seed),
        }
    }

    pub fn port(&self, address: SocketAddr) -> Option<Place> {
        self.ports.get(&address)
    }

    pub fn bearer(&self, name: &str) -> Option<Place> {
        self.bearers.get(name).map(|placed| placed.0)
    }

    pub(crate) fn bearer_names(&self) -> impl Iterator<Item = &Name> {
        self.bearers.keys()
    }

    pub(crate) fn has_call(&self, name: &str) -> bool {
        self.calls.contains_key(name)
    }

    /// Where a call's conversation in an area is, if the call has that group.
    pub(crate) fn leg(&self, call: &str, area: &str, group: &str) -> Option<Place> {
        let call = self.calls.get(call).filter(|call| &*call.config.group == group)?;
        Some(leg_place(&call.legs[call.config.areas.iter().position(|own| &**own == area)?]))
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
                        self.retire(old, &mut plan);
                    }
                }
            }
        }
        plan
    }

    /// `None` if there is no such call.
    pub fn order(&self, call: &str, order: Order) -> Option<Plan> {
        let (call, mut plan) = (self.calls.get(call)?, self.for_all(|| None));
        for leg in &call.legs {
            plan.push(leg_place(leg), Command::OrderLeg(leg.slot, order));
        }
        for &stage in call.stages.iter().filter(|_| matches!(order, Order::Unmap | Order::Unicast))
        {
            plan.push(stage, Command::ForgetFloor(stage.slot));
        }
        Some(plan)
    }

    pub fn for_all(&self, command: impl Fn() -> Option<Command>) -> Plan {
        Plan((0..self.workers).map(|_| command().into_iter().collect()).collect())
    }

    fn key(&self, name: &Option<Name>) -> Option<&(Key, Arc<Ledger>)> {
        name.as_ref().map(|name| &self.keys[name])
    }

    fn rtcp_sender(&self, name: &Option<Name>) -> Option<RtcpSender> {
        self.key(name).map(|(key, ledger)| RtcpSender::new(key, ledger.clone()))
    }

    fn put_bearer(&mut self, name: &Name, config: &Arc<BearerConfig>, plan: &mut Plan) {
        if self.bearers.get(name).is_some_and(|(_, area)| *area != config.area) {
            self.remove_bearer(name, plan);
        }
        let (area, _) = self.areas.acquire(&config.area, None);
        let place = match self.bearer(name) {
            Some(place) => {
                self.areas.release(&config.area);
                place
            }
            None => self.bearer_places.take(area.worker),
        };
        self.bearers.insert(name.clone(), (place, config.area.clone()));
        let setup = Box::new(BearerSetup {
            name: name.clone(),
            config: config.clone(),
            control_key: self.rtcp_sender(&config.control_key),
            control_overhead: self.control_overhead(config),
        });
        plan.push(place, Command::PutBearer { slot: place.slot, area: area.slot, setup });
    }

    fn remove_bearer(&mut self, name: &Name, plan: &mut Plan) {
        let Some((place, area)) = self.bearers.remove(name) else { return };
        plan.push(place, Command::RemoveBearer(place.slot));
        self.bearer_places.give_back(place);
        self.areas.release(&area);
    }

    /// Keeps whatever of the old version can go on: its conversations and its call stage, unless
    /// the group is another.
    fn put_call(&mut self, name: &Name, config: &Arc<CallConfig>, plan: &mut Plan) {
        let mut old = self.calls.remove(name);
        let mut carried = old.as_mut().filter(|old| old.config.group == config.group);
        let legs = self.put_legs(name, config, carried.as_deref_mut(), plan);
        let mut worker = legs.first().map(|leg| leg.worker as usize);
        let mut routes: Vec<(usize, Route)> = Vec::new();
        for (field, address, from) in config.ports() {
            let for_floor = field == "floor_listen";
            let port = self.acquire_port(address, worker, for_floor, plan);
            worker = Some(port.worker);
            routes.push((
                port.worker,
                Route {
                    port: port.slot,
                    from,
                    or_next_port: for_floor && config.floor_from.is_none(),
                },
            ));
        }
        let origins = config.unicast_sources().map(|from| Origin {
            source: from
                .map(|from| (from, self.acquire_source(config.socket_for(from), worker, plan))),
            dscp: config.unicast_dscp,
        });
        let speakers = carried.as_ref().map_or_else(Arc::default, |old| old.speakers.clone());
        let mut stages = Vec::new();
        for routes in routes.chunk_by(|a, b| a.0 == b.0) {
            let worker = routes[0].0;
            let kept = carried
                .as_mut()
                .and_then(|old| old.stages.extract_if(.., |stage| stage.worker == worker).next());
            let stage = kept.unwrap_or_else(|| self.call_places.take(worker));
            let details = CallDetails {
                name: name.clone(),
                routes: routes.iter().map(|route| route.1).collect(),
                floor_keys_in: FloorKeys::new(self.key(&config.floor_key_in)),
                own_ssrc: self.ssrcs.u32(..),
                origins,
                speakers: speakers.clone(),
                speakers_seen: 0,
            };
            plan.push(stage, Command::PutCall(stage.slot, self.call_stage(details, config, &legs)));
            stages.push(stage);
        }
        if let Some(old) = old {
            self.retire(old, plan);
        }
        stages.shrink_to_fit();
        self.calls
            .insert(name.clone(), PlacedCall { config: config.clone(), stages, legs, speakers });
    }

    fn acquire_port(
        &mut self,
        address: SocketAddr,
        worker: Option<usize>,
        for_floor: bool,
        plan: &mut Plan,
    ) -> Place {
        let (port, is_new) = self.ports.acquire(&address, worker);
        if is_new {
            plan.push(port, Command::OpenPort { slot: port.slot, address, for_floor });
        }
        port
    }

    /// Such a port is read like any other, though no route may lead from it.
    fn acquire_source(
        &mut self,
        address: SocketAddr,
        worker: Option<usize>,
        plan: &mut Plan,
    ) -> Slot {
        self.acquire_port(address, worker, false, plan);
        let (Place { slot, .. }, is_new) = self.sources.acquire(&address, None);
        if is_new {
            plan.push_to_all(|| Command::OpenSource(slot, address));
        }
        slot
    }

    fn put_legs(
        &mut self,
        name: &Name,
        config: &CallConfig,
        mut old: Option<&mut PlacedCall>,
        plan: &mut Plan,
    ) -> Vec<LegAddress> {
        let srtp_overhead = self.key(&config.media_key).map_or(0, |key| key.0.rtp_overhead());
        let floor_overhead = self.key(&config.floor_key_out).map_or(0, |key| key.0.rtcp_overhead());
        let mut legs = Vec::with_capacity(config.areas.len());
        for area_name in &config.areas {
            let (area, _) = self.areas.acquire(area_name, None);
            let kept = old.as_ref().and_then(|old| {
                Some(old.legs[old.config.areas.iter().position(|had| had == area_name)?].clone())
            });
            let leg = kept.unwrap_or_else(|| {
                self.serials = self.serials.wrapping_add(1);
                let slot = self.leg_places.take(area.worker).slot;
                LegAddress {
                    worker: area.worker as u32,
                    slot,
                    serial: self.serials,
                    state: Arc::default(),
                }
            });
            let setup = Box::new(LegSetup {
                call: name.clone(),
                group: config.group.clone(),
                area: area_name.clone(),
                serial: leg.serial,
                state: leg.state.clone(),
                floor_key: self.rtcp_sender(&config.floor_key_out).map(Box::new),
            });
            let demand = Box::new(Demand::new(config, srtp_overhead, floor_overhead));
            plan.push(area, Command::PutLeg { slot: leg.slot, area: area.slot, demand, setup });
            legs.push(leg);
        }
        if let Some(old) = &mut old {
            old.legs.retain(|had| legs.iter().all(|leg| leg.serial != had.serial));
        }
        legs
    }

    fn call_stage(&self, details: CallDetails, config: &CallConfig, legs: &[LegAddress]) -> Call {
        let mut keys_so_far = HashSet::default();
        let members = config.members.values().map(|member| {
            let floor_key = self.rtcp_sender(&member.floor_key);
            Member {
                media: member.media.0,
                floor: member.floor.unwrap_or(member.media).0,
                is_first_with_key: floor_key
                    .as_ref()
                    .is_some_and(|key| keys_so_far.insert(key.key_identity())),
                floor_key,
                floor_ssrc: member.floor_ssrc,
                listening: member.listening,
                user: member.user.clone(),
                ssrc: member.ssrc,
                learns_ssrc: member.ssrc.is_none(),
                leg: config.areas.iter().position(|area| Some(area) == member.area.as_ref()),
            }
        });
        let media_key = self.key(&config.media_key);
        Call::new(
            details,
            legs,
            members.collect(),
            media_key.map(|(key, ledger)| RtpSender::new(key, ledger.clone()).rationed()),
        )
    }

    /// Removes the stages and legs that `old` still has, and its claims on ports and areas.
    fn retire(&mut self, old: PlacedCall, plan: &mut Plan) {
        for stage in old.stages {
            plan.push(stage, Command::RemoveCall(stage.slot));
            self.call_places.give_back(stage);
        }
        for leg in &old.legs {
            plan.push(leg_place(leg), Command::RemoveLeg(leg.slot));
            self.leg_places.give_back(leg_place(leg));
        }
        for from in old.config.unicast_sources().into_iter().flatten() {
            if let Some(source) = self.sources.release(&old.config.socket_for(from)) {
                plan.push_to_all(|| Command::CloseSource(source.slot));
            }
        }
        for (_, address) in old.config.sockets() {
            if let Some(port) = self.ports.release(&address) {
                plan.push(port, Command::ClosePort(port.slot));
            }
        }
        for area in &old.config.areas {
            self.areas.release(area);
        }
    }
}
