//! Interprets an HTTP error and its ProblemDetails (TS 29.500 5.2.7, TS 29.532 6.1.7 and 6.2.7).

use super::json;
use super::transport::Response;
use crate::activation::{Action, Effect, Failure};
use crate::clock::{Nanos, SECOND};
use hyper::StatusCode;
use serde_json::Value;

/// The most characters of a peer's own text that a message repeats.
const MAX_QUOTED: usize = 400;
/// A longer `Retry-After` is probably a mistake, and is shortened to this.
const MAX_RETRY_AFTER: Nanos = 3600 * SECOND;

/// Whether the peer asks for fewer requests of any kind.
pub fn is_overloaded(response: &Response) -> bool {
    matches!(response.status.as_u16(), 429 | 503)
}

/// Returns the time at which the `Retry-After` header allows the next request, or 0.
pub fn retry_at(response: &Response, now: Nanos) -> Nanos {
    let Some(text) = response.retry_after.as_deref().map(str::trim) else { return 0 };
    let delay = match (text.parse::<u64>(), json::read_http_date(text)) {
        (Ok(seconds), _) => seconds.saturating_mul(SECOND),
        (_, Some(date)) => {
            let peers_time = response.date.as_deref().and_then(json::read_http_date);
            date.saturating_sub(peers_time.unwrap_or(now))
        }
        _ => return 0,
    };
    now + delay.min(MAX_RETRY_AFTER)
}

/// Returns the failure that an error response from `node` means for `action`.
pub fn failure(action: &Action, response: &Response, node: &str, now: Nanos) -> Failure {
    let details: Value = serde_json::from_slice(&response.body).unwrap_or_default();
    let cause = details["cause"].as_str();
    // A proxy's own error page says nothing about the session.
    let is_from_api = details.is_object() || response.body.is_empty();
    let (reason, mut effect) = match cause.and_then(meaning_of_cause) {
        Some(meaning) => meaning,
        None if response.status == StatusCode::NOT_FOUND && is_from_api => {
            meaning_of_not_found(action, cause, details.is_object())
        }
        None => meaning_of_status(response.status),
    };
    let mut text = in_words(&details);
    if let Action::Subscribe { correlation_id, .. } = action {
        text = text.replace(&correlation_id.0, "(the correlation ID)");
    }
    let description = match &*quote(&text) {
        "" => format!("the {node} answered {}", status_in_words(response.status)),
        text => format!("the {node} answered {}: {text}", status_in_words(response.status)),
    };
    let failure = Failure::new(reason, description, effect);
    let is_patch = matches!(action, Action::Modify(_) | Action::Check(..));
    if is_patch
        && matches!(effect, Effect::None | Effect::StrayBearer)
        && !failure.was_not_considered()
    {
        effect = Effect::Unmodifiable;
    }
    Failure { effect, retry_at: retry_at(response, now), ..failure }
}

fn meaning_of_cause(cause: &str) -> Option<(&'static str, Effect)> {
    Some(match cause {
        "UNKNOWN_TMGI" => ("unknown_tmgi", Effect::TmgiGone),
        "UNKNOWN_MBS_SESSION" => ("unknown_session", Effect::BearerGone),
        "UNKNOWN_MBS_SERVICE_AREA" => ("unknown_area", Effect::None),
        "MBS_SERVICE_AREA_NOT_SUPPORTED" => ("area_refused", Effect::None),
        "MBS_SESSION_ALREADY_CREATED" | "OVERLAPPING_MBS_SERVICE_AREA" => {
            ("area_overlaps", Effect::StrayBearer)
        }
        "MBS_SERVICE_INFO_NOT_AUTHORIZED" | "MBS_POLICY_CONTEXT_DENIED" => {
            ("qos_refused", Effect::None)
        }
        "INSUFFICIENT_RESOURCES" => ("no_resources", Effect::None),
        _ => return None,
    })
}

/// Decides what was not found, if the cause does not say.
fn meaning_of_not_found(
    action: &Action,
    cause: Option<&str>,
    has_details: bool,
) -> (&'static str, Effect) {
    // This cause means that the peer does not have the API, so the URL or `af_id` is wrong.
    let is_wrong_path = cause == Some("RESOURCE_URI_STRUCTURE_NOT_FOUND");
    match action {
        // A proxy that has lost its route can answer in the same way.
        Action::Check(..) if !has_details => ("unknown_session", Effect::BearerPossiblyGone),
        Action::Modify(_) if !has_details => ("unknown_session", Effect::None),
        Action::Modify(_) | Action::Check(..) | Action::Deactivate(_) if !is_wrong_path => {
            ("unknown_session", Effect::BearerGone)
        }
        Action::Renew(_) | Action::Confirm(_) | Action::Deallocate(_)
            if has_details && !is_wrong_path =>
        {
            ("unknown_tmgi", Effect::TmgiGone)
        }
        _ => ("invalid_request", Effect::None),
    }
}

fn meaning_of_status(status: StatusCode) -> (&'static str, Effect) {
    let reason = match status.as_u16() {
        408 | 502 | 504 => return ("undeliverable", Effect::Undelivered),
        300..=399 => "redirected",
        401 => "unauthenticated",
        403 => "unauthorized",
        429 | 503 => "overloaded",
        400..=499 | 501 => "invalid_request",
        _ => "system_error",
    };
    (reason, Effect::None)
}

fn status_in_words(status: StatusCode) -> String {
    let name = status.canonical_reason().map(|name| format!(" {name}"));
    format!("{}{}", status.as_u16(), name.unwrap_or_default())
}

/// Joins the parts of a ProblemDetails that explain it to a person.
fn in_words(details: &Value) -> String {
    let mut parts = Vec::new();
    parts.extend(details["cause"].as_str().map(|cause| format!("cause {cause}")));
    parts
        .extend(["title", "detail"].iter().filter_map(|name| Some(details[name].as_str()?.into())));
    for invalid in json::items(&details["invalidParams"]) {
        let name = invalid["param"].as_str().unwrap_or("a parameter");
        let reason = invalid["reason"].as_str().map(|reason| format!(" ({reason})"));
        parts.push(format!("{name} is invalid{}", reason.unwrap_or_default()));
    }
    parts.extend(json::read_reduced_area(details).map(|area| format!("it can serve only {area}")));
    parts.join("; ")
}

/// Shortens a peer's text, and removes the characters with which it could forge a line of the log.
pub fn quote(text: &str) -> String {
    let printable = text.chars().map(|letter| if letter.is_control() { ' ' } else { letter });
    printable.take(MAX_QUOTED).collect()
}
