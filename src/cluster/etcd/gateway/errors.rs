//! Classifies the errors of etcd's gateway, and adds a remedy where etcd's own words give none.
//!
//! etcd's versions use different status codes for the same error, so the text decides.

use crate::cluster::etcd::EtcdError;
use serde_json::Value;

const MAX_ERROR_OCTETS: u64 = 64 << 10;
/// How much of a response that is not JSON is shown.
const MAX_QUOTED_CHARACTERS: usize = 200;
/// etcd's answer to a request without a token, if authentication is enabled.
const NO_TOKEN: &str = "user name is empty";
const WRONG_PASSWORD: &str = "authentication failed";

pub(super) fn unavailable(why: impl ToString) -> EtcdError {
    EtcdError::Unavailable(why.to_string())
}

/// Whether etcd has refused a request only because it needs a new token.
pub(super) fn asks_for_new_token(error: &EtcdError) -> bool {
    matches!(error, EtcdError::Refused(why) if is_about_token(why))
}

pub(super) fn is_wrong_password(error: &EtcdError) -> bool {
    matches!(error, EtcdError::Refused(why) if why.contains(WRONG_PASSWORD))
}

fn is_about_token(why: &str) -> bool {
    [NO_TOKEN, "invalid auth token", "revision of auth store is old", "revision in header is old"]
        .iter()
        .any(|text| why.contains(text))
}

pub(super) fn from_response(status: u16, mut body: ureq::Body) -> EtcdError {
    let octets = body.with_config().limit(MAX_ERROR_OCTETS).read_to_vec().unwrap_or_default();
    classify_response(status, &String::from_utf8_lossy(&octets))
}

/// Classifies the `error` of a streamed response.
pub(super) fn from_stream(error: &Value) -> EtcdError {
    let is_client_error = false;
    classify(error["message"].as_str().unwrap_or("the response has no result"), is_client_error)
}

fn classify_response(status: u16, body: &str) -> EtcdError {
    let json: Value = serde_json::from_str(body).unwrap_or_default();
    if let Some(message) = json["message"].as_str().or(json["error"]["message"].as_str()) {
        return classify(message, (400..=404).contains(&status));
    }
    let printable = body.trim().chars().take_while(|letter| !letter.is_control());
    let text: String = printable.take(MAX_QUOTED_CHARACTERS).collect();
    if text.contains("CommonName") {
        EtcdError::Refused(format!(
            "{text}; with authentication enabled, use a client certificate that has no Common Name, and set `user` and \
             `password_file` in [cluster]"
        ))
    } else if status == 404 {
        unavailable(
            "HTTP status 404, so this is not etcd's JSON gateway; if etcd is started with --config-file, add \
             `enable-grpc-gateway: true` to that file",
        )
    } else if text.is_empty() {
        unavailable(format!("HTTP status {status}"))
    } else {
        unavailable(format!("HTTP status {status}: {text}"))
    }
}

fn classify(why: &str, is_client_error: bool) -> EtcdError {
    let refused = |remedy: &str| EtcdError::Refused(format!("{why}; {remedy}"));
    if why.contains("too large") || why.contains("larger than max") {
        refused("make the change in parts, or raise etcd's --max-request-bytes")
    } else if why.contains("space exceeded") {
        EtcdError::Full(format!("{why}; compact and defragment etcd, and disarm its alarm"))
    } else if why.contains("not supported for learner") {
        // Another member can serve the request.
        unavailable(why)
    } else if why.contains(NO_TOKEN) {
        refused("etcd requires authentication, so set `user` and `password_file` in [cluster]")
    } else if why.contains(WRONG_PASSWORD) {
        refused("check `user` and `password_file` in [cluster]")
    } else if why.contains("permission denied") {
        refused("give the user a role that may read and write the prefix mb2u/")
    } else if is_client_error || is_about_token(why) {
        EtcdError::Refused(why.into())
    } else {
        unavailable(why)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_learner_is_unavailable_whichever_status_its_version_gives() {
        // etcd 3.5 gives the gRPC code Unavailable, and etcd 3.6 FailedPrecondition.
        for (status, body) in [
            (503, r#"{"code":14,"message":"etcdserver: rpc not supported for learner"}"#),
            (400, r#"{"code":9,"message":"etcdserver: rpc not supported for learner"}"#),
            (400, r#"{"error":{"code":9,"message":"etcdserver: rpc not supported for learner"}}"#),
        ] {
            assert!(classify_response(status, body).is_unavailable(), "{body}");
        }
    }

    #[test]
    fn only_an_error_about_the_token_asks_for_a_new_one() {
        for (status, message, asks) in [
            (401, "etcdserver: invalid auth token", true),
            (400, "etcdserver: user name is empty", true),
            (500, "auth: revision in header is old", true),
            (403, "etcdserver: permission denied", false),
            (503, "etcdserver: no leader", false),
        ] {
            let error = classify_response(status, &format!(r#"{{"message":"{message}"}}"#));
            assert_eq!(asks_for_new_token(&error), asks, "{message}");
        }
    }

    #[test]
    fn only_the_start_of_another_servers_page_is_quoted() {
        let error = classify_response(502, "Bad Gateway\n\x1b[2J<html>");
        assert_eq!(error.to_string(), "HTTP status 502: Bad Gateway");
    }
}
