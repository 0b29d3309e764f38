//! Calls for the worker simulation, and a record of what their listeners received.
//!
//! Call N's talker has the SSRC N, and sends from port 10000 + N. The call's members receive on port 30000 + N. Bearer
//! N is the only bearer in area N, and sends to the BM-SC's port 6000 + N.

use super::simulation::{Incoming, Outcome, Simulation};
use crate::clock::{MILLISECOND, Nanos};
use crate::wire::{be16, rtp};
use std::collections::BTreeMap;
use std::fmt::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Range;

pub(super) const FRAME: Nanos = 20 * MILLISECOND;
const SHARED_PORT: u16 = 5000;

#[derive(Clone, Copy, Default)]
pub(super) struct Call {
    pub number: u16,
    pub bearer: Option<u16>,
    pub members: u32,
    /// Whether the members have reported that they are listening to the bearer.
    pub are_listening: bool,
    pub priority: u8,
    pub shares_port: bool,
}

impl Call {
    fn port(self) -> u16 {
        if self.shares_port { SHARED_PORT } else { 20_000 + self.number }
    }

    fn talker(self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, 10_000 + self.number).into()
    }

    fn member_port(self) -> u16 {
        30_000 + self.number
    }

    /// Returns the offset of this call's packets within the frame interval, which differs from call to call.
    fn phase(self) -> Nanos {
        Nanos::from(self.number) * 7_919_003 % FRAME
    }

    fn speech(self, sequence: u16) -> Vec<u8> {
        let mut packet = [&[0x80, 96][..], &[0; 43]].concat();
        rtp::renumber(&mut packet, sequence, u32::from(sequence) * 320, self.number.into());
        packet
    }

    /// A Floor Taken with a Message Sequence Number and a Floor Indicator (TS 24.380 8.2.9).
    fn floor_taken(self, sequence: u16, is_emergency: bool) -> Vec<u8> {
        let ssrc = u32::from(self.number).to_be_bytes();
        let indicator = [13, 2, if is_emergency { 0x10 } else { 0x80 }, 0];
        [&[0x82, 204, 0, 4][..], &ssrc, b"MCPT", &[8, 2], &sequence.to_be_bytes(), &indicator]
            .concat()
    }
}

impl Simulation {
    pub fn add_bearers(&mut self, count: u16) {
        for number in 0..count {
            write!(
                self.config,
                "[bearers.b{number:04}]\narea = 'a{number}'\ntmgi = '{number:06x}99f907'\n\
                 bmsc = '127.0.0.1:{}'\nsource = '192.0.2.4'\ngeneral_purpose = '239.10.0.1:40000'\n\
                 general_purpose_ssrc = 0xffffffff\nsubchannel_address = '239.10.0.2'\n\
                 subchannel_ports = '40002-40999'\ncompression = 'none'\n",
                6000 + number
            )
            .unwrap();
        }
    }

    pub fn add(&mut self, call: Call) -> Call {
        let Call { number, priority, are_listening, .. } = call;
        let area = call.bearer.map_or(String::new(), |bearer| format!("'a{bearer}'"));
        write!(
            self.config,
            "[calls.c{number}]\ngroup = 'sip:{number}@example.org'\nlisten = '127.0.0.1:{}'\n\
             from = '{}'\nareas = [{area}]\npriority = {priority}\n",
            call.port(),
            call.talker()
        )
        .unwrap();
        for member in 0..call.members {
            let media =
                SocketAddr::from((Ipv4Addr::from(0x0a00_0001 + member), call.member_port()));
            let fields = format!("media = '{media}', listening = {are_listening}");
            writeln!(self.config, "members.m{member} = {{ {fields} }}").unwrap();
        }
        call
    }

    fn send(&mut self, at: Nanos, call: Call, bytes: Vec<u8>) {
        self.incoming.push(Incoming { at, from: call.talker(), port: call.port(), bytes });
    }

    /// Schedules speech frames. Frame N arrives N frame intervals after the start of the simulation, plus the phase.
    pub fn talk(&mut self, call: Call, frames: Range<u16>) {
        for frame in frames {
            self.send(Nanos::from(frame) * FRAME + call.phase(), call, call.speech(frame));
        }
    }

    /// Schedules `packets` packets of speech, `interval` apart.
    pub fn flood(&mut self, call: Call, start: Nanos, interval: Nanos, packets: u16) {
        for sequence in 0..packets {
            self.send(start + Nanos::from(sequence) * interval, call, call.speech(sequence));
        }
    }

    /// Schedules a Floor Taken just before the call's speech frame `frame`. The Message Sequence Number is also
    /// `frame`.
    pub fn take_floor(&mut self, call: Call, frame: u16, is_emergency: bool) {
        let at = (Nanos::from(frame) * FRAME + call.phase()).saturating_sub(1);
        self.send(at, call, call.floor_taken(frame, is_emergency));
    }
}

/// The packets of one call that one destination received.
#[derive(Default)]
pub(super) struct Reception {
    /// The RTP sequence numbers of the speech packets.
    pub speech: Vec<u16>,
    /// For each floor message, how many packets of speech came before it.
    pub floor: Vec<usize>,
    pub longest_delay: Nanos,
}

impl Reception {
    pub fn has_exactly(&self, frames: Range<u16>) -> bool {
        self.speech.iter().copied().eq(frames)
    }
}

/// The received packets. The key is the call's number, whether the packets were broadcast, and their destination.
pub(super) struct Listeners(BTreeMap<(u16, bool, SocketAddr), Reception>);

impl Listeners {
    /// Groups the sent packets by call and destination, and checks that no speech is out of order.
    pub fn of(outcome: &Outcome) -> Self {
        let mut listeners = BTreeMap::<_, Reception>::new();
        let speech = outcome.sent.iter().filter(|sent| !rtp::is_rtcp(&sent.header));
        // Find each conversation's call from its speech, whose SSRC is the call's number.
        let calls: BTreeMap<_, _> =
            speech.filter_map(|sent| Some((sent.conversation?, be16(&sent.header, 10)))).collect();
        let is_map = |header: &[u8; 12]| rtp::is_rtcp(header) && !header.ends_with(b"MCPT");
        for sent in outcome.sent.iter().filter(|sent| !is_map(&sent.header)) {
            let call = match sent.conversation {
                Some(conversation) => calls[&conversation],
                None => sent.destination.port() - 30_000,
            };
            let key = (call, sent.conversation.is_some(), sent.destination);
            let reception = listeners.entry(key).or_default();
            if rtp::is_rtcp(&sent.header) {
                reception.floor.push(reception.speech.len());
            } else {
                let sequence = be16(&sent.header, 2);
                assert!(reception.speech.last().is_none_or(|&last| last < sequence), "call {call}");
                reception.speech.push(sequence);
            }
            let delay = sent.arrived.map_or(0, |arrived| sent.at - arrived);
            reception.longest_delay = reception.longest_delay.max(delay);
        }
        Self(listeners)
    }

    fn of_call(&self, call: Call, is_broadcast: bool) -> impl Iterator<Item = &Reception> {
        let first = (call.number, is_broadcast, (Ipv4Addr::UNSPECIFIED, 0).into());
        let last = (call.number, is_broadcast, (Ipv4Addr::BROADCAST, 0).into());
        self.0.range(first..last).map(|(_, reception)| reception)
    }

    pub fn on_bearer(&self, call: Call) -> &Reception {
        static NOTHING: Reception =
            Reception { speech: Vec::new(), floor: Vec::new(), longest_delay: 0 };
        let is_broadcast = true;
        self.of_call(call, is_broadcast).next().unwrap_or(&NOTHING)
    }

    /// Returns what each member received, for the members that received anything.
    pub fn members(&self, call: Call) -> impl Iterator<Item = &Reception> {
        let is_broadcast = false;
        self.of_call(call, is_broadcast)
    }

    /// Returns how many of a call's members received exactly these frames.
    pub fn members_with(&self, call: Call, frames: Range<u16>) -> u32 {
        self.members(call).filter(|reception| reception.has_exactly(frames.clone())).count() as u32
    }
}
