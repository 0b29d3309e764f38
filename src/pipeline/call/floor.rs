//! The call stage for RTCP: decryption, Floor Acks, and dropping duplicate floor messages.

use super::floor_keys::Authentic;
use super::floor_recipients::NumberedMessage;
use super::{Call, Delivery};
use crate::pipeline::output::write_rtcp;
use crate::pipeline::verdict::{Input, Verdict, combine};
use crate::pipeline::{Arrival, DropReason};
use crate::wire::app::{self, App};
use crate::wire::floor::{Floor, FloorKind};
use crate::wire::rtp;

/// The maximum number of floor messages that are accepted from one datagram. TS 24.380 clause 8.1.1
/// allows several, but each message may go to thousands of members, and a server has no reason to
/// send more than a few together.
const MAX_FLOOR_MESSAGES: usize = 8;

impl Call {
    pub(crate) fn receive_rtcp(
        &mut self,
        arrival: &Arrival,
        scratch: &mut Vec<u8>,
        delivery: &mut Delivery,
    ) -> Verdict {
        let keys = &mut self.details.floor_keys_in;
        let bytes = arrival.bytes;
        scratch.clear();
        let authentic = keys.decrypt(delivery.broadcaster.now, bytes, scratch);
        let packets = match authentic {
            Some(_) => app::split_compound(scratch).ok_or(DropReason::Malformed),
            None if keys.are_required() => Err(DropReason::Authentication),
            None => app::split_compound(bytes).ok_or(DropReason::Malformed),
        };
        // If the media arrives already encrypted, then its RTCP sender and receiver reports are
        // encrypted with the media's key, which mb2u does not have. They are not a fault.
        if packets.is_err() && self.media_key.is_none() && rtp::is_srtcp_report(bytes) {
            return Err(DropReason::NoProcedure);
        }
        let packets = packets?;
        let mut verdict = None;
        let mut floor_messages = 0;
        for packet in packets {
            // The outer `Option` says whether this is a valid APP packet, and the inner one whether
            // it is a floor message.
            let packet_verdict = match App::parse(packet).map(Floor::parse) {
                Some(Some(_)) if floor_messages == MAX_FLOOR_MESSAGES => {
                    self.details.floor_messages_over_limit += 1;
                    delivery.counters.floor_messages_over_limit += 1;
                    continue;
                }
                Some(Some(floor)) => {
                    floor_messages += 1;
                    self.receive_floor(arrival, floor, authentic, delivery)
                }
                // The packet type says APP, but the packet cannot be parsed as one.
                None if packet[1] == app::PACKET_TYPE => Err(DropReason::Malformed),
                _ => Err(DropReason::NoProcedure),
            };
            verdict = combine(verdict, packet_verdict);
        }
        verdict.unwrap_or(Err(DropReason::Malformed))
    }

    /// Sends a Floor Ack if the message requests one, and forwards the message unless it is a
    /// duplicate. Duplicates are recognised by the Message Sequence Number
    /// (TS 24.380 clause 8.2.3.10, TS 24.380 clause A.4.3).
    fn receive_floor(
        &mut self,
        arrival: &Arrival,
        floor: Floor,
        authentic: Option<Authentic>,
        delivery: &mut Delivery,
    ) -> Verdict {
        let loop_sample = self.check_for_loop(Input::Floor(floor), arrival.from, delivery)?;
        if floor.wants_ack() {
            let key = authentic.map(|authentic| self.details.floor_keys_in.for_ack(authentic));
            let write = |out: &mut Vec<u8>| floor.write_ack(self.own_ssrc(floor), out);
            let replied = delivery.reply(arrival, |out| write_rtcp(key, None, out, write));
            if replied.is_err() {
                self.report_key_exhausted("floor_key_in", delivery);
            }
        }
        self.expire_floor_state(delivery);
        let now = delivery.broadcaster.now;
        let numbered = NumberedMessage::of(floor, delivery.hasher);
        let is_duplicate = if authentic.is_some_and(|authentic| authentic.is_replay) {
            true
        } else if floor.kind == FloorKind::Request {
            false
        } else if let Some(message) = numbered {
            let numbers = self.floor_numbers.get_or_insert_default();
            let is_new = numbers.record_arrival(now, message);
            !is_new
        } else {
            let last_number = self.floor_numbers.as_ref().and_then(|numbers| numbers.last());
            self.duplicates.detect_duplicate_floor(now, floor, last_number, delivery.hasher)
        };
        if is_duplicate {
            return Err(DropReason::Duplicate);
        }
        if floor.kind == FloorKind::Taken {
            self.details.talker_ssrcs.record_floor_taken(floor);
        }
        let verdict = self.distribute(Input::Floor(floor), loop_sample, delivery);
        if floor.kind != FloorKind::Request && verdict != Err(DropReason::NoProcedure) {
            if let Some(message) = numbered
                && let Some(numbers) = &mut self.floor_numbers
            {
                numbers.record_forwarded(now, message);
            }
            self.last_active = now;
        }
        verdict
    }
}
