//! The sidecar's own records: its count of runs, the last resolved address of each host name, and
//! what BM-SCs and MB-SMFs have granted.
//!
//! These writes are harmless if they are applied despite an error, so an unknown outcome is treated
//! as a plain error.

use super::rows::{RowChanges, RowKey, Table, set_number};
use super::{Backend, Batch};
use crate::config::{LinkId, Name, Protocol};
use crate::store_error::{StoreError, WriteError};
use crate::threads;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

const RUNS: &str = "runs";
const RESTART_COUNTER: &str = "restart_counter";

/// The stored leases, in JSON, of one `[mb2c]` or `[mbsmf]` table of the configuration file. A
/// lease records a TMGI that the network has allocated, and the state of its bearer.
#[derive(Default)]
pub(crate) struct StoredLeases {
    /// The table itself, so that the leases can still be released after the table is removed from
    /// the configuration file.
    pub config: String,
    pub by_bearer: Vec<(Name, String)>,
}

fn table_of(protocol: Protocol) -> Table {
    match protocol {
        Protocol::Mb2c => Table::Leases,
        Protocol::Mbsmf => Table::MbsLeases,
    }
}

/// Returns the link and the bearer whose leases a row holds, or `None` for any other row.
pub(crate) fn lease_subject(key: &RowKey) -> Option<(LinkId, Name)> {
    let protocol = Protocol::ALL.into_iter().find(|protocol| table_of(*protocol) == key.table())?;
    let [name, bearer] = key.parts()[..] else { return None };
    (!bearer.is_empty()).then(|| (LinkId { protocol, name: name.into() }, bearer.into()))
}

/// A handle to the storage backend. Clones share it.
#[derive(Clone)]
pub(crate) struct Store(pub Arc<dyn Backend>);

impl Store {
    pub fn batch(&self) -> Batch {
        Batch::over(self.0.clone())
    }

    fn commit(&self, changes: &RowChanges) -> Result<(), StoreError> {
        self.0.commit_in_parts(changes).map_err(WriteError::into_cause)
    }

    pub(super) fn set_number(&self, name: &str, value: u64) -> Result<(), StoreError> {
        let mut changes = RowChanges::new();
        set_number(&mut changes, name, Some(value));
        self.commit(&changes)
    }

    pub fn has_run_before(&self) -> Result<bool, StoreError> {
        Ok(self.0.number(RUNS)?.is_some_and(|runs| runs > 0))
    }

    /// Adds this run to the stored count, and returns the number of earlier runs.
    pub fn count_run(&self) -> Result<u64, StoreError> {
        let runs = self.0.number(RUNS)?.unwrap_or(0);
        self.set_number(RUNS, runs + 1)?;
        Ok(runs)
    }

    pub fn addresses(&self) -> Result<Vec<(Name, SocketAddr)>, StoreError> {
        let mut addresses = Vec::new();
        self.0.scan(Table::Addresses, &[], &mut |key, address| {
            let name = *key.first()?;
            if let Ok(address) = address.parse() {
                addresses.push((name.into(), address));
            }
            Some(())
        })?;
        Ok(addresses)
    }

    /// Replaces all stored addresses.
    pub fn set_addresses(&self, addresses: &[(Name, SocketAddr)]) -> Result<(), StoreError> {
        let mut batch = self.batch();
        batch.remove_under(Table::Addresses, &[])?;
        for (name, address) in addresses {
            batch.set(Table::Addresses, &[name], Some(address.to_string()));
        }
        self.commit(&batch.changes)
    }

    /// Returns the MB2-C Restart-Counter, which is the time in seconds since 1970 at which it was
    /// first asked for and stored. The counter therefore rises only if the store is lost, and the
    /// BM-SC then releases the bearers that mb2u has forgotten.
    pub fn restart_counter(&self) -> Result<u32, StoreError> {
        if let Some(counter) = self.0.number(RESTART_COUNTER)? {
            return Ok(counter as u32);
        }
        let counter = threads::wall_clock().as_secs();
        self.set_number(RESTART_COUNTER, counter)?;
        Ok(counter as u32)
    }

    pub fn leases(&self) -> Result<BTreeMap<LinkId, StoredLeases>, StoreError> {
        let mut all = BTreeMap::<LinkId, StoredLeases>::new();
        for protocol in Protocol::ALL {
            self.0.scan(table_of(protocol), &[], &mut |key, json| {
                let &[name, bearer] = key else { return None };
                let stored = all.entry(LinkId { protocol, name: name.into() }).or_default();
                match bearer {
                    "" => stored.config = json.into(),
                    _ => stored.by_bearer.push((bearer.into(), json.into())),
                }
                Some(())
            })?;
        }
        Ok(all)
    }

    /// Stores a link's table as `config`, and the leases of the bearers in `by_bearer`. A value of
    /// `None` removes that bearer's leases. Other bearers are unchanged.
    pub fn set_leases(
        &self,
        LinkId { protocol, name }: &LinkId,
        config: &str,
        by_bearer: &BTreeMap<Name, Option<String>>,
    ) -> Result<(), StoreError> {
        let table = table_of(*protocol);
        let mut changes = RowChanges::new();
        changes.insert(RowKey::new(table, &[name, ""]), Some(config.into()));
        // Leases cannot be read without their link's table, so `config` is committed first.
        if self.0.get(table, &[name, ""])?.as_deref() != Some(config) {
            self.commit(&changes)?;
        }
        changes.clear();
        for (bearer, json) in by_bearer {
            changes.insert(RowKey::new(table, &[name, bearer]), json.as_deref().map(Into::into));
        }
        self.commit(&changes)
    }

    pub fn forget_leases(&self, link: &LinkId) -> Result<(), StoreError> {
        let mut batch = self.batch();
        batch.remove_under(table_of(link.protocol), &[&link.name])?;
        self.commit(&batch.changes)
    }
}
