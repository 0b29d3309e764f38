//! The *journal*: the records of used SRTP and SRTCP indexes that must survive a restart, and the
//! interface to their storage.

use crate::store_error::StoreError;
use std::sync::Arc;

/// A hash that identifies a master key without revealing it.
pub(crate) type Fingerprint = [u8; 32];

/// The high-water marks of the counters, up to which indexes have been reserved.
#[derive(Clone, PartialEq)]
pub(crate) struct HighWaterMarks {
    /// For each counter, the first position that is certainly unused.
    pub positions: Arc<[u64]>,
    /// The reserve size: how many SRTCP indexes an idle counter reserves in advance.
    pub reserve: u32,
}

/// The positions of all counters at one moment, from which the usage of later keys is measured.
/// Baseline 0 has every counter at zero.
#[derive(Clone)]
pub(crate) struct KeyBaseline {
    pub number: u32,
    pub positions: Arc<[u64]>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct KeyRecord {
    /// The number of the key's [`KeyBaseline`]. The key was first used at or after that baseline,
    /// so it may use one index space (one full cycle of each counter) from there.
    pub baseline: u32,
    /// Whether the key may have protected SRTP with a carried ROC.
    pub carried: bool,
    /// Whether the key ran out of indexes under store format 1, in which each key had its own
    /// counters.
    pub used_up: bool,
}

/// The whole contents of a journal.
pub(crate) struct Records {
    pub marks: Option<HighWaterMarks>,
    pub baselines: Vec<KeyBaseline>,
    pub keys: Vec<(Fingerprint, KeyRecord)>,
}

/// The version of the stored high-water marks. Every write produces a new revision.
pub(crate) type Revision = i64;

/// Durable storage for the high-water marks, key baselines and key records. Each write returns only
/// once it is durable.
pub(crate) trait Journal: Send + Sync {
    /// Whether other sidecars reserve from the same high-water marks.
    fn is_shared(&self) -> bool;

    fn read_marks(&self) -> Result<(Option<HighWaterMarks>, Revision), StoreError>;

    /// Stores `marks` if the stored high-water marks are still at `revision`. Returns true if the
    /// write is known to have been applied. After `false` or an error, the write may still have
    /// been applied, or may be applied later.
    fn compare_and_swap(
        &self,
        revision: Revision,
        marks: &HighWaterMarks,
    ) -> Result<bool, StoreError>;

    /// Returns the shared high-water marks as they were at most a few seconds ago, without
    /// blocking.
    fn last_seen_marks(&self) -> Option<HighWaterMarks> {
        None
    }

    /// Records that this process is about to use indexes, without waiting for a disk. Returns
    /// whether that succeeded. Without this record, the next process may take the indexes that this
    /// process reserved.
    fn record_first_use(&self) -> bool {
        true
    }

    /// Reads the baseline with this number, or the latest if no number is given. A result of `None`
    /// means baseline 0.
    fn read_baseline(&self, number: Option<u32>) -> Result<Option<KeyBaseline>, StoreError>;

    /// Returns the record of each key, in the same order, with `None` for an unknown key.
    fn read_keys(&self, keys: &[Fingerprint]) -> Result<Vec<Option<KeyRecord>>, StoreError>;

    /// Stores key records, and optionally a new baseline. Returns whether they were stored. A
    /// shared journal never overwrites a record, so it returns false if another sidecar has written
    /// first.
    fn write_keys(
        &self,
        keys: &[(Fingerprint, KeyRecord)],
        baseline: Option<&KeyBaseline>,
    ) -> Result<bool, StoreError>;
}
