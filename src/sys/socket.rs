//! Opens UDP sockets with large buffers and TCP listeners, and sets and reads socket options.

use libc::c_int;
use socket2::{Domain, SockFilter, SockRef, Socket, Type};
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use tokio::io::unix::AsyncFd;

/// The receive buffer size in bytes. Only queued datagrams use memory.
const RECEIVE_BUFFER: usize = 8 << 20;
const SEND_BUFFER: usize = 1 << 20;
/// The receive buffer size of a sending socket, which holds its ICMP errors. A failed ARP resolution reports an error
/// for every waiting datagram at once.
const ERROR_QUEUE_BUFFER: usize = 1 << 20;

pub(crate) const LISTEN_BACKLOG: i32 = 1024;

static ALLOWS_NONLOCAL_BIND: AtomicBool = AtomicBool::new(false);

fn set_option(socket: &impl AsFd, level: c_int, name: c_int, value: c_int) -> io::Result<()> {
    let len = size_of::<c_int>() as libc::socklen_t;
    // SAFETY: the pointer and length describe `value`, which outlives the call.
    let result = unsafe {
        libc::setsockopt(socket.as_fd().as_raw_fd(), level, name, (&raw const value).cast(), len)
    };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

pub(super) fn get_option<const N: usize>(
    socket: &impl AsFd,
    level: c_int,
    name: c_int,
) -> Option<[u32; N]> {
    let mut words = [0; N];
    let mut len = size_of_val(&words) as libc::socklen_t;
    // SAFETY: the kernel writes at most `len` octets to `words`, and any bits are a valid u32.
    let result = unsafe {
        libc::getsockopt(
            socket.as_fd().as_raw_fd(),
            level,
            name,
            words.as_mut_ptr().cast(),
            &mut len,
        )
    };
    (result == 0).then_some(words)
}

/// From now on, the process may bind addresses that the host does not have (`IP_FREEBIND`).
pub(crate) fn allow_nonlocal_bind() {
    ALLOWS_NONLOCAL_BIND.store(true, Relaxed);
}

/// Sets `IP_FREEBIND` if [`allow_nonlocal_bind`] has been called. Call this before binding. The option also works for
/// IPv6.
fn set_freebind_if_allowed(socket: &Socket) -> io::Result<()> {
    match ALLOWS_NONLOCAL_BIND.load(Relaxed) {
        true => set_option(socket, libc::IPPROTO_IP, libc::IP_FREEBIND, 1),
        false => Ok(()),
    }
}

/// Opens a non-blocking TCP listener.
pub(crate) fn listen_on_tcp(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    set_freebind_if_allowed(&socket)?;
    socket.bind(&address.into())?;
    socket.listen(LISTEN_BACKLOG)?;
    Ok(socket)
}

pub(super) fn udp_socket(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    set_freebind_if_allowed(&socket)?;
    Ok(socket)
}

/// Registers a non-blocking socket of any kind with the current tokio runtime.
pub(crate) fn for_tokio(socket: Arc<Socket>) -> io::Result<AsyncFd<Arc<Socket>>> {
    // SAFETY: the `Arc` keeps the socket open, and a `Socket` never changes its descriptor.
    Ok(unsafe { AsyncFd::register(socket) }?)
}

/// Tests whether an address can be bound, by binding it briefly. Returns the bound address with its port.
pub(crate) fn probe_bind(address: SocketAddr) -> io::Result<SocketAddr> {
    let socket = udp_socket(address)?;
    socket.bind(&address.into())?;
    UdpSocket::from(socket).local_addr()
}

/// Like [`bind_plain_receiver`], but the socket reports each datagram's arrival time and, on a wildcard address, its
/// destination address.
pub(crate) fn bind_receiver(address: SocketAddr) -> io::Result<(UdpSocket, Option<usize>)> {
    bind_receiver_as(udp_socket(address)?, address)
}

pub(super) fn bind_receiver_as(
    socket: Socket,
    address: SocketAddr,
) -> io::Result<(UdpSocket, Option<usize>)> {
    set_option(&socket, libc::SOL_SOCKET, libc::SO_TIMESTAMPNS, 1)?;
    let is_wildcard = address.ip().to_canonical().is_unspecified();
    if is_wildcard && address.is_ipv4() {
        set_option(&socket, libc::IPPROTO_IP, libc::IP_PKTINFO, 1)?;
    } else if is_wildcard {
        set_option(&socket, libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO, 1)?;
    }
    finish_receiver(socket, address)
}

/// Binds a non-blocking socket. Also returns the size of its receive buffer, if `net.core.rmem_max` capped it.
pub(crate) fn bind_plain_receiver(address: SocketAddr) -> io::Result<(UdpSocket, Option<usize>)> {
    finish_receiver(udp_socket(address)?, address)
}

fn finish_receiver(socket: Socket, address: SocketAddr) -> io::Result<(UdpSocket, Option<usize>)> {
    // Forcing the size ignores `net.core.rmem_max`, but needs CAP_NET_ADMIN.
    let forced =
        set_option(&socket, libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, RECEIVE_BUFFER as c_int);
    if forced.is_err() {
        socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
    }
    socket.bind(&address.into())?;
    // The kernel reports twice what it was given.
    let size = socket.recv_buffer_size()? / 2;
    let capped = (size < RECEIVE_BUFFER).then_some(size);
    Ok((socket.into(), capped))
}

/// Binds a non-blocking socket for sending. Also returns the size of its send buffer, if `net.core.wmem_max` capped it.
/// Several such sockets may share a fixed source port.
pub(crate) fn bind_sender(source: SocketAddr, dscp: u8) -> io::Result<(UdpSocket, Option<usize>)> {
    let socket = udp_socket(source)?;
    // Nothing reads this socket, so it gets the smallest receive buffer.
    socket.set_recv_buffer_size(0)?;
    finish_sender(socket, source, dscp)
}

/// Like [`bind_sender`], but the socket reports all errors. By default the kernel reports neither a full interface
/// queue nor most ICMP errors. The socket gets no ephemeral port until it sends or connects.
pub(crate) fn open_sender(source: SocketAddr, dscp: u8) -> io::Result<(UdpSocket, Option<usize>)> {
    const DROP: u16 = (libc::BPF_RET | libc::BPF_K) as u16;
    let socket = udp_socket(source)?;
    report_errors(&socket, source.is_ipv6())?;
    set_option(&socket, libc::IPPROTO_IP, libc::IP_BIND_ADDRESS_NO_PORT, 1)?;
    socket.set_recv_buffer_size(ERROR_QUEUE_BUFFER)?;
    // Drop all incoming datagrams, because nothing reads them and they would take the buffer space that errors need.
    // The filter is optional: an error that does not fit in the buffer still makes the next send fail.
    let _ = socket.attach_filter(&[SockFilter::new(DROP, 0, 0, 0)]);
    finish_sender(socket, source, dscp)
}

/// Makes the kernel queue the socket's ICMP errors for [`super::take_icmp_errors`].
pub(crate) fn report_errors(socket: &impl AsFd, is_ipv6: bool) -> io::Result<()> {
    // An IPv6 socket needs the IPv4 option too, because it may send to an IPv4-mapped address.
    set_option(socket, libc::IPPROTO_IP, libc::IP_RECVERR, 1)?;
    if is_ipv6 { set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_RECVERR, 1) } else { Ok(()) }
}

/// Enlarges the send buffer of a socket that sends to many members and cannot be replaced when it is full. Packets that
/// wait for one member's ARP reply count against that buffer. Returns the size if `net.core.wmem_max` caps it below 8
/// MiB.
pub(crate) fn enlarge_send_buffer(socket: &UdpSocket) -> io::Result<Option<usize>> {
    const OCTETS: usize = 256 << 20;
    let buffers = SockRef::from(socket);
    let forced = set_option(socket, libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, OCTETS as c_int);
    if forced.is_err() {
        buffers.set_send_buffer_size(OCTETS)?;
    }
    let size = buffers.send_buffer_size()? / 2;
    // A cap is reported only below the 8 MiB that the warning advises, which is also the size of a receive buffer.
    Ok((size < RECEIVE_BUFFER).then_some(size))
}

fn finish_sender(
    socket: Socket,
    source: SocketAddr,
    dscp: u8,
) -> io::Result<(UdpSocket, Option<usize>)> {
    let forced = set_option(&socket, libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, SEND_BUFFER as c_int);
    if forced.is_err() {
        socket.set_send_buffer_size(SEND_BUFFER)?;
    }
    socket.set_reuse_address(source.port() != 0)?;
    let class = u32::from(dscp) << 2;
    if source.is_ipv4() {
        socket.set_tos_v4(class)?
    } else {
        socket.set_tclass_v6(class)?
    }
    socket.bind(&source.into())?;
    // The kernel reports twice what it was given.
    let size = socket.send_buffer_size()? / 2;
    let capped = (size < SEND_BUFFER).then_some(size);
    Ok((socket.into(), capped))
}

/// Returns whether the kernel has UDP GSO. Check this first: without GSO, a whole run would be sent as one datagram.
pub(crate) fn supports_gso(socket: &UdpSocket) -> bool {
    get_option::<1>(socket, libc::SOL_UDP, libc::UDP_SEGMENT).is_some()
}

/// Returns how many datagrams the kernel has dropped at this socket, nearly always because the receive buffer was full.
pub(crate) fn kernel_drops(socket: &UdpSocket) -> u64 {
    const DROPS: usize = libc::SK_MEMINFO_DROPS as usize;
    get_option::<{ DROPS + 1 }>(socket, libc::SOL_SOCKET, libc::SO_MEMINFO)
        .map_or(0, |words| words[DROPS].into())
}

/// Returns the socket memory, in bytes, of the datagrams that have been sent but have not yet left the interface.
pub(crate) fn queued_bytes(socket: &UdpSocket) -> Option<u32> {
    const QUEUED: usize = libc::SK_MEMINFO_WMEM_ALLOC as usize;
    get_option::<{ QUEUED + 1 }>(socket, libc::SOL_SOCKET, libc::SO_MEMINFO)
        .map(|words| words[QUEUED])
}

/// The MTU and the hop limit that the kernel would use for a connected socket's datagrams.
pub(crate) struct PathLimits {
    pub mtu: u32,
    pub hop_limit: u32,
    /// Whether path MTU discovery is on, so that IPv4 packets have the Don't Fragment flag. Always true for IPv6.
    pub discovers_mtu: bool,
}

pub(crate) fn path_limits(socket: &UdpSocket, is_ipv4: bool) -> Option<PathLimits> {
    use libc::{IP_MTU, IP_MTU_DISCOVER, IP_TTL, IPPROTO_IP, IPPROTO_IPV6};
    let option = |level, name| get_option::<1>(socket, level, name).map(|[value]| value);
    Some(match is_ipv4 {
        true => PathLimits {
            mtu: option(IPPROTO_IP, IP_MTU)?,
            hop_limit: option(IPPROTO_IP, IP_TTL)?,
            discovers_mtu: option(IPPROTO_IP, IP_MTU_DISCOVER)? != libc::IP_PMTUDISC_DONT as u32,
        },
        false => PathLimits {
            mtu: option(IPPROTO_IPV6, libc::IPV6_MTU)?,
            hop_limit: option(IPPROTO_IPV6, libc::IPV6_UNICAST_HOPS)?,
            discovers_mtu: true,
        },
    })
}
