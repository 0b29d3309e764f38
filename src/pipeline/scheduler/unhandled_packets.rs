//! The packets that a worker has read but not yet handled.
//!
//! A *source* is what packets are queued for: either a call, or a conversation whose packets come
//! from another worker. It is not an RTP source. *Ordinary speech* is the RTP of a call that is not
//! an emergency. To *shed* a packet is to drop it because of overload.
//!
//! A queue per source costs several cache misses per packet. If every packet had that cost, a busy
//! worker that fell behind once would never catch up. So ordinary speech waits in one shared FIFO
//! per pre-emption priority. A source moves to its own queue in [`Queues`] only when it has to
//! overtake the other sources or fall behind them, or when its packets do not fit in the FIFO.

use super::queues::{BEHIND_AFTER, BURST_ENDS_AFTER, JobInfo, Queues};
use super::{QueuedPacket, SPEECH_INTERVAL, Stage};
use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::collections::{Slot, prefetch};
use crate::subchannel::{PreemptionPriority, Urgency};
use arrayvec::ArrayVec;
use std::collections::VecDeque;

/// A source with more packets than this in a shared FIFO is flooding, and moves to its own queue.
const MAX_FIFO_PACKETS_PER_SOURCE: usize = (BEHIND_AFTER / SPEECH_INTERVAL) as usize;
/// The maximum number of packets in all shared FIFOs. Together with [`MAX_FIFO_PACKET_LEN`], this
/// bounds the FIFOs' memory to about 24 MiB.
const MAX_PACKETS_IN_FIFOS: usize = 32_768;
/// A packet of more bytes than this goes to its source's own queue.
const MAX_FIFO_PACKET_LEN: usize = 512;
/// After a source's speech has been shed, the source is suspended for this long: its further speech
/// is shed on arrival.
const SUSPENDED_FOR: Nanos = 300 * MILLISECOND;
/// An expired suspension is extended if at least this many sources have packets in their own
/// queues.
const WAITING_SOURCES_TO_EXTEND_SUSPENSION: usize = 64;

/// One position in a shared FIFO.
struct Entry {
    /// `None` if the packet has moved to its source's own queue. The first entry of a FIFO always
    /// has a packet.
    packet: Option<QueuedPacket>,
    made_at: Nanos,
    /// The entry number of the previous packet from the same source.
    previous: u32,
}

/// The waiting ordinary speech of all sources with one pre-emption priority.
struct SharedFifo {
    preemption_priority: PreemptionPriority,
    entries: VecDeque<Entry>,
    /// The entry number of the first entry. Entries are numbered consecutively, with wrap-around.
    first_number: u32,
}

impl SharedFifo {
    fn remove_leading_empty_entries(&mut self) {
        while self.entries.pop_front_if(|entry| entry.packet.is_none()).is_some() {
            self.first_number = self.first_number.wrapping_add(1);
        }
    }
}

/// The queueing state of a call, or of a conversation whose packets come from another worker.
#[derive(Clone, Copy, Default)]
struct Source {
    last_packet_at: Nanos,
    /// The source's speech is shed on arrival until this time. Zero means that it is not suspended.
    suspended_until: Nanos,
    serial: u32,
    /// The entry number of the source's newest packet in the shared FIFO.
    newest: u32,
    preemption_priority: PreemptionPriority,
    packets_in_fifo: u8,
    /// Whether the source's newest packet was put in its own queue instead of a shared FIFO.
    uses_own_queue: bool,
    /// Whether speech from the source's current talk burst has been shed.
    has_lost_speech: bool,
}

/// Returns the index of a packet's source in [`UnhandledPackets::sources`]. Calls have the even
/// indexes, and conversations the odd ones.
fn source_index(stage: &Stage) -> usize {
    match *stage {
        Stage::Call(call, _) => 2 * call.slot as usize,
        Stage::Area { conversation, .. } => 2 * conversation as usize + 1,
    }
}

#[derive(Default)]
pub(super) struct UnhandledPackets {
    /// One shared FIFO per pre-emption priority, highest first.
    fifos: Vec<SharedFifo>,
    packets_in_fifos: usize,
    sources: Vec<Source>,
    /// The sources' own queues.
    queues: Queues<QueuedPacket>,
    /// When the empty shared FIFOs are next removed.
    next_cleanup: Nanos,
    /// The packets that have been shed, kept until the shard has counted them.
    pub shed: Vec<QueuedPacket>,
}

impl UnhandledPackets {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.packets_in_fifos == 0 && self.queues.is_empty()
    }

    #[inline]
    pub fn has_emergency(&self) -> bool {
        self.queues.next_precedence().is_some_and(|next| next.is_emergency)
    }

    /// Whether a packet is waiting, and the one to be served next belongs to a source that is not
    /// flooding.
    pub fn next_is_within_rate(&self) -> bool {
        self.next_fifo().is_some()
            || self.queues.next_precedence().is_some_and(|next| next.is_within_rate)
    }

    /// Returns true if a speech packet must be shed instead of being queued, because its source is
    /// suspended. Extends an expired suspension if too many sources still have packets in their own
    /// queues. Call this before [`Self::push`].
    #[inline]
    pub fn check_suspension(
        &mut self,
        now: Nanos,
        stage: &Stage,
        priority: PreemptionPriority,
    ) -> bool {
        let Some(source) = self.sources.get_mut(source_index(stage)) else { return false };
        if source.suspended_until == 0 || priority.urgency == Urgency::Emergency {
            return false;
        }
        // A suspension ends early with a new call in the slot, a new priority or a new talk burst.
        let still_applies = source.serial == stage.serial()
            && source.preemption_priority == priority
            && now < source.last_packet_at + BURST_ENDS_AFTER;
        if !still_applies {
            return false;
        }
        if now >= source.suspended_until {
            if self.queues.waiting_calls() < WAITING_SOURCES_TO_EXTEND_SUSPENSION {
                return false;
            }
            source.suspended_until = now + SUSPENDED_FOR;
        }
        source.last_packet_at = now;
        true
    }

    /// Queues a packet. During an overload, a talk burst that is new or has already lost speech is
    /// served after the intact bursts in progress.
    pub fn push(&mut self, job_info: JobInfo, packet: QueuedPacket, is_overloaded: bool) {
        let index = source_index(&packet.stage);
        let now = job_info.made_at;
        if index >= self.sources.len() {
            self.sources.resize(index + 1, Source::default());
        }
        if self.sources[index].serial != job_info.serial {
            // The slot has been reused, and its previous call or conversation may still have
            // packets waiting.
            self.move_to_own_queue(index);
            self.sources[index] = Source { serial: job_info.serial, ..Source::default() };
        }
        self.set_source_priority(index, job_info.preemption_priority);
        let source = &mut self.sources[index];
        let was_suspended = source.suspended_until != 0;
        source.suspended_until = 0;
        let starts_burst = now >= source.last_packet_at + BURST_ENDS_AFTER;
        source.has_lost_speech = !starts_burst && (source.has_lost_speech || was_suspended);
        source.last_packet_at = now;
        let is_ordinary =
            !job_info.is_control && job_info.preemption_priority.urgency != Urgency::Emergency;
        let fits_fifo = usize::from(source.packets_in_fifo) < MAX_FIFO_PACKETS_PER_SOURCE
            && packet.bytes.len() <= MAX_FIFO_PACKET_LEN
            && self.packets_in_fifos < MAX_PACKETS_IN_FIFOS;
        let must_wait_for_intact_bursts = is_overloaded && (starts_burst || source.has_lost_speech);
        let suits_fifo = is_ordinary && fits_fifo && !must_wait_for_intact_bursts;
        // The packet must not overtake the packets that are already in the source's own queue.
        if suits_fifo
            && (!source.uses_own_queue || self.queues.may_use_shared_fifo(job_info.serial, now))
        {
            source.uses_own_queue = false;
            self.push_to_fifo(index, now, packet);
        } else {
            self.move_to_own_queue(index);
            self.push_to_own_queue(index, job_info, packet);
        }
    }

    fn push_to_fifo(&mut self, index: usize, made_at: Nanos, packet: QueuedPacket) {
        let source = &mut self.sources[index];
        let fifo = get_or_insert_fifo(&mut self.fifos, source.preemption_priority);
        let number = fifo.first_number.wrapping_add(fifo.entries.len() as u32);
        fifo.entries.push_back(Entry { packet: Some(packet), made_at, previous: source.newest });
        source.newest = number;
        source.packets_in_fifo += 1;
        self.packets_in_fifos += 1;
    }

    fn push_to_own_queue(&mut self, index: usize, job_info: JobInfo, packet: QueuedPacket) {
        self.sources[index].uses_own_queue = true;
        self.queues.push(job_info, packet, &mut |shed| self.shed.push(shed));
    }

    /// Moves all of a source's packets from the shared FIFO to its own queue.
    fn move_to_own_queue(&mut self, index: usize) {
        let Source { preemption_priority: priority, packets_in_fifo: count, newest, .. } =
            self.sources[index];
        if count == 0 {
            return;
        }
        let fifo = get_or_insert_fifo(&mut self.fifos, priority);
        let mut newest_first = ArrayVec::<_, MAX_FIFO_PACKETS_PER_SOURCE>::new();
        let mut number = newest;
        for _ in 0..count {
            let entry = &mut fifo.entries[number.wrapping_sub(fifo.first_number) as usize];
            if let Some(packet) = entry.packet.take() {
                newest_first.push((entry.made_at, packet));
            }
            number = entry.previous;
        }
        fifo.remove_leading_empty_entries();
        self.sources[index].packets_in_fifo = 0;
        self.packets_in_fifos -= usize::from(count);
        for (made_at, packet) in newest_first.into_iter().rev() {
            self.push_to_own_queue(index, packet.job_info(priority, made_at), packet);
        }
    }

    /// Applies a new pre-emption priority to a source's waiting packets. Call this after handling a
    /// floor message, which may have changed the priority.
    pub fn set_priority(&mut self, stage: &Stage, priority: PreemptionPriority) {
        let index = source_index(stage);
        let serial = stage.serial();
        if self.sources[index].serial == serial {
            self.set_source_priority(index, priority);
        }
        self.queues.set_priority(serial, priority);
    }

    #[inline]
    fn set_source_priority(&mut self, index: usize, priority: PreemptionPriority) {
        if self.sources[index].preemption_priority != priority {
            self.move_to_own_queue(index);
            let source = &mut self.sources[index];
            source.preemption_priority = priority;
            source.suspended_until = 0;
            self.queues.set_priority(source.serial, priority);
        }
    }

    /// Returns the index of the shared FIFO that is served next, or `None` if the next packet, if
    /// any, is in a source's own queue. Among ordinary speech of equal priority, the FIFO goes
    /// first.
    #[inline]
    fn next_fifo(&self) -> Option<usize> {
        let index = self.fifos.iter().position(|fifo| !fifo.entries.is_empty())?;
        let priority = self.fifos[index].preemption_priority;
        let is_overtaken =
            self.queues.next_precedence().is_some_and(|next| next.precedes(priority));
        if is_overtaken { None } else { Some(index) }
    }

    pub fn pop(&mut self) -> Option<QueuedPacket> {
        let Some(index) = self.next_fifo() else { return self.queues.pop() };
        let fifo = &mut self.fifos[index];
        let packet = fifo.entries.front_mut()?.packet.take()?;
        fifo.remove_leading_empty_entries();
        self.sources[source_index(&packet.stage)].packets_in_fifo -= 1;
        self.packets_in_fifos -= 1;
        Some(packet)
    }

    /// Returns a look-up function for prefetching. Given `n`, it returns the call of the packet
    /// that is `n` places from the front of the next shared FIFO.
    #[inline]
    pub fn upcoming_calls(&self) -> impl Fn(usize) -> Option<Slot> {
        let entries = self.next_fifo().map(|index| &self.fifos[index].entries);
        move |places| {
            let entry = entries?.get(places)?;
            let packet = entry.packet.as_ref()?;
            match packet.stage {
                Stage::Call(call, _) => Some(call.slot),
                Stage::Area { .. } => None,
            }
        }
    }

    #[inline]
    pub fn prefetch_for_call(&self, call: Slot) {
        // This is the index that `source_index` returns for a call.
        if let Some(source) = self.sources.get(2 * call as usize) {
            prefetch(source, 1);
        }
    }

    /// Sheds the packets that have waited too long. Call this in every pass of the worker's event
    /// loop, and then drain [`Self::shed`].
    #[inline]
    pub fn sweep(&mut self, now: Nanos) {
        // Move each source that has an overdue packet to its own queue, so that the FIFO can keep
        // up with the remaining sources.
        for index in 0..self.fifos.len() {
            while let Some(Entry { packet: Some(first), made_at, .. }) =
                self.fifos[index].entries.front()
                && now >= made_at + BEHIND_AFTER
            {
                self.move_to_own_queue(source_index(&first.stage));
            }
        }
        self.queues.sweep(now, &mut |shed| {
            let source = &mut self.sources[source_index(&shed.stage)];
            if source.serial == shed.stage.serial() && source.packets_in_fifo == 0 {
                source.suspended_until = now + SUSPENDED_FOR;
            }
            self.shed.push(shed);
        });
        if now >= self.next_cleanup {
            self.next_cleanup = now + SECOND;
            self.fifos.retain(|fifo| !fifo.entries.is_empty());
        }
    }
}

/// Returns the shared FIFO for a priority, and creates it if there is none.
#[inline]
fn get_or_insert_fifo(
    fifos: &mut Vec<SharedFifo>,
    priority: PreemptionPriority,
) -> &mut SharedFifo {
    // The comparison is reversed because the highest priority comes first.
    let index = match fifos.binary_search_by(|fifo| priority.cmp(&fifo.preemption_priority)) {
        Ok(index) => index,
        Err(index) => {
            let empty = SharedFifo {
                preemption_priority: priority,
                entries: VecDeque::new(),
                first_number: 0,
            };
            fifos.insert(index, empty);
            index
        }
    };
    &mut fifos[index]
}

#[cfg(test)]
mod tests;
