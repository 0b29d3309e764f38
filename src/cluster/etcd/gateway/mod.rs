//! The transport to etcd's JSON gateway. gRPC is not used because building its client would need `protoc`.

use super::{
    Changes, Comparison, EtcdError, Lease, Operation, Outcome, Page, Range, Transaction, Transport,
};
use crate::config::{ClusterConfig, Problem};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use ureq::Agent;

const MAX_RESPONSE_OCTETS: u64 = 1 << 28;

pub(crate) struct Gateway {
    agent: Agent,
    /// The URLs of the etcd members, which are the servers of the etcd cluster.
    members: Vec<String>,
    /// The number of failures so far. Modulo the number of etcd members, it selects the member to use.
    failures: AtomicUsize,
}

/// One message of a streamed response. A message without `result` is an error.
#[derive(Deserialize)]
struct StreamEvent<T> {
    result: Option<T>,
}

fn unavailable(why: impl ToString) -> EtcdError {
    EtcdError::Unavailable(why.to_string())
}

fn is_unencrypted_and_remote(url: &str) -> bool {
    let Some(authority) = url.strip_prefix("http://") else { return false };
    let authority = authority.trim_end_matches('/');
    let is_loopback = match authority.parse::<SocketAddr>() {
        Ok(address) => address.ip().is_loopback(),
        Err(_) => authority.starts_with("localhost:"),
    };
    !is_loopback
}

impl Gateway {
    pub fn new(config: &ClusterConfig) -> Result<Self, Problem> {
        let settings = Agent::config_builder()
            .tls_config(crate::cluster::tls::read(config)?)
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false);
        Ok(Self {
            agent: settings.build().into(),
            members: config.etcd.clone(),
            failures: 0.into(),
        })
    }

    pub fn has_unencrypted_remote_member(&self) -> bool {
        self.members.iter().any(|url| is_unencrypted_and_remote(url))
    }

    /// Posts a request, and passes a successful response's body to `read`. If the etcd member is unavailable, the next
    /// request goes to the next member.
    fn post<T>(
        &self,
        path: &str,
        body: &Value,
        timeout: Duration,
        read: impl FnOnce(ureq::Body) -> Result<T, EtcdError>,
    ) -> Result<T, EtcdError> {
        let failures = self.failures.load(Relaxed);
        let member = &self.members[failures % self.members.len()];
        // With the `hasleader` header, an etcd member that is cut off from the others fails the request at once.
        let request = self
            .agent
            .post(format!("{member}/v3/{path}"))
            .header("Grpc-Metadata-hasleader", "true");
        let response =
            request.config().timeout_global(Some(timeout)).build().send(body.to_string());
        let result = response.map_err(unavailable).and_then(|response| {
            let (head, body) = response.into_parts();
            if head.status.is_success() {
                read(body)
            } else {
                Err(error_from_response(head.status.as_u16(), body))
            }
        });
        result.map_err(|mut error| {
            if error.is_unavailable() {
                // If several threads fail at the same member, the count rises only once, so that no member is skipped.
                let _ = self.failures.compare_exchange(failures, failures + 1, Relaxed, Relaxed);
            }
            let (EtcdError::Unavailable(why) | EtcdError::Full(why) | EtcdError::Refused(why)) =
                &mut error;
            *why = format!("{member}: {why}");
            error
        })
    }

    fn post_and_parse<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &Value,
        timeout: Duration,
    ) -> Result<T, EtcdError> {
        self.post(path, body, timeout, |mut body| {
            let json =
                body.with_config().limit(MAX_RESPONSE_OCTETS).read_to_vec().map_err(unavailable)?;
            serde_json::from_slice(&json)
                .map_err(|_| unavailable("the server's response is not in etcd's format"))
        })
    }
}

impl Transport for Gateway {
    fn member_count(&self) -> usize {
        self.members.len()
    }

    fn range(&self, range: &Range, timeout: Duration) -> Result<Page, EtcdError> {
        self.post_and_parse("kv/range", &range_json(range), timeout)
    }

    fn transact(&self, transaction: &Transaction, timeout: Duration) -> Result<Outcome, EtcdError> {
        self.post_and_parse("kv/txn", &transaction_json(transaction), timeout)
    }

    fn grant(&self, lifetime: Duration, timeout: Duration) -> Result<i64, EtcdError> {
        let request = json!({ "TTL": lifetime.as_secs() });
        Ok(self.post_and_parse::<Lease>("lease/grant", &request, timeout)?.id)
    }

    fn keep_alive(&self, lease: i64, timeout: Duration) -> Result<bool, EtcdError> {
        let request = json!({ "ID": lease.to_string() });
        let renewed: StreamEvent<Lease> =
            self.post_and_parse("lease/keepalive", &request, timeout)?;
        let renewed = renewed.result.ok_or_else(|| unavailable("the lease was not renewed"))?;
        Ok(renewed.seconds > 0)
    }

    fn revoke(&self, lease: i64, timeout: Duration) -> Result<(), EtcdError> {
        self.post_and_parse::<Value>("lease/revoke", &json!({ "ID": lease.to_string() }), timeout)
            .map(drop)
    }

    fn watch(
        &self,
        prefix: &str,
        after: i64,
        duration: Duration,
        each: &mut dyn FnMut(Changes) -> bool,
    ) -> Result<(), EtcdError> {
        let mut request = range_json(&Range::prefix(prefix));
        request["start_revision"] = (after + 1).into();
        let start = crate::threads::now();
        self.post("watch", &json!({ "create_request": request }), duration, |body| {
            for line in BufReader::new(body.into_reader()).lines().map_while(Result::ok) {
                let message = serde_json::from_str::<StreamEvent<Changes>>(&line);
                let Ok(StreamEvent { result: Some(changes) }) = message else { break };
                let keeps_watching = each(changes);
                if !keeps_watching {
                    return Ok(());
                }
            }
            // A healthy watch ends when the request times out, so only an early end counts as a failure.
            let has_run_long_enough = crate::threads::elapsed_since(start) >= duration / 2;
            if has_run_long_enough { Ok(()) } else { Err(unavailable("the watch ended early")) }
        })
    }
}

fn encode(octets: impl AsRef<[u8]>) -> String {
    STANDARD.encode(octets)
}

fn range_json(range: &Range) -> Value {
    let mut json = json!({ "key": encode(&range.first) });
    if let Some(end) = &range.end {
        json["range_end"] = encode(end).into();
    }
    if range.limit > 0 {
        json["limit"] = range.limit.into();
    }
    if range.revision > 0 {
        json["revision"] = range.revision.into();
    }
    if range.is_descending {
        json["sort_order"] = "DESCEND".into();
        json["sort_target"] = "KEY".into();
    }
    json
}

fn comparison_json(comparison: &Comparison) -> Value {
    match comparison {
        Comparison::HasRevision(key, revision) => json!({
            "key": encode(key), "target": "MOD", "result": "EQUAL", "mod_revision": revision.to_string()
        }),
        Comparison::HasValueBelow(key, value) => {
            json!({ "key": encode(key), "target": "VALUE", "result": "LESS", "value": encode(value) })
        }
    }
}

fn operation_json(operation: &Operation) -> Value {
    let (kind, request) = match operation {
        Operation::Get(range) => ("request_range", range_json(range)),
        Operation::Put { key, value, lease } => (
            "request_put",
            json!({ "key": encode(key), "value": encode(value), "lease": lease.to_string() }),
        ),
        Operation::Delete(key) => ("request_delete_range", json!({ "key": encode(key) })),
        Operation::Transaction(inner) => ("request_txn", transaction_json(inner)),
    };
    Value::from_iter([(kind, request)])
}

fn transaction_json(Transaction { compare, success, failure }: &Transaction) -> Value {
    Value::from_iter([
        ("compare", Value::from_iter(compare.iter().map(comparison_json))),
        ("success", Value::from_iter(success.iter().map(operation_json))),
        ("failure", Value::from_iter(failure.iter().map(operation_json))),
    ])
}

fn error_from_response(status: u16, mut body: ureq::Body) -> EtcdError {
    let json = body.read_to_vec().unwrap_or_default();
    let response: Value = serde_json::from_slice(&json).unwrap_or_default();
    let why = response["message"].as_str().map_or(format!("HTTP status {status}"), String::from);
    if why.contains("too large") || why.contains("larger than max") {
        let remedy = "make the change in parts, or raise etcd's --max-request-bytes";
        EtcdError::Refused(format!("{why}; {remedy}"))
    } else if why.contains("space exceeded") {
        EtcdError::Full(format!("{why}; compact and defragment etcd, and disarm its alarm"))
    } else if response["message"].is_string() && (400..=404).contains(&status) {
        EtcdError::Refused(why)
    } else {
        EtcdError::Unavailable(why)
    }
}

#[cfg(test)]
mod tests {
    use super::is_unencrypted_and_remote;

    #[test]
    fn only_a_loopback_address_or_localhost_counts_as_local() {
        for url in ["http://127.0.0.2:2379/", "http://[::1]:2379", "http://localhost:2379"] {
            assert!(!is_unencrypted_and_remote(url), "{url}");
        }
        for url in ["http://127.example.org:2379", "http://192.0.2.7:2379"] {
            assert!(is_unencrypted_and_remote(url), "{url}");
        }
        assert!(!is_unencrypted_and_remote("https://192.0.2.7:2379"));
    }
}
