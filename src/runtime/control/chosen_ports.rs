//! Ports for the calls that ask for port 0. A call keeps its port until it is removed or names
//! another, since its sender has been told.

use super::open_sockets::{OpenError, cannot_open};
use crate::config::{CallConfig, Catalog, Inlet, Name, PortRange, Problem};
use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::net::SocketAddr;

const FIELDS: [&str; 2] = ["listen", "floor_listen"];
const KERNEL_TRIES: usize = 64;

/// For `listen` and `floor_listen`, with 0 for one that was not chosen.
pub(super) fn chosen_ports_of(call: &CallConfig) -> [u16; 2] {
    call.inlets().map(|inlet| inlet.filter(|it| it.is_chosen).map_or(0, |it| it.address.port()))
}

/// What is stored, also for calls that are set aside.
pub(super) struct ChosenPorts {
    range: Option<PortRange>,
    by_call: BTreeMap<Name, [u16; 2]>,
    taken: BTreeSet<u16>,
    /// Ports go round, so that a call's last packets do not land in the next.
    last: Cell<u16>,
}

impl ChosenPorts {
    pub fn new(range: Option<PortRange>, stored: Vec<(Name, [u16; 2])>) -> Self {
        let taken: BTreeSet<_> = stored.iter().flat_map(|entry| entry.1).collect();
        let last = Cell::new(taken.last().copied().unwrap_or(0));
        Self { range, by_call: stored.into_iter().collect(), taken, last }
    }

    pub fn of(&self, call: &Name) -> [u16; 2] {
        self.by_call.get(call).copied().unwrap_or_default()
    }

    pub fn calls(&self) -> impl Iterator<Item = &Name> {
        self.by_call.keys()
    }

    pub fn set(&mut self, call: &Name, ports: [u16; 2]) {
        for port in self.by_call.remove(call).into_iter().flatten() {
            self.taken.remove(&port);
        }
        if ports != [0; 2] {
            self.by_call.insert(call.clone(), ports);
            self.taken.extend(ports);
        }
    }

    /// Whether filling it in would take a port that nobody has yet.
    pub fn is_new(&self, name: &Name, call: &CallConfig) -> bool {
        let lacks = |inlet: Option<Inlet>| inlet.is_some_and(|it| it.address.port() == 0);
        call.inlets().into_iter().zip(self.of(name)).any(|(inlet, had)| lacks(inlet) && had == 0)
    }

    /// The call's inlets as they would be in `catalog`.
    pub fn fill_in(
        &self,
        catalog: &Catalog,
        name: &Name,
        call: &CallConfig,
    ) -> Result<[Option<Inlet>; 2], OpenError> {
        let had = catalog.call(name).map_or(self.of(name), |call| chosen_ports_of(call));
        let mut inlets = call.inlets();
        for (at, field) in FIELDS.into_iter().enumerate() {
            let Some(Inlet { mut address, is_chosen }) = inlets[at] else { continue };
            let other = inlets[1 - at].map_or(0, |inlet| inlet.address.port());
            let is_chosen = is_chosen || [0, had[at]].contains(&address.port());
            if address.port() == 0 {
                let is_free =
                    |port| port != other && !self.taken.contains(&port) && !catalog.has_port(port);
                let beside = (at == 1).then(|| other.saturating_add(1));
                address.set_port(match had[at] {
                    0 => self.choose(field, address, beside, is_free)?,
                    port => port,
                });
            }
            inlets[at] = Some(Inlet { address, is_chosen });
        }
        Ok(inlets)
    }

    /// Media gets an even port and floor control the one `beside` it while there are such, since
    /// senders may send RTCP to the port above their RTP's (RFC 3550 11).
    fn choose(
        &self,
        field: &str,
        address: SocketAddr,
        beside: Option<u16>,
        is_free: impl Fn(u16) -> bool,
    ) -> Result<u16, OpenError> {
        let candidates: Box<dyn Iterator<Item = u16>> = match self.range {
            None => Box::new(std::iter::repeat_n(0, KERNEL_TRIES)),
            Some(PortRange { first, last }) => {
                let from = self.last.get().saturating_add(1).max(first);
                let round = move |parity: bool| {
                    let ports =
                        (from..=last).chain((first..=last).take_while(move |it| *it < from));
                    ports.filter(move |port| (port % 2 == 1) == parity)
                };
                let wants_odd = beside.is_some();
                let beside = beside.filter(|port| (first..=last).contains(port));
                Box::new(beside.into_iter().chain(round(wants_odd)).chain(round(!wants_odd)))
            }
        };
        for port in candidates.filter(|&port| port == 0 || is_free(port)) {
            let probe = SocketAddr::new(address.ip(), port);
            match crate::sys::bind_to_try(probe) {
                Ok(bound) if is_free(bound.port()) => {
                    self.last.set(bound.port());
                    return Ok(bound.port());
                }
                Err(error) if error.kind() != ErrorKind::AddrInUse => {
                    return Err(cannot_open(field, probe, &error));
                }
                _ => {}
            }
        }
        let message = match self.range {
            Some(range) => format!("no port of {range} is free; widen `ports`, or remove calls"),
            None => "the kernel has no port to give; set `ports`, or remove calls".into(),
        };
        Err(OpenError { problem: Problem::conflict(field, message), is_taken: false })
    }
}
