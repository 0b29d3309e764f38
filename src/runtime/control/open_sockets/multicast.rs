//! Joins the multicast group that a call listens on. Binding the group's address is not enough to join it.

use crate::config::{Problem, Sender};
use crate::runtime::desired::ApplyError;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};

/// Joins the multicast group `listen`. Does nothing if that is not a multicast address, or if `socket` has already
/// joined it.
pub(super) fn join(
    socket: &UdpSocket,
    field: &str,
    listen: SocketAddr,
    from: Sender,
) -> Result<(), ApplyError> {
    let joined = match (listen.ip().to_canonical(), listen) {
        (group, _) if !group.is_multicast() => return Ok(()),
        (IpAddr::V4(group), _) => socket.join_multicast_v4(&group, &local_address_towards(from)),
        (IpAddr::V6(group), SocketAddr::V6(listen)) => {
            socket.join_multicast_v6(&group, listen.scope_id())
        }
        (IpAddr::V6(group), SocketAddr::V4(_)) => socket.join_multicast_v6(&group, 0),
    };
    match joined {
        Ok(()) if is_source_specific(listen.ip().to_canonical()) => tracing::warn!(
            group = %listen.ip(),
            "joined a source-specific multicast group without naming a source; routers will not forward the group's \
             packets to this host, so the sender must be on the same network link"
        ),
        // `AddrInUse` only means that the socket has already joined the group.
        Err(error) if error.kind() != io::ErrorKind::AddrInUse => {
            let message = format!(
                "cannot join the multicast group {}: {error}; give the host a route to that group",
                listen.ip()
            );
            return Err(Problem::conflict(field, message).into());
        }
        _ => {}
    }
    Ok(())
}

/// Whether `group` is in a source-specific multicast range (RFC 4607 section 1).
fn is_source_specific(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => group.octets()[0] == 232,
        IpAddr::V6(group) => matches!(group.segments(), [0xff30..=0xff3f, 0, ..]),
    }
}

/// Returns an address of the interface that routes to the sender. The fallback is the unspecified address, with which
/// the kernel uses the interface of its route to the group.
fn local_address_towards(from: Sender) -> Ipv4Addr {
    let sender = match from {
        Sender::Any => return Ipv4Addr::UNSPECIFIED,
        Sender::Address(address) => address,
        Sender::Port(sender) => sender.ip(),
    };
    // Connecting a UDP socket looks up the route, and sends nothing.
    let look_up = || {
        let probe = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?;
        probe.connect((sender.to_canonical(), 1))?;
        probe.local_addr()
    };
    match look_up() {
        Ok(SocketAddr::V4(local)) => *local.ip(),
        _ => Ipv4Addr::UNSPECIFIED,
    }
}
