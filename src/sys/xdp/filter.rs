//! The XDP filter, and the BPF maps that tell its program which addresses and ports belong to the sidecar.

use super::filter_program::{self, ADDRESSES, MAC, PORTS};
use super::loader::LoadedProgram;
use crate::wire::ip::to_ipv6;
use anyhow::{Context, Result};
use aya::maps::{Array, HashMap, MapData};
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

/// An IP address to which at least one port is bound.
#[derive(Default)]
struct BoundAddress {
    /// The bit that stands for this address in the masks of both BPF maps.
    bit: u64,
    port_count: usize,
}

pub(crate) struct Filter {
    pub program: LoadedProgram,
    mac: Array<MapData, [u8; 6]>,
    addresses: HashMap<MapData, [u8; 16], u64>,
    ports: Array<MapData, u64>,
    host_addresses: BTreeSet<IpAddr>,
    /// The addresses that ports are bound to, including wildcards.
    bound: BTreeMap<IpAddr, BoundAddress>,
}

impl Filter {
    pub fn load(queues: u32) -> Result<Self> {
        let mut program =
            LoadedProgram::new(&filter_program::assemble(), filter_program::maps(), queues)?;
        Ok(Self {
            mac: program.take_map(MAC)?,
            addresses: program.take_map(ADDRESSES)?,
            ports: program.take_map(PORTS)?,
            host_addresses: BTreeSet::new(),
            bound: BTreeMap::new(),
            program,
        })
    }

    /// Sets the interface's Ethernet address and the host's IP addresses.
    pub fn set_addresses(&mut self, mac: [u8; 6], addresses: BTreeSet<IpAddr>) -> Result<()> {
        self.mac.set(0, mac, 0)?;
        for &gone in self.host_addresses.difference(&addresses) {
            self.addresses.remove(&to_ipv6(gone).octets())?;
        }
        self.host_addresses = addresses;
        self.write_addresses()
    }

    /// Writes the mask of each of the host's addresses: the address's own bit, and the bit of the wildcard address of
    /// the same IP version.
    fn write_addresses(&mut self) -> Result<()> {
        let bit_of = |address| self.bound.get(&address).map_or(0, |bound| bound.bit);
        for &address in &self.host_addresses {
            let wildcard = if address.is_ipv4() {
                Ipv4Addr::UNSPECIFIED.into()
            } else {
                Ipv6Addr::UNSPECIFIED.into()
            };
            self.addresses.insert(
                to_ipv6(address).octets(),
                bit_of(address) | bit_of(wildcard),
                0,
            )?;
        }
        Ok(())
    }

    /// Adds a port to the filter. A wildcard address matches the host's addresses of the same IP version.
    pub fn add_port(&mut self, at: SocketAddr) -> Result<()> {
        let address = at.ip().to_canonical();
        let port = u32::from(at.port());
        if !self.bound.contains_key(&address) {
            let used_bits = self.bound.values().fold(0_u64, |bits, bound| bits | bound.bit);
            let lowest_free_bit = 1_u64.checked_shl(used_bits.trailing_ones());
            let bit = lowest_free_bit.context(
                "the calls listen on more than the 64 IP addresses that the XDP filter supports",
            )?;
            self.bound.insert(address, BoundAddress { bit, port_count: 0 });
            self.write_addresses()?;
        }
        // The entry exists by now, so the default is never used.
        let bound = self.bound.entry(address).or_default();
        let bits = self.ports.get(&port, 0)?;
        self.ports.set(port, bits | bound.bit, 0)?;
        bound.port_count += 1;
        Ok(())
    }

    /// Removes a port from the filter. Does nothing if the port was never added, as when the filter was full.
    pub fn remove_port(&mut self, at: SocketAddr) -> Result<()> {
        let address = at.ip().to_canonical();
        let port = u32::from(at.port());
        let bits = self.ports.get(&port, 0)?;
        let Some(bound) = self.bound.get_mut(&address) else { return Ok(()) };
        if bits & bound.bit == 0 {
            return Ok(());
        }
        self.ports.set(port, bits & !bound.bit, 0)?;
        bound.port_count -= 1;
        if bound.port_count == 0 {
            self.bound.remove(&address);
        }
        Ok(())
    }
}
