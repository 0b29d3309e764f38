//! The store's rows in etcd. They are read from a copy in memory, so reading never waits.

use super::election::not_leading;
use super::etcd::{self, Entry, Outcome};
use super::{Cluster, Shared};
use crate::collections::lock;
use crate::config::Kind;
use crate::store::{Row, RowKey, Rows, Step, Table};
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet};
use std::io;

/// Well within etcd's limit of 1.5 MiB for a request.
const OCTETS_A_PART: usize = 256 << 10;

pub(super) type Place = (Table, RowKey);
/// `None` removes a row.
type Changes = BTreeMap<Place, Option<String>>;

#[derive(Default)]
pub(super) struct Mirror {
    pub rows: BTreeMap<Place, String>,
    /// As of which the rows are. Zero if they must be listed anew.
    pub revision: i64,
    /// Rises with each change that a standby must put in force.
    pub version: u64,
    /// While this instance leads, it has each change from its own write.
    pub is_own: bool,
    pub is_watched: bool,
    /// Those of writes that failed, and that etcd may have made all the same.
    pub doubtful: BTreeSet<Place>,
}

fn word_for(table: Table) -> &'static str {
    match table {
        Table::Objects => "objects",
        Table::FileEdits => "file_edits",
        Table::Hearings => "hearings",
        Table::Ports => "ports",
        Table::Addresses => "addresses",
        Table::Leases => "leases",
        Table::Conversations => "conversations",
        Table::Numbers => "numbers",
    }
}

fn is_sealed((table, key): &Place) -> bool {
    *table == Table::Objects && key.first().is_some_and(|it| it == Kind::Key.plural())
}

fn under<'a, T>(
    rows: &'a BTreeMap<Place, T>,
    table: Table,
    start: &'a RowKey,
) -> impl Iterator<Item = (&'a Place, &'a T)> {
    rows.range((table, start.clone())..)
        .take_while(move |((of, key), _)| *of == table && key.starts_with(start))
}

impl Mirror {
    /// What the steps come to. etcd refuses a transaction that touches a key twice.
    fn changes(&self, steps: &[Step]) -> Changes {
        let mut changes = Changes::new();
        for step in steps {
            match step {
                Step::Set(table, key, value) => {
                    drop(changes.insert((*table, key.clone()), Some(value.clone())))
                }
                Step::Remove(table, key) => drop(changes.insert((*table, key.clone()), None)),
                Step::Amend(table, key, value) => {
                    let place = (*table, key.clone());
                    if changes.get(&place).map_or(self.rows.contains_key(&place), Option::is_some) {
                        changes.insert(place, Some(value.clone()));
                    }
                }
                Step::RemoveUnder(table, start) => {
                    let stored = under(&self.rows, *table, start).map(|row| row.0);
                    let all = stored.chain(under(&changes, *table, start).map(|row| row.0));
                    changes.extend(Vec::from_iter(all.map(|place| (place.clone(), None))));
                }
            }
        }
        changes.retain(|place, value| self.rows.get(place) != value.as_ref());
        changes
    }

    pub fn set(&mut self, place: Place, value: Option<String>) {
        match value {
            Some(value) => self.rows.insert(place, value),
            None => self.rows.remove(&place),
        };
    }
}

/// In their order.
fn parts<T>(items: Vec<T>, octets: impl Fn(&T) -> usize) -> Vec<Vec<T>> {
    let (mut parts, mut room) = (Vec::<Vec<T>>::new(), 0);
    for item in items {
        // For its key, and so that there are not too many.
        let needed = octets(&item) + 256;
        if needed > room {
            parts.push(Vec::new());
            room = OCTETS_A_PART;
        }
        room = room.saturating_sub(needed);
        parts.last_mut().into_iter().zip([item]).for_each(|(part, item)| part.push(item));
    }
    parts
}

impl Shared {
    fn key_of(&self, (table, key): &Place) -> String {
        self.key(&format!("rows/{}/{}", word_for(*table), Value::from(key.as_slice())))
    }

    /// `None` for a key that is no row, or is one of a later release.
    pub(super) fn place_of(&self, key: &str) -> Option<Place> {
        let (word, key) = key.strip_prefix(&self.key("rows/"))?.split_once('/')?;
        Table::ALL
            .into_iter()
            .find(|table| word_for(*table) == word)
            .zip(serde_json::from_str(key).ok())
    }

    pub(super) fn value_of(&self, place: &Place, entry: Entry) -> io::Result<String> {
        let clear = if is_sealed(place) {
            self.secret.open(&entry.key, &entry.value)
        } else {
            Some(entry.value)
        };
        let damaged = || {
            io::Error::other(format!(
                "{} in etcd is damaged, or under another secret; delete it",
                entry.key
            ))
        };
        clear.and_then(|clear| String::from_utf8(clear).ok()).ok_or_else(damaged)
    }

    /// The caller holds `writing`.
    fn write(&self, changes: Changes) -> io::Result<()> {
        self.etcd.check()?;
        let operation = |(place, value): (&Place, &Option<String>)| {
            let key = self.key_of(place);
            match value {
                Some(value) if is_sealed(place) => {
                    etcd::put(&key, &self.secret.seal(&key, value.as_bytes()), 0)
                }
                Some(value) => etcd::put(&key, value.as_bytes(), 0),
                None => etcd::remove(&key),
            }
        };
        let mut tries = 0;
        let outcome: io::Result<Outcome> = self.etcd.ask("kv/txn", || {
            let (compare, raise) = self.next_fence()?;
            tries += 1;
            Ok(etcd::transaction(
                vec![compare],
                changes.iter().map(operation).chain([raise]).collect(),
                Vec::new(),
            ))
        });
        if outcome.as_ref().is_ok_and(|outcome| outcome.succeeded) {
            self.note_written();
        }
        let mut mirror = lock(&self.mirror);
        match outcome {
            Ok(outcome) if outcome.succeeded => {
                for (place, value) in changes {
                    mirror.doubtful.remove(&place);
                    mirror.set(place, value);
                }
                Ok(())
            }
            Ok(_) => Err(not_leading()),
            Err(error) if tries == 1 && error.kind() != etcd::UNAVAILABLE => Err(error),
            Err(error) => {
                mirror.doubtful.extend(changes.into_keys());
                Err(error)
            }
        }
    }

    /// The API has refused those changes, and they are not in force. The caller holds `writing`.
    fn undo_doubtful(&self) -> io::Result<()> {
        let mirror = lock(&self.mirror);
        let as_before = Vec::from_iter(
            mirror.doubtful.iter().map(|it| (it.clone(), mirror.rows.get(it).cloned())),
        );
        drop(mirror);
        let parts = parts(as_before, |row| row.1.as_ref().map_or(0, String::len));
        parts.into_iter().try_for_each(|part| self.write(part.into_iter().collect()))
    }
}

impl Rows for Shared {
    fn rows(&self, table: Table) -> io::Result<Vec<Row>> {
        let (mirror, all) = (lock(&self.mirror), RowKey::new());
        Ok(under(&mirror.rows, table, &all)
            .map(|((_, key), value)| (key.clone(), value.clone()))
            .collect())
    }

    fn commit(&self, steps: &[Step]) -> io::Result<()> {
        let _writing = lock(&self.writing);
        self.undo_doubtful()?;
        let changes = lock(&self.mirror).changes(steps);
        self.write(changes)
    }

    fn commit_in_parts(&self, steps: &[Step]) -> io::Result<()> {
        let octets = |step: &Step| match step {
            Step::Set(.., value) | Step::Amend(.., value) => value.len(),
            Step::Remove(..) | Step::RemoveUnder(..) => 0,
        };
        parts(steps.into(), octets).iter().try_for_each(|part| self.commit(part))
    }
}

impl Cluster {
    pub fn rows_version(&self) -> u64 {
        lock(&self.0.mirror).version
    }

    /// Call this now and then while this instance leads.
    pub fn undo_doubtful_writes(&self) -> io::Result<()> {
        if lock(&self.0.mirror).doubtful.is_empty() {
            return Ok(());
        }
        let _writing = lock(&self.0.writing);
        self.0.undo_doubtful()
    }
}
