//! The pipeline on a capture, on the capture's clock.

use super::report::{FormatUse, Trace};
use crate::capture::{CaptureCounts, Captured, Reader, RtpOnly, Writer};
use crate::clock::Nanos;
use crate::collections::Slots;
use crate::config::{Config, Kind, Name, Object};
use crate::pipeline::{Arrival, EventKind, Output, Pipeline, Status, Via};
use crate::srtp::Ledgers;
use crate::wire::rtp::{self, Rtp};
use anyhow::{Result, ensure};
use foldhash::HashSet;
use serde::Serialize;
use serde_json::json;
use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::net::SocketAddr;
use std::time::Duration;

/// What one call's media cost on its bearers.
#[derive(Default, Serialize)]
pub(crate) struct CallSavings {
    /// For a flow that was found in the capture: who sent it to whom.
    pub flow: Option<String>,
    pub media_packets: u64,
    pub header_octets_before: u64,
    pub header_octets_after: u64,
    /// The media as sent, headers included.
    pub octets: u64,
}

#[derive(Serialize)]
pub(crate) struct Conversion {
    #[serde(flatten)]
    pub status: Status,
    pub calls: BTreeMap<Name, CallSavings>,
    /// The media, by ROHC format.
    pub formats: BTreeMap<&'static str, FormatUse>,
    pub capture: CaptureCounts,
    #[serde(skip)]
    pub trace: Trace,
}

struct Converter<W> {
    pipeline: Pipeline,
    out: Output,
    writer: Writer<W>,
    /// Each bearer's name and outer source.
    bearers: Slots<(Name, Option<SocketAddr>)>,
    calls: BTreeMap<Name, CallSavings>,
    trace: Trace,
    now: Nanos,
}

pub(crate) fn convert(
    config: &Config,
    mut reader: Reader,
    output: impl Write,
) -> Result<Conversion> {
    // The same capture always gives the same output.
    let pipeline = Pipeline::seeded(config, &Ledgers::in_memory(), 0)?;
    let mut bearers = Slots::default();
    for (name, bearer) in config.catalog.bearers() {
        pipeline
            .bearer_slot(name)
            .map(|slot| bearers.insert(slot, (name.clone(), bearer.outer_source)));
    }
    let (out, writer, calls, trace) =
        (Output::default(), Writer::new(output)?, BTreeMap::new(), Trace::default());
    let mut converter = Converter { pipeline, out, writer, bearers, calls, trace, now: 0 };
    if config.catalog.calls().next().is_none() {
        let areas: BTreeSet<_> = config.catalog.bearers().map(|(_, bearer)| &bearer.area).collect();
        reader = converter.take_each_flow(RtpOnly::new(reader), &json!(areas))?;
    } else {
        let mut taken = 0_u64;
        while let Some(captured) = reader.next()? {
            taken += u64::from(converter.take(&captured)?);
        }
        let (name, contents) = (reader.name(), reader.contents().describe());
        ensure!(
            taken > 0,
            "nothing in {name} is addressed to a call's `listen` (0.0.0.0 matches any address). It holds {contents}"
        );
    }
    converter.run_timers(Nanos::MAX)?;
    converter.writer.out.flush()?;
    Ok(Conversion {
        status: converter.pipeline.status(Duration::from_nanos(converter.now)),
        calls: converter.calls,
        formats: converter
            .trace
            .formats
            .iter()
            .map(|(format, used)| (format.name(), *used))
            .collect(),
        capture: reader.contents(),
        trace: converter.trace,
    })
}

impl<W: Write> Converter<W> {
    /// Makes a call of each RTP flow as it comes.
    fn take_each_flow(
        &mut self,
        mut packets: RtpOnly,
        areas: &serde_json::Value,
    ) -> Result<Reader> {
        let mut flows = HashSet::default();
        while let Some(mut captured) = packets.next()? {
            let (from, to) = (captured.source, captured.destination);
            let below =
                |address: SocketAddr| SocketAddr::new(address.ip(), address.port().wrapping_sub(1));
            if let Some(rtp) = Rtp::parse(&captured.payload).filter(|_| flows.insert((from, to))) {
                let name: Name = format!("flow-{}", flows.len()).into();
                let call = json!({ "group": format!("sip:{name}@example.org"), "listen": to, "from": from, "areas": areas });
                self.pipeline.put(
                    self.now,
                    name.clone(),
                    Object::parse(Kind::Call, &call)?,
                    &mut self.out,
                )?;
                self.calls.entry(name).or_default().flow =
                    Some(format!("{from} > {to} SSRC {:08x}", rtp.ssrc()));
            } else if rtp::is_rtcp(&captured.payload) && !flows.contains(&(from, to)) {
                (captured.source, captured.destination) = (below(from), below(to));
            }
            if flows.contains(&(captured.source, captured.destination)) {
                self.take(&captured)?;
            }
        }
        if flows.is_empty() { Err(packets.no_rtp_error()) } else { Ok(packets.reader) }
    }

    /// Tells whether the datagram was for one of the calls' ports.
    fn take(&mut self, captured: &Captured) -> Result<bool> {
        let Some(port) = self.pipeline.port(captured.destination) else { return Ok(false) };
        self.run_timers(captured.time)?;
        self.now = captured.time;
        let arrival = Arrival {
            port,
            from: captured.source,
            to: None,
            bytes: &captured.payload,
            truncated: captured.cut,
            at: 0,
        };
        // The shard has counted the verdict.
        let _ = self.pipeline.shard().receive(self.now, &arrival, &mut self.out);
        self.write(Some(captured.destination))?;
        Ok(true)
    }

    fn run_timers(&mut self, until: Nanos) -> Result<()> {
        while let Some(due) = self.pipeline.shard().next_wakeup().filter(|&due| due <= until) {
            self.now = due;
            self.pipeline.shard().handle_timeout(due, usize::MAX, &mut self.out);
            self.write(None)?;
        }
        Ok(())
    }

    /// `local` is where the datagram that caused this output arrived.
    fn write(&mut self, local: Option<SocketAddr>) -> Result<()> {
        for packet in &self.out.packets {
            let len = usize::from(packet.len);
            let (before, after) = packet
                .media
                .map_or((0, 0), |media| (media.header_before.into(), media.header_after.into()));
            let source = match packet.via {
                Via::Bearer(slot) => {
                    let (name, outer_source) = &self.bearers[slot];
                    self.trace.bearer_sent(self.now, name, len, len + before - after);
                    *outer_source
                }
                Via::Unicast(_) => self.out.origin_of(packet).and_then(|it| Some(it.source?.0)),
                Via::Port(_) => local,
            };
            if let (Via::Bearer(_), Some(call)) =
                (packet.via, self.pipeline.shard().call_of(packet.conversation))
            {
                self.trace.call_sent(self.now, call, packet.media.is_some());
                if let Some(media) = packet.media {
                    media
                        .format
                        .into_iter()
                        .for_each(|format| self.trace.media_sent(format, after));
                    let savings = self.calls.entry(call.clone()).or_default();
                    savings.media_packets += 1;
                    savings.header_octets_before += before as u64;
                    savings.header_octets_after += after as u64;
                    savings.octets += len as u64;
                }
            }
            self.writer.write_udp(
                self.now,
                source,
                packet.destination,
                self.out.payload(packet),
            )?;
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
