//! An interface's queues and offloads (`SIOCETHTOOL`).

use socket2::{Domain, Socket, Type};
use std::io;
use std::os::fd::AsRawFd;

/// Room for the kernel's structure of any command below, which starts with the command.
type Words = [u32; 9];

fn ethtool(interface: &str, mut words: Words) -> io::Result<Words> {
    // SAFETY: a C structure of integers and pointers, for which zeros are valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (place, octet) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *place = octet as libc::c_char;
    }
    request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    // SAFETY: the request and `words` outlive the call, and `words` is as long as the command needs.
    let result = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) };
    if result == 0 { Ok(words) } else { Err(io::Error::last_os_error()) }
}

/// How many receive and how many transmit queues are in use. A driver that does not say has one.
pub(crate) fn queue_counts(interface: &str) -> (u32, u32) {
    const ETHTOOL_GCHANNELS: u32 = 0x3c;
    let channels = ethtool(interface, [ETHTOOL_GCHANNELS, 0, 0, 0, 0, 0, 0, 0, 0]);
    let [.., receive, transmit, _, combined] = channels.unwrap_or_default();
    ((receive + combined).max(1), (transmit + combined).max(1))
}

/// Each is the command that sets it.
#[derive(Clone, Copy)]
pub(crate) enum Offload {
    TcpSegmentation = 0x1f,
    GenericReceive = 0x2c,
}

pub(crate) fn set_offload(interface: &str, offload: Offload, is_on: bool) -> io::Result<()> {
    ethtool(interface, [offload as u32, is_on.into(), 0, 0, 0, 0, 0, 0, 0]).map(drop)
}
