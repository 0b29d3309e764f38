//! Who receives what a relay sends. Each receiver is a sink with a number, and the far end gives
//! each sink an address.

use super::Workload;

/// Only one bearer in this many is read and checked across veth. The others' packets are counted.
const READ_ONE_BEARER_IN: usize = 32;
/// They get the emergency by unicast, while its bearer gets it too.
pub(super) const EMERGENCY_MEMBERS: usize = 10;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Sink {
    EmergencyBearer,
    EmergencyMember,
    /// The last member of each call, who waits longest. Its packets are checked.
    LastMember,
    OtherMember,
    Bearer(usize),
}

#[derive(Clone, Copy)]
pub(super) struct Audience {
    /// Not counting the emergency, which is the call after the last.
    pub calls: usize,
    calls_per_bearer: usize,
    /// If calls have members, they have no bearer.
    pub members: usize,
    pub has_emergency: bool,
}

impl Audience {
    pub fn new(workload: &Workload, calls: usize, has_emergency: bool) -> Self {
        let Workload { calls_per_bearer, members, .. } = *workload;
        Self { calls, calls_per_bearer, members, has_emergency }
    }

    pub fn talkers(self) -> usize {
        self.calls + usize::from(self.has_emergency)
    }

    pub fn bearers(self) -> usize {
        if self.members > 0 { 0 } else { self.calls.div_ceil(self.calls_per_bearer) }
    }

    /// How many datagrams each packet of an ordinary call should cause.
    pub fn fan_out(self) -> u64 {
        self.members.max(1) as u64
    }

    /// Where an ordinary call's packets go, each with a number for its host.
    pub fn destinations(self, call: usize) -> Vec<(Sink, usize)> {
        if self.members == 0 {
            return vec![(Sink::Bearer(call / self.calls_per_bearer), 0)];
        }
        let sink =
            |member| if member == self.members { Sink::LastMember } else { Sink::OtherMember };
        (1..=self.members).map(|member| (sink(member), call * self.members + member)).collect()
    }

    pub fn sinks(self) -> usize {
        Sink::Bearer(self.bearers().max(1)).number()
    }

    /// The sinks up to this one have to be read, and the others may just be counted.
    pub fn last_sink_to_read(self) -> Sink {
        match self.members {
            0 => Sink::Bearer(self.bearers() / READ_ONE_BEARER_IN),
            _ => Sink::LastMember,
        }
    }

    pub fn sink(self, number: usize) -> Sink {
        match number {
            0 => Sink::EmergencyBearer,
            1 => Sink::EmergencyMember,
            2 => Sink::LastMember,
            _ if self.members > 0 => Sink::OtherMember,
            _ => Sink::Bearer(number - 3),
        }
    }
}

impl Sink {
    pub fn number(self) -> usize {
        match self {
            Self::EmergencyBearer => 0,
            Self::EmergencyMember => 1,
            Self::LastMember => 2,
            Self::OtherMember => 3,
            Self::Bearer(bearer) => 3 + bearer,
        }
    }
}
