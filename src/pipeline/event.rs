//! Events that a participating function or an operator may need to act on.

use crate::subchannel::{Urgency, UrgencyCause};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::net::SocketAddr;
use std::sync::Arc;

/// The kinds of [`Event`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum EventKind {
    /// A conversation was mapped to a subchannel of a bearer (TS 24.380 clause 4.1.3.2).
    Mapped,
    /// A conversation was unmapped from its subchannel (TS 24.380 clause 10.2). `reason` is
    /// `silence`, `released`, `unicast`, `displaced`, `preempted`, `yielded`, `too_few_listeners`
    /// or `shutdown`. Without `all=true`, the API gives `preempted` in place of `yielded`.
    Unmapped,
    /// A conversation was not admitted to a bearer, so it stays on unicast. `reason` is
    /// `too_few_listeners`, `no_bearer`, `no_suitable_qci`, `no_port` or `no_bandwidth`.
    Refused,
    /// Sending to a bearer's BM-SC is failing.
    BmscUnreachable,
    /// Sending to a bearer's BM-SC works again.
    BmscReachable,
    /// A packet was dropped because it would exceed the bearer's `mtu`. This event occurs at most
    /// once each time a conversation is mapped.
    Oversize,
    /// Sending with a key has stopped, because the key has no reserved SRTP or SRTCP index left.
    /// `reason` is the configuration field that names the key.
    KeyExhausted,
    /// Events were lost at this point in the stream. Read the status to catch up.
    Gap,
    /// A key has used three quarters of its SRTP or SRTCP index space, and should be replaced.
    KeyRunningOut,
    /// A configured object could not be applied. It is set aside, and will be retried. The status
    /// gives the cause.
    SetAside,
    /// An object that was set aside has now been applied.
    Reinstated,
    /// A BM-SC or an MB-SMF has activated a bearer.
    BearerActivated,
    /// A BM-SC or an MB-SMF has refused or not answered a request for a bearer. `detail` gives the
    /// cause.
    BearerRefused,
    /// A bearer has ended at its BM-SC or MB-SMF. `reason` is `terminated`, `tmgi_expired`,
    /// `bmsc_restarted` or `lost`.
    BearerEnded,
    /// A bearer's announcement has changed, and must be sent to the handsets again. If `tmgi` is
    /// absent, the bearer currently has no announcement.
    AnnouncementChanged,
    /// The Diameter connection for MB2-C is open.
    Mb2cConnected,
    /// The Diameter connection for MB2-C has closed, or cannot be opened. Active bearers keep
    /// working meanwhile.
    Mb2cDisconnected,
    /// This instance of a cluster has become `active` or `standby`.
    RoleChanged,
    /// The cluster's etcd does not answer, so changes are refused. An active instance keeps
    /// sending.
    EtcdUnreachable,
    /// The cluster's etcd answers again.
    EtcdReachable,
    /// A worker cannot keep up, and has begun to shed (drop) packets of the calls with the lowest
    /// priority. `call` is the first call affected, and `reason` says whether that call's
    /// `broadcast` or `unicast` packets were shed. The API sends this event only with `all=true`.
    Overloaded,
    /// An overloaded worker has shed no packets for half a second. The API sends this event only
    /// with `all=true`.
    OverloadEnded,
    /// The urgency of a conversation, or of a call that has no areas, has changed to `urgency`.
    /// `reason` is `floor_control`, `configuration`, `silence` or `released`. The API sends this
    /// event only with `all=true`.
    UrgencyChanged,
    /// `packets` datagrams from `source` were dropped, because no call on the local address `listen`
    /// accepts that sender. `calls` names up to 16 of the calls there. `reason` is `wrong_port` if
    /// they accept another port of the sender's address, and otherwise `wrong_address`. The first
    /// datagram gives an event at once, and later ones give one every ten seconds. The API sends
    /// this event only with `all=true`.
    UnknownSender,
    /// `packets` floor control datagrams from `source` failed authentication with the call's
    /// `floor_key_in`. The rate is limited as for `unknown_sender`. The API sends this event only
    /// with `all=true`.
    AuthenticationFailed,
    /// A key has new material. `reason` is `same_id` if its key ID or MKI has stayed the same, so
    /// that handsets cannot tell the two keys apart. The API sends this event only with `all=true`.
    KeyReplaced,
    /// A fault puts failover at risk. `reason` is its kind, as in the status's `cluster.warnings`,
    /// and `detail` describes it. The API sends this event only with `all=true`.
    ClusterWarning,
    /// The fault of the `cluster_warning` event with the same `reason` is over. The API sends this
    /// event only with `all=true`.
    ClusterWarningEnded,
    /// A connection to an MB-SMF or a NEF is open. `detail` is its URL. The API sends this event only
    /// with `all=true`.
    MbsmfConnected,
    /// A connection to an MB-SMF or a NEF has failed, or cannot be opened. Active bearers keep
    /// working meanwhile. The API sends this event only with `all=true`.
    MbsmfDisconnected,
}

impl EventKind {
    /// Returns the kind's name as it appears in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Mapped => "mapped",
            Self::Unmapped => "unmapped",
            Self::Refused => "refused",
            Self::BmscUnreachable => "bmsc_unreachable",
            Self::BmscReachable => "bmsc_reachable",
            Self::Oversize => "oversize",
            Self::KeyExhausted => "key_exhausted",
            Self::Gap => "gap",
            Self::KeyRunningOut => "key_running_out",
            Self::SetAside => "set_aside",
            Self::Reinstated => "reinstated",
            Self::BearerActivated => "bearer_activated",
            Self::BearerRefused => "bearer_refused",
            Self::BearerEnded => "bearer_ended",
            Self::AnnouncementChanged => "announcement_changed",
            Self::Mb2cConnected => "mb2c_connected",
            Self::Mb2cDisconnected => "mb2c_disconnected",
            Self::RoleChanged => "role_changed",
            Self::EtcdUnreachable => "etcd_unreachable",
            Self::EtcdReachable => "etcd_reachable",
            Self::Overloaded => "overloaded",
            Self::OverloadEnded => "overload_ended",
            Self::UrgencyChanged => "urgency_changed",
            Self::UnknownSender => "unknown_sender",
            Self::AuthenticationFailed => "authentication_failed",
            Self::KeyReplaced => "key_replaced",
            Self::ClusterWarning => "cluster_warning",
            Self::ClusterWarningEnded => "cluster_warning_ended",
            Self::MbsmfConnected => "mbsmf_connected",
            Self::MbsmfDisconnected => "mbsmf_disconnected",
        }
    }
}

/// The `reason` of an `unmapped` or `refused` event, for a call's `min_listeners`.
pub(super) const TOO_FEW_LISTENERS: &str = "too_few_listeners";
/// The `reason` of an `unmapped` event, for a conversation whose hang time had expired.
pub(super) const YIELDED: &str = "yielded";
pub(super) const PREEMPTED: &str = "preempted";

/// An event that a participating function or an operator may need to act on. Only the fields that
/// apply to its kind are present.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Event {
    /// The kind of event.
    pub event: EventKind,
    /// The call's name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub call: Option<Arc<str>>,
    /// The area's name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub area: Option<Arc<str>>,
    /// The bearer's name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bearer: Option<Arc<str>>,
    /// The key's name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<Arc<str>>,
    /// The name of a member of the call.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub member: Option<Arc<str>>,
    /// The subchannel's address and media port.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub media: Option<SocketAddr>,
    /// The cause of the event, as a fixed code. The possible codes depend on the kind of event.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<&'static str>,
    /// The cause of the event, as human-readable text.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub detail: Option<Arc<str>>,
    /// The bearer's TMGI, in hex.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tmgi: Option<Arc<str>>,
    /// The name of an `[mb2c]` table.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mb2c: Option<Arc<str>>,
    /// The name of an `[mbsmf]` table.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mbsmf: Option<Arc<str>>,
    /// For `oversize`: the size of the tunnel packet and the bearer's MTU, both in bytes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size_and_mtu: Option<(u32, u16)>,
    /// The worker's number, counted from 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub worker: Option<u32>,
    /// For `urgency_changed`: the new urgency.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub urgency: Option<Urgency>,
    /// The address and port from which rejected datagrams came.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<SocketAddr>,
    /// For `unknown_sender`: the local address and port to which the datagrams were sent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub listen: Option<SocketAddr>,
    /// For `unknown_sender`: the names of the calls that the datagrams may have been meant for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub calls: Option<Arc<[Arc<str>]>>,
    /// How many datagrams were rejected since the previous event about their sender.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub packets: Option<u64>,
    /// For `key_replaced`: the fingerprint of the new key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fingerprint: Option<Arc<str>>,
    /// For `key_replaced`: the fingerprint of the old key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub previous_fingerprint: Option<Arc<str>>,
}

impl Event {
    /// Returns the event as the API sends it without `all=true`, or `None` if it is left out. A
    /// client may fail on a kind or a reason that it does not know, so it is sent only those that
    /// every published version has, unless it has asked for the feature that causes them.
    #[cfg(feature = "sidecar")]
    pub(crate) fn for_older_clients(self) -> Option<Self> {
        match self.event {
            EventKind::Overloaded
            | EventKind::OverloadEnded
            | EventKind::UrgencyChanged
            | EventKind::UnknownSender
            | EventKind::AuthenticationFailed
            | EventKind::KeyReplaced
            | EventKind::ClusterWarning
            | EventKind::ClusterWarningEnded
            | EventKind::MbsmfConnected
            | EventKind::MbsmfDisconnected => None,
            _ if self.reason == Some(YIELDED) => Some(Self { reason: Some(PREEMPTED), ..self }),
            _ => Some(self),
        }
    }

    pub(super) fn urgency_changed(urgency: Urgency, cause: UrgencyCause) -> Self {
        let reason = match cause {
            UrgencyCause::FloorControl => "floor_control",
            UrgencyCause::Configuration => "configuration",
            UrgencyCause::Silence => "silence",
            UrgencyCause::Released => "released",
        };
        Self {
            urgency: Some(urgency),
            reason: Some(reason),
            ..Self::new(EventKind::UrgencyChanged)
        }
    }

    /// Writes the event to the log. Names are logged as quoted strings, so that a name cannot forge
    /// another log line or field.
    pub(crate) fn log(&self) {
        macro_rules! line {
            ($level:ident, $message:literal) => {
                tracing::$level!(
                    event = self.event.name(),
                    call = self.call.as_deref(),
                    area = self.area.as_deref(),
                    bearer = self.bearer.as_deref(),
                    key = self.key.as_deref(),
                    member = self.member.as_deref(),
                    media = self.media.map(tracing::field::display),
                    reason = self.reason,
                    detail = self.detail.as_deref(),
                    tmgi = self.tmgi.as_deref(),
                    mb2c = self.mb2c.as_deref(),
                    mbsmf = self.mbsmf.as_deref(),
                    size = self.size_and_mtu.map(|(size, _)| size),
                    mtu = self.size_and_mtu.map(|(_, mtu)| mtu),
                    worker = self.worker,
                    urgency = self.urgency.map(Urgency::name),
                    source = self.source.map(tracing::field::display),
                    listen = self.listen.map(tracing::field::display),
                    calls = self.calls.as_ref().map(tracing::field::debug),
                    packets = self.packets,
                    fingerprint = self.fingerprint.as_deref(),
                    previous_fingerprint = self.previous_fingerprint.as_deref(),
                    $message
                )
            };
        }
        match self.event {
            EventKind::Mapped => line!(info, "conversation mapped"),
            EventKind::Unmapped => line!(info, "conversation unmapped"),
            EventKind::Refused if self.reason == Some(TOO_FEW_LISTENERS) => line!(
                info,
                "the area has fewer listeners than the call's min_listeners; the call stays on \
                 unicast there"
            ),
            EventKind::Refused => {
                line!(warn, "no bearer can admit the conversation; the call stays on unicast")
            }
            EventKind::BmscUnreachable => line!(
                error,
                "the BM-SC is unreachable; check the bearer's `bmsc`, the route to that address, \
                 and that the BM-SC is running"
            ),
            EventKind::BmscReachable => line!(info, "the BM-SC is reachable again"),
            EventKind::Oversize => {
                line!(warn, "dropping packets that exceed the bearer's MTU; check its mtu setting")
            }
            EventKind::KeyExhausted => line!(
                error,
                "sending with a key has stopped: it has used all its indexes, or no more \
                 can be reserved; replace the key"
            ),
            EventKind::KeyRunningOut => {
                line!(warn, "a key has used three quarters of its index space; replace it")
            }
            // The controller logs this event itself, together with the cause.
            EventKind::SetAside => {}
            EventKind::Reinstated => {
                line!(info, "an object that was set aside has now been applied")
            }
            EventKind::BearerActivated => line!(info, "bearer activated"),
            EventKind::BearerRefused => {
                line!(
                    warn,
                    "a request to the BM-SC or MB-SMF for a bearer failed, and will be retried"
                )
            }
            EventKind::BearerEnded => {
                line!(
                    error,
                    "a bearer has ended at the BM-SC or MB-SMF, and will be activated again"
                )
            }
            EventKind::AnnouncementChanged => line!(info, "a bearer's announcement has changed"),
            EventKind::Mb2cConnected => line!(info, "MB2-C is connected"),
            EventKind::Mb2cDisconnected => {
                line!(warn, "MB2-C is not connected; active bearers keep working")
            }
            EventKind::MbsmfConnected => line!(info, "an MB-SMF or NEF is connected"),
            EventKind::MbsmfDisconnected => {
                line!(warn, "an MB-SMF or NEF is not connected; active bearers keep working")
            }
            EventKind::RoleChanged => {
                line!(info, "this instance's role in the cluster has changed")
            }
            EventKind::EtcdUnreachable => line!(
                error,
                "etcd is unreachable; changes are refused, and an active instance sends until \
                 its reserved indexes run out"
            ),
            EventKind::EtcdReachable => line!(info, "etcd is reachable again"),
            EventKind::ClusterWarning => line!(warn, "the cluster has a fault"),
            EventKind::ClusterWarningEnded => line!(info, "a fault of the cluster is over"),
            EventKind::Overloaded => line!(
                error,
                "a worker is overloaded, and sheds (drops) packets of the calls with the lowest \
                 priority; add workers, or restore any failed bearers so that less unicast is needed"
            ),
            EventKind::OverloadEnded => line!(info, "a worker is no longer overloaded"),
            EventKind::UrgencyChanged => line!(info, "a call's urgency has changed"),
            EventKind::UnknownSender => line!(
                warn,
                "dropping datagrams from a sender that no call on this port accepts; compare \
                 `source` with the calls' `from`"
            ),
            EventKind::AuthenticationFailed => line!(
                warn,
                "dropping floor control that fails authentication; check that the call's \
                 `floor_key_in` is the server's key"
            ),
            EventKind::KeyReplaced => line!(info, "a key has been replaced"),
            EventKind::Gap => {
                line!(
                    warn,
                    "the event queue overflowed and events were lost; read the status to catch up"
                )
            }
        }
    }

    pub(crate) fn with_detail(event: EventKind, detail: String) -> Self {
        Self { detail: Some(detail.into()), ..Self::new(event) }
    }

    pub(crate) fn new(event: EventKind) -> Self {
        Self {
            event,
            call: None,
            area: None,
            bearer: None,
            key: None,
            member: None,
            media: None,
            reason: None,
            detail: None,
            tmgi: None,
            mb2c: None,
            mbsmf: None,
            size_and_mtu: None,
            worker: None,
            urgency: None,
            source: None,
            listen: None,
            calls: None,
            packets: None,
            fingerprint: None,
            previous_fingerprint: None,
        }
    }
}

/// A bounded queue of events for the caller to take. While the queue is full, new events are
/// dropped, and a single `Gap` event marks the loss.
#[derive(Default)]
pub(crate) struct Events {
    pub queue: std::collections::VecDeque<Event>,
}

impl Events {
    const MAX_EVENTS: usize = 1 << 16;

    pub fn push(&mut self, event: Event) {
        if self.queue.len() < Self::MAX_EVENTS {
            self.queue.push_back(event);
        } else if self.queue.back().is_some_and(|last| last.event != EventKind::Gap) {
            self.queue.push_back(Event::new(EventKind::Gap));
        }
    }
}
