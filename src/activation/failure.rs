//! Why a request failed: a reason code, a description, and the effect on the TMGI and its bearer.

use crate::clock::Nanos;
use crate::config::Hex;

/// What a failure implies about the state in the network, in increasing order of severity.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    /// Nothing has changed.
    None,
    /// Nothing has changed, and the bearer cannot be modified in this way. It must be replaced
    /// instead.
    Unmodifiable,
    /// Delivery is unconfirmed: the request may never have arrived, but may also have been carried
    /// out.
    Undelivered,
    /// The network has a bearer on the TMGI, but mb2u cannot use that bearer.
    StrayBearer,
    /// The bearer is gone if the answer really came from the network, and not from a proxy.
    BearerPossiblyGone,
    BearerGone,
    TmgiGone,
}

#[derive(Debug, Clone)]
pub struct Failure {
    /// The machine-readable reason code, as reported in events.
    pub reason: &'static str,
    pub description: String,
    pub effect: Effect,
    /// For a stray bearer, the flow with which it can be deactivated, if that is known.
    pub stray_flow: Option<Hex>,
    /// The earliest time at which the peer allows the request to be repeated, or 0.
    pub retry_at: Nanos,
}

impl Failure {
    pub fn new(reason: &'static str, description: impl Into<String>, effect: Effect) -> Self {
        Self { reason, description: description.into(), effect, stray_flow: None, retry_at: 0 }
    }

    pub fn no_answer(description: impl Into<String>) -> Self {
        Self::new("no_answer", description, Effect::Undelivered)
    }

    /// The network accepted the request, but mb2u cannot use what was granted.
    pub fn unusable(description: impl Into<String>) -> Self {
        Self::new("unusable", description, Effect::StrayBearer)
    }

    /// Whether the request itself was rejected, so that repeating it unchanged would not help.
    pub fn is_permanent(&self) -> bool {
        ["unauthorized", "qos_refused", "area_overlaps", "invalid_request"].contains(&self.reason)
    }

    /// Whether the failure has nothing to do with the request's content, so that the same request may succeed later.
    pub fn was_not_considered(&self) -> bool {
        ["storage", "overloaded", "unauthenticated", "redirected"].contains(&self.reason)
    }

    /// Whether this is how the network would refuse a request about another client's TMGI.
    pub fn denies_ownership(&self) -> bool {
        ["unauthorized", "unknown_tmgi"].contains(&self.reason)
    }
}
