//! Divides the limit on open files, so that calls cannot use up the descriptors that the rest of the process needs.

use crate::sys;

/// Descriptors reserved for the API's own use, for reopening the store or for etcd, for a take-over, and for reading
/// files.
const RESERVED_DESCRIPTORS: usize = 20;
/// Descriptors per worker: two unicast sockets, one socket that is replacing another, and an io_uring.
const DESCRIPTORS_PER_WORKER: usize = 4;

/// Returns the connection limit that applies separately to the control socket, the TCP API and the metrics address.
pub(crate) fn max_connections() -> usize {
    (sys::open_file_limit() / 16).clamp(4, 256)
}

pub(crate) fn max_lookups() -> usize {
    max_connections() / 2
}

/// How many sockets may be open for call ports and MB2-U tunnels.
#[derive(Clone, Copy)]
pub(crate) struct SocketBudget {
    left: usize,
    /// The number of `[mb2c]` tables. Each needs two descriptors: its connection, and a socket for a DNS lookup or for
    /// the next connection.
    pub mb2c_tables: usize,
}

impl SocketBudget {
    /// Call this before any port or tunnel socket is opened. `received` is the number of descriptors that were
    /// inherited from an old process, which are not counted as overhead.
    pub fn new(workers: usize, for_xdp: usize, has_tcp_api: bool, received: usize) -> Self {
        let own = sys::open_files().saturating_sub(received);
        let taken = own + RESERVED_DESCRIPTORS + DESCRIPTORS_PER_WORKER * workers + for_xdp;
        let connections = (2 + usize::from(has_tcp_api)) * max_connections() + max_lookups();
        Self { left: sys::open_file_limit().saturating_sub(taken + connections), mb2c_tables: 0 }
    }

    pub fn sockets(self) -> usize {
        self.left.saturating_sub(2 * self.mb2c_tables)
    }
}
