//! A blocking client of etcd, which retries. One attempt at a request is a [`Transport`]'s job.

mod answers;
#[cfg(test)]
mod contract_tests;
mod gateway;
#[cfg(test)]
pub(crate) mod in_memory;
mod requests;

pub(crate) use answers::*;
pub(crate) use gateway::Gateway;
pub(crate) use requests::*;

use crate::store_error::StoreError;
use crate::threads::{self, lock};
use std::sync::Mutex;
use std::time::Duration;

/// A request is retried for this long, which outlasts an election among etcd's members.
const RETRY_FOR: Duration = Duration::from_secs(3);
/// The timeout of the first attempt at each member. Later rounds get more.
const FIRST_TIMEOUT: Duration = Duration::from_millis(500);
const TIMEOUT_PER_OCTET: Duration = Duration::from_micros(4);
const BETWEEN_ROUNDS: Duration = Duration::from_millis(50);
const KEYS_PER_PAGE: usize = 5000;

#[derive(Debug, thiserror::Error)]
pub(crate) enum EtcdError {
    /// The request may have been applied, or may yet be.
    #[error("{0}")]
    Unavailable(String),
    /// etcd is out of space. It applies the request that fills it, and still gives this answer.
    #[error("{0}")]
    Full(String),
    /// The request has not been applied.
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

/// Each method makes one attempt at one member of etcd.
pub(crate) trait Transport: Send + Sync {
    fn members(&self) -> usize;

    fn range(&self, range: &Range, timeout: Duration) -> Result<Page, EtcdError>;

    fn transact(&self, transaction: &Transaction, timeout: Duration) -> Result<Outcome, EtcdError>;

    /// Returns the ID of a new lease.
    fn grant(&self, lifetime: Duration, timeout: Duration) -> Result<i64, EtcdError>;

    /// Returns false if the lease has expired.
    fn keep_alive(&self, lease: i64, timeout: Duration) -> Result<bool, EtcdError>;

    fn revoke(&self, lease: i64, timeout: Duration) -> Result<(), EtcdError>;

    /// Shows the changes after a revision, for `duration` or until `each` returns false.
    fn watch(
        &self,
        prefix: &str,
        after: i64,
        duration: Duration,
        each: &mut dyn FnMut(Changes) -> bool,
    ) -> Result<(), EtcdError>;
}

pub(super) struct Etcd {
    pub transport: Box<dyn Transport>,
    problem: Mutex<Option<String>>,
}

impl Etcd {
    pub fn new(transport: Box<dyn Transport>) -> Self {
        Self { transport, problem: Mutex::default() }
    }

    pub fn problem(&self) -> Option<String> {
        lock(&self.problem).clone()
    }

    /// While there is a problem, [`Self::retry`] fails at once.
    pub fn set_problem(&self, problem: Option<String>) {
        *lock(&self.problem) = problem;
    }

    pub fn check(&self) -> Result<(), EtcdError> {
        self.problem().map_or(Ok(()), |why| {
            Err(EtcdError::Unavailable(format!("etcd is lost, so nothing can change: {why}")))
        })
    }

    /// Makes attempts at a request of about `size` octets, each with a timeout. One that has failed
    /// may have been applied all the same, or may yet be, and the request must tolerate that.
    pub fn retry<T>(
        &self,
        size: usize,
        mut attempt: impl FnMut(Duration) -> Result<T, EtcdError>,
    ) -> Result<T, EtcdError> {
        let start = threads::now();
        let members = self.transport.members();
        let first_timeout = FIRST_TIMEOUT + TIMEOUT_PER_OCTET * size as u32;
        let mut failures = 0;
        loop {
            self.check()?;
            let round = (failures / members).min(2);
            match attempt(first_timeout * (1 << round)) {
                Err(EtcdError::Unavailable(why)) if threads::elapsed_since(start) >= RETRY_FOR => {
                    return Err(EtcdError::Unavailable(format!("etcd does not answer: {why}")));
                }
                Err(EtcdError::Unavailable(_)) => failures += 1,
                result => return result,
            }
            if failures.is_multiple_of(members) {
                threads::sleep(BETWEEN_ROUNDS);
            }
        }
    }

    /// For a transaction that does no harm if it is applied twice.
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

    /// Returns the value that is there afterwards.
    pub fn get_or_put(&self, key: &str, value: &[u8]) -> Result<Vec<u8>, EtcdError> {
        let outcome = self.transact(&Transaction {
            compare: vec![Comparison::IsAsOf(key.into(), 0)],
            success: vec![Operation::put(key, value, 0)],
            failure: vec![Operation::get(key)],
        })?;
        Ok(outcome.found().into_iter().flatten().next().map_or(value.into(), |entry| entry.value))
    }

    /// Shows all that starts with `prefix`, as of one revision, which it returns.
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
                range.first = format!("{}\0", last.key);
            }
            page.kvs.into_iter().try_for_each(&mut visit)?;
            if !page.more {
                return Ok(range.revision);
            }
        }
    }
}
