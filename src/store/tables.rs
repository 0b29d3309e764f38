//! The tables of format 2, and how a change to them is committed.

use crate::srtp::{Fingerprint, Marks};
use redb::{Database, TableDefinition, WriteTransaction};

// `rows::Table` says what these hold.
pub(super) const OBJECTS: TableDefinition<(&str, &str, &str), &[u8]> =
    TableDefinition::new("objects");
pub(super) const FILE_EDITS: TableDefinition<(&str, &str, &str, &str), &str> =
    TableDefinition::new("file_edits");
pub(super) const HEARINGS: TableDefinition<(&str, &str), &str> = TableDefinition::new("hearings");
pub(super) const PORTS: TableDefinition<&str, [u16; 2]> = TableDefinition::new("ports");
pub(super) const ADDRESSES: TableDefinition<&str, &str> = TableDefinition::new("addresses");
pub(super) const LEASES: TableDefinition<(&str, &str), &str> = TableDefinition::new("leases");
pub(super) const CONVERSATIONS: TableDefinition<&str, &str> = TableDefinition::new("conversations");
pub(super) const NUMBERS: TableDefinition<&str, u64> = TableDefinition::new("counters");

/// By fingerprint, a key's era, and whether it is carried and used up.
pub(super) const KEYS: TableDefinition<&Fingerprint, (u32, bool, bool)> =
    TableDefinition::new("keys");
/// By number, where the counters stood.
pub(super) const ERAS: TableDefinition<u32, Vec<u64>> = TableDefinition::new("eras");
/// The reserve and the counters' marks: `reserved` as they are, and `unspent` as a run found them.
pub(super) const MARKS: TableDefinition<&str, (u32, Vec<u64>)> =
    TableDefinition::new("counter_marks");

pub(super) const RESERVED: &str = "reserved";
/// The name of the conversations' write-ahead log. Its token is stored from a start until a clean stop.
pub(super) const CONVERSATIONS_LOG: &str = "conversations";

pub(super) fn stored_marks(marks: &Marks) -> (u32, Vec<u64>) {
    (marks.reserve, marks.positions.to_vec())
}

pub(super) fn commit(
    database: &Database,
    work: impl FnOnce(&WriteTransaction) -> Result<(), redb::Error>,
) -> Result<(), redb::Error> {
    let transaction = database.begin_write()?;
    work(&transaction)?;
    commit_twice(database, transaction)
}

/// redb keeps the last two commits, and damage can make it fall back in silence to the older. So
/// each change is followed by an empty commit, and both then hold it.
pub(super) fn commit_twice(
    database: &Database,
    transaction: WriteTransaction,
) -> Result<(), redb::Error> {
    transaction.commit()?;
    database.begin_write()?.commit()?;
    Ok(())
}

/// Makes an empty database one of the present format.
pub(crate) fn initialize(database: &Database) -> Result<(), redb::Error> {
    commit(database, create_tables)
}

pub(super) fn create_tables(transaction: &WriteTransaction) -> Result<(), redb::Error> {
    transaction.open_table(OBJECTS)?;
    transaction.open_table(FILE_EDITS)?;
    transaction.open_table(ADDRESSES)?;
    transaction.open_table(HEARINGS)?;
    transaction.open_table(PORTS)?;
    transaction.open_table(LEASES)?;
    transaction.open_table(KEYS)?;
    transaction.open_table(ERAS)?;
    transaction.open_table(MARKS)?;
    transaction.open_table(CONVERSATIONS)?;
    transaction.open_table(NUMBERS)?;
    Ok(())
}
