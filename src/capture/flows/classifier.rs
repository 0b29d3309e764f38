//! Yields the RTP and RTCP packets of a capture, each with its flow.
//!
//! If the capture is a file, an earlier pass may have found all the flows. Otherwise, as with a
//! pipe, the flows are found while reading. Each packet is then buffered briefly, in case later
//! packets identify its flow.

use super::{Captured, Flows, Reader, no_rtp_error};
use crate::clock::{Nanos, SECOND};
use anyhow::Result;
use std::collections::VecDeque;

/// This and the next two constants limit how far the classifier reads beyond a packet whose flow is
/// not known yet.
const MAX_READ_AHEAD_PACKETS: usize = 16_384;
const MAX_READ_AHEAD_OCTETS: usize = 8 << 20;
const MAX_READ_AHEAD_TIME: Nanos = 2 * SECOND;

pub(crate) struct ClassifiedPacket {
    pub captured: Captured,
    /// The flow's index in [`Flows::all`]. It can be `None` only for RTCP.
    pub flow: Option<usize>,
}

pub(crate) struct Classifier {
    pub reader: Reader,
    pub flows: Flows,
    /// The packets that have been read but not yet returned, oldest first.
    ahead: VecDeque<Captured>,
    ahead_octets: usize,
    /// The capture time of the most recently read datagram.
    latest: Nanos,
    ended: bool,
}

impl Classifier {
    /// Creates a classifier. `flows` is either the result of [`Flows::scan`] on the same capture,
    /// or empty.
    pub fn new(reader: Reader, flows: Flows) -> Self {
        Self { reader, flows, ahead: VecDeque::new(), ahead_octets: 0, latest: 0, ended: false }
    }

    /// Returns the next RTP or RTCP packet. Fails at the end of a capture that has no flow.
    pub fn next(&mut self) -> Result<Option<ClassifiedPacket>> {
        loop {
            // A guess is allowed only when waiting for later packets is no longer possible.
            let may_guess = !self.may_wait();
            let flow =
                self.ahead.front().and_then(|oldest| self.flows.resolve_flow(oldest, may_guess));
            let is_decided = flow.is_some() || may_guess;
            let decided = if is_decided { self.ahead.pop_front() } else { None };
            if let Some(captured) = decided {
                self.ahead_octets -= captured.payload.len();
                if flow.is_some() || self.flows.is_rtcp(&captured) {
                    return Ok(Some(ClassifiedPacket { captured, flow }));
                }
            } else if self.ended {
                return if self.flows.all().is_empty() {
                    Err(no_rtp_error(&self.reader))
                } else {
                    Ok(None)
                };
            } else {
                self.read_ahead()?;
            }
        }
    }

    /// Whether the oldest buffered packet may wait for later packets to identify its flow.
    fn may_wait(&self) -> bool {
        let Some(oldest) = self.ahead.front() else { return false };
        let may_find_more_flows = !self.ended && !self.flows.is_complete;
        may_find_more_flows
            && self.ahead.len() < MAX_READ_AHEAD_PACKETS
            && self.ahead_octets < MAX_READ_AHEAD_OCTETS
            && self.latest <= oldest.time + MAX_READ_AHEAD_TIME
    }

    fn read_ahead(&mut self) -> Result<()> {
        let Some(captured) = self.reader.next()? else {
            self.ended = true;
            return Ok(());
        };
        self.latest = captured.time;
        let may_be_rtp_or_rtcp = self.flows.observe(&captured);
        if may_be_rtp_or_rtcp {
            self.ahead_octets += captured.payload.len();
            self.ahead.push_back(captured);
        }
        Ok(())
    }
}
