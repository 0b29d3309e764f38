//! The user plane of the simulated BM-SC or MB-SMF of `mb2u listen`: a UDP port for each bearer.

use super::listen::BearerListeners;
use crate::activation::{ServiceArea, Tunnels};
use crate::config::Protocol;
use crate::sys::{self, ReceiveBatch};
use anyhow::Result;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::Duration;

/// The longest that the main loop sleeps.
const TICK: Duration = Duration::from_millis(100);

/// The MB2-U tunnels, and the simulated handsets that decode them.
pub(crate) struct UserPlane<'a, 'b> {
    /// What the timeline calls the simulated node.
    node: &'static str,
    poll: Poll,
    /// The address on which tunnels are opened. A port other than 0 is the first port to try.
    bind: SocketAddr,
    /// The node's own address on the connection that is being served. If `bind` is a wildcard
    /// address, this one is advertised as the address of a new tunnel.
    pub local_address: IpAddr,
    /// The tunnels' sockets, by advertised address.
    sockets: BTreeMap<SocketAddr, UdpSocket>,
    bearer_listeners: &'a mut BearerListeners<'b>,
    batch: ReceiveBatch,
    /// The first error from `bearer_listeners` inside a `Tunnels` method. Those methods cannot
    /// return such errors, so the main loop collects the error from here.
    deferred_result: Result<()>,
}

impl<'a, 'b> UserPlane<'a, 'b> {
    pub fn new(
        protocol: Protocol,
        bind: SocketAddr,
        bearer_listeners: &'a mut BearerListeners<'b>,
    ) -> io::Result<Self> {
        Ok(Self {
            node: protocol.node(),
            poll: Poll::new()?,
            bind,
            local_address: bind.ip(),
            sockets: BTreeMap::new(),
            bearer_listeners,
            batch: ReceiveBatch::default(),
            deferred_result: Ok(()),
        })
    }

    /// Makes [`Self::wait`] return when `socket` has something to read.
    pub fn watch(&self, socket: &impl AsRawFd) -> io::Result<()> {
        self.poll.registry().register(
            &mut SourceFd(&socket.as_raw_fd()),
            Token(0),
            Interest::READABLE,
        )
    }

    /// Returns a way for another thread to make [`Self::wait`] return.
    pub fn waker(&self) -> io::Result<Waker> {
        Waker::new(self.poll.registry(), Token(0))
    }

    /// Waits for input, for at most [`TICK`]. The caller must then read all of its sockets.
    pub fn wait(&mut self) -> io::Result<()> {
        match self.poll.poll(&mut Events::with_capacity(64), Some(TICK)) {
            Err(error) if error.kind() == ErrorKind::Interrupted => Ok(()),
            result => result,
        }
    }

    /// Writes the listeners' output, and returns any error that they have had since the last call.
    pub fn flush(&mut self) -> Result<()> {
        std::mem::replace(&mut self.deferred_result, Ok(()))?;
        self.bearer_listeners.flush()
    }

    /// Reads one batch from each tunnel. Returns whether there may be more to read.
    pub fn read(&mut self) -> Result<bool> {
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
    fn open(&mut self, area: ServiceArea) -> io::Result<SocketAddr> {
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
        self.watch(&socket)?;
        let host = if address.ip().is_unspecified() { self.local_address } else { address.ip() };
        let tunnel = SocketAddr::new(host, socket.local_addr()?.port());
        let result = self.bearer_listeners.tune_to_activated(tunnel, area);
        self.defer_first_error(result);
        self.sockets.insert(tunnel, socket);
        Ok(tunnel)
    }

    fn close(&mut self, tunnel: SocketAddr) {
        self.sockets.remove(&tunnel);
        self.bearer_listeners.tune_out(tunnel);
    }

    fn log(&mut self, line: String) {
        let printed = self.bearer_listeners.print_network_event(sys::unix_time(), self.node, &line);
        self.defer_first_error(printed);
    }
}
