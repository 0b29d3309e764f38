//! The cross-worker queues. A worker forwards each packet to the worker that owns the packet's call or area, and
//! receives the packets that other workers forward.

use super::Worker;
use crate::clock::Nanos;
use crate::runtime::io::Device;

impl<D: Device> Worker<D> {
    /// Processes the batches that are queued now. Batches that arrive meanwhile wait until this function next runs,
    /// which keeps the round bounded.
    pub(super) fn receive_from_workers(&mut self, now: Nanos) {
        for _ in 0..self.mailboxes[self.index].forwarded.receiver.len() {
            let Ok((sender, mut batch)) = self.mailboxes[self.index].forwarded.receiver.try_recv()
            else {
                break;
            };
            self.lockstep.extend(now);
            let is_shared_buffer = true;
            self.update_time_limits(now, is_shared_buffer);
            let mut done = 0;
            while done < batch.datagram_count() {
                done += self.shard.receive_cross_worker_datagrams(now, &batch, done, &mut self.out);
                self.flush_full_buffers(now);
            }
            self.shard.receive_cross_worker_fan_outs_and_packets(now, &mut batch, &mut self.out);
            self.flush_full_buffers(now);
            batch.clear();
            // Return the empty batch for reuse. If the sending worker has enough spare batches, this one is dropped.
            let _ = self.mailboxes[sender].spare_batches.sender.try_send(batch);
        }
    }

    /// Forwards each non-empty batch to its worker. If that worker's queue is full, the batch stays here and keeps
    /// growing until the shard refuses more. Returns whether any batch had to stay.
    pub(super) fn forward_to_workers(&mut self, now: Nanos) -> bool {
        let mut any_queue_full = false;
        for (batch, destination) in self.shard.outbox.iter_mut().zip(&*self.mailboxes) {
            let Some(first_arrival) = batch.first_arrival() else { continue };
            let outgoing = std::mem::take(batch);
            match destination.forwarded.sender.try_send((self.index, outgoing)) {
                Ok(()) => {
                    let spare_batches = &self.mailboxes[self.index].spare_batches;
                    *batch = spare_batches.receiver.try_recv().unwrap_or_default();
                }
                Err(refused) => {
                    let (_, unsent) = refused.into_inner();
                    *batch = unsent;
                    any_queue_full = true;
                }
            }
            // Do not wake the destination if it will end its batching sleep within `batch_us` of the batch's first
            // arrival. An early wake-up would make the destination's batches small, and then this worker's too.
            let unix_time = self.clock.unix_time();
            let batching_until = destination.batching_until();
            if unix_time < batching_until {
                self.lockstep.extend(now);
            }
            let deadline = first_arrival + self.batch_time;
            let wakes_in_time = (unix_time..=deadline).contains(&batching_until);
            if !wakes_in_time {
                destination.wake();
            }
        }
        any_queue_full
    }
}
