//! The packets that a worker has read and not yet handled.
//!
//! A queue for each call costs several cache misses per packet. If every packet paid that, a busy
//! worker that fell behind once would never catch up. So ordinary speech waits in one first-in,
//! first-out lane for each rank, and a call moves to [`Queues`] only when it has to pass the others
//! or fall behind them.

use super::queues::{BEHIND_AFTER, BURST_ENDS_AFTER, Queues, Ticket};
use super::{SPEECH_INTERVAL, Stage, Unhandled};
use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::collections::{Slot, prefetch};
use crate::subchannel::{Rank, Urgency};
use arrayvec::ArrayVec;
use std::collections::VecDeque;

/// A call with more packets than this in a lane is flooding.
const MAX_IN_LANE: usize = (BEHIND_AFTER / SPEECH_INTERVAL) as usize;
/// These two bound the memory of all lanes together to about 24 MiB.
const MAX_IN_ALL_LANES: usize = 32_768;
const LONGEST_IN_LANE: usize = 512;
/// After a call has lost speech, its further speech is shed on arrival for this long.
const SUSPENDED_FOR: Nanos = 300 * MILLISECOND;
/// A call's suspension is renewed if this many calls are waiting in the queues when it ends.
const MAX_RESUMING: usize = 64;

struct Entry {
    /// `None` if it has moved to the queues. The first entry of a lane always has a packet.
    packet: Option<Unhandled>,
    made_at: Nanos,
    /// The number of the same source's previous entry.
    previous: u32,
}

struct Lane {
    rank: Rank,
    entries: VecDeque<Entry>,
    /// Entries are numbered in turn, and the numbers wrap.
    first_number: u32,
}

impl Lane {
    fn drop_moved_entries(&mut self) {
        while self.entries.pop_front_if(|entry| entry.packet.is_none()).is_some() {
            self.first_number = self.first_number.wrapping_add(1);
        }
    }
}

/// A call, or a conversation whose packets come from another worker.
#[derive(Clone, Copy, Default)]
struct Source {
    last_packet: Nanos,
    /// Until then its speech is shed on arrival. Zero means that it is not suspended.
    suspended_until: Nanos,
    serial: u32,
    /// The number of its newest entry in the lane of its rank.
    newest: u32,
    rank: Rank,
    in_lane: u8,
    /// Whether a packet has gone to the queues since the last one that went to a lane.
    has_queued: bool,
    /// Whether its present talk burst has lost speech.
    is_damaged: bool,
}

/// The position of a packet's source in [`Backlog::sources`].
fn source_of(stage: &Stage) -> usize {
    match *stage {
        Stage::Call(call, _) => 2 * call.slot as usize,
        Stage::Area { conversation, .. } => 2 * conversation as usize + 1,
    }
}

#[derive(Default)]
pub(super) struct Backlog {
    /// Highest rank first.
    lanes: Vec<Lane>,
    /// The entries of all lanes that have a packet.
    in_lanes: usize,
    sources: Vec<Source>,
    queues: Queues<Unhandled>,
    next_cleanup: Nanos,
    /// What has been shed, until the shard has counted it.
    pub shed: Vec<Unhandled>,
}

impl Backlog {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.in_lanes == 0 && self.queues.is_empty()
    }

    #[inline]
    pub fn has_emergency(&self) -> bool {
        self.queues.first().is_some_and(|first| first.is_emergency)
    }

    /// Whether the next packet is from a call that is not flooding.
    pub fn next_keeps_pace(&self) -> bool {
        self.next_lane().is_some() || self.queues.first().is_some_and(|first| first.keeps_pace)
    }

    /// Whether a packet of speech is to be shed without being queued. Ask this before [`Self::push`].
    #[inline]
    pub fn refuses_speech(&mut self, now: Nanos, stage: &Stage, rank: Rank) -> bool {
        let is_suspended = |source: &&mut Source| {
            source.suspended_until != 0
                && source.serial == stage.serial()
                && source.rank == rank
                && rank.urgency != Urgency::Emergency
                && now < source.last_packet + BURST_ENDS_AFTER
        };
        let Some(source) = self.sources.get_mut(source_of(stage)).filter(is_suspended) else {
            return false;
        };
        if now >= source.suspended_until {
            if self.queues.waiting_calls() < MAX_RESUMING {
                return false;
            }
            source.suspended_until = now + SUSPENDED_FOR;
        }
        source.last_packet = now;
        true
    }

    /// During an overload, a new or damaged talk burst goes behind those that are under way.
    pub fn push(&mut self, ticket: Ticket, packet: Unhandled, is_overloaded: bool) {
        let (position, now) = (source_of(&packet.stage), ticket.made_at);
        if position >= self.sources.len() {
            self.sources.resize(position + 1, Source::default());
        }
        if self.sources[position].serial != ticket.serial {
            self.move_to_queues(position);
            self.sources[position] = Source { serial: ticket.serial, ..Source::default() };
        }
        self.change_rank(position, ticket.rank);
        let source = &mut self.sources[position];
        let was_suspended = std::mem::take(&mut source.suspended_until) != 0;
        let starts_burst = now >= source.last_packet + BURST_ENDS_AFTER;
        source.is_damaged = !starts_burst && (source.is_damaged || was_suspended);
        source.last_packet = now;
        let is_ordinary = !ticket.is_control && ticket.rank.urgency != Urgency::Emergency;
        let fits_lane = usize::from(source.in_lane) < MAX_IN_LANE
            && packet.bytes.len() <= LONGEST_IN_LANE
            && self.in_lanes < MAX_IN_ALL_LANES;
        let may_use_lane = is_ordinary
            && fits_lane
            && !(is_overloaded && (starts_burst || source.is_damaged))
            && (!source.has_queued || self.queues.may_bypass(ticket.serial, now));
        if may_use_lane {
            source.has_queued = false;
            self.push_to_lane(position, now, packet);
        } else {
            self.move_to_queues(position);
            self.push_to_queues(position, ticket, packet);
        }
    }

    fn push_to_lane(&mut self, position: usize, made_at: Nanos, packet: Unhandled) {
        let source = &mut self.sources[position];
        let lane = lane_of(&mut self.lanes, source.rank);
        let number = lane.first_number.wrapping_add(lane.entries.len() as u32);
        lane.entries.push_back(Entry { packet: Some(packet), made_at, previous: source.newest });
        source.newest = number;
        source.in_lane += 1;
        self.in_lanes += 1;
    }

    fn push_to_queues(&mut self, position: usize, ticket: Ticket, packet: Unhandled) {
        self.sources[position].has_queued = true;
        self.queues.push(ticket, packet, &mut |shed| self.shed.push(shed));
    }

    /// Takes all of a source's packets out of its lane.
    fn move_to_queues(&mut self, position: usize) {
        let Source { rank, in_lane, newest, .. } = self.sources[position];
        if in_lane == 0 {
            return;
        }
        let lane = lane_of(&mut self.lanes, rank);
        let mut newest_first = ArrayVec::<_, MAX_IN_LANE>::new();
        let mut number = newest;
        for _ in 0..in_lane {
            let entry = &mut lane.entries[number.wrapping_sub(lane.first_number) as usize];
            newest_first.extend(entry.packet.take().map(|packet| (entry.made_at, packet)));
            number = entry.previous;
        }
        lane.drop_moved_entries();
        self.sources[position].in_lane = 0;
        self.in_lanes -= usize::from(in_lane);
        for (made_at, packet) in newest_first.into_iter().rev() {
            self.push_to_queues(position, packet.ticket(rank, made_at), packet);
        }
    }

    /// Applies the rank that a floor message has given to the packets that wait behind it.
    pub fn set_rank(&mut self, stage: &Stage, rank: Rank) {
        let (position, serial) = (source_of(stage), stage.serial());
        if self.sources[position].serial == serial {
            self.change_rank(position, rank);
        }
        self.queues.set_rank(serial, rank);
    }

    #[inline]
    fn change_rank(&mut self, position: usize, rank: Rank) {
        if self.sources[position].rank != rank {
            self.move_to_queues(position);
            let source = &mut self.sources[position];
            source.rank = rank;
            source.suspended_until = 0;
            self.queues.set_rank(source.serial, rank);
        }
    }

    /// The lane that has the next packet, unless the queues have it. A lane goes ahead of the calls
    /// of its rank that have left it.
    #[inline]
    fn next_lane(&self) -> Option<usize> {
        let position = self.lanes.iter().position(|lane| !lane.entries.is_empty())?;
        let rank = self.lanes[position].rank;
        let is_passed = self.queues.first().is_some_and(|first| first.outranks(rank));
        (!is_passed).then_some(position)
    }

    pub fn pop(&mut self) -> Option<Unhandled> {
        let Some(position) = self.next_lane() else { return self.queues.pop() };
        let lane = &mut self.lanes[position];
        let packet = lane.entries.front_mut()?.packet.take()?;
        lane.drop_moved_entries();
        self.sources[source_of(&packet.stage)].in_lane -= 1;
        self.in_lanes -= 1;
        Some(packet)
    }

    /// Returns a function that gives the call of the packet that is so many places from the front,
    /// for loading its state ahead.
    #[inline]
    pub fn upcoming_calls(&self) -> impl Fn(usize) -> Option<Slot> {
        let entries = self.next_lane().map(|position| &self.lanes[position].entries);
        move |places| match entries?.get(places)?.packet.as_ref()?.stage {
            Stage::Call(call, _) => Some(call.slot),
            Stage::Area { .. } => None,
        }
    }

    #[inline]
    pub fn prefetch_for_call(&self, call: Slot) {
        if let Some(source) = self.sources.get(2 * call as usize) {
            prefetch(source, 1);
        }
    }

    /// Call this in every round, and then take [`Self::shed`].
    #[inline]
    pub fn sweep(&mut self, now: Nanos) {
        // The calls whose packets are overdue leave, until the lane keeps up with the rest.
        for lane in 0..self.lanes.len() {
            while let Some(Entry { packet: Some(first), made_at, .. }) =
                self.lanes[lane].entries.front()
                && now >= made_at + BEHIND_AFTER
            {
                self.move_to_queues(source_of(&first.stage));
            }
        }
        self.queues.sweep(now, &mut |shed| {
            let source = &mut self.sources[source_of(&shed.stage)];
            if source.serial == shed.stage.serial() && source.in_lane == 0 {
                source.suspended_until = now + SUSPENDED_FOR;
            }
            self.shed.push(shed);
        });
        if now >= self.next_cleanup {
            self.next_cleanup = now + SECOND;
            self.lanes.retain(|lane| !lane.entries.is_empty());
        }
    }
}

#[inline]
fn lane_of(lanes: &mut Vec<Lane>, rank: Rank) -> &mut Lane {
    let position = lanes.binary_search_by(|lane| rank.cmp(&lane.rank)).unwrap_or_else(|position| {
        lanes.insert(position, Lane { rank, entries: VecDeque::new(), first_number: 0 });
        position
    });
    &mut lanes[position]
}

#[cfg(test)]
mod tests;
