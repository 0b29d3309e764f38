//! The journal of used SRTP indexes in etcd. All clusters in one etcd share it, whatever their names.
//!
//! Indexes come from a fixed set of counters. A counter's *high-water mark* is the position up to which it has been
//! reserved. A *key baseline* is the position of every counter at one moment, from which the usage of later SRTP keys
//! is measured. Each value in etcd is JSON:
//!
//! - `ledger/marks` holds the reserve size and the high-water marks. It is the only entry that is overwritten.
//! - `ledger/eras/N` holds the counter positions of key baseline N.
//! - `ledger/keys/FINGERPRINT` holds the number of an SRTP key's baseline, and whether that key is used up.

use super::ROOT;
use super::etcd::{Comparison, Entry, Etcd, EtcdError, Operation, Range, Transaction};
use crate::srtp::{
    COUNTERS, Fingerprint, HighWaterMarks, Journal, KeyBaseline, KeyRecord, Revision, furthest,
};
use crate::store_error::StoreError;
use crate::threads::lock;
use serde::de::DeserializeOwned;
use serde_json::json;
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// Key baselines with this number or higher were imported from a state directory, and never count as the latest.
pub(super) const FIRST_IMPORTED_BASELINE: u32 = 1 << 31;
const KEYS_PER_TRANSACTION: usize = 1000;

pub(super) struct SharedJournal {
    etcd: Arc<Etcd>,
    seen: Mutex<Seen>,
}

/// The high-water marks as last read or written, and their revision in etcd.
#[derive(Default)]
struct Seen {
    marks: Option<HighWaterMarks>,
    revision: i64,
    /// The high-water marks seen before etcd was last rolled back. They are the lower bound of all marks read later.
    marks_before_rollback: Option<HighWaterMarks>,
}

fn marks_key() -> String {
    format!("{ROOT}ledger/marks")
}

fn baseline_key(number: u32) -> String {
    format!("{ROOT}ledger/eras/{number:010}")
}

fn record_key(key: &Fingerprint) -> String {
    format!("{ROOT}ledger/keys/{}", hex::encode(key))
}

fn damaged(entry: &Entry) -> StoreError {
    let remedy = "that entry records which nonces have been used, so delete it only if you also replace every key";
    StoreError::failed(format!("{} in etcd is damaged; {remedy}", entry.key))
}

fn parse<T: DeserializeOwned>(entry: &Entry) -> Result<T, StoreError> {
    serde_json::from_slice(&entry.value).map_err(|_| damaged(entry))
}

fn validate_positions(entry: &Entry, positions: Vec<u64>) -> Result<Arc<[u64]>, StoreError> {
    let is_valid =
        positions.len() == COUNTERS && positions.iter().all(|position| *position < 1 << 62);
    if is_valid { Ok(positions.into()) } else { Err(damaged(entry)) }
}

fn parse_marks(entry: &Entry) -> Result<HighWaterMarks, StoreError> {
    let (reserve, stored) = parse(entry)?;
    Ok(HighWaterMarks { reserve, positions: validate_positions(entry, stored)? })
}

impl SharedJournal {
    pub fn new(etcd: Arc<Etcd>) -> Self {
        Self { etcd, seen: Mutex::default() }
    }

    /// Rereads the high-water marks, in a single attempt. If that fails, the last known marks are kept.
    pub fn refresh_marks(&self, timeout: Duration) {
        let get = || {
            let mut page = self.etcd.transport.range(&Range::key(&marks_key()), timeout)?;
            Ok(page.kvs.pop())
        };
        let _ = self.read_marks_with(get);
    }

    /// Whether etcd has lost high-water marks that this process had seen.
    pub fn has_seen_rollback(&self) -> bool {
        lock(&self.seen).marks_before_rollback.is_some()
    }

    /// Reads the high-water marks through `get`, and returns them with their revision. If etcd has been rolled back,
    /// the returned marks are at least as high as those seen before the rollback.
    fn read_marks_with(
        &self,
        get: impl FnOnce() -> Result<Option<Entry>, EtcdError>,
    ) -> Result<(Option<HighWaterMarks>, Revision), StoreError> {
        let known_revision = lock(&self.seen).revision;
        let entry = get()?;
        let stored = entry.as_ref().map(parse_marks).transpose()?;
        let revision = entry.map_or(0, |entry| entry.mod_revision);
        let mut seen = lock(&self.seen);
        if revision < known_revision {
            seen.marks_before_rollback = seen.marks.clone();
        }
        let higher = |one: HighWaterMarks, other: HighWaterMarks| HighWaterMarks {
            positions: furthest(&one.positions, &other.positions),
            ..one
        };
        let marks = stored.into_iter().chain(seen.marks_before_rollback.clone()).reduce(higher);
        seen.marks = marks.clone();
        seen.revision = revision;
        Ok((marks, revision))
    }

    /// Stores a key baseline, unless one with the same number exists. Returns whether it was stored.
    pub fn add_baseline(&self, baseline: &KeyBaseline) -> Result<bool, StoreError> {
        let positions = json!(baseline.positions).to_string();
        self.create(vec![Operation::create(&baseline_key(baseline.number), positions.as_bytes())])
    }

    /// Stores the key records that do not exist yet. Returns whether all of them were new.
    pub fn add_keys(&self, keys: &[(Fingerprint, KeyRecord)]) -> Result<bool, StoreError> {
        let create = |(key, record): &(Fingerprint, KeyRecord)| {
            let value = json!([record.baseline, record.used_up]).to_string();
            Operation::create(&record_key(key), value.as_bytes())
        };
        let mut were_new = true;
        for part in keys.chunks(KEYS_PER_TRANSACTION) {
            were_new &= self.create(part.iter().map(create).collect())?;
        }
        Ok(were_new)
    }

    /// Runs the creations in one transaction. Returns whether all of their etcd keys were new.
    fn create(&self, creations: Vec<Operation>) -> Result<bool, StoreError> {
        Ok(self.etcd.transact(&Transaction::new(Vec::new(), creations))?.has_all_succeeded())
    }
}

impl Journal for SharedJournal {
    fn is_shared(&self) -> bool {
        true
    }

    fn read_marks(&self) -> Result<(Option<HighWaterMarks>, Revision), StoreError> {
        self.read_marks_with(|| self.etcd.get(&marks_key()))
    }

    /// Replaces the high-water marks if they are still at `revision`, and returns whether etcd confirmed the
    /// replacement. The transaction may be sent more than once, but every attempt names the same revision, so at most
    /// one is applied.
    fn compare_and_swap(
        &self,
        revision: Revision,
        marks: &HighWaterMarks,
    ) -> Result<bool, StoreError> {
        let value = json!([marks.reserve, marks.positions]).to_string();
        let put = Operation::put(&marks_key(), value.as_bytes(), 0);
        let is_unchanged = Comparison::HasRevision(marks_key(), revision);
        let outcome = self.etcd.transact(&Transaction::new(vec![is_unchanged], vec![put]))?;
        if outcome.succeeded {
            let mut seen = lock(&self.seen);
            seen.marks = Some(marks.clone());
            seen.revision = outcome.header.revision;
        }
        Ok(outcome.succeeded)
    }

    fn last_seen_marks(&self) -> Option<HighWaterMarks> {
        lock(&self.seen).marks.clone()
    }

    fn read_baseline(&self, number: Option<u32>) -> Result<Option<KeyBaseline>, StoreError> {
        // Without a number, read the latest baseline, which is the highest one that was not imported.
        let (first, end) = number
            .map_or((0, FIRST_IMPORTED_BASELINE), |number| (number, number.saturating_add(1)));
        let range = Range {
            end: Some(baseline_key(end)),
            limit: 1,
            is_descending: true,
            ..Range::key(&baseline_key(first))
        };
        let parse_baseline = |entry: &Entry| {
            let number = entry.key.rsplit('/').next().and_then(|digits| digits.parse().ok());
            let number = number.ok_or_else(|| damaged(entry))?;
            let stored = parse(entry)?;
            Ok(KeyBaseline { number, positions: validate_positions(entry, stored)? })
        };
        self.etcd.range(&range)?.kvs.first().map(parse_baseline).transpose()
    }

    fn read_keys(&self, keys: &[Fingerprint]) -> Result<Vec<Option<KeyRecord>>, StoreError> {
        let record = |entry: &Entry| {
            parse(entry).map(|(baseline, used_up)| KeyRecord { baseline, carried: true, used_up })
        };
        let mut records = Vec::new();
        for part in keys.chunks(KEYS_PER_TRANSACTION) {
            let reads = part.iter().map(|key| Operation::get(&record_key(key))).collect();
            for found in self.etcd.transact(&Transaction::new(Vec::new(), reads))?.found() {
                records.push(found.first().map(record).transpose()?);
            }
        }
        if records.len() != keys.len() {
            return Err(StoreError::failed(
                "etcd's response lacks some of the requested usage records of SRTP keys",
            ));
        }
        Ok(records)
    }

    fn write_keys(
        &self,
        keys: &[(Fingerprint, KeyRecord)],
        baseline: Option<&KeyBaseline>,
    ) -> Result<bool, StoreError> {
        if let Some(baseline) = baseline {
            let is_new = self.add_baseline(baseline)?;
            if !is_new {
                return Ok(false);
            }
        }
        self.add_keys(keys)
    }
}
