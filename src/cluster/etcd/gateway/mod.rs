//! The transport to etcd's JSON gateway. gRPC is not used because building its client would need `protoc`.

mod credentials;
mod encoding;
mod errors;
mod login;

use super::{
    Changes, CredentialProblems, EtcdError, Lease, Outcome, Page, Range, Transaction, Transport,
};
use crate::config::{ClusterConfig, Problem};
use crate::threads;
use credentials::{CredentialFiles, Credentials};
use encoding::{range_json, transaction_json};
use errors::unavailable;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use ureq::Body;

const MAX_RESPONSE_OCTETS: u64 = 1 << 28;
/// etcd checks a password with bcrypt, which is slow on purpose.
const MIN_LOGIN_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) struct Gateway {
    credentials: CredentialFiles,
    /// The URLs of the etcd members, which are the servers of the etcd cluster.
    members: Vec<String>,
    /// The number of failures so far. Modulo the number of etcd members, it selects the member to use.
    failures: AtomicUsize,
}

/// One message of a streamed response, which has either a result or an error.
#[derive(Deserialize)]
struct StreamEvent<T> {
    result: Option<T>,
    #[serde(default)]
    error: Value,
}

impl<T> StreamEvent<T> {
    fn into_result(self) -> Result<T, EtcdError> {
        self.result.ok_or_else(|| errors::from_stream(&self.error))
    }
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

fn parse<T: DeserializeOwned>(mut body: Body) -> Result<T, EtcdError> {
    let json = body.with_config().limit(MAX_RESPONSE_OCTETS).read_to_vec().map_err(unavailable)?;
    serde_json::from_slice(&json)
        .map_err(|_| unavailable("the server's response is not in etcd's format"))
}

/// One etcd member, with the credentials for one request to it.
struct Member<'a> {
    url: &'a str,
    credentials: &'a Credentials,
}

impl Member<'_> {
    /// Posts a request, and returns the body of a successful response.
    fn send(
        &self,
        path: &str,
        body: &str,
        token: Option<&str>,
        timeout: Duration,
    ) -> Result<Body, EtcdError> {
        // With the `hasleader` header, an etcd member that is cut off from the others fails the request at once.
        let request = self.credentials.agent.post(format!("{}/v3/{path}", self.url));
        let mut request = request.header("Grpc-Metadata-hasleader", "true");
        if let Some(token) = token {
            request = request.header("Authorization", token);
        }
        let response = request.config().timeout_global(Some(timeout)).build().send(body);
        let (head, body) = response.map_err(unavailable)?.into_parts();
        if head.status.is_success() {
            Ok(body)
        } else {
            Err(errors::from_response(head.status.as_u16(), body))
        }
    }

    /// Makes a request as the configured user, if there is one, and passes the response's body to `read`.
    fn post<T>(
        &self,
        path: &str,
        body: &str,
        timeout: Duration,
        mut read: impl FnMut(Body) -> Result<T, EtcdError>,
    ) -> Result<T, EtcdError> {
        let mut request = |token: Option<&str>| read(self.send(path, body, token, timeout)?);
        let Some(login) = &self.credentials.login else { return request(None) };
        let authenticate = |body: &str| {
            parse(self.send("auth/authenticate", body, None, timeout.max(MIN_LOGIN_TIMEOUT))?)
        };
        let is_token_checked = path.starts_with("kv/");
        login.with_token(is_token_checked, authenticate, request)
    }
}

impl Gateway {
    pub fn new(config: &ClusterConfig) -> Result<Self, Problem> {
        Ok(Self {
            credentials: CredentialFiles::read(config)?,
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
        mut read: impl FnMut(Body) -> Result<T, EtcdError>,
    ) -> Result<T, EtcdError> {
        let failures = self.failures.load(Relaxed);
        let url = &self.members[failures % self.members.len()];
        let body = body.to_string();
        let request = |credentials: &Credentials| {
            Member { url, credentials }.post(path, &body, timeout, &mut read)
        };
        self.credentials.with_credentials(request).map_err(|mut error| {
            if error.is_unavailable() {
                // If several threads fail at the same member, the count rises only once, so that no member is skipped.
                let _ = self.failures.compare_exchange(failures, failures + 1, Relaxed, Relaxed);
            }
            let (EtcdError::Unavailable(why) | EtcdError::Full(why) | EtcdError::Refused(why)) =
                &mut error;
            *why = format!("{url}: {why}");
            error
        })
    }
}

impl Transport for Gateway {
    fn member_count(&self) -> usize {
        self.members.len()
    }

    fn range(&self, range: &Range, timeout: Duration) -> Result<Page, EtcdError> {
        self.post("kv/range", &range_json(range), timeout, parse)
    }

    fn transact(&self, transaction: &Transaction, timeout: Duration) -> Result<Outcome, EtcdError> {
        self.post("kv/txn", &transaction_json(transaction), timeout, parse)
    }

    fn grant(&self, lifetime: Duration, timeout: Duration) -> Result<Lease, EtcdError> {
        self.post("lease/grant", &json!({ "TTL": lifetime.as_secs() }), timeout, parse)
    }

    fn keep_alive(&self, lease: i64, timeout: Duration) -> Result<Option<Lease>, EtcdError> {
        let read = |body| parse::<StreamEvent<Lease>>(body)?.into_result();
        let renewed =
            self.post("lease/keepalive", &json!({ "ID": lease.to_string() }), timeout, read)?;
        Ok((renewed.seconds > 0).then_some(renewed))
    }

    fn revoke(&self, lease: i64, timeout: Duration) -> Result<(), EtcdError> {
        self.post("lease/revoke", &json!({ "ID": lease.to_string() }), timeout, parse::<Value>)
            .map(drop)
    }

    fn alarms(&self, timeout: Duration) -> Result<Vec<String>, EtcdError> {
        let response: Value =
            self.post("maintenance/alarm", &json!({ "action": "GET" }), timeout, parse)?;
        let alarms = response["alarms"].as_array().into_iter().flatten();
        Ok(alarms.filter_map(|alarm| alarm["alarm"].as_str()).map(String::from).collect())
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
        let start = threads::now();
        self.post("watch", &json!({ "create_request": request }), duration, |body| {
            for line in BufReader::new(body.into_reader()).lines().map_while(Result::ok) {
                let message = serde_json::from_str::<StreamEvent<Changes>>(&line);
                let Ok(StreamEvent { result: Some(changes), .. }) = message else { break };
                // etcd gives a reason if it refuses the watch, as it does when the token has expired. The keep-alive
                // thread gets a new token at its next read of the election.
                if changes.compact_revision == 0 && !changes.cancel_reason.is_empty() {
                    return Err(unavailable(changes.cancel_reason));
                }
                let keeps_watching = each(changes);
                if !keeps_watching {
                    return Ok(());
                }
            }
            // A healthy watch ends when the request times out, so only an early end counts as a failure.
            let has_run_long_enough = threads::elapsed_since(start) >= duration / 2;
            if has_run_long_enough { Ok(()) } else { Err(unavailable("the watch ended early")) }
        })
    }

    fn refresh_credentials(&self, probe: &Range, timeout: Duration) -> CredentialProblems {
        let url = &self.members[self.failures.load(Relaxed) % self.members.len()];
        self.credentials.refresh(|credentials| {
            let body = range_json(probe).to_string();
            Member { url, credentials }.post("kv/range", &body, timeout, parse::<Page>).map(drop)
        })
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
