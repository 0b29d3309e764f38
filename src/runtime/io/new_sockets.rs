//! Sockets on their way from the control side to the workers.

use super::TunnelSocket;
use crate::config::Name;
use crate::threads::lock;
use foldhash::HashMap;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};

/// The new sockets of one change, and the ports that it goes on using.
#[derive(Default)]
pub(crate) struct NewSockets {
    pub ports: HashMap<SocketAddr, Arc<UdpSocket>>,
    /// By bearer. Each goes to its worker, which then alone has it.
    pub tunnels: Mutex<HashMap<Name, TunnelSocket>>,
    /// How many more sockets there will be.
    pub new: usize,
}

impl NewSockets {
    pub fn take_tunnel(&self, bearer: &str) -> Option<TunnelSocket> {
        lock(&self.tunnels).remove(bearer)
    }
}
