//! Chooses ports for calls that ask for port 0. The sender is told the chosen port, so the port stays the same until
//! the call is removed or is configured with another port.
//!
//! An *inlet* is an address on which a call receives. In each two-element array here, media comes first and floor
//! control second. In a pair of chosen ports, 0 means that mb2u has not chosen that port.

use super::{ApplyError, Draft};
use crate::config::{CallConfig, Inlet, Name, PortRange, Problem};
use imbl::{OrdMap, OrdSet};
use std::net::SocketAddr;

const FIELDS: [&str; 2] = ["listen", "floor_listen"];
/// How many times the kernel is asked for a port, if no range is configured.
const MAX_KERNEL_ATTEMPTS: usize = 64;

/// Returns the ports that mb2u chose for `listen` and `floor_listen`, with 0 for one that it did not choose.
pub(super) fn chosen_ports_of(call: &CallConfig) -> [u16; 2] {
    call.listen_addresses()
        .map(|inlet| inlet.filter(|inlet| inlet.is_chosen).map_or(0, |inlet| inlet.address.port()))
}

/// The chosen ports as they are stored, including those of calls that are set aside.
#[derive(Clone, Default)]
pub(super) struct ChosenPorts {
    pub range: Option<PortRange>,
    by_call: OrdMap<Name, [u16; 2]>,
    taken: OrdSet<u16>,
    /// The port chosen last. Ports are assigned round-robin, so that late packets for a removed call do not reach a new
    /// call.
    last_chosen: Option<u16>,
}

impl ChosenPorts {
    pub fn of(&self, call: &Name) -> [u16; 2] {
        self.by_call.get(call).copied().unwrap_or_default()
    }

    pub fn set(&mut self, call: &Name, ports: [u16; 2]) {
        if self.of(call) == ports {
            return;
        }
        for port in self.by_call.remove(call).into_iter().flatten() {
            self.taken.remove(&port);
        }
        if ports != [0; 2] {
            self.by_call.insert(call.clone(), ports);
            self.taken.extend(ports);
        }
    }

    /// Whether one of the call's inlets asks for port 0 and has no chosen port yet.
    pub fn needs_new_port(&self, name: &Name, call: &CallConfig) -> bool {
        let asks_for_port =
            |inlet: Option<Inlet>| inlet.is_some_and(|inlet| inlet.address.port() == 0);
        call.listen_addresses()
            .into_iter()
            .zip(self.of(name))
            .any(|(inlet, chosen_before)| asks_for_port(inlet) && chosen_before == 0)
    }

    /// Returns the ports to try, in order. As far as possible, media gets an even port and floor control gets the odd
    /// port above it, because senders may send RTCP to the port above their RTP port (RFC 3550 section 11).
    ///
    /// `above_media` is `None` when choosing for media. For floor control it is the media port plus one. Without a
    /// configured range every candidate is port 0, which lets the kernel choose.
    fn candidates(&self, above_media: Option<u16>) -> Box<dyn Iterator<Item = u16>> {
        let Some(PortRange { first, last }) = self.range else {
            return Box::new(std::iter::repeat_n(0, MAX_KERNEL_ATTEMPTS));
        };
        let previous = self.last_chosen.or(self.taken.get_max().copied()).unwrap_or(0);
        let from = previous.saturating_add(1).max(first);
        let ports_of_parity = move |is_odd: bool| {
            let ports = (from..=last).chain((first..=last).take_while(move |port| *port < from));
            ports.filter(move |port| (port % 2 == 1) == is_odd)
        };
        let wants_odd = above_media.is_some();
        let above_media = above_media.filter(|port| (first..=last).contains(port));
        Box::new(
            above_media
                .into_iter()
                .chain(ports_of_parity(wants_odd))
                .chain(ports_of_parity(!wants_odd)),
        )
    }
}

impl Draft<'_> {
    pub(super) fn store_chosen_ports(&mut self, call: &Name, ports: [u16; 2]) {
        if self.next.chosen_ports.of(call) != ports {
            self.next.chosen_ports.set(call, ports);
            self.rows.set_chosen_ports(call, ports);
        }
    }

    /// Returns the call's media and floor control inlets, with each port 0 replaced by a chosen port.
    pub(super) fn fill_in_ports(
        &mut self,
        name: &Name,
        call: &CallConfig,
    ) -> Result<[Option<Inlet>; 2], ApplyError> {
        let mut chosen_before = self.next.chosen_ports.of(name);
        if chosen_before == [0; 2]
            && let Some(applied) = self.next.catalog.call(name)
        {
            // An instance that is not active may have chosen ports that it could not store.
            chosen_before = chosen_ports_of(applied);
        }
        let mut inlets = call.listen_addresses();
        for (index, field) in FIELDS.into_iter().enumerate() {
            let Some(Inlet { mut address, is_chosen }) = inlets[index] else { continue };
            let other_port = inlets[1 - index].map_or(0, |inlet| inlet.address.port());
            // A port still counts as chosen if the call now names the port that mb2u chose for it earlier.
            let is_chosen =
                is_chosen || address.port() == 0 || address.port() == chosen_before[index];
            if address.port() == 0 {
                let is_floor_control = index == 1;
                let above_media = is_floor_control.then(|| other_port.saturating_add(1));
                let port = match chosen_before[index] {
                    0 => self.choose_port(field, address, above_media, other_port)?,
                    port => port,
                };
                address.set_port(port);
            }
            inlets[index] = Some(Inlet { address, is_chosen });
        }
        Ok(inlets)
    }

    /// Returns a free port on the IP address of `address`. `other_port` is the port of the call's other inlet.
    fn choose_port(
        &mut self,
        field: &str,
        address: SocketAddr,
        above_media: Option<u16>,
        other_port: u16,
    ) -> Result<u16, ApplyError> {
        let ports = &self.next.chosen_ports;
        let is_free = |port| {
            port != other_port && !ports.taken.contains(&port) && !self.next.catalog.has_port(port)
        };
        for port in ports.candidates(above_media).filter(|&port| port == 0 || is_free(port)) {
            let bound = self.resources.try_port(field, SocketAddr::new(address.ip(), port))?;
            if let Some(port) = bound.filter(|&port| is_free(port)) {
                self.next.chosen_ports.last_chosen = Some(port);
                return Ok(port);
            }
        }
        let message = match ports.range {
            Some(range) => {
                format!("no port of {range} is free; widen `ports` in [runtime], or remove calls")
            }
            None => "the kernel has no free port; set `ports` in [runtime], or remove calls".into(),
        };
        Err(Problem::conflict(field, message).into())
    }
}
