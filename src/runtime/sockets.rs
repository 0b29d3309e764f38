//! Opening sockets on the control side, so that a port in use refuses a change before it is made.

use super::egress::any_source;
use crate::config::{BearerConfig, Change, Name, Object, Problem};
use crate::pipeline::Planner;
use crate::sys;
use foldhash::HashMap;
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Once};

#[derive(Clone)]
pub(super) struct Tunnel {
    pub socket: Arc<UdpSocket>,
    /// The source, destination and DSCP for which it was opened.
    opened_for: (SocketAddr, SocketAddr, u8),
}

#[derive(Default)]
pub(super) struct Sockets {
    pub ports: HashMap<SocketAddr, Arc<UdpSocket>>,
    /// By bearer.
    pub tunnels: HashMap<Name, Tunnel>,
    drops_at_closed_ports: u64,
}

impl Sockets {
    /// The sockets that `changes` need: those that are open, and new ones.
    pub fn open_for(&self, changes: &[Change]) -> Result<Self, Problem> {
        let mut needed = Self::default();
        for change in changes {
            match change {
                Change::Put(name, Object::Call(call)) => {
                    for (field, address, _) in call.ports() {
                        let open = needed.ports.get(&address).or(self.ports.get(&address)).cloned();
                        let socket = open.map_or_else(|| listen(address), Ok);
                        let refuse =
                            |error| cannot_open(field, address, &error).within(&["calls", name]);
                        needed.ports.insert(address, socket.map_err(refuse)?);
                    }
                }
                Change::Put(name, Object::Bearer(bearer)) => {
                    let tunnel = self
                        .tunnel(name, bearer)
                        .map_err(|problem| problem.within(&["bearers", name]))?;
                    needed.tunnels.insert(name.clone(), tunnel);
                }
                _ => {}
            }
        }
        Ok(needed)
    }

    fn tunnel(&self, name: &Name, bearer: &BearerConfig) -> Result<Tunnel, Problem> {
        static WARNED: Once = Once::new();
        let source = bearer.outer_source.unwrap_or(any_source(bearer.bmsc.address));
        let opened_for = (source, bearer.bmsc.address, bearer.dscp);
        if let Some(open) = self.tunnels.get(name).filter(|open| open.opened_for == opened_for) {
            return Ok(open.clone());
        }
        let field = if bearer.outer_source.is_some() { "outer_source" } else { "bmsc" };
        let (socket, capped) = sys::bind_sender(source, bearer.dscp)
            .map_err(|error| cannot_open(field, source, &error))?;
        if let Some(octets) = capped {
            WARNED.call_once(|| {
                tracing::warn!(
                    octets,
                    "send buffers are capped; for heavy load, sysctl net.core.wmem_max=1048576"
                )
            });
        }
        Ok(Tunnel { socket: Arc::new(socket), opened_for })
    }

    /// Keeps what a change opened, and closes those of `maybe_unused` that the planner has let go.
    pub fn settle(
        &mut self,
        opened: &Self,
        maybe_unused: &[SocketAddr],
        changes: &[Change],
        planner: &Planner,
    ) {
        self.ports.extend(opened.ports.clone());
        self.tunnels.extend(opened.tunnels.clone());
        for address in maybe_unused.iter().filter(|address| planner.port(**address).is_none()) {
            self.drops_at_closed_ports +=
                self.ports.remove(address).map_or(0, |socket| sys::kernel_drops(&socket));
        }
        for change in changes {
            if let Change::Remove(crate::config::Kind::Bearer, name) = change {
                self.tunnels.remove(name);
            }
        }
    }

    pub fn kernel_drops(&self) -> u64 {
        self.drops_at_closed_ports
            + self.ports.values().map(|socket| sys::kernel_drops(socket)).sum::<u64>()
    }
}

fn listen(address: SocketAddr) -> io::Result<Arc<UdpSocket>> {
    static WARNED: Once = Once::new();
    let (socket, capped) = sys::bind_receiver(address)?;
    if let Some(octets) = capped {
        WARNED.call_once(|| {
            tracing::warn!(
                octets,
                "receive buffers are capped; for heavy load, sysctl net.core.rmem_max=8388608"
            )
        });
    }
    Ok(Arc::new(socket))
}

fn cannot_open(field: &str, address: SocketAddr, error: &io::Error) -> Problem {
    let remedy = match error.raw_os_error() {
        Some(libc::EADDRINUSE) => {
            "; stop what has the port, perhaps another mb2u, or choose another"
        }
        Some(libc::EADDRNOTAVAIL) => "; write an address of this host",
        Some(libc::EMFILE) => {
            "; raise the hard limit on open files (ulimit -Hn, LimitNOFILE), or let calls share a port"
        }
        _ => "",
    };
    Problem::conflict(field, format!("cannot open {address}: {error}{remedy}"))
}
