//! Protecting packets.

use super::cipher::{Cipher, RTCP_HEADER_LEN};
use super::key::Mki;
use super::stream::{self, Window};
use super::{Error, Key, Ledger, Ledgers, Roc};
use crate::clock::{Nanos, SECOND, nanos};
use crate::wire::rtp::{self, Rtp};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

/// SSRCs that one sender follows. One that returns after being forgotten takes new ROCs.
const MOST_STREAMS: usize = 32;
/// Only a stream this quiet is forgotten, which bounds how fast new SSRCs can spend a key.
const FORGET_AFTER: Nanos = SECOND;

/// Protects SRTP and SRTCP under one key.
pub struct Sender {
    rtp: RtpSender,
    rtcp: RtcpSender,
}

impl Sender {
    /// Fails if `ledgers` cannot record a reservation for the key.
    pub fn new(key: &Key, ledgers: &Ledgers) -> io::Result<Self> {
        let ledger = ledgers.open(&[key])?.remove(0);
        Ok(Self { rtp: RtpSender::new(key, ledger.clone()), rtcp: RtcpSender::new(key, ledger) })
    }

    /// Appends the protected form of an RTP or RTCP packet to `out`. `now` counts from any origin
    /// and never goes back.
    pub fn protect(
        &mut self,
        now: Duration,
        packet: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        if rtp::is_rtcp(packet) {
            return self.rtcp.protect(out, |out| out.extend_from_slice(packet));
        }
        self.rtp.protect(nanos(now), Rtp::parse(packet).ok_or(Error::Malformed)?, out)
    }
}

struct Stream {
    window: Window,
    rocs: Range<u32>,
    ssrc: u32,
    last_used: Nanos,
}

impl Stream {
    fn start(now: Nanos, ssrc: u32, sequence: u16, ledger: &Ledger) -> Result<Self, Error> {
        let rocs = ledger.take_rocs()?;
        let window = Window::starting_at(stream::index(rocs.start, sequence));
        Ok(Self { window, rocs, ssrc, last_used: now })
    }

    #[inline]
    fn next_index(&mut self, now: Nanos, sequence: u16, ledger: &Ledger) -> Result<u64, Error> {
        self.last_used = now;
        let is_ours =
            |index: u64| u32::try_from(index >> 16).is_ok_and(|roc| self.rocs.contains(&roc));
        if let Some(index) = self.window.estimate(sequence)
            && is_ours(index)
            && self.window.admit(index)
        {
            return Ok(index);
        }
        // The number was used before, or may have been: only a new ROC makes it safe.
        let roc = self.window.roc() + 1;
        if self.rocs.contains(&roc) {
            self.window.admit(stream::index(roc, sequence));
        } else {
            *self = Self::start(now, self.ssrc, sequence, ledger)?;
        }
        Ok(self.window.highest())
    }
}

/// Laid out so that a packet of the current talker reads nothing but this and the cipher.
pub(crate) struct RtpSender {
    cipher: Cipher,
    current: Option<Stream>,
    mki: Mki,
    roc: Roc,
    ledger: Arc<Ledger>,
    others: Vec<Stream>,
}

impl RtpSender {
    pub fn new(key: &Key, ledger: Arc<Ledger>) -> Self {
        Self {
            cipher: Cipher::for_rtp(key),
            current: None,

            mki: key.mki.clone(),
            roc: key.roc,
            ledger,
            others: Vec::new(),
        }
    }

    /// Takes over the streams of the sender that this one replaces, if the key is the same.
    pub fn succeed(&mut self, old: Self) {
        if Arc::ptr_eq(&self.ledger, &old.ledger) {
            (self.current, self.others) = (old.current, old.others);
        }
    }

    #[inline]
    pub fn prefetch(&self) {
        self.cipher.prefetch();
    }

    /// Appends the SRTP packet.
    #[inline]
    pub fn protect(&mut self, now: Nanos, rtp: Rtp, out: &mut Vec<u8>) -> Result<(), Error> {
        let index = match (self.roc, &mut self.current) {
            (Roc::Implied, _) => self.ledger.implied_index(rtp.ssrc(), rtp.sequence())?,
            (Roc::Carried, Some(stream)) if stream.ssrc == rtp.ssrc() => {
                stream.next_index(now, rtp.sequence(), &self.ledger)?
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

    fn change_talker(&mut self, now: Nanos, rtp: Rtp) -> Result<u64, Error> {
        let (stream, index) = match self.others.iter().position(|other| other.ssrc == rtp.ssrc()) {
            Some(known) => {
                let index = self.others[known].next_index(now, rtp.sequence(), &self.ledger)?;
                (self.others.swap_remove(known), index)
            }
            None => {
                self.make_room(now)?;
                let stream = Stream::start(now, rtp.ssrc(), rtp.sequence(), &self.ledger)?;
                let index = stream.window.highest();
                (stream, index)
            }
        };
        self.others.extend(self.current.replace(stream));
        Ok(index)
    }

    fn make_room(&mut self, now: Nanos) -> Result<(), Error> {
        if self.others.len() + 1 < MOST_STREAMS {
            return Ok(());
        }
        let quietest = (0..self.others.len()).min_by_key(|&at| self.others[at].last_used);
        let quiet = quietest.filter(|&at| now >= self.others[at].last_used + FORGET_AFTER);
        self.others.swap_remove(quiet.ok_or(Error::TooManyStreams)?);
        Ok(())
    }
}

pub(crate) struct RtcpSender {
    cipher: Cipher,
    mki: Mki,
    ledger: Arc<Ledger>,
}

impl RtcpSender {
    pub fn new(key: &Key, ledger: Arc<Ledger>) -> Self {
        Self { cipher: Cipher::for_rtcp(key), mki: key.mki.clone(), ledger }
    }

    pub fn shares_key_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.ledger, &other.ledger)
    }

    /// Appends, as SRTCP, the packet that `write` appends. On failure `out` is as it was.
    pub fn protect(
        &self,
        out: &mut Vec<u8>,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> Result<(), Error> {
        let index = self.ledger.take_srtcp_index()?;
        let start = out.len();
        write(out);
        if out.len() - start < RTCP_HEADER_LEN {
            out.truncate(start);
            return Err(Error::Malformed);
        }
        self.cipher.seal_rtcp(index, start, out);
        out.extend_from_slice(&self.mki);
        Ok(())
    }
}
