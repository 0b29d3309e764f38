//! Finding the RTP in a capture without its signalling.
//!
//! One datagram in four looks like RTP by chance, so a flow counts once two of its packets agree.
//! The reader runs ahead, so that a flow's first packet is not lost while it waits for the second.

use super::{Captured, Reader};
use crate::wire::rtp::{self, Rtp};
use anyhow::Result;
use foldhash::{HashMap, HashSet};
use std::collections::VecDeque;
use std::net::SocketAddr;

/// How far the reader runs ahead.
const AHEAD_PACKETS: usize = 16_384;
const AHEAD_OCTETS: usize = 8 << 20;
/// RFC 3550 A.1 takes a larger step for a restart.
const LARGEST_STEP: u16 = 3000;
const MOST_FLOWS: usize = 1 << 17;
/// DNS, NTP and their like live below this.
const FIRST_MEDIA_PORT: u16 = 1024;

type Flow = (SocketAddr, SocketAddr);

/// The RTP and RTCP of a capture.
pub(crate) struct RtpOnly {
    pub reader: Reader,
    ahead: VecDeque<Captured>,
    ahead_octets: usize,
    ended: bool,
    /// For flows not yet confirmed, the last sequence number of each SSRC that is in `ahead`.
    on_probation: HashMap<(Flow, u32), u16>,
    confirmed: HashSet<Flow>,
}

fn is_plausible_rtcp(payload: &[u8]) -> bool {
    matches!(payload, [0x80..0xc0, 200..=207, _, _, _, _, _, _, ..])
        && 4 + 4 * usize::from(crate::wire::be16(payload, 2)) <= payload.len()
}

impl RtpOnly {
    pub fn new(reader: Reader) -> Self {
        Self {
            reader,
            ahead: VecDeque::new(),
            ahead_octets: 0,
            ended: false,
            on_probation: HashMap::default(),
            confirmed: HashSet::default(),
        }
    }

    pub fn next(&mut self) -> Result<Option<Captured>> {
        loop {
            if let Some(first) = self.ahead.pop_front_if(|first| {
                rtp::is_rtcp(&first.payload)
                    || self.confirmed.contains(&(first.source, first.destination))
            }) {
                self.ahead_octets -= first.payload.len();
                return Ok(Some(first));
            }
            if !self.ended && self.ahead.len() < AHEAD_PACKETS && self.ahead_octets < AHEAD_OCTETS {
                match self.reader.next()? {
                    Some(captured) => self.consider(captured),
                    None => self.ended = true,
                }
                continue;
            }
            let Some(lone) = self.ahead.pop_front() else { return Ok(None) };
            self.ahead_octets -= lone.payload.len();
            if let Some(rtp) = Rtp::parse(&lone.payload) {
                self.on_probation.remove(&((lone.source, lone.destination), rtp.ssrc()));
            }
        }
    }

    fn consider(&mut self, captured: Captured) {
        let flow = (captured.source, captured.destination);
        if flow.0.port().min(flow.1.port()) < FIRST_MEDIA_PORT {
            return;
        }
        match Rtp::parse(&captured.payload) {
            Some(_) if self.confirmed.contains(&flow) => {}
            Some(rtp) => {
                let last = self.on_probation.insert((flow, rtp.ssrc()), rtp.sequence());
                let follows = last.is_some_and(|last| {
                    (1..=LARGEST_STEP).contains(&rtp.sequence().wrapping_sub(last))
                });
                if follows && self.confirmed.len() < MOST_FLOWS {
                    self.on_probation.remove(&(flow, rtp.ssrc()));
                    self.confirmed.insert(flow);
                }
            }
            None if is_plausible_rtcp(&captured.payload) => {}
            None => return,
        }
        self.ahead_octets += captured.payload.len();
        self.ahead.push_back(captured);
    }

    pub fn no_rtp_error(&self) -> anyhow::Error {
        anyhow::anyhow!(
            "{} holds no RTP flow. It holds {}",
            self.reader.name(),
            self.reader.contents().describe()
        )
    }
}
