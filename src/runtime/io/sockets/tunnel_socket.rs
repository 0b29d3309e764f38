//! A bearer's connected socket, which is reopened when the host's address changes or when the socket's port is needed
//! elsewhere.

use super::bypass::Flow;
use crate::config::BearerConfig;
use crate::runtime::io::reachability::Fault;
use crate::sys::{self, IcmpError};
use serde::{Deserialize, Serialize};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;

/// The addresses and the DSCP with which a bearer's socket is opened.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TunnelEnds {
    pub source: SocketAddr,
    pub bmsc: SocketAddr,
    pub dscp: u8,
}

impl TunnelEnds {
    /// Returns `None` while the bearer is not active.
    pub fn of(bearer: &BearerConfig) -> Option<Self> {
        let bmsc = bearer.tunnel()?;
        let source = bearer.outer_source.unwrap_or(any_source(bmsc));
        Some(Self { source, bmsc, dscp: bearer.dscp })
    }

    /// Returns the source address that the kernel would choose now.
    pub fn route(&self) -> io::Result<IpAddr> {
        let probe = route_probe(self.source, self.bmsc)?;
        Ok(probe.local_addr()?.ip())
    }
}

/// Opens a temporary socket that shows how the kernel would send to `to` now. It binds an ephemeral port, because the
/// port of `source` may be in use.
pub(crate) fn route_probe(mut source: SocketAddr, to: SocketAddr) -> io::Result<UdpSocket> {
    source.set_port(0);
    let socket = UdpSocket::bind(source)?;
    socket.connect(to)?;
    Ok(socket)
}

/// Returns the wildcard address of `to`'s IP version with port 0, which lets the kernel choose the source.
pub(crate) fn any_source(to: SocketAddr) -> SocketAddr {
    SocketAddr::new(
        if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() },
        0,
    )
}

#[derive(Clone)]
pub(crate) struct TunnelSocket {
    pub socket: Arc<UdpSocket>,
    pub ends: TunnelEnds,
    /// The local address, once the socket is connected. The kernel assigns an ephemeral port only then.
    local: Option<SocketAddr>,
    /// Whether an error on this socket wakes the worker.
    pub is_watched: bool,
}

impl TunnelSocket {
    /// Opens the socket. Also returns the size of its send buffer, if the kernel has capped that.
    pub fn open(ends: TunnelEnds) -> io::Result<(Self, Option<usize>)> {
        let (socket, capped) = sys::open_sender(ends.source, ends.dscp)?;
        Ok((Self::of(socket, ends), capped))
    }

    /// Wraps an existing socket. A socket that is already connected keeps its port.
    pub fn of(socket: UdpSocket, ends: TunnelEnds) -> Self {
        Self { socket: socket.into(), ends, local: None, is_watched: false }
    }

    /// Connects the socket, unless it is connected. There may be no route yet, so this is retried before each send.
    #[inline]
    pub fn connect(&mut self) -> io::Result<()> {
        if self.local.is_none() {
            self.socket.connect(self.ends.bmsc)?;
            self.local = Some(self.socket.local_addr()?);
        }
        Ok(())
    }

    /// Returns `None` until the socket is connected.
    pub fn flow(&self) -> Option<Flow> {
        let from = self.local?;
        Some(Flow { from, to: self.ends.bmsc, dscp: self.ends.dscp })
    }

    /// Replaces the socket if `source` is not its source address, which a connected socket cannot change. Returns
    /// whether it was replaced.
    pub fn reopen_if_source_changed(&mut self, source: IpAddr) -> bool {
        if self.local.is_none_or(|local| local.ip() == source) {
            return false;
        }
        self.reopen()
    }

    /// Reopens the socket if `port` is the ephemeral port that the kernel chose for it. Returns whether it did.
    pub fn release_port(&mut self, port: u16) -> bool {
        // A failed connect also assigns a port.
        let local = self.local.or_else(|| self.socket.local_addr().ok());
        let is_ephemeral = self.ends.source.port() == 0;
        let uses_port = local.is_some_and(|local| local.port() == port);
        if !is_ephemeral || !uses_port {
            return false;
        }
        self.reopen()
    }

    /// Replaces the socket with a new one. Returns false, and keeps the old socket, if no new one can be opened.
    fn reopen(&mut self) -> bool {
        let Ok((tunnel, _)) = Self::open(self.ends) else { return false };
        *self = tunnel;
        true
    }

    /// Returns whether this host raised the error itself: the next hop did not answer, so the datagram never left.
    pub fn is_local_error(&self, error: &IcmpError) -> bool {
        error.errno == libc::EHOSTUNREACH && error.reporter == self.local.map(|local| local.ip())
    }

    /// Returns the fault that an ICMP error indicates. A lower path MTU is not a fault, because the kernel fragments
    /// from then on.
    pub fn fault_of(&self, error: &IcmpError) -> Option<Fault> {
        let reason = match error.errno {
            libc::EMSGSIZE => return None,
            _ if error.is_prohibited => "filtered",
            errno => fault_of(&io::Error::from_raw_os_error(errno)).reason,
        };
        let reporter = if self.is_local_error(error) { None } else { error.reporter };
        Some(Fault { reason, reporter })
    }
}

/// Returns the fault that the error of a system call indicates.
pub(super) fn fault_of(error: &io::Error) -> Fault {
    let reason = match error.kind() {
        ErrorKind::ConnectionRefused => "port_closed",
        ErrorKind::HostUnreachable
        | ErrorKind::NetworkUnreachable
        | ErrorKind::NetworkDown
        | ErrorKind::AddrNotAvailable => "no_route",
        ErrorKind::PermissionDenied => "filtered",
        _ if matches!(error.raw_os_error(), Some(libc::EHOSTDOWN | libc::ENONET)) => "no_route",
        _ => "send_error",
    };
    Fault { reason, reporter: None }
}
