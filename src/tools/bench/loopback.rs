//! Talkers and sinks on loopback sockets. On loopback, the kernel's work to deliver a packet counts
//! towards the sender's CPU time.

use super::endpoints::{OnDatagram, OutgoingPacket, TrafficEndpoints};
use super::topology::Sink;
use crate::clock::{Nanos, SECOND};
use crate::sys::{self, ReceiveBatch, SendBatch};
use crate::tools::LOOPBACK;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

/// The interval between reads of each sink. The kernel timestamps each arrival, so a late read does
/// not add to the measured latency.
const READ_INTERVAL: Nanos = SECOND / 20;
const READ_BATCH_SIZE: usize = 16;
const FIRST_TALKER: Ipv4Addr = Ipv4Addr::new(127, 16, 0, 1);
const FIRST_RELAY_HOST: Ipv4Addr = Ipv4Addr::new(127, 32, 0, 1);

pub(super) struct Loopback {
    /// The one socket from which all talkers send. Each packet is given its talker's source
    /// address.
    talkers: UdpSocket,
    /// The port of the `talkers` socket. Binding this port on 127.0.0.1 also reserves it for the
    /// benchmark on the other loopback addresses.
    port: u16,
    /// Each sink's socket and address, indexed by sink number.
    sinks: Vec<(UdpSocket, SocketAddr)>,
    /// The number of the sink to read next.
    next_sink: usize,
    to_send: SendBatch,
    received: ReceiveBatch,
}

impl Loopback {
    pub fn open(sink_count: usize) -> io::Result<Self> {
        let dscp = 0;
        let (talkers, _) = sys::bind_sender(LOOPBACK, dscp)?;
        talkers.set_nonblocking(false)?;
        let open_sink = |_| {
            let (socket, _) = sys::bind_receiver(LOOPBACK)?;
            socket.local_addr().map(|address| (socket, address))
        };
        Ok(Self {
            port: talkers.local_addr()?.port(),
            talkers,
            sinks: (0..sink_count).map(open_sink).collect::<io::Result<_>>()?,
            next_sink: 0,
            to_send: SendBatch::default(),
            received: ReceiveBatch::default(),
        })
    }
}

impl TrafficEndpoints for Loopback {
    fn talker(&self, call: usize) -> SocketAddr {
        (Ipv4Addr::from_bits(FIRST_TALKER.to_bits() + call as u32), self.port).into()
    }

    fn address_of(&self, sink: Sink, _: usize) -> SocketAddr {
        let (_, address) = &self.sinks[sink.number()];
        *address
    }

    fn relay_port(&self, nth: usize) -> SocketAddr {
        (Ipv4Addr::from_bits(FIRST_RELAY_HOST.to_bits() + nth as u32), self.port).into()
    }

    fn send_interval(&self) -> Nanos {
        0
    }

    fn send(
        &mut self,
        bytes: &[u8],
        packets: &[OutgoingPacket],
        listen: &[SocketAddr],
    ) -> io::Result<()> {
        self.to_send.clear();
        for (call, range) in packets {
            let from = self.talker(*call).ip();
            self.to_send.push_from(Some(from), 0, listen[*call], range.clone());
        }
        let mut sent = 0;
        while sent < packets.len() {
            sent += self.to_send.send(&self.talkers, bytes, sent)?;
        }
        Ok(())
    }

    fn read_some(&mut self, is_behind: bool, on_datagram: OnDatagram) -> io::Result<Nanos> {
        let limit = if is_behind { ReceiveBatch::CAPACITY } else { READ_BATCH_SIZE };
        let (socket, _) = &self.sinks[self.next_sink];
        let count = self.received.receive(socket, limit)?;
        for datagram in self.received.iter() {
            on_datagram(self.next_sink, datagram.bytes, datagram.at);
        }
        // After a full batch, the same sink is read again at once.
        if count == limit {
            return Ok(0);
        }
        self.next_sink = (self.next_sink + 1) % self.sinks.len();
        Ok(READ_INTERVAL / self.sinks.len() as u64)
    }

    fn counted_unread(&self) -> anyhow::Result<u64> {
        Ok(0)
    }

    fn dropped(&self) -> u64 {
        self.sinks.iter().map(|(socket, _)| sys::kernel_drops(socket)).sum()
    }
}
