//! RTCP that has come for a call: opening it, acknowledging floor control, and dropping copies.

use super::floor_keys::Authentic;
use super::{Call, Delivery};
use crate::pipeline::output::write_rtcp;
use crate::pipeline::verdict::{Input, Verdict, combine};
use crate::pipeline::{Arrival, DropReason};
use crate::wire::app::{self, App};
use crate::wire::floor::{Floor, FloorKind};
use crate::wire::rtp;

impl Call {
    pub(crate) fn receive_rtcp(
        &mut self,
        arrival: &Arrival,
        scratch: &mut Vec<u8>,
        delivery: &mut Delivery,
    ) -> Verdict {
        let (keys, bytes) = (&mut self.details.floor_keys_in, arrival.bytes);
        scratch.clear();
        let opened = keys.open(delivery.broadcaster.now, bytes, scratch);
        let packets = match opened {
            Some(_) => app::split_compound(scratch).ok_or(DropReason::Malformed),
            None if keys.are_required() => Err(DropReason::Authentication),
            None => app::split_compound(bytes).ok_or(DropReason::Malformed),
        };
        // Media that is SRTP already has its reports under the same key, which we do not have.
        if packets.is_err() && self.media_key.is_none() && rtp::is_protected_report(bytes) {
            return Err(DropReason::NoProcedure);
        }
        let mut verdict = None;
        for packet in packets? {
            let next = match App::parse(packet).map(Floor::parse) {
                Some(Some(floor)) => self.receive_floor(arrival, floor, opened, delivery),
                None if packet[1] == app::PACKET_TYPE => Err(DropReason::Malformed),
                _ => Err(DropReason::NoProcedure),
            };
            verdict = combine(verdict, next);
        }
        verdict.unwrap_or(Err(DropReason::Malformed))
    }

    fn receive_floor(
        &mut self,
        arrival: &Arrival,
        floor: Floor,
        opened: Option<Authentic>,
        delivery: &mut Delivery,
    ) -> Verdict {
        if floor.wants_ack() {
            let key = opened.map(|opened| self.details.floor_keys_in.for_ack(opened));
            let write = |out: &mut Vec<u8>| floor.write_ack(self.own_ssrc(floor), out);
            if delivery.reply(arrival, |out| write_rtcp(key, None, out, write)).is_err() {
                self.key_exhausted("floor_key_in", delivery);
            }
        }
        self.expire_floor(delivery);
        let now = delivery.broadcaster.now;
        let is_copy = match (floor.kind, floor.sequence()) {
            _ if opened.is_some_and(|opened| opened.is_replay) => true,
            (FloorKind::Request, _) => false,
            (_, Some(number)) => {
                !self.floor_numbers.get_or_insert_default().is_new(now, floor.app.ssrc(), number)
            }
            (_, None) => {
                let last = self.floor_numbers.as_ref().and_then(|numbers| numbers.last());
                self.copies.is_copy_of_floor(now, floor, last, delivery.hasher)
            }
        };
        if is_copy {
            return Err(DropReason::Duplicate);
        }
        if floor.kind == FloorKind::Taken {
            self.details.talker_ssrcs.note(floor);
        }
        let verdict = self.distribute(Input::Floor(floor), delivery);
        if floor.kind != FloorKind::Request && verdict != Err(DropReason::NoProcedure) {
            if let Some((numbers, number)) = self.floor_numbers.as_mut().zip(floor.sequence()) {
                numbers.note_forwarded(now, number);
            }
            self.last_active = now;
        }
        verdict
    }
}
