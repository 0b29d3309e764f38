//! Sending one round's output through a worker's sockets, and telling the shard what came of it.

use super::receive::Ingress;
use super::tunnel_sender::{Lane, Outcome, Scratch};
use super::unicast_sender::{Source, Unicast};
use crate::clock::{MICROSECOND, MILLISECOND, Nanos, SECOND};
use crate::collections::{Slot, Slots};
use crate::pipeline::{Loss, Output, Shard, Via};
use crate::runtime::io::reachability::Step;
use crate::sys;
use hdrhistogram::Histogram;

/// How often a bearer with trouble is looked at.
const CLOSE_WATCH: Nanos = 50 * MILLISECOND;
/// The routes that are looked up in one second's sweep, at some 10 µs each.
const ROUTES_A_SWEEP: usize = 64;

pub(crate) struct Egress {
    pub bearers: Slots<Lane>,
    /// For IPv4 and IPv6 members.
    unicast: [Unicast; 2],
    pub sources: Slots<Source>,
    /// The bearers that have something queued or held.
    busy: Vec<Slot>,
    /// Those that have failed since the shard was last told.
    failed: Vec<(Slot, &'static str)>,
    next_route: Slot,
    next_sweep: Nanos,
    /// When [`Self::watch`] is next needed.
    pub next_watch: Nanos,
    scratch: Scratch,
    /// From the kernel's receipt of a datagram to the end of the round that sent it on.
    pub latency_us: Histogram<u64>,
    pub tap_missed: u64,
}

impl Egress {
    pub fn new() -> Self {
        Self {
            bearers: Slots::default(),
            unicast: Default::default(),
            sources: Slots::default(),
            busy: Vec::new(),
            failed: Vec::new(),
            next_route: 0,
            next_sweep: SECOND,
            next_watch: SECOND,
            scratch: Scratch::default(),
            latency_us: crate::runtime::latency_histogram(),
            tap_missed: 0,
        }
    }

    pub fn is_holding(&self) -> bool {
        !self.busy.is_empty() || self.unicast.iter().any(Unicast::is_holding)
    }

    /// Gives up a port that the kernel chose for sending. Tells whether it had it.
    pub fn vacate(&mut self, port: u16) -> bool {
        let tunnels = self.bearers.iter_mut().map(|(_, lane)| lane.tunnel.vacate(port));
        tunnels.chain(self.unicast.iter_mut().map(|it| it.vacate(port))).fold(false, |a, b| a | b)
    }

    /// Its slot may go to another, so nothing may wait for it any longer.
    pub fn close_source(&mut self, slot: Slot, shard: &mut Shard) {
        self.sources.remove(slot);
        let lost = self.unicast.iter_mut().map(|unicast| unicast.drop_held_for(slot)).sum();
        shard.lose(None, Loss::SendFailed, lost);
    }

    /// Sends and clears `out`, and tells the shard what was lost.
    pub fn flush(&mut self, now: Nanos, out: &mut Output, ingress: &Ingress, shard: &mut Shard) {
        self.sort(out, ingress, shard);
        self.busy.retain(|&slot| {
            let Some(lane) = self.bearers.get_mut(slot) else { return false };
            self.tap_missed += lane.taps.feed(out, &lane.queue) as u64;
            let had_trouble = lane.reach.has_trouble();
            let outcome =
                lane.flush(now, out, &mut self.scratch, &|leg| shard.outranks_on(slot, leg));
            if outcome != Outcome::default() {
                count(shard, slot, &outcome);
                let fault = outcome.fault.filter(|_| !had_trouble);
                self.failed.extend(fault.map(|fault| (slot, fault.reason)));
            }
            lane.is_holding()
        });
        for unicast in self.unicast.iter_mut().filter(|it| !it.queue.is_empty() || it.is_holding())
        {
            shard.lose(
                None,
                Loss::SendFailed,
                unicast.flush(out, &self.sources, &mut self.scratch.batch),
            );
        }
        if !out.packets.is_empty() {
            let sent = sys::unix_time();
            for packet in out.packets.iter().filter(|packet| packet.arrived != 0) {
                self.latency_us
                    .saturating_record(sent.saturating_sub(packet.arrived) / MICROSECOND);
            }
        }
        out.clear();
        for (slot, reason) in self.failed.drain(..) {
            shard.set_reachable(now, slot, Some(reason), out);
            self.next_watch = now;
        }
    }

    /// Collects errors that no send has met, follows the routes, and finds what has recovered.
    /// Tells whether a second has passed.
    pub fn watch(&mut self, now: Nanos, out: &mut Output, shard: &mut Shard) -> bool {
        let sweeps = now >= self.next_sweep;
        if sweeps {
            self.next_sweep = now + SECOND;
            self.follow_routes(now, out, shard);
            let mut lost = 0;
            self.unicast.iter().for_each(|unicast| _ = unicast.take_reports(&mut lost));
            shard.lose(None, Loss::SendFailed, lost);
        }
        self.next_watch = self.next_sweep;
        for (slot, lane) in self.bearers.iter_mut() {
            if lane.reach.has_trouble() || (sweeps && lane.has_just_paused(now)) {
                let outcome = lane.collect_reports(now);
                count(shard, slot, &outcome);
                outcome.fault.inspect(|it| shard.set_reachable(now, slot, Some(it.reason), out));
            }
            match lane.reach.step(now) {
                Step::Wait => {}
                Step::Probe => shard.probe(now, slot, out),
                Step::Recover => shard.set_reachable(now, slot, None, out),
            }
            if lane.reach.has_trouble() {
                self.next_watch = self.next_sweep.min(now + CLOSE_WATCH);
            }
        }
        sweeps
    }

    /// IPv6 goes on sending from an address that has gone, so no error would tell.
    fn follow_routes(&mut self, now: Nanos, out: &mut Output, shard: &mut Shard) {
        let (mut routes, first) = (Vec::new(), std::mem::take(&mut self.next_route));
        for (slot, lane) in self.bearers.iter_mut().filter(|(slot, _)| *slot >= first) {
            let ends = lane.tunnel.ends;
            let hosts = (ends.source.ip(), ends.bmsc.ip());
            let at = routes.iter().position(|(known, _)| *known == hosts).unwrap_or(routes.len());
            if at == ROUTES_A_SWEEP {
                self.next_route = slot;
                break;
            } else if at == routes.len() {
                routes.push((hosts, ends.route()));
            }
            if let Some(fault) = lane.follow(now, &routes[at].1) {
                shard.set_reachable(now, slot, Some(fault.reason), out);
            }
        }
    }

    fn sort(&mut self, out: &Output, ingress: &Ingress, shard: &mut Shard) {
        for (at, packet) in (0..).zip(&out.packets) {
            match packet.via {
                Via::Bearer(slot) => {
                    let lane = &mut self.bearers[slot];
                    if lane.queue.is_empty() && !lane.is_holding() {
                        self.busy.push(slot);
                    }
                    lane.queue.push(at);
                }
                Via::Unicast(_) => {
                    self.unicast[usize::from(packet.destination.is_ipv6())].queue.push(at)
                }
                Via::Port(port) => {
                    let is_sent = ingress.reply(port, out, at, &mut self.scratch.batch);
                    shard.lose(None, Loss::SendFailed, usize::from(!is_sent));
                }
            }
        }
    }
}

fn count(shard: &mut Shard, bearer: Slot, outcome: &Outcome) {
    for (loss, packets) in [
        (Loss::QueueFull, outcome.queue_full),
        (Loss::SendFailed, outcome.failed),
        (Loss::Unreachable, outcome.held_back),
    ] {
        if packets > 0 {
            shard.lose(Some(bearer), loss, packets);
        }
    }
    if outcome.bounced > 0 {
        shard.bounce(bearer, outcome.bounced);
    }
}
