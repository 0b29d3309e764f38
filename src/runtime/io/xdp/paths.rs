//! A worker's cache of the paths of its flows. A path is used only while the network is not known to have changed. If
//! there is any doubt, the flow is sent through a socket, so that the kernel routes it.
//!
//! Each bearer has its own entry. Members behind a router share one entry per range of addresses that the kernel routes
//! alike.

use super::frame::Path;
use super::messages::{MonitorChannels, PathQuery, PathReply};
use super::route_ranges::number_of;
use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::runtime::io::sockets::Flow;
use foldhash::HashMap;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::Relaxed;

/// The interval at which a known path is queried again. The kernel sends no notification of an ICMP redirect, and
/// probes only neighbours that are in use. A query costs about as much as twenty packets.
const REFRESH_INTERVAL: Nanos = 5 * SECOND;
/// The delay before a query that found no path is first repeated. By then the flow's first packet, which is sent
/// through a socket, has made the kernel resolve the neighbour.
const FIRST_RETRY: Nanos = 10 * MILLISECOND;
const LIFETIME: Nanos = 2 * REFRESH_INTERVAL;
/// The most unknown members that are queried per [`FIRST_RETRY`]. The reply for one usually covers the others.
const NEW_MEMBERS_AT_ONCE: usize = 32;

#[derive(Default)]
struct CachedPath {
    path: Option<Path>,
    /// The network version in which `path` was found.
    network_version: u64,
    usable_until: Nanos,
    /// When the last query was sent.
    asked_at: Nanos,
    asked_in_version: u64,
    /// The delay until the next query. It starts at zero, and then doubles with each query.
    retry_after: Nanos,
}

/// The source address and the DSCP of a member's packets.
type Source = (SocketAddr, u8);

/// The state of a worker's queries to the monitor thread.
#[derive(Default)]
struct QueryState {
    network_version: u64,
    has_asked: bool,
}

impl QueryState {
    /// Returns the cached path if it is usable, and queries the monitor thread again if that is due.
    #[inline]
    fn path_of(
        &mut self,
        cached: &mut CachedPath,
        query: PathQuery,
        monitor: &MonitorChannels,
    ) -> Option<Path> {
        let now = query.asked_at;
        if cached.asked_in_version != self.network_version {
            cached.retry_after = 0;
        }
        if cached.retry_after == 0 || now >= cached.asked_at + cached.retry_after {
            cached.asked_at = now;
            cached.asked_in_version = self.network_version;
            cached.retry_after = (2 * cached.retry_after).clamp(FIRST_RETRY, REFRESH_INTERVAL);
            match monitor.queries.try_send(query) {
                Ok(()) => self.has_asked = true,
                Err(_) => cached.retry_after = cached.retry_after.min(SECOND),
            }
        }
        let is_usable = cached.network_version == self.network_version && now < cached.usable_until;
        cached.path.filter(|_| is_usable)
    }
}

#[derive(Default)]
pub(super) struct PathCache {
    query_state: QueryState,
    flows: HashMap<Flow, CachedPath>,
    /// The paths of address ranges. The key is the source and the first address, and the value has the last address.
    ranges: BTreeMap<(Source, u128), (u128, CachedPath)>,
    /// The range of the member that was looked up last, and its path. It is valid for one round.
    last_range: Option<(Source, RangeInclusive<u128>, Option<Path>)>,
    /// The members whose packets are temporarily sent through the sockets, and until when.
    on_sockets: HashMap<Flow, Nanos>,
    /// How many more unknown members may be queried before `next_allowance`.
    new_members_left: usize,
    next_allowance: Nanos,
    next_sweep: Nanos,
}

impl PathCache {
    /// Applies the monitor thread's replies, and removes old entries. Call this at the start of a round.
    pub fn update(&mut self, now: Nanos, monitor: &MonitorChannels) {
        let network_version = monitor.network_version.load(Relaxed);
        if std::mem::replace(&mut self.query_state.network_version, network_version)
            != network_version
        {
            // The new ranges may overlap the old ones.
            self.ranges.clear();
        }
        while let Ok(reply) = monitor.replies.try_recv() {
            self.apply_reply(reply);
        }
        self.last_range = None;
        if now >= self.next_allowance {
            self.next_allowance = now + FIRST_RETRY;
            self.new_members_left = NEW_MEMBERS_AT_ONCE;
        }
        if now >= self.next_sweep {
            self.next_sweep = now + LIFETIME;
            self.flows.retain(|_, cached| now < cached.asked_at + LIFETIME);
            self.ranges.retain(|_, (_, cached)| now < cached.asked_at + LIFETIME);
            self.on_sockets.retain(|_, until| now < *until);
        }
    }

    fn apply_reply(&mut self, PathReply { query, path, range, network_version }: PathReply) {
        let PathQuery { flow, asked_at, .. } = query;
        let cached = match range {
            Some(range) if network_version == self.query_state.network_version => {
                self.flows.remove(&flow);
                let asked = CachedPath {
                    asked_at,
                    asked_in_version: network_version,
                    ..CachedPath::default()
                };
                let key = ((flow.from, flow.dscp), *range.start());
                let (_, cached) = self.ranges.entry(key).or_insert((*range.end(), asked));
                cached.retry_after = cached.retry_after.max(FIRST_RETRY);
                cached
            }
            _ => match self.flows.get_mut(&flow) {
                Some(cached) => cached,
                None => return,
            },
        };
        cached.path = path;
        cached.network_version = network_version;
        cached.usable_until = asked_at + LIFETIME;
        if path.is_some() {
            cached.retry_after = REFRESH_INTERVAL;
        }
    }

    #[inline]
    pub fn for_bearer(
        &mut self,
        now: Nanos,
        flow: Flow,
        monitor: &MonitorChannels,
    ) -> Option<Path> {
        let query = PathQuery { worker: monitor.worker, flow, wants_range: false, asked_at: now };
        self.query_state.path_of(self.flows.entry(flow).or_default(), query, monitor)
    }

    #[inline]
    pub fn for_member(
        &mut self,
        now: Nanos,
        flow: Flow,
        monitor: &MonitorChannels,
    ) -> Option<Path> {
        if !self.on_sockets.is_empty() && self.on_sockets.get(&flow).is_some_and(|&end| now < end) {
            return None;
        }
        let path = match &self.last_range {
            Some((source, range, path))
                if *source == (flow.from, flow.dscp)
                    && range.contains(&number_of(flow.to.ip())) =>
            {
                *path
            }
            _ => self.look_up_member(now, flow, monitor),
        };
        let mut destination = flow.to;
        destination.set_ip(flow.to.ip().to_canonical());
        path.map(|path| Path { destination, ..path })
    }

    fn look_up_member(
        &mut self,
        now: Nanos,
        flow: Flow,
        monitor: &MonitorChannels,
    ) -> Option<Path> {
        let query = PathQuery { worker: monitor.worker, flow, wants_range: true, asked_at: now };
        let source = (flow.from, flow.dscp);
        let number = number_of(flow.to.ip());
        let nearest = self.ranges.range_mut((source, 0)..=(source, number)).next_back();
        if let Some((&(_, first), (last, cached))) = nearest
            && number <= *last
        {
            let path = self.query_state.path_of(cached, query, monitor);
            self.last_range = Some((source, first..=*last, path));
            return path;
        }
        if !self.flows.contains_key(&flow) {
            self.new_members_left = self.new_members_left.checked_sub(1)?;
        }
        self.query_state.path_of(self.flows.entry(flow).or_default(), query, monitor)
    }

    /// Sends a member's packets through the sockets until the given time.
    pub fn leave_to_sockets(&mut self, flow: Flow, until: Nanos) {
        self.on_sockets.insert(flow, until);
    }

    /// Sends a bearer's packets through its socket until the kernel has been queried again.
    pub fn invalidate(&mut self, flow: Flow) {
        if let Some(cached) = self.flows.get_mut(&flow) {
            cached.path = None;
            cached.retry_after = 0;
        }
    }

    /// Wakes the monitor thread if there are new queries. Call this at the end of a round.
    pub fn finish(&mut self, monitor: &MonitorChannels) {
        if std::mem::take(&mut self.query_state.has_asked) {
            monitor.wake_monitor();
        }
    }
}
