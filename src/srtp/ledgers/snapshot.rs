//! Passing the ledgers to a process that has the same journal, so that no index is forfeited.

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
    reserve: u32,
    counters: CountersSnapshot,
    implied: Vec<(Fingerprint, ImpliedStreams)>,
}

/// While this lives, no mark moves. So all that is sent meanwhile lies within the marks that a
/// snapshot has.
pub(crate) struct StillMarks<'a> {
    ledgers: &'a Ledgers,
    reserve: MutexGuard<'a, Option<Reserve>>,
    keys: MutexGuard<'a, super::Open>,
}

impl Ledgers {
    /// `None` if nothing is reserved.
    pub(crate) fn keep_marks_still(&self) -> Result<Option<StillMarks<'_>>, StoreError> {
        let (keys, reserve) = (lock(&self.0.open), lock(&self.0.reserve));
        let Some(ahead) = reserve.as_ref().map(|it| it.ahead) else { return Ok(None) };
        // A later start must not take it that nothing was sent.
        if !self.0.counters.may_spend() {
            return Err(StoreError::failed(
                "the record of unspent indexes cannot be removed from shared memory",
            ));
        }
        self.0.move_marks(ahead, &[])?;
        Ok(Some(StillMarks { ledgers: self, reserve, keys }))
    }

    /// A later snapshot of the same ledgers may follow.
    pub(crate) fn inherit(&self, from: &LedgersSnapshot) -> Result<(), StoreError> {
        if !self.0.counters.inherit(&from.counters) {
            return Err(StoreError::failed("counters are missing"));
        }
        let mut open = lock(&self.0.open);
        let keys = from.implied.iter().map(|it| it.0);
        let missing: Vec<_> = keys.filter(|key| !open.by_key.contains_key(key)).collect();
        self.0.load(&missing, &mut open)?;
        for (key, streams) in &from.implied {
            let known = open.by_key.get(key).ok_or(StoreError::failed("a key has no record"))?;
            known.0.set_implied_streams(streams.clone());
        }
        lock(&self.0.reserve).get_or_insert(Reserve::new(from.reserve));
        Ok(())
    }
}

impl StillMarks<'_> {
    pub fn snapshot(&self) -> LedgersSnapshot {
        let implied = self.keys.by_key.iter().filter(|(_, it)| it.0.has_implied_streams());
        LedgersSnapshot {
            reserve: self.reserve.as_ref().map_or(0, |it| it.ahead),
            counters: self.ledgers.0.counters.snapshot(),
            implied: implied.map(|(key, it)| (*key, it.0.implied_streams())).collect(),
        }
    }
}
