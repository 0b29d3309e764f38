//! The cross-worker queues. A worker forwards each packet to the worker that owns its call or area, and receives the
//! packets that other workers forward to it.

use super::Worker;
use crate::clock::Nanos;
use crate::runtime::io::Device;

impl<D: Device> Worker<D> {
    pub(super) fn receive_from_workers(&mut self, now: Nanos) {
        for _ in 0..self.mailboxes[self.index].forwarded.receiver.len() {
            let Ok((sender, mut batch)) = self.mailboxes[self.index].forwarded.receiver.try_recv()
            else {
                break;
            };
            self.lockstep.extend(now);
            self.update_time_limits(now, true);
            let mut done = 0;
            while done < batch.datagram_count() {
                done += self.shard.receive_cross_worker_datagrams(now, &batch, done, &mut self.out);
                self.flush_full_buffers(now);
            }
            self.shard.receive_cross_worker_packets(now, &mut batch, &mut self.out);
            self.flush_full_buffers(now);
            batch.clear();
            // Return the empty batch for reuse. If the sender has enough spare batches, this one is dropped.
            let _ = self.mailboxes[sender].spare_batches.sender.try_send(batch);
        }
    }

    /// Forwards each non-empty batch to its worker. If that worker's queue is full, the batch stays here and keeps
    /// growing until the shard refuses more. Returns whether any batch had to stay.
    pub(super) fn forward_to_workers(&mut self, now: Nanos) -> bool {
        let mut any_queue_full = false;
        for (batch, to) in self.shard.outbox.iter_mut().zip(&*self.mailboxes) {
            let Some(first_arrival) = batch.first_arrival() else { continue };
            match to.forwarded.sender.try_send((self.index, std::mem::take(batch))) {
                Ok(()) => {
                    *batch = self.mailboxes[self.index]
                        .spare_batches
                        .receiver
                        .try_recv()
                        .unwrap_or_default()
                }
                Err(refused) => {
                    *batch = refused.into_inner().1;
                    any_queue_full = true;
                }
            }
            // Avoid waking a worker that is batching. That would make its batches small, and then this worker's too.
            let unix_time = self.clock.unix_time();
            let batching_until = to.batching_until();
            if unix_time < batching_until {
                self.lockstep.extend(now);
            }
            if !(unix_time..=first_arrival + self.batch_time).contains(&batching_until) {
                to.wake();
            }
        }
        any_queue_full
    }
}
