//! Sending one round's output through a worker's lanes.

use super::ingress::Ingress;
use super::lane::{Lane, Outcome, Scratch};
use crate::clock::{MICROSECOND, Nanos};
use crate::pipeline::{Loss, Output, Shard, Via};
use crate::slots::{Slot, Slots};
use crate::sys;
use hdrhistogram::Histogram;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

pub(super) struct Egress {
    pub bearers: Slots<Lane>,
    /// For IPv4 and IPv6 members, opened when first needed.
    unicast: [Option<Lane>; 2],
    /// The bearers that have something queued or held.
    busy: Vec<Slot>,
    scratch: Scratch,
    /// From the kernel's receipt of a datagram to the end of the round that sent it on.
    pub latency_us: Histogram<u64>,
    pub tap_missed: u64,
}

impl Egress {
    pub fn new() -> Self {
        Self {
            bearers: Slots::default(),
            unicast: [None, None],
            busy: Vec::new(),
            scratch: Scratch::default(),
            latency_us: super::latency_histogram(),
            tap_missed: 0,
        }
    }

    pub fn is_holding(&self) -> bool {
        !self.busy.is_empty() || self.unicast.iter().flatten().any(Lane::is_holding)
    }

    /// Sends and clears `out`, and tells the shard what was lost.
    pub fn flush(&mut self, now: Nanos, out: &mut Output, ingress: &Ingress, shard: &mut Shard) {
        self.sort(out, ingress, shard);
        self.busy.retain(|&slot| {
            let Some(lane) = self.bearers.get_mut(slot) else { return false };
            self.tap_missed += lane.feed_taps(out) as u64;
            let had_traffic = !lane.queue.is_empty();
            let outcome = lane.flush(now, out, &mut self.scratch);
            count_losses(shard, Some(slot), &outcome);
            if outcome.trouble.is_some() || (had_traffic && lane.has_recovered(now)) {
                shard.set_reachable(slot, outcome.trouble);
            }
            lane.is_holding()
        });
        for lane in self
            .unicast
            .iter_mut()
            .flatten()
            .filter(|lane| !lane.queue.is_empty() || lane.is_holding())
        {
            count_losses(shard, None, &lane.flush(now, out, &mut self.scratch));
        }
        if !out.packets.is_empty() {
            let sent = sys::unix_time();
            for packet in out.packets.iter().filter(|packet| packet.arrived != 0) {
                self.latency_us
                    .saturating_record(sent.saturating_sub(packet.arrived) / MICROSECOND);
            }
        }
        out.clear();
    }

    fn sort(&mut self, out: &Output, ingress: &Ingress, shard: &mut Shard) {
        for (at, packet) in (0..).zip(&out.packets) {
            let queued = match packet.via {
                Via::Bearer(slot) => {
                    let lane = &mut self.bearers[slot];
                    if lane.queue.is_empty() && !lane.is_holding() {
                        self.busy.push(slot);
                    }
                    lane.queue.push(at);
                    true
                }
                Via::Unicast => {
                    self.unicast_lane(packet.destination).map(|lane| lane.queue.push(at)).is_some()
                }
                Via::Port(port) => ingress.reply(port, packet.destination, out.payload(packet)),
            };
            if !queued {
                shard.lose(None, Loss::SendFailed, 1);
            }
        }
    }

    fn unicast_lane(&mut self, to: SocketAddr) -> Option<&mut Lane> {
        let lane = &mut self.unicast[usize::from(to.is_ipv6())];
        if lane.is_none() {
            *lane = Some(Lane::new(Arc::new(sys::bind_sender(any_source(to), 0).ok()?.0), None));
        }
        lane.as_mut()
    }
}

/// An address to bind for sending to `to`, which leaves the choice to the kernel.
pub(crate) fn any_source(to: SocketAddr) -> SocketAddr {
    SocketAddr::new(
        if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() },
        0,
    )
}

fn count_losses(shard: &mut Shard, bearer: Option<Slot>, outcome: &Outcome) {
    for (loss, packets) in
        [(Loss::QueueFull, outcome.queue_full), (Loss::SendFailed, outcome.failed)]
    {
        if packets > 0 {
            shard.lose(bearer, loss, packets);
        }
    }
}
