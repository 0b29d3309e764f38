//! The calls' sockets, and the order in which a worker reads its share of them.

use crate::collections::{Slot, Slots};
use crate::pipeline::{Arrival, Output};
use crate::runtime::io::{Arrivals, WAKER};
use crate::sys::{ReceiveBatch, Received, SendBatch};
use crate::wire::ip::for_socket;
use arrayvec::ArrayVec;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use std::collections::VecDeque;
use std::io;
use std::net::UdpSocket;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

/// Tokens from here on are bearers', and those below are ports'.
const FIRST_BEARER: usize = 1 << 30;

struct Port {
    socket: Arc<UdpSocket>,
    /// The socket's, which saves a cache miss for each read.
    descriptor: RawFd,
    is_ipv6: bool,
    for_floor: bool,
    is_read_here: bool,
    is_ready: bool,
}

pub(super) struct Ports {
    poll: Poll,
    events: Events,
    ports: Slots<Port>,
    /// Ports with something to read, floor control first. Each gets one batch at a turn, so that a
    /// flood on one cannot starve the rest.
    ready: VecDeque<Slot>,
    /// Of those that [`Self::watch_errors`] was called for.
    pub bearers_with_errors: Vec<Slot>,
}

impl Ports {
    pub fn new(poll: Poll) -> Self {
        Self {
            poll,
            events: Events::with_capacity(4096),
            ports: Slots::default(),
            ready: VecDeque::new(),
            bearers_with_errors: Vec::new(),
        }
    }

    pub fn open(&mut self, slot: Slot, socket: Arc<UdpSocket>, is_ipv6: bool, for_floor: bool) {
        let descriptor = socket.as_raw_fd();
        let port =
            Port { socket, descriptor, is_ipv6, for_floor, is_read_here: false, is_ready: false };
        self.ports.insert(slot, port);
    }

    pub fn start_reading(&mut self, slot: Slot) -> io::Result<()> {
        let port = &mut self.ports[slot];
        port.is_read_here = true;
        let token = Token(slot as usize);
        self.poll.registry().register(&mut SourceFd(&port.descriptor), token, Interest::READABLE)
    }

    /// For a port that this worker has not read so far.
    pub fn share(&mut self, slot: Slot, socket: Arc<UdpSocket>) -> io::Result<()> {
        let Port { is_ipv6, for_floor, .. } = self.ports[slot];
        self.open(slot, socket, is_ipv6, for_floor);
        self.start_reading(slot)
    }

    pub fn close(&mut self, slot: Slot) -> io::Result<()> {
        let Some(port) = self.ports.remove(slot).filter(|port| port.is_read_here) else {
            return Ok(());
        };
        if port.is_ready {
            self.ready.retain(|&ready| ready != slot);
        }
        self.poll.registry().deregister(&mut SourceFd(&port.descriptor))
    }

    pub fn wake_for(&self, descriptor: RawFd) -> io::Result<()> {
        self.poll.registry().register(&mut SourceFd(&descriptor), WAKER, Interest::READABLE)
    }

    pub fn do_not_wake_for(&self, descriptor: RawFd) {
        // At worst, a wait ends early.
        let _ = self.poll.registry().deregister(&mut SourceFd(&descriptor));
    }

    /// For a socket that has no sends to meet its errors. That lasts until it closes.
    pub fn watch_errors(&self, bearer: Slot, socket: &UdpSocket) -> io::Result<()> {
        let token = Token(FIRST_BEARER + bearer as usize);
        // Errors are reported whatever is asked for, and UDP has no urgent data.
        self.poll.registry().register(&mut SourceFd(&socket.as_raw_fd()), token, Interest::PRIORITY)
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    pub fn wait(&mut self, timeout: Duration) -> io::Result<()> {
        match self.poll.poll(&mut self.events, Some(timeout)) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return Ok(()),
            result => result?,
        }
        for event in self.events.iter().filter(|event| event.token() != WAKER) {
            if let Some(bearer) = event.token().0.checked_sub(FIRST_BEARER) {
                self.bearers_with_errors.push(bearer as Slot);
                continue;
            }
            let slot = event.token().0 as Slot;
            match self.ports.get_mut(slot).filter(|port| !port.is_ready) {
                Some(port) if port.for_floor => self.ready.push_front(slot),
                Some(_) => self.ready.push_back(slot),
                None => continue,
            }
            self.ports[slot].is_ready = true;
        }
        Ok(())
    }

    /// Fills a batch from the ports whose turn it is.
    pub fn read<'a>(&mut self, batch: &'a mut ReceiveBatch, arrivals: &mut Arrivals<'a>) {
        let mut ports = ArrayVec::<Slot, { ReceiveBatch::CAPACITY }>::new();
        batch.clear();
        for _ in 0..self.ready.len() {
            // With room for only one, a port could not show that it had no second.
            let room = ports.remaining_capacity();
            let Some(slot) = self.ready.pop_front_if(|_| room >= 2) else { break };
            let port = &mut self.ports[slot];
            let count = batch.append(port.descriptor, room).ok();
            // A short read has emptied the socket, and the next datagram raises a new event. An
            // error is reported once, so the port is simply read again.
            port.is_ready = count.is_none_or(|count| count == room);
            ports.extend(std::iter::repeat_n(slot, count.unwrap_or(0)));
            if port.is_ready {
                self.ready.push_back(slot);
            }
        }
        for (&port, Received { from, to, bytes, at }) in ports.iter().zip(batch.iter()) {
            arrivals.push(Arrival { port, from, to, bytes, truncated: false, at });
        }
    }

    /// Sends a packet by the port that its cause came to. Tells whether it was sent.
    pub fn reply(&self, slot: Slot, out: &Output, at: u32, batch: &mut SendBatch) -> bool {
        let Some(port) = self.ports.get(slot) else { return false };
        let packet = &out.packets[at as usize];
        let to = for_socket(packet.destination, port.is_ipv6);
        let mut send_from = |from| {
            batch.clear();
            batch.push_from(from, 0, to, packet.range());
            batch.send(&port.socket, &out.bytes, 0).is_ok()
        };
        // What came to a group or a broadcast address cannot be answered from there.
        out.source_of(at).is_some_and(|from| send_from(Some(from))) || send_from(None)
    }
}
