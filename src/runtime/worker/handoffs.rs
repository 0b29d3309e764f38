//! The cross-worker queues. A worker forwards each packet to the worker that owns its call or area, and receives the
//! packets that other workers forward to it.

use super::Worker;
use crate::clock::Nanos;
use crate::runtime::io::Device;

impl<D: Device> Worker<D> {
    pub(super) fn take_handoffs(&mut self, now: Nanos) {
        for _ in 0..self.mailboxes[self.index].handoffs.receiver.len() {
            let Ok((sender, mut handoff)) = self.mailboxes[self.index].handoffs.receiver.try_recv()
            else {
                break;
            };
            self.step.keep(now);
            self.update_time_limits(now, true);
            let mut done = 0;
            while done < handoff.datagram_count() {
                done += self.shard.receive_some_handed(now, &handoff, done, &mut self.out);
                self.pass_on_what_is_full(now);
            }
            self.shard.receive_handed_packets(now, &mut handoff, &mut self.out);
            self.pass_on_what_is_full(now);
            handoff.clear();
            // Return the empty batch for reuse. If the sender has enough spare batches, this one is dropped.
            let _ = self.mailboxes[sender].spares.sender.try_send(handoff);
        }
    }

    /// Forwards each non-empty batch to its worker. If that worker's queue is full, the batch stays here and keeps
    /// growing until the shard refuses more. Returns whether any batch had to stay.
    pub(super) fn send_handoffs(&mut self, now: Nanos) -> bool {
        let mut some_wait = false;
        for (handoff, to) in self.shard.outbox.iter_mut().zip(&*self.mailboxes) {
            let Some(first_arrival) = handoff.first_arrival() else { continue };
            match to.handoffs.sender.try_send((self.index, std::mem::take(handoff))) {
                Ok(()) => {
                    *handoff =
                        self.mailboxes[self.index].spares.receiver.try_recv().unwrap_or_default()
                }
                Err(refused) => (*handoff, some_wait) = (refused.into_inner().1, true),
            }
            // Avoid waking a worker that is batching. That would make its batches small, and then this worker's too.
            let (unix_time, gathers_until) = (self.clock.unix_time(), to.gathers_until());
            if unix_time < gathers_until {
                self.step.keep(now);
            }
            if !(unix_time..=first_arrival + self.batch_time).contains(&gathers_until) {
                to.wake();
            }
        }
        some_wait
    }
}
