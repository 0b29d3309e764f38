//! `sendmmsg`, with UDP GSO.

use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, sendmsg};
use socket2::SockAddr;
use std::io::{self, IoSlice};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::Range;
use std::os::fd::AsRawFd;

/// Messages in one call.
const MOST: usize = 128;

struct Message {
    /// Positions in `SendBatch::datagrams`.
    datagrams: Range<usize>,
    to: Option<SocketAddr>,
    source: Option<Ipv4Addr>,
}

/// One control message: `UDP_SEGMENT` or `IP_PKTINFO`.
#[repr(C)]
struct Control {
    header: libc::cmsghdr,
    data: [u8; size_of::<libc::in_pktinfo>()],
}

impl Control {
    fn new(level: libc::c_int, kind: libc::c_int, value: &[u8]) -> Self {
        // SAFETY: a C structure of integers, for which zeros are valid.
        let mut control: Self = unsafe { std::mem::zeroed() };
        (control.header.cmsg_level, control.header.cmsg_type) = (level, kind);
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
    // Filled afresh by each `send`, and kept only for their memory.
    headers: Vec<libc::mmsghdr>,
    /// Copying a run together here is cheaper than having the kernel gather it.
    joined: Vec<u8>,
    parts: Vec<libc::iovec>,
    controls: Vec<Option<Control>>,
    names: Vec<SockAddr>,
}

impl SendBatch {
    pub fn clear(&mut self) {
        self.messages.clear();
        self.datagrams.clear();
    }

    pub fn len(&self) -> usize {
        self.messages.len()
    }

    /// Positions of a message's datagrams, counted over the whole batch.
    pub fn datagrams_of(&self, message: usize) -> Range<usize> {
        self.messages[message].datagrams.clone()
    }

    /// Adds a run for the kernel to split. All but the last datagram have one length, and the last
    /// is no longer. Without `to`, the socket must be connected.
    pub fn push(
        &mut self,
        to: Option<SocketAddr>,
        datagrams: impl IntoIterator<Item = Range<usize>>,
    ) {
        let first = self.datagrams.len();
        self.datagrams.extend(datagrams);
        self.messages.push(Message { datagrams: first..self.datagrams.len(), to, source: None });
    }

    /// Adds one datagram from another local address than the socket's.
    pub fn push_from(&mut self, source: Ipv4Addr, to: SocketAddr, datagram: Range<usize>) {
        self.push(Some(to), [datagram]);
        if let Some(message) = self.messages.last_mut() {
            message.source = Some(source);
        }
    }

    /// Sends messages from the `first` on, and tells how many. An error belongs to the `first`.
    pub fn send(&mut self, socket: &UdpSocket, buffer: &[u8], first: usize) -> io::Result<usize> {
        let messages = &self.messages[first..self.messages.len().min(first + MOST)];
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
            datagrams
                .iter()
                .for_each(|range| self.joined.extend_from_slice(&buffer[range.clone()]));
            self.parts.push(libc::iovec {
                iov_base: std::ptr::null_mut(),
                iov_len: self.joined.len() - start,
            });
            self.controls.push(match (datagrams, message.source) {
                ([first, _, ..], _) => Some(Control::new(
                    libc::SOL_UDP,
                    libc::UDP_SEGMENT,
                    &(first.len() as u16).to_ne_bytes(),
                )),
                // in_pktinfo: any interface, this source, and an unused address.
                (_, Some(source)) => Some(Control::new(
                    libc::IPPROTO_IP,
                    libc::IP_PKTINFO,
                    [[0; 4], source.octets(), [0; 4]].as_flattened(),
                )),
                _ => None,
            });
            self.names.extend(message.to.map(SockAddr::from));
        }
        let (mut joined, mut names) = (&self.joined[..], self.names.iter());
        self.headers.clear();
        for ((message, control), part) in messages.iter().zip(&self.controls).zip(&mut self.parts) {
            // SAFETY: a C structure of integers and pointers, for which zeros are valid.
            let mut header: libc::msghdr = unsafe { std::mem::zeroed() };
            (part.iov_base, joined) = (joined.as_ptr().cast_mut().cast(), &joined[part.iov_len..]);
            (header.msg_iov, header.msg_iovlen) = (part, 1);
            if let Some(control) = control {
                header.msg_control = std::ptr::from_ref(control).cast_mut().cast();
                header.msg_controllen = control.header.cmsg_len as _;
            }
            if let Some(name) = message.to.and_then(|_| names.next()) {
                (header.msg_name, header.msg_namelen) =
                    (name.as_ptr().cast_mut().cast(), name.len());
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

/// Sends one datagram from a certain address of a wildcard socket, in the socket's IP version.
pub(crate) fn send_from(
    socket: &UdpSocket,
    from: IpAddr,
    to: SocketAddr,
    payload: &[u8],
) -> io::Result<()> {
    let send = |control| {
        let (payload, to) = ([IoSlice::new(payload)], SockaddrStorage::from(to));
        Ok(sendmsg(socket.as_raw_fd(), &payload, &[control], MsgFlags::empty(), Some(&to))
            .map(drop)?)
    };
    match from {
        IpAddr::V4(from) => send(ControlMessage::Ipv4PacketInfo(&libc::in_pktinfo {
            ipi_ifindex: 0,
            ipi_spec_dst: libc::in_addr { s_addr: u32::from_ne_bytes(from.octets()) },
            ipi_addr: libc::in_addr { s_addr: 0 },
        })),
        IpAddr::V6(from) => send(ControlMessage::Ipv6PacketInfo(&libc::in6_pktinfo {
            ipi6_addr: libc::in6_addr { s6_addr: from.octets() },
            ipi6_ifindex: 0,
        })),
    }
}
