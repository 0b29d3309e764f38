//! The addresses of BM-SCs that are given by name. Each lookup has a thread of its own, and a name
//! keeps its last address until it has another.

use super::descriptors;
use crate::config::{Host, Name, Problem};
use crate::runtime::desired::{Cause, Obstacle};
use crate::threads::lock;
use crossbeam_channel::Sender;
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// How long an answer stands before the name is looked up again.
const FRESH_FOR: Duration = Duration::from_secs(3);

#[derive(Default)]
struct HostLookup {
    address: Option<SocketAddr>,
    /// Of the last lookup.
    error: Option<String>,
    answered: Option<Instant>,
    is_in_flight: bool,
}

#[derive(Clone)]
pub(crate) struct Resolver {
    entries: Arc<Mutex<BTreeMap<Name, HostLookup>>>,
    /// Told of each new address.
    changed: Sender<()>,
}

impl Resolver {
    /// The most that a change waits for the first address of a name.
    pub const PATIENCE: Duration = Duration::from_millis(300);
    pub const POLL_EVERY: Duration = Duration::from_millis(2);

    pub(crate) fn new(stored: Vec<(Name, SocketAddr)>, changed: Sender<()>) -> Self {
        let entry = |(name, address)| {
            (name, HostLookup { address: Some(address), ..HostLookup::default() })
        };
        Self { entries: Arc::new(Mutex::new(stored.into_iter().map(entry).collect())), changed }
    }

    /// Starts a lookup, unless one is under way or the name has a fresh address.
    pub fn look_up(&self, host: &Host) {
        let Some(name) = host.name() else { return };
        let mut entries = lock(&self.entries);
        let in_flight = entries.values().filter(|entry| entry.is_in_flight).count();
        let entry = entries.entry(name.clone()).or_default();
        let is_fresh = entry.address.and(entry.answered).is_some_and(|at| at.elapsed() < FRESH_FOR);
        if !entry.is_in_flight && !is_fresh && in_flight < descriptors::most_lookups() {
            let (resolver, host) = (self.clone(), host.clone());
            let thread = std::thread::Builder::new().name("mb2u-lookup".into());
            entry.is_in_flight = thread.spawn(move || resolver.note(&host, host.look_up())).is_ok();
        }
    }

    fn note(&self, host: &Host, answer: Result<Vec<SocketAddr>, String>) {
        let mut entries = lock(&self.entries);
        let Some(entry) = host.name().and_then(|name| entries.get_mut(name)) else { return };
        let (had, had_failed) = (entry.address, entry.error.is_some());
        if let Ok(addresses) = &answer {
            // A server that shuffles its answers must not move the bearer.
            entry.address =
                had.filter(|had| addresses.contains(had)).or(addresses.first().copied());
        }
        (entry.error, entry.answered, entry.is_in_flight) =
            (answer.err(), Some(Instant::now()), false);
        if let Some((error, address)) = entry.error.as_deref().zip(had).filter(|_| !had_failed) {
            tracing::warn!(name = host.to_string(), error, %address, "a name cannot be looked up; its last address stays");
        }
        if entry.address != had {
            // If one is waiting already, that will do.
            let _ = self.changed.try_send(());
        }
    }

    /// Whether its first address may come at any moment.
    pub fn is_awaited(&self, host: &Host) -> bool {
        let is_awaited = |entry: &HostLookup| entry.is_in_flight && entry.address.is_none();
        host.name().is_some_and(|name| lock(&self.entries).get(name).is_some_and(is_awaited))
    }

    /// Looks them up, and gives those that have no address yet a moment.
    pub(crate) fn await_all(&self, hosts: &[Host]) {
        let (deadline, mut rest) = (Instant::now() + Self::PATIENCE, hosts);
        hosts.iter().for_each(|host| self.look_up(host));
        while let Some(first) = rest.first().filter(|_| Instant::now() < deadline) {
            match self.is_awaited(first) {
                true => std::thread::sleep(Self::POLL_EVERY),
                false => rest = &rest[1..],
            }
        }
    }

    pub(super) fn address(&self, name: &str) -> Result<SocketAddr, Obstacle> {
        let (entries, none) = (lock(&self.entries), HostLookup::default());
        let entry = entries.get(name).unwrap_or(&none);
        entry.address.ok_or_else(|| Obstacle {
            problem: Problem::new(
                "bmsc",
                entry.error.as_deref().unwrap_or("its name is being looked up"),
            ),
            cause: if entry.is_in_flight || entry.error.is_none() {
                Cause::NamePending
            } else {
                Cause::Other
            },
        })
    }

    /// Looks up again those that are due, the longest waiting first, and forgets all others.
    pub(crate) fn refresh(&self, mut hosts: Vec<&Host>) {
        let (wanted, mut entries) = (
            hosts.iter().filter_map(|host| host.name()).collect::<BTreeSet<_>>(),
            lock(&self.entries),
        );
        // A change may be about to use a fresh one.
        let is_fresh =
            |entry: &HostLookup| entry.answered.is_some_and(|at| at.elapsed() < FRESH_FOR);
        entries
            .retain(|name, entry| wanted.contains(name) || entry.is_in_flight || is_fresh(entry));
        hosts.sort_by_key(|host| entries.get(host.name()?)?.answered);
        hosts.dedup();
        drop(entries);
        hosts.into_iter().for_each(|host| self.look_up(host));
    }

    pub(crate) fn known(&self) -> Vec<(Name, SocketAddr)> {
        let entries = lock(&self.entries);
        entries.iter().filter_map(|(name, entry)| Some((name.clone(), entry.address?))).collect()
    }
}
