//! Migrates a standalone state directory into the cluster. Every step can be repeated, so the next start finishes a
//! migration that was interrupted.

use super::Cluster;
use super::journal::FIRST_IMPORTED_BASELINE;
use crate::srtp::{
    HighWaterMarks, Journal, KeyBaseline, KeyRecord, Records, furthest, raise_marks,
};
use crate::store::{
    Backend, ConversationLog, Directory, Disk, RowChanges, RowKey, Rows, Store, Table,
};
use crate::store_error::StoreError;
use crate::subchannel::Saved;
use crate::threads;
use anyhow::{Result, bail, ensure};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::Duration;

/// The key of the row in `Numbers` that identifies the state directory whose rows were migrated last.
const MIGRATION_MARKER: &str = "moved_in";

fn has_rows(rows: &dyn Rows, table: Table) -> Result<bool, StoreError> {
    let mut has_any = false;
    rows.scan(table, &[], &mut |_, _| {
        has_any = true;
        Some(())
    })?;
    Ok(has_any)
}

/// Whether the rows hold objects or MB2-C leases, which a server would miss if they were lost.
fn has_objects(rows: &dyn Rows) -> Result<bool, StoreError> {
    Ok(has_rows(rows, Table::Objects)? || has_rows(rows, Table::Leases)?)
}

fn digest(of: impl serde::Serialize) -> u64 {
    let json = serde_json::to_vec(&of).unwrap_or_default();
    u64::from_be_bytes(crate::wire::octets(
        ring::digest::digest(&ring::digest::SHA256, &json).as_ref(),
        0,
    ))
}

impl Cluster {
    pub(super) fn migrate(&self, directory: &Directory) -> Result<()> {
        let disk = Arc::new(directory.open_disk()?);
        // Opening the log recovers what a killed process left in the write-ahead log.
        let log = ConversationLog::new(Store(disk.clone()))?;
        if log.open(Saved::after_crash)?.is_incomplete {
            log.suspend()
        } else {
            log.close()?
        }
        self.add_records(disk.records()?)?;
        self.add_rows(directory, &disk)?;
        disk.lend();
        tracing::info!(
            directory = ?directory.path,
            "the state has been moved into the cluster; delete state.redb, which holds keys"
        );
        Ok(())
    }

    fn add_records(
        &self,
        Records { marks, baselines: eras, keys }: Records,
    ) -> Result<(), StoreError> {
        let Some(own) = marks else { return Ok(()) };
        let journal = &self.0.journal;
        raise_marks(&**journal, |stored| HighWaterMarks {
            positions: own.positions.clone(),
            reserve: stored.unwrap_or(&own).reserve,
        })?;
        // Make sure that the latest key baseline covers the directory's high-water marks. A sidecar that opens one of
        // the migrated keys then starts above every index that the key has used.
        loop {
            let latest = journal.read_baseline(None)?;
            let positions = latest
                .as_ref()
                .map_or(own.positions.clone(), |era| furthest(&era.positions, &own.positions));
            let is_above = latest.as_ref().is_some_and(|era| era.positions == positions);
            if is_above {
                break;
            }
            let number = latest.map_or(0, |era| era.number) + 1;
            if journal.add_baseline(&KeyBaseline { number, positions })? {
                break;
            }
        }
        let number_of =
            |era: &KeyBaseline| FIRST_IMPORTED_BASELINE | (digest(&era.positions) >> 34) as u32;
        for era in &eras {
            journal.add_baseline(&KeyBaseline {
                number: number_of(era),
                positions: era.positions.clone(),
            })?;
        }
        let moved = |(key, record): (_, KeyRecord)| {
            let era = eras.iter().rfind(|era| era.number <= record.baseline).map_or(0, number_of);
            (key, KeyRecord { baseline: era, ..record })
        };
        journal.add_keys(&Vec::from_iter(keys.into_iter().map(moved))).map(drop)
    }

    fn add_rows(&self, directory: &Directory, disk: &Disk) -> Result<()> {
        let shared = &*self.0;
        let name = &shared.name;
        let must_move = has_objects(disk)?;
        // The lease of an earlier, interrupted attempt may have to expire first.
        let deadline = threads::now() + shared.lease + Duration::from_secs(1);
        loop {
            shared.renew()?;
            if shared.campaign()?.is_some() {
                break;
            }
            if !must_move {
                return Ok(());
            } else if threads::now() >= deadline {
                bail!(
                    "another instance of {name:?} is active; stop all others, and start this one first"
                );
            }
            threads::sleep(Duration::from_millis(100));
        }
        self.write_rows(directory, disk).inspect_err(|_| self.leave())
    }

    fn write_rows(&self, directory: &Directory, disk: &Disk) -> Result<()> {
        let shared = &*self.0;
        let name = &shared.name;
        let directory = directory.locked.metadata()?;
        let identity = digest((&shared.instance, directory.dev(), directory.ino())).to_string();
        let is_resumed =
            shared.get(Table::Numbers, &[MIGRATION_MARKER])?.as_ref() == Some(&identity);
        if !is_resumed && !has_objects(disk)? && has_rows(shared, Table::Numbers)? {
            return Ok(());
        }
        ensure!(
            is_resumed || !has_objects(shared)?,
            "cluster {name:?} already has objects of its own, so this state directory's objects were not moved. Its \
             used nonces are now recorded in etcd, so give the instance an empty state_dir, and put its objects \
             again"
        );
        let mut rows = RowChanges::new();
        for table in Table::ALL {
            disk.scan(table, &[], &mut |key, value| {
                rows.insert(RowKey::new(table, key), Some(value.into()));
                Some(())
            })?;
        }
        // The marker is written first, so that an interrupted migration is recognized and resumed.
        let marker = RowChanges::unit(
            RowKey::new(Table::Numbers, &[MIGRATION_MARKER]),
            Some(identity.into()),
        );
        shared.commit(&marker)?;
        Ok(shared.commit_in_parts(&rows)?)
    }
}
