//! Deciding which members need a packet by unicast, and which workers send it to them.

use super::fan_out::{Destination, Destinations, FanOut, FloorSsrcs, Recipients, StoredPacket};
use super::members::{AreaState, Member};
use super::{Call, CallDetails, Delivery};
use crate::config::Name;
use crate::pipeline::scheduler::{SPEECH_INTERVAL, Ticket};
use crate::pipeline::verdict::{Input, Verdict};
use crate::pipeline::{DropReason, UnicastOrigin};
use crate::subchannel::Rank;
use crate::wire::floor::{Floor, FloorKind};
use smallvec::SmallVec;
use std::sync::Arc;

/// A call with this many members is served by all workers. A smaller one would gain less than
/// passing its packets between workers costs.
const LARGE_CALL: usize = 32;

/// A call's members, and which of them the last packets went to.
pub(crate) struct Unicast {
    /// In the order of [`Destinations::members`].
    members: Box<[Member]>,
    /// The recipients of speech change only with these two, so they are not worked out per packet.
    areas: SmallVec<[AreaState; 2]>,
    talker: Option<u32>,
    for_speech: Arc<Recipients>,
    for_floor: Arc<Recipients>,
}

impl Unicast {
    /// `members` are sorted by their worker. Returns `None` if there are none.
    pub fn new(
        call: Name,
        members: Vec<(Member, Destination)>,
        [media_origin, floor_origin]: [UnicastOrigin; 2],
    ) -> Option<Box<Self>> {
        if members.is_empty() {
            return None;
        }
        let (members, destinations): (Vec<_>, Vec<_>) = members.into_iter().unzip();
        let destinations = Arc::new(Destinations {
            call,
            members: destinations.into(),
            media_origin,
            floor_origin,
            exhaustion_reported: false.into(),
        });
        let nobody = Recipients { destinations, positions: Vec::new() };
        Some(Box::new(Self {
            members: members.into(),
            areas: SmallVec::new(),
            talker: None,
            for_speech: Arc::new(nobody.clone()),
            for_floor: Arc::new(nobody),
        }))
    }

    fn recipients(
        &mut self,
        input: Input,
        areas: impl Iterator<Item = AreaState> + Clone,
    ) -> &Arc<Recipients> {
        if !areas.clone().eq(self.areas.iter().copied()) {
            self.areas.clear();
            self.areas.extend(areas);
            self.talker = None;
        }
        let recipients = match input {
            Input::Media(rtp) if self.talker == Some(rtp.ssrc()) => return &self.for_speech,
            Input::Media(rtp) => {
                self.talker = Some(rtp.ssrc());
                &mut self.for_speech
            }
            Input::Floor(_) => &mut self.for_floor,
        };
        let needs_it = |(_, member): &(u32, &Member)| {
            !member.hears(input, &self.areas) && !member.is_source_of(input)
        };
        let positions = (0..).zip(&self.members).filter(needs_it).map(|(position, _)| position);
        // Waiting packets share the list, so an unchanged one must not be copied.
        if !positions.clone().eq(recipients.positions.iter().copied()) {
            let list = &mut Arc::make_mut(recipients).positions;
            list.clear();
            list.extend(positions);
        }
        recipients
    }
}

impl Call {
    /// Returns `None` if no member needs the packet. `rank_before` is the call's rank before a
    /// floor message changed it.
    pub(super) fn serve_members(
        &mut self,
        input: Input,
        rank_before: Rank,
        delivery: &mut Delivery,
    ) -> Option<Verdict> {
        let rank = self.rank().max(rank_before);
        let (bytes, floor) = match input {
            Input::Media(rtp) => (rtp.bytes(), None),
            Input::Floor(Floor { kind: FloorKind::Request, .. }) => return None,
            Input::Floor(floor) => (floor.app.bytes(), Some(self.floor_ssrcs(floor))),
        };
        let unicast = self.unicast.as_deref_mut()?;
        let CallDetails { talker_ssrcs, is_spread, unicast_shed, .. } = &mut *self.details;
        if talker_ssrcs.update_members(&mut unicast.members) {
            unicast.talker = None;
        }
        let is_large = unicast.members.len() >= LARGE_CALL;
        let areas =
            self.conversations.iter().map(|conversation| AreaState::of(&conversation.shared));
        let last_list =
            Arc::as_ptr(if floor.is_some() { &unicast.for_floor } else { &unicast.for_speech });
        let recipients = unicast.recipients(input, areas);
        let everyone = 0..recipients.positions.len();
        if everyone.is_empty() {
            return None;
        }
        let Delivery { broadcaster, counters, .. } = delivery;
        let Some(scheduler) = &mut delivery.scheduler else {
            let content = (bytes, floor.as_ref());
            let made =
                recipients.write(everyone, content, broadcaster.out, counters, broadcaster.events);
            return Some(if made > 0 { Ok(()) } else { Err(DropReason::KeyExhausted) });
        };
        let list_octets = if Arc::as_ptr(recipients) == last_list {
            0
        } else {
            size_of_val(&*recipients.positions)
        };
        let ticket = Ticket {
            serial: self.serial,
            rank,
            is_control: floor.is_some(),
            made_at: broadcaster.now,
            interval: SPEECH_INTERVAL,
            octets: size_of::<StoredPacket>() + bytes.len() + list_octets,
        };
        let packet = Arc::new(StoredPacket {
            ticket,
            recipients: recipients.clone(),
            bytes: SmallVec::from_slice(bytes),
            floor,
            arrived: broadcaster.out.arrived,
            shed: unicast_shed.get_or_insert_default().clone(),
        });
        // Members move to other workers only when none of their packets waits here.
        *is_spread = *is_spread || (is_large && !scheduler.has_fan_out_for(self.serial));
        if *is_spread {
            for (worker, share) in recipients.by_worker() {
                delivery.fan_out(worker, FanOut::new(packet.clone(), share));
            }
        } else {
            delivery.fan_out(delivery.worker, FanOut::new(packet, everyone));
        }
        Some(Ok(()))
    }

    fn floor_ssrcs(&self, floor: Floor) -> FloorSsrcs {
        FloorSsrcs {
            as_received: floor.app.ssrc(),
            own: self.own_ssrc(floor),
            servers_keys: self.details.floor_keys_in.identities().collect(),
        }
    }
}
