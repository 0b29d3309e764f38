//! The UDP datagrams of a capture, one at a time, on a clock that never goes back.

use super::fragments::Fragments;
use super::frame::{self, NotUdp};
use super::records::{Record, Records};
use crate::clock::{Nanos, SECOND};
use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use pnet::packet::udp::UdpPacket;
use serde::Serialize;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::net::SocketAddr;
use std::path::Path;

/// A larger step in time is taken for the capturing host's clock being set, and left out.
const LARGEST_STEP_BACK: Nanos = SECOND;
const LARGEST_STEP_FORWARD: Nanos = 24 * 3600 * SECOND;

#[derive(Clone)]
pub(crate) struct Captured {
    /// Since 1970.
    pub time: Nanos,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub payload: Vec<u8>,
    /// The snap length cut the payload short.
    pub cut: bool,
}

/// What has been read so far.
#[derive(Clone, Default, Serialize)]
pub(crate) struct CaptureCounts {
    pub records: u64,
    pub udp: u64,
    /// UDP datagrams that the snap length cut short.
    pub cut: u64,
    /// SIP messages, among the UDP.
    pub sip: u64,
    /// Records that are not UDP, by what they are.
    pub other: BTreeMap<NotUdp, u64>,
    pub incomplete_fragmented: u64,
    pub clock_steps: u64,
    pub cut_short: bool,
}

impl CaptureCounts {
    pub fn describe(&self) -> String {
        let udp = [
            ("SIP", self.sip),
            ("other UDP", self.udp - self.sip),
            ("of those cut by the snap length", self.cut),
        ];
        let kinds = udp.into_iter().chain(self.other.iter().map(|(kind, count)| (*kind, *count)));
        let kinds: Vec<_> = kinds
            .filter(|kind| kind.1 > 0)
            .map(|(kind, count)| format!("{count} {kind}"))
            .collect();
        format!(
            "{} records{}{}",
            self.records,
            if kinds.is_empty() { "" } else { ": " },
            kinds.join(", ")
        )
    }

    pub fn warnings(&self) -> Vec<String> {
        let counted = [
            (self.cut, "UDP datagrams are cut short by the snap length; capture with -s 0"),
            (self.incomplete_fragmented, "fragmented datagrams lack a part, and are left out"),
            (self.clock_steps, "jumps of the capture's clock are left out of its times"),
        ];
        let counted = counted
            .into_iter()
            .filter(|found| found.0 > 0)
            .map(|(count, what)| format!("{count} {what}"));
        let cut_short = format!(
            "the file is cut short; the {} whole records before that are used",
            self.records
        );
        counted.chain(self.cut_short.then_some(cut_short)).collect()
    }
}

#[derive(Default)]
struct Clock {
    /// The latest time in the file, and what it became.
    latest: Option<(Nanos, Nanos)>,
    /// The latest time in the file before it last stepped back.
    stepped_back_from: Option<Nanos>,
    steps: u64,
}

impl Clock {
    fn advance(&mut self, stamp: Option<Nanos>) -> Nanos {
        let stamp = stamp.or(self.latest.map(|latest| latest.0)).unwrap_or(0);
        let (latest, now) = self.latest.get_or_insert((stamp, stamp));
        let goes_back = stamp + LARGEST_STEP_BACK < *latest;
        let returns = self.stepped_back_from.take_if(|from| stamp >= *from).is_some()
            && stamp > *latest + LARGEST_STEP_BACK;
        if goes_back || returns || stamp > *latest + LARGEST_STEP_FORWARD {
            self.stepped_back_from = goes_back.then_some(*latest);
            self.steps += 1;
            *latest = stamp;
        } else if stamp > *latest {
            (*latest, *now) = (stamp, (*now + (stamp - *latest)).min(Nanos::MAX / 4));
        }
        *now
    }
}

pub(crate) struct Reader {
    name: String,
    records: Records,
    state: State,
}

#[derive(Default)]
struct State {
    clock: Clock,
    fragments: Fragments,
    contents: CaptureCounts,
}

impl Reader {
    /// `-` is standard input. A progress bar shows if standard error is a terminal.
    pub fn open(path: &Path) -> Result<Self> {
        if path == Path::new("-") {
            return Self::new("standard input", Box::new(io::stdin()));
        }
        let name = path.display().to_string();
        let file = File::open(path).with_context(|| format!("cannot open {name}"))?;
        let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes} {eta}")?;
        let bar = ProgressBar::new(file.metadata()?.len())
            .with_style(style)
            .with_finish(ProgressFinish::AndClear);
        Self::new(&name, Box::new(bar.wrap_read(file)))
    }

    pub fn new(name: &str, input: Box<dyn Read>) -> Result<Self> {
        let records = Records::open(input).with_context(|| format!("cannot read {name}"))?;
        Ok(Self { name: name.into(), records, state: State::default() })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn next(&mut self) -> Result<Option<Captured>> {
        loop {
            match self
                .records
                .next(|record| self.state.read(&record))
                .with_context(|| format!("cannot read {}", self.name))?
            {
                Some(None) => {}
                found => return Ok(found.flatten()),
            }
        }
    }

    pub fn contents(&self) -> CaptureCounts {
        CaptureCounts {
            incomplete_fragmented: self.state.fragments.incomplete(),
            clock_steps: self.state.clock.steps,
            cut_short: self.records.cut_short,
            ..self.state.contents.clone()
        }
    }
}

impl State {
    fn read(&mut self, record: &Record) -> Option<Captured> {
        self.contents.records += 1;
        let captured = self
            .datagram(record)
            .inspect_err(|other| *self.contents.other.entry(other).or_default() += 1)
            .ok()??;
        let first_line = captured.payload.split(|&octet| octet == b'\r').next().unwrap_or(&[]);
        self.contents.udp += 1;
        self.contents.sip +=
            u64::from(first_line.starts_with(b"SIP/2.0") || first_line.ends_with(b"SIP/2.0"));
        self.contents.cut += u64::from(captured.cut);
        Some(captured)
    }

    fn datagram(&mut self, record: &Record) -> Result<Option<Captured>, NotUdp> {
        const SHORT: NotUdp = "cut or damaged in the UDP header";
        let time = self.clock.advance(record.time);
        let ip = frame::dissect(record.link_type, record.frame)?;
        let reassembled = ip.fragment.map(|fragment| self.fragments.add(time, &ip, fragment));
        let bytes = match &reassembled {
            Some(Some(whole)) => whole,
            Some(None) => return Ok(None),
            None => ip.bytes,
        };
        let udp = UdpPacket::new(bytes).ok_or(SHORT)?;
        let len = usize::from(udp.get_length());
        Ok(Some(Captured {
            time,
            source: SocketAddr::new(ip.source, udp.get_source()),
            destination: SocketAddr::new(ip.destination, udp.get_destination()),
            payload: bytes
                .get(UdpPacket::minimum_packet_size()..len.min(bytes.len()))
                .ok_or(SHORT)?
                .to_vec(),
            cut: len > bytes.len(),
        }))
    }
}
