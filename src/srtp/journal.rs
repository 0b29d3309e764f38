//! What the ledgers need to outlive the process.

use crate::store_error::StoreError;
use std::sync::Arc;

/// Names a master key without giving it away.
pub(crate) type Fingerprint = [u8; 32];

#[derive(Clone, PartialEq)]
pub(crate) struct Marks {
    /// Of each counter, the first position that is certainly unused.
    pub positions: Arc<[u64]>,
    /// How far ahead an idle counter is reserved, in SRTCP indexes.
    pub reserve: u32,
}

/// Where every counter stood at some time. Era 0 is the beginning.
#[derive(Clone)]
pub(crate) struct Era {
    pub number: u32,
    pub positions: Arc<[u64]>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct KeyRecord {
    /// The key has used nothing before this era, so it can go one lap from there.
    pub era: u32,
    /// Whether it may have protected SRTP with a carried ROC.
    pub carried: bool,
    /// It ran out while it had counters of its own, in format 1.
    pub used_up: bool,
}

/// All that a journal holds.
pub(crate) struct Records {
    pub marks: Option<Marks>,
    pub eras: Vec<Era>,
    pub keys: Vec<(Fingerprint, KeyRecord)>,
}

/// Identifies one stored value of the marks. Every write gives a new one.
pub(crate) type Revision = i64;

/// Each write returns once it is durable.
pub(crate) trait Journal: Send + Sync {
    /// Whether other sidecars reserve from these marks too.
    fn is_shared(&self) -> bool;

    fn read_marks(&self) -> Result<(Option<Marks>, Revision), StoreError>;

    /// Stores `marks` if the stored ones are still those of `revision`, and returns true if that
    /// is known to have happened. After `false` or an error, the write may have been applied all
    /// the same, or may yet be.
    fn compare_and_swap(&self, revision: Revision, marks: &Marks) -> Result<bool, StoreError>;

    /// Shared marks as they were at most a few seconds ago. This does not wait.
    fn last_seen_marks(&self) -> Option<Marks> {
        None
    }

    /// Until this is called, a later process may start from the marks that this one found. It does
    /// not wait for a disk, and returns whether it worked.
    fn begin_spending(&self) -> bool {
        true
    }

    /// Without a number, the latest. `None` is era 0.
    fn read_era(&self, number: Option<u32>) -> Result<Option<Era>, StoreError>;

    fn read_keys(&self, keys: &[Fingerprint]) -> Result<Vec<Option<KeyRecord>>, StoreError>;

    /// A shared journal replaces nothing, and returns false if another sidecar has come first.
    fn write_keys(
        &self,
        keys: &[(Fingerprint, KeyRecord)],
        era: Option<&Era>,
    ) -> Result<bool, StoreError>;
}
