//! One sending socket, and what to do when the kernel refuses.
//!
//! Each bearer has a connected socket of its own. That saves a route lookup for each message, and
//! an unreachable BM-SC can fill no buffer and raise no error but its own.

use super::runs::Runs;
use crate::clock::{Nanos, SECOND};
use crate::pipeline::{Output, Packet};
use crate::sys::{self, SendBatch};
use bytes::{BufMut, Bytes, BytesMut};
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use tokio::sync::mpsc;

const MOST_SEGMENTS: usize = 64;
/// Subchannel and floor control that may wait for a full socket.
const MOST_HELD: usize = 512;
/// Routers send about one ICMP error a second, so this long without one means that they stopped.
const CALM: Nanos = 3 * SECOND;
const MOST_TAPS: usize = 4;

/// What a tap gets from one round: payloads, each after its length as a u16.
pub(crate) struct Tapped {
    pub time: Nanos,
    pub payloads: Bytes,
}

/// What became of one round's packets.
#[derive(Default, Debug, PartialEq, Eq)]
pub(super) struct Outcome {
    pub queue_full: usize,
    pub failed: usize,
    pub trouble: Option<&'static str>,
}

/// The system call, which tests replace.
pub(super) trait Kernel {
    fn send(
        &mut self,
        batch: &mut SendBatch,
        socket: &UdpSocket,
        buffer: &[u8],
        first: usize,
    ) -> io::Result<usize> {
        batch.send(socket, buffer, first)
    }
}

#[derive(Default)]
pub(super) struct RealKernel;

impl Kernel for RealKernel {}

/// Memory that all of a worker's lanes use in turn.
#[derive(Default)]
pub(super) struct Scratch<K = RealKernel> {
    runs: Runs,
    batch: SendBatch,
    kernel: K,
}

pub(super) struct Lane {
    socket: Arc<UdpSocket>,
    /// The BM-SC. A lane for unicast has none, and addresses each packet.
    peer: Option<SocketAddr>,
    connected: bool,
    most_segments: usize,
    /// Positions in this round's output.
    pub queue: Vec<u32>,
    held: Output,
    last_trouble: Option<Nanos>,
    taps: Vec<mpsc::Sender<Tapped>>,
}

impl Lane {
    pub fn new(socket: Arc<UdpSocket>, peer: Option<SocketAddr>) -> Self {
        let most_segments =
            if peer.is_some() && sys::supports_gso(&socket) { MOST_SEGMENTS } else { 1 };
        Self {
            socket,
            peer,
            connected: false,
            most_segments,
            queue: Vec::new(),
            held: Output::default(),
            last_trouble: None,
            taps: Vec::new(),
        }
    }

    /// Carries on from the lane of the same bearer.
    pub fn succeed(&mut self, old: Self) {
        (self.held, self.last_trouble) = (old.held, old.last_trouble);
        if self.peer == old.peer {
            self.taps = old.taps;
        }
    }

    pub fn is_holding(&self) -> bool {
        !self.held.packets.is_empty()
    }

    /// The oldest tap makes way.
    pub fn add_tap(&mut self, tap: mpsc::Sender<Tapped>) {
        self.taps.retain(|tap| !tap.is_closed());
        self.taps.truncate(MOST_TAPS - 1);
        self.taps.insert(0, tap);
    }

    /// Copies the queue to the taps, and tells how many packets a slow one missed.
    pub fn feed_taps(&mut self, out: &Output) -> usize {
        self.taps.retain(|tap| !tap.is_closed());
        if self.taps.is_empty() {
            return 0;
        }
        let mut payloads = BytesMut::new();
        for packet in self.queue.iter().map(|&at| &out.packets[at as usize]) {
            payloads.put_u16(packet.len);
            payloads.put_slice(out.payload(packet));
        }
        let (time, payloads) = (sys::unix_time(), payloads.freeze());
        let missed = self
            .taps
            .iter()
            .filter(|tap| tap.try_send(Tapped { time, payloads: payloads.clone() }).is_err());
        missed.count() * self.queue.len()
    }

    /// Sends the queue, after whatever was held back.
    pub fn flush(
        &mut self,
        now: Nanos,
        out: &Output,
        scratch: &mut Scratch<impl Kernel>,
    ) -> Outcome {
        let (mut outcome, mut queue) = (Outcome::default(), std::mem::take(&mut self.queue));
        if self.is_holding() {
            let held = std::mem::take(&mut self.held);
            self.send(
                &held,
                &(0..held.packets.len() as u32).collect::<Vec<_>>(),
                scratch,
                &mut outcome,
            );
        }
        if self.is_holding() {
            self.hold_control(out, &queue, &mut outcome);
        } else {
            self.send(out, &queue, scratch, &mut outcome);
        }
        queue.clear();
        self.queue = queue;
        if outcome.trouble.is_some() {
            self.last_trouble = Some(now);
        }
        outcome
    }

    /// True once, when sending has gone well for long enough after trouble. The error for a
    /// datagram comes after it, and only a later send would report it, so this asks.
    pub fn has_recovered(&mut self, now: Nanos) -> bool {
        if self.last_trouble.is_none_or(|last| now < last + CALM) {
            return false;
        }
        self.last_trouble = matches!(self.socket.take_error(), Ok(Some(_))).then_some(now);
        self.last_trouble.is_none()
    }

    fn send(
        &mut self,
        out: &Output,
        queue: &[u32],
        scratch: &mut Scratch<impl Kernel>,
        outcome: &mut Outcome,
    ) {
        // There may be no route yet, so connecting is tried until it works.
        if let Some(peer) = self.peer.filter(|_| !self.connected) {
            if let Err(error) = self.socket.connect(peer) {
                (outcome.failed, outcome.trouble) =
                    (outcome.failed + queue.len(), Some(describe(&error)));
                return;
            }
            self.connected = true;
        }
        let Scratch { runs, batch, kernel } = scratch;
        runs.arrange(&out.packets, queue, self.most_segments);
        let mut order = &runs.order[..];
        self.fill(batch, out, order, runs.messages.iter().copied());
        let (mut next, mut retried) = (0, false);
        while next < batch.len() {
            let error = match kernel.send(batch, &self.socket, &out.bytes, next) {
                Ok(sent) => {
                    next += sent;
                    retried = false;
                    continue;
                }
                Err(error) => error,
            };
            let datagrams = batch.datagrams_of(next);
            match error.raw_os_error() {
                Some(libc::EINTR) => {}
                Some(libc::EAGAIN | libc::ENOBUFS) => {
                    return self.hold_control(out, &order[datagrams.start..], outcome);
                }
                Some(code @ (libc::EIO | libc::EINVAL | libc::EMSGSIZE | libc::EOPNOTSUPP))
                    if datagrams.len() > 1 =>
                {
                    // EIO is a device that cannot do GSO. The others may be a cap on segments.
                    self.most_segments = if code == libc::EIO { 1 } else { datagrams.len() / 2 };
                    order = &order[datagrams.start..];
                    self.fill(batch, out, order, order.iter().map(|_| 1));
                    next = 0;
                }
                _ => {
                    outcome.trouble = Some(describe(&error));
                    // The first error may be an ICMP report on an earlier datagram.
                    if retried {
                        outcome.failed += datagrams.len();
                        next += 1;
                    }
                    retried = !retried;
                }
            }
        }
    }

    fn fill(
        &self,
        batch: &mut SendBatch,
        out: &Output,
        order: &[u32],
        messages: impl Iterator<Item = usize>,
    ) {
        let mut packets = order.iter().map(|&at| &out.packets[at as usize]).peekable();
        batch.clear();
        for count in messages {
            let to =
                packets.peek().map(|packet| packet.destination).filter(|_| self.peer.is_none());
            batch.push(to, packets.by_ref().take(count).map(Packet::range));
        }
    }

    /// Late speech is of no use, but a late Map or Floor Taken is.
    fn hold_control(&mut self, out: &Output, unsent: &[u32], outcome: &mut Outcome) {
        for packet in unsent.iter().map(|&at| &out.packets[at as usize]) {
            if packet.media.is_some() || self.held.packets.len() >= MOST_HELD {
                outcome.queue_full += 1;
            } else {
                self.held.packets.push(Packet { start: self.held.bytes.len() as u32, ..*packet });
                self.held.bytes.extend_from_slice(out.payload(packet));
            }
        }
    }
}

fn describe(error: &io::Error) -> &'static str {
    match error.kind() {
        ErrorKind::ConnectionRefused => "port_closed",
        ErrorKind::HostUnreachable | ErrorKind::NetworkUnreachable | ErrorKind::NetworkDown => {
            "no_route"
        }
        ErrorKind::PermissionDenied => "filtered",
        _ => "send_error",
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pipeline::{Media, Via};

    /// Fails each message for which `refuse(segments)` gives an error number.
    struct Refusing<F>(F);

    impl<F: FnMut(usize) -> Option<i32>> Kernel for Refusing<F> {
        fn send(
            &mut self,
            batch: &mut SendBatch,
            socket: &UdpSocket,
            buffer: &[u8],
            first: usize,
        ) -> io::Result<usize> {
            match self.0(batch.datagrams_of(first).len()) {
                Some(code) => Err(io::Error::from_raw_os_error(code)),
                None => batch.send(socket, buffer, first),
            }
        }
    }

    struct Fixture {
        lane: Lane,
        bmsc: UdpSocket,
    }

    impl Fixture {
        fn new() -> Self {
            let loopback = "127.0.0.1:0".parse().unwrap();
            let bmsc = sys::bind_receiver(loopback).unwrap().0;
            bmsc.set_nonblocking(false).unwrap();
            bmsc.set_read_timeout(Some(std::time::Duration::from_millis(100))).unwrap();
            let socket = Arc::new(sys::bind_sender(loopback, 0).unwrap().0);
            Self { lane: Lane::new(socket, bmsc.local_addr().ok()), bmsc }
        }

        /// Packets of ten equal octets. Those from 200 up are control.
        fn flush(
            &mut self,
            marks: impl IntoIterator<Item = u8>,
            refuse: impl FnMut(usize) -> Option<i32>,
        ) -> Outcome {
            let mut out = Output::default();
            for mark in marks {
                let media = (mark < 200).then_some(Media {
                    format: None,
                    header_before: 0,
                    header_after: 0,
                });
                let (destination, start) = (self.lane.peer.unwrap(), out.bytes.len() as u32);
                self.lane.queue.push(out.packets.len() as u32);
                out.packets.push(Packet {
                    destination,
                    via: Via::Bearer(0),
                    start,
                    len: 10,
                    cid: None,
                    leg: 0,
                    arrived: 0,
                    media,
                });
                out.bytes.extend([mark; 10]);
            }
            let mut scratch = Scratch {
                runs: Runs::default(),
                batch: SendBatch::default(),
                kernel: Refusing(refuse),
            };
            self.lane.flush(0, &out, &mut scratch)
        }

        fn arrived(&self) -> Vec<u8> {
            let mut buffer = [0; 100];
            std::iter::from_fn(|| {
                self.bmsc
                    .recv(&mut buffer)
                    .ok()
                    .inspect(|&len| assert_eq!(len, 10))
                    .map(|_| buffer[0])
            })
            .collect()
        }
    }

    #[test]
    fn a_refusal_of_gso_loses_nothing() {
        for (code, segments_after) in [(libc::EIO, 1), (libc::EINVAL, 10)] {
            let mut fixture = Fixture::new();
            assert_eq!(
                fixture.flush(0..20, |segments| (segments > 1).then_some(code)),
                Outcome::default()
            );
            assert_eq!(fixture.arrived(), Vec::from_iter(0..20));
            assert_eq!(fixture.lane.most_segments, segments_after);
        }
    }

    #[test]
    fn the_kernels_own_cap_on_segments_loses_nothing() {
        let mut fixture = Fixture::new();
        fixture.lane.most_segments = 1000;
        assert_eq!(fixture.flush(0..190, |_| None), Outcome::default());
        assert_eq!(fixture.arrived(), Vec::from_iter(0..190));
        assert_eq!(fixture.lane.most_segments, 95);
    }

    #[test]
    fn a_full_socket_drops_media_and_sends_control_first_when_it_clears() {
        let mut fixture = Fixture::new();
        assert_eq!(fixture.flush([1, 200, 2], |_| Some(libc::EAGAIN)).queue_full, 2);
        assert_eq!(fixture.flush([3, 201], |_| Some(libc::EAGAIN)).queue_full, 1);
        assert_eq!(fixture.flush([4], |_| None), Outcome::default());
        assert_eq!(fixture.arrived(), [200, 201, 4]);
    }

    #[test]
    fn a_lasting_error_is_counted_and_named() {
        let outcome = Fixture::new().flush(0..3, |_| Some(libc::ENETUNREACH));
        assert_eq!(outcome, Outcome { queue_full: 0, failed: 3, trouble: Some("no_route") });
    }
}
