//! `mb2u replay`: sends a capture's RTP and RTCP. Each packet's send time is counted from the start
//! of the replay, so that timing errors do not accumulate.

mod renumber;
mod sockets;

use crate::capture::{
    CaptureCounts, ClassifiedPacket, Classifier, Flow, FlowSelector, Flows, Input,
};
use crate::clock::{MILLISECOND, Nanos, SECOND, nanos};
use crate::runtime::any_source;
use crate::wire::floor;
use crate::wire::rtp::{self, Rtp};
use anyhow::{Result, ensure};
use renumber::Renumberer;
use sockets::Sockets;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

/// The duration of a speech frame. The simulated groups send each packet at different moments
/// within this time. It is also the gap between two passes over the capture.
const FRAME: Nanos = 20 * MILLISECOND;

#[derive(Clone, Copy)]
pub(crate) enum Pace {
    /// Follows the capture's timing, sped up by this factor.
    Speed(f64),
    PacketsPerSecond(f64),
    TopSpeed,
}

pub(crate) struct Options {
    pub to: SocketAddr,
    pub from: Option<SocketAddr>,
    pub pace: Pace,
    /// How many times the capture is sent. Zero means without end.
    pub passes: u64,
    /// How many groups are simulated. Each sends the whole capture, with its own SSRCs.
    pub groups: u16,
    /// How far apart the groups' destination ports are. With zero, all groups use one port.
    pub port_step: u16,
    /// The flows to send. An empty list means all flows.
    pub flow_selectors: Vec<FlowSelector>,
}

#[derive(Default)]
pub(crate) struct Replayed {
    pub packets: u64,
    pub elapsed: Duration,
    pub max_lateness: Duration,
    /// The number of packets that an ICMP error or a full send queue showed to be undelivered. More
    /// may have been lost.
    pub undelivered: u64,
    pub capture: CaptureCounts,
    pub flows: Vec<Flow>,
}

/// A queued packet: its send time, its number in the replay, the group that sends it, and its
/// octets.
type Pending = Reverse<(Nanos, u64, u16, Rc<[u8]>)>;

struct Replayer<'a> {
    options: &'a Options,
    /// If the groups share a destination, each group has its own socket, so that the sidecar can
    /// tell them apart by the calls' `from` addresses.
    sockets: Sockets,
    pending: BinaryHeap<Pending>,
    started: Option<Instant>,
    /// A buffer in which a packet is given the SSRC of the group that sends it.
    packet: Vec<u8>,
    result: Replayed,
}

/// Replays a capture. `flows` is the result of [`Flows::scan`] on `input`, unless `input` is a pipe.
/// `should_stop` is checked between packets.
pub(crate) fn replay(
    input: &Input,
    mut flows: Flows,
    options: &Options,
    should_stop: &dyn Fn() -> bool,
) -> Result<Replayed> {
    let from = options.from.unwrap_or(any_source(options.to));
    let socket_count = if options.port_step == 0 { options.groups } else { 1 };
    let sockets = Sockets::open(from, socket_count)?;
    let mut replayer = Replayer {
        options,
        sockets,
        pending: BinaryHeap::new(),
        started: None,
        packet: Vec::new(),
        result: Replayed::default(),
    };
    let mut renumberer = Renumberer::default();
    let mut pass_start = 0;
    let mut packet_number = 0;
    for pass in 0_u64.. {
        let is_finished = options.passes > 0 && pass >= options.passes;
        if is_finished || should_stop() {
            break;
        }
        let mut packets = Classifier::new(input.read()?, flows);
        let mut origin = None;
        let mut send_time = 0;
        while let Some(ClassifiedPacket { mut captured, flow }) = packets.next()? {
            if should_stop() {
                break;
            }
            let is_selected = match flow {
                Some(index) => {
                    FlowSelector::any_selects(&options.flow_selectors, &packets.flows.all()[index])
                }
                None => options.flow_selectors.is_empty(),
            };
            if captured.cut || !is_selected {
                continue;
            }
            renumberer.renumber(pass, flow, &mut captured.payload);
            let first_captured_at = *origin.get_or_insert(captured.time);
            send_time = pass_start + captured.time - first_captured_at;
            replayer.send_due_and_queue(
                send_time,
                packet_number,
                captured.payload.into(),
                should_stop,
            )?;
            packet_number += 1;
        }
        let contents = packets.reader.counts();
        ensure!(
            packet_number > 0 || contents.cut == 0 || should_stop(),
            "the capture has no complete packet to send. It holds {}",
            contents.describe()
        );
        pass_start = send_time + FRAME;
        replayer.result.capture = contents;
        flows = packets.flows;
    }
    replayer.send_until(Nanos::MAX, should_stop)?;
    Ok(Replayed {
        undelivered: replayer.sockets.finish(),
        flows: flows.all().into(),
        ..replayer.result
    })
}

impl Replayer<'_> {
    /// Sends the queued packets that are due by `at`, and then queues this packet for every group.
    /// `packet_number` keeps packets with equal times in their original sequence.
    fn send_due_and_queue(
        &mut self,
        at: Nanos,
        packet_number: u64,
        packet: Rc<[u8]>,
        should_stop: &dyn Fn() -> bool,
    ) -> Result<()> {
        self.send_until(at, should_stop)?;
        let groups = self.options.groups;
        let phase = |group| FRAME * Nanos::from(group) / Nanos::from(groups);
        self.pending.extend(
            (0..groups)
                .map(|group| Reverse((at + phase(group), packet_number, group, packet.clone()))),
        );
        Ok(())
    }

    fn send_until(&mut self, until: Nanos, should_stop: &dyn Fn() -> bool) -> Result<()> {
        while self.pending.peek().is_some_and(|Reverse((at, ..))| *at <= until) {
            let Some(Reverse((at, _, group, packet))) = self.pending.pop() else { break };
            let should_send = self.wait_for(at, should_stop);
            if !should_send {
                break;
            }
            self.packet.clear();
            self.packet.extend_from_slice(&packet);
            // A large odd multiplier gives each group distinct SSRCs. Group 0 keeps the original ones.
            let ssrc_offset = u32::from(group).wrapping_mul(0x9e37_79b9);
            let sequence_offset = 0;
            match Rtp::parse(&packet) {
                Some(rtp) => rtp::renumber(
                    &mut self.packet,
                    rtp.sequence(),
                    rtp.timestamp(),
                    rtp.ssrc().wrapping_add(ssrc_offset),
                ),
                None => floor::renumber(&mut self.packet, sequence_offset, ssrc_offset),
            }
            let mut to = self.options.to;
            to.set_port(to.port() + group * self.options.port_step);
            self.sockets.send(group, &self.packet, to)?;
            self.result.packets += 1;
        }
        Ok(())
    }

    /// Waits until a packet is due at the chosen pace, and records any lateness. Returns false if
    /// `should_stop` ended the wait.
    fn wait_for(&mut self, at: Nanos, should_stop: &dyn Fn() -> bool) -> bool {
        let due = match self.options.pace {
            Pace::Speed(speed) => Some((at as f64 / speed) as Nanos),
            Pace::PacketsPerSecond(rate) => {
                Some((self.result.packets as f64 * 1e9 / rate) as Nanos)
            }
            Pace::TopSpeed => None,
        };
        let started = *self.started.get_or_insert_with(Instant::now);
        while !should_stop() {
            self.result.elapsed = started.elapsed();
            let now = nanos(self.result.elapsed);
            match due {
                Some(due) if due > now => {
                    std::thread::sleep(Duration::from_nanos((due - now).min(SECOND / 10)))
                }
                _ => {
                    let lateness = Duration::from_nanos(due.map_or(0, |due| now - due));
                    self.result.max_lateness = self.result.max_lateness.max(lateness);
                    return true;
                }
            }
        }
        false
    }
}
