//! The fencing token under which this process may send.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The number of the election that made an instance active.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FencingToken(NonZeroU64);

impl FencingToken {
    /// For a sidecar that is in no cluster.
    pub const STANDALONE: Self = Self(NonZeroU64::MIN);

    /// Epochs start at 1.
    pub fn of_epoch(epoch: u64) -> Option<Self> {
        NonZeroU64::new(epoch).map(Self)
    }
}

/// Holds the current token, if this instance has one. Each worker checks its own token against this
/// before it sends, so a deposed instance falls silent whatever its control thread is doing.
#[derive(Clone, Default)]
pub(crate) struct Fence(Arc<AtomicU64>);

impl Fence {
    pub fn standalone() -> Self {
        let fence = Self::default();
        fence.set(Some(FencingToken::STANDALONE));
        fence
    }

    pub fn set(&self, token: Option<FencingToken>) {
        self.0.store(token.map_or(0, |token| token.0.get()), Relaxed);
    }

    #[inline]
    pub fn admits(&self, token: FencingToken) -> bool {
        self.0.load(Relaxed) == token.0.get()
    }
}
