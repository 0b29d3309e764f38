//! Checks and counts the relay's output as it arrives at the sinks, which are the simulated BM-SCs
//! and members.

use super::talkers::Talkers;
use super::topology::{Sink, Topology};
use crate::clock::Nanos;
use crate::config::{Compression, Name};
use crate::listener::AnnouncedSettings;
use crate::rohc::Decompressor;
use crate::srtp::{Key, Receiver};
use crate::tools::report::Trace;
use crate::wire::ip::Datagram;
use crate::wire::rtp::{self, Rtp};
use anyhow::Result;
use hdrhistogram::Histogram;

/// Only one packet in this many is decrypted. Decrypting every packet would cost the generator as
/// much as encrypting costs the sidecar.
const DECRYPT_ONE_IN: u64 = 64;
/// The number of calls that the plots show. They also show the first bearer.
const TRACED_CALLS: usize = 12;

/// The number and the latency of the speech packets that have arrived.
pub(super) struct Deliveries {
    pub count: u64,
    pub latency_us: Histogram<u64>,
}

impl Default for Deliveries {
    fn default() -> Self {
        Self { count: 0, latency_us: crate::runtime::latency_histogram() }
    }
}

pub(super) struct Sinks {
    topology: Topology,
    /// The ROHC decompressors, indexed by sink number.
    decompressors: Vec<Decompressor>,
    /// The SRTP receivers, indexed by call.
    receivers: Vec<Receiver>,
    /// Whether the relay is the sidecar, whose output is encrypted and, on bearers, encapsulated.
    is_sidecar: bool,
    /// A buffer for the decompressed packet.
    ip: Vec<u8>,
    /// A buffer for the decrypted packet.
    plaintext: Vec<u8>,
    /// A buffer for the packet as its talker sent it.
    expected: Vec<u8>,
    /// The names of the plotted calls, followed by the name of the plotted bearer.
    names: Vec<Name>,
    /// Latency is recorded only for packets that were due at or after this time.
    pub measure_from: Nanos,
    pub ordinary: Deliveries,
    pub emergency: Deliveries,
    /// The number of corrupt packets.
    pub wrong: u64,
    pub trace: Trace,
}

impl Sinks {
    pub fn new(topology: Topology) -> Self {
        Self {
            topology,
            decompressors: Vec::new(),
            receivers: Vec::new(),
            is_sidecar: false,
            ip: Vec::new(),
            plaintext: Vec::new(),
            expected: Vec::new(),
            names: (0..TRACED_CALLS)
                .map(|call| format!("c{call}").into())
                .chain(["b0".into()])
                .collect(),
            measure_from: 0,
            ordinary: Deliveries::default(),
            emergency: Deliveries::default(),
            wrong: 0,
            trace: Trace::default(),
        }
    }

    /// Prepares to decompress and decrypt the sidecar's output. Without this, packets are expected
    /// to arrive as the talkers sent them.
    pub fn expect_sidecar_output(
        &mut self,
        announced: &AnnouncedSettings,
        keys: &[Key],
    ) -> Result<()> {
        self.is_sidecar = true;
        self.receivers = keys.iter().map(Receiver::new).collect();
        if announced.compression == Some(Compression::Rohc) {
            self.decompressors = (0..self.topology.sink_count())
                .map(|_| Decompressor::new(announced.max_cid))
                .collect::<Result<_, _>>()?;
        }
        Ok(())
    }

    pub fn receive(&mut self, sink_number: usize, datagram: &[u8], at: Nanos, talkers: &Talkers) {
        let sink = self.topology.sink_with_number(sink_number);
        let outcome = self.check_and_count(sink, datagram, at, talkers);
        if outcome.is_none() {
            self.wrong += 1;
        }
    }

    /// Checks the packet inside a UDP payload, and counts it if it is speech. Returns `None` if the
    /// packet is corrupt.
    fn check_and_count(
        &mut self,
        sink: Sink,
        datagram: &[u8],
        at: Nanos,
        talkers: &Talkers,
    ) -> Option<()> {
        let is_tunnel = self.is_sidecar && matches!(sink, Sink::Bearer(_) | Sink::EmergencyBearer);
        let mut ip = datagram;
        let mut rohc_header = None;
        if is_tunnel && let Some(decompressor) = self.decompressors.get_mut(sink.number()) {
            self.ip.clear();
            rohc_header = Some(decompressor.decompress(datagram, &mut self.ip).ok()?);
            ip = &self.ip;
        }
        let payload = if is_tunnel { Datagram::parse(ip)?.payload } else { datagram };
        if sink == Sink::Bearer(0) {
            self.trace.record_bearer_packet(
                at,
                &self.names[TRACED_CALLS],
                datagram.len(),
                ip.len(),
            );
        }
        if rtp::is_rtcp(payload) {
            return Some(());
        }
        let rtp = Rtp::parse(payload)?;
        let (call, number, latency_start) = talkers.identify(rtp.ssrc(), rtp.sequence())?;
        if sink == Sink::Bearer(0)
            && let Some(header) = rohc_header
        {
            let header_len = datagram.len() + rtp::FIXED_LEN - payload.len();
            self.trace.record_header_format(header.format, header_len);
        }
        if call < TRACED_CALLS && sink != Sink::OtherMember {
            let is_media = true;
            self.trace.record_call_packet(at, &self.names[call], is_media);
        }
        // Only one sink per call decrypts, because SRTP would reject a duplicate as a replay.
        let is_decrypting_sink = is_tunnel || (self.is_sidecar && sink == Sink::LastMember);
        if is_decrypting_sink && (number + call as u64).is_multiple_of(DECRYPT_ONE_IN) {
            self.plaintext.clear();
            self.expected.clear();
            self.receivers[call].unprotect(payload, &mut self.plaintext).ok()?;
            talkers.voice.write(number, rtp.ssrc(), &mut self.expected);
            if self.plaintext != self.expected {
                return None;
            }
        }
        // The emergency call comes after the ordinary calls.
        let is_emergency = call == self.topology.calls;
        let deliveries = if is_emergency { &mut self.emergency } else { &mut self.ordinary };
        deliveries.count += 1;
        if latency_start >= self.measure_from {
            deliveries.latency_us.saturating_record(at.saturating_sub(latency_start) / 1000);
        }
        Some(())
    }
}
