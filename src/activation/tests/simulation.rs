//! The test simulation, for either protocol: a client with a mock sidecar, and a simple network, on a
//! virtual clock.

use crate::activation::{Keeper, Resumption, ServiceArea, Sidecar, Tunnels};
use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::config::{BearerRequest, Grant, Name};
use crate::pipeline::{Activation, Event};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::SocketAddr;

pub const START: Nanos = 1_800_000_000 * SECOND;
pub const LIFETIME_S: u32 = 600;
pub const HALF_LIFETIME_S: u64 = LIFETIME_S as u64 / 2;
pub const FIRST_TMGI: [u8; 6] = [0, 0, 1, 0x99, 0xf9, 0x07];
/// An empty list of actions or events, for comparisons.
pub const NOTHING: [&str; 0] = [];
const TICK: Nanos = 100 * MILLISECOND;

#[derive(Default)]
pub struct MockSidecar {
    /// The stored leases as JSON, by bearer.
    pub disk: BTreeMap<Name, String>,
    pub is_disk_full: bool,
    pub applied_grants: BTreeMap<Name, Grant>,
    pub statuses: BTreeMap<Name, Activation>,
    pub events: Vec<Event>,
}

impl Sidecar for MockSidecar {
    fn store(&mut self, leases: &BTreeMap<Name, Option<String>>) -> Result<(), String> {
        if self.is_disk_full {
            return Err("the disk is full".into());
        }
        for (bearer, json) in leases {
            self.disk.remove(bearer);
            self.disk.extend(json.clone().map(|json| (bearer.clone(), json)));
        }
        Ok(())
    }

    fn apply_grant(&mut self, bearer: &Name, grant: Option<&Grant>) -> Result<(), String> {
        let clashes = |(other, other_grant): (&Name, &Grant)| {
            other != bearer
                && grant.is_some_and(|grant| grant.address.tunnel == other_grant.address.tunnel)
        };
        if self.applied_grants.iter().any(clashes) {
            return Err("another bearer has the same tunnel address".into());
        }
        self.applied_grants.remove(bearer);
        self.applied_grants.extend(grant.map(|grant| (bearer.clone(), grant.clone())));
        Ok(())
    }

    fn publish_status(&mut self, bearer: &Name, status: Option<Activation>, events: Vec<Event>) {
        self.statuses.remove(bearer);
        self.statuses.extend(status.map(|status| (bearer.clone(), status)));
        self.events.extend(events);
    }
}

/// The network's user plane. It assigns the lowest free port, so that ports are soon reused by other
/// bearers.
#[derive(Default)]
pub struct MockUserPlane {
    pub tunnels: BTreeSet<SocketAddr>,
    pub log_lines: Vec<String>,
}

impl Tunnels for MockUserPlane {
    fn open(&mut self, _: ServiceArea) -> io::Result<SocketAddr> {
        let mut ports = (6000..).map(|port| SocketAddr::from(([192, 0, 2, 1], port)));
        let tunnel = ports.find(|tunnel| !self.tunnels.contains(tunnel)).unwrap();
        self.tunnels.insert(tunnel);
        Ok(tunnel)
    }

    fn close(&mut self, tunnel: SocketAddr) {
        self.tunnels.remove(&tunnel);
    }

    fn log(&mut self, line: String) {
        self.log_lines.push(line);
    }
}

#[derive(Clone, Copy)]
pub enum Direction {
    /// From the client to the network.
    Outbound,
    Inbound,
}

/// Loses one message in four at random, or none if it has no random numbers.
#[derive(Default)]
pub struct Loss(pub Option<fastrand::Rng>);

impl Loss {
    pub fn is_next_lost(&mut self) -> bool {
        self.0.as_mut().is_some_and(|random| random.u8(..4) == 0)
    }
}

/// One protocol's client, its simple network, and the connection between them.
pub trait Link: Sized {
    fn new() -> Self;
    fn request(gbr_kbps: u32, areas: &[u16]) -> BearerRequest;
    fn keeper(&mut self) -> &mut Keeper;
    /// Replaces the client with one that has no leases and no connection.
    fn replace_client(&mut self, now: Nanos);
    fn set_loss(&mut self, direction: Direction, loss: Loss);
    fn round_trip(sim: &mut Simulation<Self>);
    fn close_connection(sim: &mut Simulation<Self>);
    /// Makes the network lose its state. The connection stays open, as it does behind an agent.
    fn restart_network(&mut self, now: Nanos);
    /// Ends every bearer without a notification.
    fn terminate_all(sim: &mut Simulation<Self>);
    /// Injects a fault that only this protocol has. It ends by itself.
    fn inject_own_fault(_: &mut Simulation<Self>, _: &mut fastrand::Rng) {}
    /// Whether the network has the applied grants' parameters, if it keeps them.
    fn has_granted_parameters(_: &Simulation<Self>) -> bool {
        true
    }
}

pub struct Simulation<L> {
    pub now: Nanos,
    /// How far the client's clock is ahead of `now`, which is the network's time.
    pub client_clock_lead: Nanos,
    pub sidecar: MockSidecar,
    pub wanted: BTreeMap<Name, BearerRequest>,
    pub user_plane: MockUserPlane,
    pub is_reachable: bool,
    pub link: L,
}

impl<L: Link> Simulation<L> {
    pub fn new() -> Self {
        Self {
            now: START,
            client_clock_lead: 0,
            sidecar: MockSidecar::default(),
            wanted: BTreeMap::new(),
            user_plane: MockUserPlane::default(),
            is_reachable: true,
            link: L::new(),
        }
    }

    /// Returns a simulation in which bearer `b` is active, with no recorded events or actions.
    pub fn with_bearer() -> Self {
        let mut sim = Self::new();
        sim.activate_bearer();
        sim
    }

    pub fn activate_bearer(&mut self) {
        self.want("b", Some(L::request(256, &[1])));
        self.run_seconds(1);
        assert_eq!(self.take_events(), ["bearer_activated"]);
        self.take_network_actions();
    }

    pub fn want(&mut self, bearer: &str, request: Option<BearerRequest>) {
        self.wanted.remove(bearer);
        self.wanted.extend(request.clone().map(|request| (bearer.into(), request)));
        self.link.keeper().want(bearer.into(), request);
    }

    pub fn client_now(&self) -> Nanos {
        self.now + self.client_clock_lead
    }

    pub fn run_seconds(&mut self, seconds: u64) {
        for _ in 0..seconds * SECOND / TICK {
            self.tick();
        }
    }

    /// Runs for `seconds`, during which bearer `b` must always have a tunnel that the network knows.
    pub fn assert_stays_on_the_air(&mut self, seconds: u64) {
        for _ in 0..seconds * SECOND / TICK {
            let tunnel = self.sidecar.applied_grants["b"].address.tunnel;
            assert!(self.user_plane.tunnels.contains(&tunnel));
            self.tick();
        }
    }

    /// Advances the clock by one tick, and runs one round trip to the network.
    pub fn tick(&mut self) {
        self.now += TICK;
        L::round_trip(self);
    }

    pub fn close_connection(&mut self) {
        L::close_connection(self);
    }

    pub fn terminate_all(&mut self) {
        L::terminate_all(self);
    }

    pub fn restart_network(&mut self) {
        self.link.restart_network(self.now);
        self.user_plane.tunnels.clear();
    }

    /// Replaces the client with a new one that resumes from the stored leases, as after a kill.
    pub fn kill_and_restart_client(&mut self) {
        self.replace_client(Resumption::AfterStop);
    }

    pub fn replace_client(&mut self, resumption: Resumption) {
        self.link.replace_client(self.client_now());
        self.resume(resumption);
    }

    /// Gives a new client the stored leases and the wanted bearers.
    pub fn resume(&mut self, resumption: Resumption) {
        self.sidecar.applied_grants.clear();
        self.sidecar.statuses.clear();
        let now = self.client_now();
        for (bearer, json) in self.sidecar.disk.clone() {
            let grant = self.link.keeper().resume(now, bearer.clone(), json, resumption).unwrap();
            self.sidecar.applied_grants.extend(grant.map(|grant| (bearer, grant)));
        }
        self.link.keeper().want_only(self.wanted.clone());
    }

    /// Returns the events since the last call, each as its name and reason.
    pub fn take_events(&mut self) -> Vec<String> {
        let line = |event: Event| format!("{} {}", event.event.name(), event.reason.unwrap_or(""));
        self.sidecar.events.drain(..).map(|event| line(event).trim().into()).collect()
    }

    /// Returns the network's actions since the last call, each as the TMGI's number and one word,
    /// such as `1 released`.
    pub fn take_network_actions(&mut self) -> Vec<String> {
        let short = |line: String| {
            let words: Vec<_> = line.split([' ', ':']).collect();
            let verb = words[3].replace("deleted", "deactivated");
            format!("{} {verb}", words[1].trim_start_matches('0').replace("99f907", ""))
        };
        self.user_plane.log_lines.drain(..).map(short).collect()
    }
}
