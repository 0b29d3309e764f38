//! The sockets of the simulated BM-SC of `listen --mb2c`: Diameter connections, and a UDP port for
//! each bearer.

use super::listen::BearerListeners;
use crate::clock::{Nanos, SECOND};
use crate::mb2c::{Connection, SimpleBmsc, Tunnels};
use crate::sys::{self, ReceiveBatch};
use anyhow::{Context, Result};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Registry, Token};
use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::Duration;

/// The longest that the main loop sleeps.
const TICK: Duration = Duration::from_millis(100);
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

/// The MB2-U tunnels, and the simulated handsets that decode them.
struct UserPlane<'a, 'b> {
    registry: Registry,
    /// The address on which tunnels are opened. A port other than 0 is the first port to try.
    bind: SocketAddr,
    /// The BM-SC's own address on the connection that is being served. If `bind` is a wildcard
    /// address, this one is advertised as the address of a new tunnel.
    local_address: IpAddr,
    /// The tunnels' sockets, by advertised address.
    sockets: BTreeMap<SocketAddr, UdpSocket>,
    bearer_listeners: &'a mut BearerListeners<'b>,
    batch: ReceiveBatch,
    /// The first error from `bearer_listeners` inside a `Tunnels` method. Those methods cannot
    /// return such errors, so the main loop collects the error from here.
    deferred_result: Result<()>,
}

fn watch(registry: &Registry, socket: &impl AsRawFd) -> io::Result<()> {
    registry.register(&mut SourceFd(&socket.as_raw_fd()), Token(0), Interest::READABLE)
}

/// Serves MB2-C on `address` until `should_stop` returns true. The MB2-U tunnels use the ports from
/// `first_tunnel` upwards. Without `first_tunnel`, they use any free ports on the same IP address
/// as MB2-C. `tmgi_lifetime_s` is the lifetime of each allocated TMGI.
pub(crate) fn serve(
    (address, first_tunnel): (SocketAddr, Option<SocketAddr>),
    tmgi_lifetime_s: u32,
    bearer_listeners: &mut BearerListeners,
    should_stop: impl Fn() -> bool,
) -> Result<()> {
    let tcp_listener =
        TcpListener::bind(address).with_context(|| format!("cannot open {address}"))?;
    tcp_listener.set_nonblocking(true)?;
    let mut poll = Poll::new()?;
    let mut events = Events::with_capacity(64);
    let mut peers = Vec::new();
    watch(poll.registry(), &tcp_listener)?;
    let mut bmsc = SimpleBmsc::new(sys::unix_time(), tmgi_lifetime_s, fastrand::u64(..));
    let mut user_plane = UserPlane {
        registry: poll.registry().try_clone()?,
        bind: first_tunnel.unwrap_or(SocketAddr::new(address.ip(), 0)),
        local_address: address.ip(),
        sockets: BTreeMap::new(),
        bearer_listeners,
        batch: ReceiveBatch::default(),
        deferred_result: Ok(()),
    };
    tracing::info!(address = %tcp_listener.local_addr()?, origin_host = &*bmsc.node.host, "listening");
    loop {
        let is_last_round = should_stop();
        let now = sys::unix_time();
        // Read the tunnels first, so that waiting packets are processed before a request or an
        // expiry closes their tunnel.
        let mut has_more = user_plane.read()?;
        while let Ok((stream, address)) = tcp_listener.accept() {
            let peer = Peer::new(stream, address, now, poll.registry());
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
        let deferred_result = std::mem::replace(&mut user_plane.deferred_result, Ok(()));
        deferred_result?;
        user_plane.bearer_listeners.flush()?;
        if is_last_round {
            return Ok(());
        }
        // The poll only wakes the loop. Every socket is read in each round, so the events are unused.
        let timeout = if has_more { Duration::ZERO } else { TICK };
        match poll.poll(&mut events, Some(timeout)) {
            Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error.into()),
            _ => {}
        }
    }
}

impl Peer {
    fn new(
        stream: TcpStream,
        address: SocketAddr,
        now: Nanos,
        registry: &Registry,
    ) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        watch(registry, &stream)?;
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

impl UserPlane<'_, '_> {
    /// Reads one batch from each tunnel. Returns whether there may be more to read.
    fn read(&mut self) -> Result<bool> {
        let mut has_more = false;
        for (&tunnel, socket) in &self.sockets {
            let count = self.batch.receive(socket, ReceiveBatch::CAPACITY)?;
            has_more |= count > 0;
            for datagram in self.batch.iter() {
                self.bearer_listeners.receive(datagram.at, tunnel, datagram.bytes)?;
            }
        }
        Ok(has_more)
    }

    fn defer_first_error(&mut self, result: Result<()>) {
        if self.deferred_result.is_ok() {
            self.deferred_result = result;
        }
    }
}

impl Tunnels for UserPlane<'_, '_> {
    fn open(&mut self, service_areas: &[u16]) -> io::Result<SocketAddr> {
        let mut address = self.bind;
        let socket = loop {
            // Port 0 means any free port, so there is no next port to try.
            let next_port = if address.port() == 0 { None } else { address.port().checked_add(1) };
            let bound = sys::bind_receiver(address);
            match (bound, next_port) {
                (Err(error), Some(next)) if error.kind() == ErrorKind::AddrInUse => {
                    address.set_port(next)
                }
                (Err(error), _) => {
                    tracing::warn!(%address, %error, "cannot open a UDP port for a bearer's MB2-U tunnel");
                    return Err(error);
                }
                (Ok((socket, _)), _) => break socket,
            }
        };
        watch(&self.registry, &socket)?;
        let host = if address.ip().is_unspecified() { self.local_address } else { address.ip() };
        let tunnel = SocketAddr::new(host, socket.local_addr()?.port());
        let result = self.bearer_listeners.tune_to_activated(tunnel, service_areas);
        self.defer_first_error(result);
        self.sockets.insert(tunnel, socket);
        Ok(tunnel)
    }

    fn close(&mut self, tunnel: SocketAddr) {
        self.sockets.remove(&tunnel);
        self.bearer_listeners.tune_out(tunnel);
    }

    fn log(&mut self, line: String) {
        let printed = self.bearer_listeners.print_bmsc_event(sys::unix_time(), &line);
        self.defer_first_error(printed);
    }
}
