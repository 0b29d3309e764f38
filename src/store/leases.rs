//! What BM-SCs have granted over MB2-C.

use super::Store;
use super::tables::{LEASES, NUMBERS};
use crate::config::Name;
use redb::ReadableTable;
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
    /// When this directory first needed one. So it rises only if the directory is lost, and the
    /// BM-SC then takes back what nobody remembers.
    pub fn restart_counter(&self) -> io::Result<u32> {
        if let Some(counter) = self.number(RESTART_COUNTER)? {
            return Ok(counter as u32);
        }
        let counter = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        self.write(|transaction| {
            transaction.open_table(NUMBERS)?.insert(RESTART_COUNTER, counter)?;
            Ok(counter as u32)
        })
    }

    pub fn leases(&self) -> io::Result<BTreeMap<Name, StoredLeases>> {
        self.read(|transaction| {
            let mut all = BTreeMap::<Name, StoredLeases>::new();
            for entry in transaction.open_table(LEASES)?.iter()? {
                let (key, json) = entry?;
                let ((mb2c, bearer), json) = (key.value(), json.value().into());
                let stored = all.entry(mb2c.into()).or_default();
                match bearer {
                    "" => stored.config = json,
                    _ => stored.by_bearer.push((bearer.into(), json)),
                }
            }
            Ok(all)
        })
    }

    pub fn set_leases(
        &self,
        (mb2c, config): (&str, &str),
        by_bearer: &BTreeMap<Name, Option<String>>,
    ) -> io::Result<()> {
        self.write(|transaction| {
            let mut table = transaction.open_table(LEASES)?;
            table.insert((mb2c, ""), config)?;
            for (bearer, json) in by_bearer {
                match json {
                    Some(json) => table.insert((mb2c, &**bearer), &**json)?,
                    None => table.remove((mb2c, &**bearer))?,
                };
            }
            Ok(())
        })
    }

    pub fn forget_leases(&self, mb2c: &str) -> io::Result<()> {
        self.write(|transaction| {
            Ok(transaction.open_table(LEASES)?.retain(|key, _| key.0 != mb2c)?)
        })
    }
}
