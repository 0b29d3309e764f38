//! One TCP connection attempt to a Diameter peer. A dedicated thread resolves the name, connects and reads, so the
//! caller blocks only when the send buffer is full.

use crate::config::Host;
use crossbeam_channel::{Receiver, Sender, bounded};
use socket2::{Domain, Type};
use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::Duration;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const WRITE_TIMEOUT: Duration = Duration::from_secs(2);
const READS_IN_FLIGHT: usize = 16;

/// The two ends of a connection attempt.
pub(in crate::runtime) struct Route {
    pub peer: Host,
    /// Successive values cycle through the addresses that the peer's name resolves to.
    pub attempt: usize,
    pub local: Option<SocketAddr>,
}

/// Starts a connection to a peer.
pub(in crate::runtime) type Dial = Arc<dyn Fn(Route) -> Stream + Send + Sync>;

/// The sending side of a connection.
pub(in crate::runtime) trait Socket: Send + Sync {
    fn send(&self, bytes: &[u8]) -> io::Result<()>;

    fn close(&self);
}

impl Socket for TcpStream {
    fn send(mut self: &Self, bytes: &[u8]) -> io::Result<()> {
        self.write_all(bytes)
    }

    /// Shuts the socket down, which ends the reading thread's read. That fails only if the connection has already
    /// ended.
    fn close(&self) {
        let _ = self.shutdown(Shutdown::Both);
    }
}

pub(in crate::runtime) enum Input {
    /// The connection is established. The address is the local one.
    Connected(Arc<dyn Socket>, IpAddr),
    Bytes(Vec<u8>),
    Closed(String),
}

/// A connection to a peer. Dropping it closes the connection.
pub(in crate::runtime) struct Stream {
    pub inputs: Receiver<Input>,
    /// `None` until the owner has received [`Input::Connected`] and put its socket here.
    pub socket: Option<Arc<dyn Socket>>,
}

impl Stream {
    /// Starts connecting.
    pub fn dial(route: Route) -> Self {
        let (sender, inputs) = bounded(READS_IN_FLIGHT);
        let thread_sender = sender.clone();
        let work = move || {
            let why = match connect(&route) {
                Ok(socket) => {
                    read(Arc::new(socket), &thread_sender).unwrap_or_else(|error| error.to_string())
                }
                Err(why) => format!("cannot connect: {why}"),
            };
            // The receiver may already have been dropped.
            let _ = thread_sender.send(Input::Closed(why));
        };
        if let Err(error) = std::thread::Builder::new().name("mb2u-diameter".into()).spawn(work) {
            let _ = sender.send(Input::Closed(error.to_string()));
        }
        Self { inputs, socket: None }
    }

    /// Sends `bytes`, or discards them if the connection is not established yet. An error is the reason for closing it.
    pub fn write(&self, bytes: &[u8]) -> Result<(), String> {
        let written = self.socket.as_deref().map_or(Ok(()), |socket| socket.send(bytes));
        written.map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => "a write timed out because the peer is not reading".into(),
            _ => error.to_string(),
        })
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        // If the owner has not received `Connected` yet, the socket is still in the first queued input.
        let unclaimed = self.inputs.try_iter().take(1).find_map(|input| match input {
            Input::Connected(socket, _) => Some(socket),
            _ => None,
        });
        if let Some(socket) = self.socket.take().or(unclaimed) {
            socket.close();
        }
    }
}

fn connect(Route { peer, attempt, local }: &Route) -> Result<TcpStream, String> {
    let mut addresses = peer.look_up()?;
    addresses.retain(|address| local.is_none_or(|local| local.is_ipv4() == address.is_ipv4()));
    if addresses.is_empty() {
        return Err("the peer has no address of the same IP version as `local_address`".into());
    }
    let address = addresses[attempt % addresses.len()];
    let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)
        .map_err(|error| error.to_string())?;
    if let Some(local) = *local {
        bind(&socket, local)
            .map_err(|error| format!("`local_address` {local} cannot be used: {error}"))?;
    }
    socket.connect_timeout(&address.into(), CONNECT_TIMEOUT).map_err(|error| error.to_string())?;
    Ok(socket.into())
}

fn bind(socket: &socket2::Socket, local: SocketAddr) -> io::Result<()> {
    if local.port() != 0 {
        socket.set_reuse_address(true)?;
        // The next connection will have the same addresses and ports, so the kernel must not keep this one after it
        // has been closed.
        socket.set_linger(Some(Duration::ZERO))?;
    }
    socket.bind(&local.into())
}

/// Forwards received bytes to `inputs` until the connection ends, and returns why it ended.
fn read(socket: Arc<TcpStream>, inputs: &Sender<Input>) -> io::Result<String> {
    socket.set_write_timeout(Some(WRITE_TIMEOUT))?;
    let mut input = Input::Connected(socket.clone(), socket.local_addr()?.ip());
    let mut buffer = [0; 16 << 10];
    while inputs.send(input).is_ok() {
        input = match (&*socket).read(&mut buffer) {
            Ok(0) => break,
            Ok(len) => Input::Bytes(buffer[..len].into()),
            Err(error) if error.kind() == ErrorKind::Interrupted => Input::Bytes(vec![]),
            Err(error) => return Err(error),
        };
    }
    Ok("the peer closed the connection".into())
}
