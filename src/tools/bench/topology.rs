//! The calls of a trial, and the receivers of their packets. Each kind of receiver is a numbered
//! sink, to which [`super::TrafficEndpoints`] assigns an address.

use super::Workload;

/// On veth, only one bearer in this many is read and checked. The other bearers' packets are only
/// counted.
const READ_ONE_BEARER_IN: usize = 32;
/// The number of members who get the emergency call by unicast. The call is also sent on a bearer.
pub(super) const EMERGENCY_MEMBERS: usize = 10;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Sink {
    EmergencyBearer,
    EmergencyMember,
    /// The last member of each call, who has the longest delay. This member's packets are checked.
    LastMember,
    OtherMember,
    Bearer(usize),
}

#[derive(Clone, Copy)]
pub(super) struct Topology {
    /// The number of ordinary calls. The emergency call comes after them, so this is also its
    /// index.
    pub calls: usize,
    calls_per_bearer: usize,
    /// The number of members per call. Calls with members have no bearer.
    pub members: usize,
    pub has_emergency: bool,
}

impl Topology {
    pub fn new(workload: &Workload, calls: usize, has_emergency: bool) -> Self {
        let Workload { calls_per_bearer, members, .. } = *workload;
        Self { calls, calls_per_bearer, members, has_emergency }
    }

    pub fn talker_count(self) -> usize {
        self.calls + usize::from(self.has_emergency)
    }

    pub fn bearer_count(self) -> usize {
        if self.members > 0 { 0 } else { self.calls.div_ceil(self.calls_per_bearer) }
    }

    /// Returns how many output datagrams each packet of an ordinary call should cause.
    pub fn fan_out(self) -> u64 {
        self.members.max(1) as u64
    }

    /// Returns the destinations of an ordinary call's packets, each as a sink and a host number.
    pub fn destinations(self, call: usize) -> Vec<(Sink, usize)> {
        if self.members == 0 {
            return vec![(Sink::Bearer(call / self.calls_per_bearer), 0)];
        }
        let sink =
            |member| if member == self.members { Sink::LastMember } else { Sink::OtherMember };
        (1..=self.members).map(|member| (sink(member), call * self.members + member)).collect()
    }

    /// Returns the number of sinks, which is one more than the highest sink number.
    pub fn sink_count(self) -> usize {
        Sink::Bearer(self.bearer_count().max(1)).number()
    }

    /// Returns the last sink whose packets must be read. The packets of later sinks may just be
    /// counted.
    pub fn last_sink_to_read(self) -> Sink {
        match self.members {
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
            // Ordinary calls have either members or bearers, so both can use number 3.
            Self::OtherMember => 3,
            Self::Bearer(bearer) => 3 + bearer,
        }
    }
}
