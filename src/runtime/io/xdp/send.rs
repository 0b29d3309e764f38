//! Taking packets from the sockets' queues into a worker's transmit ring.

use super::frame::Path;
use super::messages::Line;
use super::paths::Paths;
use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::collections::{Slot, prefetch};
use crate::pipeline::{Feedback, Loss, Output};
use crate::runtime::io::sockets::{Bypass, Flow, Taken};
use crate::sys::xdp::Queue;
use crate::wire::ip;
use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;

/// After the driver has refused a bearer's frames. The stack has a queue, and the sockets know what
/// to keep when that is full.
const REST: Nanos = 10 * SECOND;
/// A ring that stands still for this long is given up, so that its frames never leave late.
const STUCK_AFTER: Nanos = 200 * MILLISECOND;
/// Linux lowers no path's MTU below these. Only a bearer's socket tells at once when it is lowered.
const SURE_MTU: [usize; 2] = [552, 1280];

/// Frames in a row that the driver has yet to take.
struct Run {
    /// `None` for unicast.
    bearer: Option<Slot>,
    frames: u64,
    /// [`Queue::pushed`] after them.
    end: u64,
}

#[derive(Default)]
pub(super) struct Transmitter {
    pub paths: Paths,
    waiting: VecDeque<Run>,
    /// [`Queue::taken`], and since when it has been that while frames wait.
    progress: (u64, Nanos),
    unicast_rests_until: Nanos,
    losses: Vec<Feedback>,
}

fn loss(bearer: Option<Slot>, why: Loss, frames: usize) -> Feedback {
    bearer.map_or(Feedback::UnicastLost(frames), |bearer| Feedback::Lost(bearer, why, frames))
}

impl Transmitter {
    pub fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub fn start_round<'a>(
        &'a mut self,
        now: Nanos,
        queue: &'a mut Queue,
        line: &'a Line,
    ) -> Round<'a> {
        self.paths.update(now, line);
        let pushed = queue.pushed();
        let mut round =
            Round { now, queue, line, transmitter: self, in_runs: pushed, first: pushed };
        if let Some(bearer) = round.transmitter.waiting.front().map(|run| run.bearer) {
            let dropped = round.send();
            round.lose(bearer, dropped);
        }
        round
    }

    /// The ring is not used any more.
    pub fn give_up(&mut self, feedback: &mut Vec<Feedback>) {
        let taken = self.progress.0;
        for Run { bearer, frames, end } in self.waiting.drain(..) {
            feedback.push(loss(bearer, Loss::SendFailed, frames.min(end - taken) as usize));
        }
        *self = Self::default();
    }

    /// The slot may go to another bearer.
    pub fn forget_bearer(&mut self, bearer: Slot) {
        self.waiting.retain(|run| run.bearer != Some(bearer));
    }
}

/// One call of [`crate::runtime::io::Device::send`].
pub(super) struct Round<'a> {
    now: Nanos,
    queue: &'a mut Queue,
    line: &'a Line,
    transmitter: &'a mut Transmitter,
    /// [`Queue::pushed`] at the end of the last run, and at the start of the round.
    in_runs: u64,
    first: u64,
}

impl Round<'_> {
    /// Tells whether the ring is stuck.
    pub fn finish(mut self, feedback: &mut Vec<Feedback>) -> bool {
        let dropped = self.end_run(None);
        self.lose(None, dropped);
        if self.queue.is_zero_copy() && self.queue.pushed() > self.first {
            self.send();
        }
        let Transmitter { paths, waiting, progress, losses, .. } = self.transmitter;
        if self.queue.pushed() > self.first {
            self.line.counters.sent.fetch_add(self.queue.pushed() - self.first, Relaxed);
        }
        paths.finish(self.line);
        feedback.append(losses);
        // A ring that was empty has not been waiting.
        if waiting.is_empty() || progress.0 != self.queue.taken() || progress.0 == self.first {
            *progress = (self.queue.taken(), self.now);
        }
        self.now >= progress.1 + STUCK_AFTER
    }

    /// Tells how many frames the driver dropped.
    fn send(&mut self) -> usize {
        let dropped = self.queue.send();
        let taken = self.queue.taken();
        while self.transmitter.waiting.pop_front_if(|run| run.end <= taken).is_some() {}
        dropped
    }

    /// In copy mode a run is sent by itself, since the kernel tells only how many frames it dropped.
    fn end_run(&mut self, bearer: Option<Slot>) -> usize {
        let end = self.queue.pushed();
        let frames = end - std::mem::replace(&mut self.in_runs, end);
        if frames == 0 {
            return 0;
        }
        self.transmitter.waiting.push_back(Run { bearer, frames, end });
        if self.queue.is_zero_copy() { 0 } else { self.send() }
    }

    fn lose(&mut self, bearer: Option<Slot>, frames: usize) {
        if frames > 0 {
            self.transmitter.losses.push(loss(bearer, Loss::QueueFull, frames));
            if bearer.is_none() {
                self.transmitter.unicast_rests_until = self.now + REST;
            }
        }
    }

    /// In copy mode, nothing queues up behind a run that the driver had no room for.
    fn can_take(&mut self, frames: usize) -> bool {
        (self.queue.is_zero_copy() || !self.transmitter.has_waiting())
            && self.queue.has_room(frames)
    }

    #[inline]
    fn push(&mut self, path: &Path, payload: &[u8]) -> bool {
        self.queue.push(&path.headers(payload), payload)
    }
}

impl Bypass for Round<'_> {
    fn take_for_bearer(
        &mut self,
        bearer: Slot,
        flow: Flow,
        out: &Output,
        queue: &[u32],
        socket_has_sent_all: &mut dyn FnMut() -> bool,
    ) -> Taken {
        let mut taken = Taken::default();
        let Some(path) = self.transmitter.paths.get(self.now, flow, self.line) else {
            return taken;
        };
        let (packet, longest) = (|at: &u32| &out.packets[*at as usize], path.longest_payload());
        if queue.iter().any(|at| usize::from(packet(at).len) > longest) || !socket_has_sent_all() {
            return taken;
        }
        // The kernel's work for the last bearer has pushed them out of the cache.
        queue
            .iter()
            .filter_map(|at| out.payload(packet(at)).first())
            .for_each(|it| prefetch(it, 2));
        // Control is a run of its own, so that the socket can send it again if it is dropped.
        for run in queue.chunk_by(|a, b| packet(a).media.is_some() && packet(b).media.is_some()) {
            if !self.can_take(run.len()) {
                break;
            }
            let pushed = run.iter().filter(|at| self.push(&path, out.payload(packet(at)))).count();
            let lost = self.end_run(Some(bearer)) + run.len() - pushed;
            if lost < run.len() {
                taken.packets += run.len();
                self.lose(Some(bearer), lost);
            }
            if lost > 0 {
                self.transmitter.paths.rest(flow, self.now + REST);
                taken.met_a_full_queue = true;
                break;
            }
        }
        taken
    }

    fn still_has_some_of(&self, bearer: Slot) -> bool {
        self.transmitter.waiting.iter().any(|run| run.bearer == Some(bearer))
    }

    fn take_for_member(&mut self, flow: Flow, payload: &[u8]) -> bool {
        let Some(path) = self.transmitter.paths.get(self.now, flow, self.line) else {
            return false;
        };
        let mtu = path.mtu.min(SURE_MTU[usize::from(path.source.is_ipv6())]);
        if !self.queue.has_room(1) {
            let dropped = self.end_run(None);
            self.lose(None, dropped);
        }
        let is_taken = ip::header_len(path.source.ip()) + payload.len() <= mtu
            && self.now >= self.transmitter.unicast_rests_until
            && self.can_take(1)
            && self.push(&path, payload);
        if !is_taken {
            // The member's next packets must not pass this one.
            self.transmitter.paths.rest(flow, self.now + SECOND);
        }
        is_taken
    }
}
