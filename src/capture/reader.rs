//! Reads the UDP datagrams of a capture, one at a time.

use super::clock::Clock;
use super::file::{Content, Progress, Records};
use super::layers::Layers;
use super::{CaptureCounts, Path};
use crate::clock::Nanos;
use anyhow::{Context, Result};
use std::io::Read;
use std::net::SocketAddr;

/// A UDP datagram from a capture, with any tunnels around it removed.
#[derive(Clone)]
pub(crate) struct Captured {
    /// The time since 1970, with large jumps of the capturing host's clock removed. It never
    /// decreases from one datagram to the next.
    pub time: Nanos,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub payload: Vec<u8>,
    /// Whether the snap length truncated the payload.
    pub cut: bool,
}

impl Captured {
    pub(super) fn path(&self) -> Path {
        Path { source: self.source, destination: self.destination }
    }
}

pub(crate) struct Reader {
    name: String,
    records: Records,
    clock: Clock,
    layers: Layers,
    counts: CaptureCounts,
}

impl Reader {
    pub fn new(name: &str, input: Box<dyn Read>) -> Result<Self> {
        let records = Records::open(input).with_context(|| format!("cannot read {name}"))?;
        Ok(Self {
            name: name.into(),
            records,
            clock: Clock::default(),
            layers: Layers::default(),
            counts: CaptureCounts::default(),
        })
    }

    /// Configures the reader for UDP payloads that may be arbitrary octets, such as ROHC. A
    /// datagram is then decoded as a tunnel only if the tunnel contains a valid inner datagram.
    pub fn with_opaque_payloads(mut self) -> Self {
        self.layers.has_opaque_payloads = true;
        self
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Returns the next UDP datagram, or `None` at the end of the capture.
    pub fn next(&mut self) -> Result<Option<Captured>> {
        let Self { name, records, clock, layers, counts } = self;
        while layers.found.is_empty() {
            let progress = records.next(|record| {
                counts.records += 1;
                let time = clock.advance(record.time);
                match record.content {
                    Content::Datagram(datagram) => {
                        layers.found.push_back(Captured { time, ..datagram })
                    }
                    Content::Frame(link_type, frame) => {
                        if let Err(skipped) = layers.decode_frame(time, link_type, frame) {
                            *counts.other.entry(skipped).or_default() += 1;
                        }
                    }
                }
            });
            let progress = progress.with_context(|| format!("cannot read {name}"))?;
            counts.cut_short |= progress == Progress::CutShort;
            if progress != Progress::Record {
                break;
            }
        }
        let next = layers.found.pop_front();
        if let Some(captured) = &next {
            counts.count_udp(captured);
        }
        Ok(next)
    }

    /// Returns the counts of what has been read so far.
    pub fn counts(&self) -> CaptureCounts {
        CaptureCounts {
            incomplete_fragmented: self.layers.incomplete(),
            clock_steps: self.clock.ignored_jumps,
            ..self.counts.clone()
        }
    }
}
