//! A socket's error queue (`IP_RECVERR` in ip(7)).

use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg};
use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::os::fd::AsRawFd;

/// An ICMP error about a datagram that was sent earlier.
#[derive(Debug, Clone, Copy)]
pub(crate) struct IcmpError {
    pub errno: i32,
    /// Whether a firewall rejected the datagram. With IPv4, `errno` is then the same as for an unreachable host.
    pub is_prohibited: bool,
    /// The host that sent the error. It is this host itself if the next hop did not answer.
    pub reporter: Option<IpAddr>,
}

/// Empties a socket's error queue, and calls `each` for every ICMP error. Local errors, which a send has already
/// returned, are skipped.
pub(crate) fn take_icmp_errors(socket: &UdpSocket, mut each: impl FnMut(IcmpError)) {
    let mut control = [0; 256];
    while let Ok(message) = recvmsg::<SockaddrStorage>(
        socket.as_raw_fd(),
        &mut [],
        Some(&mut control),
        MsgFlags::MSG_ERRQUEUE | MsgFlags::MSG_DONTWAIT,
    ) {
        for control in message.cmsgs().into_iter().flatten() {
            let (error, reporter) = match control {
                ControlMessageOwned::Ipv4RecvErr(error, from) => (
                    error,
                    from.map(|from| Ipv4Addr::from(from.sin_addr.s_addr.to_ne_bytes()).into()),
                ),
                ControlMessageOwned::Ipv6RecvErr(error, from) => {
                    (error, from.map(|from| IpAddr::from(from.sin6_addr.s6_addr).to_canonical()))
                }
                _ => continue,
            };
            let is_prohibited = match (error.ee_origin, error.ee_type, error.ee_code) {
                // Destination Unreachable, with the codes that mean an administrative prohibition or a policy.
                (libc::SO_EE_ORIGIN_ICMP, 3, 9 | 10 | 13) => true,
                (libc::SO_EE_ORIGIN_ICMP6, 1, 1 | 5 | 6) => true,
                (libc::SO_EE_ORIGIN_ICMP | libc::SO_EE_ORIGIN_ICMP6, ..) => false,
                _ => continue,
            };
            each(IcmpError { errno: error.ee_errno as i32, is_prohibited, reporter });
        }
    }
}
