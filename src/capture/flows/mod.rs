//! Finds the RTP flows of a capture without using its signalling.
//!
//! A *path* is a source and a destination, each with its address and port. A *stream* is the
//! packets on one path that have the same SSRC. Once a stream behaves like RTP, on whatever ports,
//! its path becomes a *flow*. The flow then includes all RTP on that path, with any SSRC.

mod classifier;
mod probation;
mod rtcp;
mod selector;

pub(crate) use classifier::{ClassifiedPacket, Classifier};
pub(crate) use selector::FlowSelector;

use super::continuity::Header;
use super::{Captured, Path, Reader};
use crate::clock::Nanos;
use crate::wire::rtp::Rtp;
use anyhow::{Result, anyhow};
use foldhash::HashMap;
use probation::{Candidate, Probation};
use rtcp::RtcpMatcher;
use serde::Serialize;
use std::net::SocketAddr;

/// Each flow may become a call, so the limit on flows is the same as the limit on calls.
const MAX_FLOWS: usize = crate::config::limits::CALLS;
const MAX_SSRCS: usize = 256;

/// The RTP packets from one address and port to another.
#[derive(Clone, Serialize)]
pub(crate) struct Flow {
    /// Flows are numbered from 1, in the order in which they start.
    pub number: usize,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    /// The flow's SSRCs in order of appearance, up to `MAX_SSRCS`.
    pub ssrcs: Vec<u32>,
    /// The payload type of the flow's first packet.
    pub payload_type: u8,
    pub packets: u64,
    /// The times of the flow's first and last packets.
    #[serde(skip)]
    pub span: (Nanos, Nanos),
}

#[derive(Default)]
pub(crate) struct Flows {
    flows: Vec<Flow>,
    /// For each flow, the position of its first packet among all datagrams.
    first_packet_positions: Vec<usize>,
    /// Each flow's index in `flows`.
    by_path: HashMap<Path, usize>,
    probation: Probation,
    rtcp_matcher: RtcpMatcher,
    datagram_count: usize,
    /// Whether the whole capture has been examined.
    is_complete: bool,
}

impl Flows {
    /// Reads a whole capture and returns its flows. Fails if it has none.
    pub fn scan(mut reader: Reader) -> Result<Self> {
        let mut flows = Self::default();
        while let Some(captured) = reader.next()? {
            flows.observe(&captured);
        }
        if flows.flows.is_empty() { Err(no_rtp_error(&reader)) } else { Ok(flows.finish()) }
    }

    /// Sorts the flows by their first packets, and renumbers them. Call this after the last
    /// datagram.
    pub fn finish(mut self) -> Self {
        self.flows.sort_by_key(|flow| self.first_packet_positions[flow.number - 1]);
        self.rtcp_matcher.forget_flows();
        for (flow_index, flow) in self.flows.iter_mut().enumerate() {
            flow.number = flow_index + 1;
            let path = Path { source: flow.source, destination: flow.destination };
            self.by_path.insert(path, flow_index);
            self.rtcp_matcher.add_flow(flow_index, flow);
        }
        self.rtcp_matcher.assign_certain_streams(&self.flows, &self.by_path);
        Self { probation: Probation::default(), is_complete: true, ..self }
    }

    pub fn all(&self) -> &[Flow] {
        &self.flows
    }

    /// Updates the flows with a datagram. Returns whether the datagram may be RTP or RTCP.
    pub fn observe(&mut self, captured: &Captured) -> bool {
        let path = captured.path();
        let rtp = Rtp::parse(&captured.payload);
        let is_rtcp = rtcp::is_plausible_rtcp(captured);
        self.datagram_count += 1;
        match rtp {
            _ if self.is_complete => {}
            Some(rtp) => self.observe_rtp(path, Header::new(captured.time, rtp)),
            None if is_rtcp => self.rtcp_matcher.observe(path, captured.time, &captured.payload),
            None => {}
        }
        rtp.is_some() || is_rtcp
    }

    /// Whether a datagram that was passed to [`Self::observe`] is RTCP, even if it belongs to no
    /// flow.
    pub fn is_rtcp(&self, captured: &Captured) -> bool {
        let path = captured.path();
        rtcp::is_plausible_rtcp(captured) && self.rtcp_matcher.is_confirmed(path, &captured.payload)
    }

    fn observe_rtp(&mut self, path: Path, header: Header) {
        let Header { time, ssrc, .. } = header;
        if let Some(&flow_index) = self.by_path.get(&path) {
            let flow = &mut self.flows[flow_index];
            flow.packets += 1;
            let (first_time, _) = flow.span;
            flow.span = (first_time, time);
            if !flow.ssrcs.contains(&ssrc) && flow.ssrcs.len() < MAX_SSRCS {
                flow.ssrcs.push(ssrc);
                self.rtcp_matcher.add_ssrc(flow_index, path.destination.ip(), ssrc);
            }
            return;
        }
        if self.flows.len() >= MAX_FLOWS {
            return;
        }
        let confirmed = self.probation.add(path, self.datagram_count, header);
        if let Some(Candidate { position, first, packets, .. }) = confirmed {
            let flow_index = self.flows.len();
            self.flows.push(Flow {
                number: flow_index + 1,
                source: path.source,
                destination: path.destination,
                ssrcs: vec![ssrc],
                payload_type: first.payload_type,
                packets,
                span: (first.time, time),
            });
            self.first_packet_positions.push(position);
            self.by_path.insert(path, flow_index);
            self.rtcp_matcher.add_flow(flow_index, &self.flows[flow_index]);
        }
    }

    /// Finds the flow of a datagram that may be RTP or RTCP, and returns the flow's index in
    /// [`Self::all`]. If the flow of RTCP is uncertain, it is guessed only if `may_guess` is true.
    /// A guess is remembered, and is then returned even if `may_guess` is false.
    pub fn resolve_flow(&mut self, captured: &Captured, may_guess: bool) -> Option<usize> {
        let path = captured.path();
        if let Some(&flow_index) = self.by_path.get(&path) {
            return Some(flow_index);
        }
        if !rtcp::is_plausible_rtcp(captured) {
            return None;
        }
        self.rtcp_matcher.resolve_flow(path, &captured.payload, &self.flows, may_guess)
    }
}

fn no_rtp_error(reader: &Reader) -> anyhow::Error {
    let counts = reader.counts();
    let hint = if counts.udp > counts.sip {
        ". If this is a capture of a bearer (MB2-U), decode it with `mb2u listen --capture`"
    } else {
        ""
    };
    anyhow!("{} holds no RTP flow. It holds {}{hint}", reader.name(), counts.describe())
}
