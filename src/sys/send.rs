//! Sends batches of datagrams with `sendmmsg` and UDP segmentation offload (GSO).
//!
//! A *message* is one entry of a `sendmmsg` call. It holds one datagram, or a *run* of datagrams that GSO separates. A
//! *control message* is ancillary data for a message (cmsg(3)).

use socket2::SockAddr;
use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::ops::Range;
use std::os::fd::AsRawFd;

/// The most messages that one `sendmmsg` is given.
const MAX_MESSAGES_PER_SYSCALL: usize = 128;

struct Message {
    /// Positions in `SendBatch::datagrams`.
    datagrams: Range<usize>,
    to: Option<SocketAddr>,
    source: Option<IpAddr>,
    dscp: u8,
}

/// One control message: `UDP_SEGMENT`, `IP_PKTINFO` or `IPV6_PKTINFO`.
#[repr(C)]
struct ControlMessage {
    header: libc::cmsghdr,
    data: [u8; size_of::<libc::in6_pktinfo>()],
}

/// `IP_TOS` or `IPV6_TCLASS`, followed by one other control message. An unused control message has the length zero.
#[repr(C)]
struct ControlMessages {
    class_header: libc::cmsghdr,
    class: libc::c_int,
    other: ControlMessage,
}

impl ControlMessages {
    fn of(message: &Message, datagrams: &[Range<usize>]) -> Self {
        use libc::{IPPROTO_IP, IPPROTO_IPV6};
        let other = match (datagrams, message.source) {
            // With several datagrams, the first one's length is the GSO segment size.
            ([first, _, ..], _) => ControlMessage::new(
                libc::SOL_UDP,
                libc::UDP_SEGMENT,
                &(first.len() as u16).to_ne_bytes(),
            ),
            // The fields of `in_pktinfo`: any interface, this source, and an address that is not used.
            (_, Some(IpAddr::V4(source))) => {
                let info = [[0; 4], source.octets(), [0; 4]];
                ControlMessage::new(IPPROTO_IP, libc::IP_PKTINFO, info.as_flattened())
            }
            (_, Some(IpAddr::V6(source))) => {
                let mut info = [0; size_of::<libc::in6_pktinfo>()];
                info[..16].copy_from_slice(&source.octets());
                ControlMessage::new(IPPROTO_IPV6, libc::IPV6_PKTINFO, &info)
            }
            (_, None) => ControlMessage::none(),
        };
        // Only the header of `class` is used, so its value is a placeholder. If the message's DSCP is 0, no header is
        // needed, and the socket's DSCP applies.
        let class = match message.to.map(|to| to.ip().to_canonical()) {
            _ if message.dscp == 0 => ControlMessage::none(),
            Some(IpAddr::V4(_)) => ControlMessage::new(IPPROTO_IP, libc::IP_TOS, &[0; 4]),
            Some(IpAddr::V6(_)) => ControlMessage::new(IPPROTO_IPV6, libc::IPV6_TCLASS, &[0; 4]),
            None => ControlMessage::none(),
        };
        Self { class_header: class.header, class: libc::c_int::from(message.dscp) << 2, other }
    }

    /// Returns the values for `msg_control` and `msg_controllen`.
    fn used_part(&self) -> (*const libc::c_void, usize) {
        match (self.class_header.cmsg_len, self.other.header.cmsg_len) {
            (0, len) => (std::ptr::from_ref(&self.other).cast(), len as _),
            (len, 0) => (std::ptr::from_ref(self).cast(), len as _),
            // The bytes after the second control message are too few for the kernel to parse as a third.
            _ => (std::ptr::from_ref(self).cast(), size_of::<Self>()),
        }
    }
}

impl ControlMessage {
    fn none() -> Self {
        // SAFETY: a C structure of integers, for which zeros are valid.
        unsafe { std::mem::zeroed() }
    }

    fn new(level: libc::c_int, kind: libc::c_int, value: &[u8]) -> Self {
        let mut control = Self::none();
        control.header.cmsg_level = level;
        control.header.cmsg_type = kind;
        control.header.cmsg_len = (size_of::<libc::cmsghdr>() + value.len()) as _;
        control.data[..value.len()].copy_from_slice(value);
        control
    }
}

/// Messages to send, each a run of datagrams that lie in one buffer.
#[derive(Default)]
pub(crate) struct SendBatch {
    messages: Vec<Message>,
    datagrams: Vec<Range<usize>>,
    // The remaining fields are refilled by each `send`, and are kept only to reuse their memory.
    headers: Vec<libc::mmsghdr>,
    /// The runs, copied into contiguous memory. That is cheaper than scatter-gather I/O in the kernel.
    joined: Vec<u8>,
    parts: Vec<libc::iovec>,
    controls: Vec<ControlMessages>,
    names: Vec<SockAddr>,
}

// SAFETY: the batch's pointers are written and used within one call of `send`.
unsafe impl Send for SendBatch {}

impl SendBatch {
    pub fn clear(&mut self) {
        self.messages.clear();
        self.datagrams.clear();
    }

    pub fn len(&self) -> usize {
        self.messages.len()
    }

    /// Returns the positions of a message's datagrams, counted over the whole batch.
    pub fn datagrams_of(&self, message: usize) -> Range<usize> {
        self.messages[message].datagrams.clone()
    }

    /// Adds a run of datagrams that the kernel will segment. All but the last must have the same length, and the last
    /// must not be longer. Without `to`, the socket must be connected.
    pub fn push(
        &mut self,
        to: Option<SocketAddr>,
        datagrams: impl IntoIterator<Item = Range<usize>>,
    ) {
        let first = self.datagrams.len();
        self.datagrams.extend(datagrams);
        self.messages.push(Message {
            datagrams: first..self.datagrams.len(),
            to,
            source: None,
            dscp: 0,
        });
    }

    /// Adds one datagram, whose source address and DSCP may differ from the socket's.
    pub fn push_from(
        &mut self,
        source: Option<IpAddr>,
        dscp: u8,
        to: SocketAddr,
        datagram: Range<usize>,
    ) {
        self.push(Some(to), [datagram]);
        if let Some(message) = self.messages.last_mut() {
            message.source = source;
            message.dscp = dscp;
        }
    }

    /// Sends messages starting at index `first`, and returns how many were sent. An error refers to message `first`.
    pub fn send(&mut self, socket: &UdpSocket, buffer: &[u8], first: usize) -> io::Result<usize> {
        let messages =
            &self.messages[first..self.messages.len().min(first + MAX_MESSAGES_PER_SYSCALL)];
        // A single datagram on a connected socket needs neither `sendmmsg` nor a copy.
        if let [Message { datagrams, to: None, .. }] = messages
            && datagrams.len() == 1
        {
            return socket.send(&buffer[self.datagrams[datagrams.start].clone()]).map(|_| 1);
        }
        self.joined.clear();
        self.parts.clear();
        self.controls.clear();
        self.names.clear();
        for message in messages {
            let datagrams = &self.datagrams[message.datagrams.clone()];
            let start = self.joined.len();
            for range in datagrams {
                self.joined.extend_from_slice(&buffer[range.clone()]);
            }
            self.parts.push(libc::iovec {
                // The address is set below, once `joined` can no longer be reallocated.
                iov_base: std::ptr::null_mut(),
                iov_len: self.joined.len() - start,
            });
            self.controls.push(ControlMessages::of(message, datagrams));
            self.names.extend(message.to.map(SockAddr::from));
        }
        let mut joined = &self.joined[..];
        let mut names = self.names.iter();
        self.headers.clear();
        for ((message, control), part) in messages.iter().zip(&self.controls).zip(&mut self.parts) {
            // SAFETY: a C structure of integers and pointers, for which zeros are valid.
            let mut header: libc::msghdr = unsafe { std::mem::zeroed() };
            part.iov_base = joined.as_ptr().cast_mut().cast();
            joined = &joined[part.iov_len..];
            header.msg_iov = part;
            header.msg_iovlen = 1;
            if let (start, len @ 1..) = control.used_part() {
                header.msg_control = start.cast_mut();
                header.msg_controllen = len as _;
            }
            // `names` has entries only for the messages that have a destination.
            if message.to.is_some()
                && let Some(name) = names.next()
            {
                header.msg_name = name.as_ptr().cast_mut().cast();
                header.msg_namelen = name.len();
            }
            self.headers.push(libc::mmsghdr { msg_hdr: header, msg_len: 0 });
        }
        // SAFETY: the headers point into vectors that were complete before the
        // pointers were taken. The kernel only reads through them, within the stated lengths.
        let sent = unsafe {
            libc::sendmmsg(
                socket.as_raw_fd(),
                self.headers.as_mut_ptr(),
                self.headers.len() as u32,
                0,
            )
        };
        usize::try_from(sent).map_err(|_| io::Error::last_os_error())
    }
}
