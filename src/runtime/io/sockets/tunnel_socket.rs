//! A bearer's connected socket, which follows the host's address and can change its port.

use super::bypass::Flow;
use crate::config::BearerConfig;
use crate::runtime::io::reachability::Fault;
use crate::sys::{self, IcmpError};
use serde::{Deserialize, Serialize};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;

/// What a socket is opened for.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TunnelEnds {
    pub source: SocketAddr,
    pub bmsc: SocketAddr,
    pub dscp: u8,
}

impl TunnelEnds {
    /// `None` while the bearer is not active.
    pub fn of(bearer: &BearerConfig) -> Option<Self> {
        let bmsc = bearer.tunnel()?;
        let source = bearer.outer_source.unwrap_or(any_source(bmsc));
        Some(Self { source, bmsc, dscp: bearer.dscp })
    }

    /// The address from which the kernel would send now.
    pub fn route(&self) -> io::Result<IpAddr> {
        Ok(route_probe(self.source, self.bmsc)?.local_addr()?.ip())
    }
}

/// A socket that tells how the kernel would send now. It leaves the source's port to its owner.
pub(crate) fn route_probe(mut source: SocketAddr, to: SocketAddr) -> io::Result<UdpSocket> {
    source.set_port(0);
    let socket = UdpSocket::bind(source)?;
    socket.connect(to)?;
    Ok(socket)
}

/// An address to bind for sending to `to`, which leaves the choice to the kernel.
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
    /// Once it is connected. Only then does it take a port of the kernel's choice.
    local: Option<SocketAddr>,
    /// Whether its errors end the worker's wait.
    pub is_watched: bool,
}

impl TunnelSocket {
    /// Also gives the size of its buffer, if that is capped.
    pub fn open(ends: TunnelEnds) -> io::Result<(Self, Option<usize>)> {
        let (socket, capped) = sys::open_sender(ends.source, ends.dscp)?;
        Ok((Self::of(socket, ends), capped))
    }

    /// One that is connected already keeps its port.
    pub fn of(socket: UdpSocket, ends: TunnelEnds) -> Self {
        Self { socket: socket.into(), ends, local: None, is_watched: false }
    }

    /// There may be no route yet, so this is tried until it works.
    #[inline]
    pub fn connect(&mut self) -> io::Result<()> {
        if self.local.is_none() {
            self.socket.connect(self.ends.bmsc)?;
            self.local = Some(self.socket.local_addr()?);
        }
        Ok(())
    }

    /// Once it is connected.
    pub fn flow(&self) -> Option<Flow> {
        Some(Flow { from: self.local?, to: self.ends.bmsc, dscp: self.ends.dscp })
    }

    /// A connected socket keeps its source address, so another takes its place if the route has
    /// a new one. Tells whether that happened.
    pub fn follow(&mut self, source: IpAddr) -> bool {
        self.local.is_some_and(|local| local.ip() != source) && self.reopen()
    }

    /// Gives up a port that the kernel chose. Tells whether it had it.
    pub fn vacate(&mut self, port: u16) -> bool {
        // A connect that failed has taken a port too.
        let local = self.local.or_else(|| self.socket.local_addr().ok());
        self.ends.source.port() == 0 && local.is_some_and(|it| it.port() == port) && self.reopen()
    }

    fn reopen(&mut self) -> bool {
        Self::open(self.ends).map(|(tunnel, _)| *self = tunnel).is_ok()
    }

    /// Whether the datagram never left, since the next hop did not answer.
    pub fn is_own(&self, error: &IcmpError) -> bool {
        error.errno == libc::EHOSTUNREACH && error.reporter == self.local.map(|it| it.ip())
    }

    /// A path that is only narrower than was thought is no fault: the kernel fragments from now on.
    pub fn fault_of(&self, error: &IcmpError) -> Option<Fault> {
        let reason = match error.errno {
            libc::EMSGSIZE => return None,
            _ if error.is_prohibited => "filtered",
            errno => fault_of(&io::Error::from_raw_os_error(errno)).reason,
        };
        Some(Fault { reason, reporter: error.reporter.filter(|_| !self.is_own(error)) })
    }
}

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
