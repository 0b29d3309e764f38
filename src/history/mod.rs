//! The history: every talk burst, event and change, in an SQLite file.
//!
//! Other threads put records into a bounded queue through [`History`], and never wait. One thread
//! runs the `writer`, which stores the records and applies the `retention` limits. A [`Reader`]
//! answers queries on a connection of its own, and `timeline` explains what it has read.

mod changes;
mod database;
mod handle;
mod insert;
mod queue;
mod reader;
mod records;
mod retention;
#[cfg(test)]
mod tests;
mod time;
mod timeline;
mod writer;

pub(crate) use changes::{KeyReplacement, Origin};
pub(crate) use database::HistoryError;
pub(crate) use handle::{History, HistoryStatus};
pub(crate) use reader::{CallScope, Cursor, Query, Reader};
pub(crate) use records::{BurstRecord, EventRecord, MAX_NAMED_CALLS, NewEvent, RunEnding, RunRole};
pub(crate) use time::Time;
pub(crate) use timeline::{
    Entry as TimelineEntry, EntryType, Severity, Timeline, present_tense_reason,
};
