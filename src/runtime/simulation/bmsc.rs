//! A simulated BM-SC, with its Diameter connections and its open tunnels. Its thread also runs the simulated MB-SMF.

use super::mbsmf::Mbsmf;
use super::random;
use crate::activation::{ServiceArea, Tunnels};
use crate::clock::{SECOND, nanos};
use crate::mb2c::{Connection, SimpleBmsc};
use crate::runtime::control::stream::{Dial, Input, Socket, Stream};
use crate::threads::simulated::{self, ProcessId};
use crate::threads::{self, Unparker, lock};
use crossbeam_channel::{Sender, unbounded};
use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

const ADDRESS: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
/// The first tunnel port that is granted. Lower ports belong to bearers that need no activation.
const FIRST_GRANTED_PORT: u16 = 10_000;
/// Longer than the injected clock steps, so that all instances agree on whether a TMGI has expired.
pub const TMGI_LIFETIME_S: u32 = 86_400;

#[derive(Default)]
struct OpenTunnels {
    open: BTreeSet<SocketAddr>,
    /// How many tunnels have been opened so far. No port is used twice.
    opened: u16,
}

impl Tunnels for OpenTunnels {
    fn open(&mut self, _: ServiceArea) -> io::Result<SocketAddr> {
        let tunnel = SocketAddr::new(ADDRESS, FIRST_GRANTED_PORT + self.opened);
        self.opened += 1;
        self.open.insert(tunnel);
        Ok(tunnel)
    }

    fn close(&mut self, tunnel: SocketAddr) {
        self.open.remove(&tunnel);
    }

    fn log(&mut self, line: String) {
        super::trace(format!("BM-SC: {line}"));
    }
}

struct Peer {
    number: usize,
    process: ProcessId,
    connection: Option<Connection>,
    received: Vec<u8>,
    inputs: Sender<Input>,
}

#[derive(Default)]
struct State {
    /// `None` after a restart, until the BM-SC's thread next runs.
    node: Option<SimpleBmsc>,
    mbsmf: Mbsmf,
    tunnels: OpenTunnels,
    peers: Vec<Peer>,
    /// How many connections have been made so far. It gives each peer its number.
    connections: usize,
    thread: Option<Unparker>,
}

#[derive(Clone, Default)]
pub struct Bmsc(Arc<Mutex<State>>);

struct PeerSocket {
    bmsc: Bmsc,
    number: usize,
}

impl Socket for PeerSocket {
    fn send(&self, bytes: &[u8]) -> io::Result<()> {
        let State { peers, thread, .. } = &mut *lock(&self.bmsc.0);
        let peer = peers.iter_mut().find(|peer| peer.number == self.number);
        let peer = peer.ok_or(io::ErrorKind::BrokenPipe)?;
        peer.received.extend(bytes);
        if !bytes.is_empty()
            && let Some(thread) = thread
        {
            thread.unpark();
        }
        Ok(())
    }

    fn close(&self) {
        lock(&self.bmsc.0).peers.retain(|peer| peer.number != self.number);
    }
}

impl Bmsc {
    pub fn start(&self) {
        let bmsc = self.clone();
        simulated::start_process("BM-SC", move || {
            lock(&bmsc.0).thread = Some(Unparker::of_this_thread());
            loop {
                threads::park(Duration::from_secs(5));
                simulated::sleep(super::random_milliseconds(1..20));
                bmsc.serve();
            }
        });
    }

    fn serve(&self) {
        let now = nanos(threads::wall_clock());
        let State { node, mbsmf, tunnels, peers, .. } = &mut *lock(&self.0);
        mbsmf.serve(now, tunnels);
        let node = node.get_or_insert_with(|| {
            SimpleBmsc::new(now, TMGI_LIFETIME_S, random(0..1 << 32) as u64)
        });
        peers.retain_mut(|peer| {
            let connection = peer
                .connection
                .get_or_insert_with(|| Connection::accepted(now, ADDRESS, 30 * SECOND));
            connection.receive(&std::mem::take(&mut peer.received));
            let served = node.serve(now, connection, tunnels);
            let output = std::mem::take(&mut connection.output);
            simulated::notify(peer.process);
            let is_delivered = output.is_empty() || peer.inputs.send(Input::Bytes(output)).is_ok();
            is_delivered && served.is_ok()
        });
    }

    /// Restarts the BM-SC and the MB-SMF, which lose every TMGI, bearer and connection.
    pub fn restart(&self) {
        let mut state = lock(&self.0);
        state.node = None;
        state.mbsmf.restart();
        state.tunnels.open.clear();
        state.peers.clear();
        simulated::notify_all();
    }

    pub fn with_mbsmf(&self, change: impl FnOnce(&mut Mbsmf)) {
        change(&mut lock(&self.0).mbsmf);
    }

    pub fn wake(&self) {
        if let Some(thread) = &lock(&self.0).thread {
            thread.unpark();
        }
    }

    pub fn granted_tunnel_count(&self) -> usize {
        lock(&self.0).tunnels.open.len()
    }

    pub fn has_tunnel(&self, tunnel: SocketAddr) -> bool {
        tunnel.port() < FIRST_GRANTED_PORT || lock(&self.0).tunnels.open.contains(&tunnel)
    }

    pub(super) fn dial(&self) -> Dial {
        let bmsc = self.clone();
        Arc::new(move |_| {
            let (sender, inputs) = unbounded();
            let mut state = lock(&bmsc.0);
            state.connections += 1;
            let number = state.connections;
            let socket = Arc::new(PeerSocket { bmsc: bmsc.clone(), number });
            let _ = sender.send(Input::Connected(socket, ADDRESS));
            let process = simulated::this_process();
            state.peers.push(Peer {
                number,
                process,
                connection: None,
                received: Vec::new(),
                inputs: sender,
            });
            Stream { inputs, socket: None }
        })
    }
}
