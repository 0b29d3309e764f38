//! Sends the packets of one bearer, and handles the errors that the kernel returns.
//!
//! Each bearer has its own connected socket. That saves a route lookup per message, and a bearer whose BM-SC is
//! unreachable cannot fill another bearer's send buffer or cause errors on another bearer's socket.
//!
//! A *message* is one entry of a `sendmmsg` call. With segmentation offload (GSO), it carries several packets.

use super::bypass::Bypass;
use super::gso::GsoRuns;
use super::tunnel_socket::{TunnelSocket, fault_of};
use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::collections::Slot;
use crate::pipeline::{Output, Packet};
use crate::runtime::io::reachability::{Fault, IcmpHosts, Reachability};
use crate::runtime::io::unsent_packets::{UnsentPackets, WaitingMedia};
use crate::subchannel::PreemptionPriority;
use crate::sys::{self, SendBatch};
use std::io;
use std::net::{IpAddr, UdpSocket};
use std::sync::{Arc, Mutex};

/// The most packets in one GSO message.
const MAX_SEGMENTS: usize = 64;
/// How long GSO stays off after a queue was full. An interface's queue can silently drop part of a GSO run.
const GSO_SUSPENSION: Nanos = 10 * SECOND;
/// A failed send causes a route lookup, but at most once in this interval.
const ROUTE_LOOKUP_INTERVAL: Nanos = 100 * MILLISECOND;
/// An ICMP error may arrive this long after its datagram was sent, if the datagram waited for ARP.
const MAX_ERROR_DELAY: Nanos = 5 * SECOND;
/// The most attempts per message. A send can fail with the ICMP error of an earlier send, so a retry may succeed.
const MAX_ATTEMPTS: u32 = 8;

/// The numbers of packets that a flush or a check found to be lost, by cause, and the fault if there was one.
#[derive(Default, Debug, PartialEq, Eq)]
pub(crate) struct Outcome {
    /// Packets that were dropped because they could not be sent yet, and could not wait any longer.
    pub queue_full: usize,
    /// Packets that never left this host because of an error.
    pub failed: usize,
    /// Packets that were dropped because the bearer is unreachable and was waiting for its turn to send.
    pub held_back: usize,
    /// Packets that were sent earlier, and for which the network has returned an ICMP error.
    pub bounced: usize,
    pub fault: Option<Fault>,
}

/// The send system call, which tests replace.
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

/// Working memory that all of a worker's tunnel senders share.
#[derive(Default)]
pub(crate) struct Scratch<K = RealKernel> {
    runs: GsoRuns,
    pub batch: SendBatch,
    kernel: K,
}

pub(crate) struct TunnelSender {
    pub tunnel: TunnelSocket,
    pub reachability: Reachability,
    /// The positions of this bearer's packets in the current round's output.
    pub queue: Vec<u32>,
    unsent_packets: UnsentPackets,
    /// The most packets per GSO message. It is lowered when the kernel refuses a message, and 1 means no GSO.
    max_segments: usize,
    without_gso_until: Nanos,
    /// The earliest time at which a failed send may cause another route lookup.
    next_route_lookup: Nanos,
    last_sent: Option<Nanos>,
    /// Whether packets from this socket may still be in the interface's queue.
    may_have_queued: bool,
    /// Whether the bypass still holds earlier packets of this bearer. The next flush resets this flag.
    must_wait: bool,
}

impl TunnelSender {
    pub fn new(tunnel: TunnelSocket, hosts: Arc<Mutex<IcmpHosts>>) -> Self {
        Self {
            max_segments: if sys::supports_gso(&tunnel.socket) { MAX_SEGMENTS } else { 1 },
            reachability: Reachability::new(tunnel.ends.bmsc.ip(), hosts),
            tunnel,
            queue: Vec::new(),
            unsent_packets: UnsentPackets::default(),
            without_gso_until: 0,
            next_route_lookup: 0,
            last_sent: None,
            may_have_queued: false,
            must_wait: false,
        }
    }

    /// Keeps the state of the bearer's previous sender: its unsent packets and, if the BM-SC is the same, its
    /// reachability.
    pub fn inherit_from(&mut self, old: Self) {
        self.unsent_packets = old.unsent_packets;
        if self.tunnel.ends.bmsc == old.tunnel.ends.bmsc {
            self.reachability = old.reachability;
        }
    }

    pub fn has_unsent_packets(&self) -> bool {
        !self.unsent_packets.is_empty()
    }

    /// Returns whether the bearer has sent nothing for half a second, but did send within [`MAX_ERROR_DELAY`]. ICMP
    /// errors may then still arrive, and there is no further send to report them.
    pub fn has_recently_gone_idle(&self, now: Nanos) -> bool {
        let Some(last_sent) = self.last_sent else { return false };
        (last_sent + SECOND / 2..last_sent + MAX_ERROR_DELAY).contains(&now)
    }

    pub fn collect_icmp_errors(&mut self, now: Nanos) -> Outcome {
        let mut outcome = Outcome::default();
        self.take_icmp_errors(&mut outcome);
        if let Some(fault) = outcome.fault {
            self.reachability.record_fault(now, fault);
        }
        outcome
    }

    /// Applies the result of [`super::tunnel_socket::TunnelEnds::route`], and returns the fault if the route is
    /// unusable.
    pub fn apply_route(&mut self, now: Nanos, route: &io::Result<IpAddr>) -> Option<Fault> {
        let fault = match route {
            Ok(source) => {
                self.tunnel.reopen_if_source_changed(*source);
                return None;
            }
            Err(error) => fault_of(error),
        };
        // `send_error` means that the lookup itself failed, for example for lack of a descriptor.
        if fault.reason == "send_error" {
            return None;
        }
        self.reachability.record_fault(now, fault);
        Some(fault)
    }

    /// Offers the queue to `bypass`, unless the bearer is unreachable or has unsent packets. Bypassed packets carry the
    /// socket's addresses, so their ICMP errors arrive at the socket. `watch` must register the socket for those
    /// errors, and return whether it succeeded.
    pub fn offer_to_bypass(
        &mut self,
        bypass: &mut dyn Bypass,
        bearer: Slot,
        now: Nanos,
        out: &Output,
        watch: impl Fn(&UdpSocket) -> bool,
    ) {
        let is_healthy = !self.has_unsent_packets() && !self.reachability.is_unreachable();
        if !is_healthy {
            return;
        }
        let Some(flow) = self.tunnel.flow() else { return };
        let TunnelSocket { socket, is_watched, .. } = &mut self.tunnel;
        let may_have_queued = &mut self.may_have_queued;
        // The socket's earlier packets must have left the interface, or the bypassed ones would overtake them.
        let mut prepare_socket = || {
            if !*is_watched {
                *is_watched = watch(socket);
            }
            if *may_have_queued {
                *may_have_queued = sys::queued_bytes(socket) != Some(0);
            }
            *is_watched && !*may_have_queued
        };
        let is_accepted =
            bypass.take_for_bearer(bearer, flow, out, &self.queue, &mut prepare_socket);
        if is_accepted {
            self.queue.clear();
            self.last_sent = Some(now);
        }
    }

    /// Makes the next flush wait if the bypass still holds packets of this bearer. Call this between
    /// [`Self::offer_to_bypass`] and [`Self::flush`], after the bypass has sent.
    pub fn wait_for_bypass(&mut self, bypass: &dyn Bypass, bearer: Slot) {
        let has_packets = self.has_unsent_packets() || !self.queue.is_empty();
        self.must_wait = has_packets && bypass.has_unsent_for(bearer);
    }

    /// Sends the unsent packets of earlier rounds, and then the queue. `elevated_priority` returns a conversation's
    /// pre-emption priority if its media may be kept when the socket is full.
    pub fn flush(
        &mut self,
        now: Nanos,
        out: &Output,
        scratch: &mut Scratch<impl Kernel>,
        elevated_priority: &dyn Fn(Slot) -> Option<PreemptionPriority>,
    ) -> Outcome {
        let mut outcome = Outcome::default();
        let mut queue = std::mem::take(&mut self.queue);
        let must_wait = std::mem::take(&mut self.must_wait);
        if !must_wait && let Some(earlier) = self.unsent_packets.take() {
            let unexpired = earlier.unexpired_positions(now);
            let expired_count = earlier.waiting.len() - unexpired.len();
            outcome.queue_full += expired_count;
            let unsent = self.send(now, &earlier.out, &unexpired, scratch, &mut outcome);
            self.keep_for_retry(
                &earlier.out,
                unsent,
                |at| earlier.waiting[at as usize],
                &mut outcome,
            );
        }
        // New packets must not overtake earlier ones, whether those wait here or in the bypass.
        let is_blocked = must_wait || self.has_unsent_packets();
        let unsent = if is_blocked || queue.is_empty() {
            &queue[..]
        } else {
            self.send(now, out, &queue, scratch, &mut outcome)
        };
        let waiting = |at: u32| {
            let conversation = out.packets[at as usize].conversation;
            elevated_priority(conversation).map(|priority| WaitingMedia { priority, since: now })
        };
        self.keep_for_retry(out, unsent, waiting, &mut outcome);
        queue.clear();
        self.queue = queue;
        if let Some(fault) = outcome.fault {
            self.reachability.record_fault(now, fault);
        }
        outcome
    }

    /// Adds the socket's queued ICMP errors to `outcome`. Returns whether there were any.
    fn take_icmp_errors(&self, outcome: &mut Outcome) -> bool {
        let before = outcome.failed + outcome.bounced;
        sys::take_icmp_errors(&self.tunnel.socket, |error| {
            if self.tunnel.is_local_error(&error) {
                outcome.failed += 1;
            } else {
                outcome.bounced += 1;
            }
            outcome.fault = self.tunnel.fault_of(&error).or(outcome.fault);
        });
        outcome.failed + outcome.bounced > before
    }

    /// Reopens the socket if the route now has another source address. Returns whether it did.
    fn reopen_if_route_changed(&mut self, now: Nanos) -> bool {
        if now < self.next_route_lookup {
            return false;
        }
        self.next_route_lookup = now + ROUTE_LOOKUP_INTERVAL;
        let Ok(source) = self.tunnel.ends.route() else { return false };
        self.tunnel.reopen_if_source_changed(source)
    }

    /// Sends the packets in `queue`. If the socket fills up, returns the positions of the packets that remain.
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
        let max_segments = if now < self.without_gso_until { 1 } else { self.max_segments };
        runs.arrange(&out.packets, queue, max_segments);
        let mut order = &runs.order[..];
        let mut unsent = &[][..];
        fill_batch(batch, out, order, runs.messages.iter().copied());
        // The index in `batch` of the next message to send. A message is one GSO run.
        let mut next = 0;
        let mut attempts = 0;
        let mut any_sent = false;
        while next < batch.len() {
            if let Err(error) = self.tunnel.connect() {
                let remaining = order.len() - batch.datagrams_of(next).start;
                outcome.failed += remaining;
                outcome.fault = Some(fault_of(&error));
                break;
            }
            let error = match kernel.send(batch, &self.tunnel.socket, &out.bytes, next) {
                Ok(sent) => {
                    next += sent;
                    attempts = 0;
                    any_sent = true;
                    // sendmmsg(2) does not return the error that stops it partway, so look in the error queue.
                    if next < batch.len() {
                        self.take_icmp_errors(outcome);
                    }
                    continue;
                }
                Err(error) => error,
            };
            let datagrams = batch.datagrams_of(next);
            attempts += 1;
            let code = error.raw_os_error();
            if code == Some(libc::EINTR) {
                continue;
            }
            if matches!(code, Some(libc::EAGAIN | libc::ENOBUFS)) {
                self.without_gso_until = now + GSO_SUSPENSION;
                unsent = &order[datagrams.start..];
                break;
            }
            // Retry the message if an earlier datagram's ICMP error or an outdated source address explains the failure.
            if attempts < MAX_ATTEMPTS {
                let had_icmp_errors = self.take_icmp_errors(outcome);
                if had_icmp_errors {
                    continue;
                }
                let is_reopened = self.reopen_if_route_changed(now);
                if is_reopened {
                    continue;
                }
            }
            let may_be_gso_error =
                matches!(code, Some(libc::EIO | libc::EINVAL | libc::EMSGSIZE | libc::EOPNOTSUPP));
            if may_be_gso_error && datagrams.len() > 1 {
                // EIO means that the interface cannot do GSO. The other errors may mean a limit on segments.
                self.max_segments = if code == Some(libc::EIO) { 1 } else { datagrams.len() / 2 };
                // Send the rest of this round's packets as one message each.
                order = &order[datagrams.start..];
                fill_batch(batch, out, order, order.iter().map(|_| 1));
                next = 0;
                attempts = 0;
                continue;
            }
            outcome.fault = Some(fault_of(&error));
            // Try twice: the first error may be an earlier datagram's ICMP error that did not fit in the error queue.
            if attempts > 1 {
                outcome.failed += datagrams.len();
                next += 1;
                attempts = 0;
            }
        }
        if any_sent {
            self.last_sent = Some(now);
            self.may_have_queued = true;
            self.reachability.record_sent(now);
        }
        unsent
    }

    /// Keeps the packets at the positions in `unsent` for the next flush, and counts those that cannot be kept as lost.
    fn keep_for_retry(
        &mut self,
        out: &Output,
        unsent: &[u32],
        waiting: impl Fn(u32) -> Option<WaitingMedia>,
        outcome: &mut Outcome,
    ) {
        for &at in unsent {
            let is_kept = self.unsent_packets.try_push(out, at, waiting(at));
            if !is_kept {
                outcome.queue_full += 1;
            }
        }
    }
}

/// Replaces the contents of `batch` with the packets in `order`. `messages` yields the packet count of each message.
fn fill_batch(
    batch: &mut SendBatch,
    out: &Output,
    order: &[u32],
    messages: impl Iterator<Item = usize>,
) {
    let mut packets = order.iter().map(|&at| &out.packets[at as usize]);
    batch.clear();
    for count in messages {
        batch.push(None, packets.by_ref().take(count).map(Packet::range));
    }
}

#[cfg(test)]
mod tests;
