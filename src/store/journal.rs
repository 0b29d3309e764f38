//! The journal of used SRTP indexes, stored in the state directory's database.

use super::backend::WriteAheadLog;
use super::tables::{ERAS, KEYS, MARKS, NUMBERS, RESERVED, stored_marks};
use super::{Backend, Disk};
use crate::srtp::{
    COUNTERS, Fingerprint, HighWaterMarks, Journal, KeyBaseline, KeyRecord, Records, Revision,
};
use crate::store_error::StoreError;
use crate::threads::lock;
use redb::ReadableTable;
use std::sync::{Arc, Mutex, OnceLock};

/// The name of both a write-ahead log and a saved copy of the high-water marks. While the log
/// exists, no index has been used since the copy was saved.
const UNSPENT: &str = "unspent";

impl Disk {
    fn marks(&self, name: &str) -> Result<Option<HighWaterMarks>, StoreError> {
        self.read(|transaction| {
            let marks =
                |(reserve, stored)| Ok(HighWaterMarks { reserve, positions: positions(stored)? });
            transaction.open_table(MARKS)?.get(name)?.map(|row| marks(row.value())).transpose()
        })
    }

    /// Returns everything that the ledgers have recorded.
    pub fn records(&self) -> Result<Records, StoreError> {
        let marks = self.marks(RESERVED)?;
        self.read(|transaction| {
            let mut records = Records { marks, baselines: Vec::new(), keys: Vec::new() };
            for entry in transaction.open_table(ERAS)?.iter()? {
                let (number, stored) = entry?;
                let positions = positions(stored.value())?;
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
    unspent: OnceLock<Box<dyn WriteAheadLog>>,
    /// The high-water marks that this process last wrote or started from, or `None` until it has
    /// any. No other process writes them, so they need no revision.
    own_marks: Mutex<Option<Option<HighWaterMarks>>>,
}

fn key_record((baseline, carried, used_up): (u32, bool, bool)) -> KeyRecord {
    KeyRecord { baseline, carried, used_up }
}

fn positions(stored: Vec<u64>) -> Result<Arc<[u64]>, redb::Error> {
    let is_whole = stored.len() == COUNTERS;
    is_whole
        .then(|| stored.into())
        .ok_or(redb::Error::Corrupted("SRTP index counters are missing".into()))
}

impl StoredJournal {
    pub fn new(disk: Arc<Disk>) -> Self {
        Self { disk, unspent: OnceLock::new(), own_marks: Mutex::default() }
    }

    /// Returns to the high-water marks that the previous run started from, if that run used no
    /// index. Otherwise saves the current marks, so that the next run can do the same.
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
        Ok((own.map_or_else(|| self.disk.marks(RESERVED), Ok)?, 0))
    }

    fn compare_and_swap(&self, _: Revision, marks: &HighWaterMarks) -> Result<bool, StoreError> {
        self.disk.write(|transaction| {
            transaction.open_table(MARKS)?.insert(RESERVED, stored_marks(marks))?;
            Ok(())
        })?;
        *lock(&self.own_marks) = Some(Some(marks.clone()));
        Ok(true)
    }

    fn begin_spending(&self) -> bool {
        self.unspent.get().is_none_or(|log| log.invalidate().is_ok())
    }

    fn read_baseline(&self, number: Option<u32>) -> Result<Option<KeyBaseline>, StoreError> {
        self.disk.read(|transaction| {
            let baselines = transaction.open_table(ERAS)?;
            let last = baselines.range(..=number.unwrap_or(u32::MAX))?.next_back().transpose()?;
            last.map(|(number, stored)| {
                Ok(KeyBaseline { number: number.value(), positions: positions(stored.value())? })
            })
            .transpose()
        })
    }

    fn read_keys(&self, keys: &[Fingerprint]) -> Result<Vec<Option<KeyRecord>>, StoreError> {
        self.disk.read(|transaction| {
            let table = transaction.open_table(KEYS)?;
            keys.iter().map(|key| Ok(table.get(key)?.map(|row| key_record(row.value())))).collect()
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
                    .open_table(ERAS)?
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
