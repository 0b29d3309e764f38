//! From a queue's frames to the ports' datagrams.

use super::frame;
use super::messages::Counters;
use crate::clock::Nanos;
use crate::collections::{Slot, Slots};
use crate::pipeline::{Arrival, BATCH};
use crate::runtime::io::Arrivals;
use crate::runtime::io::payloads::Payloads;
use crate::sys::xdp::{self, Queue};
use crate::wire::ip::{Datagram, for_socket};
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering::Relaxed;

const _: () = assert!(Queue::BATCH <= BATCH);
const NO_SLOT: Slot = Slot::MAX;

struct Bound {
    address: IpAddr,
    port: u16,
    /// Another on the same port number.
    next: Slot,
}

/// Two small arrays, which stay in the cache where a hash table would not.
pub(super) struct PortTable {
    /// By port number.
    first: Vec<Slot>,
    bound: Slots<Bound>,
}

impl Default for PortTable {
    fn default() -> Self {
        Self { first: vec![NO_SLOT; 1 << 16], bound: Slots::default() }
    }
}

impl PortTable {
    pub fn open(&mut self, slot: Slot, at: SocketAddr) {
        // Such a port is never in the filter, and another interface may have the same address.
        if !matches!(at, SocketAddr::V6(it) if it.scope_id() != 0) {
            let next = std::mem::replace(&mut self.first[usize::from(at.port())], slot);
            self.bound.insert(slot, Bound { address: at.ip(), port: at.port(), next });
        }
    }

    pub fn close(&mut self, slot: Slot) {
        let Some(Bound { port, next, .. }) = self.bound.remove(slot) else { return };
        let (mut link, mut at) = (None, self.first[usize::from(port)]);
        while at != slot {
            (link, at) = (Some(at), self.bound[at].next);
        }
        match link {
            Some(before) => self.bound[before].next = next,
            None => self.first[usize::from(port)] = next,
        }
    }

    /// Gives [`Arrival::port`] and [`Arrival::to`]. No two sockets take the same datagram.
    #[inline]
    fn find(&self, to: SocketAddr) -> Option<(Slot, Option<IpAddr>)> {
        let mut slot = self.first[usize::from(to.port())];
        loop {
            let Bound { address, next, .. } = *self.bound.get(slot)?;
            let plain = address.to_canonical();
            if plain == to.ip() {
                return Some((slot, None));
            } else if plain.is_unspecified() && (plain.is_ipv6() || to.is_ipv4()) {
                return Some((slot, Some(for_socket(to, address.is_ipv6()).ip())));
            }
            slot = next;
        }
    }
}

pub(super) struct Receiver<'a> {
    pub ports: &'a PortTable,
    pub counters: &'a Counters,
    pub interface: u32,
    /// See [`crate::sys::unix_time_at_boot`].
    pub boot: Nanos,
}

impl Receiver<'_> {
    /// Tells whether the queue may have more.
    pub fn read<'a>(
        &self,
        queue: &mut Queue,
        payloads: &'a mut Payloads,
        arrivals: &mut Arrivals<'a>,
    ) -> bool {
        payloads.clear();
        let frames = queue.receive(|frame| {
            let Some(Datagram { source: mut from, destination, payload: bytes }) =
                frame::parse(frame)
            else {
                return;
            };
            let Some((port, to)) = self.ports.find(destination) else { return };
            if let SocketAddr::V6(from) = &mut from
                && from.ip().is_unicast_link_local()
            {
                from.set_scope_id(self.interface);
            }
            let at = self.boot + xdp::arrival_of(frame);
            payloads.push(Arrival { port, from, to, bytes, truncated: false, at });
        });
        payloads.show(arrivals);
        if frames > 0 {
            self.counters.received.fetch_add(arrivals.len() as u64, Relaxed);
            self.counters.dropped.fetch_add((frames - arrivals.len()) as u64, Relaxed);
        }
        frames > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ports_of_one_number_come_and_go_in_any_order() {
        let addresses = ["192.0.2.1:5", "192.0.2.2:5", "[2001:db8::1]:5", "[::ffff:192.0.2.3]:5"];
        let addresses = addresses.map(|it| it.parse::<SocketAddr>().unwrap());
        let (mut table, mut is_open) = (PortTable::default(), [false; 4]);
        let mut random = fastrand::Rng::with_seed(1);
        for slot in std::iter::repeat_with(|| random.usize(..4)).take(500) {
            is_open[slot] ^= true;
            match is_open[slot] {
                true => table.open(slot as Slot, addresses[slot]),
                false => table.close(slot as Slot),
            }
            for (slot, at) in (0..).zip(addresses) {
                let found = table.find((at.ip().to_canonical(), 5).into());
                assert_eq!(found, is_open[slot as usize].then_some((slot, None)));
            }
        }
    }
}
