//! Runs the pipeline on the packets and the times of a capture, writes the pipeline's output to a
//! new capture, and collects statistics.

use super::bearer_use::BearerUse;
use super::group_rate::GroupRate;
use crate::capture::{Captured, Writer};
use crate::clock::Nanos;
use crate::collections::Slots;
use crate::config::{Config, Name, Object};
use crate::pipeline::{Arrival, DropReason, EventKind, Output, Pipeline, Via};
use crate::srtp::Ledgers;
use crate::tools::report::Trace;
use crate::wire::rtp::{self, Rtp};
use anyhow::Result;
use serde::Serialize;
use std::collections::BTreeMap;
use std::io::Write;
use std::net::SocketAddr;

/// How much of one call's media was broadcast, and its size before and after header compression.
#[derive(Default, Serialize)]
pub(crate) struct CallSavings {
    /// The source, destination and SSRC, if the call was created from a flow in the capture.
    pub flow: Option<String>,
    pub media_packets: u64,
    /// The media packets that no bearer took. Like `media_packets`, this counts each area.
    pub media_refused: u64,
    pub header_octets_before: u64,
    pub header_octets_after: u64,
    /// The octets of media that were sent, including headers.
    pub octets: u64,
}

pub(super) struct Converter<W> {
    pub pipeline: Pipeline,
    pub writer: Writer<W>,
    pub calls: BTreeMap<Name, CallSavings>,
    pub octets: BTreeMap<Name, BearerUse>,
    pub trace: Trace,
    pub group_rate: GroupRate,
    pub now: Nanos,
    out: Output,
    /// For each bearer, the name and any configured source address for MB2-U datagrams.
    bearers: Slots<(Name, Option<SocketAddr>)>,
}

fn speech_in<'a>(captured: &'a Captured) -> Option<Rtp<'a>> {
    Rtp::parse(&captured.payload).filter(|rtp| !rtp::is_rtcp(rtp.bytes()))
}

impl<W: Write> Converter<W> {
    pub fn new(config: &Config, output: W) -> Result<Self> {
        // The seed is fixed, so that the same capture always produces the same output.
        let pipeline = Pipeline::seeded(config, &Ledgers::in_memory(), 0)?;
        let mut bearers = Slots::default();
        for (name, bearer) in config.catalog.bearers() {
            if let Some(slot) = pipeline.bearer_slot(name) {
                bearers.insert(slot, (name.clone(), bearer.outer_source));
            }
        }
        Ok(Self {
            pipeline,
            writer: Writer::new(output)?,
            calls: BTreeMap::new(),
            octets: BTreeMap::new(),
            trace: Trace::default(),
            group_rate: GroupRate::default(),
            now: 0,
            out: Output::default(),
            bearers,
        })
    }

    pub fn add_call(&mut self, name: Name, call: Object) -> Result<()> {
        Ok(self.pipeline.put(self.now, name, call, &mut self.out)?)
    }

    /// Feeds a captured datagram to the pipeline as if it had been sent from `from` to `to`, and
    /// writes the output. Returns false, and does nothing, if no call listens on `to`.
    pub fn feed(&mut self, captured: &Captured, from: SocketAddr, to: SocketAddr) -> Result<bool> {
        let Some(port) = self.pipeline.look_up_port(to) else { return Ok(false) };
        self.run_timers(captured.time)?;
        self.now = captured.time;
        let arrival = Arrival {
            port,
            from,
            to: None,
            bytes: &captured.payload,
            truncated: captured.cut,
            at: 0,
        };
        let verdict = self.pipeline.shard().receive(self.now, &arrival, &mut self.out);
        let is_valid_and_new = matches!(
            verdict,
            Ok(()) | Err(DropReason::NoSubchannel | DropReason::OverRate | DropReason::Oversize)
        );
        if is_valid_and_new && speech_in(captured).is_some() {
            self.count_refused_speech(&arrival);
        }
        self.write(Some(captured))?;
        Ok(true)
    }

    /// Counts the areas in which the speech packet that has just been handled was not broadcast.
    fn count_refused_speech(&mut self, arrival: &Arrival) {
        let Some((call, areas)) = self.pipeline.shard().call_for(arrival) else { return };
        let on_bearers =
            self.out.packets.iter().filter(|packet| matches!(packet.via, Via::Bearer(_)));
        let broadcast = on_bearers.filter(|packet| packet.media.is_some()).count();
        let refused = areas.saturating_sub(broadcast) as u64;
        if refused > 0 {
            self.calls.entry(call.clone()).or_default().media_refused += refused;
            self.trace.record_refused_speech(self.now, call, refused);
        }
    }

    /// Advances the clock through the timers that expire by `until`, and writes their output.
    pub fn run_timers(&mut self, until: Nanos) -> Result<()> {
        while let Some(due) = self.pipeline.shard().next_wakeup().filter(|&due| due <= until) {
            self.now = self.now.max(due);
            let max_timers = usize::MAX;
            self.pipeline.shard().handle_timeout(self.now, max_timers, &mut self.out);
            self.write(None)?;
        }
        Ok(())
    }

    /// Writes and counts the pipeline's output, and logs its events. `cause` is the input datagram
    /// that produced the output, or `None` after a timer.
    fn write(&mut self, cause: Option<&Captured>) -> Result<()> {
        let speech = cause.and_then(speech_in);
        for packet in &self.out.packets {
            let len = usize::from(packet.len);
            let (header_before, header_after) = packet.media.map_or((0, 0), |media| {
                (usize::from(media.header_before), usize::from(media.header_after))
            });
            let len_without_rohc = len + header_before - header_after;
            let source = match packet.via {
                Via::Bearer(slot) => {
                    let (name, outer_source) = &self.bearers[slot];
                    self.trace.record_bearer_packet(self.now, name, len, len_without_rohc);
                    self.octets.entry(name.clone()).or_default().record(packet, speech);
                    *outer_source
                }
                Via::Unicast(_) => {
                    let source = self.out.origin_of(packet).and_then(|origin| origin.source);
                    source.map(|(address, _)| address)
                }
                Via::Port(_) => cause.map(|input| input.destination),
            };
            // A reply, such as a Floor Ack, goes back to the source address in the capture, even if
            // `feed` gave the pipeline a made-up address.
            let destination = match (packet.via, cause) {
                (Via::Port(_), Some(input)) => input.source,
                _ => packet.destination,
            };
            if let (Via::Bearer(_), Some(call)) =
                (packet.via, self.pipeline.shard().call_of(packet.conversation))
            {
                let is_media = packet.media.is_some();
                self.trace.record_call_packet(self.now, call, is_media);
                self.group_rate.record_packet(
                    self.now,
                    packet.conversation,
                    is_media,
                    len,
                    len_without_rohc,
                );
                if let Some(media) = packet.media {
                    if let Some(format) = media.format {
                        self.trace.record_header_format(format, header_after);
                    }
                    let savings = self.calls.entry(call.clone()).or_default();
                    savings.media_packets += 1;
                    savings.header_octets_before += header_before as u64;
                    savings.header_octets_after += header_after as u64;
                    savings.octets += len as u64;
                }
            }
            self.writer.write_udp(self.now, source, destination, self.out.payload(packet))?;
        }
        self.out.clear();
        while let Some(event) = self.pipeline.poll_event() {
            if !matches!(event.event, EventKind::Mapped | EventKind::Unmapped) {
                event.log();
            }
        }
        Ok(())
    }
}
