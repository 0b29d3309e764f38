//! A test fixture that drives the pipeline on a virtual clock, and builders for configuration tables.

use super::InnerPacket;
use mb2u::rohc::Decompressor;
use mb2u::srtp::Ledgers;
use mb2u::{Config, DropReason, Order, Output, Pipeline, Status};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

/// Returns a TOML table with the lines of `defaults` and `extra`. A line of `extra` replaces a default that has the
/// same key.
fn table(header: String, defaults: String, extra: &str) -> String {
    let is_overridden = |line: &&str| {
        extra.lines().any(|extra_line| extra_line.split(' ').next() == line.split(' ').next())
    };
    let lines = [&*header]
        .into_iter()
        .chain(defaults.lines().filter(|line| !is_overridden(line)))
        .chain(extra.lines());
    lines.map(|line| format!("{line}\n")).collect()
}

/// Returns the table of bearer `bN`, whose BM-SC listens on port 6000 + N.
pub fn bearer(n: u16, extra: &str) -> String {
    let defaults = format!(
        "tmgi = '{n:06x}99f907'\nbmsc = '127.0.0.1:{}'\nsource = '192.0.2.4'\ngeneral_purpose = '239.10.0.1:40000'\n\
         general_purpose_ssrc = 0x11223344\nsubchannel_address = '239.10.0.2'\nsubchannel_ports = '40002-40999'",
        6000 + n
    );
    table(format!("[bearers.b{n}]"), defaults, extra)
}

/// The bearer settings that make the inner packets IPv6.
pub const INNER_IPV6: &str =
    "source = '2001:db8::4'\ngeneral_purpose = '[ff3e::1]:40000'\nsubchannel_address = 'ff3e::2'";

/// Returns the table of call `cN`, which listens on port 5000 + N.
pub fn call(n: u16, extra: &str) -> String {
    table(
        format!("[calls.c{n}]"),
        format!("group = 'sip:g{n}@x'\nlisten = '127.0.0.1:{}'", 5000 + n),
        extra,
    )
}

/// Returns the lines of a call's table that give it `count` listening members on port 8000. `extra` has further fields
/// for each member.
pub fn listeners(count: usize, extra: &str) -> String {
    let separator = if extra.is_empty() { "" } else { "," };
    let member = |n| {
        format!(
            "members.m{n} = {{ media = '127.0.0.1:8000', listening = true{separator} {extra} }}\n"
        )
    };
    (0..count).map(member).collect()
}

pub fn local(port: u16) -> SocketAddr {
    ([127, 0, 0, 1], port).into()
}

/// A pipeline on a virtual clock, together with everything that it has sent.
pub struct PipelineFixture {
    pub pipeline: Pipeline,
    /// The current virtual time, in milliseconds.
    pub ms: u64,
    /// The MAX_CID of the decompressors in `handsets`.
    pub max_cid: u16,
    out: Output,
    /// One decompressor per bearer, by BM-SC port.
    handsets: BTreeMap<u16, Decompressor>,
    on_air: Vec<InnerPacket>,
    /// The port and payload of each datagram sent to port 7000 or above: Floor Acks, and unicast for members.
    unicast: Vec<(u16, Vec<u8>)>,
}

impl PipelineFixture {
    pub fn new(config: &str) -> Self {
        let pipeline =
            Pipeline::new(&Config::from_toml(config).unwrap(), &Ledgers::in_memory()).unwrap();
        Self {
            pipeline,
            ms: 0,
            max_cid: 15,
            out: Output::default(),
            handsets: BTreeMap::new(),
            on_air: Vec::new(),
            unicast: Vec::new(),
        }
    }

    /// Creates a pipeline with bearer 0, call 0, and keys 1 to 4.
    pub fn simple(bearer_extra: &str, call_extra: &str) -> Self {
        Self::new(&(super::keys(1..=4) + &bearer(0, bearer_extra) + &call(0, call_extra)))
    }

    fn now(&self) -> Duration {
        Duration::from_millis(self.ms)
    }

    fn collect_output(&mut self) {
        for transmit in self.out.iter() {
            let port = transmit.destination.port();
            if port >= 7000 {
                self.unicast.push((port, transmit.payload.into()));
            } else {
                let handset = self
                    .handsets
                    .entry(port)
                    .or_insert_with(|| Decompressor::new(self.max_cid).unwrap());
                self.on_air
                    .push(InnerPacket::read(handset, self.ms, port, transmit.payload).unwrap());
            }
        }
        self.out.clear();
    }

    pub fn send_from(
        &mut self,
        from: SocketAddr,
        port: u16,
        datagram: &[u8],
    ) -> Result<(), DropReason> {
        let verdict = self.pipeline.receive(self.now(), local(port), from, datagram, &mut self.out);
        self.collect_output();
        verdict
    }

    /// Sends a datagram to call number `call`, from port 7004.
    pub fn send(&mut self, call: u16, datagram: &[u8]) -> Result<(), DropReason> {
        self.send_from(local(7004), 5000 + call, datagram)
    }

    /// Sends one RTP packet per frame to call number `call`, and advances the clock by 20 ms after each. Panics if the
    /// pipeline drops a packet.
    pub fn talk(&mut self, call: u16, ssrc: u32, frames: impl IntoIterator<Item = u32>) {
        for frame in frames {
            self.send(call, &super::rtp(ssrc, frame)).unwrap();
            self.wait(20);
        }
    }

    /// Advances the virtual clock by `ms` milliseconds, and runs the timers that expire.
    pub fn wait(&mut self, ms: u64) {
        let end = self.ms + ms;
        while let Some(due) =
            self.pipeline.poll_timeout().filter(|due| due.as_millis() <= end.into())
        {
            self.ms = self.ms.max(due.as_millis() as u64);
            self.pipeline.handle_timeout(self.now(), &mut self.out);
            self.collect_output();
        }
        self.ms = end;
    }

    /// Applies a command to call number `call`. Returns whether the call exists.
    pub fn command(&mut self, call: u16, order: Order) -> bool {
        let exists = self.pipeline.order(self.now(), &format!("c{call}"), order, &mut self.out);
        self.collect_output();
        exists
    }

    pub fn reconfigure(&mut self, config: &str) {
        self.pipeline
            .reconfigure(self.now(), &Config::from_toml(config).unwrap(), &mut self.out)
            .unwrap();
        self.collect_output();
    }

    /// Removes and returns the packets that have been broadcast so far.
    pub fn take_on_air(&mut self) -> Vec<InnerPacket> {
        std::mem::take(&mut self.on_air)
    }

    /// Removes and returns the destination port and payload of each unicast datagram that has been sent so far.
    pub fn take_unicast(&mut self) -> Vec<(u16, Vec<u8>)> {
        std::mem::take(&mut self.unicast)
    }

    /// Removes the pending events and returns them as text, such as `mapped c0 b0` or `refused c1 no_port`.
    pub fn take_events(&mut self) -> Vec<String> {
        let describe = |event: mb2u::Event| {
            let words = [
                Some(event.event.name()),
                event.call.as_deref(),
                event.bearer.as_deref(),
                event.reason,
            ];
            words.into_iter().flatten().collect::<Vec<_>>().join(" ")
        };
        std::iter::from_fn(|| self.pipeline.poll_event()).map(describe).collect()
    }

    pub fn status(&mut self) -> Status {
        self.pipeline.status(self.now())
    }
}
