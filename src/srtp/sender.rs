//! Encrypting and authenticating outgoing SRTP and SRTCP packets.
//!
//! SRTP keeps the talker's sequence numbers, so the rollover counter (ROC) is what keeps nonces
//! unique. A ROC is either *carried* in each packet, or *implied*, which means that receivers count
//! it themselves. Each stream with a carried ROC takes a *block* of unused ROCs from the key's
//! ledger.

use super::cipher::{Cipher, RTCP_HEADER_LEN, RTCP_SSRC_OFFSET};
use super::counters::{self, CounterKind, ROCS_PER_BLOCK};
use super::key::Mki;
use super::ledger::Position;
use super::stream::{self, Window};
use super::{Error, Key, Ledger, Ledgers, Roc};
use crate::clock::{MILLISECOND, Nanos, SECOND, nanos};
use crate::wire::rtp::{self, Rtp};
use foldhash::HashSet;
use serde::{Deserialize, Serialize};
use std::io;
use std::sync::Arc;
use std::time::Duration;

/// The maximum number of SSRCs that one sender tracks. An SSRC that returns after being evicted
/// takes a new ROC block.
const MAX_STREAMS: usize = 32;
/// A stream can be evicted only after this much silence, which limits how fast new SSRCs can use up
/// a key.
const EVICT_AFTER: Nanos = SECOND;
/// After this much silence, the talker may have spoken in another call. This is longer than the gap
/// between comfort noise packets.
const PAUSE: Nanos = 200 * MILLISECOND;
/// A rate-limited sender may take [`MAX_BLOCK_BURST`] ROC blocks at once, and after that one block
/// per interval of this length.
const BLOCK_INTERVAL: Nanos = SECOND / 64;
const MAX_BLOCK_BURST: u64 = 256;

/// Encrypts and authenticates RTP and RTCP under one key.
pub struct Sender {
    rtp: RtpSender,
    rtcp: RtcpSender,
}

impl Sender {
    /// Creates a sender. Fails if `ledgers` cannot record the key in their store.
    pub fn new(key: &Key, ledgers: &Ledgers) -> io::Result<Self> {
        let ledger = ledgers.open(&[key])?.remove(0);
        Ok(Self { rtp: RtpSender::new(key, ledger.clone()), rtcp: RtcpSender::new(key, ledger) })
    }

    /// Appends the protected form of an RTP or RTCP packet to `out`. `now` is a monotonic time with
    /// any origin.
    pub fn protect(
        &mut self,
        now: Duration,
        packet: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        if rtp::is_rtcp(packet) {
            return self.rtcp.protect(None, out, |out| out.extend_from_slice(packet));
        }
        let rtp = Rtp::parse(packet).ok_or(Error::Malformed)?;
        self.rtp.protect(nanos(now), rtp, out)
    }
}

/// The state of one SSRC with a carried ROC.
#[derive(Clone, Serialize, Deserialize)]
struct Stream {
    window: Window,
    block: Position,
    first_roc: u32,
    ssrc: u32,
    last_used: Nanos,
}

/// Allocates ROC blocks to a sender's streams.
struct RocSource {
    ledger: Arc<Ledger>,
    /// The time up to which the sender has used its allowance of ROC blocks, or `None` if the
    /// sender is not rate-limited.
    busy_until: Option<Nanos>,
}

impl RocSource {
    /// Starts a stream in a new ROC block, with the index for `sequence` already marked as used.
    fn start_stream(&mut self, now: Nanos, ssrc: u32, sequence: u16) -> Result<Stream, Error> {
        if let Some(busy_until) = &mut self.busy_until {
            if *busy_until >= now + MAX_BLOCK_BURST * BLOCK_INTERVAL {
                return Err(Error::TooManyStreams);
            }
            *busy_until = now.max(*busy_until) + BLOCK_INTERVAL;
        }
        let block = self.ledger.take_block(ssrc)?;
        let first_roc = counters::first_roc_of(block.0);
        let window = Window::starting_at(stream::index(first_roc, sequence));
        Ok(Stream { window, block, first_roc, ssrc, last_used: now })
    }
}

impl Stream {
    /// Whether a ROC is in the stream's block.
    #[inline]
    fn has_roc(&self, roc: u64) -> bool {
        roc.wrapping_sub(self.first_roc.into()) < ROCS_PER_BLOCK.into()
    }

    /// Returns an unused SRTP index for the talker's sequence number, and marks it as used.
    #[inline]
    fn allocate_index(
        &mut self,
        now: Nanos,
        sequence: u16,
        rocs: &mut RocSource,
    ) -> Result<u64, Error> {
        // A talker who has since spoken in another call must not return with a lower ROC.
        let is_block_outdated =
            now >= self.last_used + PAUSE && rocs.ledger.has_newer_block(self.ssrc, self.block);
        if !is_block_outdated
            && let Some(index) = self.window.estimate(sequence)
            && self.has_roc(index >> 16)
        {
            let is_unused = self.window.mark_used(index);
            if is_unused {
                self.last_used = now;
                return Ok(index);
            }
        }
        // The index has been used or may have been, or the stream must leave its block. Either way,
        // the packet needs a new ROC.
        let roc = u64::from(self.window.roc()) + 1;
        if !is_block_outdated && self.has_roc(roc) {
            self.window.mark_used(stream::index(roc as u32, sequence));
            self.last_used = now;
        } else {
            *self = rocs.start_stream(now, self.ssrc, sequence)?;
        }
        Ok(self.window.highest())
    }
}

/// The streams other than `RtpSender::current`. With an implied ROC there is no current stream, so
/// this covers every talker.
#[derive(Default)]
struct OtherStreams {
    carried: Vec<Stream>,
    /// The SSRCs with an implied ROC. The ledger holds their state.
    implied: HashSet<u32>,
}

/// A sender's streams, for the new process in a take-over.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct StreamsSnapshot {
    /// The current talker's stream is last.
    carried: Vec<Stream>,
    implied: Vec<u32>,
}

/// Protects RTP under one key. The fields are arranged so that a packet from the current talker
/// reads only this struct and the cipher's key.
pub(crate) struct RtpSender {
    cipher: Cipher,
    current: Option<Stream>,
    mki: Mki,
    roc: Roc,
    rocs: RocSource,
    others: Option<Box<OtherStreams>>,
}

impl RtpSender {
    pub fn new(key: &Key, ledger: Arc<Ledger>) -> Self {
        ledger.record_sender(CounterKind::Roc);
        Self {
            cipher: Cipher::for_rtp(key),
            current: None,
            mki: key.mki.clone(),
            roc: key.roc,
            rocs: RocSource { ledger, busy_until: None },
            others: None,
        }
    }

    /// Limits the rate at which the sender takes ROC blocks. An untrusted talker could otherwise
    /// use another talker's SSRC, and use up that SSRC's ROCs by repeating sequence numbers.
    pub fn rate_limited(mut self) -> Self {
        self.rocs.busy_until = Some(0);
        self
    }

    /// Continues the streams of the sender that this one replaces, even if the key has changed.
    pub fn continue_from(&mut self, old: Self) {
        self.rocs.busy_until = old.rocs.busy_until;
        if self.roc != old.roc {
            return;
        }
        self.current = old.current;
        self.others = old.others;
        let ledger = &self.rocs.ledger;
        if !Arc::ptr_eq(ledger, &old.rocs.ledger) {
            // The key has changed. A stream that cannot keep its ROC block is dropped, and takes a
            // new block with its next packet.
            if let Some(stream) = &self.current {
                let can_continue = ledger.adopt_block(stream.ssrc, stream.block);
                if !can_continue {
                    self.current = None;
                }
            }
            if let Some(OtherStreams { carried, implied }) = self.others.as_deref_mut() {
                carried.retain(|stream| ledger.adopt_block(stream.ssrc, stream.block));
                for &ssrc in implied.iter() {
                    ledger.adopt_implied(ssrc, &old.rocs.ledger);
                }
            }
        }
    }

    pub fn snapshot(&self) -> StreamsSnapshot {
        let others = self.others.iter();
        let other_carried = others.clone().flat_map(|others| &others.carried);
        StreamsSnapshot {
            carried: other_carried.chain(&self.current).cloned().collect(),
            implied: others.flat_map(|others| &others.implied).copied().collect(),
        }
    }

    /// Restores the streams from a snapshot. Only one sender may continue them, because only that
    /// sender knows which indexes they have used.
    pub fn inherit(&mut self, from: &StreamsSnapshot) {
        let mut others = OtherStreams::default();
        match self.roc {
            Roc::Implied => others.implied.extend(&from.implied),
            Roc::Carried => {
                for stream in &from.carried {
                    let can_continue = self.rocs.ledger.adopt_block(stream.ssrc, stream.block);
                    if can_continue {
                        others.carried.push(stream.clone());
                    }
                }
                self.current = others.carried.pop();
            }
        }
        let has_any = !others.carried.is_empty() || !others.implied.is_empty();
        self.others = has_any.then(|| Box::new(others));
    }

    #[inline]
    pub fn prefetch(&self) {
        self.cipher.prefetch();
    }

    /// Encrypts an RTP packet, and appends the SRTP packet to `out`.
    #[inline]
    pub fn protect(&mut self, now: Nanos, rtp: Rtp, out: &mut Vec<u8>) -> Result<(), Error> {
        let index = match (self.roc, &mut self.current) {
            (Roc::Implied, _) => self.allocate_implied_index(rtp)?,
            (Roc::Carried, Some(stream)) if stream.ssrc == rtp.ssrc() => {
                stream.allocate_index(now, rtp.sequence(), &mut self.rocs)?
            }
            (Roc::Carried, _) => self.change_talker(now, rtp)?,
        };
        let start = out.len();
        out.extend_from_slice(rtp.bytes());
        if self.roc == Roc::Implied {
            rtp::renumber(&mut out[start..], index as u16, rtp.timestamp(), rtp.ssrc());
        }
        self.cipher.seal_rtp(index, start, rtp.header_len(), out);
        out.extend_from_slice(&self.mki);
        if self.roc == Roc::Carried {
            out.extend_from_slice(&((index >> 16) as u32).to_be_bytes());
        }
        Ok(())
    }

    fn allocate_implied_index(&mut self, rtp: Rtp) -> Result<u64, Error> {
        let index = self.rocs.ledger.allocate_implied_index(rtp.ssrc(), rtp.sequence())?;
        self.others.get_or_insert_default().implied.insert(rtp.ssrc());
        Ok(index)
    }

    /// Makes the packet's SSRC the current talker, and returns the packet's SRTP index.
    fn change_talker(&mut self, now: Nanos, rtp: Rtp) -> Result<u64, Error> {
        // An empty `Vec` stands in for `self.others`, so that a sender with one talker never
        // allocates it.
        let mut no_others = Vec::new();
        let others = self.others.as_mut().map_or(&mut no_others, |others| &mut others.carried);
        let (stream, index) = match others.iter().position(|other| other.ssrc == rtp.ssrc()) {
            Some(known) => {
                let index = others[known].allocate_index(now, rtp.sequence(), &mut self.rocs)?;
                let stream = others.swap_remove(known);
                (stream, index)
            }
            None => {
                evict_if_full(now, others)?;
                let stream = self.rocs.start_stream(now, rtp.ssrc(), rtp.sequence())?;
                let index = stream.window.highest();
                (stream, index)
            }
        };
        let previous = self.current.replace(stream);
        if let Some(previous) = previous {
            self.others.get_or_insert_default().carried.push(previous);
        }
        Ok(index)
    }
}

/// Evicts the longest-silent stream if the sender is at [`MAX_STREAMS`], counting the current
/// talker. Fails if no stream has been silent for long enough.
fn evict_if_full(now: Nanos, others: &mut Vec<Stream>) -> Result<(), Error> {
    if others.len() + 1 < MAX_STREAMS {
        return Ok(());
    }
    let quietest = (0..others.len()).min_by_key(|&at| others[at].last_used);
    let evictable = quietest.filter(|&at| now >= others[at].last_used + EVICT_AFTER);
    let at = evictable.ok_or(Error::TooManyStreams)?;
    others.swap_remove(at);
    Ok(())
}

/// Lets one message be sent under several different keys while using only one SRTCP index. It holds
/// the SSRC and the counter position that were last taken.
#[derive(Default)]
pub(crate) struct SharedIndex(Option<(u32, Position)>);

/// Protects RTCP under one key.
pub(crate) struct RtcpSender {
    cipher: Cipher,
    mki: Mki,
    ledger: Arc<Ledger>,
}

impl RtcpSender {
    pub fn new(key: &Key, ledger: Arc<Ledger>) -> Self {
        ledger.record_sender(CounterKind::Srtcp);
        Self { cipher: Cipher::for_rtcp(key), mki: key.mki.clone(), ledger }
    }

    /// Returns a value that is equal for all senders with the same master key.
    pub fn key_identity(&self) -> usize {
        Arc::as_ptr(&self.ledger).addr()
    }

    /// Returns the SRTCP index that the SSRC would use next, without taking it.
    pub fn next_index(&self, ssrc: u32) -> u32 {
        self.ledger.next_srtcp_index(ssrc)
    }

    /// Calls `write` to append an RTCP packet to `out`, and protects the packet in place. On
    /// failure `out` is unchanged. With `shared`, the packet may reuse the SRTCP index that another
    /// key has just used. The same `shared` must therefore never be passed twice under one key.
    pub fn protect(
        &self,
        shared: Option<&mut SharedIndex>,
        out: &mut Vec<u8>,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> Result<(), Error> {
        let start = out.len();
        write(out);
        let position = self.take_position(&out[start..], shared.unwrap_or(&mut SharedIndex(None)));
        let position = match position {
            Ok(position) => position,
            Err(error) => {
                out.truncate(start);
                return Err(error);
            }
        };
        self.cipher.seal_rtcp(counters::srtcp_index_of(position.0), start, out);
        out.extend_from_slice(&self.mki);
        Ok(())
    }

    /// Returns the counter position for a packet: the one in `shared` if this key may use it, and
    /// otherwise a new one, which is stored in `shared`.
    fn take_position(&self, packet: &[u8], shared: &mut SharedIndex) -> Result<Position, Error> {
        let header = packet.get(..RTCP_HEADER_LEN).ok_or(Error::Malformed)?;
        let ssrc = crate::wire::be32(header, RTCP_SSRC_OFFSET);
        if let SharedIndex(Some((shared_ssrc, position))) = *shared
            && shared_ssrc == ssrc
            && self.ledger.covers(CounterKind::Srtcp, ssrc, position)
        {
            return Ok(position);
        }
        let position = self.ledger.take(CounterKind::Srtcp, ssrc)?;
        *shared = SharedIndex(Some((ssrc, position)));
        Ok(position)
    }
}
