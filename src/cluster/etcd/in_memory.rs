//! An in-memory etcd for the simulation. `contract_tests` checks that it behaves like a real etcd.

use super::{
    Change, Changes, Comparison, Entry, EtcdError, Header, Lease, Operation, Outcome, Page, Range,
    Response, Transaction, Transport,
};
use crate::threads::{self, Unparker, lock};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Space {
    #[default]
    Free,
    /// The next write is applied, but is answered with an out-of-space error. The state then becomes `Full`.
    NearlyFull,
    Full,
}

struct LiveLease {
    lifetime: Duration,
    expires: Instant,
}

#[derive(Default)]
struct State {
    entries: BTreeMap<String, Entry>,
    /// Every change since the start, in order.
    history: Vec<Change>,
    /// Nothing from before this revision can be read or watched.
    compacted: i64,
    leases: BTreeMap<i64, LiveLease>,
    last_lease: i64,
    /// A shorter lease is extended to this lifetime.
    min_lease_lifetime: Duration,
    /// The largest number of changes that a new watch has had to search.
    longest_watch_backlog: usize,
    space: Space,
    watchers: Vec<Unparker>,
}

#[derive(Clone, Default)]
pub(crate) struct InMemory(Arc<Mutex<State>>);

pub(crate) struct Backup(BTreeMap<String, Entry>);

fn full() -> EtcdError {
    EtcdError::Full("etcdserver: mvcc: database space exceeded".into())
}

/// Adds the lease ID of each put in `operations` to `leases`. A put without a lease adds zero.
fn collect_put_leases(operations: &[Operation], leases: &mut Vec<i64>) {
    for operation in operations {
        match operation {
            Operation::Put { lease, .. } => leases.push(*lease),
            Operation::Transaction(inner) => collect_put_leases(&inner.success, leases),
            Operation::Get(_) | Operation::Delete(_) => {}
        }
    }
}

impl State {
    fn revision(&self) -> i64 {
        self.history.last().map_or(1, |change| change.kv.mod_revision).max(self.compacted)
    }

    fn record(&mut self, kind: &str, kv: Entry) {
        self.history.push(Change { kind: kind.into(), kv });
        for watcher in self.watchers.drain(..) {
            watcher.unpark();
        }
    }

    fn delete(&mut self, key: &str, revision: i64) {
        if self.entries.remove(key).is_some() {
            self.record(
                "DELETE",
                Entry { key: key.into(), mod_revision: revision, ..<_>::default() },
            );
        }
    }

    fn end_lease(&mut self, lease: i64) {
        self.leases.remove(&lease);
        let revision = self.revision() + 1;
        let attached = self.entries.values().filter(|entry| entry.lease == lease);
        for key in Vec::from_iter(attached.map(|entry| entry.key.clone())) {
            self.delete(&key, revision);
        }
    }

    fn range(&self, range: &Range) -> Result<Page, EtcdError> {
        let end = range.end.clone().unwrap_or_else(|| format!("{}\0", range.first));
        let keys = range.first.clone()..end;
        let mut kvs: Vec<_> = if range.revision == 0 {
            self.entries.range(keys).map(|(_, entry)| entry.clone()).collect()
        } else if range.revision < self.compacted {
            return Err(EtcdError::Refused("required revision has been compacted".into()));
        } else {
            let earlier =
                self.history.iter().filter(|change| change.kv.mod_revision <= range.revision);
            let wanted = earlier.filter(|change| keys.contains(&change.kv.key));
            let last: BTreeMap<_, _> = wanted.map(|change| (&change.kv.key, change)).collect();
            last.values()
                .filter(|change| !change.is_removal())
                .map(|change| change.kv.clone())
                .collect()
        };
        if range.is_descending {
            kvs.reverse();
        }
        let more = range.limit > 0 && kvs.len() > range.limit;
        if more {
            kvs.truncate(range.limit);
        }
        Ok(Page { header: Header { revision: self.revision() }, kvs, more })
    }

    fn holds(&self, comparison: &Comparison) -> bool {
        match comparison {
            Comparison::HasRevision(key, revision) => {
                self.entries.get(key).map_or(0, |entry| entry.mod_revision) == *revision
            }
            Comparison::ValueIsBelow(key, value) => {
                self.entries.get(key).is_some_and(|entry| entry.value.as_slice() < value.as_bytes())
            }
            Comparison::ValueIsAbove(key, value) => {
                self.entries.get(key).is_some_and(|entry| entry.value.as_slice() > value.as_bytes())
            }
        }
    }

    /// Applies a transaction. All of its changes get `revision`.
    fn apply(&mut self, transaction: &Transaction, revision: i64) -> Result<Outcome, EtcdError> {
        let succeeded = transaction.compare.iter().all(|comparison| self.holds(comparison));
        let operations = if succeeded { &transaction.success } else { &transaction.failure };
        let mut leases = Vec::new();
        collect_put_leases(operations, &mut leases);
        if leases.iter().any(|lease| *lease != 0 && !self.leases.contains_key(lease)) {
            return Err(EtcdError::Refused("etcdserver: requested lease not found".into()));
        }
        let mut responses = Vec::new();
        for operation in operations {
            let mut response = Response::default();
            match operation {
                Operation::Get(range) => response.response_range = Some(self.range(range)?),
                Operation::Put { key, value, lease } => {
                    let (key, value) = (key.clone(), value.clone());
                    let entry = Entry { key, value, mod_revision: revision, lease: *lease };
                    self.entries.insert(entry.key.clone(), entry.clone());
                    self.record("", entry);
                }
                Operation::Delete(key) => self.delete(key, revision),
                Operation::Transaction(inner) => {
                    response.response_txn = Some(self.apply(inner, revision)?)
                }
            }
            responses.push(response);
        }
        Ok(Outcome { header: Header { revision: self.revision() }, succeeded, responses })
    }
}

impl InMemory {
    /// Ends the leases that have expired, and then runs `work`.
    fn with_state<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        let mut state = lock(&self.0);
        let now = threads::now();
        let expired = state.leases.iter().filter(|(_, lease)| lease.expires <= now);
        for lease in Vec::from_iter(expired.map(|(id, _)| *id)) {
            state.end_lease(lease);
        }
        work(&mut state)
    }

    pub fn set_space(&self, space: Space) {
        self.with_state(|state| state.space = space);
    }

    /// Loses every key and the history, as a restore from a very old backup does. The leases stay.
    pub fn lose_all_keys(&self) {
        self.with_state(|state| {
            state.entries.clear();
            state.history.clear();
            state.compacted = 0;
        });
    }

    pub fn back_up(&self) -> Backup {
        self.with_state(|state| Backup(state.entries.clone()))
    }

    /// Restores the keys as `--bump-revision --mark-compacted` does, so that the revision does not go back.
    pub fn restore_with_higher_revision(&self, Backup(mut entries): Backup) {
        self.with_state(|state| {
            entries.retain(|_, entry| entry.lease == 0 || state.leases.contains_key(&entry.lease));
            state.compacted = state.revision() + 1_000_000;
            state.history = Vec::from_iter(
                entries.values().map(|kv| Change { kind: String::new(), kv: kv.clone() }),
            );
            state.history.sort_by_key(|change| change.kv.mod_revision);
            state.entries = entries;
        });
    }

    pub fn set_min_lease_lifetime(&self, lifetime: Duration) {
        self.with_state(|state| state.min_lease_lifetime = lifetime);
    }

    pub fn take_longest_watch_backlog(&self) -> usize {
        self.with_state(|state| std::mem::take(&mut state.longest_watch_backlog))
    }

    pub fn contains(&self, key: &str) -> bool {
        self.with_state(|state| state.entries.contains_key(key))
    }

    pub fn compact(&self) {
        self.with_state(|state| state.compacted = state.revision());
    }
}

impl Transport for InMemory {
    fn member_count(&self) -> usize {
        1
    }

    fn range(&self, range: &Range, _: Duration) -> Result<Page, EtcdError> {
        self.with_state(|state| state.range(range))
    }

    fn transact(&self, transaction: &Transaction, _: Duration) -> Result<Outcome, EtcdError> {
        let mut leases = Vec::new();
        collect_put_leases(&transaction.success, &mut leases);
        let has_puts = !leases.is_empty();
        self.with_state(|state| {
            if !has_puts || state.space == Space::Free {
                return state.apply(transaction, state.revision() + 1);
            }
            let was_nearly_full = state.space == Space::NearlyFull;
            state.space = Space::Full;
            if was_nearly_full {
                state.apply(transaction, state.revision() + 1)?;
            }
            Err(full())
        })
    }

    fn grant(&self, lifetime: Duration, _: Duration) -> Result<Lease, EtcdError> {
        self.with_state(|state| {
            if state.space == Space::Full {
                return Err(full());
            }
            state.last_lease += 1;
            let id = state.last_lease;
            let lifetime = lifetime.max(state.min_lease_lifetime);
            state.leases.insert(id, LiveLease { lifetime, expires: threads::now() + lifetime });
            Ok(Lease { id, seconds: lifetime.as_secs() as i64 })
        })
    }

    fn keep_alive(&self, id: i64, _: Duration) -> Result<Option<Lease>, EtcdError> {
        self.with_state(|state| {
            let Some(lease) = state.leases.get_mut(&id) else { return Ok(None) };
            lease.expires = threads::now() + lease.lifetime;
            Ok(Some(Lease { id, seconds: lease.lifetime.as_secs() as i64 }))
        })
    }

    fn alarms(&self, _: Duration) -> Result<Vec<String>, EtcdError> {
        let is_full = self.with_state(|state| state.space == Space::Full);
        Ok(Vec::from_iter(is_full.then(|| "NOSPACE".into())))
    }

    fn revoke(&self, lease: i64, _: Duration) -> Result<(), EtcdError> {
        self.with_state(|state| {
            if !state.leases.contains_key(&lease) {
                return Err(EtcdError::Refused("etcdserver: requested lease not found".into()));
            }
            state.end_lease(lease);
            Ok(())
        })
    }

    fn watch(
        &self,
        prefix: &str,
        after: i64,
        duration: Duration,
        each: &mut dyn FnMut(Changes) -> bool,
    ) -> Result<(), EtcdError> {
        if self.with_state(|state| after + 1 < state.compacted) {
            each(Changes { canceled: true, ..Changes::default() });
            return Ok(());
        }
        self.with_state(|state| {
            let first = state.history.partition_point(|change| change.kv.mod_revision <= after);
            state.longest_watch_backlog =
                state.longest_watch_backlog.max(state.history.len() - first);
        });
        let end = threads::now() + duration;
        let mut seen = after;
        while threads::now() < end {
            let events = self.with_state(|state| {
                let first = state.history.partition_point(|change| change.kv.mod_revision <= seen);
                seen = seen.max(state.revision());
                state.watchers.push(Unparker::of_this_thread());
                let wanted = state.history[first..]
                    .iter()
                    .filter(|change| change.kv.key.starts_with(prefix));
                Vec::from_iter(wanted.cloned())
            });
            if events.is_empty() {
                threads::park(end.saturating_duration_since(threads::now()));
                continue;
            }
            let keeps_watching = each(Changes { events, ..Changes::default() });
            if !keeps_watching {
                break;
            }
        }
        Ok(())
    }
}
