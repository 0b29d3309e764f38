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
    tunnels: Vec<(Name, TunnelEnds, usize)>,
    /// The IPv4 and IPv6 unicast sockets of each worker.
    unicast: Vec<[Option<usize>; 2]>,
    /// The interface index and the descriptor of the XDP link.
    xdp_link: Option<(u32, usize)>,
}

#[derive(Default)]
pub(super) struct Inherited {
    ports: HashMap<SocketAddr, Vec<Arc<UdpSocket>>>,
    tunnels: HashMap<Name, TunnelSocket>,
    unicast: Vec<UnicastSockets>,
}

impl SocketOpener {
    pub fn pass(
        &self,
        catalog: &Catalog,
        planner: &Planner,
        out: &mut Outgoing,
    ) -> Result<PassedSockets, Refusal> {
        let mut passed = PassedSockets::default();
        for (address, first) in &self.ports {
            let more = self.shared.get(address).into_iter().flat_map(|shared| &shared.more_sockets);
            let all = [first].into_iter().chain(more);
            passed.ports.push((*address, all.map(|socket| out.add(socket.clone())).collect()));
        }
        let mut tunnels = HashMap::default();
        for worker in 0..self.workers.len() {
            let ask = |index, reply| (index == worker).then(|| Request::LendSockets(reply));
            let sockets = self.workers.ask(ask)?.remove(0);
            tunnels
                .extend(sockets.tunnels.into_iter().map(|(slot, tunnel)| ((worker, slot), tunnel)));
            passed.unicast.push(sockets.unicast.map(|socket| socket.map(|socket| out.add(socket))));
        }
        for (name, _) in catalog.bearers() {
            let tunnel = planner.bearer(name).and_then(|at| tunnels.remove(&(at.worker, at.slot)));
            if let Some(tunnel) = tunnel {
                passed.tunnels.push((name.clone(), tunnel.ends, out.add(tunnel.socket)));
            }
        }
        let link = self.xdp.as_ref().and_then(|xdp| xdp.link());
        passed.xdp_link = link.map(|link| (link.interface, out.add(link.descriptor)));
        Ok(passed)
    }

    /// Takes the old process's sockets. Until [`Self::own_all`] is called, this process does nothing with them that the
    /// old process would notice.
    pub fn inherit(&mut self, from: PassedSockets, descriptors: &mut Incoming) -> io::Result<()> {
        let mut inherited = Inherited::default();
        let mut take = |at| descriptors.take::<UdpSocket>(at);
        for (address, all) in from.ports {
            let all = all.into_iter().map(|at| take(at).map(Arc::new));
            inherited.ports.insert(address, all.collect::<Result<_, _>>()?);
        }
        for (name, ends, at) in from.tunnels {
            inherited.tunnels.insert(name, TunnelSocket::of(take(at)?, ends));
        }
        for positions in from.unicast {
            let [ipv4, ipv6] = positions.map(|at| at.map(|at| take(at).map(Arc::new)).transpose());
            inherited.unicast.push([ipv4?, ipv6?]);
        }
        if let Some((xdp, (interface, at))) = self.xdp.as_ref().zip(from.xdp_link) {
            xdp.inherit(Link { descriptor: descriptors.take::<OwnedFd>(at)?.into(), interface });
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
            let alone = PortUse { sharing: Sharing::OneReader, ..port };
            shared.steer(&self.ports[address], &alone, &self.workers)?;
        }
        Ok(())
    }

    /// Takes full control of the ports, once no other process reads them. Closes inherited sockets that are not in use.
    pub fn own_all(&mut self, catalog: &Catalog, planner: &Planner) -> Result<(), Refusal> {
        for (address, mut all) in self.inherited.take().unwrap_or_default().ports {
            if self.ports.contains_key(&address) && all.len() > 1 {
                let shared = SharedPort::new(all.split_off(1), self.workers.len());
                for socket in &shared.more_sockets {
                    self.kernel_drops.watch(socket);
                }
                self.shared.insert(address, shared);
            }
        }
        let ports =
            self.ports.keys().filter_map(|&address| Some((address, planner.port(address)?)));
        Vec::from_iter(ports)
            .iter()
            .try_for_each(|(address, port)| self.share(*address, port, catalog))
    }
}
