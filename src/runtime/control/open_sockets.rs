//! Opens sockets on the control thread, so that an unavailable address is detected before a change is committed.
//!
//! A *port* is an address on which calls receive packets. A *tunnel* is a bearer's MB2-U socket to the BM-SC.

mod kernel_drops;
mod multicast;
mod passing;

pub(in crate::runtime) use kernel_drops::KernelDrops;
pub(super) use passing::PassedSockets;

use super::descriptors::SocketLimit;
use super::shared_ports::SharedPort;
use crate::config::{Catalog, Change, Kind, Name, Object, Problem};
use crate::pipeline::{Planner, PortUse, Sharing};
use crate::runtime::Refusal;
use crate::runtime::desired::{ApplyError, Cause};
use crate::runtime::io::{NewSockets, TunnelEnds, TunnelSocket, XdpControl};
use crate::runtime::worker::Request;
use crate::runtime::workers::Workers;
use crate::sys;
use crate::threads::{self, lock, when_simulated};
use foldhash::HashMap;
use passing::Inherited;
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

/// How many times a bind is tried while workers release the port. One retry may not be enough, because the kernel may
/// give the released ephemeral port to another sending socket.
const MAX_BIND_ATTEMPTS: usize = 4;
/// How long a killed process's ports may stay in use. If io_uring was reading a port, the kernel frees that port only
/// some time after the process has exited.
const PORTS_LINGER: Duration = Duration::from_millis(500);

pub(in crate::runtime) struct SocketOpener {
    /// The first socket of each open port.
    ports: HashMap<SocketAddr, Arc<UdpSocket>>,
    /// The ports that several workers read, each with its extra sockets.
    shared: HashMap<SocketAddr, SharedPort>,
    pub(super) limit: SocketLimit,
    workers: Workers,
    pub xdp: Option<XdpControl>,
    pub kernel_drops: KernelDrops,
    /// The number of ports for which the file descriptor table has been grown.
    port_capacity: usize,
    /// Until this time, a port that is in use may still belong to the previous run, so binding it is retried.
    retry_ports_until: Instant,
    /// The sockets received from an old process, kept while that process still shares them.
    inherited: Option<Inherited>,
}

impl SocketOpener {
    /// `inherited_descriptors` is the number of descriptors that came from an old process.
    pub fn new(
        workers: Workers,
        xdp: Option<XdpControl>,
        has_tcp_api: bool,
        inherited_descriptors: usize,
    ) -> Self {
        let for_xdp = xdp.as_ref().map_or(0, |xdp| xdp.descriptor_count);
        let limit = SocketLimit::new(workers.len(), for_xdp, has_tcp_api, inherited_descriptors);
        Self {
            ports: HashMap::default(),
            shared: HashMap::default(),
            limit,
            workers,
            xdp,
            kernel_drops: KernelDrops::default(),
            port_capacity: 0,
            retry_ports_until: threads::now(),
            inherited: None,
        }
    }

    /// For the next [`PORTS_LINGER`], makes a bind wait and retry if its port is in use. The previous process may still
    /// be closing its ports.
    pub fn start_retrying_busy_ports(&mut self) {
        self.retry_ports_until = threads::now() + PORTS_LINGER;
    }

    /// Opens the sockets that `object` needs in order to join the catalog `applied`, and adds them to `opened`. Either
    /// all of them are added or none.
    pub fn open_for(
        &self,
        name: &Name,
        object: &Object,
        applied: &Catalog,
        opened: &mut NewSockets,
    ) -> Result<(), ApplyError> {
        // The simulation's devices need no sockets.
        when_simulated!(Ok(()));
        let in_use = self.sockets_in_use(applied) + opened.added_count;
        match object {
            Object::Call(call) => {
                let mut ports = Vec::<(SocketAddr, _)>::new();
                let mut added = 0;
                for (field, address) in call.sockets() {
                    if ports.iter().any(|(bound, _)| *bound == address) {
                        continue;
                    }
                    let existing = opened.ports.get(&address).or(self.ports.get(&address));
                    let socket = match existing.cloned() {
                        Some(socket) => socket,
                        None => {
                            added += 1;
                            let open = || {
                                self.inherited_port(address)
                                    .map_or_else(|| open_port_socket(address), Ok)
                            };
                            self.open(field, address, in_use + added, open)?
                        }
                    };
                    ports.push((address, socket));
                }
                for (field, address, from) in call.ports() {
                    for (_, socket) in ports.iter().filter(|(bound, _)| *bound == address) {
                        multicast::join(socket, field, address, from)?;
                    }
                }
                let sources = call
                    .unicast_sources()
                    .map(|source| source.map(|source| call.socket_for(source)));
                for (address, socket) in &ports {
                    if sources.contains(&Some(*address)) {
                        prepare_for_unicast(socket);
                    }
                }
                opened.ports.extend(ports);
                opened.added_count += added;
            }
            Object::Bearer(bearer) => {
                let old = applied.bearer(name);
                // A bearer that moves to another area may move to another worker, and then needs a new socket.
                let keeps_socket = old.is_some_and(|old| {
                    TunnelEnds::of(old) == TunnelEnds::of(bearer) && old.area == bearer.area
                });
                // An earlier version of this bearer in the same change may already have opened a socket.
                let had_tunnel = opened.take_tunnel(name).is_some();
                if had_tunnel && old.is_none() {
                    opened.added_count -= 1;
                }
                if !keeps_socket && let Some(ends) = TunnelEnds::of(bearer) {
                    let field = if bearer.outer_source.is_some() { "outer_source" } else { "bmsc" };
                    let added = usize::from(old.is_none());
                    let open = || {
                        self.inherited_tunnel(name, ends)
                            .map_or_else(|| open_tunnel_socket(ends), Ok)
                    };
                    let tunnel = self.open(field, ends.source, in_use + added, open)?;
                    lock(&opened.tunnels).insert(name.clone(), tunnel);
                    opened.added_count += added;
                }
            }
            Object::Key(_) => {}
        }
        Ok(())
    }

    /// Returns an upper bound on the number of sockets for ports and tunnels. It assumes that each shared port has a
    /// socket for every worker, and that each bearer has a tunnel.
    fn sockets_in_use(&self, applied: &Catalog) -> usize {
        let extra = self.shared.len() * (self.workers.len() - 1);
        self.ports.len() + extra + applied.all(Kind::Bearer).len()
    }

    /// Opens a socket with `open`, retrying if the port is in use. `in_use_afterwards` counts the open sockets
    /// including this one, and is checked against the limit. `field` is the configuration key that an error names.
    fn open<T>(
        &self,
        field: &str,
        address: SocketAddr,
        in_use_afterwards: usize,
        open: impl Fn() -> io::Result<T>,
    ) -> Result<T, ApplyError> {
        if in_use_afterwards > self.limit.max_sockets() {
            return Err(cannot_open(field, address, &io::Error::from_raw_os_error(libc::EMFILE)));
        }
        let mut result = open();
        let is_taken = |result: &io::Result<T>| {
            result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse)
        };
        for retry in 1..MAX_BIND_ATTEMPTS {
            if !is_taken(&result) {
                break;
            }
            // The kernel may have given the port to one of the workers' sending sockets, as an ephemeral port.
            let replies =
                self.workers.ask(|_, reply| Some(Request::ReleasePort(address.port(), reply)));
            let was_released = replies.is_ok_and(|replies| replies.contains(&true));
            // A route lookup or a DNS lookup may also have held the port briefly, so there is always one retry.
            if retry > 1 && !was_released {
                break;
            }
            result = open();
        }
        while is_taken(&result) && threads::now() < self.retry_ports_until {
            threads::sleep(Duration::from_millis(2));
            result = open();
        }
        result.map_err(|error| cannot_open(field, address, &error))
    }

    /// Keeps the sockets that a change opened, and closes the ports of `before` that the planner no longer uses.
    pub fn commit(
        &mut self,
        opened: &NewSockets,
        changes: &[Change],
        before: &Catalog,
        planner: &Planner,
    ) -> Result<(), Refusal> {
        for (&address, socket) in &opened.ports {
            if planner.port(address).is_none() {
                continue;
            }
            if let Some(xdp) = &self.xdp {
                xdp.open_port(address, socket);
            }
            self.kernel_drops.watch(socket);
            self.ports.insert(address, socket.clone());
        }
        let old_calls = changes.iter().filter_map(|change| match change {
            Change::Put(name, Object::Call(_)) | Change::Remove(Kind::Call, name) => {
                before.call(name)
            }
            _ => None,
        });
        let old_ports = old_calls.flat_map(|call| call.sockets()).map(|(_, address)| address);
        let mut result = Ok(());
        for address in old_ports.chain(opened.ports.keys().copied()) {
            match planner.port(address) {
                // Do not change the sharing while the old process still reads the port, or if the port is closed.
                Some(_) if self.inherited.is_some() || !self.ports.contains_key(&address) => {}
                Some(port) => {
                    let shared = self.share(address, &port, before);
                    result = result.and(shared);
                }
                None => self.close(address),
            }
        }
        result
    }

    /// Gives every worker a socket on a port if the port needs more readers. If the port is shared, it also updates how
    /// the senders are divided among the workers.
    fn share(
        &mut self,
        address: SocketAddr,
        port: &PortUse,
        applied: &Catalog,
    ) -> Result<(), Refusal> {
        let needs_sharing = port.needs_more_readers && port.sharing != Sharing::OneReader;
        // A multicast port is never shared, because each datagram would be delivered to every socket.
        let is_multicast = address.ip().to_canonical().is_multicast();
        // Sharing is optional, so it stops at half of the socket limit and leaves the rest for calls and bearers.
        let is_within_limit =
            self.sockets_in_use(applied) + self.workers.len() <= self.limit.max_sockets() / 2;
        let first = &self.ports[&address];
        let workers = &self.workers;
        if needs_sharing && !is_multicast && is_within_limit {
            let shared = self.shared.entry(address);
            let shared = shared.or_insert_with(|| SharedPort::new(Vec::new(), workers.len()));
            if !shared.has_been_steered() {
                shared.add_sockets(address, first, workers.len());
                for socket in &shared.extra_sockets {
                    self.kernel_drops.watch(socket);
                }
            }
        }
        let Some(shared) = self.shared.get_mut(&address) else { return Ok(()) };
        shared.steer(first, port, workers)
    }

    fn close(&mut self, address: SocketAddr) {
        let extra =
            self.shared.remove(&address).into_iter().flat_map(|shared| shared.extra_sockets);
        for socket in self.ports.remove(&address).into_iter().chain(extra) {
            if let Some(xdp) = &self.xdp {
                xdp.close_port(address, &socket);
            }
            self.kernel_drops.release(&socket);
        }
    }

    /// Closes all ports. The workers must already have released them.
    pub fn close_all(&mut self) {
        for address in Vec::from_iter(self.ports.keys().copied()) {
            self.close(address);
        }
    }

    /// Grows the file descriptor table in advance, so that a standby can open its ports quickly at a failover.
    pub fn grow_descriptor_table_for(&mut self, ports: usize) {
        when_simulated!();
        if ports > self.port_capacity {
            self.port_capacity = ports.next_power_of_two();
            sys::grow_descriptor_table(self.port_capacity + sys::open_files());
        }
    }
}

fn open_tunnel_socket(ends: TunnelEnds) -> io::Result<TunnelSocket> {
    static WARNED: Once = Once::new();
    let (tunnel, capped) = TunnelSocket::open(ends)?;
    if let Some(octets) = capped {
        WARNED.call_once(|| {
            tracing::warn!(
                octets,
                "the kernel limits the size of the bearers' send buffers, so packets may be dropped under heavy \
                 traffic; set sysctl net.core.wmem_max=1048576"
            )
        });
    }
    Ok(tunnel)
}

fn prepare_for_unicast(socket: &UdpSocket) {
    static WARNED: Once = Once::new();
    if let Ok(Some(octets)) = sys::enlarge_send_buffer(socket) {
        WARNED.call_once(|| {
            tracing::warn!(
                octets,
                "the kernel limits the send buffer of the `unicast_from` socket, so packets to unreachable members \
                 could fill that buffer while they wait for ARP; set sysctl net.core.wmem_max=8388608"
            )
        });
    }
}

fn open_port_socket(address: SocketAddr) -> io::Result<Arc<UdpSocket>> {
    static WARNED: Once = Once::new();
    let (socket, capped) = sys::bind_receiver(address)?;
    if let Some(octets) = capped {
        WARNED.call_once(|| {
            tracing::warn!(
                octets,
                "the kernel limits the size of the ports' receive buffers, so packets may be dropped under heavy \
                 traffic; set sysctl net.core.rmem_max=8388608"
            )
        });
    }
    Ok(Arc::new(socket))
}

pub(super) fn cannot_open(field: &str, address: SocketAddr, error: &io::Error) -> ApplyError {
    let remedy = match error.raw_os_error() {
        Some(libc::EADDRINUSE) => {
            "; stop the program that uses the port, perhaps another mb2u, or choose another port"
        }
        Some(libc::EADDRNOTAVAIL) => "; use one of this host's own addresses",
        Some(libc::EMFILE) => {
            "; raise the hard limit on open files (ulimit -Hn, LimitNOFILE), or let calls share a port"
        }
        _ => "",
    };
    let is_taken = error.kind() == io::ErrorKind::AddrInUse;
    ApplyError {
        problem: Problem::conflict(field, format!("cannot open {address}: {error}{remedy}")),
        cause: if is_taken { Cause::PortTaken } else { Cause::Other },
    }
}
