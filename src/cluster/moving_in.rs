//! Moving a state directory into the cluster. Each step can be made again, so a move that is cut
//! short is finished by the next start.

use super::Cluster;
use super::journal::FIRST_FOREIGN_ERA;
use crate::srtp::{Era, Journal, KeyRecord, Marks, Records, furthest, raise_marks};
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

/// In `Numbers`, which directory's rows were written last.
const MOVING_IN: &str = "moved_in";

fn has_rows(rows: &dyn Rows, table: Table) -> Result<bool, StoreError> {
    let mut has_any = false;
    rows.scan(table, &[], &mut |_, _| {
        has_any = true;
        Some(())
    })?;
    Ok(has_any)
}

/// Whether there is anything that a server would miss.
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
    pub(super) fn move_in(&self, directory: &Directory) -> Result<()> {
        let disk = Arc::new(directory.open_disk()?);
        // This brings in what a kill has left in the write-ahead log.
        let log = ConversationLog::new(Store(disk.clone()))?;
        if log.open(Saved::after_crash)?.is_incomplete {
            log.suspend()
        } else {
            log.close()?
        }
        self.add_records(disk.records()?)?;
        self.add_rows(directory, &disk)?;
        disk.lend();
        tracing::info!(directory = ?directory.path, "the state has been moved into the cluster; delete state.redb, which holds keys");
        Ok(())
    }

    fn add_records(&self, Records { marks, eras, keys }: Records) -> Result<(), StoreError> {
        let (journal, Some(own)) = (&self.0.journal, marks) else { return Ok(()) };
        raise_marks(&**journal, |stored| Marks {
            positions: own.positions.clone(),
            reserve: stored.unwrap_or(&own).reserve,
        })?;
        // A sidecar that opens one of these keys then first rises above all that they have used.
        loop {
            let latest = journal.read_era(None)?;
            let positions = latest
                .as_ref()
                .map_or(own.positions.clone(), |it| furthest(&it.positions, &own.positions));
            let is_above = latest.as_ref().is_some_and(|it| it.positions == positions);
            if is_above
                || journal
                    .add_era(&Era { number: latest.map_or(0, |it| it.number) + 1, positions })?
            {
                break;
            }
        }
        let number_of = |era: &Era| FIRST_FOREIGN_ERA | (digest(&era.positions) >> 34) as u32;
        for era in &eras {
            journal.add_era(&Era { number: number_of(era), positions: era.positions.clone() })?;
        }
        let moved = |(key, record): (_, KeyRecord)| {
            let era = eras.iter().rfind(|era| era.number <= record.era).map_or(0, number_of);
            (key, KeyRecord { era, ..record })
        };
        journal.add_keys(&Vec::from_iter(keys.into_iter().map(moved))).map(drop)
    }

    fn add_rows(&self, directory: &Directory, disk: &Disk) -> Result<()> {
        let (shared, name) = (&*self.0, &self.0.name);
        let must_move = has_objects(disk)?;
        // The last try's lease may have to run out first.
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
        let (shared, name) = (&*self.0, &self.0.name);
        let directory = directory.locked.metadata()?;
        let identity = digest((&shared.instance, directory.dev(), directory.ino())).to_string();
        let is_resumed = shared.get(Table::Numbers, &[MOVING_IN])?.as_ref() == Some(&identity);
        if !is_resumed && !has_objects(disk)? && has_rows(shared, Table::Numbers)? {
            return Ok(());
        }
        ensure!(
            is_resumed || !has_objects(shared)?,
            "{name:?} has objects of its own. This directory's nonces are safe there now, so give the instance an empty state_dir, and put its objects again"
        );
        let mut rows = RowChanges::new();
        for table in Table::ALL {
            disk.scan(table, &[], &mut |key, value| {
                rows.insert(RowKey::new(table, key), Some(value.into()));
                Some(())
            })?;
        }
        // First, so that a move that is cut short is recognized.
        let marker =
            RowChanges::unit(RowKey::new(Table::Numbers, &[MOVING_IN]), Some(identity.into()));
        shared.commit(&marker)?;
        Ok(shared.commit_in_parts(&rows)?)
    }
}
