//! The XDP monitor thread. It keeps AF_XDP attached to the interface, tracks changes to the network, and answers the
//! workers' path queries.

use super::XdpControl;
use super::attachment::{self, Attachment};
use super::interface::{Interface, VETH_PEER_ADVICE};
use super::messages::{Counters, MonitorChannels, PathQuery, PathReply, ToWorker};
use super::next_hop::NextHops;
use super::switchover::UndrainedWorkers;
use crate::config::XdpMode;
use crate::sys::xdp::Queue;
use crate::sys::{self, Netlink, NetworkChange, NetworkChanges};
use crate::threads::lock;
use anyhow::{Result, ensure};
use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};
use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// The file descriptors for the filter and for querying the kernel. Each queue needs two more.
const BASE_DESCRIPTORS: usize = 16;
/// The most path queries that may wait for a reply.
const MAX_QUERIES: usize = 4096;
/// How many queries are answered between two checks for network changes.
const QUERIES_PER_PASS: usize = 32;
/// The first delay between attempts to attach. An attempt may reset the card, so each failure doubles the delay.
const MIN_BACKOFF: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(300);

/// The sockets for querying the kernel and for receiving its notifications.
struct NetlinkSockets {
    netlink: Netlink,
    changes: NetworkChanges,
}

/// The monitor thread's ends of the channels to one worker.
struct WorkerChannels {
    commands: Sender<ToWorker>,
    replies: Sender<PathReply>,
}

pub(crate) struct XdpMonitor {
    /// The name of the interface.
    name: String,
    mode: XdpMode,
    control: XdpControl,
    poll: Poll,
    workers: Vec<WorkerChannels>,
    wake_worker: Box<dyn Fn(usize) + Send>,
    queues_to_close: Receiver<Vec<Queue>>,
    queries: Receiver<PathQuery>,
    network_version: Arc<AtomicU64>,
    /// The interface, while AF_XDP is attached to it.
    interface: Option<Interface>,
    /// Whether the interface was missing or unsuitable when it was last looked up.
    was_refused: bool,
    next_hops: NextHops,
    /// Whether the host has an outbound IPsec policy. `None` if that has not been checked since the network last
    /// changed.
    has_ipsec: Option<bool>,
    last_attempt: Option<Instant>,
    next_attempt: Instant,
    backoff: Duration,
}

impl XdpMonitor {
    /// Creates the monitor, and each worker's channels to it. `wake_worker` must interrupt the given worker's wait.
    pub fn new(
        interface: &str,
        mode: XdpMode,
        workers: usize,
        wake_worker: impl Fn(usize) + Send + 'static,
    ) -> io::Result<(Self, Vec<MonitorChannels>)> {
        let poll = Poll::new()?;
        let network_version = Arc::new(AtomicU64::new(0));
        let waker = Arc::new(Waker::new(poll.registry(), Token(0))?);
        let (close_sender, queues_to_close) = unbounded();
        let (query_sender, queries) = bounded(MAX_QUERIES);
        let counters: Arc<[Arc<Counters>]> = (0..workers).map(|_| Arc::default()).collect();
        let undrained = UndrainedWorkers::new(workers);
        let channels_for = |worker: usize| {
            let (command_sender, commands) = unbounded();
            let (reply_sender, replies) = unbounded();
            let channels = MonitorChannels {
                worker,
                commands,
                queues_to_close: close_sender.clone(),
                queries: query_sender.clone(),
                replies,
                network_version: network_version.clone(),
                counters: counters[worker].clone(),
                undrained: undrained.clone(),
                waker: waker.clone(),
            };
            (WorkerChannels { commands: command_sender, replies: reply_sender }, channels)
        };
        let (workers, channels) = (0..workers).map(channels_for).unzip();
        let (receive_queues, _) = sys::queue_counts(interface);
        let monitor = Self {
            name: interface.into(),
            mode,
            control: XdpControl {
                state: Arc::default(),
                counters,
                undrained,
                descriptor_count: BASE_DESCRIPTORS + 2 * receive_queues as usize,
            },
            poll,
            workers,
            wake_worker: Box::new(wake_worker),
            queues_to_close,
            queries,
            network_version,
            interface: None,
            was_refused: false,
            next_hops: NextHops::default(),
            has_ipsec: None,
            last_attempt: None,
            next_attempt: Instant::now(),
            backoff: Duration::ZERO,
        };
        Ok((monitor, channels))
    }

    pub fn control(&self) -> XdpControl {
        self.control.clone()
    }

    /// Makes the first attempt to attach, and then starts the thread.
    pub fn start(mut self) -> io::Result<()> {
        let mut sockets = match self.open_netlink() {
            Ok(sockets) => sockets,
            Err(error) => {
                self.report_problem(&format!(
                    "cannot open a netlink socket: {error}; allow the address family AF_NETLINK"
                ));
                return Ok(());
            }
        };
        self.sync_interface(&mut sockets.netlink);
        let thread = std::thread::Builder::new().name("mb2u-xdp".into());
        thread.spawn(move || self.run(&mut sockets)).map(drop)
    }

    fn open_netlink(&self) -> io::Result<NetlinkSockets> {
        let changes = NetworkChanges::subscribe()?;
        for descriptor in changes.descriptors() {
            self.poll.registry().register(
                &mut SourceFd(&descriptor),
                Token(0),
                Interest::READABLE,
            )?;
        }
        Ok(NetlinkSockets { netlink: Netlink::open()?, changes })
    }

    fn run(&mut self, NetlinkSockets { netlink, changes }: &mut NetlinkSockets) {
        let mut events = Events::with_capacity(4);
        loop {
            let timeout = if !self.queries.is_empty() {
                Some(Duration::ZERO)
            } else if self.interface.is_none() {
                Some(MIN_BACKOFF)
            } else {
                None
            };
            // Every source of work is checked below, so the result of the poll does not matter.
            let _ = self.poll.poll(&mut events, timeout);
            // Dropping a queue closes it.
            self.queues_to_close.try_iter().for_each(drop);
            let changes = changes.take();
            let has_interface_changed =
                changes.iter().any(|change| matches!(change, NetworkChange::Interface));
            if changes.iter().any(|change| self.invalidates_paths(change)) {
                self.invalidate_paths();
            }
            if has_interface_changed || self.interface.is_none() {
                self.sync_interface(netlink);
            }
            self.answer_queries(netlink);
        }
    }

    fn invalidates_paths(&self, change: &NetworkChange) -> bool {
        match change {
            NetworkChange::Neighbour { entry, exists } => {
                self.interface.is_some_and(|interface| interface.index == entry.header.ifindex)
                    && self.next_hops.is_outdated_by(entry, *exists)
            }
            NetworkChange::Routing | NetworkChange::Interface => true,
        }
    }

    fn invalidate_paths(&mut self) {
        self.network_version.fetch_add(1, Relaxed);
        self.next_hops = NextHops::default();
        self.has_ipsec = None;
    }

    fn answer_queries(&mut self, netlink: &mut Netlink) {
        let network_version = self.network_version.load(Relaxed);
        for query in self.queries.try_iter().take(QUERIES_PER_PASS) {
            let uses_ipsec = *self.has_ipsec.get_or_insert_with(has_ipsec);
            let route = match self.interface {
                Some(interface) if !uses_ipsec => {
                    self.next_hops.find(netlink, &interface, query.flow)
                }
                _ => None,
            };
            // The reply holds for the whole address range if the route goes through a router, and also if AF_XDP cannot
            // use the route.
            let is_for_one_host = route.as_ref().is_some_and(|route| route.is_for_one_host);
            let has_range = query.wants_range && !is_for_one_host;
            let range = if has_range { self.next_hops.range_around(query.flow) } else { None };
            let path = route.and_then(|route| route.path);
            let replies = &self.workers[query.worker].replies;
            // This fails only if the worker has ended.
            let _ = replies.send(PathReply { query, path, range, network_version });
        }
    }

    /// Attaches, updates or detaches AF_XDP to match the interface's current state.
    fn sync_interface(&mut self, netlink: &mut Netlink) {
        if let Err(error) = self.try_sync_interface(netlink) {
            self.detach(&error.to_string());
        }
    }

    fn try_sync_interface(&mut self, netlink: &mut Netlink) -> Result<()> {
        let interface = Interface::named(netlink, &self.name);
        let was_refused = self.was_refused;
        self.was_refused = interface.is_err();
        let interface = interface?;
        let addresses = attachment::host_addresses(netlink, interface.index)?;
        match self.interface {
            Some(old) => ensure!(
                old.index == interface.index,
                "the interface has been replaced by another of the same name"
            ),
            None if Instant::now() < self.next_attempt => {
                // If the operator has just fixed the interface, return an error that replaces the outdated problem in
                // the status.
                ensure!(
                    !was_refused,
                    "the interface is usable again; wait for the next attempt to attach, at most {} s",
                    self.backoff.as_secs()
                );
                return Ok(());
            }
            None => return self.attach(interface, addresses),
        }
        self.interface = Some(interface);
        match &mut lock(&self.control.state).attachment {
            Some(attachment) => attachment.filter.set_addresses(interface.mac, addresses),
            None => Ok(()),
        }
    }

    fn attach(&mut self, interface: Interface, addresses: BTreeSet<IpAddr>) -> Result<()> {
        // A driver may offer zero-copy mode only while the interface is up.
        ensure!(interface.is_up, "the interface is down; bring it up");
        let was_long_ago = self.last_attempt.is_some_and(|at| at.elapsed() > 2 * MAX_BACKOFF);
        self.backoff = if was_long_ago { MIN_BACKOFF } else { 2 * self.backoff };
        self.backoff = self.backoff.clamp(MIN_BACKOFF, MAX_BACKOFF);
        self.last_attempt = Some(Instant::now());
        self.next_attempt = Instant::now() + self.backoff;
        let inherited = lock(&self.control.state).inherited.take();
        let attached =
            Attachment::new(&self.name, interface.index, self.mode, self.workers.len(), inherited);
        sys::release_free_memory();
        let (attachment, by_worker) = attached?;
        let queues = attachment.queue_count();
        let zero_copy = attachment.is_zero_copy;
        let mut state = lock(&self.control.state);
        ensure!(!state.is_diverted, "cannot attach while a take-over is in progress");
        self.control.undrained.include_all();
        // From here on, frames accumulate in the queues. All datagrams in the sockets are older.
        let attachment = state.attach(attachment);
        attachment.filter.set_addresses(interface.mac, addresses)?;
        drop(state);
        self.interface = Some(interface);
        tracing::info!(interface = ?self.name, queues, zero_copy, "AF_XDP is attached");
        if interface.is_veth {
            tracing::info!(
                interface = ?self.name,
                "to keep AF_XDP from accepting frames of other VLANs, {VETH_PEER_ADVICE}"
            );
        }
        if by_worker.iter().any(|assigned| !assigned.can_send) {
            tracing::warn!(
                "workers without a queue send through UDP sockets, not AF_XDP; run fewer workers, or add queues \
                 to the interface with ethtool -L"
            );
        }
        self.invalidate_paths();
        for (worker, assigned) in by_worker.into_iter().enumerate() {
            self.send_command(worker, ToWorker::Attach(assigned));
        }
        Ok(())
    }

    fn detach(&mut self, why: &str) {
        let attachment = lock(&self.control.state).detach();
        self.report_problem(why);
        self.interface = None;
        if let Some(attachment) = attachment {
            drop(attachment);
            // The workers must return their queues before the next attempt.
            self.next_attempt = self.next_attempt.max(Instant::now() + MIN_BACKOFF);
            for worker in 0..self.workers.len() {
                self.send_command(worker, ToWorker::Detach);
            }
        }
    }

    fn report_problem(&self, why: &str) {
        let problem = format!("xdp_interface {:?}: {why}", self.name);
        let previous = lock(&self.control.state).problem.replace(problem.clone());
        if previous.as_ref() != Some(&problem) {
            tracing::warn!(%problem, "cannot use AF_XDP, so all traffic goes through UDP sockets");
        }
    }

    fn send_command(&self, worker: usize, command: ToWorker) {
        let result = self.workers[worker].commands.send(command);
        if result.is_ok() {
            (self.wake_worker)(worker);
        }
    }
}

/// Returns whether the host has an outbound IPsec policy, or true if that is unknown. AF_XDP bypasses IPsec, and would
/// send in the clear what the host is meant to encrypt.
fn has_ipsec() -> bool {
    static WARNED: std::sync::Once = std::sync::Once::new();
    let has_ipsec = sys::has_ipsec_policy().unwrap_or(true);
    if has_ipsec {
        WARNED.call_once(|| {
            tracing::warn!(
                "AF_XDP would bypass IPsec, so all packets are sent through UDP sockets while the host has outbound \
                 IPsec policies or they cannot be read"
            )
        });
    }
    has_ipsec
}
