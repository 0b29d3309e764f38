//! Builds the HTTP request for each action, in the API of an MB-SMF or in that of a NEF.

use super::json;
use super::transport::Request;
use crate::activation::{Action, BearerId, Modification};
use crate::config::{BearerRequest, MbsMode};
use hyper::Method;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

pub const TMGIS: &str = "/nmbsmf-tmgi/v1/tmgi";
pub const SESSIONS: &str = "/nmbsmf-mbssession/v1/mbs-sessions";
pub const NEF_ALLOCATE: &str = "/3gpp-mbs-tmgi/v1/allocate";
pub const NEF_DEALLOCATE: &str = "/3gpp-mbs-tmgi/v1/deallocate";
pub const NEF_SESSIONS: &str = "/3gpp-mbs-session/v1/mbs-sessions";
/// The segment that follows the path of the sessions, in both APIs.
pub const SUBSCRIPTIONS: &str = "subscriptions";

pub const TMGI_EXPIRY: &str = "MBS_REL_TMGI_EXPIRY";
pub const DELIVERY_STATUS: &str = "BROADCAST_DELIVERY_STATUS";
pub const TUNNEL_CHANGE: &str = "INGRESS_TUNNEL_ADD_CHANGE";

#[derive(Clone, Copy)]
pub enum Api<'a> {
    /// TS 29.532.
    Mbsmf,
    /// TS 29.522.
    Nef { af_id: &'a str },
}

impl Api<'_> {
    /// What messages call the peer.
    pub fn node(self) -> &'static str {
        match self {
            Self::Mbsmf => "MB-SMF",
            Self::Nef { .. } => "NEF",
        }
    }

    /// Returns the request for an action, or `None` for a heartbeat, which neither API has.
    /// `service_id_text` is how the peer wrote the service ID of the action's TMGI.
    pub fn request(self, action: &Action, service_id_text: Option<&str>) -> Option<Request> {
        let mut tmgi = action.tmgi().map(json::tmgi).unwrap_or_default();
        if let Some(text) = service_id_text {
            tmgi["mbsServiceId"] = text.into();
        }
        Some(match action {
            Action::Heartbeat => return None,
            Action::Allocate => self.allocate(json!({ "tmgiNumber": 1 })),
            Action::Renew(_) | Action::Confirm(_) => self.allocate(json!({ "tmgiList": [tmgi] })),
            Action::Deallocate(_) => self.deallocate(tmgi),
            Action::Activate(_, request) => {
                self.post(self.sessions().into(), json!({ "mbsSession": session(tmgi, request) }))
            }
            Action::Modify(modification) => self.patch(&modification.id, patch(modification)),
            Action::Check(id, granted) => {
                let value = json::service_type(granted.mbs_mode);
                self.patch(id, json!([{ "op": "test", "path": "/serviceType", "value": value }]))
            }
            Action::Deactivate(id) => Request::new(Method::DELETE, self.session(id), None),
            Action::Subscribe { mode, notify_url, correlation_id, .. } => {
                let subscription = json!({
                    "mbsSessionId": { "tmgi": tmgi },
                    "eventList": wanted_events(*mode),
                    "notifyUri": notify_url,
                    "notifyCorrelationId": correlation_id.0,
                });
                self.post(self.subscriptions(), json!({ "subscription": subscription }))
            }
            Action::Unsubscribe { id, .. } => {
                Request::new(Method::DELETE, format!("{}/{id}", self.subscriptions()), None)
            }
        })
    }

    fn sessions(self) -> &'static str {
        match self {
            Self::Mbsmf => SESSIONS,
            Self::Nef { .. } => NEF_SESSIONS,
        }
    }

    fn session(self, id: &BearerId) -> String {
        format!("{}/{}", self.sessions(), String::from_utf8_lossy(&id.flow.0))
    }

    fn subscriptions(self) -> String {
        format!("{}/{SUBSCRIPTIONS}", self.sessions())
    }

    /// Builds a POST. For a NEF, the body also names the application function.
    fn post(self, path: String, mut body: Value) -> Request {
        if let Self::Nef { af_id } = self {
            body["afId"] = af_id.into();
        }
        Request::new(Method::POST, path, Some(body))
    }

    fn patch(self, id: &BearerId, operations: Value) -> Request {
        Request::new(Method::PATCH, self.session(id), Some(operations))
    }

    fn allocate(self, parameters: Value) -> Request {
        match self {
            Self::Mbsmf => self.post(TMGIS.into(), parameters),
            Self::Nef { .. } => self.post(NEF_ALLOCATE.into(), json!({ "tmgiParams": parameters })),
        }
    }

    fn deallocate(self, tmgi: Value) -> Request {
        let list = json!([tmgi]);
        match self {
            Self::Mbsmf => {
                let list = list.to_string();
                let query = utf8_percent_encode(&list, NON_ALPHANUMERIC);
                Request::new(Method::DELETE, format!("{TMGIS}?tmgi-list={query}"), None)
            }
            Self::Nef { .. } => self.post(NEF_DEALLOCATE.into(), json!({ "tmgis": list })),
        }
    }
}

/// Writes an MbsSession on a TMGI that is already allocated. The MB-SMF could allocate one in the
/// same request, but then an unanswered request would leave a session that mb2u has no way to end.
fn session(tmgi: Value, request: &BearerRequest) -> Value {
    let mut session = json!({
        "mbsSessionId": { "tmgi": tmgi },
        "serviceType": json::service_type(request.mbs_mode),
        "ingressTunAddrReq": true,
        "mbsServiceArea": json::area(&request.mbs_area),
        "mbsServInfo": json::service_info(request),
    });
    if request.mbs_mode == MbsMode::Multicast {
        session["anyUeInd"] = true.into();
        session["activityStatus"] = "ACTIVE".into();
    }
    session
}

fn patch(Modification { to, with_areas, with_qos, .. }: &Modification) -> Value {
    let replace = |path, value| json!({ "op": "replace", "path": path, "value": value });
    let area = with_areas.then(|| replace("/mbsServiceArea", json::area(&to.mbs_area)));
    let qos = with_qos.then(|| replace("/mbsServInfo", json::service_info(to)));
    area.into_iter().chain(qos).collect()
}

fn wanted_events(mode: MbsMode) -> Value {
    let names: &[&str] = match mode {
        MbsMode::Broadcast => &[TMGI_EXPIRY, DELIVERY_STATUS, TUNNEL_CHANGE],
        MbsMode::Multicast => &[TMGI_EXPIRY, TUNNEL_CHANGE],
    };
    names.iter().map(|name| json!({ "eventType": name })).collect()
}
