//! A lease's subscription to the events of its 5G MBS session.
//!
//! A notification proves that it belongs to a subscription by repeating the subscription's
//! correlation ID. That ID is a secret, so only its hash is kept and stored.

use super::action::{Action, CorrelationId};
use super::backoff::Backoff;
use super::failure::Failure;
use super::term::Term;
use crate::clock::Nanos;
use crate::config::{Grant, Hex, Name};
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Subscription {
    id: Option<Name>,
    notify_url: Name,
    correlation_hash: Hex,
    /// `None` if the subscription lasts as long as the session.
    term: Option<Term>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Subscriptions {
    current: Option<Subscription>,
    /// The IDs of the earlier subscriptions that must still be deleted.
    obsolete: Vec<Name>,
    /// The subscription that was last requested. Its first notification can arrive before the
    /// answer does.
    #[serde(skip)]
    requested: Option<Subscription>,
    /// False if notifications may have been missed since `current` was made. The MB-SMF may then
    /// have dropped it, and the answer to a new subscription can report what has happened.
    #[serde(skip)]
    is_fresh: bool,
    /// The backoff for subscribing. It is `Some` only between a failed request and the next successful one.
    #[serde(skip)]
    pub failed_request: Option<Backoff>,
}

impl Subscriptions {
    /// Whether there is nothing to store.
    pub fn is_empty(&self) -> bool {
        self.current.is_none() && self.obsolete.is_empty()
    }

    pub fn accepts(&self, correlation_hash: &Hex) -> bool {
        let mut all = self.current.iter().chain(&self.requested);
        all.any(|subscription| subscription.correlation_hash == *correlation_hash)
    }

    pub fn mark_stale(&mut self) {
        self.is_fresh = false;
    }

    pub fn is_request_due(&self, notify_url: &Name, now: Nanos) -> bool {
        let is_sufficient = |current: &Subscription| {
            current.notify_url == *notify_url
                && current.term.is_none_or(|term| !term.have_quarters_elapsed(2, now))
        };
        let is_needed = !self.is_fresh || !self.current.as_ref().is_some_and(is_sufficient);
        is_needed && self.failed_request.is_none_or(|backoff| backoff.has_elapsed(now))
    }

    pub fn start_request(&mut self, grant: &Grant, notify_url: &Name) -> Action {
        let correlation_id = CorrelationId::random();
        self.requested = Some(Subscription {
            id: None,
            notify_url: notify_url.clone(),
            correlation_hash: correlation_id.hash(),
            term: None,
        });
        Action::Subscribe {
            tmgi: grant.tmgi.clone(),
            mode: grant.request.mbs_mode,
            notify_url: notify_url.clone(),
            correlation_id,
        }
    }

    pub fn handle_success(&mut self, id: Option<Name>, term: Option<Term>) {
        // If the session has been given up meanwhile, the new subscription is obsolete at once.
        let Some(requested) = self.requested.take() else { return self.obsolete.extend(id) };
        self.end();
        self.current = Some(Subscription { id, term, ..requested });
        self.is_fresh = true;
    }

    pub fn handle_failure(&mut self, now: Nanos, failure: &Failure) {
        if self.requested.is_some() {
            self.failed_request.get_or_insert_default().after_failure(now, failure);
        }
    }

    /// Stops accepting notifications, and schedules the deletion of the current subscription.
    pub fn end(&mut self) {
        self.obsolete.extend(self.current.take().and_then(|current| current.id));
        self.requested = None;
        self.failed_request = None;
    }

    /// Whether [`Self::end`] would change anything.
    pub fn is_in_use(&self) -> bool {
        self.current.is_some() || self.requested.is_some()
    }

    pub fn has_current(&self, id: &Name) -> bool {
        self.current.as_ref().is_some_and(|current| current.id.as_ref() == Some(id))
    }

    /// Records that the MB-SMF no longer has the subscription `id`, and returns whether that was
    /// the current subscription or an obsolete one.
    pub fn forget(&mut self, id: &Name) -> bool {
        let was_current = self.has_current(id);
        if was_current {
            self.current = None;
        }
        let was_obsolete = self.obsolete.contains(id);
        self.obsolete.retain(|obsolete| obsolete != id);
        was_current || was_obsolete
    }

    pub fn next_obsolete(&self) -> Option<&Name> {
        self.obsolete.first()
    }
}
