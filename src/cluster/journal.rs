//! The ledgers' journal in etcd, which all names share.
//!
//! Each value is JSON. The marks are the reserve and the positions, an era is its positions, and a
//! key's record is its era and whether it is used up. Nothing but the marks is ever replaced.

use super::ROOT;
use super::etcd::{self, Entry, Etcd, Outcome, Range};
use crate::collections::lock;
use crate::srtp::{
    COUNTERS, Era, Fingerprint, Journal, KeyRecord, Marks, Revision, SharedMarks, furthest,
};
use serde::de::DeserializeOwned;
use serde_json::json;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// Eras from here on have come with a state directory, and are never the latest.
pub(super) const FIRST_FOREIGN_ERA: u32 = 1 << 31;
const KEYS_AT_ONCE: usize = 1000;

pub(super) struct SharedJournal {
    etcd: Arc<Etcd>,
    seen: Mutex<Seen>,
}

#[derive(Default)]
struct Seen {
    marks: Option<Marks>,
    revision: i64,
    /// What had been seen before etcd last went back. No mark counts as lower.
    floor: Option<Marks>,
}

fn marks_key() -> String {
    format!("{ROOT}ledger/marks")
}

fn era_key(number: u32) -> String {
    format!("{ROOT}ledger/eras/{number:010}")
}

fn record_key(key: &Fingerprint) -> String {
    format!("{ROOT}ledger/keys/{}", hex::encode(key))
}

fn damaged(entry: &Entry) -> io::Error {
    let remedy =
        "it recorded which nonces are spent, so delete it only together with replacing every key";
    io::Error::new(
        io::ErrorKind::InvalidData,
        format!("{} in etcd is damaged; {remedy}", entry.key),
    )
}

fn parse<T: DeserializeOwned>(entry: &Entry) -> io::Result<T> {
    serde_json::from_slice(&entry.value).map_err(|_| damaged(entry))
}

fn positions(entry: &Entry, positions: Vec<u64>) -> io::Result<Arc<[u64]>> {
    let is_whole = positions.len() == COUNTERS && positions.iter().all(|it| *it < 1 << 62);
    is_whole.then(|| positions.into()).ok_or_else(|| damaged(entry))
}

fn marks_in(entry: &Entry) -> io::Result<Marks> {
    let (reserve, stored) = parse(entry)?;
    Ok(Marks { reserve, positions: positions(entry, stored)? })
}

fn came_first() -> io::Error {
    io::Error::new(io::ErrorKind::AlreadyExists, "other sidecars keep coming first; try again")
}

impl SharedJournal {
    pub fn new(etcd: Arc<Etcd>) -> Self {
        Self { etcd, seen: Mutex::default() }
    }

    /// One try. If it fails, the last ones stay.
    pub fn glance_at_marks(&self, timeout: Duration) {
        let request = json!({ "key": etcd::encode(marks_key()) }).to_string();
        let get = || Ok(self.etcd.try_once::<Range>("kv/range", &request, timeout)?.kvs.pop());
        let _ = self.read_marks_by(get);
    }

    fn read_marks_by(
        &self,
        get: impl FnOnce() -> io::Result<Option<Entry>>,
    ) -> io::Result<(Option<Marks>, Revision)> {
        let known = lock(&self.seen).revision;
        let entry = get()?;
        let stored = entry.as_ref().map(marks_in).transpose()?;
        let (revision, mut seen) = (entry.map_or(0, |it| it.mod_revision), lock(&self.seen));
        if revision < known {
            seen.floor = seen.marks.clone();
        }
        let higher = |one: Marks, other: Marks| Marks {
            positions: furthest(&one.positions, &other.positions),
            ..one
        };
        let marks = stored.into_iter().chain(seen.floor.clone()).reduce(higher);
        (seen.marks, seen.revision) = (marks.clone(), revision);
        Ok((marks, revision))
    }

    /// Tells whether it was new.
    pub fn add_era(&self, era: &Era) -> io::Result<bool> {
        let create =
            etcd::create(&era_key(era.number), json!(era.positions).to_string().as_bytes());
        Ok(self.etcd.transact(Vec::new(), vec![create])?.has_all_succeeded())
    }

    /// Tells whether all were new.
    pub fn add_keys(&self, keys: &[(Fingerprint, KeyRecord)]) -> io::Result<bool> {
        let create = |(key, record): &(Fingerprint, KeyRecord)| {
            etcd::create(
                &record_key(key),
                json!([record.era, record.used_up]).to_string().as_bytes(),
            )
        };
        keys.chunks(KEYS_AT_ONCE).try_fold(true, |were_new, lot| {
            Ok(self
                .etcd
                .transact(Vec::new(), lot.iter().map(create).collect())?
                .has_all_succeeded()
                && were_new)
        })
    }
}

impl SharedMarks for SharedJournal {
    fn read(&self) -> io::Result<(Option<Marks>, Revision)> {
        self.read_marks_by(|| self.etcd.get(&marks_key()))
    }

    /// The transaction may be sent more than once. Each copy names the same revision, so at most
    /// one is applied.
    fn compare_and_swap(&self, revision: Revision, marks: &Marks) -> io::Result<bool> {
        let key = marks_key();
        let value = json!([marks.reserve, marks.positions]).to_string();
        let put = etcd::put(&key, value.as_bytes(), 0);
        let outcome = self.etcd.transact(vec![etcd::is_as_of(&key, revision)], vec![put])?;
        if outcome.succeeded {
            let mut seen = lock(&self.seen);
            seen.marks = Some(marks.clone());
            seen.revision = outcome.header.revision;
        }
        Ok(outcome.succeeded)
    }

    fn last_seen(&self) -> Option<Marks> {
        lock(&self.seen).marks.clone()
    }
}

impl Journal for SharedJournal {
    fn start(&self) -> io::Result<Option<Marks>> {
        Ok(self.read()?.0)
    }

    fn begin_spending(&self) -> bool {
        true
    }

    fn write_marks(&self, _: &Marks) -> io::Result<()> {
        Err(io::Error::other("shared marks can only be moved"))
    }

    fn read_era(&self, number: Option<u32>) -> io::Result<Option<Era>> {
        let (first, end) =
            number.map_or((0, FIRST_FOREIGN_ERA), |number| (number, number.saturating_add(1)));
        let [first, end] = [first, end].map(|number| etcd::encode(era_key(number)));
        let request = json!({ "key": first, "range_end": end, "limit": 1, "sort_order": "DESCEND", "sort_target": "KEY" });
        let era = |entry: &Entry| {
            let number = entry
                .key
                .rsplit('/')
                .next()
                .and_then(|it| it.parse().ok())
                .ok_or_else(|| damaged(entry))?;
            Ok(Era { number, positions: positions(entry, parse(entry)?)? })
        };
        self.etcd.ask::<Range>("kv/range", || Ok(request.clone()))?.kvs.first().map(era).transpose()
    }

    fn read_keys(&self, keys: &[Fingerprint]) -> io::Result<Vec<Option<KeyRecord>>> {
        let record = |entry: &Entry| {
            parse(entry).map(|(era, used_up)| KeyRecord { era, carried: true, used_up })
        };
        let mut records = Vec::new();
        for lot in keys.chunks(KEYS_AT_ONCE) {
            let outcome: Outcome = self
                .etcd
                .transact(Vec::new(), lot.iter().map(|it| etcd::get(&record_key(it))).collect())?;
            for found in outcome.found() {
                records.push(found.first().map(record).transpose()?);
            }
        }
        (records.len() == keys.len())
            .then_some(records)
            .ok_or(io::Error::other("etcd has left keys out"))
    }

    fn write_keys(&self, keys: &[(Fingerprint, KeyRecord)], era: Option<&Era>) -> io::Result<()> {
        let were_new = era.map_or(Ok(true), |era| self.add_era(era))? && self.add_keys(keys)?;
        were_new.then_some(()).ok_or_else(came_first)
    }

    fn shared_marks(&self) -> Option<&dyn SharedMarks> {
        Some(self)
    }
}
