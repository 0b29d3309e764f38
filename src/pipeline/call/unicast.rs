//! Sending to the members who do not hear a bearer, and answering the sender of floor control.

use super::{Call, CallDetails, Delivery, Member};
use crate::pipeline::output::write_rtcp;
use crate::pipeline::verdict::{Input, Verdict, combine};
use crate::pipeline::{Arrival, DropReason, MediaHeader, Via};
use crate::srtp::{self, SharedIndex};
use crate::wire::floor::{self, Floor, FloorKind};
use crate::wire::rtp;
use std::net::SocketAddr;

impl Call {
    pub(super) fn serve_members(
        &mut self,
        input: Input,
        delivery: &mut Delivery,
    ) -> Option<Verdict> {
        let CallDetails { talker_ssrcs, origins, .. } = &mut *self.details;
        talker_ssrcs.update_members(&mut self.members);
        let via =
            delivery.broadcaster.out.via(origins[usize::from(matches!(input, Input::Floor(_)))]);
        let hears = |member: &Member| member.hears(&self.conversations);
        let (mut verdict, mut exhausted, mut shared) = (None, false, SharedIndex::default());
        for member in self.members.iter().filter(|it| !hears(it) && !it.is_source_of(input)) {
            let next = match input {
                Input::Media(rtp) => delivery.unicast(via, member.media, |out| {
                    out.extend_from_slice(rtp.bytes());
                    Ok(())
                }),
                Input::Floor(Floor { kind: FloorKind::Request, .. }) => return None,
                Input::Floor(floor) => {
                    let write = |out: &mut Vec<u8>| {
                        floor::write_forwarded(floor.app.bytes(), self.ssrc_for(member, floor), out)
                    };
                    let shared = member.is_first_with_key.then_some(&mut shared);
                    delivery.unicast(via, member.floor, |out| {
                        write_rtcp(member.floor_key.as_ref(), shared, out, write)
                    })
                }
            };
            exhausted |= next.is_err();
            verdict = combine(verdict, next);
        }
        if exhausted {
            self.key_exhausted("floor_key", delivery);
        }
        verdict
    }

    fn ssrc_for(&self, member: &Member, floor: Floor) -> u32 {
        let ssrc = member.floor_ssrc.unwrap_or(floor.app.ssrc());
        let shares_peers_key =
            member.floor_key.as_ref().is_some_and(|key| self.details.floor_keys_in.include(key));
        if shares_peers_key && ssrc == floor.app.ssrc() { self.own_ssrc(floor) } else { ssrc }
    }
}

impl Delivery<'_> {
    /// Answers from the address and port that a datagram came to.
    pub(super) fn reply(
        &mut self,
        arrival: &Arrival,
        write: impl FnOnce(&mut Vec<u8>) -> Result<(), srtp::Error>,
    ) -> Verdict {
        let position = self.broadcaster.out.packets.len() as u32;
        self.unicast(Via::Port(arrival.port), arrival.from, write)?;
        self.broadcaster.out.sources.extend(arrival.to.map(|to| (position, to)));
        Ok(())
    }

    fn unicast(
        &mut self,
        via: Via,
        to: SocketAddr,
        write: impl FnOnce(&mut Vec<u8>) -> Result<(), srtp::Error>,
    ) -> Verdict {
        let out = &mut *self.broadcaster.out;
        let start = out.bytes.len();
        self.counters.unicast_packets += 1;
        if write(&mut out.bytes).is_err() {
            self.counters.unicast_lost += 1;
            return Err(DropReason::KeyExhausted);
        }
        let is_media = !rtp::is_rtcp(&out.bytes[start..]);
        out.finish(start, via, to).media =
            is_media.then_some(MediaHeader { format: None, header_before: 0, header_after: 0 });
        Ok(())
    }
}
