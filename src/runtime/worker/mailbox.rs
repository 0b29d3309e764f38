//! The queues through which other threads reach a worker. Nothing here can block a worker.

use crate::clock::Nanos;
use crate::cluster::FencingToken;
use crate::collections::Slot;
use crate::config::Name;
use crate::pipeline::{
    BroadcastDrop, CallParts, CallStatus, Command, ConversationPage, CrossWorkerBatch, Snapshot,
    Status,
};
use crate::runtime::Tapped;
use crate::runtime::io::{NewSockets, SendingSockets, UnicastSockets};
use crate::threads::Unparker;
use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use hdrhistogram::Histogram;
use mio::Waker;
use std::net::{SocketAddr, UdpSocket};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst, fence};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

/// The most batches of forwarded packets that can be queued for one worker.
const CROSS_WORKER_QUEUE_LEN: usize = 64;

pub(crate) struct WorkerReport {
    pub status: Status,
    pub latency_us: Histogram<u64>,
    /// The number of datagrams that slow readers of taps have missed.
    pub tap_missed: u64,
}

pub(crate) enum Request {
    Apply {
        commands: Vec<Command>,
        sockets: Arc<NewSockets>,
        done: Sender<()>,
    },
    SetTiming {
        batch_us: u32,
        stale_ms: u32,
    },
    /// Releases an ephemeral port that the kernel chose for sending. The reply says whether the worker was using the
    /// port.
    ReleasePort(u16, Sender<bool>),
    /// Returns the worker's counters and bearers.
    Report(Sender<WorkerReport>),
    /// Returns the conversations in a range of slots. Asking for all at once would delay packets.
    ReportConversations {
        slots: Range<Slot>,
        with_idle: bool,
        reply: Sender<ConversationPage>,
    },
    ReportCall(CallParts, Sender<CallStatus>),
    /// Returns and resets the counts of packets that were not broadcast.
    TakeBroadcastDrops(Sender<Vec<BroadcastDrop>>),
    /// Adds a tap to a bearer. The request is ignored if the slot now has another bearer or another BM-SC.
    Tap {
        slot: Slot,
        name: Name,
        bmsc: SocketAddr,
        tap: tokio::sync::mpsc::Sender<Tapped>,
    },
    /// Processes the datagrams that have already arrived, and then stops reading.
    StopReading(Sender<()>),
    ResumeReading,
    /// Gives the worker its own socket for a port that another worker also reads.
    SharePort(Slot, Arc<UdpSocket>),
    /// Stops reading the sockets, sends the packets that the worker holds, and pauses the worker. The reply is true if
    /// the worker was already idle, with nothing to read or send.
    DrainAndPause(Sender<bool>),
    /// Returns the worker's sending sockets, for the new process in a take-over.
    LendSockets(Sender<SendingSockets>),
    Snapshot(Sender<Snapshot>),
    /// In a take-over, restores the old process's snapshot, and adopts that process's unicast sockets.
    Inherit(Arc<Snapshot>, UnicastSockets, Sender<()>),
    /// Restarts the shard's recording for the conversation log. `quarantine` is the remaining time of the subchannel
    /// quarantine that follows a crash of the host, or zero.
    EnableRecovery {
        quarantine: Duration,
    },
    /// Lets the worker send, for as long as the fencing token is valid.
    StartSending(FencingToken),
    /// Makes the worker discard all of its output from now on.
    Mute,
    /// Passes the talk bursts that are in progress to the history, as finished.
    FinishBursts(Sender<()>),
    /// Ends the worker. It replies once it has sent its last packet.
    Exit(Sender<()>),
}

pub(crate) struct Queue<T> {
    pub sender: Sender<T>,
    pub receiver: Receiver<T>,
}

impl<T> From<(Sender<T>, Receiver<T>)> for Queue<T> {
    fn from((sender, receiver): (Sender<T>, Receiver<T>)) -> Self {
        Self { sender, receiver }
    }
}

pub(crate) struct Mailbox {
    /// Unbounded, but stays short, because the senders of most requests wait for the reply.
    pub requests: Queue<Request>,
    /// The batches that other workers have forwarded, each with the index of the worker that forwarded it.
    pub forwarded: Queue<(usize, CrossWorkerBatch)>,
    /// This worker's batches, which other workers have emptied and returned for reuse.
    pub spare_batches: Queue<CrossWorkerBatch>,
    /// Incremented in each round, to show that the worker is alive.
    pub heartbeat: AtomicU64,
    pub thread: OnceLock<Unparker>,
    batching_until: AtomicU64,
    /// `None` for a device that waits by parking its thread.
    waker: Option<Waker>,
}

impl Mailbox {
    pub fn new(waker: Option<Waker>) -> Self {
        Self {
            requests: unbounded().into(),
            forwarded: bounded(CROSS_WORKER_QUEUE_LEN).into(),
            spare_batches: bounded(CROSS_WORKER_QUEUE_LEN).into(),
            heartbeat: AtomicU64::new(0),
            thread: OnceLock::new(),
            batching_until: AtomicU64::new(0),
            waker,
        }
    }

    pub fn send(&self, request: Request) {
        self.requests.sender.send(request).expect("the mailbox holds the receiver");
        self.wake();
    }

    /// Returns the Unix time at which the worker will check for forwarded packets without being woken. Zero means that
    /// it may have to be woken.
    pub fn batching_until(&self) -> Nanos {
        // This fence pairs with the one in `set_batching_until`: either the caller sees the zero, or the worker sees
        // the batch that the caller has just forwarded.
        fence(SeqCst);
        self.batching_until.load(SeqCst)
    }

    pub fn set_batching_until(&self, time: Nanos) {
        self.batching_until.store(time, SeqCst);
        fence(SeqCst);
    }

    /// Wakes the worker, whether it is waiting for packets or sleeping for batching.
    pub fn wake(&self) {
        // If this fails, the worker still wakes when its wait times out.
        if let Some(waker) = &self.waker {
            let _ = waker.wake();
        }
        if let Some(thread) = self.thread.get() {
            thread.unpark();
        }
    }
}
