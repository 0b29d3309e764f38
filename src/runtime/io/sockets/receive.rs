//! The calls' receiving sockets, and the order in which a worker reads its share of them.
//!
//! A port is either *polled* (epoll, then `recvmmsg`) or read through the *ring* (io_uring).

use crate::collections::{Slot, Slots};
use crate::pipeline::{Arrival, BATCH, Output};
use crate::runtime::io::payloads::Payloads;
use crate::runtime::io::{Arrivals, WAKER};
use crate::sys::{Completion, ReceiveBatch, ReceiveRing, Received, SendBatch};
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

const MAX_EVENTS: usize = 4096;
/// Poll tokens from this value up identify bearers, except for `WAKER`. Lower tokens identify ports.
const FIRST_BEARER_TOKEN: usize = 1 << 30;
/// A worker polls up to this many ports, which is efficient for busy ports. Further media ports are read through the
/// ring, which is cheaper when each port has only one packet at a time.
const MAX_POLLED_PORTS: usize = 8;
/// The most ports that are read first because of an emergency. Beyond that, the port that was added first loses its
/// priority.
const MAX_URGENT_PORTS: usize = 64;

#[derive(Default)]
pub(crate) struct Batch {
    /// The datagrams that were read with `recvmmsg`.
    polled: ReceiveBatch,
    /// The datagrams that were copied out of the buffers of io_uring or AF_XDP.
    pub(in crate::runtime::io) copied: Payloads,
}

/// How a port is read.
#[derive(Clone, Copy, PartialEq)]
enum Reader {
    AnotherWorker,
    Poll,
    Ring,
}

struct Port {
    socket: Arc<UdpSocket>,
    /// A copy of the socket's descriptor, which saves a cache miss per read.
    descriptor: RawFd,
    is_ipv6: bool,
    /// Whether this is a floor control port.
    for_floor: bool,
    reader: Reader,
    /// Whether the port is in `ready`. The ring does not read a port that is in `ready`.
    is_ready: bool,
}

pub(super) struct Ports {
    /// The ring, or the error from creating it. `None` until a ring is first needed.
    ring: Option<io::Result<ReceiveRing>>,
    /// Whether the next read uses the ring. Reads alternate between the ring and the polled ports.
    ring_is_next: bool,
    /// While this is set no socket is read, and the ports that receive something accumulate in `ready`.
    is_paused: bool,
    poll: Poll,
    events: Events,
    polled_count: usize,
    ports: Slots<Port>,
    /// The ports with something to read, floor control first. Each gets one batch per turn, so that a flood on one
    /// cannot starve the rest.
    ready: VecDeque<Slot>,
    /// The ports that have had an emergency, oldest first. They are polled, and are read first in each round.
    urgent: VecDeque<Slot>,
    /// The bearers whose sockets have reported an error, among those registered with [`Self::watch_errors`].
    pub bearers_with_errors: Vec<Slot>,
}

impl Ports {
    pub fn new(poll: Poll) -> Self {
        Self {
            ring: None,
            ring_is_next: false,
            is_paused: false,
            poll,
            polled_count: 0,
            events: Events::with_capacity(MAX_EVENTS),
            ports: Slots::default(),
            ready: VecDeque::new(),
            urgent: VecDeque::new(),
            bearers_with_errors: Vec::new(),
        }
    }

    pub fn open(&mut self, slot: Slot, socket: Arc<UdpSocket>, is_ipv6: bool, for_floor: bool) {
        let descriptor = socket.as_raw_fd();
        let port = Port {
            socket,
            descriptor,
            is_ipv6,
            for_floor,
            reader: Reader::AnotherWorker,
            is_ready: false,
        };
        self.ports.insert(slot, port);
    }

    pub fn start_reading(&mut self, slot: Slot) -> io::Result<()> {
        let port = &mut self.ports[slot];
        // Floor control ports are always polled, so that they can be read first.
        if !port.for_floor && self.polled_count >= MAX_POLLED_PORTS {
            let create_ring = || {
                ReceiveRing::new(self.poll.as_raw_fd()).inspect_err(
                    |error| tracing::debug!(%error, "io_uring is unavailable, so this worker polls all of its ports"),
                )
            };
            let ring = self.ring.get_or_insert_with(create_ring);
            if let Ok(ring) = ring {
                port.reader = Reader::Ring;
                if self.is_paused {
                    ring.pause()?;
                }
                return ring.start(slot, port.descriptor);
            }
        }
        self.start_polling(slot)
    }

    fn start_polling(&mut self, slot: Slot) -> io::Result<()> {
        let port = &mut self.ports[slot];
        port.reader = Reader::Poll;
        self.polled_count += 1;
        let token = Token(slot as usize);
        self.poll.registry().register(&mut SourceFd(&port.descriptor), token, Interest::READABLE)
    }

    /// Gives a port priority over the others. The port is moved out of the ring, because the ring serves all of its
    /// sockets in turn, so a flood on other ports would delay it.
    pub fn prioritize_port(&mut self, slot: Slot) {
        let Some(port) = self.ports.get(slot) else { return };
        let is_in_ring = port.reader == Reader::Ring && !port.is_ready;
        if is_in_ring && let Some(Ok(ring)) = &mut self.ring {
            // If this fails, the port stays in the ring, and the emergency's next packet causes another attempt.
            let _ = ring.ask_to_stop(slot);
        }
        if !self.urgent.contains(&slot) {
            self.urgent.push_back(slot);
        }
        if self.urgent.len() > MAX_URGENT_PORTS {
            self.urgent.pop_front();
        }
    }

    fn move_urgent_ports_ahead(&mut self) {
        for &slot in self.urgent.iter().filter(|&&slot| self.ports[slot].is_ready) {
            if let Some(position) = self.ready.iter().position(|&ready| ready == slot) {
                self.ready.remove(position);
                self.ready.push_front(slot);
            }
        }
    }

    /// Starts reading, through `socket`, a port that this worker has not read so far.
    pub fn share(&mut self, slot: Slot, socket: Arc<UdpSocket>) -> io::Result<()> {
        let Port { is_ipv6, for_floor, .. } = self.ports[slot];
        self.open(slot, socket, is_ipv6, for_floor);
        self.start_reading(slot)
    }

    pub fn close(&mut self, slot: Slot) -> io::Result<()> {
        let Some(port) = self.ports.remove(slot) else { return Ok(()) };
        self.urgent.retain(|&urgent| urgent != slot);
        if port.is_ready {
            self.ready.retain(|&ready| ready != slot);
        }
        match (port.reader, &mut self.ring) {
            (Reader::Poll, _) => {
                self.polled_count -= 1;
                self.poll.registry().deregister(&mut SourceFd(&port.descriptor))
            }
            (Reader::Ring, Some(Ok(ring))) if !port.is_ready => ring.stop(slot),
            _ => Ok(()),
        }
    }

    pub fn pause(&mut self) -> io::Result<()> {
        self.is_paused = true;
        match &mut self.ring {
            Some(Ok(ring)) => ring.pause(),
            _ => Ok(()),
        }
    }

    pub fn resume(&mut self) -> io::Result<()> {
        self.is_paused = false;
        if let Some(Ok(ring)) = &mut self.ring {
            ring.resume()?;
        }
        self.wait(Duration::ZERO)
    }

    fn may_read_ready(&self) -> bool {
        !self.ready.is_empty() && !self.is_paused
    }

    pub fn watch_descriptor(&self, descriptor: RawFd) -> io::Result<()> {
        self.poll.registry().register(&mut SourceFd(&descriptor), WAKER, Interest::READABLE)
    }

    pub fn unwatch_descriptor(&self, descriptor: RawFd) {
        // If this fails, the only effect is that a wait may end early.
        let _ = self.poll.registry().deregister(&mut SourceFd(&descriptor));
    }

    /// Polls a bearer's socket for errors until the socket closes. This is needed while AF_XDP sends the bearer's
    /// packets, because there is then no send on the socket to return the errors.
    pub fn watch_errors(&self, bearer: Slot, socket: &UdpSocket) -> io::Result<()> {
        let token = Token(FIRST_BEARER_TOKEN + bearer as usize);
        // epoll reports errors for any interest. UDP has no urgent data, so this interest reports only errors.
        self.poll.registry().register(&mut SourceFd(&socket.as_raw_fd()), token, Interest::PRIORITY)
    }

    pub fn has_ready(&self) -> bool {
        self.may_read_ready() || matches!(&self.ring, Some(Ok(ring)) if ring.has_input())
    }

    pub fn wait(&mut self, timeout: Duration) -> io::Result<()> {
        self.ring_is_next = false;
        // A paused worker reads nothing. If it waited on the ring, any completion there would end every wait at once.
        let sleeps_while_paused = self.is_paused && !timeout.is_zero();
        if let Some(Ok(ring)) = &mut self.ring
            && !sleeps_while_paused
        {
            let may_have_poll_events = ring.wait(timeout)?;
            if may_have_poll_events {
                // A full list of events means that there may be more.
                while self.poll(Duration::ZERO)? == MAX_EVENTS {}
            }
        } else {
            self.poll(timeout)?;
        }
        self.move_urgent_ports_ahead();
        Ok(())
    }

    /// Polls once, and returns the number of events.
    fn poll(&mut self, timeout: Duration) -> io::Result<usize> {
        match self.poll.poll(&mut self.events, Some(timeout)) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return Ok(0),
            result => result?,
        }
        for event in self.events.iter().filter(|event| event.token() != WAKER) {
            let Token(token) = event.token();
            if let Some(bearer) = token.checked_sub(FIRST_BEARER_TOKEN) {
                self.bearers_with_errors.push(bearer as Slot);
                continue;
            }
            let slot = token as Slot;
            let Some(port) = self.ports.get_mut(slot) else { continue };
            if port.is_ready {
                continue;
            }
            port.is_ready = true;
            if port.for_floor {
                self.ready.push_front(slot);
            } else {
                self.ready.push_back(slot);
            }
        }
        Ok(self.events.iter().count())
    }

    /// Reads one batch from the ports that are next in turn.
    pub fn read<'a>(
        &mut self,
        batch: &'a mut Batch,
        arrivals: &mut Arrivals<'a>,
    ) -> io::Result<()> {
        let uses_ring = self.ring_is_next || !self.may_read_ready();
        self.ring_is_next = !uses_ring;
        let ring = match &mut self.ring {
            Some(Ok(ring)) if uses_ring => ring,
            _ => return self.read_ready(&mut batch.polled, arrivals),
        };
        batch.copied.clear();
        ring.read(BATCH, |completion| match completion {
            Completion::Datagram(port, Received { from, to, bytes, at }) => {
                batch.copied.push(Arrival { port, from, to, bytes, truncated: false, at })
            }
            // Do not restart the port in the ring at once: under a flood, it would take all the buffers again.
            Completion::Ended(slot) => {
                self.ports[slot].is_ready = true;
                self.ready.push_back(slot);
            }
        })?;
        batch.copied.append_to(arrivals);
        Ok(())
    }

    /// Reads one batch from the ports in `ready`, with `recvmmsg`.
    fn read_ready<'a>(
        &mut self,
        batch: &'a mut ReceiveBatch,
        arrivals: &mut Arrivals<'a>,
    ) -> io::Result<()> {
        // The port of each datagram in `batch`.
        let mut ports = ArrayVec::<Slot, { ReceiveBatch::CAPACITY }>::new();
        batch.clear();
        let turns = if self.is_paused { 0 } else { self.ready.len() };
        for _ in 0..turns {
            // Only a read that leaves space unused shows that the socket is empty, so ask for at least two datagrams.
            let space = ports.remaining_capacity();
            if space < 2 {
                break;
            }
            let Some(slot) = self.ready.pop_front() else { break };
            let port = &mut self.ports[slot];
            let count = batch.append(port.descriptor, space).ok();
            // A short read means that the socket is empty, and its next datagram raises a new event. An error is
            // reported only once, so after an error the port is simply read again.
            port.is_ready = count.is_none_or(|count| count == space);
            ports.extend(std::iter::repeat_n(slot, count.unwrap_or(0)));
            if port.is_ready {
                self.ready.push_back(slot);
            } else if port.reader == Reader::Ring && self.urgent.contains(&slot) {
                self.start_polling(slot)?;
            } else if port.reader == Reader::Ring
                && let Some(Ok(ring)) = &mut self.ring
            {
                ring.start(slot, port.descriptor)?;
            }
        }
        for (&port, Received { from, to, bytes, at }) in ports.iter().zip(batch.iter()) {
            arrivals.push(Arrival { port, from, to, bytes, truncated: false, at });
        }
        Ok(())
    }

    /// Sends the packet at position `at` in `out` as a reply, from the port on which the request arrived. Returns
    /// whether the reply was sent.
    pub fn reply(&self, slot: Slot, out: &Output, at: u32, batch: &mut SendBatch) -> bool {
        let Some(port) = self.ports.get(slot) else { return false };
        let packet = &out.packets[at as usize];
        let to = for_socket(packet.destination, port.is_ipv6);
        let mut send_from = |from| {
            let dscp = 0;
            batch.clear();
            batch.push_from(from, dscp, to, packet.range());
            batch.send(&port.socket, &out.bytes, 0).is_ok()
        };
        // A multicast or broadcast address cannot be the source of a reply, so fall back to the kernel's choice.
        if let Some(from) = out.reply_source(at) {
            let is_sent = send_from(Some(from));
            if is_sent {
                return true;
            }
        }
        send_from(None)
    }
}

/// Closes the ring's ports explicitly. Otherwise the kernel would keep them bound for some milliseconds more.
impl Drop for Ports {
    fn drop(&mut self) {
        // A worker ends while paused after a take-over. The ports then belong to the new process, and closing them one
        // by one would only take CPU time from that process.
        if self.is_paused {
            return;
        }
        let in_ring = self.ports.iter().filter(|(_, port)| port.reader == Reader::Ring);
        for slot in in_ring.map(|(slot, _)| slot).collect::<Vec<_>>() {
            let _ = self.close(slot);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Instant;

    #[test]
    fn a_paused_worker_sleeps_while_datagrams_wait_on_many_ports() {
        let mut ports = Ports::new(Poll::new().unwrap());
        ports.pause().unwrap();
        let sender = UdpSocket::bind("127.0.0.1:0").unwrap();
        for slot in 0..=MAX_POLLED_PORTS as Slot {
            let (socket, _) = crate::sys::bind_receiver("127.0.0.1:0".parse().unwrap()).unwrap();
            sender.send_to(b"speech", socket.local_addr().unwrap()).unwrap();
            ports.open(slot, Arc::new(socket), false, false);
            ports.start_reading(slot).unwrap();
        }
        // The first waits may end early, because the datagrams are new.
        let timeout = Duration::from_millis(10);
        for _ in 0..3 {
            ports.wait(timeout).unwrap();
        }
        let start = Instant::now();
        ports.wait(timeout).unwrap();
        assert!(start.elapsed() >= timeout);
    }
}
