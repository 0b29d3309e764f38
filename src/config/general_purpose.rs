//! Where a handset hears the general purpose subchannel, according to its reports. That shows which areas the handset
//! is in, whether or not it is in a call.

use super::listening::Interner;
use super::{BearerConfig, Catalog, Hex, Name};
use serde::{Deserialize, Serialize};
use std::cell::RefCell;
use std::sync::Arc;

thread_local! {
    static STATUSES: RefCell<Interner<GeneralPurposeStatus>> = Interner::new();
}

/// A bearer's name, and the TMGI that the bearer had when a handset reported it. The report holds only while the bearer
/// keeps that TMGI, so nothing has to be rewritten when a TMGI ends or is reused elsewhere.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct ReportedBearer(pub Name, pub Hex);

impl ReportedBearer {
    /// Returns the bearer, unless it has been removed or has lost the reported TMGI.
    pub fn current<'a>(&self, catalog: &'a Catalog) -> Option<&'a Arc<BearerConfig>> {
        let Self(name, Hex(tmgi)) = self;
        catalog.bearer(name).filter(|bearer| bearer.tmgi() == &**tmgi)
    }
}

/// The bearers on which a handset hears the general purpose subchannel. This struct's serialized form is stored.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct GeneralPurposeStatus {
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub heard: Vec<ReportedBearer>,
    /// The bearers that the handset was hearing, and has reported as suspended.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub suspended: Vec<ReportedBearer>,
}

impl GeneralPurposeStatus {
    /// Returns the copy that all handsets with this status share.
    pub fn shared(self) -> Arc<Self> {
        STATUSES.with_borrow_mut(|known| known.intern(self))
    }
}
