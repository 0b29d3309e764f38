//! The review: the control thread's periodic task. It retries failed writes and set-aside objects (those that could not
//! be applied), looks up the BM-SCs' host names again, forgets inactive users, and checks how many SRTP indexes each
//! key has used.

use super::Controller;
use crate::config::{Kind, Name, Object};
use crate::pipeline::{Event, EventKind};
use crate::runtime::desired::{ObjectId, Outdated, Wanted};
use crate::runtime::status::KEY_RUNNING_OUT_THRESHOLD;
use crate::threads;
use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

const REVIEW_EVERY: Duration = Duration::from_secs(2);

/// The review's state. It remembers what has been reported or stored, so that the next review does not repeat that.
pub(super) struct ReviewState {
    next: Instant,
    /// The keys for which a `key_running_out` event has been emitted.
    pub keys_running_out: BTreeSet<Name>,
    stored_addresses: Vec<(Name, SocketAddr)>,
}

impl ReviewState {
    pub fn new(stored_addresses: Vec<(Name, SocketAddr)>) -> Self {
        Self { next: threads::now(), keys_running_out: BTreeSet::new(), stored_addresses }
    }

    pub fn time_to_next(&self) -> Duration {
        self.next.saturating_duration_since(threads::now())
    }
}

impl Controller {
    /// Runs one review. Anything that fails is tried again at the next one.
    pub(super) fn review(&mut self) {
        if self.state().is_active() {
            let _ = self.services.store.0.undo_unknown_writes();
            self.retry_starting_links();
            let _ = self.store_unstored();
        }
        self.refresh_host_names();
        self.retry_set_aside();
        self.forget_ended_tmgis();
        self.review_users();
        let usage = self.planner.placed.key_usage(&self.services.ledgers);
        let running_out = usage
            .filter(|(_, used)| *used >= KEY_RUNNING_OUT_THRESHOLD)
            .map(|(name, _)| name.clone());
        for name in Vec::from_iter(running_out) {
            let is_new = self.reviews.keys_running_out.insert(name.clone());
            if is_new {
                self.emit(Event { key: Some(name), ..Event::new(EventKind::KeyRunningOut) });
            }
        }
        self.publish();
        self.reviews.next = threads::now() + REVIEW_EVERY;
    }

    /// Retries set-aside objects until no more succeed, because applying one object may unblock others.
    fn retry_set_aside(&mut self) {
        let mut count_before = usize::MAX;
        while self.desired.set_aside.entries.len() < count_before {
            count_before = self.desired.set_aside.entries.len();
            let mut outdated = Outdated::default();
            outdated.add_retries(&self.desired);
            if !outdated.is_empty() {
                let _ = self.change(|draft| Ok(draft.reconcile_all(outdated)?));
            }
        }
    }

    /// Looks up the BM-SCs' host names again, and redirects each bearer whose BM-SC has a new address.
    fn refresh_host_names(&mut self) {
        let desired = self.desired.clone();
        let resolver = self.services.resolver.clone();
        let set_aside =
            desired.set_aside.entries.values().filter_map(|entry| match &entry.wanted {
                Wanted::Object(object) => object.as_bearer(),
                _ => None,
            });
        let bearers = desired.catalog.bearers().map(|(_, bearer)| bearer).chain(set_aside);
        resolver.refresh(bearers.filter_map(|bearer| bearer.named_host()).collect());
        for (name, bearer) in desired.catalog.bearers() {
            let Some(host_name) = bearer.named_host().and_then(|host| host.name()) else {
                continue;
            };
            let Ok(address) = resolver.address(host_name) else { continue };
            // A bearer with a set-aside version is left to `retry_set_aside`.
            let is_set_aside = desired.set_aside.object(Kind::Bearer, name).is_some();
            if Some(address) == bearer.tunnel() || is_set_aside {
                continue;
            }
            let _ = self.change(|draft| {
                let bearer = Object::Bearer(bearer.clone());
                match draft.apply(name, bearer.clone()) {
                    Ok(()) => {
                        tracing::info!(bearer = ?name, "the BM-SC's host name has a new address")
                    }
                    Err(error) => {
                        let id = ObjectId::object(Kind::Bearer, name);
                        draft.next.set_aside.insert(id, Wanted::Object(bearer), error.problem);
                    }
                }
                Ok(())
            });
        }
        self.store_addresses();
    }

    /// Stores the resolved addresses, so that the sidecar can start while DNS is unavailable.
    pub(super) fn store_addresses(&mut self) {
        let known = self.services.resolver.known_addresses();
        if !self.state().may_store() || known == self.reviews.stored_addresses {
            return;
        }
        let stored = self.services.store.set_addresses(&known);
        if stored.is_ok() {
            self.reviews.stored_addresses = known;
        }
    }
}
