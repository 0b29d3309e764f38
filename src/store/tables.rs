//! The redb tables of store format 2, and how changes to them are committed.
//!
//! The string that names a table is part of the stored format and cannot change, so it may differ
//! from the Rust constant's name.

use crate::srtp::{Fingerprint, HighWaterMarks};
use redb::{Database, TableDefinition, WriteTransaction};

// `rows::Table` describes the contents of the tables in this group.
pub(super) const OBJECTS: TableDefinition<(&str, &str, &str), &[u8]> =
    TableDefinition::new("objects");
pub(super) const FILE_EDITS: TableDefinition<(&str, &str, &str, &str), &str> =
    TableDefinition::new("file_edits");
pub(super) const LISTENING_STATUS: TableDefinition<(&str, &str), &str> =
    TableDefinition::new("hearings");
pub(super) const PORTS: TableDefinition<&str, [u16; 2]> = TableDefinition::new("ports");
pub(super) const ADDRESSES: TableDefinition<&str, &str> = TableDefinition::new("addresses");
pub(super) const LEASES: TableDefinition<(&str, &str), &str> = TableDefinition::new("leases");
pub(super) const CONVERSATIONS: TableDefinition<&str, &str> = TableDefinition::new("conversations");
pub(super) const NUMBERS: TableDefinition<&str, u64> = TableDefinition::new("counters");
pub(super) const USERS: TableDefinition<&str, &str> = TableDefinition::new("users");
pub(super) const MBS_LEASES: TableDefinition<(&str, &str), &str> =
    TableDefinition::new("mbs_leases");

/// For each SRTP key, by its fingerprint: the number of the key's baseline, whether the key may
/// have been used with a carried ROC, and whether the key is used up.
pub(super) const KEYS: TableDefinition<&Fingerprint, (u32, bool, bool)> =
    TableDefinition::new("keys");
/// The counter positions of each key baseline, by its number.
pub(super) const BASELINES: TableDefinition<u32, Vec<u64>> = TableDefinition::new("eras");
/// The reserve size and the counters' high-water marks. The row `reserved` has the current values,
/// and the row `unspent` has a copy from the start of a run.
pub(super) const MARKS: TableDefinition<&str, (u32, Vec<u64>)> =
    TableDefinition::new("counter_marks");

/// The key of the row in [`MARKS`] that has the current high-water marks.
pub(super) const RESERVED: &str = "reserved";
/// The name of the conversations' write-ahead log. Its token is in the store from a start until a
/// clean stop.
pub(super) const CONVERSATIONS_LOG: &str = "conversations";

/// Converts high-water marks to a row of [`MARKS`].
pub(super) fn stored_marks(marks: &HighWaterMarks) -> (u32, Vec<u64>) {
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

/// Commits a transaction, followed by an empty one. redb keeps its last two commits, and corruption
/// can make redb fall back silently to the older one. After the empty commit, both commits contain
/// the change.
pub(super) fn commit_twice(
    database: &Database,
    transaction: WriteTransaction,
) -> Result<(), redb::Error> {
    transaction.commit()?;
    database.begin_write()?.commit()?;
    Ok(())
}

/// Creates the tables of the current format in an empty database.
pub(crate) fn initialize(database: &Database) -> Result<(), redb::Error> {
    commit(database, create_tables)
}

pub(super) fn create_tables(transaction: &WriteTransaction) -> Result<(), redb::Error> {
    transaction.open_table(OBJECTS)?;
    transaction.open_table(FILE_EDITS)?;
    transaction.open_table(ADDRESSES)?;
    transaction.open_table(LISTENING_STATUS)?;
    transaction.open_table(PORTS)?;
    transaction.open_table(LEASES)?;
    transaction.open_table(KEYS)?;
    transaction.open_table(BASELINES)?;
    transaction.open_table(MARKS)?;
    transaction.open_table(CONVERSATIONS)?;
    transaction.open_table(NUMBERS)?;
    transaction.open_table(USERS)?;
    transaction.open_table(MBS_LEASES)?;
    Ok(())
}
