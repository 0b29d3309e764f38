//! What the ledgers need to outlive the process.

use super::SharedMarks;
use std::io;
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

/// Each write returns once it is durable.
pub(crate) trait Journal: Send + Sync {
    /// The marks to start from, if there are any. Until [`Self::begin_spending`], a later process
    /// may start from them too, whatever is written meanwhile.
    fn start(&self) -> io::Result<Option<Marks>>;
    /// Does not wait for a disk. Tells whether it worked.
    fn begin_spending(&self) -> bool;
    fn write_marks(&self, marks: &Marks) -> io::Result<()>;
    /// Without a number, the latest. `None` is era 0.
    fn read_era(&self, number: Option<u32>) -> io::Result<Option<Era>>;
    fn read_keys(&self, keys: &[Fingerprint]) -> io::Result<Vec<Option<KeyRecord>>>;
    /// A shared journal replaces nothing, and fails with `AlreadyExists` if another has come first.
    fn write_keys(&self, keys: &[(Fingerprint, KeyRecord)], era: Option<&Era>) -> io::Result<()>;
    /// With these, [`Self::start`] and [`Self::write_marks`] are never called.
    fn shared_marks(&self) -> Option<&dyn SharedMarks> {
        None
    }
}
