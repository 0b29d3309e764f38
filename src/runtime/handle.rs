//! What the threads of the control side share.

use super::control::{EventLog, Reading, Workers};
use super::{Controller, Home, Lineage, Refusal, Resolver};
use crate::collections::lock;
use crate::config::Config;
use crate::srtp::Ledgers;
use crate::sys;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use tokio::sync::watch;

#[derive(Clone)]
pub(crate) struct Handle {
    pub(super) controller: Arc<Mutex<Controller>>,
    pub(super) workers: Workers,
    pub(super) standing: Arc<Standing>,
    pub resolver: Resolver,
    pub events: watch::Receiver<EventLog>,
    pub home: Home,
    pub ledgers: Ledgers,
    pub lineage: Lineage,
}

#[derive(Default)]
pub(super) struct Standing {
    is_active: AtomicBool,
    is_stopping: AtomicBool,
    /// Whether another process has taken this one's place.
    turn: Mutex<bool>,
}

/// Held through a reload, a change of role, a take-over or a stop. Each of those may have to let go
/// of the controller, for the threads of MB2-C to end. It is taken before the controller.
pub(crate) struct Turn<'a>(MutexGuard<'a, bool>);

impl Turn<'_> {
    /// Nobody gets a turn again.
    pub fn note_succeeded(&mut self) {
        *self.0 = true;
    }
}

impl Handle {
    pub fn controller(&self) -> MutexGuard<'_, Controller> {
        lock(&self.controller)
    }

    pub fn turn(&self) -> Result<Turn<'_>, Refusal> {
        self.turn_to_stop()
            .filter(|_| !self.standing.is_stopping.load(Relaxed))
            .ok_or(Refusal::Unavailable)
    }

    /// `None` if another process has taken this one's place.
    pub(super) fn turn_to_stop(&self) -> Option<Turn<'_>> {
        Some(Turn(lock(&self.standing.turn))).filter(|turn| !*turn.0)
    }

    pub fn note_role(&self, is_active: bool) {
        self.standing.is_active.store(is_active, Relaxed);
    }

    pub(super) fn note_stopping(&self) {
        self.standing.is_stopping.store(true, Relaxed);
    }

    /// Why nothing should be sent to this sidecar, in a word.
    pub fn unreadiness(&self) -> Option<&'static str> {
        let Standing { is_active, is_stopping, .. } = &*self.standing;
        is_stopping
            .load(Relaxed)
            .then_some("stopping")
            .or((!is_active.load(Relaxed)).then_some("standby"))
    }

    /// Gives the names of a file's BM-SCs a moment to get their first addresses.
    pub fn await_names(&self, config: &Config) {
        let hosts = config.catalog.bearers().filter_map(|(_, it)| it.named_host().cloned());
        self.resolver.await_all(&Vec::from_iter(hosts));
    }

    /// Puts a file's objects and the stored ones in force, and tells how many changed.
    pub fn load(&self, config: Config) -> Result<usize, Refusal> {
        self.await_names(&config);
        let _turn = self.turn()?;
        let changes = self.controller().load(config, Reading::Afresh);
        sys::release_free_memory();
        changes
    }

    /// Returns once the links have said goodbye to their peers.
    pub fn stop_links(&self, _: &Turn) {
        let links = self.controller().stop_links();
        // One that has died is noticed by the watchdog.
        links.into_iter().for_each(|link| drop(link.join()));
    }
}
