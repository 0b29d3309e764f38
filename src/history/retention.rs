//! Keeps the history within its limits of age and size, and leaves free space on its disk.

use super::database::{Database, HistoryError, Result};
use super::{Cursor, Time};
use crate::config::HistoryConfig;
use rusqlite::{OptionalExtension, TransactionBehavior};
use std::path::Path;

const MIB: u64 = 1 << 20;
const DAY_MS: i64 = 24 * 60 * 60 * 1000;
/// With less free space than this, the file stops growing, and new records replace the oldest.
const FREE_MIB_TO_GROW: u64 = 256;
/// With less free space than this, nothing is written.
const FREE_MIB_TO_WRITE: u64 = 128;
/// The largest share of the size limit that goes to the write-ahead log.
const MAX_LOG_BYTES: u64 = 32 * MIB;
/// The most records that one transaction deletes from a table.
const RECORDS_PER_DELETION: u64 = 2000;
/// A typical record's size with its index entry, for estimating how many records fit in a space.
const RECORD_BYTES: u64 = 200;

/// How much space the history may use at present.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct SizeLimits {
    pub file_bytes: u64,
    pub log_bytes: u64,
}

impl SizeLimits {
    /// Divides `max_mib` between the file and its write-ahead log. `file_bytes` is the file's
    /// current size.
    pub fn new(max_mib: u32, file_bytes: u64, free_bytes: u64) -> Self {
        let max_bytes = u64::from(max_mib) * MIB;
        let log_bytes = (max_bytes / 4).min(MAX_LOG_BYTES);
        let allowed_by_disk = file_bytes + free_bytes.saturating_sub(FREE_MIB_TO_GROW * MIB);
        Self { file_bytes: (max_bytes - log_bytes).min(allowed_by_disk.max(MIB)), log_bytes }
    }

    /// Returns how many records one transaction may write without overrunning the limits.
    pub fn records_per_transaction(&self) -> usize {
        (self.log_bytes.min(self.file_bytes) / 8 / RECORD_BYTES) as usize
    }
}

/// Returns the free space on the disk that holds `file`, or fails if there is too little to write.
pub(super) fn free_bytes(file: &Path) -> Result<u64> {
    let directory = file.parent().unwrap_or(file);
    let disk = nix::sys::statvfs::statvfs(directory).map_err(std::io::Error::from)?;
    let free_bytes = disk.blocks_available() * disk.fragment_size();
    if free_bytes < FREE_MIB_TO_WRITE * MIB {
        return Err(HistoryError::DiskNearlyFull(FREE_MIB_TO_WRITE));
    }
    Ok(free_bytes)
}

impl Database {
    /// Empties the write-ahead log once it is half full. Fails if the log is full, and a reader
    /// keeps it from being emptied.
    pub fn limit_log(&self, limits: SizeLimits) -> Result<()> {
        if self.log_bytes() > limits.log_bytes / 2 {
            self.checkpoint("TRUNCATE")?;
        }
        if self.log_bytes() > limits.log_bytes { Err(HistoryError::LogTooLong) } else { Ok(()) }
    }

    /// Deletes some of the records that are older than `keep_days`. Returns whether it found any.
    pub fn delete_expired(
        &mut self,
        config: &HistoryConfig,
        now: Time,
        limits: SizeLimits,
    ) -> Result<bool> {
        let oldest_kept = now.plus_ms(-i64::from(config.keep_days) * DAY_MS);
        self.delete_oldest(Cursor::at(oldest_kept), limits)
    }

    /// Takes one step towards making room for another transaction within the size limit. Returns
    /// true if there is room.
    pub fn make_room(&mut self, limits: SizeLimits) -> Result<bool> {
        let page_bytes = self.pragma("page_size")?;
        let pages = self.pragma("page_count")?;
        let free_pages = self.pragma("freelist_count")?;
        let max_pages = limits.file_bytes / page_bytes;
        let headroom = 2 * limits.records_per_transaction() as u64 * RECORD_BYTES / page_bytes;
        if pages > max_pages && free_pages > 0 {
            let step = (pages - max_pages).min(headroom);
            self.connection.pragma(None, "incremental_vacuum", step as i64, |_| Ok(()))?;
            // The file cannot shrink if someone has turned its `auto_vacuum` off.
            if self.pragma("page_count")? < pages {
                return Ok(false);
            }
        }
        let is_full = pages - free_pages + headroom > max_pages;
        let has_deleted = is_full && self.delete_oldest(Cursor::at(Time::LATEST), limits)?;
        Ok(!has_deleted)
    }

    /// Deletes a limited number of the oldest records before `end`. Returns whether there were any.
    fn delete_oldest(&mut self, mut end: Cursor, limits: SizeLimits) -> Result<bool> {
        let count = RECORDS_PER_DELETION.min(limits.records_per_transaction() as u64) as i64;
        let has_any: bool = self.connection.query_row(
            "SELECT EXISTS (SELECT 1 FROM bursts WHERE id < ?1) OR EXISTS (SELECT 1 FROM events WHERE id < ?1)",
            [end],
            |row| row.get(0),
        )?;
        if !has_any {
            return Ok(false);
        }
        let transaction =
            self.connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        for table in ["bursts", "events"] {
            let sql = format!("SELECT id FROM {table} ORDER BY id LIMIT 1 OFFSET ?1");
            let first_kept = transaction.query_row(&sql, [count], |row| row.get(0)).optional()?;
            end = first_kept.map_or(end, |first_kept: Cursor| first_kept.min(end));
        }
        let start_ms = end.time().min(Time::now()).ms();
        transaction.execute("DELETE FROM bursts WHERE id < ?1", [end])?;
        transaction.execute("DELETE FROM events WHERE id < ?1", [end])?;
        transaction.execute("DELETE FROM runs WHERE end_ms < ?1", [start_ms])?;
        transaction.execute("UPDATE coverage SET start_ms = max(start_ms, ?1)", [start_ms])?;
        transaction.commit()?;
        Ok(true)
    }
}
