//! The ledgers' side of the store.

use super::backend::WriteAheadLog;
use super::tables::{ERAS, KEYS, MARKS, NUMBERS, RESERVED, stored_marks};
use super::{Backend, Disk};
use crate::srtp::{COUNTERS, Era, Fingerprint, Journal, KeyRecord, Marks, Records, Revision};
use crate::store_error::StoreError;
use crate::threads::lock;
use redb::ReadableTable;
use std::sync::{Arc, Mutex, OnceLock};

/// While the log of this name exists, nothing has been sent since the marks of the same name.
const UNSPENT: &str = "unspent";

impl Disk {
    fn marks(&self, name: &str) -> Result<Option<Marks>, StoreError> {
        self.read(|transaction| {
            let marks = |(reserve, stored)| Ok(Marks { reserve, positions: positions(stored)? });
            transaction.open_table(MARKS)?.get(name)?.map(|row| marks(row.value())).transpose()
        })
    }

    /// All that the ledgers have recorded.
    pub fn records(&self) -> Result<Records, StoreError> {
        let marks = self.marks(RESERVED)?;
        self.read(|transaction| {
            let mut records = Records { marks, eras: Vec::new(), keys: Vec::new() };
            for entry in transaction.open_table(ERAS)?.iter()? {
                let (number, stored) = entry?;
                let positions = positions(stored.value())?;
                records.eras.push(Era { number: number.value(), positions });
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
    /// The marks that this process last wrote or started from, once there are such. Nobody else
    /// writes any, so they need no revision.
    own_marks: Mutex<Option<Option<Marks>>>,
}

fn key_record((era, carried, used_up): (u32, bool, bool)) -> KeyRecord {
    KeyRecord { era, carried, used_up }
}

fn positions(stored: Vec<u64>) -> Result<Arc<[u64]>, redb::Error> {
    let is_whole = stored.len() == COUNTERS;
    is_whole.then(|| stored.into()).ok_or(redb::Error::Corrupted("counters are missing".into()))
}

impl StoredJournal {
    pub fn new(disk: Arc<Disk>) -> Self {
        Self { disk, unspent: OnceLock::new(), own_marks: Mutex::default() }
    }

    /// Goes back to the marks that the last run started from, if that run sent nothing.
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

    fn read_marks(&self) -> Result<(Option<Marks>, Revision), StoreError> {
        let own = lock(&self.own_marks).clone();
        Ok((own.map_or_else(|| self.disk.marks(RESERVED), Ok)?, 0))
    }

    fn compare_and_swap(&self, _: Revision, marks: &Marks) -> Result<bool, StoreError> {
        self.disk.write(|transaction| {
            transaction.open_table(MARKS)?.insert(RESERVED, stored_marks(marks))?;
            Ok(())
        })?;
        *lock(&self.own_marks) = Some(Some(marks.clone()));
        Ok(true)
    }

    fn begin_spending(&self) -> bool {
        self.unspent.get().is_none_or(|log| log.void().is_ok())
    }

    fn read_era(&self, number: Option<u32>) -> Result<Option<Era>, StoreError> {
        self.disk.read(|transaction| {
            let eras = transaction.open_table(ERAS)?;
            let last = eras.range(..=number.unwrap_or(u32::MAX))?.next_back().transpose()?;
            last.map(|(number, stored)| {
                Ok(Era { number: number.value(), positions: positions(stored.value())? })
            })
            .transpose()
        })
    }

    fn read_keys(&self, keys: &[Fingerprint]) -> Result<Vec<Option<KeyRecord>>, StoreError> {
        self.disk.read(|transaction| {
            let table = transaction.open_table(KEYS)?;
            keys.iter().map(|key| Ok(table.get(key)?.map(|it| key_record(it.value())))).collect()
        })
    }

    fn write_keys(
        &self,
        keys: &[(Fingerprint, KeyRecord)],
        era: Option<&Era>,
    ) -> Result<bool, StoreError> {
        self.disk.write(|transaction| {
            if let Some(era) = era {
                transaction.open_table(ERAS)?.insert(era.number, era.positions.to_vec())?;
            }
            let mut table = transaction.open_table(KEYS)?;
            for (key, record) in keys {
                table.insert(key, (record.era, record.carried, record.used_up))?;
            }
            Ok(())
        })?;
        Ok(true)
    }
}
