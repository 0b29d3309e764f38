//! What one key may still use, shared by everything that sends under it.
//!
//! SRTP keeps the talker's sequence number, so what makes a nonce unique is the ROC. Each stream
//! takes ROCs that no stream of its SSRC has had, and the RFC 4771 trailer tells the receiver.
//! The counters come round in the end, so a key may go one lap from where they stood when it came.

use super::counters::{self, CounterKind, Counters, IMPLIED_ROCS, ROCS_PER_BLOCK};
use super::implied::ImpliedStreams;
use super::journal::{Era, KeyRecord};
use super::{Error, lock};
use serde::{Deserialize, Serialize};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Mutex};

pub(crate) struct Ledger {
    counters: Arc<Counters>,
    pub(super) era: Era,
    used_up: bool,
    /// Once ROCs have been handed out, counting from zero could meet them.
    carried: AtomicBool,
    /// By [`CounterKind`], whether it has had a sender in this run.
    serves: [AtomicBool; 2],
    implied: Mutex<ImpliedStreams>,
}

/// One number from an SSRC's counter. Each key can use it once.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Position(pub(super) u64);

impl Ledger {
    pub(super) fn new(counters: Arc<Counters>, era: Era, record: KeyRecord) -> Self {
        Self {
            counters,
            era,
            used_up: record.used_up,
            carried: record.carried.into(),
            serves: Default::default(),
            implied: Mutex::default(),
        }
    }

    pub(super) fn record(&self) -> KeyRecord {
        KeyRecord { era: self.era.number, carried: self.has_carried_rocs(), used_up: self.used_up }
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

    /// Whether other sidecars may send under the key too.
    pub fn is_shared(&self) -> bool {
        self.counters.is_shared()
    }

    pub(super) fn serve(&self, kind: CounterKind) {
        self.serves[kind as usize].store(true, Relaxed);
    }

    /// The share of its life that is gone, given that of each space since its era.
    pub(super) fn spent(&self, of_spaces: [f64; 2]) -> f64 {
        let served = of_spaces.into_iter().zip(&self.serves).filter(|pair| pair.1.load(Relaxed));
        served.map(|(spent, _)| if self.used_up { 1.0 } else { spent }).fold(0.0, f64::max)
    }

    fn lap(&self, kind: CounterKind, ssrc: u32) -> std::ops::Range<u64> {
        let start = self.era.positions[kind.counter_of(ssrc)];
        start..start + if self.used_up { 0 } else { kind.lap() }
    }

    pub(super) fn take(&self, kind: CounterKind, ssrc: u32) -> Result<Position, Error> {
        let taken = self.counters.take(kind.counter_of(ssrc), self.lap(kind, ssrc).end);
        taken.map(Position).ok_or(Error::KeyExhausted)
    }

    /// Whether it may use what was taken under another key.
    pub(super) fn covers(&self, kind: CounterKind, ssrc: u32, position: Position) -> bool {
        self.lap(kind, ssrc).contains(&position.0)
    }

    pub(super) fn take_block(&self, ssrc: u32) -> Result<Position, Error> {
        self.carried.store(true, SeqCst);
        self.take(CounterKind::Roc, ssrc).inspect(|block| self.counters.note_block(ssrc, block.0))
    }

    /// Whether a stream can go on in its block under this key.
    pub(super) fn adopt_block(&self, ssrc: u32, block: Position) -> bool {
        self.carried.store(true, SeqCst);
        // The block was not taken above this key's implied ROCs.
        self.covers(CounterKind::Roc, ssrc, block) && !self.has_implied_streams()
    }

    pub(super) fn has_moved_on(&self, ssrc: u32, block: Position) -> bool {
        self.counters.has_moved_on(ssrc, block.0)
    }

    pub(super) fn next_srtcp_index(&self, ssrc: u32) -> u32 {
        counters::srtcp_index_of(self.counters.position(CounterKind::Srtcp.counter_of(ssrc)))
    }

    pub(super) fn implied_index(&self, ssrc: u32, sequence: u16) -> Result<u64, Error> {
        let index = lock(&self.implied).next_index(ssrc, sequence)?;
        let (roc, counter) = (index >> 16, CounterKind::Roc.counter_of(ssrc));
        // Keeps a later carried stream above this one. The order of the two steps, with that of
        // `take_block`, means that one side always sees the other.
        let is_safe = roc < IMPLIED_ROCS.into()
            && self.counters.pass(counter, roc / u64::from(ROCS_PER_BLOCK)).is_some()
            && !self.has_carried_rocs();
        if is_safe { Ok(index) } else { Err(Error::KeyExhausted) }
    }

    pub(super) fn adopt_implied(&self, ssrc: u32, from: &Self) {
        let stream = lock(&from.implied).get(ssrc);
        stream.into_iter().for_each(|stream| lock(&self.implied).adopt(ssrc, stream));
    }
}
