//! Talkers and sinks on a veth link between two temporary network namespaces. They use AF_XDP, so
//! they cost little CPU time at either end of the link.

mod link;
mod namespace;

pub(super) use link::Link;

use super::endpoints::{OnDatagram, OutgoingPacket, TrafficEndpoints};
use super::topology::{BMSC_HOST, Sink, Topology};
use crate::clock::{MICROSECOND, MILLISECOND, Nanos};
use crate::runtime::frame::{self, Path};
use crate::sys;
use crate::sys::xdp::{self, CountingFilter, DropCounter, Queue, QueueOptions};
use anyhow::{Context, Result};
use link::{BMSC, MEMBERS, RELAY};
use std::io;
use std::net::{Ipv4Addr, SocketAddr};

/// The source address of all talkers, which differ only in their ports.
const SERVER: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 3);
const FIRST_PORT: u16 = 10_000;
/// The interval between bursts of packets. A network card delays its interrupts by about this long.
const SEND_INTERVAL: Nanos = 100 * MICROSECOND;
/// The interval between reads. Polling more often would pull the cache lines of the AF_XDP receive
/// ring away from the relay's core.
const READ_INTERVAL: Nanos = MILLISECOND;
const RINGS: QueueOptions = QueueOptions { to_receive: 4096, to_send: 1024, forces_copy: true };

/// Returns the socket address with the `nth` port from `FIRST_PORT`.
fn socket_address(address: Ipv4Addr, nth: usize) -> SocketAddr {
    (address, FIRST_PORT + nth as u16).into()
}

pub(super) struct VethEndpoints {
    filter: CountingFilter,
    queue: Queue,
    drops: DropCounter,
    /// The header fields of outgoing frames. The source and destination are set for each packet.
    path: Path,
}

impl VethEndpoints {
    pub fn open(link: &Link, topology: Topology) -> Result<Self> {
        let open = || {
            let last_port_to_read =
                socket_address(BMSC, topology.last_sink_to_read().number()).port();
            let mut filter = CountingFilter::load(last_port_to_read, super::sidecar::CONTROL_MKI)?;
            let queue_number = 0;
            let queue = Queue::bind(link.generator_end.index, queue_number, RINGS)?;
            filter.program.set_queue(queue_number, Some(queue.descriptor()))?;
            filter.program.attach(link.generator_end.index, None)?;
            let path = Path {
                next_hop: link.relay_end.mac,
                own_mac: link.generator_end.mac,
                source: socket_address(SERVER, 0),
                destination: socket_address(RELAY, 0),
                dscp: 0,
                hop_limit: crate::wire::ip::HOP_LIMIT,
                mtu: 1500,
            };
            Ok(Self { filter, drops: queue.drop_counter()?, queue, path })
        };
        link.generator_end.namespace.run(open).context("the generator cannot use AF_XDP")
    }
}

impl TrafficEndpoints for VethEndpoints {
    fn talker(&self, call: usize) -> SocketAddr {
        socket_address(SERVER, call)
    }

    fn address_of(&self, sink: Sink, host: usize) -> SocketAddr {
        // The IP address identifies the host, and the port identifies the sink.
        let member = Ipv4Addr::from_bits(MEMBERS.to_bits() + host as u32);
        socket_address(if host == BMSC_HOST { BMSC } else { member }, sink.number())
    }

    fn relay_port(&self, nth: usize) -> SocketAddr {
        socket_address(RELAY, nth)
    }

    fn send_interval(&self) -> Nanos {
        SEND_INTERVAL
    }

    fn send(
        &mut self,
        bytes: &[u8],
        packets: &[OutgoingPacket],
        listen: &[SocketAddr],
    ) -> io::Result<()> {
        for (call, range) in packets {
            let payload = &bytes[range.clone()];
            self.path.source = self.talker(*call);
            self.path.destination = listen[*call];
            let fits_mtu = payload.len() <= self.path.longest_payload();
            let is_queued = fits_mtu && self.queue.push(&self.path.headers(payload), payload);
            if !is_queued {
                return Err(io::Error::other(
                    "cannot send on the veth link: a packet exceeds the MTU, or the send queue is full",
                ));
            }
        }
        // A frame that is dropped because the relay's queue is full counts as lost by the relay.
        self.queue.send();
        Ok(())
    }

    fn read_some(&mut self, _is_behind: bool, on_datagram: OnDatagram) -> io::Result<Nanos> {
        let boot = sys::unix_time_at_boot();
        let count = self.queue.receive(|frame| {
            let datagram = frame::parse(frame);
            let sink = datagram.map_or(0, |parsed| parsed.destination.port() - FIRST_PORT);
            // A frame that cannot be parsed is passed on as an empty datagram, which counts as
            // corrupt.
            on_datagram(
                sink.into(),
                datagram.map_or(&[], |parsed| parsed.payload),
                boot + xdp::arrival_of(frame),
            );
        });
        Ok(if count > 0 { 0 } else { READ_INTERVAL })
    }

    fn counted_unread(&self) -> Result<u64> {
        self.filter.counted()
    }

    fn dropped(&self) -> u64 {
        self.drops.dropped()
    }
}
