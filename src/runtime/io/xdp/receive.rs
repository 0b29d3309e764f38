//! From a queue's frames to the ports' datagrams.

use super::frame;
use super::messages::Counters;
use crate::clock::Nanos;
use crate::collections::{Slot, Slots};
use crate::pipeline::{Arrival, BATCH};
use crate::runtime::io::Arrivals;
use crate::sys::xdp::{self, Queue};
use crate::wire::ip::{for_socket, to_ipv6};
use arrayvec::ArrayVec;
use foldhash::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::atomic::Ordering::Relaxed;

const _: () = assert!(Queue::BATCH <= BATCH);

/// Payloads, one after the other. Copying them frees their frames at once.
#[derive(Default)]
pub(crate) struct Payloads(Vec<u8>);

/// Small, so that thousands of them stay in the cache.
type Key = ([u32; 4], u16);

#[inline]
fn key(address: IpAddr, port: u16) -> Key {
    let bits = to_ipv6(address).to_bits();
    ([96, 64, 32, 0].map(|shift| (bits >> shift) as u32), port)
}

#[derive(Default)]
pub(super) struct PortTable {
    slots: HashMap<Key, Slot>,
    keys: Slots<Key>,
}

impl PortTable {
    pub fn open(&mut self, slot: Slot, address: SocketAddr) {
        // Such a port is never in the filter, and another interface may have the same address.
        if !matches!(address, SocketAddr::V6(it) if it.scope_id() != 0) {
            let key = key(address.ip(), address.port());
            self.slots.insert(key, slot);
            self.keys.insert(slot, key);
        }
    }

    pub fn close(&mut self, slot: Slot) {
        self.keys.remove(slot).map(|key| self.slots.remove(&key));
    }

    /// Gives [`Arrival::port`] and [`Arrival::to`].
    #[inline]
    fn find(&self, to: SocketAddr) -> Option<(Slot, Option<IpAddr>)> {
        let at = |address: IpAddr| self.slots.get(&key(address, to.port())).copied();
        let wildcard = |any: IpAddr| Some((at(any)?, Some(for_socket(to, any.is_ipv6()).ip())));
        (at(to.ip()).map(|slot| (slot, None)))
            .or_else(|| wildcard(Ipv4Addr::UNSPECIFIED.into()).filter(|_| to.is_ipv4()))
            .or_else(|| wildcard(Ipv6Addr::UNSPECIFIED.into()))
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
        Payloads(payloads): &'a mut Payloads,
        arrivals: &mut Arrivals<'a>,
    ) -> bool {
        let mut read = ArrayVec::<_, BATCH>::new();
        payloads.clear();
        let frames = queue.receive(|frame| {
            if let Some(datagram) = frame::parse(frame) {
                payloads.extend_from_slice(datagram.payload);
                let at = self.boot + xdp::arrival_of(frame);
                read.push((datagram.source, datagram.destination, datagram.payload.len(), at));
            }
        });
        let mut rest = &payloads[..];
        for &(mut from, to, len, at) in &read {
            let bytes = rest.split_off(..len).expect("it was appended");
            let Some((port, to)) = self.ports.find(to) else { continue };
            if let SocketAddr::V6(from) = &mut from
                && from.ip().is_unicast_link_local()
            {
                from.set_scope_id(self.interface);
            }
            arrivals.push(Arrival { port, from, to, bytes, truncated: false, at });
        }
        if frames > 0 {
            self.counters.received.fetch_add(arrivals.len() as u64, Relaxed);
            self.counters.dropped.fetch_add((frames - arrivals.len()) as u64, Relaxed);
        }
        frames > 0
    }
}
