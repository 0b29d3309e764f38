//! The sending sockets of `mb2u replay`, which count ICMP errors and warn if the destination port
//! is closed.

use crate::sys;
use anyhow::{Context, Result};
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

/// How long to wait for an ICMP error about the last packet.
const ICMP_WAIT: Duration = Duration::from_millis(20);

pub(super) struct Sockets {
    sockets: Vec<UdpSocket>,
    /// The number of packets that an ICMP error or a full send queue showed to be undelivered.
    undelivered: u64,
}

impl Sockets {
    /// Opens `count` sockets on consecutive ports from `first`, or on any ports if its port is 0.
    pub fn open(first: SocketAddr, count: u16) -> Result<Self> {
        let open = |number: u16| -> Result<UdpSocket> {
            let port = if first.port() == 0 { 0 } else { first.port() + number };
            let from = SocketAddr::new(first.ip(), port);
            let cannot_send = || format!("cannot send from {from}");
            let socket = UdpSocket::bind(from).with_context(cannot_send)?;
            sys::report_errors(&socket, from.is_ipv6()).with_context(cannot_send)?;
            Ok(socket)
        };
        Ok(Self { sockets: (0..count).map(open).collect::<Result<_>>()?, undelivered: 0 })
    }

    pub fn send(&mut self, group: u16, packet: &[u8], to: SocketAddr) -> Result<()> {
        let index = usize::from(group) % self.sockets.len();
        // If an ICMP error about an earlier packet is pending, `send_to` returns that error and
        // sends nothing. The packet is then sent again.
        while let Err(error) = self.sockets[index].send_to(packet, to) {
            if error.raw_os_error() == Some(libc::ENOBUFS) {
                self.record_undelivered(error);
                break;
            }
            let had_icmp_errors = self.take_errors(index);
            if !had_icmp_errors && error.kind() != io::ErrorKind::ConnectionRefused {
                return Err(error).with_context(|| format!("cannot send to {to}"));
            }
        }
        Ok(())
    }

    /// Reads and counts a socket's queued ICMP errors. Returns whether there were any.
    fn take_errors(&mut self, index: usize) -> bool {
        let mut errors = Vec::new();
        sys::take_icmp_errors(&self.sockets[index], |error| errors.push(error.errno));
        for &errno in &errors {
            self.record_undelivered(io::Error::from_raw_os_error(errno));
        }
        !errors.is_empty()
    }

    /// Counts an undelivered packet, and logs a warning for the first one only.
    fn record_undelivered(&mut self, error: io::Error) {
        self.undelivered += 1;
        if self.undelivered > 1 {
            return;
        }
        match error.kind() {
            io::ErrorKind::ConnectionRefused => {
                tracing::warn!(
                    "the destination refuses the packets because the port is closed; start the sidecar, or correct --to"
                )
            }
            _ => tracing::warn!(%error, "some packets are not reaching the destination"),
        }
    }

    /// Waits for the last ICMP errors, and returns how many packets are known to be undelivered. A
    /// host may not send an error for every packet.
    pub fn finish(mut self) -> u64 {
        std::thread::sleep(ICMP_WAIT);
        for index in 0..self.sockets.len() {
            self.take_errors(index);
        }
        self.undelivered
    }
}
