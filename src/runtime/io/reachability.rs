//! Decides whether a BM-SC is reachable, from the presence or absence of ICMP errors.
//!
//! A host limits its ICMP errors to about one per second for each address, whichever bearer caused them. So the absence
//! of an error proves something only for a datagram that was sent while the rate limit allowed an error, and one
//! bearer's errors can hide those of all the others. Bearers that are known to fail at such a host therefore take turns
//! to send.
//!
//! To recover, an unreachable bearer must pass a *trial*: it sends while the rate limit allows an error, and no error
//! comes back. An idle bearer is asked to send a *probe* for that purpose.

use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::threads::lock;
use foldhash::HashMap;
use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};

/// This long after an ICMP error, a host's rate limit allows the next one.
const ERROR_INTERVAL: Nanos = 1050 * MILLISECOND;
/// The longest time that an ICMP error takes to come back and be noticed.
const ROUND_TRIP: Nanos = 250 * MILLISECOND;
/// The next waiting bearer may send once the host has sent no error for this long. The margin over `ERROR_INTERVAL`
/// leaves time for the trials of other bearers.
const QUIET_BEFORE_TURN: Nanos = 1500 * MILLISECOND;
/// Bearers take turns only once a fault has lasted this long. So a short fault, such as the restart of a BM-SC, holds
/// back no packets.
const TURNS_AFTER: Nanos = 2 * SECOND;
/// A bearer recovers only after sending without an error for this long. The time must exceed the three seconds that the
/// kernel takes to report an ARP failure.
const RECOVERY_TIME: Nanos = 3500 * MILLISECOND;
/// A host's record is deleted once the host has sent no error for this long.
const FORGET_AFTER: Nanos = 5 * SECOND;
/// A bearer is probed only after sending nothing for this long. A bearer with speech sends more often than that.
const IDLE_BEFORE_PROBE: Nanos = 100 * MILLISECOND;

/// The reason why sending on a bearer fails.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Fault {
    pub reason: &'static str,
    /// The remote host that sent the ICMP error, if there was one.
    pub reporter: Option<IpAddr>,
}

/// A host that has recently sent ICMP errors.
#[derive(Default)]
struct Reporter {
    first_error: Nanos,
    last_error: Nanos,
    /// When a waiting bearer was last given its turn to send.
    last_turn: Nanos,
    /// The IDs of the bearers that wait for a turn to send, in order.
    waiting_bearers: VecDeque<u64>,
}

/// The ICMP state that all workers share. A worker locks this state only when a bearer is added, removed or
/// unreachable.
#[derive(Default)]
pub(crate) struct IcmpHosts {
    /// The number of bearers for each BM-SC address.
    bmscs: HashMap<IpAddr, usize>,
    reporters: HashMap<IpAddr, Reporter>,
    /// The ID that was given to the most recently added bearer.
    last_id: u64,
}

/// The test of whether a bearer works again: a datagram is sent while the rate limit allows an ICMP error, and none
/// comes back.
#[derive(Clone, Copy, PartialEq)]
enum Trial {
    /// No such datagram has been sent yet.
    Due,
    /// The datagram was sent at this time, and its error could still arrive.
    Since(Nanos),
    Passed,
}

/// The state of a bearer that is considered unreachable.
struct Outage {
    /// The host that sent the latest ICMP error, if that host's errors are rate-limited.
    reporter: Option<IpAddr>,
    /// The time of the latest fault.
    last_fault_at: Nanos,
    /// Whether the bearer must drop its packets until its turn to send comes.
    awaits_turn: bool,
    /// The times of the first and the latest send since the fault.
    first_sent: Option<Nanos>,
    last_sent: Nanos,
    trial: Trial,
}

/// What the sender of a bearer should do next.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum NextAction {
    Wait,
    /// Send something, because the bearer is idle and a trial is due.
    Probe,
    /// Report that the bearer is reachable again.
    Recover,
}

/// Tracks whether one bearer's BM-SC is reachable.
pub(crate) struct Reachability {
    id: u64,
    bmsc: IpAddr,
    hosts: Arc<Mutex<IcmpHosts>>,
    outage: Option<Outage>,
}

impl Reachability {
    pub fn new(bmsc: IpAddr, hosts: Arc<Mutex<IcmpHosts>>) -> Self {
        let mut known = lock(&hosts);
        *known.bmscs.entry(bmsc).or_default() += 1;
        known.last_id += 1;
        Self { id: known.last_id, bmsc, hosts: hosts.clone(), outage: None }
    }

    pub fn is_unreachable(&self) -> bool {
        self.outage.is_some()
    }

    #[inline]
    pub fn may_send(&self) -> bool {
        self.outage.as_ref().is_none_or(|outage| !outage.awaits_turn)
    }

    pub fn record_fault(&mut self, now: Nanos, fault: Fault) {
        // Linux does not rate-limit ICMP errors over loopback.
        let reporter = fault.reporter.filter(|address| !address.is_loopback());
        let mut awaits_turn = false;
        if let Some(address) = reporter {
            let IcmpHosts { bmscs, reporters, .. } = &mut *lock(&self.hosts);
            // Other bearers compete for this host's errors if they have the same BM-SC. If the host is a router, the
            // bearers of any other BM-SC may compete too.
            let shares_rate_limit =
                bmscs[&self.bmsc] > 1 || (address != self.bmsc && bmscs.len() > 1);
            reporters.retain(|_, reporter| now < reporter.last_error + FORGET_AFTER);
            let new = || Reporter { first_error: now, ..Reporter::default() };
            let reporter = reporters.entry(address).or_insert_with(new);
            reporter.last_error = now;
            awaits_turn = shares_rate_limit && now >= reporter.first_error + TURNS_AFTER;
            if awaits_turn && !reporter.waiting_bearers.contains(&self.id) {
                reporter.waiting_bearers.push_back(self.id);
            }
        }
        self.outage = Some(Outage {
            reporter,
            last_fault_at: now,
            awaits_turn,
            first_sent: None,
            last_sent: now,
            trial: Trial::Due,
        });
    }

    #[inline]
    pub fn record_sent(&mut self, now: Nanos) {
        let Some(outage) = &mut self.outage else { return };
        outage.first_sent.get_or_insert(now);
        outage.last_sent = now;
        if outage.trial != Trial::Due {
            return;
        }
        let last_error = outage.last_error(&lock(&self.hosts));
        if now >= last_error + ERROR_INTERVAL {
            outage.trial = Trial::Since(now);
        }
    }

    /// Advances the recovery. While the bearer is unreachable, call this every few tens of milliseconds, after
    /// recording any faults.
    pub fn next_action(&mut self, now: Nanos) -> NextAction {
        let Some(outage) = &mut self.outage else { return NextAction::Wait };
        let mut hosts = lock(&self.hosts);
        let last_error = outage.last_error(&hosts);
        let mut no_reporter = Reporter::default();
        let reporter = outage.reporter.and_then(|address| hosts.reporters.get_mut(&address));
        let reporter = reporter.unwrap_or(&mut no_reporter);
        let is_next_turn_due = now >= last_error.max(reporter.last_turn) + QUIET_BEFORE_TURN;
        if is_next_turn_due && !reporter.waiting_bearers.is_empty() {
            // The bearer at the front may be another one, which learns of its turn in its own `next_action`.
            reporter.waiting_bearers.pop_front();
            reporter.last_turn = now;
        }
        outage.awaits_turn = reporter.waiting_bearers.contains(&self.id);
        let probe_at = (last_error + ERROR_INTERVAL).max(outage.last_sent + IDLE_BEFORE_PROBE);
        match outage.trial {
            // Another bearer may have used up the rate limit, so this trial proves nothing.
            Trial::Since(start) if last_error >= start => outage.trial = Trial::Due,
            Trial::Since(start) if now >= start + ROUND_TRIP => {
                outage.trial = Trial::Passed;
                // Whatever repaired this bearer may have repaired the others too, so let them all send.
                reporter.waiting_bearers.clear();
            }
            Trial::Due if !outage.awaits_turn && now >= probe_at => {
                outage.last_sent = now;
                return NextAction::Probe;
            }
            Trial::Passed
                if outage.first_sent.is_some_and(|first| now >= first + RECOVERY_TIME) =>
            {
                self.outage = None;
                return NextAction::Recover;
            }
            Trial::Due | Trial::Since(_) | Trial::Passed => {}
        }
        NextAction::Wait
    }
}

impl Outage {
    /// Returns the time of this bearer's error, or of a later error that the same host sent for another bearer.
    fn last_error(&self, hosts: &IcmpHosts) -> Nanos {
        let reporter = self.reporter.and_then(|address| hosts.reporters.get(&address));
        reporter.map_or(0, |reporter| reporter.last_error).max(self.last_fault_at)
    }
}

impl Drop for Reachability {
    fn drop(&mut self) {
        let bmscs = &mut lock(&self.hosts).bmscs;
        bmscs.entry(self.bmsc).and_modify(|bearers| *bearers -= 1);
        bmscs.retain(|_, bearers| *bearers > 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Ten bearers to a host that rate-limits its ICMP errors as Linux does.
    struct Network {
        bearers: Vec<Reachability>,
        /// Whether each bearer's port is open at the host.
        open: [bool; 10],
        ms: u64,
        /// The host's token bucket: one error costs `interval_ms`, and `credit_ms` has been saved up.
        interval_ms: u64,
        credit_ms: u64,
        /// The interval between the packets of one bearer.
        packet_ms: u64,
        /// How many packets were held back although their port was open.
        held_back_from_open: usize,
    }

    const HOST: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 1));

    impl Network {
        fn new(interval_ms: u64, packet_ms: u64) -> Self {
            let hosts = Arc::default();
            Self {
                bearers: (0..10).map(|_| Reachability::new(HOST, Arc::clone(&hosts))).collect(),
                open: [false; 10],
                ms: 0,
                interval_ms,
                credit_ms: 0,
                packet_ms,
                held_back_from_open: 0,
            }
        }

        /// Simulates `seconds` of traffic. Returns which bearers are unreachable at the end, and how many recoveries
        /// there were.
        fn run(&mut self, seconds: u64) -> ([bool; 10], usize) {
            let mut recoveries = 0;
            for ms in self.ms..self.ms + seconds * 1000 {
                self.credit_ms = (self.credit_ms + 1).min(6 * self.interval_ms);
                for (n, (bearer, open)) in (0..).zip(self.bearers.iter_mut().zip(self.open)) {
                    let now = ms * MILLISECOND;
                    let action =
                        if ms % 50 == 0 { bearer.next_action(now) } else { NextAction::Wait };
                    recoveries += usize::from(action == NextAction::Recover);
                    if action != NextAction::Probe && ms % self.packet_ms != n {
                        continue;
                    }
                    if !bearer.may_send() {
                        self.held_back_from_open += usize::from(open);
                        continue;
                    }
                    bearer.record_sent(now);
                    if !open && self.credit_ms >= self.interval_ms {
                        self.credit_ms -= self.interval_ms;
                        bearer.record_fault(now, Fault { reason: "", reporter: Some(HOST) });
                    }
                }
            }
            self.ms += seconds * 1000;
            (std::array::from_fn(|n| self.bearers[n].is_unreachable()), recoveries)
        }
    }

    fn networks() -> impl Iterator<Item = Network> {
        [0, 100, 250, 1000]
            .into_iter()
            .flat_map(|interval_ms| [20, 500].map(|packet_ms| Network::new(interval_ms, packet_ms)))
    }

    #[test]
    fn ten_closed_ports_stay_unreachable_until_they_open_and_then_recover_even_when_idle() {
        for (mut network, goes_idle) in networks().zip([false, true, true].into_iter().cycle()) {
            assert_eq!(network.run(15), ([true; 10], 0));
            network.packet_ms = if goes_idle { u64::MAX } else { network.packet_ms };
            assert_eq!(network.run(100), ([true; 10], 0));
            network.open = [true; 10];
            assert_eq!(network.run(8), ([false; 10], 10));
        }
    }

    #[test]
    fn bearers_to_open_ports_are_never_held_back_and_opening_one_port_recovers_only_its_bearer() {
        for mut network in networks() {
            network.open = std::array::from_fn(|n| n % 3 == 0);
            assert_eq!(network.run(60), (network.open.map(|open| !open), 0));
            assert_eq!(network.held_back_from_open, 0);
            network.open[4] = true;
            assert_eq!(network.run(20), (network.open.map(|open| !open), 1));
        }
    }

    #[test]
    fn a_lone_bearer_is_never_held_back() {
        let mut bearer = Reachability::new(HOST, Arc::default());
        for now in (0..500).map(|frame| frame * 20 * MILLISECOND) {
            assert!(bearer.may_send());
            assert_eq!(bearer.next_action(now), NextAction::Wait);
            bearer.record_sent(now);
            if now % SECOND == 0 {
                bearer.record_fault(now, Fault { reason: "", reporter: Some(HOST) });
            }
        }
    }
}
