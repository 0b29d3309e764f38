//! The backend that keeps the store's rows in etcd. Reads come from the *mirror*, which is an in-memory copy of the
//! rows. Each write also raises the etcd key `serial`, which shuts out former leaders (see `election`).

use super::Shared;
use super::etcd::{Comparison, Entry, EtcdError, Operation, Transaction};
use super::view::WriteFence;
use crate::config::Kind;
use crate::srtp::Journal;
use crate::store::{Backend, RowChanges, RowKey, Rows, Table, Visitor};
use crate::store_error::{StoreError, WriteError};
use crate::threads::lock;
use serde_json::Value;
use std::sync::Arc;

/// The maximum size of one part of a large write. It is well within etcd's request limit of 1.5 MiB.
const OCTETS_PER_PART: usize = 256 << 10;
/// The size assumed for a row's key. It also limits the number of rows in a part.
const OCTETS_PER_KEY: usize = 256;

/// Returns a table's name in etcd keys. These names are part of the stored format, so they must not change.
fn name_in_etcd(table: Table) -> &'static str {
    match table {
        Table::Objects => "objects",
        Table::FileEdits => "file_edits",
        Table::ListeningStatus => "hearings",
        Table::Ports => "ports",
        Table::Addresses => "addresses",
        Table::Leases => "leases",
        Table::Conversations => "conversations",
        Table::Numbers => "numbers",
        Table::Users => "users",
        Table::MbsLeases => "mbs_leases",
    }
}

/// Whether a row is stored encrypted, which is the case for rows that hold SRTP keys.
fn is_sealed(key: &RowKey) -> bool {
    key.table() == Table::Objects && key.parts().first() == Some(&Kind::Key.plural())
}

fn estimated_size(value: &Option<Arc<str>>) -> usize {
    OCTETS_PER_KEY + value.as_deref().map_or(0, str::len)
}

/// Splits changes into parts that each fit in one etcd request, keeping their order.
fn split_into_parts(changes: &RowChanges) -> Vec<RowChanges> {
    let mut parts = Vec::new();
    let mut part = RowChanges::new();
    let mut size = 0;
    for (key, value) in changes {
        if size > 0 && size + estimated_size(value) > OCTETS_PER_PART {
            parts.push(std::mem::take(&mut part));
            size = 0;
        }
        size += estimated_size(value);
        part.insert(key.clone(), value.clone());
    }
    if size > 0 {
        parts.push(part);
    }
    parts
}

fn not_leading() -> StoreError {
    StoreError::Unavailable("another instance has become active; send changes there".into())
}

impl Shared {
    fn etcd_key_of(&self, key: &RowKey) -> String {
        self.key(&format!("rows/{}/{}", name_in_etcd(key.table()), Value::from(&key.parts()[..])))
    }

    /// Parses an etcd key as a row key. Returns `None` if the key does not belong to a row, or names a table that only
    /// a later version of mb2u knows.
    pub(super) fn row_key_of(&self, key: &str) -> Option<RowKey> {
        let (table_name, parts) = key.strip_prefix(&self.key("rows/"))?.split_once('/')?;
        let table = Table::ALL.into_iter().find(|table| name_in_etcd(*table) == table_name)?;
        let parts: Vec<String> = serde_json::from_str(parts).ok()?;
        Some(RowKey::new(table, &Vec::from_iter(parts.iter().map(String::as_str))))
    }

    /// Returns the text of a row's etcd entry, and decrypts it if necessary.
    pub(super) fn value_of(&self, key: &RowKey, entry: Entry) -> Result<String, StoreError> {
        let plaintext = if is_sealed(key) {
            self.secret.open(&entry.key, &entry.value)
        } else {
            Some(entry.value)
        };
        let damaged = || {
            StoreError::failed(format!(
                "{} in etcd is damaged, or was encrypted with another secret_file; delete that entry",
                entry.key
            ))
        };
        plaintext.and_then(|plaintext| String::from_utf8(plaintext).ok()).ok_or_else(damaged)
    }

    fn operation(&self, row: &RowKey, value: Option<&str>) -> Operation {
        let key = self.etcd_key_of(row);
        match value {
            Some(value) if is_sealed(row) => {
                Operation::put(&key, &self.secret.seal(&key, value.as_bytes()), 0)
            }
            Some(value) => Operation::put(&key, value.as_bytes(), 0),
            None => Operation::Delete(key),
        }
    }

    /// Counts a write attempt. Returns the value of the key `serial` after the last successful write, and the value for
    /// this attempt. Returns `None` unless this instance leads.
    fn advance_write_fence(&self) -> Option<(WriteFence, WriteFence)> {
        let session = &mut lock(&self.election).session;
        session.tries += 1;
        let last_write = session.last_write()?;
        Some((last_write, WriteFence { attempts: session.tries, ..last_write }))
    }

    /// Stops sending at once, without waiting for the next keep-alive, if this instance still leads in `epoch`.
    fn depose(&self, epoch: u64) {
        let mut election = lock(&self.election);
        if election.session.epoch == Some(epoch) {
            self.set_epoch(&mut election, None);
            drop(election);
            lock(&self.mirror).invalidate();
            self.notify();
        }
    }

    /// Writes rows under the fencing token, and returns the new revision. The caller must hold `writing`.
    fn write_fenced(&self, changes: &RowChanges) -> Result<i64, WriteError> {
        let serial_key = self.key("serial");
        let mut attempts = Vec::new();
        let size = changes.values().map(estimated_size).sum();
        let result = self.etcd.retry(size, |timeout| {
            let Some((last_write, serial)) = self.advance_write_fence() else { return Ok(None) };
            attempts.push(serial);
            let rows = changes.iter().map(|(key, value)| self.operation(key, value.as_deref()));
            let raise = Operation::put(&serial_key, serial.text().as_bytes(), 0);
            let is_latest = Comparison::ValueIsBelow(serial_key.clone(), serial.text());
            // After a restore, this write would otherwise raise `serial` again, and so hide the loss of earlier ones.
            let has_earlier_writes = last_write.is_reached_by(serial_key.clone());
            let transaction = Transaction::new(
                vec![is_latest, has_earlier_writes],
                rows.chain([raise]).collect(),
            );
            self.etcd.transport.transact(&transaction, timeout).map(Some)
        });
        // Count the attempts that etcd may have applied. Every attempt before the last went unanswered, so each of
        // those counts. The last one counts unless etcd is known to have rejected it.
        let (cause, possibly_applied) = match result {
            Ok(Some(outcome)) if outcome.succeeded => return Ok(outcome.header.revision),
            // Another leader has raised `serial`, or etcd has been rolled back.
            Ok(Some(_)) => {
                self.depose(attempts[attempts.len() - 1].epoch);
                (not_leading(), attempts.len() - 1)
            }
            // This instance lost the leadership before it could make the next attempt.
            Ok(None) => (not_leading(), attempts.len()),
            Err(error @ EtcdError::Unavailable(_)) => (error.into(), attempts.len()),
            Err(error @ EtcdError::Refused(_)) => (error.into(), attempts.len() - 1),
            // etcd also reports `Full` for the write that fills it, although it applies that write. The key `serial`
            // shows whether the last attempt was applied, unless a new epoch has begun.
            Err(error @ EtcdError::Full(_)) => match self.etcd.get(&serial_key) {
                Ok(Some(entry)) if attempts.last() == Some(&WriteFence::of(Some(&entry))) => {
                    return Ok(entry.mod_revision);
                }
                Ok(entry) if WriteFence::of(entry.as_ref()).epoch == attempts[0].epoch => {
                    (error.into(), attempts.len() - 1)
                }
                _ => (error.into(), attempts.len()),
            },
        };
        Err(if possibly_applied == 0 { cause.into() } else { WriteError::OutcomeUnknown(cause) })
    }

    /// Writes rows, and records the result in the session and the mirror. The caller must hold `writing`.
    fn write(&self, changes: &RowChanges) -> Result<(), WriteError> {
        let result = self.write_fenced(changes);
        if result.is_ok() {
            let mut election = lock(&self.election);
            election.session.written = election.session.tries;
            let last_write = election.session.last_write();
            election.record_fence(last_write.unwrap_or_default());
        }
        let mut mirror = lock(&self.mirror);
        match result {
            Ok(revision) => mirror.record_write(changes, revision),
            Err(WriteError::OutcomeUnknown(_)) if mirror.is_writer => {
                mirror.unknown_outcomes.extend(changes.keys().cloned());
            }
            Err(_) => {}
        }
        result.map(drop)
    }

    /// Restores the earlier values of the rows whose write had an unknown outcome. The caller must hold `writing`.
    fn restore_unknown_rows(&self) -> Result<(), StoreError> {
        let mirror = lock(&self.mirror);
        let as_before = |key: &RowKey| (key.clone(), mirror.rows.value(key).map(Arc::<str>::from));
        let changes: RowChanges = mirror.unknown_outcomes.iter().map(as_before).collect();
        drop(mirror);
        split_into_parts(&changes)
            .iter()
            .try_for_each(|part| self.write(part).map_err(WriteError::into_cause))
    }
}

impl Rows for Shared {
    fn scan(&self, table: Table, prefix: &[&str], visit: &mut Visitor) -> Result<(), StoreError> {
        let rows = lock(&self.mirror).rows.clone();
        rows.scan(table, prefix, visit)
    }
}

impl Backend for Shared {
    fn commit(&self, changes: &RowChanges) -> Result<(), WriteError> {
        let _writing = lock(&self.writing);
        self.restore_unknown_rows()?;
        let mirror = lock(&self.mirror);
        // Rows that already have the wanted value are left out. The write is made even if no row remains, so it still
        // tests that this instance can write.
        let differing =
            changes.iter().filter(|(key, value)| mirror.rows.value(key) != value.as_deref());
        let changes: RowChanges =
            differing.map(|(key, value)| (key.clone(), value.clone())).collect();
        drop(mirror);
        self.write(&changes)
    }

    fn commit_in_parts(&self, changes: &RowChanges) -> Result<(), WriteError> {
        split_into_parts(changes).iter().try_for_each(|part| self.commit(part))
    }

    fn undo_unknown_writes(&self) -> Result<(), StoreError> {
        if lock(&self.mirror).unknown_outcomes.is_empty() {
            return Ok(());
        }
        let _writing = lock(&self.writing);
        self.restore_unknown_rows()
    }

    /// Another instance may have been elected and have changed the rows. Only a fenced write shows that none has.
    fn confirm_rows(&self) -> Result<(), StoreError> {
        self.commit(&RowChanges::new()).map_err(WriteError::into_cause)
    }

    fn journal(self: Arc<Self>, _is_taking_over: bool) -> Result<Arc<dyn Journal>, StoreError> {
        Ok(self.journal.clone())
    }
}
