//! Resolves the host names of BM-SCs. Each DNS lookup runs on its own thread, and a name keeps its address until a
//! successful lookup no longer lists that address.

use super::descriptors;
use crate::config::{Host, Name, Problem};
use crate::runtime::desired::{ApplyError, Cause};
use crate::threads::lock;
use crossbeam_channel::Sender;
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// How long a DNS answer is used before the name is looked up again.
const FRESH_FOR: Duration = Duration::from_secs(3);

#[derive(Default)]
struct HostLookup {
    address: Option<SocketAddr>,
    /// The error of the last lookup, if it failed.
    error: Option<String>,
    /// When the last lookup ended, whether it succeeded or failed.
    answered_at: Option<Instant>,
    is_in_flight: bool,
}

#[derive(Clone)]
pub(crate) struct Resolver {
    entries: Arc<Mutex<BTreeMap<Name, HostLookup>>>,
    /// Notified whenever a name gets a new address.
    changed: Sender<()>,
}

impl Resolver {
    /// The longest time that a change waits for a name's first address.
    pub const FIRST_LOOKUP_TIMEOUT: Duration = Duration::from_millis(300);
    pub const POLL_EVERY: Duration = Duration::from_millis(2);

    pub(crate) fn new(stored: Vec<(Name, SocketAddr)>, changed: Sender<()>) -> Self {
        let entry = |(name, address)| {
            (name, HostLookup { address: Some(address), ..HostLookup::default() })
        };
        Self { entries: Arc::new(Mutex::new(stored.into_iter().map(entry).collect())), changed }
    }

    /// Starts a lookup, unless one is in progress, the name's address is fresh, or too many lookups are running.
    pub fn look_up(&self, host: &Host) {
        let Some(name) = host.name() else { return };
        let mut entries = lock(&self.entries);
        let in_flight = entries.values().filter(|entry| entry.is_in_flight).count();
        let entry = entries.entry(name.clone()).or_default();
        let is_fresh =
            entry.address.is_some() && entry.answered_at.is_some_and(|at| at.elapsed() < FRESH_FOR);
        if !entry.is_in_flight && !is_fresh && in_flight < descriptors::max_lookups() {
            let resolver = self.clone();
            let host = host.clone();
            let thread = std::thread::Builder::new().name("mb2u-lookup".into());
            let spawned = thread.spawn(move || resolver.record_answer(&host, host.look_up()));
            entry.is_in_flight = spawned.is_ok();
        }
    }

    fn record_answer(&self, host: &Host, answer: Result<Vec<SocketAddr>, String>) {
        let mut entries = lock(&self.entries);
        let Some(entry) = host.name().and_then(|name| entries.get_mut(name)) else { return };
        let previous = entry.address;
        let had_failed = entry.error.is_some();
        if let Ok(addresses) = &answer {
            // Keep the current address if it is still listed, so that round-robin DNS does not move the bearer.
            entry.address = previous
                .filter(|previous| addresses.contains(previous))
                .or(addresses.first().copied());
        }
        entry.error = answer.err();
        entry.answered_at = Some(Instant::now());
        entry.is_in_flight = false;
        if !had_failed
            && let Some(error) = entry.error.as_deref()
            && let Some(address) = previous
        {
            tracing::warn!(
                name = host.to_string(),
                error,
                %address,
                "a BM-SC's host name cannot be looked up; its last address stays in use"
            );
        }
        if entry.address != previous {
            // If the channel is full, a notification is already pending, which is enough.
            let _ = self.changed.try_send(());
        }
    }

    /// Whether the name has no address yet and a lookup is in progress.
    pub fn is_first_lookup_pending(&self, host: &Host) -> bool {
        let is_pending = |entry: &HostLookup| entry.is_in_flight && entry.address.is_none();
        host.name().is_some_and(|name| lock(&self.entries).get(name).is_some_and(is_pending))
    }

    /// Looks up `hosts`, and waits briefly for those that have no address yet.
    pub(crate) fn await_all(&self, hosts: &[Host]) {
        let deadline = Instant::now() + Self::FIRST_LOOKUP_TIMEOUT;
        for host in hosts {
            self.look_up(host);
        }
        for host in hosts {
            while Instant::now() < deadline && self.is_first_lookup_pending(host) {
                std::thread::sleep(Self::POLL_EVERY);
            }
        }
    }

    /// Returns the last known address of a host name, without starting or waiting for a lookup.
    pub(super) fn address(&self, name: &str) -> Result<SocketAddr, ApplyError> {
        let entries = lock(&self.entries);
        let never_looked_up = HostLookup::default();
        let entry = entries.get(name).unwrap_or(&never_looked_up);
        entry.address.ok_or_else(|| ApplyError {
            problem: Problem::new(
                "bmsc",
                entry.error.as_deref().unwrap_or("the BM-SC's host name is being looked up"),
            ),
            cause: if entry.is_in_flight || entry.error.is_none() {
                Cause::LookupPending
            } else {
                Cause::Other
            },
        })
    }

    /// Starts a new lookup for each of `hosts` that has no fresh address, and forgets the names that are not in
    /// `hosts`.
    pub(crate) fn refresh(&self, mut hosts: Vec<&Host>) {
        let wanted = hosts.iter().filter_map(|host| host.name()).collect::<BTreeSet<_>>();
        let mut entries = lock(&self.entries);
        // Keep fresh answers too, because a change may be about to use one.
        let is_fresh =
            |entry: &HostLookup| entry.answered_at.is_some_and(|at| at.elapsed() < FRESH_FOR);
        entries
            .retain(|name, entry| wanted.contains(name) || entry.is_in_flight || is_fresh(entry));
        // The number of lookups is limited, so start with the names that have no answer or the oldest one.
        hosts.sort_by_key(|host| entries.get(host.name()?)?.answered_at);
        hosts.dedup();
        drop(entries);
        for host in hosts {
            self.look_up(host);
        }
    }

    pub(crate) fn known_addresses(&self) -> Vec<(Name, SocketAddr)> {
        let entries = lock(&self.entries);
        entries.iter().filter_map(|(name, entry)| Some((name.clone(), entry.address?))).collect()
    }
}
