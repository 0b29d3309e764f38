//! Passing packets to the worker that has their call or area, and taking those that others pass here.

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
            // A sender with enough spares does without this one.
            let _ = self.mailboxes[sender].spares.sender.try_send(handoff);
        }
    }

    /// A batch that finds the queue full stays, and fills until the shard refuses more. Tells
    /// whether there is such a batch.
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
            // Waking a worker that gathers would make its batches small, and then ours.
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
