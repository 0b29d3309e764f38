//! The public compressor, which takes whole IP packets and sorts them into flows.

use super::channel::Channel;
use super::header::{Header, StaticFields};
use super::{Error, MAX_CID, MAX_LOSS_BURST, Packet, Settings};
use crate::clock::{Nanos, SECOND, nanos};
use foldhash::HashMap;
use std::time::Duration;

/// When a new flow finds no CID free, the flows that have been silent for this long lose their
/// CIDs.
const IDLE_TIMEOUT: Nanos = SECOND;

/// The sending end of one ROHC channel.
///
/// Each RTP flow gets a CID of profile 0x0101. One CID is kept for profile 0x0000, which carries
/// the rest uncompressed: RTCP, other packets that profile 0x0101 cannot express, and the RTP of
/// flows for which no CID is free.
pub struct Compressor {
    channel: Channel,
    cids: HashMap<StaticFields, u16>,
    /// The earliest time at which to search for idle flows again.
    next_sweep: Nanos,
}

impl Compressor {
    /// Creates a compressor. Fails if a setting exceeds its limit.
    pub fn new(settings: Settings) -> Result<Self, Error> {
        if settings.max_cid > MAX_CID || settings.loss_burst > MAX_LOSS_BURST {
            return Err(Error::BadSettings);
        }
        Ok(Self { channel: Channel::new(settings), cids: HashMap::default(), next_sweep: 0 })
    }

    /// Compresses an IP packet, and appends the ROHC packet to `out`. `now` is a monotonic time
    /// with any origin.
    pub fn compress(
        &mut self,
        now: Duration,
        packet: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<Packet, Error> {
        let now = nanos(now);
        if let Some((statics, header)) = Header::parse(packet) {
            let cid = match self.cids.get(&statics) {
                Some(&cid) => Some(cid),
                None => self.open(now, &statics),
            };
            if let Some(cid) = cid {
                return Ok(self.channel.compress(now, cid, &header, out));
            }
        }
        // Any other IP packet is sent in profile 0x0000. An IP packet starts with its four-bit
        // version.
        match packet.first().map(|first| first >> 4) {
            Some(4 | 6) => {
                Ok(self.channel.write_uncompressed(now, out, |out| out.extend_from_slice(packet)))
            }
            _ => Err(Error::NotIp),
        }
    }

    /// Allocates a CID for a new flow, closing idle flows if necessary. Returns `None` if there is
    /// still no free CID.
    #[cold]
    fn open(&mut self, now: Nanos, statics: &StaticFields) -> Option<u16> {
        let mut cid = self.channel.open(*statics);
        if cid.is_none() {
            self.close_idle_flows(now);
            cid = self.channel.open(*statics);
        }
        let cid = cid?;
        self.cids.insert(*statics, cid);
        Some(cid)
    }

    /// Closes the flows that have been silent for [`IDLE_TIMEOUT`]. Does nothing before
    /// `next_sweep`.
    fn close_idle_flows(&mut self, now: Nanos) {
        if now < self.next_sweep {
            return;
        }
        self.next_sweep = now + IDLE_TIMEOUT / 4;
        let is_idle = |cid| now.saturating_sub(self.channel.last_sent(cid)) >= IDLE_TIMEOUT;
        let mut idle: Vec<u16> =
            self.cids.extract_if(|_, cid| is_idle(*cid)).map(|(_, cid)| cid).collect();
        // CIDs are reused in the order in which they are closed, so close the longest idle first.
        idle.sort_unstable_by_key(|&cid| (self.channel.last_sent(cid), cid));
        for cid in idle {
            self.channel.close(cid);
        }
    }
}
