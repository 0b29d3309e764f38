//! Passing packets to the worker that has their area, and taking those that others pass here.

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
            self.update_staleness();
            self.shard.receive_handoff(now, &handoff, &mut self.out);
            handoff.clear();
            // A sender with enough spares does without this one.
            let _ = self.mailboxes[sender].spares.sender.try_send(handoff);
            if self.out.is_full() {
                self.flush(now);
            }
        }
    }

    /// A batch that finds the queue full stays, and fills until the call stage refuses more. Tells
    /// whether there is such a batch.
    pub(super) fn send_handoffs(&mut self) -> bool {
        let mut some_wait = false;
        for (handoff, to) in
            self.shard.outbox.iter_mut().zip(&*self.mailboxes).filter(|pair| !pair.0.is_empty())
        {
            match to.handoffs.sender.try_send((self.index, std::mem::take(handoff))) {
                Ok(()) => {
                    *handoff =
                        self.mailboxes[self.index].spares.receiver.try_recv().unwrap_or_default()
                }
                Err(refused) => (*handoff, some_wait) = (refused.into_inner().1, true),
            }
            to.wake();
        }
        some_wait
    }
}
