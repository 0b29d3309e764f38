//! Puts packets into the scheduler's queues, and later either handles them or, under overload,
//! sheds (drops) them.

use super::Shard;
use super::receive::{NO_CALL, PREFETCH_DISTANCE, PREFETCH_STEPS};
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::pipeline::call::{AreaStagePacket, Call, CallAddress, DroppedSpeech};
use crate::pipeline::scheduler::{Class, QueuedPacket, Scheduler, Stage};
use crate::pipeline::{Arrival, DropReason, Output};
use crate::subchannel::PreemptionPriority;
use crate::wire::rtp::{self, Rtp};
use smallvec::SmallVec;

impl Shard {
    /// Enables the scheduler. From then on, work may wait in queues, and the caller must run that
    /// work with [`Self::serve`].
    pub fn start_scheduling(&mut self) {
        self.scheduler = Some(Scheduler::default());
    }

    #[inline]
    pub fn has_waiting_work(&self) -> bool {
        self.scheduler.as_ref().is_some_and(|scheduler| !scheduler.is_empty())
    }

    #[inline]
    pub fn has_waiting(&self, class: Class) -> bool {
        self.scheduler.as_ref().is_some_and(|scheduler| scheduler.has_waiting(class))
    }

    /// Whether the unicast of non-emergency calls has to wait for packets that have not been
    /// broadcast yet.
    pub fn holds_back_unicast(&self) -> bool {
        self.scheduler.as_ref().is_some_and(Scheduler::holds_back_unicast)
    }

    /// Returns the ports that have received an emergency call's packets since this method was last
    /// called.
    pub fn take_emergency_ports(&mut self) -> impl Iterator<Item = Slot> {
        self.scheduler.iter_mut().flat_map(|scheduler| scheduler.emergency_ports.drain(..))
    }

    /// Runs waiting work of one class, until `out` is full or about `limit` datagrams have been
    /// generated. Returns the number of datagrams generated, plus one for each step that generated
    /// none.
    pub fn serve(&mut self, now: Nanos, class: Class, limit: usize, out: &mut Output) -> usize {
        let mut done = 0;
        while done < limit
            && !out.is_full()
            && let Some(scheduler) = self.scheduler.as_mut()
            && scheduler.has_waiting(class)
        {
            let before = out.packets.len();
            if matches!(class, Class::EmergencyUnicast | Class::Unicast) {
                let Self { counters, events, stale_before, .. } = self;
                scheduler.continue_fan_out(limit - done, *stale_before, out, counters, events);
            } else if let Some(packet) = scheduler.pop_unhandled() {
                self.prefetch_for_queued_packets(now);
                self.handle_queued_packet(now, &packet, out);
            }
            done += (out.packets.len() - before).max(1);
        }
        done
    }

    #[inline]
    fn prefetch_for_queued_packets(&self, now: Nanos) {
        if let Some(scheduler) = &self.scheduler {
            let upcoming_call = scheduler.upcoming_calls();
            // Subtract one, because the packet that is about to be handled has left the queue.
            let call_at =
                |step: usize| upcoming_call((PREFETCH_STEPS - step) * PREFETCH_DISTANCE - 1);
            self.prefetch_for_handling(now, call_at);
        }
    }

    /// Whether a packet must be queued instead of being handled immediately. While any packet is
    /// queued, later ones are queued too, so that a call's packets stay in order. An `arrived` of
    /// zero means unknown, and does not count as late.
    #[inline]
    pub(super) fn must_queue(&self, arrived: Nanos, out: &Output) -> bool {
        self.scheduler.as_ref().is_some_and(|scheduler| {
            out.packets.len() >= self.direct_limit
                || (1..self.late_before).contains(&arrived)
                || scheduler.has_waiting(Class::Broadcast)
                || scheduler.has_waiting(Class::EmergencyUnicast)
        })
    }

    /// Records `port` for [`Self::take_emergency_ports`] if the call in `slot` is an emergency.
    /// Call this after handling a datagram without queueing it.
    #[inline]
    pub(super) fn record_if_emergency(&mut self, slot: Slot, port: Slot) {
        if self.calls.get(slot).is_some_and(Call::is_emergency)
            && let Some(scheduler) = &mut self.scheduler
        {
            scheduler.record_emergency_port(port);
        }
    }

    pub(super) fn queue_datagram(&mut self, now: Nanos, slot: Slot, arrival: &Arrival) {
        let Some(call) = self.calls.get(slot) else {
            self.counters.dropped[DropReason::UnknownSender as usize] += 1;
            return;
        };
        let address = CallAddress { worker: self.worker, slot, serial: call.serial };
        let stage = Stage::Call(address, Arrival { bytes: &[], ..*arrival });
        self.queue(now, call.preemption_priority(), stage, arrival.bytes);
    }

    pub(super) fn queue_cross_worker_packet(&mut self, now: Nanos, packet: &AreaStagePacket) {
        let AreaStagePacket { conversation, serial, arrived, is_unicast_speech, bytes } = *packet;
        let priority =
            self.control.conversations.get(conversation).map(|found| found.preemption_priority());
        let stage = Stage::Area { conversation, serial, arrived, is_unicast_speech };
        self.queue(now, priority.unwrap_or_default(), stage, bytes);
    }

    #[inline]
    fn queue(&mut self, now: Nanos, priority: PreemptionPriority, stage: Stage, bytes: &[u8]) {
        let Some(scheduler) = &mut self.scheduler else { return };
        let is_speech = !rtp::is_rtcp(bytes);
        if is_speech {
            let is_suspended = scheduler.check_suspension(now, &stage, priority);
            if is_suspended {
                self.count_as_shed(now, &stage, bytes);
                return;
            }
        }
        let packet = QueuedPacket { stage, bytes: SmallVec::from_slice(bytes) };
        scheduler.push_unhandled(now, priority, packet);
        self.drain_shed_packets(now);
    }

    /// Handles a packet from the queue. The call or conversation may have been removed while the
    /// packet was waiting.
    fn handle_queued_packet(&mut self, now: Nanos, packet: &QueuedPacket, out: &mut Output) {
        let bytes = &packet.bytes[..];
        let is_control = rtp::is_rtcp(bytes);
        // A floor message may change the priority of the packets that are waiting behind it.
        let new_priority = match packet.stage {
            Stage::Call(CallAddress { slot, serial, .. }, arrival) => {
                let still_exists = self.calls.get(slot).is_some_and(|call| call.serial == serial);
                let slot = if still_exists { slot } else { NO_CALL };
                // `receive_for_call` counts the result itself.
                let _ = self.receive_for_call(slot, now, &Arrival { bytes, ..arrival }, out);
                (still_exists && is_control).then(|| self.calls[slot].preemption_priority())
            }
            Stage::Area { conversation, serial, arrived, is_unicast_speech } => {
                let packet =
                    AreaStagePacket { conversation, serial, arrived, is_unicast_speech, bytes };
                self.run_area_stage(now, &packet, out);
                if is_control {
                    self.control
                        .conversations
                        .get(conversation)
                        .map(|found| found.preemption_priority())
                } else {
                    None
                }
            }
        };
        if let Some(priority) = new_priority
            && let Some(scheduler) = &mut self.scheduler
        {
            scheduler.set_priority(&packet.stage, priority);
        }
    }

    /// Sheds the work that has waited too long, and generates an event if an overload starts or
    /// ends.
    pub(super) fn shed_overdue(&mut self, now: Nanos) {
        if let Some(scheduler) = &mut self.scheduler {
            scheduler.sweep(now, &mut self.counters);
        }
        self.drain_shed_packets(now);
        if let Some(scheduler) = &mut self.scheduler {
            scheduler.report_overload(now, self.worker, &mut self.events);
        }
    }

    /// Takes the packets that the scheduler has shed, and counts them.
    #[inline]
    fn drain_shed_packets(&mut self, now: Nanos) {
        while let Some(packet) = self.scheduler.as_mut().and_then(Scheduler::pop_shed) {
            self.count_as_shed(now, &packet.stage, &packet.bytes);
        }
    }

    fn add_shed_speech_to_bursts(&mut self, now: Nanos, stage: &Stage, ssrc: u32) {
        let reason = DropReason::Shed;
        // Counting generates no datagrams.
        let mut no_output = Output::default();
        match *stage {
            Stage::Call(CallAddress { slot, serial, .. }, arrival) => {
                no_output.arrived = arrival.at;
                let (calls, _, mut delivery) = self.borrow_for_call_stage(now, &mut no_output);
                if let Some(call) = calls.get(slot).filter(|call| call.serial == serial) {
                    call.drop_speech(ssrc, reason, &mut delivery);
                }
            }
            Stage::Area { conversation, serial, .. } => {
                let dropped = DroppedSpeech { conversation, serial, ssrc, reason };
                self.count_dropped_speech(now, dropped, &mut no_output);
            }
        }
    }

    fn count_as_shed(&mut self, now: Nanos, stage: &Stage, bytes: &[u8]) {
        let is_speech = !rtp::is_rtcp(bytes);
        if self.areas.bursts.is_some()
            && let Some(rtp) = Rtp::parse(bytes)
        {
            self.add_shed_speech_to_bursts(now, stage, rtp.ssrc());
        }
        let Some(scheduler) = &mut self.scheduler else { return };
        match *stage {
            Stage::Call(CallAddress { slot, serial, .. }, _) => {
                self.counters.dropped[DropReason::Shed as usize] += 1;
                if let Some(call) = self.calls.get_mut(slot).filter(|call| call.serial == serial) {
                    call.count_shed(is_speech);
                    scheduler.record_broadcast_shed(&call.details.name);
                }
            }
            Stage::Area { conversation, serial, .. } => {
                self.counters.handoff_lost += 1;
                let found = self.control.conversations.get(conversation);
                if let Some(conversation) = found.filter(|found| found.setup.serial == serial) {
                    conversation.setup.shared.count_shed();
                    scheduler.record_broadcast_shed(&conversation.setup.call);
                }
            }
        }
    }
}
