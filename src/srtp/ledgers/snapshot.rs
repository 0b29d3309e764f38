//! Passing the ledgers to the new process in a take-over, so that no index is forfeited. Both
//! processes use the same journal.

use super::Ledgers;
use super::reserve::Reserve;
use crate::srtp::counters::CountersSnapshot;
use crate::srtp::implied::ImpliedStreams;
use crate::srtp::journal::Fingerprint;
use crate::srtp::lock;
use crate::store_error::StoreError;
use serde::{Deserialize, Serialize};
use std::sync::MutexGuard;

#[derive(Serialize, Deserialize)]
pub(crate) struct LedgersSnapshot {
    /// The reserve size: how many SRTCP indexes an idle counter reserves in advance.
    reserve: u32,
    counters: CountersSnapshot,
    implied: Vec<(Fingerprint, ImpliedStreams)>,
}

/// A guard that keeps the high-water marks from changing. Every index that is used while the guard
/// exists is therefore below the marks in [`FrozenMarks::snapshot`].
pub(crate) struct FrozenMarks<'a> {
    ledgers: &'a Ledgers,
    reserve: MutexGuard<'a, Option<Reserve>>,
    keys: MutexGuard<'a, super::OpenLedgers>,
}

impl Ledgers {
    /// Tops up the reserved indexes, and then freezes the high-water marks. Returns `None` if
    /// nothing is reserved.
    pub(crate) fn freeze_marks(&self) -> Result<Option<FrozenMarks<'_>>, StoreError> {
        let keys = lock(&self.0.open);
        let reserve = lock(&self.0.reserve);
        let Some(size) = reserve.as_ref().map(|reserve| reserve.size) else { return Ok(None) };
        // The new process will use the reserved indexes, so a later start must not conclude that
        // they are unused.
        let is_use_recorded = self.0.counters.ensure_use_recorded();
        if !is_use_recorded {
            return Err(StoreError::failed(
                "cannot remove the record of unused SRTP indexes from shared memory",
            ));
        }
        self.0.top_up_marks(size, &[])?;
        Ok(Some(FrozenMarks { ledgers: self, reserve, keys }))
    }

    /// Restores the ledgers from a snapshot. A later snapshot of the same ledgers may be applied
    /// afterwards.
    pub(crate) fn inherit(&self, from: &LedgersSnapshot) -> Result<(), StoreError> {
        let is_complete = self.0.counters.inherit(&from.counters);
        if !is_complete {
            return Err(StoreError::failed(
                "the old process's snapshot of the SRTP index counters is incomplete",
            ));
        }
        let mut open = lock(&self.0.open);
        let keys = from.implied.iter().map(|(key, _)| *key);
        let missing: Vec<_> = keys.filter(|key| !open.by_key.contains_key(key)).collect();
        self.0.open_recorded_ledgers(&missing, &mut open)?;
        for (key, streams) in &from.implied {
            let entry = open
                .by_key
                .get(key)
                .ok_or(StoreError::failed("a key of the old process has no record in the store"))?;
            entry.ledger.set_implied_streams(streams.clone());
        }
        lock(&self.0.reserve).get_or_insert(Reserve::new(from.reserve));
        Ok(())
    }
}

impl FrozenMarks<'_> {
    pub fn snapshot(&self) -> LedgersSnapshot {
        let implied =
            self.keys.by_key.iter().filter(|(_, entry)| entry.ledger.has_implied_streams());
        LedgersSnapshot {
            reserve: self.reserve.as_ref().map_or(0, |reserve| reserve.size),
            counters: self.ledgers.0.counters.snapshot(),
            implied: implied.map(|(key, entry)| (*key, entry.ledger.implied_streams())).collect(),
        }
    }
}
