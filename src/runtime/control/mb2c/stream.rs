//! One try at a TCP connection. A thread of its own does all the waiting but for a full buffer.

use crate::config::Host;
use crossbeam_channel::{Receiver, Sender, bounded};
use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, Shutdown, TcpStream};
use std::sync::Arc;
use std::time::Duration;

const CONNECT_WITHIN: Duration = Duration::from_secs(2);
const WRITE_WITHIN: Duration = Duration::from_secs(2);
const READS_IN_FLIGHT: usize = 16;

/// Starts a connection to a peer. The number picks among the addresses of its name.
pub(in crate::runtime) type Dial = Arc<dyn Fn(Host, usize) -> Stream + Send + Sync>;

/// The sending side of a connection.
pub(in crate::runtime) trait Socket: Send + Sync {
    fn send(&self, bytes: &[u8]) -> io::Result<()>;

    fn close(&self);
}

impl Socket for TcpStream {
    fn send(mut self: &Self, bytes: &[u8]) -> io::Result<()> {
        self.write_all(bytes)
    }

    /// That ends the thread's read. It fails only if the connection has ended already.
    fn close(&self) {
        let _ = self.shutdown(Shutdown::Both);
    }
}

pub(in crate::runtime) enum Input {
    /// With the local address.
    Connected(Arc<dyn Socket>, IpAddr),
    Bytes(Vec<u8>),
    Closed(String),
}

/// Dropping it closes the connection.
pub(in crate::runtime) struct Stream {
    pub inputs: Receiver<Input>,
    pub socket: Option<Arc<dyn Socket>>,
}

impl Stream {
    /// Each `turn` starts with another of a name's addresses.
    pub fn dial(peer: Host, turn: usize) -> Self {
        let (sender, inputs) = bounded(READS_IN_FLIGHT);
        let reading = sender.clone();
        let work = move || {
            let why = match connect(&peer, turn) {
                Ok(socket) => read(Arc::new(socket), &reading).unwrap_or_else(|it| it.to_string()),
                Err(why) => format!("cannot connect: {why}"),
            };
            // Nobody may want to know any more.
            let _ = reading.send(Input::Closed(why));
        };
        if let Err(error) = std::thread::Builder::new().name("mb2u-diameter".into()).spawn(work) {
            let _ = sender.send(Input::Closed(error.to_string()));
        }
        Self { inputs, socket: None }
    }

    pub fn write(&self, bytes: &[u8]) -> Result<(), String> {
        let written = self.socket.as_deref().map_or(Ok(()), |socket| socket.send(bytes));
        written.map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => "the peer does not read".into(),
            _ => error.to_string(),
        })
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        let unclaimed = self.inputs.try_iter().take(1).find_map(|input| match input {
            Input::Connected(socket, _) => Some(socket),
            _ => None,
        });
        if let Some(socket) = self.socket.take().or(unclaimed) {
            socket.close();
        }
    }
}

fn connect(peer: &Host, turn: usize) -> Result<TcpStream, String> {
    let addresses = peer.look_up()?;
    TcpStream::connect_timeout(&addresses[turn % addresses.len()], CONNECT_WITHIN)
        .map_err(|error| error.to_string())
}

/// Gives the reason why it has ended.
fn read(socket: Arc<TcpStream>, inputs: &Sender<Input>) -> io::Result<String> {
    socket.set_write_timeout(Some(WRITE_WITHIN))?;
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
