//! The ledgers' side of the store.

use super::Disk;
use super::shared_note::SharedNote;
use super::tables::{ERAS, KEYS, MARKS, NUMBERS, RESERVED, stored_marks};
use crate::srtp::{COUNTERS, Era, Fingerprint, Journal, KeyRecord, Ledgers, Marks, Records};
use redb::ReadableTable;
use std::io;
use std::sync::{Arc, OnceLock};

/// While this note stands, nothing has been sent since the marks of the same name.
const UNSPENT: &str = "unspent";

impl Disk {
    fn journal(self: &Arc<Self>) -> Arc<StoredJournal> {
        Arc::new(StoredJournal { disk: self.clone(), unspent: OnceLock::new() })
    }

    pub fn ledgers(self: &Arc<Self>) -> io::Result<Ledgers> {
        Ledgers::journalled(self.journal())
    }

    /// For taking the place of a sidecar that has this disk. Follow it with [`Ledgers::inherit`].
    pub fn ledgers_to_inherit(self: &Arc<Self>) -> io::Result<Ledgers> {
        Ledgers::without_reserve(self.journal())
    }

    /// All that the ledgers have recorded.
    pub fn records(self: &Arc<Self>) -> io::Result<Records> {
        let marks = self.journal().marks(RESERVED)?;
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

struct StoredJournal {
    disk: Arc<Disk>,
    unspent: OnceLock<SharedNote>,
}

fn key_record((era, carried, used_up): (u32, bool, bool)) -> KeyRecord {
    KeyRecord { era, carried, used_up }
}

fn positions(stored: Vec<u64>) -> Result<Arc<[u64]>, redb::Error> {
    let is_whole = stored.len() == COUNTERS;
    is_whole.then(|| stored.into()).ok_or(redb::Error::Corrupted("counters are missing".into()))
}

impl StoredJournal {
    fn marks(&self, name: &str) -> io::Result<Option<Marks>> {
        self.disk.read(|transaction| {
            let marks = |(reserve, stored)| Ok(Marks { reserve, positions: positions(stored)? });
            transaction.open_table(MARKS)?.get(name)?.map(|it| marks(it.value())).transpose()
        })
    }
}

impl Journal for StoredJournal {
    fn start(&self) -> io::Result<Option<Marks>> {
        if let Some((note, _)) = SharedNote::reopen(&self.disk, UNSPENT)? {
            self.unspent.get_or_init(|| note);
            return self.marks(UNSPENT);
        }
        let (marks, note) = (self.marks(RESERVED)?, SharedNote::create(&self.disk, UNSPENT)?);
        self.disk.write(|transaction| {
            let mut table = transaction.open_table(MARKS)?;
            match &marks {
                Some(marks) => table.insert(UNSPENT, stored_marks(marks))?,
                None => table.remove(UNSPENT)?,
            };
            transaction.open_table(NUMBERS)?.insert(UNSPENT, note.token)?;
            Ok(())
        })?;
        self.unspent.get_or_init(|| note);
        Ok(marks)
    }

    fn begin_spending(&self) -> bool {
        self.unspent.get().is_none_or(|note| note.void().is_ok())
    }

    fn write_marks(&self, marks: &Marks) -> io::Result<()> {
        self.disk.write(|transaction| {
            transaction.open_table(MARKS)?.insert(RESERVED, stored_marks(marks))?;
            Ok(())
        })
    }

    fn read_era(&self, number: Option<u32>) -> io::Result<Option<Era>> {
        self.disk.read(|transaction| {
            let eras = transaction.open_table(ERAS)?;
            let last = eras.range(..=number.unwrap_or(u32::MAX))?.next_back().transpose()?;
            last.map(|(number, stored)| {
                Ok(Era { number: number.value(), positions: positions(stored.value())? })
            })
            .transpose()
        })
    }

    fn read_keys(&self, keys: &[Fingerprint]) -> io::Result<Vec<Option<KeyRecord>>> {
        self.disk.read(|transaction| {
            let table = transaction.open_table(KEYS)?;
            keys.iter().map(|key| Ok(table.get(key)?.map(|it| key_record(it.value())))).collect()
        })
    }

    fn write_keys(&self, keys: &[(Fingerprint, KeyRecord)], era: Option<&Era>) -> io::Result<()> {
        self.disk.write(|transaction| {
            if let Some(era) = era {
                transaction.open_table(ERAS)?.insert(era.number, era.positions.to_vec())?;
            }
            let mut table = transaction.open_table(KEYS)?;
            for (key, record) in keys {
                table.insert(key, (record.era, record.carried, record.used_up))?;
            }
            Ok(())
        })
    }
}
