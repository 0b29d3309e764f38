//! A key's ledger: the indexes that the key may still use. All senders under the key share it.
//!
//! SRTP keeps the talker's sequence number, so the rollover counter (ROC) is what makes a nonce
//! unique. Each stream takes a block of ROCs that its SSRC has never used, and the RFC 4771 trailer
//! carries the ROC to the receiver. A ROC that receivers count for themselves is called *implied*,
//! as opposed to *carried*.
//!
//! ROC blocks and SRTCP indexes come from counters that all keys share. The counters eventually
//! wrap around, so a key may use only one *index space*, which is one full cycle of a counter. The
//! cycle starts at the key's *baseline*: the counters' positions at or shortly before the time when
//! the key was first seen.

use super::counters::{self, CounterKind, Counters, IMPLIED_ROCS, ROCS_PER_BLOCK};
use super::implied::ImpliedStreams;
use super::journal::{KeyBaseline, KeyRecord};
use super::{Error, lock};
use serde::{Deserialize, Serialize};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Mutex};

pub(crate) struct Ledger {
    counters: Arc<Counters>,
    pub(super) baseline: KeyBaseline,
    /// Whether the key ran out of indexes under store format 1.
    used_up: bool,
    /// Whether carried ROCs have been allocated under this key. If so, an implied ROC, which counts
    /// from zero, could collide with them.
    carried: AtomicBool,
    /// For each [`CounterKind`], whether the key has had a sender since mb2u started.
    has_sender: [AtomicBool; 2],
    implied: Mutex<ImpliedStreams>,
}

/// A value taken from an SSRC's counter. Each key may use it once.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Position(pub(super) u64);

impl Ledger {
    pub(super) fn new(counters: Arc<Counters>, baseline: KeyBaseline, record: KeyRecord) -> Self {
        Self {
            counters,
            baseline,
            used_up: record.used_up,
            carried: record.carried.into(),
            has_sender: Default::default(),
            implied: Mutex::default(),
        }
    }

    /// Returns what the journal should store for this key.
    pub(super) fn key_record(&self) -> KeyRecord {
        KeyRecord {
            baseline: self.baseline.number,
            carried: self.has_carried_rocs(),
            used_up: self.used_up,
        }
    }

    pub fn has_carried_rocs(&self) -> bool {
        self.carried.load(SeqCst)
    }

    pub(super) fn has_implied_streams(&self) -> bool {
        !lock(&self.implied).is_empty()
    }

    pub(super) fn implied_streams(&self) -> ImpliedStreams {
        lock(&self.implied).clone()
    }

    pub(super) fn set_implied_streams(&self, streams: ImpliedStreams) {
        *lock(&self.implied) = streams;
    }

    /// Whether other sidecars may send under the same key.
    pub fn is_shared(&self) -> bool {
        self.counters.is_shared()
    }

    pub(super) fn record_sender(&self, kind: CounterKind) {
        self.has_sender[kind as usize].store(true, Relaxed);
    }

    /// Returns the fraction of the key's index space that has been used, from 0 to 1. For each
    /// [`CounterKind`], `usage_by_kind` has the fraction of the index space used since the key's
    /// baseline. The result is the highest of these, ignoring any kind for which the key has had no
    /// sender.
    pub(super) fn usage(&self, usage_by_kind: [f64; 2]) -> f64 {
        let mut highest: f64 = 0.0;
        for (usage, has_sender) in usage_by_kind.into_iter().zip(&self.has_sender) {
            if has_sender.load(Relaxed) {
                highest = highest.max(if self.used_up { 1.0 } else { usage });
            }
        }
        highest
    }

    /// Returns the positions of an SSRC's counter that this key may use.
    fn usable_range(&self, kind: CounterKind, ssrc: u32) -> std::ops::Range<u64> {
        let start = self.baseline.positions[kind.counter_of(ssrc)];
        start..start + if self.used_up { 0 } else { kind.index_space() }
    }

    pub(super) fn take(&self, kind: CounterKind, ssrc: u32) -> Result<Position, Error> {
        let taken = self.counters.take(kind.counter_of(ssrc), self.usable_range(kind, ssrc).end);
        taken.map(Position).ok_or(Error::KeyExhausted)
    }

    /// Whether this key may use a position that was taken under another key.
    pub(super) fn covers(&self, kind: CounterKind, ssrc: u32, position: Position) -> bool {
        self.usable_range(kind, ssrc).contains(&position.0)
    }

    /// Takes the next block of carried ROCs for an SSRC.
    pub(super) fn take_block(&self, ssrc: u32) -> Result<Position, Error> {
        self.carried.store(true, SeqCst);
        let block = self.take(CounterKind::Roc, ssrc)?;
        self.counters.record_block(ssrc, block.0);
        Ok(block)
    }

    /// Marks this key as having carried ROCs, for a stream that is changing to it from another key.
    /// Returns whether the stream can continue in its ROC block.
    pub(super) fn adopt_block(&self, ssrc: u32, block: Position) -> bool {
        self.carried.store(true, SeqCst);
        // The block was taken under another key, so its ROCs may overlap this key's implied ROCs.
        self.covers(CounterKind::Roc, ssrc, block) && !self.has_implied_streams()
    }

    pub(super) fn has_newer_block(&self, ssrc: u32, block: Position) -> bool {
        self.counters.has_newer_block(ssrc, block.0)
    }

    /// Returns the SRTCP index that the SSRC would take next, without taking it.
    pub(super) fn next_srtcp_index(&self, ssrc: u32) -> u32 {
        counters::srtcp_index_of(self.counters.position(CounterKind::Srtcp.counter_of(ssrc)))
    }

    /// Allocates the SRTP index for a packet with an implied ROC. Fails with `KeyExhausted` if the
    /// key has carried ROCs too, because the two could collide.
    pub(super) fn allocate_implied_index(&self, ssrc: u32, sequence: u16) -> Result<u64, Error> {
        let index = lock(&self.implied).allocate_index(ssrc, sequence)?;
        let roc = index >> 16;
        if roc >= u64::from(IMPLIED_ROCS) {
            return Err(Error::KeyExhausted);
        }
        let counter = CounterKind::Roc.counter_of(ssrc);
        // Advancing the counter keeps any later carried stream above this one. This function
        // advances the counter and then reads `carried`, while `take_block` sets `carried` and then
        // takes from the counter, so in a race at least one of the two functions sees the other's
        // write.
        self.counters
            .skip_past(counter, roc / u64::from(ROCS_PER_BLOCK))
            .ok_or(Error::KeyExhausted)?;
        if self.has_carried_rocs() { Err(Error::KeyExhausted) } else { Ok(index) }
    }

    /// Continues an SSRC's implied stream from the ledger of its previous key.
    pub(super) fn adopt_implied(&self, ssrc: u32, from: &Self) {
        let stream = lock(&from.implied).get(ssrc);
        if let Some(stream) = stream {
            lock(&self.implied).adopt(ssrc, stream);
        }
    }
}
