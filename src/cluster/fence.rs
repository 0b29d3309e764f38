//! The fencing token under which this process may send.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The number (epoch) of the election that made an instance active.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FencingToken(NonZeroU64);

impl FencingToken {
    /// The token of a sidecar that is not in a cluster.
    pub const STANDALONE: Self = Self(NonZeroU64::MIN);

    /// Returns `None` for zero, because epochs start at 1.
    pub fn of_epoch(epoch: u64) -> Option<Self> {
        NonZeroU64::new(epoch).map(Self)
    }
}

/// Holds this instance's current fencing token, if it has one. Before each send, a worker compares the token that it
/// was given with the current one, so an instance that has lost the leadership stops sending even if its control thread
/// hangs.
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

    /// Whether `token` is the current token, so that its holder may send.
    #[inline]
    pub fn admits(&self, token: FencingToken) -> bool {
        self.0.load(Relaxed) == token.0.get()
    }
}
