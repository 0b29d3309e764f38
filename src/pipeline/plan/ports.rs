//! The ports, which have the same slots on every worker, and the routes from them to the calls.

use super::{PortChange, RouteChange};
use crate::collections::{Slot, SlotAllocator};
use crate::config::{CallConfig, Sender};
use crate::pipeline::call::{CallAddress, Route};
use foldhash::HashMap;
use std::net::SocketAddr;

/// How a port's datagrams can be shared among the workers, so that one of them reads all of a call's.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sharing {
    /// A call hears anyone.
    OneReader,
    /// A call hears several ports of its sender.
    ByAddress,
    ByAddressAndPort,
}

/// What the control side needs to know of a port.
pub(crate) struct PortUse {
    pub slot: Slot,
    /// Changes if one plan closes the port and opens it again.
    pub serial: u32,
    pub reader: usize,
    pub sharing: Sharing,
    /// Whether more workers should read it. That takes no more sockets than a port for each call.
    pub is_crowded: bool,
}

struct Port {
    slot: Slot,
    serial: u32,
    reader: u32,
    for_floor: bool,
    /// Its routes, and the calls that send unicast from it.
    users: u32,
    /// Its routes, by their [`Sharing`].
    routes: [u32; 3],
    routes_to_other_workers: u32,
}

pub(super) struct Ports {
    workers: usize,
    ports: HashMap<SocketAddr, Port>,
    slots: SlotAllocator,
    serials: u32,
    /// Those by which unicast leaves, with their users.
    sources: HashMap<SocketAddr, (Slot, u32)>,
    source_slots: SlotAllocator,
    /// Whether the workers' devices are told of the ports.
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

fn route(config: &CallConfig, field: &str, port: Slot, from: Sender) -> Route {
    Route { port, from, or_next_port: field == "floor_listen" && config.floor_from.is_none() }
}

impl Ports {
    pub fn new(workers: usize) -> Self {
        Self {
            workers,
            ports: HashMap::default(),
            slots: SlotAllocator::default(),
            serials: 0,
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
            is_crowded: port.routes_to_other_workers > 0
                && port.routes.iter().sum::<u32>() as usize >= self.workers,
        })
    }

    /// What every worker must be told, since this was last called.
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
        self.are_open = true;
        let mut ports: Vec<_> = self.ports.iter().map(|(at, port)| (port.slot, *at)).collect();
        let mut sources: Vec<_> = self.sources.iter().map(|(at, (slot, _))| (*slot, *at)).collect();
        ports.sort_unstable();
        sources.sort_unstable();
        if are_open {
            ports.into_iter().for_each(|(_, address)| self.tell_open(address));
            sources.into_iter().for_each(|(slot, at)| self.tell(PortChange::OpenSource(slot, at)));
        } else {
            sources.into_iter().for_each(|(slot, _)| self.tell(PortChange::CloseSource(slot)));
            ports.into_iter().for_each(|(slot, _)| self.tell(PortChange::Close(slot)));
        }
        self.are_open = are_open;
    }

    fn tell(&mut self, change: PortChange) {
        if self.are_open {
            self.changes.push(RouteChange::Port(change));
        }
    }

    fn tell_open(&mut self, address: SocketAddr) {
        let Port { slot, for_floor, reader, .. } = self.ports[&address];
        self.tell(PortChange::Open { slot, address, for_floor, reader: reader as usize });
    }

    /// Opens a call's ports, and gives the slots of its two sources of unicast.
    pub fn add_call(&mut self, config: &CallConfig, call: CallAddress) -> [Option<Slot>; 2] {
        for (field, address, from) in config.ports() {
            let port = self.acquire(address, call, field == "floor_listen");
            let route = route(config, field, port.slot, from);
            port.routes[sharing_of(&route) as usize] += 1;
            port.routes_to_other_workers += u32::from(port.reader != call.worker);
            self.changes.push(RouteChange::Put(route, call));
        }
        config.unicast_sources().map(|it| Some(self.acquire_source(config.socket_for(it?), call)))
    }

    /// The ports stay until [`Self::release`], so that the call's next version can keep them.
    pub fn remove_routes(&mut self, config: &CallConfig, call: CallAddress) {
        for (field, address, from) in config.ports() {
            let Some(port) = self.ports.get_mut(&address) else { continue };
            let route = route(config, field, port.slot, from);
            port.routes[sharing_of(&route) as usize] -= 1;
            port.routes_to_other_workers -= u32::from(port.reader != call.worker);
            self.changes.push(RouteChange::Remove(route, call));
        }
    }

    pub fn release(&mut self, config: &CallConfig) {
        for address in config.unicast_sources().iter().flatten().map(|&it| config.socket_for(it)) {
            let Some((slot, users)) = self.sources.get_mut(&address) else { continue };
            *users -= 1;
            if *users == 0 {
                let slot = *slot;
                self.tell(PortChange::CloseSource(slot));
                self.source_slots.give_back(slot);
                self.sources.remove(&address);
            }
        }
        for (_, address) in config.sockets() {
            let Some(port) = self.ports.get_mut(&address) else { continue };
            port.users -= 1;
            if port.users == 0 {
                let slot = port.slot;
                self.tell(PortChange::Close(slot));
                self.slots.give_back(slot);
                self.ports.remove(&address);
            }
        }
    }

    /// The worker of its first call reads it.
    fn acquire(&mut self, address: SocketAddr, call: CallAddress, for_floor: bool) -> &mut Port {
        if !self.ports.contains_key(&address) {
            self.serials = self.serials.wrapping_add(1);
            let port = Port {
                slot: self.slots.take(),
                serial: self.serials,
                reader: call.worker,
                for_floor,
                users: 0,
                routes: [0; 3],
                routes_to_other_workers: 0,
            };
            self.ports.insert(address, port);
            self.tell_open(address);
        }
        let port = self.ports.get_mut(&address).expect("the port has just been added");
        port.users += 1;
        port
    }

    /// Such a port is read like any other, though no route may lead from it.
    fn acquire_source(&mut self, address: SocketAddr, call: CallAddress) -> Slot {
        self.acquire(address, call, false);
        if let Some((slot, users)) = self.sources.get_mut(&address) {
            *users += 1;
            return *slot;
        }
        let slot = self.source_slots.take();
        self.sources.insert(address, (slot, 1));
        self.tell(PortChange::OpenSource(slot, address));
        slot
    }
}
