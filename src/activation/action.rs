//! What passes between the keeper and a protocol: actions, their answers, and notifications.

use super::failure::Failure;
use crate::clock::Nanos;
use crate::config::{BearerRequest, Grant, Hex, MbsArea, MbsMode, Name, TunnelAddress};
use ring::digest::{SHA256, digest};
use std::fmt;

/// Identifies a bearer in the network.
#[derive(Debug, Clone, PartialEq)]
pub struct BearerId {
    pub tmgi: Hex,
    /// The MBMS-Flow-Identifier in LTE, or the text of the session's reference in 5G.
    pub flow: Hex,
}

/// The secret that a notification repeats to show which subscription it belongs to.
#[derive(Clone)]
pub struct CorrelationId(pub String);

impl CorrelationId {
    pub(super) fn random() -> Self {
        Self(hex::encode(crate::srtp::random::octets::<16>()))
    }

    pub fn hash(&self) -> Hex {
        Hex(digest(&SHA256, self.0.as_bytes()).as_ref().into())
    }
}

impl fmt::Debug for CorrelationId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("CorrelationId(..)")
    }
}

/// A change of a bearer's parameters to `to`.
#[derive(Debug, Clone)]
pub struct Modification {
    pub id: BearerId,
    pub to: BearerRequest,
    /// Whether the request must carry the area.
    pub with_areas: bool,
    /// Whether the request must carry the QoS, which includes the priority.
    pub with_qos: bool,
    /// Whether the outcome of an earlier modification is unknown.
    pub follows_unconfirmed_change: bool,
}

/// One operation that mb2u requests from a BM-SC or an MB-SMF.
#[derive(Debug, Clone)]
pub enum Action {
    /// Only MB2-C has heartbeats.
    Heartbeat,
    Allocate,
    Renew(Hex),
    /// A renewal that is not due, and only asks whether the TMGI is still allocated.
    Confirm(Hex),
    Activate(Hex, BearerRequest),
    Modify(Modification),
    /// A modification that changes nothing. Neither protocol has another way to ask whether a
    /// bearer still exists.
    Check(BearerId, BearerRequest),
    Deactivate(BearerId),
    Deallocate(Hex),
    /// Only 5G has subscriptions. A BM-SC sends its notifications without one.
    Subscribe {
        tmgi: Hex,
        mode: MbsMode,
        notify_url: Name,
        correlation_id: CorrelationId,
    },
    /// Deletes the subscription that has this ID.
    Unsubscribe {
        tmgi: Hex,
        id: Name,
    },
}

impl Action {
    /// The action's name, as used in error messages.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Heartbeat => "the heartbeat",
            Self::Allocate => "allocating a TMGI",
            Self::Renew(_) | Self::Confirm(_) => "renewing the TMGI",
            Self::Activate(..) => "activation",
            Self::Modify(_) | Self::Check(..) => "modification",
            Self::Deactivate(_) => "deactivation",
            Self::Deallocate(_) => "releasing the TMGI",
            Self::Subscribe { .. } => "subscribing to the session's events",
            Self::Unsubscribe { .. } => "deleting a subscription",
        }
    }

    pub fn tmgi(&self) -> Option<&Hex> {
        match self {
            Self::Heartbeat | Self::Allocate => None,
            Self::Renew(tmgi)
            | Self::Confirm(tmgi)
            | Self::Activate(tmgi, _)
            | Self::Deallocate(tmgi)
            | Self::Subscribe { tmgi, .. }
            | Self::Unsubscribe { tmgi, .. } => Some(tmgi),
            Self::Modify(Modification { id, .. }) | Self::Check(id, _) | Self::Deactivate(id) => {
                Some(&id.tmgi)
            }
        }
    }
}

/// The result of a successful [`Action`]. A `lifetime` is in seconds: 0 means that there is no
/// expiry, and `None` that the answer did not include one.
pub enum Success {
    Done,
    Tmgi {
        tmgi: Hex,
        /// Only for a new TMGI in 5G.
        service_id_text: Option<Name>,
        lifetime: Option<u32>,
    },
    Bearer {
        flow: Hex,
        grant: Box<Grant>,
        lifetime: Option<u32>,
        is_on_air: bool,
    },
    /// A modification was accepted, but only for this part of the area.
    ReducedArea(MbsArea),
    /// `id` is `None` if the answer did not name the subscription, which then cannot be deleted.
    Subscription {
        id: Option<Name>,
        lifetime: Option<u32>,
    },
}

/// The outcome of a request: the network's answer, or a failure if no answer came.
pub struct Answer {
    pub action: Action,
    /// When the request was sent.
    pub asked: Nanos,
    /// The BM-SC's Origin-Host, or the MB-SMF's URL. After a success, later requests about the TMGI
    /// go there. After a failure, it is where the request was addressed to.
    pub host: Name,
    /// The latest Restart-Counter of `host`. Only MB2-C has one.
    pub restart_counter: Option<u32>,
    pub outcome: Result<Success, Failure>,
}

impl Answer {
    /// Builds a failure in place of an answer that was never received.
    pub fn failed(action: Action, asked: Nanos, host: Option<Name>, failure: Failure) -> Self {
        let host = host.unwrap_or_default();
        Self { action, asked, host, restart_counter: None, outcome: Err(failure) }
    }

    /// Returns the flow of the bearer that an activation has created, whether or not it can be used.
    pub fn created_flow(&self) -> Option<&Hex> {
        match &self.outcome {
            Ok(Success::Bearer { flow, .. }) => Some(flow),
            Ok(_) => None,
            Err(failure) => failure.stray_flow.as_ref(),
        }
    }

    /// Returns the failure if the request may not have reached `host`.
    pub fn undelivered(&self) -> Option<&Failure> {
        self.outcome.as_ref().err().filter(|failure| failure.effect == super::Effect::Undelivered)
    }
}

/// What the network reports without being asked. Each string describes the cause.
#[derive(Debug, Clone)]
pub enum Notification {
    TmgiExpired(Hex),
    Activated(BearerId),
    /// The bearer was terminated, or its activation failed.
    Ended(BearerId, String),
    /// The broadcast has stopped, but the bearer still exists and must be deactivated.
    Stopped(BearerId, String),
    TunnelChanged(BearerId, TunnelAddress),
}

impl Notification {
    pub fn tmgi(&self) -> &Hex {
        match self {
            Self::TmgiExpired(tmgi) => tmgi,
            Self::Activated(id)
            | Self::Ended(id, _)
            | Self::Stopped(id, _)
            | Self::TunnelChanged(id, _) => &id.tmgi,
        }
    }
}
