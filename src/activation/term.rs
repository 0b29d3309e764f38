//! The lifetime of a TMGI or a subscription.

use crate::clock::{Nanos, SECOND};
use serde::{Deserialize, Serialize};

/// The period for which a TMGI or a subscription is valid.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Term {
    pub from: Nanos,
    pub until: Nanos,
}

impl Term {
    /// Counts the lifetime from `asked`, when the request was sent, so that the TMGI never expires
    /// earlier in the network than at the client. Returns `None` for a lifetime of 0, which means
    /// no expiry.
    pub fn new(asked: Nanos, lifetime_s: u32) -> Option<Self> {
        let until = asked + Nanos::from(lifetime_s) * SECOND;
        (lifetime_s > 0).then_some(Self { from: asked, until })
    }

    pub fn lifetime_s(self) -> u32 {
        ((self.until - self.from) / SECOND) as u32
    }

    /// Whether at least `quarters` quarters of the lifetime have passed.
    pub fn have_quarters_elapsed(&self, quarters: u64, now: Nanos) -> bool {
        now >= self.from + (self.until - self.from) / 4 * quarters
    }
}
