//! Sharing out the limit on open files, so that calls cannot take what the rest needs.

use crate::sys;

/// The API's own, the store when it is opened again or etcd, a take-over, and files that are read.
const ODDS_AND_ENDS: usize = 20;
/// Two unicast sockets, one that replaces another, and an io_uring.
const FOR_A_WORKER: usize = 4;

/// For each of the control socket, the API on TCP and the metrics address.
pub(crate) fn most_connections() -> usize {
    (sys::open_file_limit() / 16).clamp(4, 256)
}

pub(crate) fn most_lookups() -> usize {
    most_connections() / 2
}

/// How many ports and tunnels there may be.
#[derive(Clone, Copy)]
pub(crate) struct SocketBudget {
    left: usize,
    /// Each takes a connection, and a socket for a lookup or for the next connection.
    pub mb2c_tables: usize,
}

impl SocketBudget {
    /// Call this before any of them is open, but for those `received` from another process.
    pub fn new(workers: usize, for_xdp: usize, has_tcp_api: bool, received: usize) -> Self {
        let own = sys::open_files().saturating_sub(received);
        let taken = own + ODDS_AND_ENDS + FOR_A_WORKER * workers + for_xdp;
        let connections = (2 + usize::from(has_tcp_api)) * most_connections() + most_lookups();
        Self { left: sys::open_file_limit().saturating_sub(taken + connections), mb2c_tables: 0 }
    }

    pub fn sockets(self) -> usize {
        self.left.saturating_sub(2 * self.mb2c_tables)
    }
}
