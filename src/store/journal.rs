//! The journal of used SRTP indexes, stored in the state directory's database.
//!
//! Each start reserves indexes by raising the high-water marks. Runs that send nothing must not use
//! up the keys' indexes in this way. So a start also saves a copy of the old marks, and creates an
//! empty write-ahead log as a flag, the *unspent marker*. The first use of an index removes the
//! marker. If the next run still finds the marker, that run starts from the saved copy.

use super::backend::WriteAheadLog;
use super::tables::{BASELINES, KEYS, MARKS, NUMBERS, RESERVED, stored_marks};
use super::{Backend, Disk};
use crate::srtp::{
    COUNTERS, Fingerprint, HighWaterMarks, Journal, KeyBaseline, KeyRecord, Records, Revision,
};
use crate::store_error::StoreError;
use crate::threads::lock;
use redb::ReadableTable;
use std::sync::{Arc, Mutex, OnceLock};

/// The name of both the unspent marker and the saved copy of the high-water marks.
const UNSPENT: &str = "unspent";

impl Disk {
    fn marks(&self, name: &str) -> Result<Option<HighWaterMarks>, StoreError> {
        self.read(|transaction| {
            let table = transaction.open_table(MARKS)?;
            let Some(row) = table.get(name)? else { return Ok(None) };
            let (reserve, stored) = row.value();
            let positions = checked_positions(stored)?;
            Ok(Some(HighWaterMarks { positions, reserve }))
        })
    }

    /// Returns everything that the ledgers have recorded.
    pub fn records(&self) -> Result<Records, StoreError> {
        let marks = self.marks(RESERVED)?;
        self.read(|transaction| {
            let mut records = Records { marks, baselines: Vec::new(), keys: Vec::new() };
            for entry in transaction.open_table(BASELINES)?.iter()? {
                let (number, stored) = entry?;
                let positions = checked_positions(stored.value())?;
                records.baselines.push(KeyBaseline { number: number.value(), positions });
            }
            for entry in transaction.open_table(KEYS)?.iter()? {
                let (key, record) = entry?;
                records.keys.push((*key.value(), key_record(record.value())));
            }
            Ok(records)
        })
    }
}

pub(super) struct StoredJournal {
    disk: Arc<Disk>,
    /// The unspent marker. The new process of a take-over has none.
    unspent: OnceLock<Box<dyn WriteAheadLog>>,
    /// The high-water marks that this process last wrote or started from. `None` means that they
    /// must be read from the database, and `Some(None)` that the process started from no marks. No
    /// other process writes the marks, so they need no revision.
    own_marks: Mutex<Option<Option<HighWaterMarks>>>,
}

fn key_record((baseline, carried, used_up): (u32, bool, bool)) -> KeyRecord {
    KeyRecord { baseline, carried, used_up }
}

/// Checks that a stored row has a position for every counter.
fn checked_positions(stored: Vec<u64>) -> Result<Arc<[u64]>, redb::Error> {
    if stored.len() != COUNTERS {
        return Err(redb::Error::Corrupted("SRTP index counters are missing".into()));
    }
    Ok(stored.into())
}

impl StoredJournal {
    pub fn new(disk: Arc<Disk>) -> Self {
        Self { disk, unspent: OnceLock::new(), own_marks: Mutex::default() }
    }

    /// If the previous run used no index, goes back to the high-water marks from which that run
    /// started. Otherwise saves the current marks, so that the next run can do the same.
    pub fn start(&self) -> Result<(), StoreError> {
        if let Some(reopened) = self.disk.reopen_log(UNSPENT)? {
            self.unspent.get_or_init(|| reopened.log);
            *lock(&self.own_marks) = Some(self.disk.marks(UNSPENT)?);
            return Ok(());
        }
        let marks = self.disk.marks(RESERVED)?;
        let Some(log) = self.disk.create_log(UNSPENT)? else { return Ok(()) };
        self.disk.write(|transaction| {
            let mut table = transaction.open_table(MARKS)?;
            match &marks {
                Some(marks) => table.insert(UNSPENT, stored_marks(marks))?,
                None => table.remove(UNSPENT)?,
            };
            transaction.open_table(NUMBERS)?.insert(UNSPENT, log.token())?;
            Ok(())
        })?;
        self.unspent.get_or_init(|| log);
        Ok(())
    }
}

impl Journal for StoredJournal {
    fn is_shared(&self) -> bool {
        false
    }

    fn read_marks(&self) -> Result<(Option<HighWaterMarks>, Revision), StoreError> {
        let own = lock(&self.own_marks).clone();
        let marks = match own {
            Some(marks) => marks,
            None => self.disk.marks(RESERVED)?,
        };
        let revision = 0;
        Ok((marks, revision))
    }

    fn compare_and_swap(&self, _: Revision, marks: &HighWaterMarks) -> Result<bool, StoreError> {
        self.disk.write(|transaction| {
            transaction.open_table(MARKS)?.insert(RESERVED, stored_marks(marks))?;
            Ok(())
        })?;
        *lock(&self.own_marks) = Some(Some(marks.clone()));
        Ok(true)
    }

    fn record_first_use(&self) -> bool {
        self.unspent.get().is_none_or(|log| log.invalidate().is_ok())
    }

    fn read_baseline(&self, number: Option<u32>) -> Result<Option<KeyBaseline>, StoreError> {
        self.disk.read(|transaction| {
            let baselines = transaction.open_table(BASELINES)?;
            let last = baselines.range(..=number.unwrap_or(u32::MAX))?.next_back().transpose()?;
            let Some((number, stored)) = last else { return Ok(None) };
            let positions = checked_positions(stored.value())?;
            Ok(Some(KeyBaseline { number: number.value(), positions }))
        })
    }

    fn read_keys(&self, keys: &[Fingerprint]) -> Result<Vec<Option<KeyRecord>>, StoreError> {
        self.disk.read(|transaction| {
            let table = transaction.open_table(KEYS)?;
            let mut records = Vec::with_capacity(keys.len());
            for key in keys {
                let row = table.get(key)?;
                records.push(row.map(|row| key_record(row.value())));
            }
            Ok(records)
        })
    }

    fn write_keys(
        &self,
        keys: &[(Fingerprint, KeyRecord)],
        baseline: Option<&KeyBaseline>,
    ) -> Result<bool, StoreError> {
        self.disk.write(|transaction| {
            if let Some(baseline) = baseline {
                transaction
                    .open_table(BASELINES)?
                    .insert(baseline.number, baseline.positions.to_vec())?;
            }
            let mut table = transaction.open_table(KEYS)?;
            for (key, record) in keys {
                table.insert(key, (record.baseline, record.carried, record.used_up))?;
            }
            Ok(())
        })?;
        Ok(true)
    }
}
