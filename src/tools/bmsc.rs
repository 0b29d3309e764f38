//! The Diameter connections of the simulated BM-SC of `listen --mb2c`.

use super::user_plane::UserPlane;
use crate::clock::{Nanos, SECOND};
use crate::mb2c::{Connection, SimpleBmsc};
use crate::sys;
use anyhow::{Context, Result};
use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};

/// The interval of the Diameter watchdog.
const WATCHDOG: Nanos = 30 * SECOND;
const MAX_PEERS: usize = 64;
/// A peer is disconnected when more than this many bytes are waiting to be sent to it.
const MAX_UNSENT_BYTES: usize = 1 << 20;

/// A Diameter client that is connected to the BM-SC.
struct Peer {
    stream: TcpStream,
    address: SocketAddr,
    /// The BM-SC's own address on this connection.
    local_ip: IpAddr,
    connection: Connection,
}

/// Serves MB2-C on `address` until `should_stop` returns true. `tmgi_lifetime_s` is the lifetime of
/// each allocated TMGI.
pub(crate) fn serve(
    address: SocketAddr,
    tmgi_lifetime_s: u32,
    mut user_plane: UserPlane,
    should_stop: impl Fn() -> bool,
) -> Result<()> {
    let tcp_listener =
        TcpListener::bind(address).with_context(|| format!("cannot open {address}"))?;
    tcp_listener.set_nonblocking(true)?;
    let mut peers = Vec::new();
    user_plane.watch(&tcp_listener)?;
    let mut bmsc = SimpleBmsc::new(sys::unix_time(), tmgi_lifetime_s, fastrand::u64(..));
    tracing::info!(address = %tcp_listener.local_addr()?, origin_host = &*bmsc.node.host, "listening");
    loop {
        let is_last_round = should_stop();
        let now = sys::unix_time();
        // Read the tunnels first, so that waiting packets are processed before a request or an
        // expiry closes their tunnel.
        let mut has_more = user_plane.read()?;
        while let Ok((stream, address)) = tcp_listener.accept() {
            let peer = Peer::new(stream, address, now, &user_plane);
            if let Ok(peer) = peer
                && peers.len() < MAX_PEERS
            {
                peers.push(peer);
            }
        }
        bmsc.expire(now, peers.iter_mut().map(|peer| &mut peer.connection), &mut user_plane);
        peers.retain_mut(|peer| {
            let served = peer.serve(now, &mut bmsc, &mut user_plane);
            if let Ok(peer_has_more) = served {
                has_more |= peer_has_more;
            }
            if let Err(why) = &served {
                tracing::info!(peer = %peer.address, why, "closed a Diameter connection");
            }
            served.is_ok()
        });
        user_plane.flush()?;
        if is_last_round {
            return Ok(());
        }
        if !has_more {
            user_plane.wait()?;
        }
    }
}

impl Peer {
    fn new(
        stream: TcpStream,
        address: SocketAddr,
        now: Nanos,
        user_plane: &UserPlane,
    ) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        user_plane.watch(&stream)?;
        let local = stream.local_addr()?.ip().to_canonical();
        Ok(Self {
            stream,
            address,
            local_ip: local,
            connection: Connection::accepted(now, local, WATCHDOG),
        })
    }

    /// Serves the connection once, and returns whether there may be more to read. An error is the
    /// reason to close the connection.
    fn serve(
        &mut self,
        now: Nanos,
        bmsc: &mut SimpleBmsc,
        user_plane: &mut UserPlane,
    ) -> Result<bool, String> {
        let mut buffer = [0; 16 << 10];
        let len = match self.stream.read(&mut buffer) {
            Ok(0) => return Err("the peer closed the connection".into()),
            read => transferred_len(read)?,
        };
        self.connection.receive(&buffer[..len]);
        user_plane.local_address = self.local_ip;
        let served = bmsc.serve(now, &mut self.connection, user_plane);
        let output = &mut self.connection.output;
        if !output.is_empty() {
            let written = transferred_len(self.stream.write(output))?;
            output.drain(..written);
        }
        // An error is returned only now, so that any final answer is sent first.
        served?;
        if output.len() > MAX_UNSENT_BYTES {
            Err("the peer has stopped reading".into())
        } else {
            Ok(len > 0)
        }
    }
}

/// Returns the number of octets that a non-blocking read or write transferred, which is 0 if it
/// would have blocked.
fn transferred_len(result: io::Result<usize>) -> Result<usize, String> {
    result.or_else(|error| match error.kind() {
        ErrorKind::WouldBlock | ErrorKind::Interrupted => Ok(0),
        _ => Err(error.to_string()),
    })
}
