//! The batches that one worker sends to another through the cross-worker queue. A batch holds four
//! kinds of item for the receiving worker:
//!
//! - A [`CallStageDatagram`] is a UDP datagram as it came from the network. The receiving worker
//!   owns the datagram's call, and runs the call stage.
//! - An [`AreaStagePacket`] is one RTP packet or floor message that has been through the call
//!   stage. The receiving worker owns one of the call's areas, and runs the area stage.
//! - A [`DroppedSpeech`] says that the call stage has dropped a packet for one of those areas.
//! - A [`FanOut`] is the receiving worker's share of sending a packet to a large call's members.
//!
//! A nearly full batch accepts only *urgent* items: all RTCP, and an emergency call's speech once
//! that speech has been through the call stage. Before the call stage, the sending worker does not
//! know whether a call is an emergency.

use super::{CallAddress, FanOut};
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::pipeline::{Arrival, DropReason};
use crate::subchannel::Urgency;
use bytes::{Buf, BufMut, BytesMut};
use std::ops::Range;

/// At this size in bytes, a batch stops accepting items that are not urgent.
const MAX_OCTETS_UNLESS_URGENT: usize = 1 << 20;
/// At this size in bytes, a batch stops accepting urgent items too.
const MAX_OCTETS_IF_URGENT: usize = 2 << 20;
/// The most notices of dropped speech in one batch.
const MAX_DROPPED_SPEECH: usize = 1 << 16;

/// An RTP packet or one unencrypted floor message that has been through the call stage, for a
/// conversation on another worker.
pub(crate) struct AreaStagePacket<'a> {
    pub conversation: Slot,
    pub serial: u32,
    pub arrived: Nanos,
    /// Whether the packet is speech that was sent to some member by unicast.
    pub is_unicast_speech: bool,
    pub bytes: &'a [u8],
}

/// A speech packet that was dropped before it reached a conversation.
#[derive(Clone, Copy)]
pub(crate) struct DroppedSpeech {
    pub conversation: Slot,
    pub serial: u32,
    pub ssrc: u32,
    pub reason: DropReason,
}

/// A datagram as it came from the network, for a call on another worker. Its payload is a range of
/// [`CrossWorkerBatch::datagram_bytes`].
struct CallStageDatagram {
    call: CallAddress,
    arrival: Arrival<'static>,
    bytes: Range<usize>,
}

#[derive(Default)]
pub(crate) struct CrossWorkerBatch {
    /// The [`AreaStagePacket`]s, serialized one after another.
    packets: BytesMut,
    datagrams: Vec<CallStageDatagram>,
    datagram_bytes: Vec<u8>,
    dropped_speech: Vec<DroppedSpeech>,
    fan_outs: Vec<FanOut>,
    fan_out_octets: usize,
    /// The earliest arrival time of any item in the batch.
    first_arrival: Option<Nanos>,
}

impl CrossWorkerBatch {
    /// Returns the earliest [`Arrival::at`] of the batch's contents.
    pub fn first_arrival(&self) -> Option<Nanos> {
        self.first_arrival
    }

    /// Whether the batch should be sent now, without waiting for the end of the worker's round (one
    /// pass of its event loop).
    pub fn should_flush(&self) -> bool {
        self.octets() >= MAX_OCTETS_UNLESS_URGENT / 2
    }

    pub fn clear(&mut self) {
        self.packets.clear();
        self.datagrams.clear();
        self.datagram_bytes.clear();
        self.dropped_speech.clear();
        self.fan_outs.clear();
        self.fan_out_octets = 0;
        self.first_arrival = None;
    }

    fn octets(&self) -> usize {
        let datagram_octets = self.datagram_bytes.len() + size_of_val(&self.datagrams[..]);
        self.packets.len() + datagram_octets + self.fan_out_octets
    }

    /// Returns whether the batch has capacity for another item. If so, updates `first_arrival` with
    /// the item's arrival time, and the caller must then add the item.
    fn record_arrival_if_not_full(&mut self, arrived: Nanos, is_urgent: bool) -> bool {
        let limit = if is_urgent { MAX_OCTETS_IF_URGENT } else { MAX_OCTETS_UNLESS_URGENT };
        let has_capacity = self.octets() < limit;
        if has_capacity {
            self.first_arrival =
                Some(self.first_arrival.map_or(arrived, |first| first.min(arrived)));
        }
        has_capacity
    }

    /// Adds a packet for the receiving worker's area stage. Returns false if the batch is full.
    pub(crate) fn push_for_area_stage(
        &mut self,
        packet: &AreaStagePacket,
        is_urgent: bool,
    ) -> bool {
        let has_capacity = self.record_arrival_if_not_full(packet.arrived, is_urgent);
        if has_capacity {
            self.packets.put_u32_ne(packet.conversation);
            self.packets.put_u32_ne(packet.serial);
            self.packets.put_u64_ne(packet.arrived);
            self.packets.put_u8(packet.is_unicast_speech.into());
            self.packets.put_u16_ne(packet.bytes.len() as u16);
            self.packets.put_slice(packet.bytes);
        }
        has_capacity
    }

    /// Adds a datagram for the receiving worker's call stage. Returns false if the batch is full.
    pub(crate) fn push_for_call_stage(&mut self, call: CallAddress, arrival: &Arrival) -> bool {
        let is_urgent = crate::wire::rtp::is_rtcp(arrival.bytes);
        let has_capacity = self.record_arrival_if_not_full(arrival.at, is_urgent);
        if has_capacity {
            let start = self.datagram_bytes.len();
            self.datagram_bytes.extend_from_slice(arrival.bytes);
            self.datagrams.push(CallStageDatagram {
                call,
                arrival: Arrival { bytes: &[], ..*arrival },
                bytes: start..self.datagram_bytes.len(),
            });
        }
        has_capacity
    }

    /// Adds a notice of dropped speech, unless the batch has too many. Notices have a limit of their
    /// own, so that they never take the place of a packet.
    pub(super) fn push_dropped_speech(&mut self, arrived: Nanos, dropped: DroppedSpeech) {
        if self.dropped_speech.len() < MAX_DROPPED_SPEECH {
            self.first_arrival.get_or_insert(arrived);
            self.dropped_speech.push(dropped);
        }
    }

    pub(crate) fn dropped_speech(&self) -> &[DroppedSpeech] {
        &self.dropped_speech
    }

    /// Adds a fan-out. If the batch is full, returns the fan-out as the error.
    pub(super) fn push_fan_out(&mut self, fan_out: FanOut) -> Result<(), FanOut> {
        let job_info = fan_out.job_info();
        let is_urgent =
            job_info.is_control || job_info.preemption_priority.urgency == Urgency::Emergency;
        let has_capacity = self.record_arrival_if_not_full(fan_out.arrived(), is_urgent);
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

    /// Iterates over the datagrams for the call stage, starting at index `first`.
    pub(crate) fn datagrams_starting_at(
        &self,
        first: usize,
    ) -> impl Iterator<Item = (CallAddress, Arrival<'_>)> {
        self.datagrams[first..].iter().map(|datagram| {
            let bytes = &self.datagram_bytes[datagram.bytes.clone()];
            (datagram.call, Arrival { bytes, ..datagram.arrival })
        })
    }

    /// Iterates over the packets for the area stage.
    pub(crate) fn packets(&self) -> impl Iterator<Item = AreaStagePacket<'_>> {
        let mut rest = &self.packets[..];
        std::iter::from_fn(move || {
            let conversation = rest.try_get_u32_ne().ok()?;
            let serial = rest.get_u32_ne();
            let arrived = rest.get_u64_ne();
            let is_unicast_speech = rest.get_u8() != 0;
            let len = usize::from(rest.get_u16_ne());
            let bytes = rest.split_off(..len)?;
            Some(AreaStagePacket { conversation, serial, arrived, is_unicast_speech, bytes })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_that_refuses_non_urgent_packets_still_accepts_an_urgent_one() {
        let mut batch = CrossWorkerBatch::default();
        let packet = AreaStagePacket {
            conversation: 1,
            serial: 2,
            arrived: 3,
            is_unicast_speech: false,
            bytes: &[4; 45],
        };
        let is_urgent = false;
        let mut non_urgent_packets = 0;
        while batch.push_for_area_stage(&packet, is_urgent) {
            non_urgent_packets += 1;
        }
        let is_urgent = true;
        let is_accepted = batch.push_for_area_stage(&packet, is_urgent);
        assert!(is_accepted);
        let intact =
            batch.packets().filter(|read| read.conversation == 1 && read.bytes == packet.bytes);
        assert_eq!(intact.count(), non_urgent_packets + 1);
    }
}
