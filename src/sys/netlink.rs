//! Queries the kernel's network configuration, and receives notifications of changes (netlink(7)).

use netlink_packet_core::{NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use netlink_packet_route::link::{LinkAttribute, LinkMessage};
use netlink_packet_route::{RouteNetlinkMessage, neighbour::NeighbourMessage};
use netlink_sys::protocols::{NETLINK_ROUTE, NETLINK_XFRM};
use netlink_sys::{Socket, SocketAddr};
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, RawFd};

const HEADER_LEN: usize = 16;
/// The offset of the sequence number in the header.
const SEQUENCE_OFFSET: usize = 8;
/// The largest netlink datagram that the kernel sends, in octets.
const MAX_DATAGRAM_LEN: usize = 32 << 10;

fn open(protocol: isize) -> io::Result<Socket> {
    let mut socket = Socket::new(protocol)?;
    socket.bind_auto()?;
    socket.connect(&SocketAddr::new(0, 0))?;
    Ok(socket)
}

/// Reads the 32-bit word at offset `at`, in native byte order.
fn word(bytes: &[u8], at: usize) -> Option<u32> {
    let octets = bytes.get(at..)?.first_chunk::<4>()?;
    Some(u32::from_ne_bytes(*octets))
}

/// Returns the message's type, `nlmsg_type`.
fn kind_of(message: &[u8]) -> u16 {
    u16::from_ne_bytes([message[4], message[5]])
}

fn messages_in(mut datagram: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let len = (word(datagram, 0)? as usize).max(HEADER_LEN);
        let message = datagram.get(..len)?;
        datagram = datagram.get(len.next_multiple_of(4)..).unwrap_or_default();
        Some(message)
    })
}

fn parse(message: &[u8]) -> io::Result<NetlinkPayload<RouteNetlinkMessage>> {
    Ok(NetlinkMessage::deserialize(message).map_err(io::Error::other)?.payload)
}

/// A routing netlink socket. It stays in the network namespace in which it was opened.
pub(crate) struct Netlink {
    socket: Socket,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        Ok(Self {
            socket: open(NETLINK_ROUTE)?,
            sequence: 0,
            buffer: Vec::with_capacity(MAX_DATAGRAM_LEN),
        })
    }

    /// Sends a request, and waits for all of its replies.
    pub fn request(
        &mut self,
        request: RouteNetlinkMessage,
        flags: u16,
    ) -> io::Result<Vec<RouteNetlinkMessage>> {
        self.request_at_most(request, flags, usize::MAX)
    }

    /// Requests a dump. Fails if the dump has more than `max_replies` entries, and the socket then accepts no further
    /// dump.
    pub fn dump(
        &mut self,
        request: RouteNetlinkMessage,
        max_replies: usize,
    ) -> io::Result<Vec<RouteNetlinkMessage>> {
        self.request_at_most(request, NLM_F_DUMP, max_replies)
    }

    fn request_at_most(
        &mut self,
        request: RouteNetlinkMessage,
        flags: u16,
        max_replies: usize,
    ) -> io::Result<Vec<RouteNetlinkMessage>> {
        let mut message = NetlinkMessage::from(request);
        self.sequence = self.sequence.wrapping_add(1);
        message.header.flags = NLM_F_REQUEST | NLM_F_ACK | flags;
        message.header.sequence_number = self.sequence;
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        let mut answers = Vec::new();
        message.serialize(&mut bytes);
        self.socket.send(&bytes, 0)?;
        loop {
            self.buffer.clear();
            self.socket.recv(&mut self.buffer, 0)?;
            // Skip the replies that an earlier, failed request may have left unread.
            for message in messages_in(&self.buffer)
                .filter(|message| word(message, SEQUENCE_OFFSET) == Some(self.sequence))
            {
                match parse(message)? {
                    NetlinkPayload::InnerMessage(_) if answers.len() == max_replies => {
                        return Err(io::Error::other(format!(
                            "the netlink dump has over {max_replies} entries"
                        )));
                    }
                    NetlinkPayload::InnerMessage(answer) => answers.push(answer),
                    NetlinkPayload::Error(error) if error.code.is_some() => {
                        return Err(error.to_io());
                    }
                    // An acknowledgement is an error message without a code. It ends the replies, as does "done".
                    _ => return Ok(answers),
                }
            }
        }
    }

    pub fn link(&mut self, name: &str) -> io::Result<LinkMessage> {
        let mut request = LinkMessage::default();
        request.attributes.push(LinkAttribute::IfName(name.into()));
        self.request_links(request, 0)?.pop().ok_or_else(|| ErrorKind::NotFound.into())
    }

    pub fn link_by_index(&mut self, index: u32) -> io::Result<LinkMessage> {
        let mut request = LinkMessage::default();
        request.header.index = index;
        self.request_links(request, 0)?.pop().ok_or_else(|| ErrorKind::NotFound.into())
    }

    /// Returns the interfaces whose master has this index.
    pub fn members_of(&mut self, master: u32) -> io::Result<Vec<LinkMessage>> {
        let mut request = LinkMessage::default();
        request.attributes.push(LinkAttribute::Controller(master));
        self.request_links(request, NLM_F_DUMP)
    }

    fn request_links(&mut self, request: LinkMessage, flags: u16) -> io::Result<Vec<LinkMessage>> {
        let answers = self.request(RouteNetlinkMessage::GetLink(request), flags)?;
        let links = answers.into_iter().filter_map(|answer| match answer {
            RouteNetlinkMessage::NewLink(link) => Some(link),
            _ => None,
        });
        Ok(links.collect())
    }
}

/// Returns an interface's Ethernet address.
pub(crate) fn mac_of(link: &LinkMessage) -> Option<[u8; 6]> {
    link.attributes.iter().find_map(|attribute| match attribute {
        LinkAttribute::Address(address) => address[..].try_into().ok(),
        _ => None,
    })
}

pub(crate) enum NetworkChange {
    /// A neighbour entry has changed. `exists` is false if it was deleted.
    Neighbour { entry: NeighbourMessage, exists: bool },
    /// A route, a routing rule or an IPsec policy has changed.
    Routing,
    /// An interface or an address has changed. Also reported if notifications were lost, in which case anything may
    /// have changed.
    Interface,
}

pub(crate) struct NetworkChanges {
    routes: Socket,
    /// The socket for IPsec policy changes. `None` if the kernel has no IPsec, or does not permit the subscription.
    policies: Option<Socket>,
    buffer: Vec<u8>,
}

impl NetworkChanges {
    pub fn subscribe() -> io::Result<Self> {
        const XFRMNLGRP_POLICY: u32 = 4;
        const RTNLGRP_NEXTHOP: u32 = 32;
        let routes = open(NETLINK_ROUTE)?;
        for group in [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_NEIGH,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV6_RULE,
            RTNLGRP_NEXTHOP,
        ] {
            routes.add_membership(group)?;
        }
        let subscribe_to_policies = || -> io::Result<Socket> {
            let socket = open(NETLINK_XFRM)?;
            socket.add_membership(XFRMNLGRP_POLICY)?;
            Ok(socket)
        };
        let policies = subscribe_to_policies().ok();
        Ok(Self { routes, policies, buffer: Vec::with_capacity(MAX_DATAGRAM_LEN) })
    }

    pub fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        std::iter::once(&self.routes).chain(&self.policies).map(Socket::as_raw_fd)
    }

    /// Returns the changes that have been notified so far, without blocking.
    pub fn take(&mut self) -> Vec<NetworkChange> {
        let mut changes = Vec::new();
        let policies = self.policies.iter().map(|socket| (socket, true));
        for (socket, is_policy) in policies.chain([(&self.routes, false)]) {
            loop {
                self.buffer.clear();
                match socket.recv(&mut self.buffer, libc::MSG_DONTWAIT) {
                    Ok(_) if is_policy => changes.push(NetworkChange::Routing),
                    Ok(_) => changes.extend(messages_in(&self.buffer).map(change_in)),
                    // The socket has overflowed, so notifications were lost.
                    Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                        changes.push(NetworkChange::Interface)
                    }
                    Err(_) => break,
                }
            }
        }
        changes
    }
}

fn change_in(message: &[u8]) -> NetworkChange {
    use {NetlinkPayload::InnerMessage, RouteNetlinkMessage::*};
    match kind_of(message) {
        libc::RTM_NEWLINK | libc::RTM_DELLINK | libc::RTM_NEWADDR | libc::RTM_DELADDR => {
            NetworkChange::Interface
        }
        libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH => match parse(message) {
            Ok(InnerMessage(NewNeighbour(entry))) => {
                NetworkChange::Neighbour { entry, exists: true }
            }
            Ok(InnerMessage(DelNeighbour(entry))) => {
                NetworkChange::Neighbour { entry, exists: false }
            }
            _ => NetworkChange::Routing,
        },
        _ => NetworkChange::Routing,
    }
}

/// Returns whether the host has any outbound IPsec policy.
pub(crate) fn has_ipsec_policy() -> io::Result<bool> {
    const XFRM_MSG_NEWSPDINFO: u16 = 0x24;
    const XFRM_MSG_GETSPDINFO: u16 = 0x25;
    /// The offset of the count of outbound policies. It follows the flags, the first attribute's header, and the count
    /// of inbound policies.
    const OUTBOUND_COUNT: usize = HEADER_LEN + 12;
    let socket = match open(NETLINK_XFRM) {
        Err(error) if error.raw_os_error() == Some(libc::EPROTONOSUPPORT) => return Ok(false),
        socket => socket?,
    };
    let mut request = [0; HEADER_LEN + 4];
    request[..4].copy_from_slice(&(HEADER_LEN as u32 + 4).to_ne_bytes());
    request[4..6].copy_from_slice(&XFRM_MSG_GETSPDINFO.to_ne_bytes());
    request[6..8].copy_from_slice(&NLM_F_REQUEST.to_ne_bytes());
    socket.send(&request, 0)?;
    let (answer, _) = socket.recv_from_full()?;
    match word(&answer, OUTBOUND_COUNT) {
        Some(count) if kind_of(&answer) == XFRM_MSG_NEWSPDINFO => Ok(count > 0),
        // Any other reply is taken to be a refusal, since the request needs CAP_NET_ADMIN.
        _ => Err(ErrorKind::PermissionDenied.into()),
    }
}
