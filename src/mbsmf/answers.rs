//! Reads the successful response to each action, from an MB-SMF or from a NEF.

use super::json;
use super::requests::{Api, SUBSCRIPTIONS};
use super::transport::{MAX_BODY_KIB, Response};
use crate::activation::{Action, Effect, Failure, Success};
use crate::clock::{Nanos, SECOND};
use crate::config::{BearerRequest, Grant, Hex, MbsArea, Name, Url};
use serde_json::Value;

/// A peer's `Date` is rounded down to a second, so only a larger difference shows that the clocks
/// differ.
const MAX_CLOCK_DIFFERENCE: Nanos = 2 * SECOND;
/// A longer lifetime is shortened to this, which keeps the sums of times far from overflowing.
const MAX_LIFETIME_S: u64 = 366 * 86_400;
const MAX_REFERENCE_LEN: usize = 512;

/// A response that means success.
pub struct Accepted<'a> {
    api: Api<'a>,
    response: &'a Response,
    /// The body, or null if that is not JSON.
    pub body: Value,
    asked: Nanos,
    now: Nanos,
}

impl<'a> Accepted<'a> {
    pub fn new(api: Api<'a>, response: &'a Response, asked: Nanos, now: Nanos) -> Self {
        let body = serde_json::from_slice(&response.body).unwrap_or_default();
        Self { api, response, body, asked, now }
    }

    pub fn outcome(&self, action: &Action) -> Result<Success, Failure> {
        match action {
            Action::Allocate => self.read_allocation(None),
            Action::Renew(tmgi) | Action::Confirm(tmgi) => self.read_allocation(Some(tmgi)),
            Action::Activate(tmgi, request) => self.read_session(tmgi, request),
            Action::Modify(modification) => {
                let reduced_area = self.reduced_area(&modification.to);
                Ok(reduced_area.map_or(Success::Done, Success::ReducedArea))
            }
            Action::Subscribe { .. } => Ok(self.read_subscription()),
            _ => Ok(Success::Done),
        }
    }

    /// Describes an answer in which `what` was not found.
    fn lacks(&self, what: &str) -> String {
        let node = self.api.node();
        if self.response.is_too_large {
            format!("the {node}'s answer is larger than {MAX_BODY_KIB} KiB")
        } else if self.body.is_null() {
            format!("the {node}'s answer is not JSON")
        } else {
            format!("the {node}'s answer lacks {what}")
        }
    }

    fn read_allocation(&self, renewed: Option<&Hex>) -> Result<Success, Failure> {
        let allocated = match self.api {
            Api::Mbsmf => &self.body,
            Api::Nef { .. } => &self.body["tmgiInfo"],
        };
        let lifetime = self.lifetime(&allocated["expirationTime"]);
        let success = match renewed {
            // 5G-MAG's MB-SMF answers a renewal with an empty list.
            Some(tmgi) => allocated.is_object().then(|| Success::Tmgi {
                tmgi: tmgi.clone(),
                service_id_text: None,
                lifetime,
            }),
            None => json::items(&allocated["tmgiList"]).find_map(|item| {
                let service_id_text = item["mbsServiceId"].as_str().map(Name::from);
                Some(Success::Tmgi { tmgi: json::read_tmgi(item)?, service_id_text, lifetime })
            }),
        };
        success.ok_or_else(|| Failure::new("unusable", self.lacks("the TMGI"), Effect::None))
    }

    fn read_session(&self, tmgi: &Hex, request: &BearerRequest) -> Result<Success, Failure> {
        let reference = self.response.location.as_deref().and_then(last_segment);
        let Some(flow) = reference.map(|reference| Hex(reference.as_bytes().into())) else {
            let node = self.api.node();
            return Err(Failure::unusable(format!("the {node}'s answer lacks a usable Location")));
        };
        let session = &self.body["mbsSession"];
        let Some(address) = json::read_tunnel(&session["ingressTunAddr"]) else {
            let description = self.lacks("a usable ingress tunnel (`ingressTunAddr`)");
            return Err(Failure { stray_flow: Some(flow), ..Failure::unusable(description) });
        };
        let grant = Grant {
            tmgi: json::read_tmgi(&session["tmgi"]).unwrap_or_else(|| tmgi.clone()),
            address,
            frequency: None,
            request: request.clone(),
            reduced_area: self.reduced_area(request),
        };
        let lifetime = self.lifetime(&session["expirationTime"]);
        Ok(Success::Bearer { flow, grant: Box::new(grant), lifetime, is_on_air: true })
    }

    fn reduced_area(&self, request: &BearerRequest) -> Option<MbsArea> {
        let in_session = json::read_reduced_area(&self.body["mbsSession"]);
        let area = in_session.or_else(|| json::read_reduced_area(&self.body));
        area.filter(|area| *area != request.mbs_area)
    }

    fn read_subscription(&self) -> Success {
        let subscription = &self.body["subscription"];
        let names = [
            self.response.location.as_deref(),
            subscription["mbsSessionSubscUri"].as_str(),
            self.body["subscriptionId"].as_str(),
        ];
        let id = names.into_iter().flatten().find_map(last_segment).map(Name::from);
        Success::Subscription { id, lifetime: self.lifetime(&subscription["expiryTime"]) }
    }

    /// Returns the seconds from the sending of the request until the time `expiry`. Returns `None` if
    /// that time is missing, or if it has passed, which can only mean that the clocks differ.
    fn lifetime(&self, expiry: &Value) -> Option<u32> {
        let date = self.response.date.as_deref().and_then(json::read_http_date);
        let is_clock_different = |date: &Nanos| {
            date.saturating_add(MAX_CLOCK_DIFFERENCE) < self.asked
                || *date > self.now + MAX_CLOCK_DIFFERENCE
        };
        let latest_peer_time =
            date.filter(is_clock_different).map(|date| date.saturating_add(SECOND));
        let remaining =
            json::read_time(expiry)?.checked_sub(latest_peer_time.unwrap_or(self.asked))?;
        Some((remaining / SECOND).clamp(1, MAX_LIFETIME_S) as u32)
    }
}

/// Returns the last segment of a URI's path, if that can identify a session or a subscription.
fn last_segment(uri: &str) -> Option<&str> {
    let segment = uri.split(['?', '#']).next()?.trim_end_matches('/').rsplit('/').next()?;
    let is_usable = (1..=MAX_REFERENCE_LEN).contains(&segment.len())
        && Url::is_valid_path(segment)
        && ![".", "..", "mbs-sessions", SUBSCRIPTIONS].contains(&segment);
    is_usable.then_some(segment)
}
