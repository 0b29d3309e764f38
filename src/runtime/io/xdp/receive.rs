//! Reads the frames of an AF_XDP queue, and turns them into datagrams for the calls' ports.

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

struct BoundPort {
    address: IpAddr,
    port: u16,
    /// The next entry with the same port number, or `NO_SLOT`.
    next: Slot,
}

/// Finds the port for a destination address. The table's two small arrays stay in the CPU cache, unlike a hash table.
pub(super) struct PortTable {
    /// For each port number, the first entry of its list.
    first: Vec<Slot>,
    bound: Slots<BoundPort>,
}

impl Default for PortTable {
    fn default() -> Self {
        Self { first: vec![NO_SLOT; 1 << 16], bound: Slots::default() }
    }
}

impl PortTable {
    pub fn open(&mut self, slot: Slot, at: SocketAddr) {
        // An interface-scoped port is never in the XDP filter, and another interface may have the same address.
        if !matches!(at, SocketAddr::V6(ipv6) if ipv6.scope_id() != 0) {
            let next = std::mem::replace(&mut self.first[usize::from(at.port())], slot);
            self.bound.insert(slot, BoundPort { address: at.ip(), port: at.port(), next });
        }
    }

    pub fn close(&mut self, slot: Slot) {
        let Some(BoundPort { port, next, .. }) = self.bound.remove(slot) else { return };
        let mut previous = None;
        let mut at = self.first[usize::from(port)];
        while at != slot {
            previous = Some(at);
            at = self.bound[at].next;
        }
        match previous {
            Some(previous) => self.bound[previous].next = next,
            None => self.first[usize::from(port)] = next,
        }
    }

    /// Returns the values for [`Arrival::port`] and [`Arrival::to`]. At most one socket matches a datagram.
    #[inline]
    fn find(&self, to: SocketAddr) -> Option<(Slot, Option<IpAddr>)> {
        let mut slot = self.first[usize::from(to.port())];
        loop {
            // `NO_SLOT` has no entry, so the end of the list returns `None`.
            let BoundPort { address, next, .. } = *self.bound.get(slot)?;
            let canonical = address.to_canonical();
            if canonical == to.ip() {
                return Some((slot, None));
            } else if canonical.is_unspecified() && (canonical.is_ipv6() || to.is_ipv4()) {
                // An IPv6 wildcard socket also receives IPv4, and reports the destination as an IPv4-mapped address.
                let destination = for_socket(to, address.is_ipv6()).ip();
                return Some((slot, Some(destination)));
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
    pub boot_time: Nanos,
}

impl Receiver<'_> {
    /// Reads one batch of frames. Returns whether the queue may have more.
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
            let at = self.boot_time + xdp::arrival_of(frame);
            payloads.push(Arrival { port, from, to, bytes, truncated: false, at });
        });
        payloads.append_to(arrivals);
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
    fn ports_with_the_same_number_can_open_and_close_in_any_order() {
        let addresses = ["192.0.2.1:5", "192.0.2.2:5", "[2001:db8::1]:5", "[::ffff:192.0.2.3]:5"];
        let addresses = addresses.map(|text| text.parse::<SocketAddr>().unwrap());
        let mut table = PortTable::default();
        let mut is_open = [false; 4];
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
