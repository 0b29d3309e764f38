//! Sends a worker's unicast to the members of one IP version. A failure for one member must not cost any other member a
//! packet.

use super::bypass::{Bypass, Flow};
use super::tunnel_socket::any_source;
use crate::collections::{Slot, Slots};
use crate::pipeline::{Output, UnicastOrigin};
use crate::runtime::io::unsent_packets::UnsentPackets;
use crate::sys::{self, SendBatch};
use crate::wire::ip::for_socket;
use std::collections::VecDeque;
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;

/// The most attempts per packet. An ICMP error for any member fails the socket's next send, whatever its destination.
const MAX_ATTEMPTS: u32 = 16;
/// The most source ports whose send queues are measured. Beyond that, the port that was added first is no longer
/// measured.
const MAX_MEASURED_SOURCES: usize = 256;

/// A source port that a call has configured for its unicast.
pub(super) struct UnicastPort {
    socket: Arc<UdpSocket>,
    bound: SocketAddr,
}

impl UnicastPort {
    pub fn new(socket: Arc<UdpSocket>, bound: SocketAddr) -> Self {
        Self { socket, bound }
    }
}

/// Returns the source and the DSCP of the packet at position `at`.
fn origin_at(out: &Output, at: u32) -> UnicastOrigin {
    out.origin_of(&out.packets[at as usize]).unwrap_or_default()
}

/// Returns the slot of the packet's source port, or `None` if the packet uses the default socket.
fn source_at(out: &Output, at: u32) -> Option<Slot> {
    origin_at(out, at).source.map(|(_, slot)| slot)
}

#[derive(Default)]
pub(super) struct UnicastSender {
    /// The default socket, for calls that configure no source port. It is opened when first needed.
    pub socket: Option<Arc<UdpSocket>>,
    /// The positions of this sender's packets in the current round's output.
    pub queue: Vec<u32>,
    unsent_packets: UnsentPackets,
    /// The calls' source ports that may have datagrams in the interface's queue.
    used_sources: VecDeque<Slot>,
}

impl UnicastSender {
    pub fn has_unsent_packets(&self) -> bool {
        !self.unsent_packets.is_empty()
    }

    /// Returns the socket memory, in bytes, of the datagrams that have been sent but have not yet left the interface.
    /// Also removes the ports that have no such datagrams from `used_sources`.
    pub fn measure_queued_bytes(&mut self, sources: &Slots<UnicastPort>) -> u64 {
        let queued_by = |socket: &UdpSocket| u64::from(sys::queued_bytes(socket).unwrap_or(0));
        let mut total = self.socket.as_deref().map_or(0, queued_by);
        self.used_sources.retain(|&slot| {
            let queued = sources.get(slot).map_or(0, |source| queued_by(&source.socket));
            total += queued;
            queued > 0
        });
        total
    }

    fn record_used(&mut self, source: Slot) {
        if !self.used_sources.contains(&source) {
            self.used_sources.push_back(source);
        }
        if self.used_sources.len() > MAX_MEASURED_SOURCES {
            self.used_sources.pop_front();
        }
    }

    /// Returns the default socket's local port.
    fn port(&self) -> Option<u16> {
        let address = self.socket.as_ref()?.local_addr().ok()?;
        Some(address.port())
    }

    /// Closes the default socket if it is bound to `port`. Returns whether the socket was closed.
    pub fn release_port(&mut self, port: u16) -> bool {
        let is_bound_to_port = self.port() == Some(port);
        if is_bound_to_port {
            self.socket = None;
        }
        is_bound_to_port
    }

    /// Drops the packets that wait to be sent from one source port, and returns how many packets are lost.
    pub fn drop_unsent_from(&mut self, source: Slot) -> usize {
        let Some(earlier) = self.unsent_packets.take() else { return 0 };
        let mut kept = 0;
        for at in earlier.all_positions() {
            if source_at(&earlier.out, at) != Some(source) {
                let is_kept = self.keep_for_retry(&earlier.out, at);
                kept += usize::from(is_kept);
            }
        }
        earlier.waiting.len() - kept
    }

    /// Keeps a control packet for the next flush. Media for members is never kept. Returns whether the packet was
    /// kept.
    fn keep_for_retry(&mut self, out: &Output, at: u32) -> bool {
        self.unsent_packets.try_push(out, at, None)
    }

    /// Offers the queue to `bypass`, unless there are unsent packets from an earlier round. The packets that `bypass`
    /// accepts are removed from the queue.
    pub fn offer_to_bypass(&mut self, bypass: &mut dyn Bypass, out: &Output) {
        if self.queue.is_empty() || self.has_unsent_packets() {
            return;
        }
        // The default socket has no port until its first send, so until then its packets stay in the queue.
        let default_port = self.port().filter(|&port| port != 0);
        self.queue.retain(|&at| {
            let packet = &out.packets[at as usize];
            let origin = origin_at(out, at);
            let to = packet.destination;
            let dscp = origin.dscp;
            let from = match (origin.source, default_port) {
                (Some((configured, _)), _) => configured,
                (None, Some(port)) => SocketAddr::new(any_source(to).ip(), port),
                (None, None) => return true,
            };
            let is_accepted = bypass.take_for_member(Flow { from, to, dscp }, out.payload(packet));
            !is_accepted
        });
    }

    /// Sends the unsent packets of earlier rounds, and then the queue. Returns how many packets were lost.
    pub fn flush(
        &mut self,
        out: &Output,
        sources: &Slots<UnicastPort>,
        batch: &mut SendBatch,
    ) -> usize {
        let mut queue = std::mem::take(&mut self.queue);
        let mut lost = 0;
        if let Some(earlier) = self.unsent_packets.take() {
            lost += self.send(&earlier.out, &earlier.all_positions(), sources, batch);
        }
        // A new packet must not overtake an unsent packet for the same member.
        queue.retain(|&at| {
            let must_wait = self.unsent_packets.has_any_for(out.packets[at as usize].destination);
            if must_wait {
                let is_kept = self.keep_for_retry(out, at);
                lost += usize::from(!is_kept);
            }
            !must_wait
        });
        lost += self.send(out, &queue, sources, batch);
        queue.clear();
        self.queue = queue;
        lost
    }

    /// Empties the default socket's error queue, and adds to `lost` the packets whose member did not answer ARP, here
    /// or at a router. Returns whether there was an error of any kind.
    pub fn take_icmp_errors(&self, lost: &mut usize) -> bool {
        let mut had_errors = false;
        if let Some(socket) = &self.socket {
            sys::take_icmp_errors(socket, |error| {
                had_errors = true;
                *lost += usize::from(error.errno == libc::EHOSTUNREACH);
            });
        }
        had_errors
    }

    /// Sends the packets at `positions`, each from its source port. Returns how many packets were lost.
    fn send(
        &mut self,
        out: &Output,
        positions: &[u32],
        sources: &Slots<UnicastPort>,
        batch: &mut SendBatch,
    ) -> usize {
        let runs = positions.chunk_by(|&a, &b| source_at(out, a) == source_at(out, b));
        let mut lost = 0;
        for run in runs {
            let Some((address, slot)) = origin_at(out, run[0]).source else {
                lost += self.send_from(None, out, run, batch);
                continue;
            };
            match sources.get(slot) {
                Some(source) if source.bound.port() == address.port() => {
                    self.record_used(slot);
                    lost += self.send_from(Some(source), out, run, batch);
                }
                // The port was closed while the packets waited in the scheduler, and its slot may have been reused.
                _ => lost += run.len(),
            }
        }
        lost
    }

    /// Sends packets from `source`, or from the default socket if that is `None`. Returns how many packets were lost.
    fn send_from(
        &mut self,
        source: Option<&UnicastPort>,
        out: &Output,
        positions: &[u32],
        batch: &mut SendBatch,
    ) -> usize {
        batch.clear();
        for &at in positions {
            let packet = &out.packets[at as usize];
            let origin = origin_at(out, at);
            let mut to = packet.destination;
            let mut from = None;
            if let Some(port) = source
                && let Some((configured, _)) = origin.source
            {
                to = for_socket(to, port.bound.is_ipv6());
                if configured != port.bound {
                    from = Some(configured.ip().to_canonical());
                }
            }
            batch.push_from(from, origin.dscp, to, packet.range());
        }
        let mut next = 0;
        let mut attempts = 0;
        let mut lost = 0;
        while next < positions.len() {
            let to = out.packets[positions[next] as usize].destination;
            let socket = match source {
                Some(source) => Ok(&*source.socket),
                None => self.get_or_open_socket(to),
            };
            let result = socket.and_then(|socket| batch.send(socket, &out.bytes, next));
            attempts += 1;
            match result.map_err(|error| error.raw_os_error()) {
                Ok(sent) => {
                    next += sent;
                    attempts = 0;
                }
                Err(Some(libc::EAGAIN)) if source.is_none() && attempts < MAX_ATTEMPTS => {
                    self.take_icmp_errors(&mut lost);
                    self.reopen_socket(to);
                }
                Err(Some(libc::EAGAIN | libc::ENOBUFS)) => {
                    let is_kept = self.keep_for_retry(out, positions[next]);
                    lost += usize::from(!is_kept);
                    next += 1;
                    attempts = 0;
                }
                Err(_) => {
                    // The error may be about an earlier packet for another member, so try at least twice.
                    let had_icmp_errors = self.take_icmp_errors(&mut lost);
                    let max_attempts = if had_icmp_errors { MAX_ATTEMPTS } else { 2 };
                    if attempts >= max_attempts {
                        next += 1;
                        attempts = 0;
                        lost += 1;
                    }
                }
            }
        }
        lost
    }

    /// Returns the default socket, and first opens it for the IP version of `to` if necessary.
    fn get_or_open_socket(&mut self, to: SocketAddr) -> io::Result<&UdpSocket> {
        let socket = match self.socket.take() {
            Some(socket) => socket,
            None => {
                let (socket, _) = sys::open_sender(any_source(to), 0)?;
                Arc::new(socket)
            }
        };
        Ok(self.socket.insert(socket))
    }

    /// Replaces the default socket, to get an empty send buffer. Packets that wait for a member's ARP reply count
    /// against the buffer, and a few such members fill it. Those packets stay queued after the old socket is closed.
    fn reopen_socket(&mut self, to: SocketAddr) {
        let source = SocketAddr::new(any_source(to).ip(), self.port().unwrap_or(0));
        // Close the old socket first, so that the new one can bind the same port.
        self.socket = None;
        self.socket = sys::open_sender(source, 0).ok().map(|(socket, _)| socket.into());
    }
}
