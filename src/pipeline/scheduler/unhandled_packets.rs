//! The packets that a worker has read but not yet handled.
//!
//! A queue per call costs several cache misses per packet. If every packet had that cost, a busy
//! worker that fell behind once would never catch up. So ordinary speech waits in one shared FIFO,
//! called a lane, per pre-emption priority. A call moves to its own queue in [`Queues`] only when
//! it has to overtake the other calls or fall behind them.

use super::queues::{BEHIND_AFTER, BURST_ENDS_AFTER, JobInfo, Queues};
use super::{QueuedPacket, SPEECH_INTERVAL, Stage};
use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::collections::{Slot, prefetch};
use crate::subchannel::{PreemptionPriority, Urgency};
use arrayvec::ArrayVec;
use std::collections::VecDeque;

/// The maximum number of one call's packets in a lane. A call with more is flooding.
const MAX_IN_LANE: usize = (BEHIND_AFTER / SPEECH_INTERVAL) as usize;
/// The maximum number of packets in all lanes. Together with the packet length limit below, it
/// bounds their memory to about 24 MiB.
const MAX_IN_ALL_LANES: usize = 32_768;
const LONGEST_IN_LANE: usize = 512;
/// After a call's speech has been shed, the call is suspended for this long: its further speech is
/// shed on arrival.
const SUSPENDED_FOR: Nanos = 300 * MILLISECOND;
/// A call's suspension is extended if at least this many calls are waiting in the per-call queues
/// when it ends.
const MAX_RESUMING: usize = 64;

struct Entry {
    /// `None` if the packet has moved to its call's queue. The first entry of a lane always has a
    /// packet.
    packet: Option<QueuedPacket>,
    made_at: Nanos,
    /// The entry number of the previous packet from the same source.
    previous: u32,
}

struct Lane {
    preemption_priority: PreemptionPriority,
    entries: VecDeque<Entry>,
    /// The entry number of the first entry. Entries are numbered consecutively, with wrap-around.
    first_number: u32,
}

impl Lane {
    fn drop_moved_entries(&mut self) {
        while self.entries.pop_front_if(|entry| entry.packet.is_none()).is_some() {
            self.first_number = self.first_number.wrapping_add(1);
        }
    }
}

/// The queueing state of a call, or of a conversation whose packets come from another worker.
#[derive(Clone, Copy, Default)]
struct Source {
    last_packet: Nanos,
    /// The source's speech is shed on arrival until this time. Zero means that it is not suspended.
    suspended_until: Nanos,
    serial: u32,
    /// The entry number of the source's newest packet in its lane.
    newest: u32,
    preemption_priority: PreemptionPriority,
    in_lane: u8,
    /// Whether a packet has gone to the source's own queue since the last one that went to a lane.
    has_queued: bool,
    /// Whether speech from the source's current talk burst has been shed.
    has_lost_speech: bool,
}

/// Returns the index of a packet's source in [`UnhandledPackets::sources`].
fn source_of(stage: &Stage) -> usize {
    match *stage {
        Stage::Call(call, _) => 2 * call.slot as usize,
        Stage::Area { conversation, .. } => 2 * conversation as usize + 1,
    }
}

#[derive(Default)]
pub(super) struct UnhandledPackets {
    /// One lane per pre-emption priority, highest first.
    lanes: Vec<Lane>,
    /// The number of packets in all lanes.
    in_lanes: usize,
    sources: Vec<Source>,
    queues: Queues<QueuedPacket>,
    next_cleanup: Nanos,
    /// The packets that have been shed, kept until the shard has counted them.
    pub shed: Vec<QueuedPacket>,
}

impl UnhandledPackets {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.in_lanes == 0 && self.queues.is_empty()
    }

    #[inline]
    pub fn has_emergency(&self) -> bool {
        self.queues.first().is_some_and(|first| first.is_emergency)
    }

    /// Whether there is a next packet, and it belongs to a call that is not flooding.
    pub fn next_is_within_rate(&self) -> bool {
        self.next_lane().is_some() || self.queues.first().is_some_and(|first| first.is_within_rate)
    }

    /// Whether a speech packet must be shed instead of being queued. Call this before
    /// [`Self::push`].
    #[inline]
    pub fn refuses_speech(
        &mut self,
        now: Nanos,
        stage: &Stage,
        priority: PreemptionPriority,
    ) -> bool {
        let is_suspended = |source: &&mut Source| {
            source.suspended_until != 0
                && source.serial == stage.serial()
                && source.preemption_priority == priority
                && priority.urgency != Urgency::Emergency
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

    /// Queues a packet. During an overload, a talk burst that is new or has already lost speech is
    /// served after the intact bursts in progress.
    pub fn push(&mut self, job_info: JobInfo, packet: QueuedPacket, is_overloaded: bool) {
        let position = source_of(&packet.stage);
        let now = job_info.made_at;
        if position >= self.sources.len() {
            self.sources.resize(position + 1, Source::default());
        }
        if self.sources[position].serial != job_info.serial {
            self.move_to_queues(position);
            self.sources[position] = Source { serial: job_info.serial, ..Source::default() };
        }
        self.change_priority(position, job_info.preemption_priority);
        let source = &mut self.sources[position];
        let was_suspended = std::mem::take(&mut source.suspended_until) != 0;
        let starts_burst = now >= source.last_packet + BURST_ENDS_AFTER;
        source.has_lost_speech = !starts_burst && (source.has_lost_speech || was_suspended);
        source.last_packet = now;
        let is_ordinary =
            !job_info.is_control && job_info.preemption_priority.urgency != Urgency::Emergency;
        let fits_lane = usize::from(source.in_lane) < MAX_IN_LANE
            && packet.bytes.len() <= LONGEST_IN_LANE
            && self.in_lanes < MAX_IN_ALL_LANES;
        let may_use_lane = is_ordinary
            && fits_lane
            && !(is_overloaded && (starts_burst || source.has_lost_speech))
            && (!source.has_queued || self.queues.may_bypass(job_info.serial, now));
        if may_use_lane {
            source.has_queued = false;
            self.push_to_lane(position, now, packet);
        } else {
            self.move_to_queues(position);
            self.push_to_queues(position, job_info, packet);
        }
    }

    fn push_to_lane(&mut self, position: usize, made_at: Nanos, packet: QueuedPacket) {
        let source = &mut self.sources[position];
        let lane = lane_of(&mut self.lanes, source.preemption_priority);
        let number = lane.first_number.wrapping_add(lane.entries.len() as u32);
        lane.entries.push_back(Entry { packet: Some(packet), made_at, previous: source.newest });
        source.newest = number;
        source.in_lane += 1;
        self.in_lanes += 1;
    }

    fn push_to_queues(&mut self, position: usize, job_info: JobInfo, packet: QueuedPacket) {
        self.sources[position].has_queued = true;
        self.queues.push(job_info, packet, &mut |shed| self.shed.push(shed));
    }

    /// Moves all of a source's packets from its lane to its own queue.
    fn move_to_queues(&mut self, position: usize) {
        let Source { preemption_priority: priority, in_lane, newest, .. } = self.sources[position];
        if in_lane == 0 {
            return;
        }
        let lane = lane_of(&mut self.lanes, priority);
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
            self.push_to_queues(position, packet.job_info(priority, made_at), packet);
        }
    }

    /// Applies the pre-emption priority that a floor message has set to the packets that are
    /// waiting behind that message.
    pub fn set_priority(&mut self, stage: &Stage, priority: PreemptionPriority) {
        let position = source_of(stage);
        let serial = stage.serial();
        if self.sources[position].serial == serial {
            self.change_priority(position, priority);
        }
        self.queues.set_priority(serial, priority);
    }

    #[inline]
    fn change_priority(&mut self, position: usize, priority: PreemptionPriority) {
        if self.sources[position].preemption_priority != priority {
            self.move_to_queues(position);
            let source = &mut self.sources[position];
            source.preemption_priority = priority;
            source.suspended_until = 0;
            self.queues.set_priority(source.serial, priority);
        }
    }

    /// Returns the lane that has the next packet, or `None` if no lane does. A lane is served
    /// before the per-call queues of ordinary speech with the same pre-emption priority.
    #[inline]
    fn next_lane(&self) -> Option<usize> {
        let position = self.lanes.iter().position(|lane| !lane.entries.is_empty())?;
        let priority = self.lanes[position].preemption_priority;
        let is_passed = self.queues.first().is_some_and(|first| first.precedes(priority));
        (!is_passed).then_some(position)
    }

    pub fn pop(&mut self) -> Option<QueuedPacket> {
        let Some(position) = self.next_lane() else { return self.queues.pop() };
        let lane = &mut self.lanes[position];
        let packet = lane.entries.front_mut()?.packet.take()?;
        lane.drop_moved_entries();
        self.sources[source_of(&packet.stage)].in_lane -= 1;
        self.in_lanes -= 1;
        Some(packet)
    }

    /// Returns a function that maps a distance from the front of the next lane to the call of the
    /// packet there, for prefetching.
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

    /// Sheds the packets that have waited too long. Call this in every round, and then drain
    /// [`Self::shed`].
    #[inline]
    pub fn sweep(&mut self, now: Nanos) {
        // Move calls with overdue packets to their own queues, until the lane keeps up with the
        // remaining calls.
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
fn lane_of(lanes: &mut Vec<Lane>, priority: PreemptionPriority) -> &mut Lane {
    let position = lanes
        .binary_search_by(|lane| priority.cmp(&lane.preemption_priority))
        .unwrap_or_else(|position| {
            lanes.insert(
                position,
                Lane { preemption_priority: priority, entries: VecDeque::new(), first_number: 0 },
            );
            position
        });
    &mut lanes[position]
}

#[cfg(test)]
mod tests;
