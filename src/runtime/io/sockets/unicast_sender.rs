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
/// The most source ports whose send queues are measured. Those that have sent most recently are measured.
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

fn origin_at(out: &Output, at: u32) -> UnicastOrigin {
    out.origin_of(&out.packets[at as usize]).unwrap_or_default()
}

fn source_at(out: &Output, at: u32) -> Option<Slot> {
    origin_at(out, at).source.map(|(_, slot)| slot)
}

#[derive(Default)]
pub(super) struct UnicastSender {
    /// The socket for calls that configure no source port. It is opened when first needed.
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
    pub fn queued_bytes(&mut self, sources: &Slots<UnicastPort>) -> u64 {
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

    fn port(&self) -> Option<u16> {
        Some(self.socket.as_ref()?.local_addr().ok()?.port())
    }

    /// Closes the default socket if it is bound to `port`. Returns whether it was.
    pub fn release_port(&mut self, port: u16) -> bool {
        let is_bound_to_port = self.port() == Some(port);
        if is_bound_to_port {
            self.socket = None;
        }
        is_bound_to_port
    }

    /// Drops the unsent packets of one source port, and returns how many packets are lost.
    pub fn drop_unsent_from(&mut self, source: Slot) -> usize {
        let Some(earlier) = self.unsent_packets.take() else { return 0 };
        let mut kept = 0;
        for at in earlier.all_positions() {
            if source_at(&earlier.out, at) != Some(source) {
                kept += usize::from(self.unsent_packets.try_push(&earlier.out, at, None));
            }
        }
        earlier.waiting.len() - kept
    }

    /// Offers the queue to `bypass`, unless there are unsent packets from an earlier round.
    pub fn offer_to_bypass(&mut self, bypass: &mut dyn Bypass, out: &Output) {
        if self.queue.is_empty() || self.has_unsent_packets() {
            return;
        }
        // The socket has no port until its first send.
        let port = self.port().filter(|&port| port != 0);
        self.queue.retain(|&at| {
            let packet = &out.packets[at as usize];
            let origin = origin_at(out, at);
            let to = packet.destination;
            let dscp = origin.dscp;
            let own = || Some(SocketAddr::new(any_source(to).ip(), port?));
            let from = origin.source.map(|(from, _)| from).or_else(own);
            !from.is_some_and(|from| {
                bypass.take_for_member(Flow { from, to, dscp }, out.payload(packet))
            })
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
        queue.retain(|&at| {
            let waits = self.unsent_packets.has_any_for(out.packets[at as usize].destination);
            if waits {
                lost += usize::from(!self.unsent_packets.try_push(out, at, None));
            }
            !waits
        });
        lost += self.send(out, &queue, sources, batch);
        queue.clear();
        self.queue = queue;
        lost
    }

    /// Empties the default socket's error queue, and adds to `lost` the packets whose member did not answer ARP, here
    /// or at a router. Returns whether there was an error of any kind.
    pub fn take_icmp_errors(&self, lost: &mut usize) -> bool {
        let mut any = false;
        if let Some(socket) = &self.socket {
            sys::take_icmp_errors(socket, |error| {
                any = true;
                *lost += usize::from(error.errno == libc::EHOSTUNREACH);
            });
        }
        any
    }

    fn send(
        &mut self,
        out: &Output,
        order: &[u32],
        sources: &Slots<UnicastPort>,
        batch: &mut SendBatch,
    ) -> usize {
        let runs = order.chunk_by(|&a, &b| source_at(out, a) == source_at(out, b));
        runs.map(|run| match origin_at(out, run[0]).source {
            None => self.send_by(None, out, run, batch),
            Some((address, slot)) => match sources.get(slot) {
                Some(source) if source.bound.port() == address.port() => {
                    self.record_used(slot);
                    self.send_by(Some(source), out, run, batch)
                }
                // The port was closed while the packets waited in the scheduler, so they are lost.
                _ => run.len(),
            },
        })
        .sum()
    }

    fn send_by(
        &mut self,
        source: Option<&UnicastPort>,
        out: &Output,
        order: &[u32],
        batch: &mut SendBatch,
    ) -> usize {
        batch.clear();
        for &at in order {
            let packet = &out.packets[at as usize];
            let origin = origin_at(out, at);
            let mut to = packet.destination;
            let mut from = None;
            if let Some((bound, (wanted, _))) = source.map(|port| port.bound).zip(origin.source) {
                to = for_socket(to, bound.is_ipv6());
                from = Some(wanted.ip().to_canonical()).filter(|_| wanted != bound);
            }
            batch.push_from(from, origin.dscp, to, packet.range());
        }
        let mut next = 0;
        let mut tries = 0;
        let mut lost = 0;
        while next < order.len() {
            let to = out.packets[order[next] as usize].destination;
            let socket = source.map_or_else(|| self.socket(to), |source| Ok(&*source.socket));
            let sent = socket.and_then(|socket| batch.send(socket, &out.bytes, next));
            tries += 1;
            match sent.map_err(|error| error.raw_os_error()) {
                Ok(sent) => {
                    next += sent;
                    tries = 0;
                }
                Err(Some(libc::EAGAIN)) if source.is_none() && tries < MAX_ATTEMPTS => {
                    self.take_icmp_errors(&mut lost);
                    self.reopen_socket(to);
                }
                Err(Some(libc::EAGAIN | libc::ENOBUFS)) => {
                    lost += usize::from(!self.unsent_packets.try_push(out, order[next], None));
                    next += 1;
                    tries = 0;
                }
                Err(_) => {
                    let had_icmp_errors = self.take_icmp_errors(&mut lost);
                    let max_tries = if had_icmp_errors { MAX_ATTEMPTS } else { 2 };
                    if tries >= max_tries {
                        next += 1;
                        tries = 0;
                        lost += 1;
                    }
                }
            }
        }
        lost
    }

    fn socket(&mut self, to: SocketAddr) -> io::Result<&UdpSocket> {
        let socket = match self.socket.take() {
            Some(socket) => socket,
            None => sys::open_sender(any_source(to), 0)?.0.into(),
        };
        Ok(self.socket.insert(socket))
    }

    /// Replaces the default socket, to get an empty send buffer. Packets that wait for a member's ARP reply count
    /// against the buffer, and a few such members fill it. Those packets stay queued after the old socket is closed.
    fn reopen_socket(&mut self, to: SocketAddr) {
        let source = SocketAddr::new(any_source(to).ip(), self.port().unwrap_or(0));
        self.socket = None;
        self.socket = sys::open_sender(source, 0).ok().map(|(socket, _)| socket.into());
    }
}
