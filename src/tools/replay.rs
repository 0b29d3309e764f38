//! Sending a capture's RTP and RTCP. Each packet is due at a time counted from the start, so no
//! error adds up.

use crate::capture::{CaptureCounts, Reader, RtpOnly};
use crate::clock::{MILLISECOND, Nanos, SECOND, nanos};
use crate::runtime::any_source;
use crate::wire::rtp::{self, Rtp};
use anyhow::{Context, Result};
use foldhash::HashMap;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::rc::Rc;
use std::time::{Duration, Instant};

/// Groups are spread over one voice frame, and a loop starts one after the last.
const FRAME: Nanos = 20 * MILLISECOND;
const MOST_STREAMS: usize = 1 << 20;

#[derive(Clone, Copy)]
pub(crate) enum Pace {
    Speed(f64),
    PacketsPerSecond(f64),
    TopSpeed,
}

pub(crate) struct Options {
    pub to: SocketAddr,
    pub from: Option<SocketAddr>,
    pub pace: Pace,
    /// Zero for ever.
    pub passes: u64,
    pub groups: u16,
    pub port_step: u16,
}

#[derive(Default)]
pub(crate) struct Replayed {
    pub packets: u64,
    pub elapsed: Duration,
    pub most_late: Duration,
    pub capture: CaptureCounts,
}

/// What one SSRC advances by in a pass.
struct Span {
    first: (u16, u32),
    last: (u16, u32),
    stride: Option<u32>,
}

impl Span {
    fn note(&mut self, sequence: u16, timestamp: u32) {
        if rtp::is_ahead(sequence, self.last.0) {
            let step = Some(timestamp.wrapping_sub(self.last.1)).filter(|&step| step > 0);
            self.stride = self.stride.into_iter().chain(step).min();
            self.last = (sequence, timestamp);
        }
    }

    fn advance(&self, passes: u64) -> (u16, u32) {
        let sequences = self.last.0.wrapping_sub(self.first.0).wrapping_add(1);
        let timestamps =
            self.last.1.wrapping_sub(self.first.1).wrapping_add(self.stride.unwrap_or(160));
        (sequences.wrapping_mul(passes as u16), timestamps.wrapping_mul(passes as u32))
    }
}

/// When it is due, its place in the capture, its group, and the packet.
type Pending = Reverse<(Nanos, u64, u16, Rc<[u8]>)>;

struct Replayer<'a> {
    options: &'a Options,
    /// One for each group if they share a destination, so that `from` tells them apart.
    sockets: Vec<UdpSocket>,
    pending: BinaryHeap<Pending>,
    started: Option<Instant>,
    packet: Vec<u8>,
    result: Replayed,
}

/// `stop` is asked between packets.
pub(crate) fn replay(path: &Path, options: &Options, stop: &dyn Fn() -> bool) -> Result<Replayed> {
    let sockets = (0..if options.port_step == 0 { options.groups } else { 1 }).map(|group| {
        let mut from = options.from.unwrap_or(any_source(options.to));
        from.set_port(if from.port() == 0 { 0 } else { from.port() + group });
        UdpSocket::bind(from).with_context(|| format!("cannot send from {from}"))
    });
    let (sockets, result) = (sockets.collect::<Result<_>>()?, Replayed::default());
    let mut replayer = Replayer {
        options,
        sockets,
        pending: BinaryHeap::new(),
        started: None,
        packet: Vec::new(),
        result,
    };
    let (mut spans, mut pass_start, mut count) = (HashMap::<u32, Span>::default(), 0, 0);
    for pass in (0..).take_while(|&pass| (pass < options.passes || options.passes == 0) && !stop())
    {
        let (mut packets, mut origin, mut at) = (RtpOnly::new(Reader::open(path)?), None, 0);
        while let Some(mut captured) = packets.next()?.filter(|_| !stop()) {
            if captured.cut {
                continue;
            }
            continue_stream(&mut spans, pass, &mut captured.payload);
            at = pass_start + captured.time - *origin.get_or_insert(captured.time);
            replayer.queue(at, count, captured.payload.into(), stop)?;
            count += 1;
        }
        anyhow::ensure!(count > 0 || stop(), packets.no_rtp_error());
        (pass_start, replayer.result.capture) = (at + FRAME, packets.reader.contents());
    }
    replayer.send_until(Nanos::MAX, stop)?;
    Ok(replayer.result)
}

/// Learns each stream in the first pass, and carries its numbers on in the others.
fn continue_stream(spans: &mut HashMap<u32, Span>, pass: u64, packet: &mut [u8]) {
    let Some((ssrc, sequence, timestamp)) =
        Rtp::parse(packet).map(|rtp| (rtp.ssrc(), rtp.sequence(), rtp.timestamp()))
    else {
        return;
    };
    let has_room = spans.len() < MOST_STREAMS;
    match spans.get_mut(&ssrc) {
        Some(span) if pass == 0 => span.note(sequence, timestamp),
        Some(span) => {
            let (sequences, timestamps) = span.advance(pass);
            rtp::renumber(
                packet,
                sequence.wrapping_add(sequences),
                timestamp.wrapping_add(timestamps),
                ssrc,
            );
        }
        None if has_room => drop(spans.insert(
            ssrc,
            Span { first: (sequence, timestamp), last: (sequence, timestamp), stride: None },
        )),
        None => {}
    }
}

impl Replayer<'_> {
    fn queue(
        &mut self,
        at: Nanos,
        count: u64,
        packet: Rc<[u8]>,
        stop: &dyn Fn() -> bool,
    ) -> Result<()> {
        self.send_until(at, stop)?;
        let groups = self.options.groups;
        let phase = |group| FRAME * Nanos::from(group) / Nanos::from(groups);
        self.pending.extend(
            (0..groups).map(|group| Reverse((at + phase(group), count, group, packet.clone()))),
        );
        Ok(())
    }

    fn send_until(&mut self, until: Nanos, stop: &dyn Fn() -> bool) -> Result<()> {
        while self.pending.peek().is_some_and(|next| next.0.0 <= until)
            && let Some(Reverse((at, _, group, packet))) = self.pending.pop()
            && self.wait_for(at, stop)
        {
            self.packet.clear();
            self.packet.extend_from_slice(&packet);
            if let Some(rtp) = Rtp::parse(&packet) {
                let ssrc = rtp.ssrc().wrapping_add(u32::from(group).wrapping_mul(0x9e37_79b9));
                rtp::renumber(&mut self.packet, rtp.sequence(), rtp.timestamp(), ssrc);
            }
            let mut to = self.options.to;
            to.set_port(to.port() + group * self.options.port_step);
            let socket = &self.sockets[usize::from(group) % self.sockets.len()];
            socket.send_to(&self.packet, to).with_context(|| format!("cannot send to {to}"))?;
            self.result.packets += 1;
        }
        Ok(())
    }

    /// False if told to stop.
    fn wait_for(&mut self, at: Nanos, stop: &dyn Fn() -> bool) -> bool {
        let due = match self.options.pace {
            Pace::Speed(speed) => Some((at as f64 / speed) as Nanos),
            Pace::PacketsPerSecond(rate) => {
                Some((self.result.packets as f64 * 1e9 / rate) as Nanos)
            }
            Pace::TopSpeed => None,
        };
        let started = *self.started.get_or_insert_with(Instant::now);
        while !stop() {
            self.result.elapsed = started.elapsed();
            let now = nanos(self.result.elapsed);
            match due {
                Some(due) if due > now => {
                    std::thread::sleep(Duration::from_nanos((due - now).min(SECOND / 10)))
                }
                _ => {
                    self.result.most_late = self
                        .result
                        .most_late
                        .max(Duration::from_nanos(due.map_or(0, |due| now - due)));
                    return true;
                }
            }
        }
        false
    }
}
