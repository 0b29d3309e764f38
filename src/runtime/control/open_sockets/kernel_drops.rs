//! Counts the datagrams that the kernel drops at the calls' receiving ports. Reading the count does not involve the
//! control thread.

use crate::sys;
use crate::threads::lock;
use foldhash::HashMap;
use std::net::UdpSocket;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::{Arc, Mutex};

#[derive(Default)]
struct Watched {
    sockets: HashMap<RawFd, Arc<UdpSocket>>,
    /// The datagrams that were dropped at sockets which have since been closed.
    at_closed_sockets: u64,
}

#[derive(Clone, Default)]
pub(in crate::runtime) struct KernelDrops(Arc<Mutex<Watched>>);

impl KernelDrops {
    pub(super) fn watch(&self, socket: &Arc<UdpSocket>) {
        lock(&self.0).sockets.insert(socket.as_raw_fd(), socket.clone());
    }

    /// Stops watching a socket. Its drops so far stay in the total.
    pub(super) fn release(&self, socket: &UdpSocket) {
        let mut watched = lock(&self.0);
        watched.sockets.remove(&socket.as_raw_fd());
        watched.at_closed_sockets += sys::kernel_drops(socket);
    }

    pub fn total(&self) -> u64 {
        let watched = lock(&self.0);
        let at_open_sockets = watched.sockets.values().map(|socket| sys::kernel_drops(socket));
        watched.at_closed_sockets + at_open_sockets.sum::<u64>()
    }
}
