//! Events about datagrams that are rejected because of who sent them: an unknown sender, or floor
//! control that fails authentication.
//!
//! The first such datagram gives an event at once. Later ones from the same address are counted, and
//! give one event per interval.

use super::event::Events;
use super::{Event, EventKind};
use crate::clock::{Nanos, SECOND};
use crate::collections::{Slot, Slots};
use crate::config::Name;
use arrayvec::ArrayVec;
use foldhash::HashMap;
use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};

/// The time between two events about one sender's rejected datagrams.
pub(crate) const REJECTION_INTERVAL: Nanos = 10 * SECOND;
/// How many senders are told apart on one port or in one call. Further senders are counted with the
/// last of them, so forged addresses can exhaust neither the memory nor the event queue.
const MAX_SENDERS: usize = 4;

/// What rejected a datagram.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Target {
    /// No call on this local address accepts the sender.
    Port(SocketAddr),
    /// The datagram failed authentication in this call.
    Call(Name),
}

/// A sender whose rejected datagrams are being counted.
struct RejectedSender {
    address: IpAddr,
    /// The source of the latest datagram.
    latest: SocketAddr,
    /// The datagrams since the last event.
    packets: u64,
}

#[derive(Default)]
pub(super) struct Rejections {
    /// The local address of each open port.
    pub ports: Slots<SocketAddr>,
    senders: HashMap<Target, ArrayVec<RejectedSender, MAX_SENDERS>>,
    /// When each sender's interval ends, earliest first.
    intervals: VecDeque<(Nanos, Target, IpAddr)>,
}

impl Target {
    fn event(&self, source: SocketAddr, packets: u64) -> Event {
        let event = match self {
            Self::Port(listen) => {
                Event { listen: Some(*listen), ..Event::new(EventKind::UnknownSender) }
            }
            Self::Call(call) => {
                Event { call: Some(call.clone()), ..Event::new(EventKind::AuthenticationFailed) }
            }
        };
        Event { source: Some(source), packets: Some(packets), ..event }
    }
}

impl Rejections {
    pub fn add_unknown_sender(
        &mut self,
        now: Nanos,
        port: Slot,
        from: SocketAddr,
        events: &mut Events,
    ) {
        if let Some(&listen) = self.ports.get(port) {
            self.add(now, Target::Port(listen), from, events);
        }
    }

    pub fn add_failed_authentication(
        &mut self,
        now: Nanos,
        call: &Name,
        from: SocketAddr,
        events: &mut Events,
    ) {
        self.add(now, Target::Call(call.clone()), from, events);
    }

    fn add(&mut self, now: Nanos, target: Target, from: SocketAddr, events: &mut Events) {
        let from = SocketAddr::new(from.ip().to_canonical(), from.port());
        let senders = self.senders.entry(target.clone()).or_default();
        let known = senders.iter().position(|sender| sender.address == from.ip());
        let last_if_full = senders.is_full().then_some(MAX_SENDERS - 1);
        if let Some(index) = known.or(last_if_full) {
            senders[index].latest = from;
            senders[index].packets += 1;
            return;
        }
        senders.push(RejectedSender { address: from.ip(), latest: from, packets: 0 });
        events.push(target.event(from, 1));
        self.intervals.push_back((now + REJECTION_INTERVAL, target, from.ip()));
    }

    pub fn next_wakeup(&self) -> Option<Nanos> {
        self.intervals.front().map(|&(end, ..)| end)
    }

    /// Reports the senders whose interval has ended, and forgets those that sent nothing in it.
    pub fn report_due(&mut self, now: Nanos, limit: usize, events: &mut Events) {
        for _ in 0..limit {
            let ended = self.intervals.pop_front_if(|(end, ..)| *end <= now);
            let Some((_, target, address)) = ended else { return };
            let Some(senders) = self.senders.get_mut(&target) else { continue };
            let Some(index) = senders.iter().position(|sender| sender.address == address) else {
                continue;
            };
            let packets = std::mem::take(&mut senders[index].packets);
            if packets > 0 {
                events.push(target.event(senders[index].latest, packets));
                self.intervals.push_back((now + REJECTION_INTERVAL, target, address));
            } else if senders.len() > 1 {
                senders.remove(index);
            } else {
                self.senders.remove(&target);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_one_port() -> (Rejections, Events) {
        let mut rejections = Rejections::default();
        rejections.ports.insert(0, "127.0.0.1:5004".parse().unwrap());
        (rejections, Events::default())
    }

    fn counts(events: &mut Events) -> Vec<u64> {
        events.queue.drain(..).map(|event| event.packets.unwrap()).collect()
    }

    #[test]
    fn the_first_datagram_is_reported_at_once_and_the_rest_once_per_interval() {
        let (mut rejections, mut events) = with_one_port();
        let from = "192.0.2.9:7004".parse().unwrap();
        for _ in 0..100 {
            rejections.add_unknown_sender(0, 0, from, &mut events);
        }
        rejections.report_due(REJECTION_INTERVAL - 1, 10, &mut events);
        assert_eq!(counts(&mut events), [1]);
        rejections.report_due(REJECTION_INTERVAL, 10, &mut events);
        assert_eq!(counts(&mut events), [99]);
        rejections.report_due(2 * REJECTION_INTERVAL, 10, &mut events);
        assert!(events.queue.is_empty() && rejections.senders.is_empty());
        rejections.add_unknown_sender(2 * REJECTION_INTERVAL, 0, from, &mut events);
        assert_eq!(counts(&mut events), [1]);
    }

    #[test]
    fn forged_addresses_give_few_events_and_are_all_counted() {
        let (mut rejections, mut events) = with_one_port();
        for host in 0..10_000 {
            let from = (std::net::Ipv4Addr::from_bits(host), 7004).into();
            rejections.add_unknown_sender(0, 0, from, &mut events);
        }
        rejections.report_due(REJECTION_INTERVAL, 10, &mut events);
        assert_eq!(counts(&mut events), [1, 1, 1, 1, 9996]);
    }
}
