//! Takes the packets that have a known path out of the sockets' queues, and sends them as AF_XDP frames.

use super::messages::MonitorChannels;
use super::pacer::{Pacer, Traffic};
use super::paths::PathCache;
use crate::clock::{Nanos, SECOND};
use crate::collections::{Slot, prefetch};
use crate::pipeline::{Feedback, Output};
use crate::runtime::io::sockets::{Bypass, Flow};
use crate::sys::xdp::Queue;
use crate::wire::ip;
use std::sync::atomic::Ordering::Relaxed;

/// The lowest path MTUs that Linux accepts, for IPv4 and IPv6. Larger packets for members are sent through a socket,
/// because a worker learns at once of a lowered path MTU only for bearers, whose sockets it watches.
const MIN_PATH_MTU: [usize; 2] = [552, 1280];

#[derive(Default)]
pub(super) struct Transmitter {
    pub paths: PathCache,
    pub pacer: Pacer,
}

/// The state for one call of [`crate::runtime::io::Device::send`].
pub(super) struct Round<'a> {
    now: Nanos,
    queue: &'a mut Queue,
    monitor: &'a MonitorChannels,
    paths: &'a mut PathCache,
    pacer: &'a mut Pacer,
    /// How many frames the pacer has accepted in this round.
    frames: u64,
}

impl Transmitter {
    pub fn start_round<'a>(
        &'a mut self,
        now: Nanos,
        queue: &'a mut Queue,
        monitor: &'a MonitorChannels,
    ) -> Round<'a> {
        let Self { paths, pacer } = self;
        paths.update(now, monitor);
        pacer.check_for_recovery(queue);
        Round { now, queue, monitor, paths, pacer, frames: 0 }
    }
}

impl Round<'_> {
    pub fn finish(self, feedback: &mut Vec<Feedback>) {
        if self.frames > 0 {
            self.monitor.counters.sent.fetch_add(self.frames, Relaxed);
        }
        self.paths.finish(self.monitor);
        self.pacer.take_losses(feedback);
    }
}

impl Bypass for Round<'_> {
    fn take_for_bearer(
        &mut self,
        bearer: Slot,
        flow: Flow,
        out: &Output,
        queue: &[u32],
        prepare_socket: &mut dyn FnMut() -> bool,
    ) -> bool {
        let Some(path) = self.paths.for_bearer(self.now, flow, self.monitor) else { return false };
        let packets = || queue.iter().map(|&at| &out.packets[at as usize]);
        let all_fit = packets().all(|packet| usize::from(packet.len) <= path.longest_payload());
        if !all_fit || !self.pacer.can_take(queue.len()) {
            return false;
        }
        let is_socket_ready = prepare_socket();
        if !is_socket_ready {
            return false;
        }
        // The kernel's work for the previous bearer has evicted these payloads from the CPU cache.
        for first in packets().filter_map(|packet| out.payload(packet).first()) {
            prefetch(first, 2);
        }
        for packet in packets() {
            let traffic = Traffic { bearer: Some(bearer), is_control: packet.media.is_none() };
            let payload = out.payload(packet);
            self.pacer.push(self.now, traffic, &path.headers(payload), payload);
        }
        self.frames += queue.len() as u64;
        true
    }

    fn take_for_member(&mut self, flow: Flow, payload: &[u8]) -> bool {
        let Some(path) = self.paths.for_member(self.now, flow, self.monitor) else { return false };
        let mtu = path.mtu.min(MIN_PATH_MTU[usize::from(path.source.is_ipv6())]);
        if ip::header_len(path.source.ip()) + payload.len() > mtu {
            // The next packets to this member must not overtake this one while it is in the interface's queue.
            self.paths.leave_to_sockets(flow, self.now + SECOND);
            return false;
        }
        if !self.pacer.can_take(1) {
            return false;
        }
        let traffic = Traffic { bearer: None, is_control: false };
        self.pacer.push(self.now, traffic, &path.headers(payload), payload);
        self.frames += 1;
        true
    }

    fn send(&mut self) {
        self.pacer.send(self.now, self.queue);
    }

    fn has_unsent_for(&self, bearer: Slot) -> bool {
        self.pacer.has_frames_for(bearer)
    }
}
