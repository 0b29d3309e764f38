//! Divides the limit on open files, so that the sockets of calls and bearers cannot use up the descriptors that the
//! rest of the process needs.

use crate::config::{LinkConfig, LinkConfigs};
use crate::mbsmf::http2;
use crate::sys;

/// Descriptors reserved for general use: the API server, the store or the connections to etcd, a take-over, and reading
/// files.
const RESERVED_DESCRIPTORS: usize = 20;
/// Descriptors per worker: two unicast sockets, one socket that is replacing another, and an io_uring.
const DESCRIPTORS_PER_WORKER: usize = 4;

/// Returns the connection limit that applies separately to the control socket, the TCP API and the metrics address.
pub(crate) fn max_connections() -> usize {
    (sys::open_file_limit() / 16).clamp(4, 256)
}

/// Returns how many DNS lookups may run at the same time.
pub(crate) fn max_lookups() -> usize {
    max_connections() / 2
}

/// How many sockets may be open for call ports and MB2-U tunnels.
#[derive(Clone, Copy)]
pub(crate) struct SocketLimit {
    /// The descriptors that are left for ports, tunnels and links after the rest of the process has been provided for.
    available_descriptors: usize,
    /// The descriptors that the `[mb2c]` and `[mbsmf]` tables need.
    for_links: usize,
}

impl SocketLimit {
    /// Call this before any port or tunnel socket is opened. `for_xdp` is the number of descriptors that AF_XDP
    /// needs. `inherited` is the number of descriptors that came from an old process. Those are not counted as
    /// overhead.
    pub fn new(workers: usize, for_xdp: usize, has_tcp_api: bool, inherited: usize) -> Self {
        let already_open = sys::open_files().saturating_sub(inherited);
        let overhead =
            already_open + RESERVED_DESCRIPTORS + DESCRIPTORS_PER_WORKER * workers + for_xdp;
        // The control socket and the metrics address are always counted, and the TCP API only if it is configured.
        let listeners = 2 + usize::from(has_tcp_api);
        let connections = listeners * max_connections() + max_lookups();
        Self {
            available_descriptors: sys::open_file_limit().saturating_sub(overhead + connections),
            for_links: 0,
        }
    }

    pub fn reserve_for_links(&mut self, links: &LinkConfigs) {
        let descriptors = |link: &LinkConfig| match link {
            // These are the connection, and a socket for a DNS lookup or for the next connection.
            LinkConfig::Mb2c(_) => 2,
            LinkConfig::Mbsmf(table) => http2::descriptors(table),
        };
        self.for_links = links.values().map(descriptors).sum();
    }

    pub fn max_sockets(self) -> usize {
        self.available_descriptors.saturating_sub(self.for_links)
    }
}
