//! Decides which members need a packet by unicast (TS 24.380 clause 4.1.3), and divides the sending
//! among the workers.

use super::fan_out::{Destination, Destinations, FanOut, FloorSsrcs, Recipients, StoredPacket};
use super::members::{AreaBroadcast, Member};
use super::{Call, CallDetails, Delivery};
use crate::config::Name;
use crate::pipeline::scheduler::{JobInfo, SPEECH_INTERVAL};
use crate::pipeline::verdict::{Input, Verdict};
use crate::pipeline::{DropReason, UnicastOrigin};
use crate::subchannel::PreemptionPriority;
use crate::wire::floor::{Floor, FloorKind};
use foldhash::HashSet;
use smallvec::SmallVec;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

/// The unicast of a call with at least this many members is spread over all workers. For a smaller
/// call, passing packets between workers would cost more than it saves.
const MIN_MEMBERS_TO_SPREAD: usize = 32;

/// A call's members, and the cached recipient lists of the last speech packet and floor message.
pub(crate) struct Unicast {
    /// The members, in the same order as [`Destinations::members`].
    members: Vec<Member>,
    /// The call's broadcast state in each area, when recipients were last computed.
    areas: SmallVec<[AreaBroadcast; 2]>,
    /// The SSRC for which `for_speech` was computed, or `None` if that list is out of date. The
    /// recipients of speech are thus recomputed only after a change, not per packet.
    cached_talker: Option<u32>,
    for_speech: Arc<Recipients>,
    for_floor: Arc<Recipients>,
}

impl Unicast {
    /// Returns `None` if there are no members. `origins[0]` is for media, and `origins[1]` for
    /// floor control.
    pub fn new(
        call: Name,
        mut members: Vec<(Member, Destination)>,
        origins: [UnicastOrigin; 2],
    ) -> Option<Box<Self>> {
        members.sort_by(|(a, a_destination), (b, b_destination)| {
            (a_destination.worker, &a.name).cmp(&(b_destination.worker, &b.name))
        });
        // Only the first member with each key may use the shared SRTCP index.
        let mut keys_so_far = HashSet::default();
        for (_, destination) in &mut members {
            destination.shares_index = false;
            if let Some(key) = destination.key_identity() {
                let is_first_with_key = keys_so_far.insert(key);
                destination.shares_index = is_first_with_key;
            }
        }
        let (members, destinations) = members.into_iter().unzip();
        Self::from_sorted(call, members, destinations, origins)
    }

    fn from_sorted(
        call: Name,
        members: Vec<Member>,
        destinations: Vec<Destination>,
        [media_origin, floor_origin]: [UnicastOrigin; 2],
    ) -> Option<Box<Self>> {
        debug_assert_eq!(members.len(), destinations.len());
        if members.is_empty() {
            return None;
        }
        let destinations = Arc::new(Destinations {
            call,
            members: destinations,
            media_origin,
            floor_origin,
            exhaustion_reported: AtomicBool::new(false),
        });
        let nobody = Recipients { destinations, positions: Vec::new() };
        Some(Box::new(Self {
            members,
            areas: SmallVec::new(),
            cached_talker: None,
            for_speech: Arc::new(nobody.clone()),
            for_floor: Arc::new(nobody),
        }))
    }

    /// Returns the members and their destinations. The destinations are cloned only if a waiting
    /// packet still refers to them.
    fn into_lists(self) -> (Vec<Member>, Vec<Destination>) {
        let destinations = self.for_speech.destinations.clone();
        drop(self.for_speech);
        drop(self.for_floor);
        let destinations = match Arc::try_unwrap(destinations) {
            Ok(unshared) => unshared.members,
            Err(shared) => shared.members.clone(),
        };
        (self.members, destinations)
    }

    /// Returns the members who need `input` by unicast, and updates the cached list if necessary.
    fn update_recipients(
        &mut self,
        input: Input,
        areas: impl Iterator<Item = AreaBroadcast> + Clone,
    ) -> &Arc<Recipients> {
        if !areas.clone().eq(self.areas.iter().copied()) {
            self.areas.clear();
            self.areas.extend(areas);
            self.cached_talker = None;
        }
        let recipients = match input {
            Input::Media(rtp) if self.cached_talker == Some(rtp.ssrc()) => return &self.for_speech,
            Input::Media(rtp) => {
                self.cached_talker = Some(rtp.ssrc());
                &mut self.for_speech
            }
            Input::Floor(_) => &mut self.for_floor,
        };
        let needs_unicast = |(_, member): &(u32, &Member)| {
            !member.receives_broadcast(input, &self.areas) && !member.is_source_of(input)
        };
        let positions =
            (0..).zip(&self.members).filter(needs_unicast).map(|(position, _)| position);
        // `make_mut` clones the list if waiting packets share it, so first check for a difference.
        if !positions.clone().eq(recipients.positions.iter().copied()) {
            let list = &mut Arc::make_mut(recipients).positions;
            list.clear();
            list.extend(positions);
        }
        recipients
    }
}

/// The addition, change or removal of one member.
pub(crate) struct MemberChange {
    pub name: Name,
    /// See [`Destination::worker`].
    pub worker: u32,
    /// `None` if the member is removed.
    pub new: Option<(Member, Destination)>,
}

impl MemberChange {
    /// Returns the member's index in the sorted lists. If the member is absent, the error is the
    /// index at which to insert the member.
    fn position(&self, members: &[Member], destinations: &[Destination]) -> Result<usize, usize> {
        let first = destinations.partition_point(|other| other.worker < self.worker);
        let end = destinations.partition_point(|other| other.worker <= self.worker);
        let found = members[first..end].binary_search_by(|other| other.name.cmp(&self.name));
        found.map(|at| first + at).map_err(|at| first + at)
    }

    fn apply(self, members: &mut Vec<Member>, destinations: &mut Vec<Destination>) {
        let position = self.position(members, destinations);
        let Some((member, mut destination)) = self.new else {
            if let Ok(at) = position {
                members.remove(at);
                destinations.remove(at);
            }
            return;
        };
        if let Some(key) = destination.key_identity() {
            let mut others = destinations.iter().enumerate().filter(|(at, _)| Ok(*at) != position);
            let is_index_taken =
                others.any(|(_, other)| other.shares_index && other.key_identity() == Some(key));
            destination.shares_index = !is_index_taken;
        }
        match position {
            Ok(at) => {
                members[at] = member;
                destinations[at] = destination;
            }
            Err(at) => {
                // Grow by a sixteenth instead of doubling, to save memory.
                let spare = 1 + members.len() / 16;
                if members.len() == members.capacity() {
                    members.reserve_exact(spare);
                    destinations.reserve_exact(spare);
                }
                members.insert(at, member);
                destinations.insert(at, destination);
            }
        }
    }
}

impl Call {
    pub(crate) fn change_member(&mut self, change: MemberChange, origins: [UnicastOrigin; 2]) {
        self.details.talker_ssrcs.on_members_changed();
        // Fast path: an existing member is replaced, and keeps the same destination.
        if let Some(unicast) = &mut self.unicast
            && let destinations = &unicast.for_speech.destinations.members
            && let Ok(at) = change.position(&unicast.members, destinations)
            && change.new.as_ref().is_some_and(|(_, new)| new.is_same_as(&destinations[at]))
            && let Some((member, _)) = change.new
        {
            // This is the case after a handset's listening report. The waiting packets can keep
            // sharing the list of destinations.
            unicast.members[at] = member;
            unicast.cached_talker = None;
            return;
        }
        let lists = self.unicast.take().map(|unicast| unicast.into_lists());
        let (mut members, mut destinations) = lists.unwrap_or_default();
        change.apply(&mut members, &mut destinations);
        self.unicast =
            Unicast::from_sorted(self.details.name.clone(), members, destinations, origins);
    }

    /// Sends or queues a packet for the members who need it by unicast. Returns `None` if no member
    /// does. For a floor message, `priority_before` is the call's pre-emption priority before that
    /// message. The higher of the two priorities applies.
    pub(super) fn serve_members(
        &mut self,
        input: Input,
        priority_before: PreemptionPriority,
        delivery: &mut Delivery,
    ) -> Option<Verdict> {
        let priority = self.preemption_priority().max(priority_before);
        let (bytes, floor) = match input {
            Input::Media(rtp) => (rtp.bytes(), None),
            Input::Floor(Floor { kind: FloorKind::Request, .. }) => return None,
            Input::Floor(floor) => (floor.app.bytes(), Some(self.floor_ssrcs(floor))),
        };
        let unicast = self.unicast.as_deref_mut()?;
        let CallDetails { talker_ssrcs, is_spread, unicast_shed, .. } = &mut *self.details;
        let ssrcs_may_have_changed = talker_ssrcs.update_members(&mut unicast.members);
        if ssrcs_may_have_changed {
            unicast.cached_talker = None;
        }
        let is_large = unicast.members.len() >= MIN_MEMBERS_TO_SPREAD;
        let areas =
            self.conversations.iter().map(|conversation| AreaBroadcast::of(&conversation.shared));
        let previous_list =
            Arc::as_ptr(if floor.is_some() { &unicast.for_floor } else { &unicast.for_speech });
        let recipients = unicast.update_recipients(input, areas);
        let all_recipients = 0..recipients.positions.len();
        if all_recipients.is_empty() {
            return None;
        }
        let Delivery { broadcaster, counters, .. } = delivery;
        let Some(scheduler) = &mut delivery.scheduler else {
            let generated = recipients.write(
                all_recipients,
                bytes,
                floor.as_ref(),
                broadcaster.out,
                counters,
                broadcaster.events,
            );
            return Some(if generated > 0 { Ok(()) } else { Err(DropReason::KeyExhausted) });
        };
        // Waiting packets share a list of recipients, so only the packet that caused a new list to
        // be allocated counts the list's memory.
        let list_octets = if Arc::as_ptr(recipients) == previous_list {
            0
        } else {
            size_of_val(&*recipients.positions)
        };
        let job_info = JobInfo {
            serial: self.serial,
            preemption_priority: priority,
            is_control: floor.is_some(),
            made_at: broadcaster.now,
            interval: SPEECH_INTERVAL,
            octets: size_of::<StoredPacket>() + bytes.len() + list_octets,
        };
        let packet = Arc::new(StoredPacket {
            job_info,
            recipients: recipients.clone(),
            bytes: SmallVec::from_slice(bytes),
            floor,
            arrived: broadcaster.out.arrived,
            shed: unicast_shed.clone(),
        });
        // Spread the members over the workers only when none of the call's fan-outs is waiting on
        // this worker, so that the packets to each member stay in order.
        if !*is_spread && is_large && !scheduler.has_fan_out_for(self.serial) {
            *is_spread = true;
        }
        if *is_spread {
            for (worker, share) in recipients.by_worker() {
                delivery.fan_out(worker, FanOut::new(packet.clone(), share));
            }
        } else {
            delivery.fan_out(delivery.worker, FanOut::new(packet, all_recipients));
        }
        Some(Ok(()))
    }

    fn floor_ssrcs(&self, floor: Floor) -> FloorSsrcs {
        FloorSsrcs {
            as_received: floor.app.ssrc(),
            own: self.own_ssrc(floor),
            server_keys: self.details.floor_keys_in.identities().collect(),
        }
    }
}
