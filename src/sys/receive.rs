//! Receives batches of datagrams with `recvmmsg`.

use crate::clock::{Nanos, SECOND};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6, UdpSocket};
use std::os::fd::{AsRawFd, RawFd};

const SLOTS: usize = 64;
/// Large enough for any datagram. It is not a power of two, so that the buffers map to different cache sets. Pages that
/// are never written use no memory.
pub(super) const BUFFER_LEN: usize = 65_536 + 192;

/// The control messages (cmsg(3)) that the receiving sockets request, in the kernel's order: `SCM_TIMESTAMPNS` and, on
/// a wildcard address, `in_pktinfo` or `in6_pktinfo`.
#[repr(C)]
pub(super) struct ControlMessages {
    header: libc::cmsghdr,
    time: libc::timespec,
    address_header: libc::cmsghdr,
    address: [u8; size_of::<libc::in6_pktinfo>()],
}

impl ControlMessages {
    fn address(&self) -> Option<IpAddr> {
        match (self.address_header.cmsg_level, self.address_header.cmsg_type) {
            // The address is `ipi_spec_dst`, which follows the interface index.
            (libc::IPPROTO_IP, libc::IP_PKTINFO) => {
                Some((*self.address[4..].first_chunk::<4>()?).into())
            }
            (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
                Some((*self.address.first_chunk::<16>()?).into())
            }
            _ => None,
        }
    }
}

/// The structures that `recvmmsg` needs for one datagram, apart from its header and its payload.
struct MessageMetadata {
    /// Large enough for `sockaddr_in` too.
    sender: libc::sockaddr_in6,
    controls: ControlMessages,
    buffer: libc::iovec,
}

/// The buffers for one `recvmmsg`. `headers` point into the other two vectors, which are never moved, resized or lent
/// mutably.
pub(crate) struct ReceiveBatch {
    headers: Vec<libc::mmsghdr>,
    metadata: Vec<MessageMetadata>,
    buffers: Vec<u8>,
    received: usize,
}

// SAFETY: the pointers lead only into the batch's own vectors, whose contents do not move with it.
unsafe impl Send for ReceiveBatch {}

pub(crate) struct Received<'a> {
    /// The datagram's source. An IPv4 source has an IPv4 address here, even on an IPv6 socket.
    pub from: SocketAddr,
    /// On a wildcard socket, the datagram's destination address, in the socket's IP version.
    pub to: Option<IpAddr>,
    pub bytes: &'a [u8],
    /// The kernel's receive timestamp as a Unix time, or zero if there is none.
    pub at: Nanos,
}

impl<'a> Received<'a> {
    /// `controls_len` is the number of octets of `controls` that the kernel has filled in.
    #[inline]
    pub(super) fn new(
        from: &libc::sockaddr_in6,
        controls: &ControlMessages,
        controls_len: usize,
        bytes: &'a [u8],
    ) -> Self {
        let ControlMessages { header, time, .. } = controls;
        let is_stamped = controls_len != 0 && header.cmsg_type == libc::SCM_TIMESTAMPNS;
        let has_address = controls_len > std::mem::offset_of!(ControlMessages, address);
        Self {
            from: sender(from),
            to: if has_address { controls.address() } else { None },
            bytes,
            at: if is_stamped { time.tv_sec as Nanos * SECOND + time.tv_nsec as Nanos } else { 0 },
        }
    }
}

impl Default for ReceiveBatch {
    fn default() -> Self {
        // SAFETY: these are C structures of integers and pointers, for which zeros are valid.
        let (headers, metadata) = (0..SLOTS)
            .map(|_| unsafe { std::mem::zeroed::<(libc::mmsghdr, MessageMetadata)>() })
            .unzip();
        let mut batch = Self {
            headers,
            metadata,
            buffers: vec![0; SLOTS * BUFFER_LEN],
            // This makes the `clear` below initialize every header.
            received: SLOTS,
        };
        let slots = batch
            .headers
            .iter_mut()
            .zip(&mut batch.metadata)
            .zip(batch.buffers.chunks_mut(BUFFER_LEN));
        for ((header, metadata), buffer) in slots {
            metadata.buffer =
                libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: BUFFER_LEN };
            header.msg_hdr.msg_name = (&raw mut metadata.sender).cast();
            header.msg_hdr.msg_control = (&raw mut metadata.controls).cast();
            header.msg_hdr.msg_iov = &raw mut metadata.buffer;
            header.msg_hdr.msg_iovlen = 1;
        }
        batch.clear();
        batch
    }
}

impl ReceiveBatch {
    pub const CAPACITY: usize = SLOTS;

    pub fn clear(&mut self) {
        // The kernel has overwritten these lengths in the headers that it used.
        for header in &mut self.headers[..self.received] {
            header.msg_hdr.msg_namelen = size_of::<libc::sockaddr_in6>() as _;
            header.msg_hdr.msg_controllen = size_of::<ControlMessages>() as _;
        }
        self.received = 0;
    }

    /// Reads up to `max_count` queued datagrams, and returns how many it read. A blocking socket waits for the first.
    pub fn receive(&mut self, socket: &UdpSocket, max_count: usize) -> io::Result<usize> {
        self.clear();
        self.append(socket.as_raw_fd(), max_count)
    }

    /// Like [`Self::receive`], but keeps the datagrams that the batch already holds.
    pub fn append(&mut self, socket: RawFd, max_count: usize) -> io::Result<usize> {
        let free = &mut self.headers[self.received..];
        let headers = free.as_mut_ptr();
        let most = max_count.min(free.len()) as u32;
        // SAFETY: there are at least `most` headers, and each points at memory of the stated
        // lengths that `self` owns and that nothing borrows while `self` is borrowed mutably.
        let count = unsafe {
            libc::recvmmsg(socket, headers, most, libc::MSG_WAITFORONE as _, std::ptr::null_mut())
        };
        let count = match usize::try_from(count).map_err(|_| io::Error::last_os_error()) {
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted
                ) =>
            {
                0
            }
            count => count?,
        };
        self.received += count;
        Ok(count)
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Received<'_>> + Clone {
        let slots = self.headers[..self.received]
            .iter()
            .zip(&self.metadata)
            .zip(self.buffers.chunks(BUFFER_LEN));
        slots.map(|((header, metadata), buffer)| {
            let bytes = &buffer[..header.msg_len as usize];
            let controls_len = header.msg_hdr.msg_controllen;
            Received::new(&metadata.sender, &metadata.controls, controls_len as _, bytes)
        })
    }
}

#[inline]
fn sender(name: &libc::sockaddr_in6) -> SocketAddr {
    let port = u16::from_be(name.sin6_port);
    if name.sin6_family == libc::AF_INET as libc::sa_family_t {
        // In a `sockaddr_in`, the address lies where `sockaddr_in6` has its flow information.
        return SocketAddr::new(Ipv4Addr::from(name.sin6_flowinfo.to_ne_bytes()).into(), port);
    }
    let address = Ipv6Addr::from(name.sin6_addr.s6_addr);
    match address.to_ipv4_mapped() {
        Some(v4) => SocketAddr::new(v4.into(), port),
        None => SocketAddrV6::new(address, port, 0, name.sin6_scope_id).into(),
    }
}
