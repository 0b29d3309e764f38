//! Runs a real worker on virtual time. The worker's device is in memory, and advances the clock by the time that the
//! kernel would take.

use crate::clock::{MICROSECOND, MILLISECOND, Nanos, SECOND, nanos};
use crate::cluster::{Fence, FencingToken};
use crate::collections::Slot;
use crate::config::{Catalog, Config};
use crate::pipeline::{Arrival, BATCH, Event, Feedback, Output, Planner, PortChange, Status, Via};
use crate::runtime::io::{
    Arrivals, Device, NewSockets, SendingSockets, TunnelSocket, UnicastSockets,
};
use crate::runtime::worker::{Clock, Mailbox, Mode, Request, Worker, WorkerSetup};
use crate::srtp::Ledgers;
use crate::store::{ConversationLog, Directory, Store};
use crate::subchannel::PreemptionPriority;
use foldhash::HashMap;
use std::collections::VecDeque;
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// The times to read and to send one datagram. The worker can send 250,000 datagrams per second.
const READ_COST: Nanos = MICROSECOND;
const SEND_COST: Nanos = 4 * MICROSECOND;
/// The time that a wait takes even if it returns at once.
const WAIT_COST: Nanos = 2 * MICROSECOND;
/// How many datagrams a socket's receive buffer holds.
const SOCKET_CAPACITY: usize = 20_000;
const UNIX_TIME_AT_START: Nanos = 1_800_000_000 * SECOND;
/// The length of the inner IPv4 and UDP headers on a bearer without compression.
const INNER_HEADERS: usize = 28;

#[derive(Clone, Default)]
struct VirtualClock(Arc<AtomicU64>);

impl Clock for VirtualClock {
    fn now(&self) -> Nanos {
        self.0.load(Relaxed)
    }

    fn unix_time(&self) -> Nanos {
        UNIX_TIME_AT_START + self.now()
    }

    fn sleep(&self, time: Nanos) {
        self.0.fetch_add(time, Relaxed);
    }

    fn sleep_until_woken(&self, time: Nanos) {
        self.sleep(time);
    }
}

pub(super) struct Incoming {
    pub at: Nanos,
    pub from: SocketAddr,
    pub port: u16,
    pub bytes: Vec<u8>,
}

pub(super) struct Sent {
    pub at: Nanos,
    /// The arrival time of the input that caused this packet, or `None` if a timer caused the packet.
    pub arrived: Option<Nanos>,
    pub destination: SocketAddr,
    /// `None` for unicast.
    pub conversation: Option<Slot>,
    /// The start of the RTP or RTCP packet.
    pub header: [u8; 12],
}

#[derive(Default)]
pub(super) struct Simulation {
    pub config: String,
    pub incoming: Vec<Incoming>,
    /// What the device reports, and when. The bearers' slots follow the order of their names.
    pub feedback: Vec<(Nanos, Feedback)>,
    pub duration: Nanos,
}

#[derive(Default)]
pub(super) struct Outcome {
    pub sent: Vec<Sent>,
    pub events: Vec<Event>,
    pub status: Status,
    /// The number of datagrams that were dropped because a socket was full.
    pub kernel_dropped: usize,
    /// The longest time between two heartbeats, apart from waiting for input.
    pub longest_round: Nanos,
}

impl Simulation {
    pub fn run(mut self) -> Outcome {
        let config = Config::from_toml(&self.config).unwrap();
        let changes = Catalog::default().changes_to(&config.catalog);
        let mut planner = Planner::new(1, Ledgers::in_memory(), 0);
        let prepared = planner.prepare_keys(&changes).unwrap();
        let mut commands_by_worker = planner.plan(None, &changes, prepared).0;
        let commands = commands_by_worker.remove(0);

        let mailboxes: Arc<[_]> = Arc::new([Mailbox::new(None)]);
        mailboxes[0].send(Request::StartSending(FencingToken::STANDALONE));
        let (done, _) = crossbeam_channel::unbounded();
        mailboxes[0].send(Request::Apply { commands, sockets: Arc::default(), done });
        let runtime = config.runtime;
        mailboxes[0]
            .send(Request::SetTiming { batch_us: runtime.batch_us, stale_ms: runtime.stale_ms });

        let (events, published) = crossbeam_channel::unbounded();
        let (reply, report) = crossbeam_channel::unbounded();
        let (conversations_reply, conversations) = crossbeam_channel::unbounded();
        let state = tempfile::tempdir().unwrap();
        let disk = Directory::lock(state.path()).unwrap().open_disk().unwrap();
        let clock = VirtualClock::default();
        let setup = WorkerSetup {
            index: 0,
            fence: Fence::standalone(),
            mailboxes: mailboxes.clone(),
            events,
            history: crate::history::History::default(),
            clock: Box::new(clock.clone()),
            conversation_log: ConversationLog::new(Store(Arc::new(disk))).unwrap(),
            mode: Mode::Sending,
            has_predecessor: false,
            hash_seed: 0,
        };
        self.incoming.sort_by_key(|datagram| datagram.at);
        let mut outcome = Outcome::default();
        let device = InMemory {
            clock,
            incoming: self.incoming.into(),
            feedback: self.feedback.into(),
            sockets: HashMap::default(),
            ready: VecDeque::new(),
            urgent: Vec::new(),
            round_started: 0,
            end: self.duration,
            mailbox: &mailboxes[0],
            last_requests: vec![
                Request::Report(reply),
                Request::ReportConversations {
                    slots: 0..Slot::MAX,
                    with_idle: false,
                    reply: conversations_reply,
                },
                Request::Exit(crossbeam_channel::unbounded().0),
            ],
            outcome: &mut outcome,
        };
        Worker::run(setup, device).unwrap();
        outcome.events = published.iter().collect();
        outcome.status = report.recv().unwrap().status;
        outcome.status.conversations = conversations.recv().unwrap().conversations;
        crate::pipeline::ConversationStatus::sort(&mut outcome.status.conversations);
        outcome
    }
}

struct Socket {
    slot: Slot,
    datagrams: VecDeque<Incoming>,
}

struct InMemory<'a> {
    clock: VirtualClock,
    incoming: VecDeque<Incoming>,
    feedback: VecDeque<(Nanos, Feedback)>,
    /// The sockets, by port number.
    sockets: HashMap<u16, Socket>,
    /// The ports that have datagrams. They are read in turn.
    ready: VecDeque<u16>,
    /// The ports that are read before the others.
    urgent: Vec<Slot>,
    round_started: Nanos,
    end: Nanos,
    mailbox: &'a Mailbox,
    /// The requests that the worker is sent when the simulation ends.
    last_requests: Vec<Request>,
    outcome: &'a mut Outcome,
}

impl InMemory<'_> {
    fn fill_sockets(&mut self) {
        let now = self.clock.now();
        while let Some(datagram) = self.incoming.pop_front_if(|next| next.at <= now) {
            let socket = self.sockets.get_mut(&datagram.port).unwrap();
            if socket.datagrams.is_empty() {
                self.ready.push_back(datagram.port);
            }
            if socket.datagrams.len() < SOCKET_CAPACITY {
                socket.datagrams.push_back(datagram);
            } else {
                self.outcome.kernel_dropped += 1;
            }
        }
    }
}

impl Device for InMemory<'_> {
    type Batch = Vec<(Slot, Incoming)>;

    fn change_port(
        &mut self,
        change: PortChange,
        _: &NewSockets,
        _: &mut Vec<Feedback>,
    ) -> io::Result<()> {
        if let PortChange::Open { slot, address, .. } = change {
            self.sockets.insert(address.port(), Socket { slot, datagrams: VecDeque::new() });
        }
        Ok(())
    }

    fn share_port(&mut self, _: Slot, _: Arc<UdpSocket>) -> io::Result<()> {
        Ok(())
    }

    fn prioritize_port(&mut self, port: Slot) {
        if !self.urgent.contains(&port) {
            self.urgent.push(port);
        }
    }

    fn put_tunnel(&mut self, _: Slot, _: TunnelSocket, _: &mut Vec<Feedback>) {}

    fn remove_tunnel(&mut self, _: Slot) {}

    fn release_port(&mut self, _: u16) -> bool {
        false
    }

    fn pause(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn resume(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn sending_sockets(&self) -> SendingSockets {
        SendingSockets::default()
    }

    fn inherit(&mut self, _: Nanos, _: UnicastSockets, _: &[Slot]) {}

    fn wait(&mut self, timeout: Duration) -> io::Result<()> {
        let now = self.clock.now();
        self.outcome.longest_round = self.outcome.longest_round.max(now - self.round_started);
        let mut time = WAIT_COST;
        if self.ready.is_empty() {
            let next = self.incoming.front().map_or(self.end, |next| next.at);
            time += nanos(timeout).min(next.saturating_sub(now));
        }
        self.clock.sleep(time);
        self.round_started = self.clock.now();
        // The first wait comes before the ports are open.
        if !self.sockets.is_empty() {
            self.fill_sockets();
        }
        let is_urgent = |port: &u16| self.urgent.contains(&self.sockets[port].slot);
        self.ready.make_contiguous().sort_by_key(|port| !is_urgent(port));
        if self.clock.now() >= self.end {
            for request in self.last_requests.drain(..) {
                self.mailbox.send(request);
            }
        }
        Ok(())
    }

    fn has_input(&self) -> bool {
        !self.ready.is_empty()
    }

    fn receive<'a>(
        &mut self,
        batch: &'a mut Self::Batch,
        arrivals: &mut Arrivals<'a>,
    ) -> io::Result<()> {
        batch.clear();
        while batch.len() < BATCH
            && let Some(port) = self.ready.pop_front()
        {
            let Socket { slot, datagrams } = self.sockets.get_mut(&port).unwrap();
            let count = datagrams.len().min(BATCH - batch.len());
            batch.extend(datagrams.drain(..count).map(|datagram| (*slot, datagram)));
            if !datagrams.is_empty() {
                self.ready.push_back(port);
            }
        }
        self.clock.sleep(batch.len() as Nanos * READ_COST);
        arrivals.extend(batch.iter().map(|(port, datagram)| Arrival {
            port: *port,
            from: datagram.from,
            to: None,
            bytes: &datagram.bytes,
            truncated: false,
            at: UNIX_TIME_AT_START + datagram.at,
        }));
        Ok(())
    }

    fn send(
        &mut self,
        _: Nanos,
        out: &Output,
        _: &dyn Fn(Slot, Slot) -> Option<PreemptionPriority>,
        _: &mut Vec<Feedback>,
    ) {
        for packet in &out.packets {
            self.clock.sleep(SEND_COST);
            let is_broadcast = matches!(packet.via, Via::Bearer(_));
            let payload = &out.payload(packet)[if is_broadcast { INNER_HEADERS } else { 0 }..];
            self.outcome.sent.push(Sent {
                at: self.clock.now(),
                arrived: packet.arrived.checked_sub(UNIX_TIME_AT_START),
                destination: packet.destination,
                conversation: is_broadcast.then_some(packet.conversation),
                header: *payload.first_chunk().unwrap(),
            });
        }
    }

    fn has_unsent_packets(&self) -> bool {
        false
    }

    fn is_congested(&self) -> bool {
        false
    }

    fn next_check(&self) -> Nanos {
        self.feedback.front().map_or(self.end + MILLISECOND, |(at, _)| *at)
    }

    fn check(&mut self, now: Nanos, feedback: &mut Vec<Feedback>) {
        while let Some((_, due)) = self.feedback.pop_front_if(|(at, _)| *at <= now) {
            feedback.push(due);
        }
    }
}
