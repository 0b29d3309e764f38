//! The ledgers' side of the store.

use super::Store;
use super::shared_note::SharedNote;
use super::tables::{ERAS, KEYS, MARKS, NUMBERS, RESERVED, stored_marks};
use crate::srtp::{COUNTERS, Era, Fingerprint, Journal, KeyRecord, Ledgers, Marks};
use redb::ReadableTable;
use std::io;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

/// While this note stands, nothing has been sent since the marks of the same name.
const UNSPENT: &str = "unspent";
const LOOK_EVERY: Duration = Duration::from_millis(500);

impl Store {
    pub fn ledgers(self: &Arc<Self>) -> io::Result<Ledgers> {
        let journal = StoredJournal { store: self.clone(), unspent: OnceLock::new() };
        let ledgers = Ledgers::journalled(Arc::new(journal))?;
        let (top_up, start, mut failing) = (ledgers.keeper(), Instant::now(), false);
        std::thread::Builder::new().name("mb2u-ledgers".into()).spawn(move || {
            while let Some(result) = top_up(start.elapsed()) {
                match &result {
                    Err(error) if !failing => tracing::error!(%error, "cannot reserve more indexes; sending under a key stops when its reserve is spent"),
                    Ok(()) if failing => tracing::info!("indexes can be reserved again"),
                    _ => {}
                }
                failing = result.is_err();
                std::thread::park_timeout(LOOK_EVERY);
            }
        })?;
        Ok(ledgers)
    }
}

struct StoredJournal {
    store: Arc<Store>,
    unspent: OnceLock<SharedNote>,
}

fn positions(stored: Vec<u64>) -> Result<Arc<[u64]>, redb::Error> {
    let is_whole = stored.len() == COUNTERS;
    is_whole.then(|| stored.into()).ok_or(redb::Error::Corrupted("counters are missing".into()))
}

impl StoredJournal {
    fn marks(&self, name: &str) -> io::Result<Option<Marks>> {
        self.store.read(|transaction| {
            let marks = |(reserve, stored)| Ok(Marks { reserve, positions: positions(stored)? });
            transaction.open_table(MARKS)?.get(name)?.map(|it| marks(it.value())).transpose()
        })
    }
}

impl Journal for StoredJournal {
    fn start(&self) -> io::Result<Option<Marks>> {
        if let Some((note, _)) = SharedNote::reopen(&self.store, UNSPENT)? {
            self.unspent.get_or_init(|| note);
            return self.marks(UNSPENT);
        }
        let (marks, note) = (self.marks(RESERVED)?, SharedNote::create(&self.store, UNSPENT)?);
        self.store.write(|transaction| {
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
        self.store.write(|transaction| {
            transaction.open_table(MARKS)?.insert(RESERVED, stored_marks(marks))?;
            Ok(())
        })
    }

    fn read_era(&self, number: Option<u32>) -> io::Result<Option<Era>> {
        self.store.read(|transaction| {
            let eras = transaction.open_table(ERAS)?;
            let last = eras.range(..=number.unwrap_or(u32::MAX))?.next_back().transpose()?;
            last.map(|(number, stored)| {
                Ok(Era { number: number.value(), positions: positions(stored.value())? })
            })
            .transpose()
        })
    }

    fn read_keys(&self, keys: &[Fingerprint]) -> io::Result<Vec<Option<KeyRecord>>> {
        self.store.read(|transaction| {
            let table = transaction.open_table(KEYS)?;
            let record = |(era, carried, used_up)| KeyRecord { era, carried, used_up };
            keys.iter().map(|key| Ok(table.get(key)?.map(|it| record(it.value())))).collect()
        })
    }

    fn write_keys(&self, keys: &[(Fingerprint, KeyRecord)], era: Option<&Era>) -> io::Result<()> {
        self.store.write(|transaction| {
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
