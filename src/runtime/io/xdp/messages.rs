//! What passes between the workers and the keeper. Nothing here can make a worker wait.

use super::frame::Path;
use crate::clock::Nanos;
use crate::runtime::io::sockets::Flow;
use crate::sys::xdp::Queue;
use crossbeam_channel::{Receiver, Sender};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

pub(super) enum ToWorker {
    /// The worker's queues, and whether it can send on the first.
    Attach(Vec<Queue>, bool),
    /// The program is gone, so nothing more comes to the queues.
    Detach,
}

pub(super) enum ToKeeper {
    /// The driver takes no more frames.
    Stuck,
    /// Closing a queue has to wait for the kernel.
    Close(Vec<Queue>),
}

pub(super) struct Question {
    pub worker: usize,
    pub flow: Flow,
    pub asked_at: Nanos,
}

pub(super) struct Answer {
    pub question: Question,
    /// `None` if the flow is for the sockets.
    pub path: Option<Path>,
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
    pub(super) reports: Sender<ToKeeper>,
    pub(super) questions: Sender<Question>,
    pub(super) answers: Receiver<Answer>,
    /// Rises with each change that may have spoilt a path.
    pub(super) network_version: Arc<AtomicU64>,
    pub(super) counters: Arc<Counters>,
    pub(super) keeper: Arc<mio::Waker>,
}

impl Line {
    /// These fail only if the keeper has died, and the sockets then carry all that is sent.
    pub(super) fn report(&self, report: ToKeeper) {
        let _ = self.reports.send(report);
        self.wake_keeper();
    }

    pub(super) fn wake_keeper(&self) {
        let _ = self.keeper.wake();
    }
}
