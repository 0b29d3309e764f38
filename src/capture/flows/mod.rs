//! Finding the RTP flows of a capture without its signalling.
//!
//! One datagram in four looks like RTP by chance, so a flow counts once two of its packets agree.

mod choice;
mod control;
mod sorter;

pub(crate) use choice::Choice;
pub(crate) use sorter::{Sorted, Sorter};

use super::{Captured, Reader};
use crate::clock::Nanos;
use crate::wire::rtp::Rtp;
use anyhow::{Result, anyhow};
use control::Control;
use foldhash::HashMap;
use serde::Serialize;
use std::net::SocketAddr;

/// RFC 3550 A.1 takes a larger step for a restart.
const LARGEST_STEP: u16 = 3000;
/// A call is made of each.
const MOST_FLOWS: usize = crate::config::limits::CALLS;
const MOST_ON_PROBATION: usize = 1 << 17;
const MOST_SSRCS: usize = 256;
/// DNS, NTP and NetBIOS have headers that can pass for RTP twice in a row.
const NEVER_MEDIA: [u16; 4] = [53, 123, 137, 138];

/// Source and destination.
type Path = (SocketAddr, SocketAddr);

/// The RTP from one address and port to another.
#[derive(Clone, Serialize)]
pub(crate) struct Flow {
    /// From 1, in the order in which the flows start.
    pub number: usize,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    /// The first that came.
    pub ssrcs: Vec<u32>,
    /// That of its first packet.
    pub payload_type: u8,
    pub packets: u64,
    /// The times of its first and last packets.
    #[serde(skip)]
    pub span: (Nanos, Nanos),
}

/// A stream of which no two packets have agreed yet.
#[derive(Clone)]
struct Candidate {
    /// Its place among all datagrams, and its time.
    first: (usize, Nanos),
    payload_type: u8,
    sequence: u16,
    packets: u64,
}

#[derive(Default)]
pub(crate) struct Flows {
    flows: Vec<Flow>,
    /// For each flow, its first packet's place among all datagrams.
    starts: Vec<usize>,
    by_path: HashMap<Path, usize>,
    on_probation: HashMap<(Path, u32), Candidate>,
    control: Control,
    noted: usize,
    /// Whether the whole capture has been noted.
    is_complete: bool,
}

impl Flows {
    /// Reads a capture to its end. One that holds no flow is refused.
    pub fn survey(mut reader: Reader) -> Result<Self> {
        let mut flows = Self::default();
        while let Some(captured) = reader.next()? {
            flows.note(&captured);
        }
        if flows.flows.is_empty() { Err(no_rtp_error(&reader)) } else { Ok(flows.completed()) }
    }

    /// Puts the flows in order, once all has been noted.
    pub fn completed(mut self) -> Self {
        self.flows.sort_by_key(|flow| self.starts[flow.number - 1]);
        self.control.forget_flows();
        for (at, flow) in self.flows.iter_mut().enumerate() {
            flow.number = at + 1;
            self.by_path.insert((flow.source, flow.destination), at);
            self.control.index(at, flow);
        }
        self.control.settle(&self.flows, &self.by_path);
        Self { on_probation: HashMap::default(), is_complete: true, ..self }
    }

    pub fn all(&self) -> &[Flow] {
        &self.flows
    }

    /// Tells whether the datagram may be RTP or RTCP.
    pub fn note(&mut self, captured: &Captured) -> bool {
        let path = (captured.source, captured.destination);
        if [path.0, path.1].iter().any(|end| NEVER_MEDIA.contains(&end.port())) {
            return false;
        }
        let rtp = Rtp::parse(&captured.payload);
        let is_rtcp = control::is_plausible_rtcp(captured);
        self.noted += 1;
        match rtp {
            _ if self.is_complete => {}
            Some(rtp) => self.note_rtp(path, captured.time, rtp),
            None if is_rtcp => self.control.note(path, captured.time, &captured.payload),
            None => {}
        }
        rtp.is_some() || is_rtcp
    }

    fn note_rtp(&mut self, path: Path, time: Nanos, rtp: Rtp) {
        let (ssrc, sequence, payload_type) = (rtp.ssrc(), rtp.sequence(), rtp.payload_type());
        if let Some(&at) = self.by_path.get(&path) {
            let flow = &mut self.flows[at];
            (flow.packets, flow.span.1) = (flow.packets + 1, time);
            if !flow.ssrcs.contains(&ssrc) && flow.ssrcs.len() < MOST_SSRCS {
                flow.ssrcs.push(ssrc);
                self.control.index_ssrc(at, path.1.ip(), ssrc);
            }
            return;
        }
        if self.on_probation.len() >= MOST_ON_PROBATION {
            self.on_probation.clear();
        }
        let candidate = Candidate { first: (self.noted, time), payload_type, sequence, packets: 0 };
        let candidate = self.on_probation.entry((path, ssrc)).or_insert(candidate);
        let step = sequence.wrapping_sub(std::mem::replace(&mut candidate.sequence, sequence));
        candidate.packets += 1;
        if (1..=LARGEST_STEP).contains(&step) && self.flows.len() < MOST_FLOWS {
            let (Candidate { first, payload_type, packets, .. }, at) =
                (candidate.clone(), self.flows.len());
            let ((source, destination), ssrcs, span) = (path, vec![ssrc], (first.1, time));
            self.flows.push(Flow {
                number: at + 1,
                source,
                destination,
                ssrcs,
                payload_type,
                packets,
                span,
            });
            self.starts.push(first.0);
            self.by_path.insert(path, at);
            self.control.index(at, &self.flows[at]);
            self.on_probation.remove(&(path, ssrc));
        }
    }

    /// For a datagram that may be RTP or RTCP, its flow's place in [`Self::all`]. Unless
    /// `may_guess`, only a flow that is certain.
    pub fn flow_of(&mut self, captured: &Captured, may_guess: bool) -> Option<usize> {
        let path = (captured.source, captured.destination);
        self.by_path.get(&path).copied().or_else(|| {
            let is_rtcp = control::is_plausible_rtcp(captured);
            is_rtcp
                .then(|| self.control.flow_of(path, &captured.payload, &self.flows, may_guess))?
        })
    }
}

fn no_rtp_error(reader: &Reader) -> anyhow::Error {
    anyhow!("{} holds no RTP flow. It holds {}", reader.name(), reader.contents().describe())
}
