//! Checking and counting what comes to the BM-SCs.

use super::talkers::Talkers;
use crate::clock::Nanos;
use crate::config::{Compression, Name};
use crate::listener::Announced;
use crate::rohc::Decompressor;
use crate::srtp::{Key, Receiver};
use crate::tools::report::Trace;
use crate::wire::ip::Datagram;
use crate::wire::rtp::{self, Rtp};
use anyhow::Result;
use hdrhistogram::Histogram;

/// Decrypting every packet would cost the generator as much as encrypting costs the sidecar.
const DECRYPT_ONE_IN: u64 = 64;
/// The calls that the plots show, with their bearer.
const TRACED_CALLS: usize = 12;

pub(super) struct Sinks {
    bearers: usize,
    decompressors: Vec<Decompressor>,
    receivers: Vec<Receiver>,
    is_tunnel: bool,
    ip: Vec<u8>,
    clear: Vec<u8>,
    expected: Vec<u8>,
    names: Vec<Name>,
    /// Latency counts for packets due from then on.
    pub measure_from: Nanos,
    pub delivered: u64,
    pub wrong: u64,
    pub latency_us: Histogram<u64>,
    pub trace: Trace,
}

impl Sinks {
    pub fn new(bearers: usize) -> Self {
        Self {
            bearers,
            decompressors: Vec::new(),
            receivers: Vec::new(),
            is_tunnel: false,
            ip: Vec::new(),
            clear: Vec::new(),
            expected: Vec::new(),
            names: (0..TRACED_CALLS)
                .map(|call| format!("c{call}").into())
                .chain(["b0".into()])
                .collect(),
            measure_from: 0,
            delivered: 0,
            wrong: 0,
            latency_us: crate::runtime::latency_histogram(),
            trace: Trace::default(),
        }
    }

    pub fn expect_mb2u(&mut self, tuning: &Announced, keys: &[Key]) -> Result<()> {
        (self.is_tunnel, self.receivers) = (true, keys.iter().map(Receiver::new).collect());
        if tuning.compression == Some(Compression::Rohc) {
            self.decompressors = (0..self.bearers)
                .map(|_| Decompressor::new(tuning.max_cid))
                .collect::<Result<_, _>>()?;
        }
        Ok(())
    }

    pub fn take(&mut self, bearer: usize, datagram: &[u8], at: Nanos, talkers: &Talkers) {
        self.wrong += u64::from(self.check(bearer, datagram, at, talkers).is_none());
    }

    /// `None` for a packet that is wrong.
    fn check(
        &mut self,
        bearer: usize,
        datagram: &[u8],
        at: Nanos,
        talkers: &Talkers,
    ) -> Option<()> {
        let (mut ip, mut compressed) = (datagram, None);
        if let Some(decompressor) = self.decompressors.get_mut(bearer) {
            self.ip.clear();
            compressed = Some(decompressor.decompress(datagram, &mut self.ip).ok()?);
            ip = &self.ip;
        }
        let payload = if self.is_tunnel { Datagram::parse(ip)?.payload } else { datagram };
        if bearer == 0 {
            self.trace.bearer_sent(at, &self.names[TRACED_CALLS], datagram.len(), ip.len());
        }
        if rtp::is_rtcp(payload) {
            return Some(());
        }
        let rtp = Rtp::parse(payload)?;
        let (call, number, due) = talkers.identify(rtp.ssrc(), rtp.sequence())?;
        if let Some(packet) = compressed.filter(|_| bearer == 0) {
            self.trace.media_sent(packet.format, datagram.len() + rtp::FIXED_LEN - payload.len());
        }
        if call < TRACED_CALLS {
            self.trace.call_sent(at, &self.names[call], true);
        }
        if self.is_tunnel && (number + call as u64).is_multiple_of(DECRYPT_ONE_IN) {
            self.clear.clear();
            self.expected.clear();
            self.receivers[call].unprotect(payload, &mut self.clear).ok()?;
            talkers.voice.write(number, rtp.ssrc(), &mut self.expected);
            (self.clear == self.expected).then_some(())?;
        }
        self.delivered += 1;
        if due >= self.measure_from {
            self.latency_us.saturating_record(at.saturating_sub(due) / 1000);
        }
        Some(())
    }
}
