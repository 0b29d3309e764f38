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

/// The key of a row in `Table::Numbers`. The row identifies the state directory that was migrated last.
const MIGRATION_MARKER: &str = "moved_in";

fn has_rows(rows: &dyn Rows, table: Table) -> Result<bool, StoreError> {
    let mut has_any = false;
    rows.scan(table, &[], &mut |_, _| {
        has_any = true;
        Some(())
    })?;
    Ok(has_any)
}

/// Whether the rows hold anything that must not be lost: objects from the API, or records of bearers that were
/// requested from a BM-SC or an MB-SMF.
fn has_objects_or_leases(rows: &dyn Rows) -> Result<bool, StoreError> {
    Ok(has_rows(rows, Table::Objects)?
        || has_rows(rows, Table::Leases)?
        || has_rows(rows, Table::MbsLeases)?)
}

/// Returns the first 64 bits of the SHA-256 hash of a value's JSON.
fn digest(value: impl serde::Serialize) -> u64 {
    let json = serde_json::to_vec(&value).unwrap_or_default();
    let hash = ring::digest::digest(&ring::digest::SHA256, &json);
    u64::from_be_bytes(crate::wire::octets(hash.as_ref(), 0))
}

impl Cluster {
    pub(super) fn migrate(&self, directory: &Directory) -> Result<()> {
        let disk = Arc::new(directory.open_disk()?);
        // Opening the log recovers what a killed process left in the write-ahead log.
        let log = ConversationLog::new(Store(disk.clone()))?;
        let is_incomplete = log.open(Saved::after_crash)?.is_incomplete;
        if is_incomplete {
            log.suspend();
        } else {
            log.close()?;
        }
        self.add_records(disk.records()?)?;
        self.add_rows(directory, &disk)?;
        disk.lend();
        tracing::info!(
            directory = ?directory.path,
            "the state directory's contents have been moved into the cluster; delete state.redb from that directory, \
             because the file still holds SRTP keys"
        );
        Ok(())
    }

    /// Adds the state directory's record of used SRTP indexes to the journal in etcd.
    fn add_records(&self, Records { marks, baselines, keys }: Records) -> Result<(), StoreError> {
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
            let positions = latest.as_ref().map_or(own.positions.clone(), |baseline| {
                furthest(&baseline.positions, &own.positions)
            });
            let is_covered =
                latest.as_ref().is_some_and(|baseline| baseline.positions == positions);
            if is_covered {
                break;
            }
            let number = latest.map_or(0, |baseline| baseline.number) + 1;
            let is_new = journal.add_baseline(&KeyBaseline { number, positions })?;
            if is_new {
                break;
            }
        }
        // An imported baseline's number is derived from its positions, so a repeated migration chooses the same number.
        let imported_number = |baseline: &KeyBaseline| {
            FIRST_IMPORTED_BASELINE | (digest(&baseline.positions) >> 34) as u32
        };
        for baseline in &baselines {
            journal.add_baseline(&KeyBaseline {
                number: imported_number(baseline),
                positions: baseline.positions.clone(),
            })?;
        }
        let renumber = |(key, record): (_, KeyRecord)| {
            let old = baselines.iter().rfind(|baseline| baseline.number <= record.baseline);
            (key, KeyRecord { baseline: old.map_or(0, imported_number), ..record })
        };
        journal.add_keys(&Vec::from_iter(keys.into_iter().map(renumber))).map(drop)
    }

    /// Becomes the leader, and copies the state directory's rows to etcd. If another instance is active and the
    /// directory has no objects, nothing is copied.
    fn add_rows(&self, directory: &Directory, disk: &Disk) -> Result<()> {
        let shared = &*self.0;
        let name = &shared.name;
        let has_objects_to_move = has_objects_or_leases(disk)?;
        // The lease of an earlier, interrupted attempt may have to expire first.
        let deadline = threads::now() + shared.lease_ttl + Duration::from_secs(1);
        loop {
            shared.renew()?;
            let token = shared.campaign()?;
            if token.is_some() {
                break;
            }
            if !has_objects_to_move {
                return Ok(());
            } else if threads::now() >= deadline {
                bail!(
                    "another instance of cluster {name:?} is active; stop all the other instances, and start this one \
                     first"
                );
            }
            threads::sleep(Duration::from_millis(100));
        }
        self.write_rows(directory, disk).inspect_err(|_| self.leave())
    }

    fn write_rows(&self, directory: &Directory, disk: &Disk) -> Result<()> {
        let shared = &*self.0;
        let name = &shared.name;
        let metadata = directory.locked.metadata()?;
        let identity = digest((&shared.instance, metadata.dev(), metadata.ino())).to_string();
        let is_resumed =
            shared.get(Table::Numbers, &[MIGRATION_MARKER])?.as_ref() == Some(&identity);
        // A directory without objects must not overwrite the rows of a cluster that is already in use.
        if !is_resumed && !has_objects_or_leases(disk)? && has_rows(shared, Table::Numbers)? {
            return Ok(());
        }
        ensure!(
            is_resumed || !has_objects_or_leases(shared)?,
            "cluster {name:?} already has objects of its own, so this state directory's objects were not moved. The \
             directory's record of used nonces has been copied to etcd, so you can give this instance an empty \
             state_dir, and then create the objects again through the API"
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
