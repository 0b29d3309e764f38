//! Writes classic pcap with raw IP frames and microsecond timestamps, which every tool can read.

use crate::clock::{MICROSECOND, Nanos, SECOND};
use crate::wire::ip::Datagram;
use std::io::{self, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

const MAGIC: u32 = 0xa1b2_c3d4;
const VERSION_2_4: u32 = 4 << 16 | 2;
const SNAP_LEN: u32 = 262_144;
const LINKTYPE_RAW: u32 = 101;

pub(crate) struct Writer<W> {
    pub out: W,
    packet: Vec<u8>,
}

impl<W: Write> Writer<W> {
    pub fn new(mut out: W) -> io::Result<Self> {
        out.write_all(
            [MAGIC, VERSION_2_4, 0, 0, SNAP_LEN, LINKTYPE_RAW].map(u32::to_le_bytes).as_flattened(),
        )?;
        Ok(Self::after_header(out))
    }

    /// Creates a writer that continues a file whose header has already been written.
    pub fn after_header(out: W) -> Self {
        Self { out, packet: Vec::new() }
    }

    pub fn write_ip(&mut self, time: Nanos, packet: &[u8]) -> io::Result<()> {
        write_record(&mut self.out, time, packet)
    }

    /// Adds IP and UDP headers to `payload`, and writes the packet. If `source` is `None`, the
    /// source is the loopback address with the destination's port.
    pub fn write_udp(
        &mut self,
        time: Nanos,
        source: Option<SocketAddr>,
        destination: SocketAddr,
        payload: &[u8],
    ) -> io::Result<()> {
        let loopback = if destination.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        };
        let source = source.unwrap_or(SocketAddr::new(loopback, destination.port()));
        self.packet.clear();
        let with_checksum = true;
        Datagram { source, destination, payload }.write(with_checksum, &mut self.packet);
        write_record(&mut self.out, time, &self.packet)
    }
}

fn write_record(out: &mut impl Write, time: Nanos, packet: &[u8]) -> io::Result<()> {
    let len = packet.len() as u32;
    // Seconds, microseconds, captured length and original length.
    let header = [(time / SECOND) as u32, (time % SECOND / MICROSECOND) as u32, len, len];
    out.write_all(header.map(u32::to_le_bytes).as_flattened())?;
    out.write_all(packet)
}
