//! What happened that a participating function or an operator may act on.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::net::SocketAddr;
use std::sync::Arc;

/// The kinds of [`Event`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum EventKind {
    /// A conversation took a subchannel.
    Mapped,
    /// It gave it up: `silence`, `released`, `unicast`, `displaced`, `preempted` or
    /// `shutdown`.
    Unmapped,
    /// It stays on unicast: `no_bearer`, `no_suitable_qci`, `no_port` or `no_bandwidth`.
    Refused,
    /// Sending to a BM-SC fails.
    BmscUnreachable,
    /// It works again.
    BmscReachable,
    /// A packet did not fit in the tunnel. Told once for each time a conversation is mapped.
    Oversize,
    /// Sending under a key has stopped.
    KeyExhausted,
    /// Events were missed here. Read the status to catch up.
    Gap,
    /// Three quarters of a key's life are gone.
    KeyRunningOut,
    /// An object cannot be had, and is tried again. The status says why.
    SetAside,
    /// It is in force again.
    Reinstated,
    /// A BM-SC has activated a bearer.
    BearerActivated,
    /// It has refused a request for one, or has not answered. `detail` says why.
    BearerRefused,
    /// A bearer has ended there: `terminated`, `tmgi_expired`, `bmsc_restarted` or `lost`.
    BearerEnded,
    /// Handsets need a bearer's new announcement. Without `tmgi`, there is none for now.
    AnnouncementChanged,
    /// A Diameter connection is open.
    Mb2cConnected,
    /// It has closed, or cannot be made. Bearers go on meanwhile.
    Mb2cDisconnected,
    /// This instance of a cluster has become `active` or `standby`.
    RoleChanged,
    /// Its etcd does not answer, so changes are refused. An active instance goes on sending.
    EtcdUnreachable,
    /// It answers again.
    EtcdReachable,
    /// A worker cannot keep up, and has begun to shed the `broadcast` or the `unicast` of the calls
    /// with the lowest priority. `call` names the first. Sent only with `all=true`.
    Overloaded,
    /// The worker has shed nothing for half a second. Sent only with `all=true`.
    OverloadEnded,
}

impl EventKind {
    /// Its name in JSON.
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
        }
    }

    /// Whether every released client knows this kind. A generated client fails on a kind that it
    /// does not know, so the API sends the other kinds only to clients that ask for them.
    #[cfg(feature = "sidecar")]
    pub(crate) fn is_sent_by_default(self) -> bool {
        !matches!(self, Self::Overloaded | Self::OverloadEnded)
    }
}

/// Something that happened. Only the fields that apply are present.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Event {
    /// What it was.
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
    /// Why, in one of a few fixed words.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<&'static str>,
    /// The same for people.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub detail: Option<Arc<str>>,
    /// The bearer's TMGI, in hex.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tmgi: Option<Arc<str>>,
    /// The name of an `[mb2c]` table.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mb2c: Option<Arc<str>>,
    /// For `oversize`: the size of the tunnel packet, and the MTU.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size_and_mtu: Option<(u32, u16)>,
    /// The worker's number, from 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub worker: Option<u32>,
}

impl Event {
    /// Names are written as quoted text, so none can pass for another line or field.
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
                    size = self.size_and_mtu.map(|sizes| sizes.0),
                    mtu = self.size_and_mtu.map(|sizes| sizes.1),
                    worker = self.worker,
                    $message
                )
            };
        }
        match self.event {
            EventKind::Mapped => line!(info, "conversation mapped"),
            EventKind::Unmapped => line!(info, "conversation unmapped"),
            EventKind::Refused => line!(warn, "no room on any bearer; the call stays on unicast"),
            EventKind::BmscUnreachable => line!(error, "the BM-SC is unreachable"),
            EventKind::BmscReachable => line!(info, "the BM-SC is reachable again"),
            EventKind::Oversize => {
                line!(warn, "packets are too long for the tunnel and are dropped")
            }
            EventKind::KeyExhausted => line!(
                error,
                "sending under a key has stopped: it is used up, or no index can be reserved; replace the key"
            ),
            EventKind::KeyRunningOut => line!(warn, "a key is running out; replace it"),
            // The controller logs it with the cause.
            EventKind::SetAside => {}
            EventKind::Reinstated => line!(info, "an object that was set aside is in force"),
            EventKind::BearerActivated => line!(info, "bearer activated"),
            EventKind::BearerRefused => {
                line!(warn, "a request for a bearer failed, and will be tried again")
            }
            EventKind::BearerEnded => {
                line!(error, "a bearer has ended, and will be activated again")
            }
            EventKind::AnnouncementChanged => line!(info, "a bearer's announcement has changed"),
            EventKind::Mb2cConnected => line!(info, "MB2-C is connected"),
            EventKind::Mb2cDisconnected => {
                line!(warn, "MB2-C is not connected; active bearers go on")
            }
            EventKind::RoleChanged => line!(info, "this instance has a new role"),
            EventKind::EtcdUnreachable => line!(
                error,
                "etcd is lost; changes are refused, and an active instance sends while its reserves last"
            ),
            EventKind::EtcdReachable => line!(info, "etcd answers again"),
            EventKind::Overloaded => line!(
                error,
                "a worker is overloaded, and sheds the calls with the lowest priority; add workers or restore the bearers"
            ),
            EventKind::OverloadEnded => line!(info, "a worker is no longer overloaded"),
            EventKind::Gap => {
                line!(warn, "events came faster than they could be passed on, and some are lost")
            }
        }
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
            size_and_mtu: None,
            worker: None,
        }
    }
}

/// Events that wait for the caller, up to a bound. Past it, one gap stands for the rest.
#[derive(Default)]
pub(crate) struct Events(pub std::collections::VecDeque<Event>);

impl Events {
    const MOST: usize = 1 << 16;

    pub fn push(&mut self, event: Event) {
        if self.0.len() < Self::MOST {
            self.0.push_back(event);
        } else if self.0.back().is_some_and(|last| last.event != EventKind::Gap) {
            self.0.push_back(Event::new(EventKind::Gap));
        }
    }
}
