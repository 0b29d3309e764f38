//! The batches that one worker sends to another through the cross-worker queue. A batch holds three
//! kinds of work. *Datagrams* are as received, and are for the other worker's calls. *Packets* have
//! been through the call stage, and are for its areas. *Fan-outs* are its share of the unicast of
//! large calls.

use super::{CallAddress, FanOut};
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::pipeline::Arrival;
use crate::subchannel::Urgency;
use bytes::{Buf, BufMut, BytesMut};
use std::ops::Range;

/// A batch stops accepting ordinary speech at this size in bytes. Floor control and emergency calls
/// have the higher limit below.
const MAX_OCTETS_FOR_MEDIA: usize = 1 << 20;
const MAX_OCTETS: usize = 2 << 20;

/// An RTP packet or one unencrypted floor message, for a conversation on another worker.
pub(crate) struct CrossWorkerPacket<'a> {
    pub conversation: Slot,
    pub serial: u32,
    pub arrived: Nanos,
    pub bytes: &'a [u8],
}

/// A received datagram for a call on another worker. Its payload is a range of
/// [`CrossWorkerBatch::datagram_bytes`].
struct CrossWorkerDatagram {
    call: CallAddress,
    arrival: Arrival<'static>,
    bytes: Range<usize>,
}

#[derive(Default)]
pub(crate) struct CrossWorkerBatch {
    /// The [`CrossWorkerPacket`]s, serialized one after another.
    packets: BytesMut,
    datagrams: Vec<CrossWorkerDatagram>,
    datagram_bytes: Vec<u8>,
    fan_outs: Vec<FanOut>,
    fan_out_octets: usize,
    first_arrival: Option<Nanos>,
}

impl CrossWorkerBatch {
    /// Returns the earliest [`Arrival::at`] of the batch's contents.
    pub fn first_arrival(&self) -> Option<Nanos> {
        self.first_arrival
    }

    /// Whether the batch should be sent now, without waiting for the end of the worker's round.
    pub fn should_flush(&self) -> bool {
        self.octets() >= MAX_OCTETS_FOR_MEDIA / 2
    }

    pub fn clear(&mut self) {
        self.packets.clear();
        self.datagrams.clear();
        self.datagram_bytes.clear();
        self.fan_outs.clear();
        self.fan_out_octets = 0;
        self.first_arrival = None;
    }

    fn octets(&self) -> usize {
        let datagrams = self.datagram_bytes.len() + size_of_val(&self.datagrams[..]);
        self.packets.len() + datagrams + self.fan_out_octets
    }

    /// Returns whether the batch has capacity for another item. If so, records when that item
    /// arrived.
    fn try_admit(&mut self, arrived: Nanos, is_urgent: bool) -> bool {
        let limit = if is_urgent { MAX_OCTETS } else { MAX_OCTETS_FOR_MEDIA };
        let has_capacity = self.octets() < limit;
        if has_capacity {
            self.first_arrival =
                Some(self.first_arrival.map_or(arrived, |first| first.min(arrived)));
        }
        has_capacity
    }

    /// Adds a packet for a conversation. Returns false if the batch is full.
    pub(crate) fn push_packet(&mut self, packet: &CrossWorkerPacket, is_urgent: bool) -> bool {
        let has_capacity = self.try_admit(packet.arrived, is_urgent);
        if has_capacity {
            self.packets.put_u32_ne(packet.conversation);
            self.packets.put_u32_ne(packet.serial);
            self.packets.put_u64_ne(packet.arrived);
            self.packets.put_u16_ne(packet.bytes.len() as u16);
            self.packets.put_slice(packet.bytes);
        }
        has_capacity
    }

    /// Adds a datagram for a call. Returns false if the batch is full.
    pub(crate) fn push_datagram(&mut self, call: CallAddress, arrival: &Arrival) -> bool {
        let is_urgent = crate::wire::rtp::is_rtcp(arrival.bytes);
        let has_capacity = self.try_admit(arrival.at, is_urgent);
        if has_capacity {
            let start = self.datagram_bytes.len();
            self.datagram_bytes.extend_from_slice(arrival.bytes);
            self.datagrams.push(CrossWorkerDatagram {
                call,
                arrival: Arrival { bytes: &[], ..*arrival },
                bytes: start..self.datagram_bytes.len(),
            });
        }
        has_capacity
    }

    /// Adds a fan-out, or returns it as the error if the batch is full.
    pub(super) fn push_fan_out(&mut self, fan_out: FanOut) -> Result<(), FanOut> {
        let job_info = fan_out.job_info();
        let is_urgent =
            job_info.is_control || job_info.preemption_priority.urgency == Urgency::Emergency;
        let has_capacity = self.try_admit(fan_out.arrived(), is_urgent);
        if !has_capacity {
            return Err(fan_out);
        }
        self.fan_out_octets += job_info.octets;
        self.fan_outs.push(fan_out);
        Ok(())
    }

    pub(crate) fn take_fan_outs(&mut self) -> impl Iterator<Item = FanOut> {
        self.fan_outs.drain(..)
    }

    pub fn datagram_count(&self) -> usize {
        self.datagrams.len()
    }

    pub(crate) fn datagrams_from(
        &self,
        first: usize,
    ) -> impl Iterator<Item = (CallAddress, Arrival<'_>)> {
        self.datagrams[first..].iter().map(|datagram| {
            let bytes = &self.datagram_bytes[datagram.bytes.clone()];
            (datagram.call, Arrival { bytes, ..datagram.arrival })
        })
    }

    pub(crate) fn packets(&self) -> impl Iterator<Item = CrossWorkerPacket<'_>> {
        let mut rest = &self.packets[..];
        std::iter::from_fn(move || {
            let conversation = rest.try_get_u32_ne().ok()?;
            let serial = rest.get_u32_ne();
            let arrived = rest.get_u64_ne();
            let len = usize::from(rest.get_u16_ne());
            let bytes = rest.split_off(..len)?;
            Some(CrossWorkerPacket { conversation, serial, arrived, bytes })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_batch_refuses_media_and_still_takes_floor_control() {
        let mut batch = CrossWorkerBatch::default();
        let packet = CrossWorkerPacket { conversation: 1, serial: 2, arrived: 3, bytes: &[4; 45] };
        // Fill the batch with packets that are not urgent.
        let mut media_packets = 0;
        while batch.push_packet(&packet, false) {
            media_packets += 1;
        }
        let is_urgent = true;
        let is_accepted = batch.push_packet(&packet, is_urgent);
        assert!(is_accepted);
        let intact =
            batch.packets().filter(|read| read.conversation == 1 && read.bytes == packet.bytes);
        assert_eq!(intact.count(), media_packets + 1);
    }
}
