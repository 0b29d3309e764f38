//! Finds the call for a datagram, from the local port and the sender's address.

use crate::collections::{Slot, Slots};
use crate::config::Sender;
use crate::wire::ip::to_ipv6;
use foldhash::HashMap;
use std::net::{IpAddr, SocketAddr};

/// Matches the datagrams that `from` sends to the local port in slot `port`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Route {
    pub port: Slot,
    pub from: Sender,
    /// Whether the sender's port plus one also matches, since RTCP usually comes from there.
    pub or_next_port: bool,
}

/// The worker and slot of a call's call stage. A later call that reuses the slot has a different
/// serial number.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct CallAddress {
    pub worker: u32,
    pub slot: Slot,
    pub serial: u32,
}

/// The hash table key of a route: the two halves of the sender's address in IPv6 form, and then the
/// local port's slot combined with the sender's port number.
type RouteKey = (u64, u64, u64);

/// The sender's port in the key of a route that matches every port.
const ANY_PORT: u16 = 0;

#[inline]
fn key(port: Slot, address: IpAddr, sender_port: u16) -> RouteKey {
    let address = to_ipv6(address).to_bits();
    ((address >> 64) as u64, address as u64, u64::from(port) << 16 | u64::from(sender_port))
}

/// The routes of one local port. A *named sender* is a specific address, with or without a port
/// number, as opposed to any sender.
#[derive(Default)]
#[repr(align(64))]
struct Port {
    for_any_sender: Option<CallAddress>,
    /// How many of the port's routes are for a named sender.
    named_senders: u32,
    /// If the port has only one named sender, `only_key` and `only_call` may cache that sender's
    /// route. That avoids the cache misses of a hash table lookup. `only_key` is meaningless while
    /// `only_call` is `None`.
    only_key: RouteKey,
    only_call: Option<CallAddress>,
}

const _: () = assert!(size_of::<Option<Port>>() == 64);

/// Where the datagrams of a named sender go.
struct SenderRoute {
    call: CallAddress,
    /// See [`Route::or_next_port`].
    or_next_port: bool,
}

/// The routing table. Every worker has a complete one, because any worker may read any port.
#[derive(Default)]
pub(crate) struct Routes {
    ports: Slots<Port>,
    by_sender: HashMap<RouteKey, SenderRoute>,
}

impl Route {
    fn key(&self) -> Option<RouteKey> {
        match self.from {
            Sender::Any => None,
            Sender::Address(address) => Some(key(self.port, address, ANY_PORT)),
            Sender::Port(from) => Some(key(self.port, from.ip(), from.port())),
        }
    }
}

impl Routes {
    pub fn insert(&mut self, route: &Route, call: CallAddress) {
        if self.ports.get(route.port).is_none() {
            self.ports.insert(route.port, Port::default());
        }
        let port = &mut self.ports[route.port];
        match route.key() {
            Some(key) => {
                let new = SenderRoute { call, or_next_port: route.or_next_port };
                let replaced = self.by_sender.insert(key, new);
                if replaced.is_none() {
                    port.named_senders += 1;
                }
                port.only_key = key;
                port.only_call = (port.named_senders == 1).then_some(call);
            }
            None => port.for_any_sender = Some(call),
        }
    }

    /// Removes a route, unless the route now leads to another call. That can happen when one
    /// configuration change moves the route.
    pub fn remove(&mut self, route: &Route, call: CallAddress) {
        let port = &mut self.ports[route.port];
        match route.key() {
            Some(key) if self.by_sender.get(&key).is_some_and(|found| found.call == call) => {
                self.by_sender.remove(&key);
                port.named_senders -= 1;
                port.only_call = None;
            }
            None if port.for_any_sender == Some(call) => port.for_any_sender = None,
            _ => {}
        }
    }

    #[inline]
    pub fn prefetch(&self, port: Slot) {
        self.ports.prefetch(port, 1);
    }

    /// Returns the call for a datagram. The most specific route wins.
    #[inline]
    pub fn find(&self, port: Slot, from: SocketAddr) -> Option<CallAddress> {
        let entry = self.ports.get(port)?;
        if entry.named_senders == 0 {
            return entry.for_any_sender;
        }
        let exact = key(port, from.ip(), from.port());
        if entry.only_call.is_some() && entry.only_key == exact {
            return entry.only_call;
        }
        match self.by_sender.get(&exact) {
            Some(found) => Some(found.call),
            None => self.find_inexact(port, from).or(entry.for_any_sender),
        }
    }

    /// Looks first for a route with [`Route::or_next_port`] for the sender's port minus one, and
    /// then for a route that matches every port of the sender's address.
    fn find_inexact(&self, port: Slot, from: SocketAddr) -> Option<CallAddress> {
        let route_for = |sender_port| self.by_sender.get(&key(port, from.ip(), sender_port));
        let previous_port = route_for(from.port().wrapping_sub(1));
        let found =
            previous_port.filter(|found| found.or_next_port).or_else(|| route_for(ANY_PORT))?;
        Some(found.call)
    }
}
