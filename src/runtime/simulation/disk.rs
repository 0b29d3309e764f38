//! A host's simulated disk and shared memory, on which the real database runs. A crash keeps a random subset of the
//! writes that were not synced, and loses the others.

use super::host::SimulatedProcess;
use super::{one_in, random_milliseconds};
use crate::srtp::Journal;
use crate::store::{
    Backend, Disk, ReopenedLog, RowChanges, Rows, Store, Table, Visitor, Volume, WriteAheadLog,
};
use crate::store_error::{StoreError, WriteError};
use crate::threads::{lock, simulated};
use redb::{BackendError, Database, DatabaseError};
use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

struct UnsyncedWrite {
    offset: usize,
    old: Vec<u8>,
    new: Vec<u8>,
}

#[derive(Default)]
struct State {
    /// The contents of the database file in the page cache.
    file: Vec<u8>,
    /// Whether the database has been created. No disk fault is injected before then.
    is_initialized: bool,
    unsynced: Vec<UnsyncedWrite>,
    opened_by: Weak<SimulatedProcess>,
    /// The token and the contents of each write-ahead log, by name.
    logs: BTreeMap<String, (u64, Vec<u8>)>,
    full_until: Duration,
    /// Until this time some syncs fail, though their data may have reached the disk.
    failing_until: Duration,
    /// The host crashes after this many more writes.
    writes_until_crash: Option<usize>,
}

#[derive(Clone, Default)]
pub struct SimulatedDisk(Arc<Mutex<State>>);

impl SimulatedDisk {
    pub fn open(&self, process: &Arc<SimulatedProcess>) -> io::Result<Store> {
        let access = Access { disk: self.clone(), process: Arc::downgrade(process) };
        let disk = Disk::open(Box::new(access), |_| Ok(()))?;
        Ok(Store(Arc::new(WithLatency(Arc::new(disk)))))
    }

    /// Makes the disk full until the given time.
    pub fn make_full_until(&self, until: Duration) {
        lock(&self.0).full_until = until;
    }

    /// Makes some syncs fail until the given time.
    pub fn fail_syncs_until(&self, until: Duration) {
        lock(&self.0).failing_until = until;
    }

    pub fn crash_after_writes(&self, writes: Option<usize>) {
        lock(&self.0).writes_until_crash = writes;
    }

    pub fn crash(&self) {
        let State { file, unsynced, logs, .. } = &mut *lock(&self.0);
        logs.clear();
        let mut write = |offset: usize, bytes: &[u8]| {
            if let Some(place) = file.get_mut(offset..offset + bytes.len()) {
                place.copy_from_slice(bytes);
            }
        };
        for undone in unsynced.iter().rev() {
            write(undone.offset, &undone.old);
        }
        for redone in unsynced.drain(..) {
            if one_in(2) {
                write(redone.offset, &redone.new);
            }
        }
    }
}

/// One process's access to the disk. The access ends when the process ends.
#[derive(Clone)]
struct Access {
    disk: SimulatedDisk,
    process: Weak<SimulatedProcess>,
}

impl std::fmt::Debug for Access {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("a simulated disk")
    }
}

fn is_alive(process: &Weak<SimulatedProcess>) -> bool {
    process.upgrade().is_some_and(|process| process.is_alive())
}

impl Access {
    fn with<T>(&self, work: impl FnOnce(&mut State) -> io::Result<T>) -> io::Result<T> {
        if !is_alive(&self.process) || std::thread::panicking() {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        work(&mut lock(&self.disk.0))
    }
}

impl State {
    fn check_space(&self) -> io::Result<()> {
        let is_full = self.is_initialized && simulated::time() < self.full_until;
        if is_full { Err(io::Error::from_raw_os_error(libc::ENOSPC)) } else { Ok(()) }
    }
}

impl redb::StorageBackend for Access {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.with(|state| Ok(state.file.len() as u64))?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.with(|state| {
            let bytes = state.file.get(offset as usize..offset as usize + out.len());
            out.copy_from_slice(bytes.ok_or(io::ErrorKind::UnexpectedEof)?);
            Ok(())
        })?)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        Ok(self.with(|state| {
            state.check_space()?;
            state.file.resize(len as usize, 0);
            Ok(())
        })?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.with(|state| {
            if state.is_initialized && simulated::time() < state.failing_until && one_in(2) {
                return Err(io::Error::from_raw_os_error(libc::EIO));
            }
            state.unsynced.clear();
            Ok(())
        })?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let offset = offset as usize;
        let must_crash = self.with(|state| {
            state.check_space()?;
            let place = &mut state.file[offset..offset + data.len()];
            state.unsynced.push(UnsyncedWrite { offset, old: place.to_vec(), new: data.into() });
            place.copy_from_slice(data);
            let writes_left = if state.is_initialized { state.writes_until_crash } else { None };
            state.writes_until_crash = writes_left.and_then(|writes| writes.checked_sub(1));
            Ok(writes_left == Some(0))
        })?;
        if must_crash && let Some(process) = self.process.upgrade() {
            super::trace("the host crashes during a write");
            process.host.crash();
        }
        Ok(())
    }

    fn close(&self) -> Result<(), BackendError> {
        let mut state = lock(&self.disk.0);
        if state.opened_by.ptr_eq(&self.process) {
            state.opened_by = Weak::new();
        }
        Ok(())
    }
}

impl Volume for Access {
    fn open_database(&self, builder: &redb::Builder) -> Result<Database, DatabaseError> {
        if self.with(|state| Ok(is_alive(&state.opened_by)))? {
            return Err(DatabaseError::DatabaseAlreadyOpen);
        }
        let database = builder.create_with_backend(self.clone())?;
        // The real state directory creates its database atomically, so no fault is injected here.
        if !lock(&self.disk.0).is_initialized {
            crate::store::initialize(&database)
                .expect("no fault is injected before initialization");
        }
        let mut state = lock(&self.disk.0);
        state.is_initialized = true;
        state.opened_by = self.process.clone();
        Ok(database)
    }

    fn create_log(&self, name: &str) -> io::Result<Box<dyn WriteAheadLog>> {
        let token = u64::from_ne_bytes(crate::srtp::random::octets());
        let mut log = Log { access: self.clone(), name: name.into(), token };
        log.rewrite(&[])?;
        Ok(Box::new(log))
    }

    fn reopen_log(&self, name: &str, token: u64) -> io::Result<Option<ReopenedLog>> {
        let stored = self.with(|state| Ok(state.logs.get(name).cloned()))?;
        let log = Box::new(Log { access: self.clone(), name: name.into(), token });
        Ok(stored
            .filter(|(stored_token, _)| *stored_token == token)
            .map(|(_, contents)| ReopenedLog { log, contents }))
    }

    fn add_location(&self, error: io::Error) -> io::Error {
        error
    }
}

struct Log {
    access: Access,
    name: String,
    token: u64,
}

impl WriteAheadLog for Log {
    fn token(&self) -> u64 {
        self.token
    }

    fn append(&self, bytes: &[u8]) -> io::Result<()> {
        self.access.with(|state| {
            if let Some((_, contents)) = state.logs.get_mut(&self.name) {
                contents.extend(bytes);
            }
            Ok(())
        })
    }

    fn rewrite(&mut self, contents: &[u8]) -> io::Result<()> {
        self.access.with(|state| {
            state.logs.insert(self.name.clone(), (self.token, contents.into()));
            Ok(())
        })
    }

    fn invalidate(&self) -> io::Result<()> {
        self.access.with(|state| {
            state.logs.remove(&self.name);
            Ok(())
        })
    }
}

/// A store that lets other threads run before and after each commit. No thread switch can occur inside the database.
struct WithLatency(Arc<Disk>);

impl Rows for WithLatency {
    fn scan(&self, table: Table, prefix: &[&str], visit: &mut Visitor) -> Result<(), StoreError> {
        self.0.scan(table, prefix, visit)
    }
}

impl Backend for WithLatency {
    fn commit(&self, changes: &RowChanges) -> Result<(), WriteError> {
        simulated::sleep(random_milliseconds(0..10));
        let result = self.0.commit(changes);
        simulated::sleep(random_milliseconds(0..10));
        result
    }

    fn undo_unknown_writes(&self) -> Result<(), StoreError> {
        self.0.undo_unknown_writes()
    }

    fn journal(self: Arc<Self>, is_taking_over: bool) -> Result<Arc<dyn Journal>, StoreError> {
        self.0.clone().journal(is_taking_over)
    }

    fn create_log(&self, name: &str) -> io::Result<Option<Box<dyn WriteAheadLog>>> {
        self.0.create_log(name)
    }

    fn reopen_log(&self, name: &str) -> Result<Option<ReopenedLog>, StoreError> {
        self.0.reopen_log(name)
    }

    fn lend(&self) {
        self.0.lend();
    }

    fn reclaim(&self) -> io::Result<()> {
        self.0.reclaim()
    }
}
