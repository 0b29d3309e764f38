//! What waits for the writer, and what the writer tells the other threads about its progress.

use super::changes::Changes;
use super::{NewEvent, RunEnding, RunRole, Time};
use crate::clock::Nanos;
use crate::config::Name;
use crate::pipeline::{Burst, Event};
use crate::threads::Unparker;
use crossbeam_channel::Sender;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Mutex, OnceLock};

/// The most records that may wait for the writer. They take 20 to 50 MB.
pub(super) const MAX_QUEUED: usize = 100_000;
/// The problem that is reported while the queue is full.
pub(super) const TOO_MANY_RECORDS: &str = "records arrive faster than they can be stored";

pub(super) enum Item {
    Bursts {
        worker: usize,
        /// The Unix time at which the worker's clock was zero.
        clock_origin: Nanos,
        bursts: Vec<Burst>,
    },
    /// An event of the event stream, and the area of its bearer.
    StreamEvent(Time, Box<Event>, Option<Name>),
    Event(Time, NewEvent),
    Changes(Time, Box<Changes>),
    Role(Time, RunRole),
    /// Ends the writer, which drops the sender once everything is stored.
    Close(Time, RunEnding, Sender<()>),
}

/// What the writer shares with the other threads.
#[derive(Default)]
pub(super) struct Progress {
    /// How many records are in the queue, or are waiting for a lock in the writer.
    pub queued: AtomicUsize,
    pub missed: AtomicU64,
    pub bytes: AtomicU64,
    pub problem: Mutex<Option<String>>,
    pub writer: OnceLock<Unparker>,
}

impl Item {
    /// Returns how much of the queue the item takes, in records.
    pub fn weight(&self) -> usize {
        match self {
            Self::Bursts { bursts, .. } => bursts.len(),
            Self::StreamEvent(..) | Self::Event(..) => 1,
            // A change keeps the replaced parts of the catalog in memory.
            Self::Changes(..) => 20,
            Self::Role(..) | Self::Close(..) => 0,
        }
    }
}

/// Returns how many records are missed if these reports are discarded. A burst that is in progress
/// will be reported again.
pub(super) fn finished_count<'a>(bursts: impl IntoIterator<Item = &'a Burst>) -> u64 {
    bursts.into_iter().filter(|burst| !burst.is_in_progress).count() as u64
}
