//! Whether a BM-SC can be reached, from the errors that come back and those that do not.
//!
//! A host sends about one ICMP error a second to each address, whichever bearer caused it. So
//! silence proves something only for a datagram sent when the host had an error to spare, and one
//! bearer's errors can hide those of all the others. Bearers that are known to fail at such a host
//! therefore take turns to send.

use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::threads::lock;
use foldhash::HashMap;
use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};

/// After this, a host has an error to spare again.
const ERROR_INTERVAL: Nanos = 1050 * MILLISECOND;
/// The longest that an error takes to come back and be noticed.
const ROUND_TRIP: Nanos = 250 * MILLISECOND;
/// A turn comes when the host has been quiet this long, which leaves room for others' trials.
const TURN: Nanos = 1500 * MILLISECOND;
/// A shorter fault, as when a BM-SC restarts, holds nothing back.
const TURNS_AFTER: Nanos = 2 * SECOND;
/// Sending must go well for this long. It outlasts the three seconds of a failing ARP.
const CALM: Nanos = 3500 * MILLISECOND;
/// A host that has sent no error for this long is judged afresh.
const FORGET_AFTER: Nanos = 5 * SECOND;
/// A bearer with speech sends more often than this, and needs no probe.
const IDLE: Nanos = 100 * MILLISECOND;

/// Why sending fails.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Fault {
    pub reason: &'static str,
    /// The other host that said so.
    pub reporter: Option<IpAddr>,
}

#[derive(Default)]
struct Reporter {
    first_error: Nanos,
    last_error: Nanos,
    last_turn: Nanos,
    /// The bearers that wait for a turn.
    line: VecDeque<u64>,
}

/// What all workers know. It is locked only for a bearer that has trouble, or comes or goes.
#[derive(Default)]
pub(crate) struct IcmpHosts {
    /// How many bearers go to each.
    bmscs: HashMap<IpAddr, usize>,
    reporters: HashMap<IpAddr, Reporter>,
    next_id: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Trial {
    Due,
    Since(Nanos),
    Passed,
}

struct Trouble {
    reporter: Option<IpAddr>,
    at: Nanos,
    is_in_line: bool,
    /// The first and the last send since.
    first_sent: Option<Nanos>,
    last_sent: Nanos,
    trial: Trial,
}

/// What a bearer is to do.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Wait,
    Probe,
    Recover,
}

pub(crate) struct Reachability {
    id: u64,
    bmsc: IpAddr,
    hosts: Arc<Mutex<IcmpHosts>>,
    trouble: Option<Trouble>,
}

impl Reachability {
    pub fn new(bmsc: IpAddr, hosts: Arc<Mutex<IcmpHosts>>) -> Self {
        let mut known = lock(&hosts);
        *known.bmscs.entry(bmsc).or_default() += 1;
        known.next_id += 1;
        Self { id: known.next_id, bmsc, hosts: hosts.clone(), trouble: None }
    }

    pub fn has_trouble(&self) -> bool {
        self.trouble.is_some()
    }

    #[inline]
    pub fn may_send(&self) -> bool {
        self.trouble.as_ref().is_none_or(|trouble| !trouble.is_in_line)
    }

    pub fn note_fault(&mut self, now: Nanos, fault: Fault) {
        // Linux does not limit errors over loopback.
        let (reporter, mut is_in_line) = (fault.reporter.filter(|it| !it.is_loopback()), false);
        if let Some(address) = reporter {
            let IcmpHosts { bmscs, reporters, .. } = &mut *lock(&self.hosts);
            let has_rivals = bmscs[&self.bmsc] > 1 || (address != self.bmsc && bmscs.len() > 1);
            reporters.retain(|_, reporter| now < reporter.last_error + FORGET_AFTER);
            let new = || Reporter { first_error: now, ..Reporter::default() };
            let reporter = reporters.entry(address).or_insert_with(new);
            reporter.last_error = now;
            is_in_line = has_rivals && now >= reporter.first_error + TURNS_AFTER;
            if is_in_line && !reporter.line.contains(&self.id) {
                reporter.line.push_back(self.id);
            }
        }
        let trial = Trial::Due;
        self.trouble = Some(Trouble {
            reporter,
            at: now,
            is_in_line,
            first_sent: None,
            last_sent: now,
            trial,
        });
    }

    #[inline]
    pub fn note_sent(&mut self, now: Nanos) {
        let Some(trouble) = &mut self.trouble else { return };
        trouble.first_sent.get_or_insert(now);
        trouble.last_sent = now;
        if trouble.trial == Trial::Due
            && now >= trouble.last_error(&lock(&self.hosts)) + ERROR_INTERVAL
        {
            trouble.trial = Trial::Since(now);
        }
    }

    /// While there is trouble, call this every few tens of milliseconds, after noting any faults.
    pub fn step(&mut self, now: Nanos) -> Step {
        let Some(trouble) = &mut self.trouble else { return Step::Wait };
        let mut hosts = lock(&self.hosts);
        let (last_error, mut none) = (trouble.last_error(&hosts), Reporter::default());
        let reporter = trouble.reporter.and_then(|address| hosts.reporters.get_mut(&address));
        let reporter = reporter.unwrap_or(&mut none);
        if now >= last_error.max(reporter.last_turn) + TURN && reporter.line.pop_front().is_some() {
            reporter.last_turn = now;
        }
        trouble.is_in_line = reporter.line.contains(&self.id);
        match trouble.trial {
            // Another bearer may have had the error that was this one's.
            Trial::Since(start) if last_error >= start => trouble.trial = Trial::Due,
            Trial::Since(start) if now >= start + ROUND_TRIP => {
                trouble.trial = Trial::Passed;
                // What has mended one may have mended all.
                reporter.line.clear();
            }
            Trial::Due
                if !trouble.is_in_line
                    && now >= (last_error + ERROR_INTERVAL).max(trouble.last_sent + IDLE) =>
            {
                trouble.last_sent = now;
                return Step::Probe;
            }
            Trial::Passed if trouble.first_sent.is_some_and(|first| now >= first + CALM) => {
                self.trouble = None;
                return Step::Recover;
            }
            Trial::Due | Trial::Since(_) | Trial::Passed => {}
        }
        Step::Wait
    }
}

impl Trouble {
    /// This bearer's, or a later one that its reporter has sent for another.
    fn last_error(&self, hosts: &IcmpHosts) -> Nanos {
        let reporter = self.reporter.and_then(|address| hosts.reporters.get(&address));
        reporter.map_or(0, |reporter| reporter.last_error).max(self.at)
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

    /// Ten bearers to a host that limits its errors as Linux does.
    struct Network {
        bearers: Vec<Reachability>,
        open: [bool; 10],
        ms: u64,
        /// The time between errors, and the credit for them.
        interval_ms: u64,
        credit_ms: u64,
        /// The time between a bearer's packets.
        packet_ms: u64,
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

        /// Tells which have trouble at the end, and how many recovered on the way.
        fn run(&mut self, seconds: u64) -> ([bool; 10], usize) {
            let mut recoveries = 0;
            for ms in self.ms..self.ms + seconds * 1000 {
                self.credit_ms = (self.credit_ms + 1).min(6 * self.interval_ms);
                for (n, (bearer, open)) in (0..).zip(self.bearers.iter_mut().zip(self.open)) {
                    let now = ms * MILLISECOND;
                    let step = if ms % 50 == 0 { bearer.step(now) } else { Step::Wait };
                    recoveries += usize::from(step == Step::Recover);
                    if step != Step::Probe && ms % self.packet_ms != n {
                        continue;
                    }
                    if !bearer.may_send() {
                        self.held_back_from_open += usize::from(open);
                        continue;
                    }
                    bearer.note_sent(now);
                    if !open && self.credit_ms >= self.interval_ms {
                        self.credit_ms -= self.interval_ms;
                        bearer.note_fault(now, Fault { reason: "", reporter: Some(HOST) });
                    }
                }
            }
            self.ms += seconds * 1000;
            (std::array::from_fn(|n| self.bearers[n].has_trouble()), recoveries)
        }
    }

    fn networks() -> impl Iterator<Item = Network> {
        [0, 100, 250, 1000]
            .into_iter()
            .flat_map(|ms| [20, 500].map(|every| Network::new(ms, every)))
    }

    #[test]
    fn ten_closed_ports_are_all_found_stay_so_and_all_recover_even_when_idle() {
        for (mut network, goes_idle) in networks().zip([false, true, true].into_iter().cycle()) {
            assert_eq!(network.run(15), ([true; 10], 0));
            network.packet_ms = if goes_idle { u64::MAX } else { network.packet_ms };
            assert_eq!(network.run(100), ([true; 10], 0));
            network.open = [true; 10];
            assert_eq!(network.run(8), ([false; 10], 10));
        }
    }

    #[test]
    fn open_ports_beside_closed_ones_lose_nothing_and_one_that_opens_recovers_alone() {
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
            assert!(bearer.may_send() && bearer.step(now) == Step::Wait);
            bearer.note_sent(now);
            if now % SECOND == 0 {
                bearer.note_fault(now, Fault { reason: "", reporter: Some(HOST) });
            }
        }
    }
}
