//! A simulated BM-SC on a thread of the benchmark. It serves one Diameter connection at a time.

use super::addresses::Range;
use super::http::is_retryable;
use super::waiting::{StopOnDrop, join};
use crate::activation::{ServiceArea, Tunnels};
use crate::clock::{Nanos, SECOND};
use crate::mb2c::{Connection, SimpleBmsc};
use crate::sys::unix_time;
use anyhow::{Context, Result, anyhow};
use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

/// Long enough that no TMGI needs renewal during a run.
const TMGI_LIFETIME_S: u32 = 86_400;
/// The interval of the Diameter watchdog.
const WATCHDOG: Nanos = 300 * SECOND;
const POLL_INTERVAL: Duration = Duration::from_millis(5);

pub(super) struct Bmsc {
    listener: TcpListener,
    restart_counter: u32,
}

impl Bmsc {
    pub fn bind() -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        listener.set_nonblocking(true)?;
        Ok(Self { listener, restart_counter: 0 })
    }

    pub fn address(&self) -> Result<SocketAddr> {
        Ok(self.listener.local_addr()?)
    }

    /// Serves MB2-C while `work` runs, and opens MB2-U tunnels on addresses in `range`. `work`
    /// receives a live count of the open tunnels. Each invocation simulates a restart, so the BM-SC
    /// starts with no bearers and with a higher Restart-Counter.
    pub fn serve_during<T>(
        &mut self,
        range: Range,
        work: impl FnOnce(&AtomicUsize) -> Result<T>,
    ) -> Result<T> {
        self.restart_counter += 1;
        let mut protocol = SimpleBmsc::new(unix_time(), TMGI_LIFETIME_S, fastrand::u64(..));
        protocol.node.restart_counter = self.restart_counter;
        let open_tunnels = AtomicUsize::new(0);
        let should_stop = AtomicBool::new(false);
        let user_plane =
            UserPlane { range, opened: 0, sockets: BTreeMap::new(), open_tunnels: &open_tunnels };
        let mut server = Server { protocol, user_plane, should_stop: &should_stop };
        thread::scope(|scope| {
            let thread = scope.spawn(|| server.accept_connections(&self.listener));
            let stop = StopOnDrop(&should_stop);
            let outcome = work(&open_tunnels);
            drop(stop);
            join(thread).context("the benchmark's BM-SC failed")?;
            outcome
        })
    }
}

struct Server<'a> {
    protocol: SimpleBmsc,
    user_plane: UserPlane<'a>,
    should_stop: &'a AtomicBool,
}

impl Server<'_> {
    fn accept_connections(&mut self, listener: &TcpListener) -> Result<()> {
        while !self.should_stop.load(Relaxed) {
            match listener.accept() {
                Ok((stream, _)) => {
                    // The sidecar reconnects, so a broken connection does not fail the benchmark.
                    if let Err(error) = self.serve(stream) {
                        tracing::warn!(%error, "the BM-SC lost its Diameter connection");
                    }
                }
                Err(error) if is_retryable(&error) => thread::sleep(POLL_INTERVAL),
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    fn serve(&mut self, mut stream: TcpStream) -> Result<()> {
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(POLL_INTERVAL))?;
        stream.set_write_timeout(Some(Duration::from_secs(10)))?;
        let mut connection = Connection::accepted(unix_time(), stream.local_addr()?.ip(), WATCHDOG);
        let mut buffer = [0; 16 << 10];
        while !self.should_stop.load(Relaxed) {
            match stream.read(&mut buffer) {
                Ok(0) => break,
                Ok(length) => connection.receive(&buffer[..length]),
                Err(error) if is_retryable(&error) => {}
                Err(error) => return Err(error.into()),
            }
            let served = self.protocol.serve(unix_time(), &mut connection, &mut self.user_plane);
            stream.write_all(&connection.output)?;
            connection.output.clear();
            served.map_err(|reason| anyhow!(reason))?;
        }
        Ok(())
    }
}

/// One socket for each active bearer. The sockets are never read, because this measure sends no
/// speech.
struct UserPlane<'a> {
    range: Range,
    /// How many tunnels have been opened in total, including those that have since been closed.
    opened: usize,
    sockets: BTreeMap<SocketAddr, UdpSocket>,
    open_tunnels: &'a AtomicUsize,
}

impl Tunnels for UserPlane<'_> {
    fn open(&mut self, _: ServiceArea) -> io::Result<SocketAddr> {
        let socket = UdpSocket::bind((self.range.host(self.opened), 0))
            .inspect_err(|error| tracing::warn!(%error, "the BM-SC cannot open a tunnel"))?;
        let address = socket.local_addr()?;
        self.opened += 1;
        self.sockets.insert(address, socket);
        self.open_tunnels.store(self.sockets.len(), Relaxed);
        Ok(address)
    }

    fn close(&mut self, tunnel: SocketAddr) {
        self.sockets.remove(&tunnel);
        self.open_tunnels.store(self.sockets.len(), Relaxed);
    }

    fn log(&mut self, line: String) {
        tracing::debug!("BM-SC: {line}");
    }
}
