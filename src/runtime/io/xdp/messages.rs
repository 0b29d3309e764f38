//! What passes between the workers and the keeper. Nothing here can make a worker wait.

use super::frame::Path;
use crate::clock::Nanos;
use crate::runtime::io::sockets::Flow;
use crate::sys::xdp::Queue;
use crossbeam_channel::{Receiver, Sender};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

pub(super) enum ToWorker {
    /// The worker's queues, and whether it can send on the first.
    Attach(Vec<Queue>, bool),
    /// The program is gone, so nothing more comes to the queues.
    Detach,
}

pub(super) struct Question {
    pub worker: usize,
    pub flow: Flow,
    /// Whether an answer for a whole range of destinations will do.
    pub wants_range: bool,
    pub asked_at: Nanos,
}

pub(super) struct Answer {
    pub question: Question,
    /// `None` if the flow is for the sockets.
    pub path: Option<Path>,
    /// The destinations that the answer holds for, if it holds for more than the flow's.
    pub range: Option<RangeInclusive<u128>>,
    pub network_version: u64,
}

/// Datagrams, of one worker.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Counters {
    pub received: AtomicU64,
    pub sent: AtomicU64,
    /// For a wrong checksum or length, or a port that has just closed.
    pub dropped: AtomicU64,
}

/// A worker's end.
pub(crate) struct Line {
    pub(super) worker: usize,
    pub(super) orders: Receiver<ToWorker>,
    pub(super) queues_to_close: Sender<Vec<Queue>>,
    pub(super) questions: Sender<Question>,
    pub(super) answers: Receiver<Answer>,
    /// Rises with each change that may have spoilt a path.
    pub(super) network_version: Arc<AtomicU64>,
    pub(super) counters: Arc<Counters>,
    pub(super) keeper: Arc<mio::Waker>,
}

impl Line {
    /// Closing a queue has to wait for the kernel, so the keeper does it. Sending to the keeper fails
    /// only if it has died, and the sockets then carry all that is sent.
    pub(super) fn close(&self, queues: Vec<Queue>) {
        let _ = self.queues_to_close.send(queues);
        self.wake_keeper();
    }

    pub(super) fn wake_keeper(&self) {
        let _ = self.keeper.wake();
    }
}
