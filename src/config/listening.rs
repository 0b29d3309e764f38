//! The fields that say where a member is listening. All members in one cell report the same values, so equal values are
//! interned to share memory.

use super::{Hex, Name};
use foldhash::HashSet;
use serde::{Deserialize, Serialize, Serializer};
use std::cell::RefCell;
use std::hash::Hash;
use std::ops::Deref;
use std::sync::Arc;

/// The fewest new values between two sweeps for unused values.
const MIN_NEW_VALUES_PER_SWEEP: usize = 64;

pub(super) struct Interner<T> {
    values: HashSet<Arc<T>>,
    /// The number of values after the last sweep.
    swept_to: usize,
}

impl<T: Hash + Eq> Interner<T> {
    pub fn new() -> RefCell<Self> {
        RefCell::new(Self { values: HashSet::default(), swept_to: 0 })
    }

    /// Returns the shared copy of `value`. Unused values are swept out whenever the number of values has doubled.
    pub fn intern(&mut self, value: T) -> Arc<T> {
        if let Some(known) = self.values.get(&value) {
            return known.clone();
        }
        if self.values.len() >= 2 * self.swept_to + MIN_NEW_VALUES_PER_SWEEP {
            self.values.retain(|known| Arc::strong_count(known) > 1);
            self.swept_to = self.values.len();
        }
        let value = Arc::new(value);
        self.values.insert(value.clone());
        value
    }
}

thread_local! {
    static TMGIS: RefCell<Interner<Vec<Hex>>> = Interner::new();
    static FIELDS: RefCell<Interner<ListeningFields>> = Interner::new();
}

/// A list of TMGIs. The empty list is `None`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Deserialize)]
#[serde(from = "Vec<Hex>")]
pub(crate) struct Tmgis(Option<Arc<Vec<Hex>>>);

impl From<Vec<Hex>> for Tmgis {
    fn from(list: Vec<Hex>) -> Self {
        if list.is_empty() {
            return Self(None);
        }
        Self(Some(TMGIS.with_borrow_mut(|known| known.intern(list))))
    }
}

impl Deref for Tmgis {
    type Target = [Hex];

    fn deref(&self) -> &[Hex] {
        self.0.as_deref().map_or(&[], Vec::as_slice)
    }
}

impl Serialize for Tmgis {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter())
    }
}

/// The fields of a member that a handset's listening reports change.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct ListeningFields {
    pub(super) listening: bool,
    pub(super) area: Option<Name>,
    pub(super) tmgis: Tmgis,
    pub(super) suspended_tmgis: Tmgis,
}

impl ListeningFields {
    pub fn shared(self) -> Arc<Self> {
        FIELDS.with_borrow_mut(|known| known.intern(self))
    }
}
