//! The simulated network between a host and etcd, which delays, loses and reorders messages.

use super::deployment::Deployment;
use super::host::Host;
use super::{one_in, random, random_milliseconds};
use crate::cluster::etcd::in_memory::InMemory;
use crate::cluster::etcd::{
    Changes, EtcdError, Lease, Outcome, Page, Range, Transaction, Transport,
};
use crate::threads::lock;
use crate::threads::simulated::{self, ProcessId};
use std::sync::Arc;
use std::time::Duration;

/// The time at which each kind of fault ends.
#[derive(Clone, Copy, Default)]
pub struct LinkFaults {
    pub partition: Duration,
    /// Until this time, some requests are applied but get no response.
    pub lost_answers: Duration,
    /// Until this time, some requests time out, but are still applied up to six seconds after they were sent.
    pub late_requests: Duration,
}

pub struct EtcdLink {
    etcd: InMemory,
    network: ProcessId,
    host: Arc<Host>,
}

fn time_out<T>(timeout: Duration) -> Result<T, EtcdError> {
    simulated::sleep(timeout);
    Err(EtcdError::Unavailable("timeout".into()))
}

fn network_delay() {
    simulated::sleep(Duration::from_micros(random(100..3000) as u64));
}

impl EtcdLink {
    pub fn new(deployment: &Deployment, host: &Arc<Host>) -> Self {
        Self { etcd: deployment.etcd.clone(), network: deployment.network, host: host.clone() }
    }

    /// Whether a kind of fault is in effect now. `fault` selects its end time.
    fn is_in_effect(&self, fault: fn(&LinkFaults) -> Duration) -> bool {
        simulated::time() < fault(&lock(&self.host.etcd_faults))
    }

    fn send_request<T>(
        &self,
        timeout: Duration,
        request: impl FnOnce(&InMemory) -> Result<T, EtcdError> + 'static,
    ) -> Result<T, EtcdError> {
        if self.is_in_effect(|faults| faults.partition) {
            return time_out(timeout);
        }
        if self.is_in_effect(|faults| faults.late_requests) && one_in(4) {
            let etcd = self.etcd.clone();
            simulated::start_thread_in(self.network, "late request", move || {
                simulated::sleep(random_milliseconds(0..6000));
                let _ = request(&etcd);
            });
            return time_out(timeout);
        }
        network_delay();
        let answer = request(&self.etcd);
        if self.is_in_effect(|faults| faults.partition)
            || (self.is_in_effect(|faults| faults.lost_answers) && one_in(4))
        {
            return time_out(timeout);
        }
        network_delay();
        answer
    }
}

impl Transport for EtcdLink {
    fn member_count(&self) -> usize {
        1
    }

    fn range(&self, range: &Range, timeout: Duration) -> Result<Page, EtcdError> {
        let range = range.clone();
        self.send_request(timeout, move |etcd| etcd.range(&range, timeout))
    }

    fn transact(&self, transaction: &Transaction, timeout: Duration) -> Result<Outcome, EtcdError> {
        let transaction = transaction.clone();
        self.send_request(timeout, move |etcd| etcd.transact(&transaction, timeout))
    }

    fn grant(&self, lifetime: Duration, timeout: Duration) -> Result<Lease, EtcdError> {
        self.send_request(timeout, move |etcd| etcd.grant(lifetime, timeout))
    }

    fn keep_alive(&self, lease: i64, timeout: Duration) -> Result<Option<Lease>, EtcdError> {
        self.send_request(timeout, move |etcd| etcd.keep_alive(lease, timeout))
    }

    fn alarms(&self, timeout: Duration) -> Result<Vec<String>, EtcdError> {
        self.send_request(timeout, move |etcd| etcd.alarms(timeout))
    }

    fn revoke(&self, lease: i64, timeout: Duration) -> Result<(), EtcdError> {
        self.send_request(timeout, move |etcd| etcd.revoke(lease, timeout))
    }

    fn watch(
        &self,
        prefix: &str,
        after: i64,
        duration: Duration,
        each: &mut dyn FnMut(Changes) -> bool,
    ) -> Result<(), EtcdError> {
        let mut is_partitioned = self.is_in_effect(|faults| faults.partition);
        if !is_partitioned {
            self.etcd.watch(prefix, after, duration, &mut |changes| {
                network_delay();
                is_partitioned = self.is_in_effect(|faults| faults.partition);
                !is_partitioned && each(changes)
            })?;
        }
        if is_partitioned { time_out(duration) } else { Ok(()) }
    }
}
