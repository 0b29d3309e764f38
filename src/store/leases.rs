//! What BM-SCs have granted over MB2-C.

use super::rows::{Step, Store, Table, key};
use crate::config::Name;
use std::collections::BTreeMap;
use std::io;
use std::time::SystemTime;

const RESTART_COUNTER: &str = "restart_counter";

/// What is held through one `[mb2c]` table, in JSON.
#[derive(Default)]
pub(crate) struct StoredLeases {
    /// The table itself, so that all can be given back after it has left the file.
    pub config: String,
    pub by_bearer: Vec<(Name, String)>,
}

impl Store {
    /// When this store first needed one. So it rises only if the store is lost, and the BM-SC then
    /// takes back what nobody remembers.
    pub fn restart_counter(&self) -> io::Result<u32> {
        if let Some(counter) = self.number(RESTART_COUNTER)? {
            return Ok(counter as u32);
        }
        let counter = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        self.rows.commit(&[Step::number(RESTART_COUNTER, Some(counter))]).map(|()| counter as u32)
    }

    pub fn leases(&self) -> io::Result<BTreeMap<Name, StoredLeases>> {
        let mut all = BTreeMap::<Name, StoredLeases>::new();
        for ([mb2c, bearer], json) in self.read(Table::Leases, |key, json| Some((key, json)))? {
            let stored = all.entry(mb2c.into()).or_default();
            match bearer.is_empty() {
                true => stored.config = json,
                false => stored.by_bearer.push((bearer.into(), json)),
            }
        }
        Ok(all)
    }

    pub fn set_leases(
        &self,
        (mb2c, config): (&str, &str),
        by_bearer: &BTreeMap<Name, Option<String>>,
    ) -> io::Result<()> {
        let step = |bearer, json| Step::set_or_remove(Table::Leases, key([mb2c, bearer]), json);
        let mut steps = vec![step("", Some(config.into()))];
        steps.extend(by_bearer.iter().map(|(bearer, json)| step(bearer, json.clone())));
        self.rows.commit_in_parts(&steps)
    }

    pub fn forget_leases(&self, mb2c: &str) -> io::Result<()> {
        self.rows.commit(&[Step::RemoveUnder(Table::Leases, key([mb2c]))])
    }
}
