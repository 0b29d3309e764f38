//! The three baseline relays: the plain forwarder, the batching relay and the `sendmmsg` loop. They
//! forward datagrams unchanged, for comparison with the sidecar. Each runs in its own process until
//! it is killed, and uses the start-up protocol of [`super::Relay::Peer`].

use crate::sys::{self, ReceiveBatch, SendBatch};
use anyhow::{Context, Result};
use foldhash::HashMap;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::time::Duration;

/// The largest number of datagrams in one send with segmentation offload (GSO). Every kernel that
/// has GSO accepts this many.
const MAX_SEGMENTS: usize = 64;
const DATAGRAMS_PER_SENDMMSG: usize = 32;

/// The address of a call's talker, and the call's destinations.
type Route = (SocketAddr, Vec<SocketAddr>);

/// Reads the core number and the routes from standard input, and pins the process to that core.
fn read_plan_and_pin() -> Result<Vec<Route>> {
    let plan = io::read_to_string(io::stdin())?;
    let mut lines = plan.lines();
    let core = lines.next().context("expected a core number on standard input")?.parse()?;
    core_affinity::set_for_current(core_affinity::CoreId { id: core });
    let route = |line: &str| {
        let mut addresses = line.split(' ').map(|address| address.parse::<SocketAddr>().ok());
        let talker: SocketAddr = addresses.next().flatten()?;
        let destinations: Vec<SocketAddr> = addresses.collect::<Option<_>>()?;
        Some((talker, destinations))
    };
    lines
        .map(route)
        .collect::<Option<_>>()
        .context("expected `FROM TO` addresses for each call on standard input")
}

/// Prints the process ID and the listening address of each call. That output tells the benchmark
/// that the relay is ready.
fn announce(sockets: &[UdpSocket], calls: usize) -> Result<()> {
    let mut text = format!("{}\n", std::process::id());
    for socket in sockets.iter().cycle().take(calls) {
        text += &format!("{}\n", socket.local_addr()?);
    }
    Ok(io::stdout().write_all(text.as_bytes())?)
}

/// Runs the plain forwarder, which uses one `recvfrom` per datagram received and one `sendto` per
/// datagram sent.
pub(crate) fn forward(address: IpAddr) -> Result<()> {
    let routes: HashMap<_, _> = read_plan_and_pin()?.into_iter().collect();
    let (socket, _) = sys::bind_plain_receiver((address, 0).into())?;
    socket.set_nonblocking(false)?;
    announce(std::slice::from_ref(&socket), routes.len())?;
    let mut buffer = [0; 2048];
    loop {
        let (len, from) = socket.recv_from(&mut buffer)?;
        for to in routes.get(&from).into_iter().flatten() {
            socket.send_to(&buffer[..len], to)?;
        }
    }
}

/// Runs the batching relay or, with `to_members`, the `sendmmsg` loop. Both read with epoll and
/// `recvmmsg`, and sleep for `batch_time` between batches. The batching relay sends the datagrams
/// for each bearer together, with segmentation offload (GSO). The `sendmmsg` loop sends each
/// datagram to all members of its call.
pub(crate) fn relay_in_batches(
    address: IpAddr,
    batch_time: Duration,
    port_per_call: bool,
    to_members: bool,
) -> Result<()> {
    let routes = read_plan_and_pin()?;
    sys::reduce_timer_slack();
    let bind = |_| Ok(sys::bind_plain_receiver((address, 0).into())?.0);
    let ports = if port_per_call { routes.len() } else { 1 };
    let sockets = (0..ports).map(bind).collect::<Result<Vec<_>>>()?;
    let mut poll = Poll::new()?;
    for (number, socket) in sockets.iter().enumerate() {
        let source = &mut SourceFd(&socket.as_raw_fd());
        poll.registry().register(source, Token(number), Interest::READABLE)?;
    }
    let calls = routes.len();
    let mut sender: Box<dyn Sender> = match to_members {
        true => Box::new(ToMembers::new(address, routes)?),
        false => Box::new(ToBearers::new(address, routes)?),
    };
    announce(&sockets, calls)?;
    let mut events = Events::with_capacity(ports);
    let mut received = ReceiveBatch::default();
    let mut batch = SendBatch::default();
    loop {
        match poll.poll(&mut events, None) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            result => result?,
        }
        for event in &events {
            // A full batch means that more datagrams may be waiting.
            let mut count = ReceiveBatch::CAPACITY;
            while count == ReceiveBatch::CAPACITY {
                count = received.receive(&sockets[event.token().0], ReceiveBatch::CAPACITY)?;
                for datagram in received.iter() {
                    sender.enqueue(datagram.from, datagram.bytes, &mut batch)?;
                }
            }
        }
        sender.flush(&mut batch)?;
        std::thread::sleep(batch_time);
    }
}

trait Sender {
    /// Queues a received datagram for the destinations of its call. A batch that becomes full may
    /// be sent at once.
    fn enqueue(
        &mut self,
        from: SocketAddr,
        datagram: &[u8],
        batch: &mut SendBatch,
    ) -> io::Result<()>;

    /// Sends everything that is queued.
    fn flush(&mut self, _batch: &mut SendBatch) -> io::Result<()> {
        Ok(())
    }
}

fn open_sender(address: IpAddr) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind((address, 0))?;
    sys::enlarge_send_buffer(&socket)?;
    Ok(socket)
}

fn send_all(batch: &mut SendBatch, socket: &UdpSocket, bytes: &[u8]) -> io::Result<()> {
    let mut sent = 0;
    while sent < batch.len() {
        sent += batch.send(socket, bytes, sent)?;
    }
    batch.clear();
    Ok(())
}

/// A bearer's socket, and the datagrams that are queued for it.
struct Bearer {
    /// The socket is connected, which saves a route lookup per send.
    socket: UdpSocket,
    max_segments: usize,
    bytes: Vec<u8>,
    /// The range of each queued datagram in `bytes`.
    datagrams: Vec<Range<usize>>,
}

/// The sending side of the batching relay.
struct ToBearers {
    /// The index in `bearers` of each call's bearer, by the address of the call's talker.
    bearer_of: HashMap<SocketAddr, usize>,
    bearers: Vec<Bearer>,
}

impl ToBearers {
    fn new(address: IpAddr, routes: Vec<Route>) -> Result<Self> {
        let mut bearer_of = HashMap::default();
        let mut bearers = Vec::new();
        // Consecutive calls with the same destination share a bearer.
        for calls in routes.chunk_by(|(_, to), (_, next_to)| to == next_to) {
            let (_, destinations) = &calls[0];
            let socket = open_sender(address)?;
            socket.connect(destinations.first().context("a call has no destination")?)?;
            bearer_of.extend(calls.iter().map(|(from, _)| (*from, bearers.len())));
            let max_segments = if sys::supports_gso(&socket) { MAX_SEGMENTS } else { 1 };
            bearers.push(Bearer { socket, max_segments, bytes: Vec::new(), datagrams: Vec::new() });
        }
        Ok(Self { bearer_of, bearers })
    }
}

impl Sender for ToBearers {
    fn enqueue(&mut self, from: SocketAddr, datagram: &[u8], _: &mut SendBatch) -> io::Result<()> {
        if let Some(&bearer) = self.bearer_of.get(&from) {
            let Bearer { bytes, datagrams, .. } = &mut self.bearers[bearer];
            datagrams.push(bytes.len()..bytes.len() + datagram.len());
            bytes.extend_from_slice(datagram);
        }
        Ok(())
    }

    fn flush(&mut self, batch: &mut SendBatch) -> io::Result<()> {
        for Bearer { socket, max_segments, bytes, datagrams } in &mut self.bearers {
            // The datagrams of a GSO send must be of equal size, and comfort noise is shorter than
            // speech.
            datagrams.sort_by_key(Range::len);
            for same_size in datagrams.chunk_by(|a, b| a.len() == b.len()) {
                for run in same_size.chunks(*max_segments) {
                    batch.push(None, run.iter().cloned());
                }
            }
            send_all(batch, socket, bytes)?;
            bytes.clear();
            datagrams.clear();
        }
        Ok(())
    }
}

/// The sending side of the `sendmmsg` loop.
struct ToMembers {
    socket: UdpSocket,
    /// The addresses of each call's members, by the address of the call's talker.
    members_of: HashMap<SocketAddr, Vec<SocketAddr>>,
    bytes: Vec<u8>,
}

impl ToMembers {
    fn new(address: IpAddr, routes: Vec<Route>) -> Result<Self> {
        let members_of = routes.into_iter().collect();
        Ok(Self { socket: open_sender(address)?, members_of, bytes: Vec::new() })
    }
}

impl Sender for ToMembers {
    fn enqueue(
        &mut self,
        from: SocketAddr,
        datagram: &[u8],
        batch: &mut SendBatch,
    ) -> io::Result<()> {
        let range = self.bytes.len()..self.bytes.len() + datagram.len();
        self.bytes.extend_from_slice(datagram);
        for &member in self.members_of.get(&from).into_iter().flatten() {
            batch.push(Some(member), [range.clone()]);
            if batch.len() == DATAGRAMS_PER_SENDMMSG {
                send_all(batch, &self.socket, &self.bytes)?;
            }
        }
        Ok(())
    }

    fn flush(&mut self, batch: &mut SendBatch) -> io::Result<()> {
        send_all(batch, &self.socket, &self.bytes)?;
        self.bytes.clear();
        Ok(())
    }
}
