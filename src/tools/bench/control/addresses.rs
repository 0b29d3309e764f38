//! Loopback addresses that belong to this run alone, so that runs can share a machine.
//!
//! The benchmark reserves a port by keeping a socket bound to it on 127.0.0.1. No other process can
//! then bind that port on the wildcard address. The same port number is then used on other loopback
//! addresses.

use anyhow::Result;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};

/// Ranges of 127.0.0.0/8, by their second octet.
#[derive(Clone, Copy)]
pub(super) enum Range {
    /// The addresses on which the sidecar and etcd listen.
    Servers = 8,
    Talkers = 16,
    Bearers = 32,
    BearersAfterRestart = 48,
    Members = 64,
}

impl Range {
    pub fn host(self, index: usize) -> Ipv4Addr {
        let first = Ipv4Addr::new(127, self as u8, 0, 1);
        Ipv4Addr::from_bits(first.to_bits() + index as u32)
    }
}

/// A TCP address for a child process to listen on.
pub(super) struct ReservedTcpAddress {
    pub address: SocketAddr,
    _reservation: TcpListener,
}

impl ReservedTcpAddress {
    pub fn new() -> Result<Self> {
        let reservation = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let address = (Range::Servers.host(0), reservation.local_addr()?.port()).into();
        Ok(Self { address, _reservation: reservation })
    }
}

pub(super) struct ReservedUdpPort {
    pub port: u16,
    _reservation: UdpSocket,
}

impl ReservedUdpPort {
    pub fn new() -> Result<Self> {
        let reservation = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
        Ok(Self { port: reservation.local_addr()?.port(), _reservation: reservation })
    }
}
