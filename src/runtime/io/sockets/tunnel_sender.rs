//! Sending on one bearer, and what to do when the kernel refuses.
//!
//! Each bearer has a connected socket of its own. That saves a route lookup for each message, and
//! an unreachable BM-SC can fill no buffer and raise no error but its own.

use super::bypass::Bypass;
use super::gso::GsoRuns;
use super::tunnel_socket::{TunnelSocket, fault_of};
use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::collections::Slot;
use crate::pipeline::{Output, Packet};
use crate::runtime::io::backlog::{Backlog, WaitingMedia};
use crate::runtime::io::reachability::{Fault, IcmpHosts, Reachability};
use crate::subchannel::Rank;
use crate::sys::{self, SendBatch};
use std::io;
use std::net::{IpAddr, UdpSocket};
use std::sync::{Arc, Mutex};

const MOST_SEGMENTS: usize = 64;
/// An interface's queue can drop part of a GSO run in silence, so there are none after it was full.
const WITHOUT_GSO: Nanos = 10 * SECOND;
/// How often a failing send may look for a new route.
const ROUTE_EVERY: Nanos = 100 * MILLISECOND;
/// An error may come this long after its datagram, which has waited for ARP.
const LATEST_ERROR: Nanos = 5 * SECOND;
/// A send may fail for the ICMP error of an earlier one, and be worth trying again.
const MOST_TRIES: u32 = 8;

/// What became of some packets.
#[derive(Default, Debug, PartialEq, Eq)]
pub(crate) struct Outcome {
    pub queue_full: usize,
    pub failed: usize,
    /// While it was not this bearer's turn.
    pub held_back: usize,
    /// Earlier ones, by the network's word.
    pub bounced: usize,
    pub fault: Option<Fault>,
}

/// The system call, which tests replace.
pub(crate) trait Kernel {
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
pub(crate) struct RealKernel;

impl Kernel for RealKernel {}

/// Memory that all of a worker's tunnels use in turn.
#[derive(Default)]
pub(crate) struct Scratch<K = RealKernel> {
    runs: GsoRuns,
    pub batch: SendBatch,
    kernel: K,
}

pub(crate) struct TunnelSender {
    pub tunnel: TunnelSocket,
    pub reachability: Reachability,
    /// Positions in this round's output.
    pub queue: Vec<u32>,
    backlog: Backlog,
    most_segments: usize,
    without_gso_until: Nanos,
    next_route: Nanos,
    last_sent: Option<Nanos>,
    /// Whether the interface's queue may hold what the socket has sent.
    may_have_queued: bool,
    /// Whether the bypass holds earlier packets, until the next flush.
    must_wait: bool,
}

impl TunnelSender {
    pub fn new(tunnel: TunnelSocket, hosts: Arc<Mutex<IcmpHosts>>) -> Self {
        Self {
            most_segments: if sys::supports_gso(&tunnel.socket) { MOST_SEGMENTS } else { 1 },
            reachability: Reachability::new(tunnel.ends.bmsc.ip(), hosts),
            tunnel,
            queue: Vec::new(),
            backlog: Backlog::default(),
            without_gso_until: 0,
            next_route: 0,
            last_sent: None,
            may_have_queued: false,
            must_wait: false,
        }
    }

    /// Carries on from the sender of the same bearer.
    pub fn succeed(&mut self, old: Self) {
        self.backlog = old.backlog;
        if self.tunnel.ends.bmsc == old.tunnel.ends.bmsc {
            self.reachability = old.reachability;
        }
    }

    pub fn has_backlog(&self) -> bool {
        !self.backlog.is_empty()
    }

    /// Whether errors may still come, with no send to meet them.
    pub fn has_just_paused(&self, now: Nanos) -> bool {
        self.last_sent.is_some_and(|last| (last + SECOND / 2..last + LATEST_ERROR).contains(&now))
    }

    pub fn collect_icmp_errors(&mut self, now: Nanos) -> Outcome {
        let mut outcome = Outcome::default();
        self.take_icmp_errors(&mut outcome);
        outcome.fault.inspect(|&fault| self.reachability.note_fault(now, fault));
        outcome
    }

    /// Acts on what [`super::tunnel_socket::TunnelEnds::route`] gave.
    pub fn follow(&mut self, now: Nanos, route: &io::Result<IpAddr>) -> Option<Fault> {
        let fault = route.as_ref().map(|&source| self.tunnel.follow(source)).err().map(fault_of);
        // Any other error is the lookup's own, such as having no descriptor.
        let fault = fault.filter(|fault| fault.reason != "send_error");
        fault.inspect(|&fault| self.reachability.note_fault(now, fault))
    }

    /// Lets `bypass` take from the queue while all is well. Its packets have the socket's addresses,
    /// so their errors come to the socket, which `watch` is to look out for.
    pub fn offer(
        &mut self,
        bypass: &mut dyn Bypass,
        bearer: Slot,
        now: Nanos,
        out: &Output,
        watch: impl Fn(&UdpSocket) -> bool,
    ) {
        let is_well = !self.has_backlog() && !self.reachability.has_trouble();
        if let Some(flow) = self.tunnel.flow().filter(|_| is_well) {
            let Self { tunnel: TunnelSocket { socket, is_watched, .. }, may_have_queued, .. } =
                self;
            let mut is_ready = || {
                *is_watched = *is_watched || watch(socket);
                *may_have_queued = *may_have_queued && sys::queued_bytes(socket) != Some(0);
                *is_watched && !*may_have_queued
            };
            if bypass.take_for_bearer(bearer, flow, out, &self.queue, &mut is_ready) {
                self.queue.clear();
                self.last_sent = Some(now);
            }
        }
    }

    /// Call this between [`Self::offer`] and [`Self::flush`], after the bypass has sent.
    pub fn keep_behind(&mut self, bypass: &dyn Bypass, bearer: Slot) {
        self.must_wait =
            (self.has_backlog() || !self.queue.is_empty()) && bypass.still_has_some_of(bearer);
    }

    /// Sends the queue, after whatever was held back. `outranks` gives the rank of a conversation
    /// whose speech may wait.
    pub fn flush(
        &mut self,
        now: Nanos,
        out: &Output,
        scratch: &mut Scratch<impl Kernel>,
        outranks: &dyn Fn(Slot) -> Option<Rank>,
    ) -> Outcome {
        let (mut outcome, mut queue) = (Outcome::default(), std::mem::take(&mut self.queue));
        let must_wait = std::mem::take(&mut self.must_wait);
        if !must_wait && let Some(backlog) = self.backlog.take() {
            let order = backlog.in_time(now);
            outcome.queue_full += backlog.waiting.len() - order.len();
            let unsent = self.send(now, &backlog.out, &order, scratch, &mut outcome);
            self.hold(&backlog.out, unsent, |at| backlog.waiting[at as usize], &mut outcome);
        }
        let unsent = match must_wait || self.has_backlog() || queue.is_empty() {
            true => &queue,
            false => self.send(now, out, &queue, scratch, &mut outcome),
        };
        let waiting = |at| Some((outranks(out.packets[at as usize].conversation)?, now));
        self.hold(out, unsent, waiting, &mut outcome);
        queue.clear();
        self.queue = queue;
        outcome.fault.inspect(|&fault| self.reachability.note_fault(now, fault));
        outcome
    }

    /// Tells whether there were any.
    fn take_icmp_errors(&self, outcome: &mut Outcome) -> bool {
        let before = outcome.failed + outcome.bounced;
        sys::take_icmp_errors(&self.tunnel.socket, |error| {
            *if self.tunnel.is_own(&error) { &mut outcome.failed } else { &mut outcome.bounced } +=
                1;
            outcome.fault = self.tunnel.fault_of(&error).or(outcome.fault);
        });
        outcome.failed + outcome.bounced > before
    }

    /// Tells whether the host's address has changed, and the tunnel with it.
    fn has_moved(&mut self, now: Nanos) -> bool {
        if now < self.next_route {
            return false;
        }
        self.next_route = now + ROUTE_EVERY;
        self.tunnel.ends.route().is_ok_and(|source| self.tunnel.follow(source))
    }

    /// Gives what found the socket full.
    fn send<'a>(
        &mut self,
        now: Nanos,
        out: &Output,
        queue: &[u32],
        scratch: &'a mut Scratch<impl Kernel>,
        outcome: &mut Outcome,
    ) -> &'a [u32] {
        if !self.reachability.may_send() {
            outcome.held_back += queue.len();
            return &[];
        }
        let Scratch { runs, batch, kernel } = scratch;
        let most_segments = if now < self.without_gso_until { 1 } else { self.most_segments };
        runs.arrange(&out.packets, queue, most_segments);
        let (mut order, mut unsent) = (&runs.order[..], &[][..]);
        fill(batch, out, order, runs.messages.iter().copied());
        let (mut next, mut tries, mut any_sent) = (0, 0, false);
        while next < batch.len() {
            if let Err(error) = self.tunnel.connect() {
                outcome.failed += order.len() - batch.datagrams_of(next).start;
                outcome.fault = Some(fault_of(&error));
                break;
            }
            let error = match kernel.send(batch, &self.tunnel.socket, &out.bytes, next) {
                Ok(sent) => {
                    (next, tries, any_sent) = (next + sent, 0, true);
                    // sendmmsg(2) loses the error that stops it part of the way.
                    if next < batch.len() {
                        self.take_icmp_errors(outcome);
                    }
                    continue;
                }
                Err(error) => error,
            };
            let datagrams = batch.datagrams_of(next);
            tries += 1;
            match error.raw_os_error() {
                Some(libc::EINTR) => {}
                Some(libc::EAGAIN | libc::ENOBUFS) => {
                    self.without_gso_until = now + WITHOUT_GSO;
                    unsent = &order[datagrams.start..];
                    break;
                }
                _ if tries < MOST_TRIES
                    && (self.take_icmp_errors(outcome) || self.has_moved(now)) => {}
                Some(code @ (libc::EIO | libc::EINVAL | libc::EMSGSIZE | libc::EOPNOTSUPP))
                    if datagrams.len() > 1 =>
                {
                    // EIO is a device that cannot do GSO. The others may be a cap on segments.
                    self.most_segments = if code == libc::EIO { 1 } else { datagrams.len() / 2 };
                    order = &order[datagrams.start..];
                    fill(batch, out, order, order.iter().map(|_| 1));
                    (next, tries) = (0, 0);
                }
                _ => {
                    outcome.fault = Some(fault_of(&error));
                    // The first error may be a report that found no room in the queue.
                    if tries > 1 {
                        outcome.failed += datagrams.len();
                        (next, tries) = (next + 1, 0);
                    }
                }
            }
        }
        if any_sent {
            (self.last_sent, self.may_have_queued) = (Some(now), true);
            self.reachability.note_sent(now);
        }
        unsent
    }

    fn hold(
        &mut self,
        out: &Output,
        unsent: &[u32],
        waiting: impl Fn(u32) -> WaitingMedia,
        outcome: &mut Outcome,
    ) {
        outcome.queue_full +=
            unsent.iter().filter(|&&at| !self.backlog.offer(out, at, waiting(at))).count();
    }
}

fn fill(batch: &mut SendBatch, out: &Output, order: &[u32], messages: impl Iterator<Item = usize>) {
    let mut packets = order.iter().map(|&at| &out.packets[at as usize]);
    batch.clear();
    for count in messages {
        batch.push(None, packets.by_ref().take(count).map(Packet::range));
    }
}

#[cfg(test)]
mod tests;
