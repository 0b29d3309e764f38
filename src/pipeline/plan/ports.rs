//! Tracks the local UDP ports, and the routes that lead from each port to its calls. A port has the
//! same slot on every worker.

use super::{PortChange, RouteChange};
use crate::collections::{Slot, SlotAllocator};
use crate::config::{CallConfig, Sender};
use crate::pipeline::call::{CallAddress, Route};
use foldhash::HashMap;
use std::net::SocketAddr;

/// How a port's datagrams can be distributed among the workers so that all datagrams of one call
/// are read by the same worker.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sharing {
    /// A call accepts any sender, so a single worker must read the port.
    OneReader,
    /// A call accepts datagrams from several source ports, so only the source address may select
    /// the worker.
    ByAddress,
    /// Each route is for one source address and port, so both may select the worker.
    ByAddressAndPort,
}

/// The information that the control thread needs about a port.
pub(crate) struct PortUse {
    pub slot: Slot,
    /// A serial number that changes whenever the port is created again, even within one plan.
    pub serial: u32,
    /// The worker that reads the port, unless all workers do.
    pub reader: usize,
    pub sharing: Sharing,
    /// Whether all workers should read the port. This is true if some route leads to a call on a
    /// worker other than `reader`, and the port has at least as many routes as there are workers. A
    /// socket per worker then takes no more sockets than a port per call would.
    pub needs_more_readers: bool,
}

struct Port {
    slot: Slot,
    serial: u32,
    reader: u32,
    for_floor: bool,
    /// A reference count of the port's routes, and of the calls that send unicast from it.
    users: u32,
    /// The number of routes from the port, indexed by [`Sharing`].
    routes: [u32; 3],
    /// How many of the routes lead to a call on a worker other than `reader`.
    routes_to_other_workers: u32,
}

/// A port that calls send unicast from.
struct SourcePort {
    slot: Slot,
    /// A reference count.
    users: u32,
}

pub(super) struct Ports {
    workers: usize,
    ports: HashMap<SocketAddr, Port>,
    slots: SlotAllocator,
    last_serial: u32,
    sources: HashMap<SocketAddr, SourcePort>,
    source_slots: SlotAllocator,
    /// Whether the ports are open. While they are closed, the workers' network devices are not
    /// notified of port changes.
    are_open: bool,
    changes: Vec<RouteChange>,
}

fn sharing_of(route: &Route) -> Sharing {
    match route.from {
        Sender::Any => Sharing::OneReader,
        Sender::Port(_) if !route.or_next_port => Sharing::ByAddressAndPort,
        Sender::Port(_) | Sender::Address(_) => Sharing::ByAddress,
    }
}

/// Builds the route for the address in a call's configuration field `field`.
fn route(config: &CallConfig, field: &str, port: Slot, from: Sender) -> Route {
    Route { port, from, or_next_port: field == "floor_listen" && config.floor_from.is_none() }
}

impl Ports {
    pub fn new(workers: usize) -> Self {
        Self {
            workers,
            ports: HashMap::default(),
            slots: SlotAllocator::default(),
            last_serial: 0,
            sources: HashMap::default(),
            source_slots: SlotAllocator::default(),
            are_open: true,
            changes: Vec::new(),
        }
    }

    pub fn get(&self, address: SocketAddr) -> Option<PortUse> {
        let port = self.ports.get(&address)?;
        let is_needed = |sharing: &Sharing| port.routes[*sharing as usize] > 0;
        let strictest = [Sharing::OneReader, Sharing::ByAddress].into_iter().find(is_needed);
        Some(PortUse {
            slot: port.slot,
            serial: port.serial,
            reader: port.reader as usize,
            sharing: strictest.unwrap_or(Sharing::ByAddressAndPort),
            needs_more_readers: port.routes_to_other_workers > 0
                && port.routes.iter().sum::<u32>() as usize >= self.workers,
        })
    }

    /// Returns the changes since this method was last called. Every worker must receive them.
    pub fn take_changes(&mut self) -> Vec<RouteChange> {
        std::mem::take(&mut self.changes)
    }

    pub fn len(&self) -> usize {
        self.ports.len()
    }

    pub fn set_open(&mut self, are_open: bool) {
        if self.are_open == are_open {
            return;
        }
        // `notify_devices` passes changes on only while `self.are_open` is true, so set that field
        // even when closing.
        self.are_open = true;
        let mut ports: Vec<_> =
            self.ports.iter().map(|(address, port)| (port.slot, *address)).collect();
        let mut sources: Vec<_> =
            self.sources.iter().map(|(address, source)| (source.slot, *address)).collect();
        ports.sort_unstable();
        sources.sort_unstable();
        if are_open {
            for (_, address) in ports {
                self.notify_open(address);
            }
            for (slot, address) in sources {
                self.notify_devices(PortChange::OpenSource(slot, address));
            }
        } else {
            for (slot, _) in sources {
                self.notify_devices(PortChange::CloseSource(slot));
            }
            for (slot, _) in ports {
                self.notify_devices(PortChange::Close(slot));
            }
        }
        self.are_open = are_open;
    }

    fn notify_devices(&mut self, change: PortChange) {
        if self.are_open {
            self.changes.push(RouteChange::Port(change));
        }
    }

    fn notify_open(&mut self, address: SocketAddr) {
        let Port { slot, for_floor, reader, .. } = self.ports[&address];
        self.notify_devices(PortChange::Open { slot, address, for_floor, reader: reader as usize });
    }

    /// Opens a call's ports and adds its routes. Returns the slots of the ports from which the call
    /// sends unicast: first for media, and then for floor control.
    pub fn add_call(&mut self, config: &CallConfig, call: CallAddress) -> [Option<Slot>; 2] {
        for (field, address, from) in config.ports() {
            let for_floor = field == "floor_listen";
            let port = self.acquire(address, call, for_floor);
            let route = route(config, field, port.slot, from);
            port.routes[sharing_of(&route) as usize] += 1;
            port.routes_to_other_workers += u32::from(port.reader != call.worker);
            self.changes.push(RouteChange::Put(route, call));
        }
        config.unicast_sources().map(|source| {
            let address = config.socket_for(source?);
            Some(self.acquire_source(address, call))
        })
    }

    /// Removes a call's routes. Its ports stay open until [`Self::release`], so that a reconfigured
    /// call can keep them.
    pub fn remove_routes(&mut self, config: &CallConfig, call: CallAddress) {
        for (field, address, from) in config.ports() {
            let Some(port) = self.ports.get_mut(&address) else { continue };
            let route = route(config, field, port.slot, from);
            port.routes[sharing_of(&route) as usize] -= 1;
            port.routes_to_other_workers -= u32::from(port.reader != call.worker);
            self.changes.push(RouteChange::Remove(route, call));
        }
    }

    /// Releases a call's references to its ports, and closes the ports that have no other user.
    pub fn release(&mut self, config: &CallConfig) {
        for source_address in config.unicast_sources().into_iter().flatten() {
            let address = config.socket_for(source_address);
            let Some(source) = self.sources.get_mut(&address) else { continue };
            source.users -= 1;
            if source.users == 0 {
                let slot = source.slot;
                self.notify_devices(PortChange::CloseSource(slot));
                self.source_slots.release(slot);
                self.sources.remove(&address);
            }
        }
        for (_, address) in config.sockets() {
            let Some(port) = self.ports.get_mut(&address) else { continue };
            port.users -= 1;
            if port.users == 0 {
                let slot = port.slot;
                self.notify_devices(PortChange::Close(slot));
                self.slots.release(slot);
                self.ports.remove(&address);
            }
        }
    }

    /// Adds a reference to a port, and opens the port if it is new. A new port is read by the
    /// worker of `call`.
    fn acquire(&mut self, address: SocketAddr, call: CallAddress, for_floor: bool) -> &mut Port {
        if !self.ports.contains_key(&address) {
            self.last_serial = self.last_serial.wrapping_add(1);
            let port = Port {
                slot: self.slots.take(),
                serial: self.last_serial,
                reader: call.worker,
                for_floor,
                users: 0,
                routes: [0; 3],
                routes_to_other_workers: 0,
            };
            self.ports.insert(address, port);
            self.notify_open(address);
        }
        let port = self.ports.get_mut(&address).expect("the port has just been added");
        port.users += 1;
        port
    }

    /// Adds a reference to a source port for unicast. The port is read like any other, even if it
    /// has no routes.
    fn acquire_source(&mut self, address: SocketAddr, call: CallAddress) -> Slot {
        let for_floor = false;
        self.acquire(address, call, for_floor);
        if let Some(source) = self.sources.get_mut(&address) {
            source.users += 1;
            return source.slot;
        }
        let slot = self.source_slots.take();
        self.sources.insert(address, SourcePort { slot, users: 1 });
        self.notify_devices(PortChange::OpenSource(slot, address));
        slot
    }
}
