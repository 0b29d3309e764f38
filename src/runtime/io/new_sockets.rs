//! Sockets that the control plane has opened and passes to the workers.

use super::TunnelSocket;
use crate::config::Name;
use crate::threads::lock;
use foldhash::HashMap;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};

/// The sockets for one configuration change: those opened for it, and those of the existing ports that stay in use.
#[derive(Default)]
pub(crate) struct NewSockets {
    pub ports: HashMap<SocketAddr, Arc<UdpSocket>>,
    /// The tunnel sockets, by bearer name. Each is moved to its bearer's worker, which becomes the only owner.
    pub tunnels: Mutex<HashMap<Name, TunnelSocket>>,
    /// How many sockets the change adds to those that are already open.
    pub added_count: usize,
}

impl NewSockets {
    pub fn take_tunnel(&self, bearer: &str) -> Option<TunnelSocket> {
        lock(&self.tunnels).remove(bearer)
    }
}
