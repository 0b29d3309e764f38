//! Migration from store format 1, in which each SRTP key had its own index counters and
//! conversations were not stored.

use super::tables::{
    CONVERSATIONS_LOG, KEYS, MARKS, NUMBERS, RESERVED, commit, create_tables, stored_marks,
};
use crate::srtp::{COUNTERS, CounterKind, Fingerprint, HighWaterMarks, ROCS_PER_BLOCK};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition, TableError};

/// For each key, the first ROC and the first SRTCP index that are certainly unused.
const KEY_MARKS: TableDefinition<&Fingerprint, (u32, u32)> = TableDefinition::new("marks");
/// In format 1, streams took 16 ROCs at once, so a used-up key could stop short of the last ROC.
const ROC_END: u32 = u32::MAX - 15;
const SRTCP_END: u32 = 1 << 31;

/// Migrates a database from format 1. Does nothing if it has already been migrated.
///
/// Format 1 does not record which SSRCs a key served, so every counter starts at the highest of the
/// keys' high-water marks. A key that has run out of indexes stays used up. Its marks are left out
/// of that maximum, because they would use up all the other keys too.
pub(super) fn from_format_1(database: &Database) -> Result<(), redb::Error> {
    match database.begin_read()?.open_table(KEY_MARKS) {
        Err(TableError::TableDoesNotExist(_)) => return Ok(()),
        old => old?,
    };
    commit(database, |transaction| {
        create_tables(transaction)?;
        let mut keys = transaction.open_table(KEYS)?;
        let mut highest_roc: u32 = 0;
        let mut highest_srtcp: u32 = 0;
        for entry in transaction.open_table(KEY_MARKS)?.iter()? {
            let (key, marks) = entry?;
            let (roc, srtcp) = marks.value();
            let used_up = roc >= ROC_END || srtcp >= SRTCP_END;
            if !used_up {
                highest_roc = highest_roc.max(roc);
                highest_srtcp = highest_srtcp.max(srtcp);
            }
            let baseline = 0;
            let carried = false;
            keys.insert(key.value(), (baseline, carried, used_up))?;
        }
        transaction.delete_table(KEY_MARKS)?;
        let mut positions = vec![highest_srtcp.into(); COUNTERS];
        positions[CounterKind::Roc.counters()].fill(highest_roc.div_ceil(ROCS_PER_BLOCK).into());
        // The next start reduces this reserve size to the largest one allowed.
        let marks = HighWaterMarks { positions: positions.into(), reserve: u32::MAX };
        transaction.open_table(MARKS)?.insert(RESERVED, stored_marks(&marks))?;
        // Store a token that matches no write-ahead log. That causes a quarantine, since handsets
        // may be on unrecorded subchannels.
        transaction.open_table(NUMBERS)?.insert(CONVERSATIONS_LOG, 0)?;
        Ok(())
    })
}
