//! How others reach a worker. Nothing here can make a worker wait.

use crate::clock::Nanos;
use crate::cluster::FencingToken;
use crate::collections::Slot;
use crate::config::Name;
use crate::pipeline::{CallParts, CallStatus, Command, Handoff, Miss, Snapshot, Status};
use crate::runtime::Tapped;
use crate::runtime::io::{NewSockets, SendingSockets, UnicastSockets};
use crate::threads::Unparker;
use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use hdrhistogram::Histogram;
use mio::Waker;
use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst, fence};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

/// Batches on their way to one worker.
const HANDOFFS: usize = 64;

pub(crate) struct WorkerReport {
    pub status: Status,
    pub latency_us: Histogram<u64>,
    pub tap_missed: u64,
}

pub(crate) enum Request {
    Apply {
        commands: Vec<Command>,
        sockets: Arc<NewSockets>,
        done: Sender<()>,
    },
    Tune {
        batch_us: u32,
        stale_ms: u32,
    },
    /// Gives up a port that the kernel chose for sending, and tells whether it had it.
    Vacate(u16, Sender<bool>),
    Report {
        with_conversations: bool,
        reply: Sender<WorkerReport>,
    },
    ReportCall(CallParts, Sender<CallStatus>),
    TakeMisses(Sender<Vec<Miss>>),
    /// It is dropped unless the slot still has that bearer, with that BM-SC.
    Tap {
        slot: Slot,
        name: Name,
        bmsc: SocketAddr,
        tap: tokio::sync::mpsc::Sender<Tapped>,
    },
    /// Reads what has arrived, hands it on, and from then on reads no more.
    StopReading(Sender<()>),
    ResumeReading,
    /// Gives the worker a socket of its own for a port that another reads too.
    SharePort(Slot, Arc<UdpSocket>),
    /// Takes no more from the sockets, sends on what it has, and from then on holds still. Tells
    /// whether there was nothing to send on.
    Settle(Sender<bool>),
    LendSockets(Sender<SendingSockets>),
    Snapshot(Sender<Snapshot>),
    Inherit(Arc<Snapshot>, UnicastSockets, Sender<()>),
    /// See [`crate::pipeline::Shard::start_remembering`].
    BeginRun {
        doubt: Duration,
    },
    /// It sends for as long as the fence admits the token.
    GoOnAir(FencingToken),
    /// From now on, whatever it makes is thrown away.
    Mute,
    /// The reply comes once it has sent its last packet.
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
    /// Short, since the controller waits for each answer.
    pub requests: Queue<Request>,
    /// With the worker that sent each.
    pub handoffs: Queue<(usize, Handoff)>,
    /// This worker's emptied batches, coming back.
    pub spares: Queue<Handoff>,
    /// Rises with each round.
    pub heartbeat: AtomicU64,
    pub thread: OnceLock<Unparker>,
    gathers_until: AtomicU64,
    /// `None` for a device that waits by parking its thread.
    waker: Option<Waker>,
}

impl Mailbox {
    pub fn new(waker: Option<Waker>) -> Self {
        Self {
            requests: unbounded().into(),
            handoffs: bounded(HANDOFFS).into(),
            spares: bounded(HANDOFFS).into(),
            heartbeat: AtomicU64::new(0),
            thread: OnceLock::new(),
            gathers_until: AtomicU64::new(0),
            waker,
        }
    }

    pub fn send(&self, request: Request) {
        self.requests.sender.send(request).expect("the mailbox holds the receiver");
        self.wake();
    }

    /// When the worker will look for handoffs without being woken, since 1970. Zero if it may not.
    pub fn gathers_until(&self) -> Nanos {
        // With the other fence: either this sees the zero, or the worker sees what was just sent.
        fence(SeqCst);
        self.gathers_until.load(SeqCst)
    }

    pub fn set_gathers_until(&self, time: Nanos) {
        self.gathers_until.store(time, SeqCst);
        fence(SeqCst);
    }

    /// Ends the worker's wait, whether for packets or while it gathers them.
    pub fn wake(&self) {
        // If this fails, the worker's longest wait bounds the delay.
        let _ = self.waker.as_ref().map(Waker::wake);
        if let Some(thread) = self.thread.get() {
            thread.unpark();
        }
    }
}
