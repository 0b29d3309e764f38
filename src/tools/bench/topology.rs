//! The calls of a trial, and the receivers of the relay's output. A sink is either one bearer or
//! one class of members. Each sink has a number, and [`super::TrafficEndpoints`] assigns it an
//! address.

use super::Workload;

/// On veth, only about one bearer in this many is read and checked, starting with the first. The
/// packets for the other bearers are only counted.
const READ_ONE_BEARER_IN: usize = 32;
/// The number of members who get the emergency call by unicast. The call is also sent on a bearer.
pub(super) const EMERGENCY_MEMBERS: usize = 10;
/// The host number of the BM-SC, which receives all bearers. Members are numbered from 1.
pub(super) const BMSC_HOST: usize = 0;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Sink {
    EmergencyBearer,
    EmergencyMember,
    /// The last member of each ordinary call. The relay sends to this member last, so its latency
    /// is the longest. Of the unicast packets, only those sent to this member are decrypted.
    LastMember,
    /// All other members of the ordinary calls.
    OtherMember,
    Bearer(usize),
}

#[derive(Clone, Copy)]
pub(super) struct Topology {
    /// The number of ordinary calls. This is also the index of the emergency call, which comes
    /// after them.
    pub calls: usize,
    calls_per_bearer: usize,
    /// With zero, each ordinary call is sent on a bearer. Otherwise each is sent by unicast to this
    /// many members, and has no bearer.
    pub members_per_call: usize,
    pub has_emergency: bool,
}

impl Topology {
    pub fn new(workload: &Workload, calls: usize, has_emergency: bool) -> Self {
        let Workload { calls_per_bearer, members_per_call: members, .. } = *workload;
        Self { calls, calls_per_bearer, members_per_call: members, has_emergency }
    }

    pub fn talker_count(self) -> usize {
        self.calls + usize::from(self.has_emergency)
    }

    /// Returns the number of bearers, not counting the emergency call's.
    pub fn bearer_count(self) -> usize {
        if self.members_per_call > 0 { 0 } else { self.calls.div_ceil(self.calls_per_bearer) }
    }

    /// Returns how many packets the relay should send for each packet that it receives in an
    /// ordinary call.
    pub fn fan_out(self) -> u64 {
        self.members_per_call.max(1) as u64
    }

    /// Returns the destinations of an ordinary call's packets, each as a sink and a host number.
    pub fn destinations(self, call: usize) -> Vec<(Sink, usize)> {
        if self.members_per_call == 0 {
            return vec![(Sink::Bearer(call / self.calls_per_bearer), BMSC_HOST)];
        }
        let sink = |member| {
            if member == self.members_per_call { Sink::LastMember } else { Sink::OtherMember }
        };
        (1..=self.members_per_call)
            .map(|member| (sink(member), call * self.members_per_call + member))
            .collect()
    }

    /// Returns the number of sinks, which is one more than the highest sink number.
    pub fn sink_count(self) -> usize {
        Sink::Bearer(self.bearer_count().max(1)).number()
    }

    /// Returns the highest-numbered sink that must be read. Packets for sinks with higher numbers
    /// need only be counted.
    pub fn last_sink_to_read(self) -> Sink {
        match self.members_per_call {
            0 => Sink::Bearer(self.bearer_count() / READ_ONE_BEARER_IN),
            _ => Sink::LastMember,
        }
    }

    /// Returns the sink with this number. It is the inverse of [`Sink::number`].
    pub fn sink_with_number(self, number: usize) -> Sink {
        match number {
            0 => Sink::EmergencyBearer,
            1 => Sink::EmergencyMember,
            2 => Sink::LastMember,
            _ if self.members_per_call > 0 => Sink::OtherMember,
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
            // Ordinary calls have either members or bearers, so both can use number 3.
            Self::OtherMember => 3,
            Self::Bearer(bearer) => 3 + bearer,
        }
    }
}
