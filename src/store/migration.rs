//! From format 1, in which each key had counters of its own and conversations were not stored.

use super::tables::{
    CONVERSATIONS_LOG, FILE_EDITS, KEYS, MARKS, NUMBERS, RESERVED, commit, create_tables,
    stored_marks,
};
use crate::srtp::{COUNTERS, CounterKind, Fingerprint, Marks, ROCS_PER_BLOCK};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition, TableError};

/// By key, the first ROC and SRTCP index that are certainly unused.
const KEY_MARKS: TableDefinition<&Fingerprint, (u32, u32)> = TableDefinition::new("marks");
/// Streams took 16 ROCs at once, so a key could stop short of the last.
const ROC_END: u32 = u32::MAX - 15;
const SRTCP_END: u32 = 1 << 31;

/// Does nothing to a database that has been migrated.
///
/// Nobody knows which SSRCs a key served, so every counter starts at the highest mark. A key that
/// was used up stays so, and is left out of that, or it would take all the others with it.
pub(super) fn from_format_1(database: &Database) -> Result<(), redb::Error> {
    match database.begin_read()?.open_table(KEY_MARKS) {
        Err(TableError::TableDoesNotExist(_)) => return Ok(()),
        old => old?,
    };
    commit(database, |transaction| {
        create_tables(transaction)?;
        let (mut keys, mut highest) = (transaction.open_table(KEYS)?, (0, 0));
        for entry in transaction.open_table(KEY_MARKS)?.iter()? {
            let (key, (roc, srtcp)) = entry.map(|(key, mark)| (key, mark.value()))?;
            let used_up = roc >= ROC_END || srtcp >= SRTCP_END;
            if !used_up {
                highest = (roc.max(highest.0), srtcp.max(highest.1));
            }
            keys.insert(key.value(), (0, false, used_up))?;
        }
        transaction.delete_table(KEY_MARKS)?;
        let mut positions = vec![highest.1.into(); COUNTERS];
        positions[CounterKind::Roc.counters()].fill(highest.0.div_ceil(ROCS_PER_BLOCK).into());
        let marks = Marks { positions: positions.into(), reserve: u32::MAX };
        transaction.open_table(MARKS)?.insert(RESERVED, stored_marks(&marks))?;
        // A token of no write-ahead log: handsets may hold subchannels that nothing tells of.
        transaction.open_table(NUMBERS)?.insert(CONVERSATIONS_LOG, 0)?;
        Ok(())
    })
}

/// A database of format 2 need not have the tables of edits, reports, chosen ports and MB2-C.
pub(super) fn add_missing_tables(database: &Database) -> Result<(), redb::Error> {
    match database.begin_read()?.open_table(FILE_EDITS) {
        Err(TableError::TableDoesNotExist(_)) => commit(database, create_tables),
        table => Ok(table.map(drop)?),
    }
}
