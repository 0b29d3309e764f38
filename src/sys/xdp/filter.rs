//! The program in the kernel, and its tables. All of it ends with this value, or with the process.

use super::Queue;
use super::program::{self, ADDRESSES, AddressKey, MAC, PORTS, PortKey, QUEUES};
use anyhow::{Context, Result, ensure};
use aya::maps::{Array, HashMap, MapData, XskMap};
use aya::programs::{Xdp, XdpMode};
use aya::util::KernelVersion;
use aya::{Ebpf, EbpfLoader};
use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

pub(crate) struct Filter {
    loaded: Ebpf,
    mac: Array<MapData, [u8; 6]>,
    addresses: HashMap<MapData, AddressKey, u8>,
    ports: HashMap<MapData, PortKey, u8>,
    queues: XskMap<MapData>,
    known_addresses: BTreeSet<IpAddr>,
}

impl Filter {
    pub fn load(queues: u32) -> Result<Self> {
        // Before that, the loader attaches in a way that outlives the process.
        ensure!(KernelVersion::current()? >= KernelVersion::new(5, 9, 0), "it takes Linux 5.9");
        let mut loaded = EbpfLoader::new().btf(None).load(&program::object_file(queues))?;
        Self::program(&mut loaded)?.load()?;
        let mut map = |name| loaded.take_map(name).context("a map is missing");
        Ok(Self {
            mac: map(MAC)?.try_into()?,
            addresses: map(ADDRESSES)?.try_into()?,
            ports: map(PORTS)?.try_into()?,
            queues: map(QUEUES)?.try_into()?,
            known_addresses: BTreeSet::new(),
            loaded,
        })
    }

    fn program(loaded: &mut Ebpf) -> Result<&mut Xdp> {
        Ok(loaded.program_mut(program::NAME).context("the program is missing")?.try_into()?)
    }

    /// In the driver if that can run it, and otherwise at the foot of the stack.
    pub fn attach(&mut self, interface: u32) -> Result<()> {
        Self::program(&mut self.loaded)?.attach_to_if_index(interface, XdpMode::Default)?;
        Ok(())
    }

    pub fn add_queue(&mut self, number: u32, queue: &Queue) -> Result<()> {
        Ok(self.queues.set(number, queue.descriptor(), 0)?)
    }

    /// The interface's own address, and those of the host.
    pub fn set_addresses(&mut self, mac: [u8; 6], addresses: BTreeSet<IpAddr>) -> Result<()> {
        self.mac.set(0, mac, 0)?;
        for &gone in self.known_addresses.difference(&addresses) {
            self.addresses.remove(&program::address_key(gone))?;
        }
        for &new in addresses.difference(&self.known_addresses) {
            self.addresses.insert(program::address_key(new), 1, 0)?;
        }
        self.known_addresses = addresses;
        Ok(())
    }

    /// A wildcard address stands for those of its own IP version.
    pub fn add_port(&mut self, address: SocketAddr) -> Result<()> {
        Ok(self.ports.insert(program::port_key(address), 1, 0)?)
    }

    /// It may never have found room.
    pub fn remove_port(&mut self, address: SocketAddr) {
        let _ = self.ports.remove(&program::port_key(address));
    }
}
