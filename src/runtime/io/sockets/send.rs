//! Sends one round's output through a worker's sockets, and monitors the sockets for errors.

use super::bypass::{Bypass, Flow};
use super::congestion::Congestion;
use super::receive::Ports;
use super::tunnel_sender::{Outcome, Scratch, TunnelSender};
use super::tunnel_socket::TunnelSocket;
use super::unicast_sender::{UnicastPort, UnicastSender};
use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::collections::{Slot, Slots};
use crate::pipeline::{Feedback, Loss, Output, Via};
use crate::runtime::io::reachability::{Fault, IcmpHosts, NextAction};
use crate::runtime::io::{SendingSockets, UnicastSockets};
use crate::subchannel::PreemptionPriority;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};

/// The interval between checks of an unreachable bearer.
const UNREACHABLE_CHECK_INTERVAL: Nanos = 50 * MILLISECOND;
/// Once per second, a *sweep* checks all senders. This is the most routes that one sweep looks up. A
/// lookup takes about 10 µs.
const ROUTES_PER_SWEEP: usize = 64;

pub(super) struct Senders {
    bearers: Slots<TunnelSender>,
    /// The senders for IPv4 members and for IPv6 members.
    unicast: [UnicastSender; 2],
    /// The source ports that calls have configured for their unicast.
    sources: Slots<UnicastPort>,
    congestion: Congestion,
    /// The bearers that have packets in this round's queue, or unsent packets from an earlier round.
    busy: Vec<Slot>,
    hosts: Arc<Mutex<IcmpHosts>>,
    /// The bearer at which the next sweep continues checking routes.
    next_bearer_to_check: Slot,
    next_sweep: Nanos,
    pub next_check: Nanos,
    scratch: Scratch,
}

impl Senders {
    pub fn new(hosts: Arc<Mutex<IcmpHosts>>) -> Self {
        Self {
            bearers: Slots::default(),
            unicast: Default::default(),
            sources: Slots::default(),
            congestion: Congestion::default(),
            busy: Vec::new(),
            hosts,
            next_bearer_to_check: 0,
            next_sweep: SECOND,
            next_check: SECOND,
            scratch: Scratch::default(),
        }
    }

    pub fn put_tunnel(&mut self, bearer: Slot, socket: TunnelSocket, feedback: &mut Vec<Feedback>) {
        let mut sender = TunnelSender::new(socket, self.hosts.clone());
        if let Some(old) = self.bearers.remove(bearer) {
            sender.inherit_from(old);
        }
        if !sender.reachability.is_unreachable() {
            feedback.push(Feedback::Reachable(bearer));
        }
        self.bearers.insert(bearer, sender);
    }

    pub fn remove_tunnel(&mut self, bearer: Slot) {
        self.bearers.remove(bearer);
    }

    pub fn open_source(&mut self, slot: Slot, socket: Arc<UdpSocket>, bound: SocketAddr) {
        self.sources.insert(slot, UnicastPort::new(socket, bound));
    }

    /// Closes a call's unicast source port, and drops the packets that wait to be sent from it, because the port's slot
    /// may be reused.
    pub fn close_source(&mut self, slot: Slot, feedback: &mut Vec<Feedback>) {
        self.sources.remove(slot);
        for unicast in &mut self.unicast {
            let lost = unicast.drop_unsent_from(slot);
            report_unicast_losses(lost, feedback);
        }
    }

    pub fn release_port(&mut self, port: u16) -> bool {
        let mut was_in_use = false;
        for (_, sender) in self.bearers.iter_mut() {
            was_in_use |= sender.tunnel.release_port(port);
        }
        for sender in &mut self.unicast {
            was_in_use |= sender.release_port(port);
        }
        was_in_use
    }

    pub fn sockets(&self) -> SendingSockets {
        SendingSockets {
            tunnels: self
                .bearers
                .iter()
                .map(|(slot, sender)| (slot, sender.tunnel.clone()))
                .collect(),
            unicast: self.unicast.each_ref().map(|sender| sender.socket.clone()),
        }
    }

    pub fn inherit(&mut self, now: Nanos, unicast: UnicastSockets, unreachable: &[Slot]) {
        for (sender, socket) in self.unicast.iter_mut().zip(unicast) {
            sender.socket = socket;
        }
        for &bearer in unreachable {
            let fault = Fault { reason: "send_error", reporter: None };
            self.bearers[bearer].reachability.record_fault(now, fault);
            self.next_check = now;
        }
    }

    pub fn has_unsent_packets(&self) -> bool {
        !self.busy.is_empty() || self.unicast.iter().any(UnicastSender::has_unsent_packets)
    }

    pub fn is_congested(&self) -> bool {
        self.congestion.is_congested()
    }

    pub fn flow_of(&self, bearer: Slot) -> Option<Flow> {
        self.bearers.get(bearer)?.tunnel.flow()
    }

    /// Offers the queued packets to `bypass`. Call this between [`Self::enqueue`] and [`Self::flush`].
    pub fn offer_to_bypass(
        &mut self,
        bypass: &mut dyn Bypass,
        now: Nanos,
        out: &Output,
        ports: &Ports,
    ) {
        for &bearer in &self.busy {
            if let Some(sender) = self.bearers.get_mut(bearer) {
                sender.offer_to_bypass(bypass, bearer, now, out, |socket| {
                    ports.watch_errors(bearer, socket).is_ok()
                });
            }
        }
        for unicast in &mut self.unicast {
            unicast.offer_to_bypass(bypass, out);
        }
        bypass.send();
        for &bearer in &self.busy {
            if let Some(sender) = self.bearers.get_mut(bearer) {
                sender.wait_for_bypass(bypass, bearer);
            }
        }
    }

    pub fn flush(
        &mut self,
        now: Nanos,
        out: &Output,
        elevated_priority: &dyn Fn(Slot, Slot) -> Option<PreemptionPriority>,
        feedback: &mut Vec<Feedback>,
    ) {
        self.busy.retain(|&bearer| {
            let Some(sender) = self.bearers.get_mut(bearer) else { return false };
            let was_unreachable = sender.reachability.is_unreachable();
            let outcome = sender.flush(now, out, &mut self.scratch, &|conversation| {
                elevated_priority(bearer, conversation)
            });
            if outcome != Outcome::default() {
                report_bearer_losses(bearer, &outcome, feedback);
                if !was_unreachable && let Some(fault) = outcome.fault {
                    feedback.push(unreachable(bearer, fault));
                    self.next_check = now;
                }
            }
            sender.has_unsent_packets()
        });
        let mut unicast_count = 0;
        for unicast in &mut self.unicast {
            if !unicast.queue.is_empty() || unicast.has_unsent_packets() {
                unicast_count += unicast.queue.len();
                let lost = unicast.flush(out, &self.sources, &mut self.scratch.batch);
                report_unicast_losses(lost, feedback);
            }
        }
        self.congestion.update(now, unicast_count, || {
            self.unicast.iter_mut().map(|unicast| unicast.measure_queued_bytes(&self.sources)).sum()
        });
    }

    /// Puts each packet in its sender's queue. Replies from a call's receiving port are rare, and are sent at once
    /// instead.
    pub fn enqueue(&mut self, out: &Output, ports: &Ports, feedback: &mut Vec<Feedback>) {
        for (at, packet) in (0..).zip(&out.packets) {
            match packet.via {
                Via::Bearer(slot) => {
                    let sender = &mut self.bearers[slot];
                    if sender.queue.is_empty() && !sender.has_unsent_packets() {
                        self.busy.push(slot);
                    }
                    sender.queue.push(at);
                }
                Via::Unicast(_) => {
                    let sender = &mut self.unicast[usize::from(packet.destination.is_ipv6())];
                    sender.queue.push(at);
                }
                Via::Port(port) => {
                    let is_sent = ports.reply(port, out, at, &mut self.scratch.batch);
                    report_unicast_losses(usize::from(!is_sent), feedback);
                }
            }
        }
    }

    /// Collects the ICMP errors that no send has returned, checks the routes, and detects bearers that have recovered.
    /// `with_errors` lists the bearers whose sockets are known to have an error.
    pub fn check(&mut self, now: Nanos, with_errors: &[Slot], feedback: &mut Vec<Feedback>) {
        let is_sweep_due = now >= self.next_sweep;
        if is_sweep_due {
            self.next_sweep = now + SECOND;
            self.check_routes(now, feedback);
            let mut lost = 0;
            for unicast in &self.unicast {
                unicast.take_icmp_errors(&mut lost);
            }
            report_unicast_losses(lost, feedback);
        }
        self.next_check = self.next_sweep;
        for (bearer, sender) in self.bearers.iter_mut() {
            if sender.reachability.is_unreachable()
                || with_errors.contains(&bearer)
                || (is_sweep_due && sender.has_recently_gone_idle(now))
            {
                let outcome = sender.collect_icmp_errors(now);
                report_bearer_losses(bearer, &outcome, feedback);
                if let Some(fault) = outcome.fault {
                    feedback.push(unreachable(bearer, fault));
                }
            }
            match sender.reachability.next_action(now) {
                NextAction::Wait => {}
                NextAction::Probe => feedback.push(Feedback::NeedsProbe(bearer)),
                NextAction::Recover => feedback.push(Feedback::Reachable(bearer)),
            }
            if sender.reachability.is_unreachable() {
                self.next_check = self.next_sweep.min(now + UNREACHABLE_CHECK_INTERVAL);
            }
        }
    }

    /// Checks the bearers' routes and source addresses. An IPv6 socket keeps sending from an address that the host no
    /// longer has, so no error would reveal that change.
    fn check_routes(&mut self, now: Nanos, feedback: &mut Vec<Feedback>) {
        // Bearers with the same pair of IP addresses share one lookup.
        let mut routes = Vec::new();
        let first = std::mem::take(&mut self.next_bearer_to_check);
        for (bearer, sender) in self.bearers.iter_mut().filter(|(slot, _)| *slot >= first) {
            let ends = sender.tunnel.ends;
            let hosts = (ends.source.ip(), ends.bmsc.ip());
            let at = routes.iter().position(|(known, _)| *known == hosts).unwrap_or(routes.len());
            if at == ROUTES_PER_SWEEP {
                self.next_bearer_to_check = bearer;
                break;
            } else if at == routes.len() {
                routes.push((hosts, ends.route()));
            }
            let (_, route) = &routes[at];
            let fault = sender.apply_route(now, route);
            if let Some(fault) = fault {
                feedback.push(unreachable(bearer, fault));
            }
        }
    }
}

fn unreachable(bearer: Slot, fault: Fault) -> Feedback {
    Feedback::Unreachable(bearer, fault.reason)
}

fn report_unicast_losses(lost: usize, feedback: &mut Vec<Feedback>) {
    if lost > 0 {
        feedback.push(Feedback::UnicastLost(lost));
    }
}

fn report_bearer_losses(bearer: Slot, outcome: &Outcome, feedback: &mut Vec<Feedback>) {
    for (loss, packets) in [
        (Loss::QueueFull, outcome.queue_full),
        (Loss::SendFailed, outcome.failed),
        (Loss::Unreachable, outcome.held_back),
    ] {
        if packets > 0 {
            feedback.push(Feedback::Lost(bearer, loss, packets));
        }
    }
    if outcome.bounced > 0 {
        feedback.push(Feedback::Bounced(bearer, outcome.bounced));
    }
}
