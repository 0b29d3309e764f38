//! A worker's cache of the paths of its flows. A path holds the addresses and the MTU for building a flow's frames. A
//! path is used until it expires or the network changes. A flow without a usable path is sent through a socket, so that
//! the kernel routes it. The *network version* is the monitor thread's count of network changes.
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
/// A query that finds no path is first repeated after this delay. The flow's first packet goes through a socket, and
/// has usually made the kernel resolve the neighbour by then.
const FIRST_RETRY: Nanos = 10 * MILLISECOND;
/// How long a path stays usable after it was queried.
const LIFETIME: Nanos = 2 * REFRESH_INTERVAL;
/// The most members without a cache entry whose paths are queried per [`FIRST_RETRY`]. The reply for one usually covers
/// the others.
const NEW_MEMBERS_AT_ONCE: usize = 32;

#[derive(Default)]
struct CachedPath {
    path: Option<Path>,
    /// The network version in which `path` was found.
    network_version: u64,
    usable_until: Nanos,
    /// When the last query was sent.
    asked_at: Nanos,
    /// The network version at the time of the last query.
    asked_in_version: u64,
    /// The delay until the next query. It starts at zero, and then doubles with each query.
    retry_after: Nanos,
}

/// The source address and the DSCP of the packets that are sent to a member.
type Source = (SocketAddr, u8);

/// The path that a range of member addresses shares. The range's first address is part of the key in
/// `PathCache::ranges`.
struct CachedRange {
    last_address: u128,
    cached: CachedPath,
}

/// The result of a lookup, which also holds for other members in the same range.
struct RangeLookup {
    source: Source,
    addresses: RangeInclusive<u128>,
    path: Option<Path>,
}

/// The state of a worker's queries to the monitor thread.
#[derive(Default)]
struct QueryState {
    /// The monitor thread's count of network changes, as of the start of this round.
    network_version: u64,
    /// Whether a query has been sent since the monitor thread was last woken.
    has_new_queries: bool,
}

impl QueryState {
    /// Returns the cached path if it is usable, and queries the monitor thread again if that is due.
    #[inline]
    fn get_or_query(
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
                Ok(()) => self.has_new_queries = true,
                Err(_) => cached.retry_after = cached.retry_after.min(SECOND),
            }
        }
        let is_usable = cached.network_version == self.network_version && now < cached.usable_until;
        if is_usable { cached.path } else { None }
    }
}

#[derive(Default)]
pub(super) struct PathCache {
    query_state: QueryState,
    /// The paths of bearers, and of the members that no range covers.
    flows: HashMap<Flow, CachedPath>,
    /// The paths of address ranges, by source and first address.
    ranges: BTreeMap<(Source, u128), CachedRange>,
    /// The range of the member that was looked up last, and that range's path. This is cleared at the start of each
    /// round.
    last_range: Option<RangeLookup>,
    /// The flows to members that are temporarily sent through the sockets, and until when.
    socket_only_until: HashMap<Flow, Nanos>,
    /// For how many more members without a cache entry the path may be queried before `next_allowance`.
    new_members_left: usize,
    next_allowance: Nanos,
    /// When old entries are next removed.
    next_sweep: Nanos,
}

impl PathCache {
    /// Applies the monitor thread's replies, and removes old entries. Call this at the start of a round.
    pub fn update(&mut self, now: Nanos, monitor: &MonitorChannels) {
        let network_version = monitor.network_version.load(Relaxed);
        if self.query_state.network_version != network_version {
            self.query_state.network_version = network_version;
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
            self.ranges.retain(|_, range| now < range.cached.asked_at + LIFETIME);
            self.socket_only_until.retain(|_, until| now < *until);
        }
    }

    fn apply_reply(&mut self, PathReply { query, path, range, network_version }: PathReply) {
        let PathQuery { flow, asked_at, .. } = query;
        let cached = match range {
            Some(range) if network_version == self.query_state.network_version => {
                self.flows.remove(&flow);
                let cached = CachedPath {
                    asked_at,
                    asked_in_version: network_version,
                    ..CachedPath::default()
                };
                let key = ((flow.from, flow.dscp), *range.start());
                let new_range = CachedRange { last_address: *range.end(), cached };
                let cached = &mut self.ranges.entry(key).or_insert(new_range).cached;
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

    /// Returns the path of a bearer's flow if a usable one is known, and queries the monitor thread if that is due.
    #[inline]
    pub fn for_bearer(
        &mut self,
        now: Nanos,
        flow: Flow,
        monitor: &MonitorChannels,
    ) -> Option<Path> {
        let query = PathQuery { worker: monitor.worker, flow, wants_range: false, asked_at: now };
        let cached = self.flows.entry(flow).or_default();
        self.query_state.get_or_query(cached, query, monitor)
    }

    /// Like [`Self::for_bearer`], but for a flow to a member, whose path may be shared by a range of addresses.
    #[inline]
    pub fn for_member(
        &mut self,
        now: Nanos,
        flow: Flow,
        monitor: &MonitorChannels,
    ) -> Option<Path> {
        if !self.socket_only_until.is_empty()
            && self.socket_only_until.get(&flow).is_some_and(|&end| now < end)
        {
            return None;
        }
        let path = match &self.last_range {
            Some(last)
                if last.source == (flow.from, flow.dscp)
                    && last.addresses.contains(&number_of(flow.to.ip())) =>
            {
                last.path
            }
            _ => self.look_up_member(now, flow, monitor),
        };
        // A range's path has the destination of whichever member was queried, so put in this member's.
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
        if let Some((&(_, first_address), range)) = nearest
            && number <= range.last_address
        {
            let path = self.query_state.get_or_query(&mut range.cached, query, monitor);
            let addresses = first_address..=range.last_address;
            self.last_range = Some(RangeLookup { source, addresses, path });
            return path;
        }
        if !self.flows.contains_key(&flow) {
            if self.new_members_left == 0 {
                return None;
            }
            self.new_members_left -= 1;
        }
        let cached = self.flows.entry(flow).or_default();
        self.query_state.get_or_query(cached, query, monitor)
    }

    /// Makes the packets to a member go through the sockets until the given time.
    pub fn leave_to_sockets(&mut self, flow: Flow, until: Nanos) {
        self.socket_only_until.insert(flow, until);
    }

    /// Discards a bearer's path, so that the bearer's packets go through its socket until the kernel has been queried
    /// again.
    pub fn invalidate(&mut self, flow: Flow) {
        if let Some(cached) = self.flows.get_mut(&flow) {
            cached.path = None;
            cached.retry_after = 0;
        }
    }

    /// Wakes the monitor thread if there are new queries. Call this at the end of a round.
    pub fn finish(&mut self, monitor: &MonitorChannels) {
        if self.query_state.has_new_queries {
            self.query_state.has_new_queries = false;
            monitor.wake_monitor();
        }
    }
}
