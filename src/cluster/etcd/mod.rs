//! A blocking etcd client that retries failed requests. A [`Transport`] makes each single attempt.

#[cfg(test)]
mod contract_tests;
mod gateway;
#[cfg(test)]
pub(crate) mod in_memory;
mod requests;
mod responses;

pub(crate) use gateway::Gateway;
pub(crate) use requests::*;
pub(crate) use responses::*;

use crate::store_error::StoreError;
use crate::threads::{self, lock};
use std::sync::Mutex;
use std::time::Duration;

/// How long a request is retried. This is longer than a leader election among etcd's own members takes.
const RETRY_FOR: Duration = Duration::from_secs(3);
/// The timeout of each attempt in the first round. A round makes one attempt at each etcd member (server), and later
/// rounds have longer timeouts.
const FIRST_TIMEOUT: Duration = Duration::from_millis(500);
/// The extra timeout for each octet of a request.
const TIMEOUT_PER_OCTET: Duration = Duration::from_micros(4);
/// The pause after every etcd member has failed an attempt.
const ROUND_DELAY: Duration = Duration::from_millis(50);
const KEYS_PER_PAGE: usize = 5000;

#[derive(Debug, thiserror::Error)]
pub(crate) enum EtcdError {
    /// etcd did not answer or is not ready. The request may have been applied, or may still be applied later.
    #[error("{0}")]
    Unavailable(String),
    /// etcd is out of space. The request that fills etcd also gets this error, although it is applied.
    #[error("{0}")]
    Full(String),
    /// etcd rejected the request, and has not applied it.
    #[error("{0}")]
    Refused(String),
}

impl EtcdError {
    pub fn is_unavailable(&self) -> bool {
        matches!(self, Self::Unavailable(_))
    }
}

impl From<EtcdError> for StoreError {
    fn from(error: EtcdError) -> Self {
        match error {
            EtcdError::Unavailable(why) => Self::Unavailable(why),
            EtcdError::Full(why) | EtcdError::Refused(why) => Self::failed(why),
        }
    }
}

/// Access to etcd without retries. Each request method makes one attempt at one etcd member.
pub(crate) trait Transport: Send + Sync {
    /// Returns the number of etcd members.
    fn member_count(&self) -> usize;

    fn range(&self, range: &Range, timeout: Duration) -> Result<Page, EtcdError>;

    fn transact(&self, transaction: &Transaction, timeout: Duration) -> Result<Outcome, EtcdError>;

    fn grant(&self, lifetime: Duration, timeout: Duration) -> Result<Lease, EtcdError>;

    /// Renews a lease. Returns `None` if the lease has expired or been revoked.
    fn keep_alive(&self, lease: i64, timeout: Duration) -> Result<Option<Lease>, EtcdError>;

    /// Returns the name of each alarm that a member has raised, such as `NOSPACE`.
    fn alarms(&self, timeout: Duration) -> Result<Vec<String>, EtcdError>;

    fn revoke(&self, lease: i64, timeout: Duration) -> Result<(), EtcdError>;

    /// Passes the changes under `prefix` after revision `after` to `each`, for `duration` or until `each` returns
    /// false.
    fn watch(
        &self,
        prefix: &str,
        after: i64,
        duration: Duration,
        each: &mut dyn FnMut(Changes) -> bool,
    ) -> Result<(), EtcdError>;

    /// Reads the certificates and the password again if their files have changed, and uses them once etcd lets them
    /// read `probe`. This may wait for the disk.
    fn refresh_credentials(&self, _probe: &Range, _timeout: Duration) -> CredentialProblems {
        CredentialProblems::default()
    }
}

#[derive(Default)]
pub(crate) struct CredentialProblems {
    /// Why the changed files cannot be used.
    pub unusable: Option<String>,
    /// A warning that the client certificate will expire soon, or has expired.
    pub expiring: Option<String>,
}

pub(super) struct Etcd {
    pub transport: Box<dyn Transport>,
    problem: Mutex<Option<String>>,
}

impl Etcd {
    pub fn new(transport: Box<dyn Transport>) -> Self {
        Self { transport, problem: Mutex::default() }
    }

    /// Returns why etcd is unreachable, if it is.
    pub fn problem(&self) -> Option<String> {
        lock(&self.problem).clone()
    }

    /// Records why etcd is unreachable, or that it is reachable. While a problem is set, [`Self::retry`] fails at once.
    pub fn set_problem(&self, problem: Option<String>) {
        *lock(&self.problem) = problem;
    }

    /// Fails if etcd is known to be unreachable.
    pub fn check_reachable(&self) -> Result<(), EtcdError> {
        self.problem().map_or(Ok(()), |why| {
            Err(EtcdError::Unavailable(format!(
                "etcd is unreachable, so no change can be stored: {why}"
            )))
        })
    }

    /// Calls `attempt` with a timeout until etcd answers or the retry period ends. `size` is the request's approximate
    /// size in octets. A failed attempt may still have been applied, or may be applied later, so the request must be
    /// safe in both cases.
    pub fn retry<T>(
        &self,
        size: usize,
        mut attempt: impl FnMut(Duration) -> Result<T, EtcdError>,
    ) -> Result<T, EtcdError> {
        let start = threads::now();
        let members = self.transport.member_count();
        let first_timeout = FIRST_TIMEOUT + TIMEOUT_PER_OCTET * size as u32;
        let mut failures = 0;
        loop {
            self.check_reachable()?;
            let round = (failures / members).min(2);
            let timeout = first_timeout * (1 << round);
            match attempt(timeout) {
                Err(EtcdError::Unavailable(why)) if threads::elapsed_since(start) >= RETRY_FOR => {
                    return Err(EtcdError::Unavailable(format!("etcd does not answer: {why}")));
                }
                Err(EtcdError::Unavailable(_)) => failures += 1,
                result => return result,
            }
            if failures.is_multiple_of(members) {
                threads::sleep(ROUND_DELAY);
            }
        }
    }

    /// Runs a transaction, with retries. The transaction must be harmless if it is applied twice.
    pub fn transact(&self, transaction: &Transaction) -> Result<Outcome, EtcdError> {
        self.retry(transaction.size(), |timeout| self.transport.transact(transaction, timeout))
    }

    pub fn range(&self, range: &Range) -> Result<Page, EtcdError> {
        self.retry(0, |timeout| self.transport.range(range, timeout))
    }

    pub fn get(&self, key: &str) -> Result<Option<Entry>, EtcdError> {
        let outcome = self.transact(&Transaction::new(Vec::new(), vec![Operation::get(key)]))?;
        Ok(outcome.found().into_iter().flatten().next())
    }

    /// Creates `key` with `value` unless it exists, and returns the value that the key has afterwards.
    pub fn get_or_put(&self, key: &str, value: &[u8]) -> Result<Vec<u8>, EtcdError> {
        let outcome = self.transact(&Transaction {
            compare: vec![Comparison::HasRevision(key.into(), 0)],
            success: vec![Operation::put(key, value, 0)],
            failure: vec![Operation::get(key)],
        })?;
        Ok(outcome.found().into_iter().flatten().next().map_or(value.into(), |entry| entry.value))
    }

    /// Passes every entry whose key starts with `prefix` to `visit`. All are read at one revision, which is returned.
    pub fn list(
        &self,
        prefix: &str,
        mut visit: impl FnMut(Entry) -> Result<(), StoreError>,
    ) -> Result<i64, StoreError> {
        let mut range = Range { limit: KEYS_PER_PAGE, ..Range::prefix(prefix) };
        loop {
            let page = self.range(&range)?;
            if range.revision == 0 {
                range.revision = page.header.revision;
            }
            if let Some(last) = page.kvs.last() {
                // The next page starts at the smallest possible key after the last one.
                range.first = format!("{}\0", last.key);
            }
            page.kvs.into_iter().try_for_each(&mut visit)?;
            if !page.more {
                return Ok(range.revision);
            }
        }
    }
}
