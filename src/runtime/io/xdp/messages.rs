//! The messages between the workers and the XDP monitor thread. Nothing here can block a worker.

use super::frame::Path;
use super::switchover::UndrainedWorkers;
use crate::clock::Nanos;
use crate::runtime::io::sockets::Flow;
use crate::sys::xdp::Queue;
use crossbeam_channel::{Receiver, Sender};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

/// The AF_XDP queues that are assigned to one worker.
pub(super) struct WorkerQueues {
    pub queues: Vec<Queue>,
    /// Whether the worker can send on the first of its queues.
    pub can_send: bool,
}

/// A command from the monitor thread to a worker.
pub(super) enum ToWorker {
    /// The XDP program has been attached, and the worker must start using these queues.
    Attach(WorkerQueues),
    /// The XDP program has been detached, so no more frames arrive in the queues.
    Detach,
}

/// A worker's request for the path of a flow.
pub(super) struct PathQuery {
    pub worker: usize,
    pub flow: Flow,
    /// Whether the worker accepts a reply that covers a whole range of destinations.
    pub wants_range: bool,
    pub asked_at: Nanos,
}

pub(super) struct PathReply {
    pub query: PathQuery,
    /// `None` if the flow must be sent through the sockets.
    pub path: Option<Path>,
    /// The range of destinations for which the reply holds, if it holds for more than the flow's own. The
    /// addresses are numbers from [`super::route_ranges::number_of`].
    pub range: Option<RangeInclusive<u128>>,
    /// The value of [`MonitorChannels::network_version`] at the time of the lookup.
    pub network_version: u64,
}

/// One worker's counts of AF_XDP datagrams.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Counters {
    pub received: AtomicU64,
    pub sent: AtomicU64,
    /// Received datagrams with a wrong checksum or length, or for a port that has just closed.
    pub dropped: AtomicU64,
}

/// A worker's ends of the channels to and from the monitor thread.
pub(crate) struct MonitorChannels {
    pub(super) worker: usize,
    pub(super) commands: Receiver<ToWorker>,
    pub(super) queues_to_close: Sender<Vec<Queue>>,
    pub(super) queries: Sender<PathQuery>,
    pub(super) replies: Receiver<PathReply>,
    /// Incremented by each network change that may have invalidated a path.
    pub(super) network_version: Arc<AtomicU64>,
    pub(super) counters: Arc<Counters>,
    pub(super) undrained: UndrainedWorkers,
    pub(super) waker: Arc<mio::Waker>,
}

impl MonitorChannels {
    /// Passes queues to the monitor thread to close, because closing blocks in the kernel. The channel fails only if
    /// that thread has died, in which case the worker sends all packets through the sockets.
    pub(super) fn close(&self, queues: Vec<Queue>) {
        let _ = self.queues_to_close.send(queues);
        self.wake_monitor();
    }

    pub(super) fn wake_monitor(&self) {
        let _ = self.waker.wake();
    }
}
