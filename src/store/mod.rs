//! The state directory: what the API has acknowledged, which indexes are spent, where each
//! conversation is, and what BM-SCs have granted.
//!
//! Format 2 is a file `format` that holds `2`, and a redb database `state.redb` with the
//! `tables`.

mod conversations;
mod database;
mod directory;
mod journal;
mod leases;
mod migration;
mod objects;
mod shared_note;
mod tables;

pub(crate) use conversations::{ConversationLog, Recovered};
pub(crate) use database::Store;
pub(crate) use objects::{StoredObject, Write};

use crate::srtp::Ledgers;
use std::io;
use std::path::Path;
use std::sync::Arc;

/// Opens ledgers that outlive the process, in a directory that is made if need be.
///
/// A thread keeps indexes reserved ahead for as long as the ledgers live, and the directory is
/// locked for that long.
pub fn open_ledgers(directory: impl AsRef<Path>) -> io::Result<Ledgers> {
    Arc::new(Store::open(directory.as_ref())?).ledgers()
}
