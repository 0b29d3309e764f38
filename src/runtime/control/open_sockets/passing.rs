//! Passes the sockets from the old process to the new process in a take-over.

use super::{SharedPort, SocketOpener};
use crate::config::{Catalog, Name};
use crate::pipeline::{Planner, PortUse, Sharing};
use crate::runtime::Refusal;
use crate::runtime::io::{TunnelEnds, TunnelSocket, UnicastSockets};
use crate::runtime::worker::Request;
use crate::sys::descriptors::{Incoming, Outgoing};
use crate::sys::xdp::Link;
use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::OwnedFd;
use std::sync::Arc;

/// The sockets in a take-over offer. Each `usize` is an index into the descriptors sent with the message.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct PassedSockets {
    /// The sockets of each port. Those of a shared port are in the order of the kernel's `SO_REUSEPORT` group.
    ports: Vec<(SocketAddr, Vec<usize>)>,
    /// The name, the tunnel addresses and the socket of each bearer.
    tunnels: Vec<(Name, TunnelEnds, usize)>,
    /// The IPv4 and IPv6 unicast sockets of each worker.
    unicast: Vec<[Option<usize>; 2]>,
    /// The interface index and the descriptor of the XDP link.
    xdp_link: Option<(u32, usize)>,
}

/// The sockets that the new process has received from the old process.
#[derive(Default)]
pub(super) struct Inherited {
    ports: HashMap<SocketAddr, Vec<Arc<UdpSocket>>>,
    tunnels: HashMap<Name, TunnelSocket>,
    unicast: Vec<UnicastSockets>,
}

impl SocketOpener {
    /// Adds all of this process's sockets to `out`, and returns a description of them for the new process.
    pub fn pass(
        &self,
        catalog: &Catalog,
        planner: &Planner,
        out: &mut Outgoing,
    ) -> Result<PassedSockets, Refusal> {
        let mut passed = PassedSockets::default();
        for (address, first) in &self.ports {
            let extra =
                self.shared.get(address).into_iter().flat_map(|shared| &shared.extra_sockets);
            let all = [first].into_iter().chain(extra);
            let indexes = all.map(|socket| out.add(socket.clone())).collect();
            passed.ports.push((*address, indexes));
        }
        let mut tunnels = HashMap::default();
        for worker in 0..self.workers.len() {
            // Ask one worker at a time, because a reply does not say which worker sent it.
            let ask = |index, reply| (index == worker).then(|| Request::LendSockets(reply));
            let sockets = self.workers.ask(ask)?.remove(0);
            tunnels
                .extend(sockets.tunnels.into_iter().map(|(slot, tunnel)| ((worker, slot), tunnel)));
            let indexes = sockets.unicast.map(|socket| socket.map(|socket| out.add(socket)));
            passed.unicast.push(indexes);
        }
        for (name, _) in catalog.bearers() {
            let Some(location) = planner.bearer(name) else { continue };
            let Some(tunnel) = tunnels.remove(&(location.worker, location.slot)) else { continue };
            let index = out.add(tunnel.socket);
            passed.tunnels.push((name.clone(), tunnel.ends, index));
        }
        let link = self.xdp.as_ref().and_then(|xdp| xdp.link());
        passed.xdp_link = link.map(|link| (link.interface, out.add(link.descriptor)));
        Ok(passed)
    }

    /// Takes the old process's sockets. Until [`Self::take_control_of_ports`] is called, this process does nothing with
    /// them that the old process would notice.
    pub fn inherit(&mut self, from: PassedSockets, descriptors: &mut Incoming) -> io::Result<()> {
        let mut inherited = Inherited::default();
        let mut take = |index| descriptors.take::<UdpSocket>(index);
        for (address, indexes) in from.ports {
            let sockets = indexes.into_iter().map(|index| take(index).map(Arc::new));
            inherited.ports.insert(address, sockets.collect::<Result<_, _>>()?);
        }
        for (name, ends, index) in from.tunnels {
            inherited.tunnels.insert(name, TunnelSocket::of(take(index)?, ends));
        }
        for indexes in from.unicast {
            let [ipv4, ipv6] =
                indexes.map(|index| index.map(|index| take(index).map(Arc::new)).transpose());
            inherited.unicast.push([ipv4?, ipv6?]);
        }
        if let Some((xdp, (interface, index))) = self.xdp.as_ref().zip(from.xdp_link) {
            xdp.inherit(Link { descriptor: descriptors.take::<OwnedFd>(index)?.into(), interface });
        }
        self.inherited = Some(inherited);
        Ok(())
    }

    pub(super) fn inherited_port(&self, address: SocketAddr) -> Option<Arc<UdpSocket>> {
        self.inherited.as_ref()?.ports.get(&address)?.first().cloned()
    }

    pub(super) fn inherited_tunnel(&self, bearer: &str, ends: TunnelEnds) -> Option<TunnelSocket> {
        self.inherited.as_ref()?.tunnels.get(bearer).filter(|tunnel| tunnel.ends == ends).cloned()
    }

    pub fn inherited_unicast(&self, worker: usize) -> UnicastSockets {
        self.inherited
            .as_ref()
            .and_then(|inherited| inherited.unicast.get(worker))
            .cloned()
            .unwrap_or_default()
    }

    /// Steers all traffic of each shared port to its first socket, so that the new process has to read only that one.
    pub fn unshare_all(&mut self, planner: &Planner) -> Result<(), Refusal> {
        for (address, shared) in &mut self.shared {
            let Some(port) = planner.port(*address) else { continue };
            let unshared = PortUse { sharing: Sharing::OneReader, ..port };
            shared.steer(&self.ports[address], &unshared, &self.workers)?;
        }
        Ok(())
    }

    /// Takes full control of the ports, once no other process reads them. This closes the inherited sockets that are
    /// not in use, and spreads each shared port over the workers again.
    pub fn take_control_of_ports(
        &mut self,
        catalog: &Catalog,
        planner: &Planner,
    ) -> Result<(), Refusal> {
        for (address, mut sockets) in self.inherited.take().unwrap_or_default().ports {
            if self.ports.contains_key(&address) && sockets.len() > 1 {
                // The first socket is already in `self.ports`.
                let extra_sockets = sockets.split_off(1);
                let shared = SharedPort::new(extra_sockets, self.workers.len());
                for socket in &shared.extra_sockets {
                    self.kernel_drops.watch(socket);
                }
                self.shared.insert(address, shared);
            }
        }
        for address in Vec::from_iter(self.ports.keys().copied()) {
            if let Some(port) = planner.port(address) {
                self.share(address, &port, catalog)?;
            }
        }
        Ok(())
    }
}
