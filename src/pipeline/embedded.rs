//! The library's [`Pipeline`], which runs on the caller's thread and uses the caller's clock.

use super::{Arrival, BATCH, Command, DropReason, Event, Output, Plan, Planner, Shard, Status};
use crate::clock::{Nanos, nanos};
use crate::collections::Slot;
use crate::config::{Catalog, Change, Config, Name, Object, Problem, Timers};
use crate::srtp::Ledgers;
use crate::subchannel::Order;
use arrayvec::ArrayVec;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

/// The sidecar's packet processing, without sockets or threads.
///
/// The methods take the current time, which may count from any origin but must never decrease, and
/// append the datagrams to send to an [`Output`]. The configuration's `[runtime]`, `[api]`,
/// `[mb2c]` and `[mbsmf]` tables are not used, so a bearer that names one stays inactive.
pub struct Pipeline {
    catalog: Catalog,
    planner: Planner,
    shard: Shard,
    /// A cache of the last port that was looked up.
    recent_port: Option<(SocketAddr, Slot)>,
}

impl Pipeline {
    /// Creates a pipeline.
    ///
    /// Fails if `ledgers` cannot record the keys, if a key that has been used with a carried ROC is
    /// now configured with an implied ROC, or if a call has port 0.
    pub fn new(config: &Config, ledgers: &Ledgers) -> io::Result<Self> {
        Self::seeded(config, ledgers, u64::from_ne_bytes(crate::srtp::random::octets()))
    }

    /// Like [`Self::new`], but `seed` determines the SSRCs that are chosen at random.
    pub(crate) fn seeded(config: &Config, ledgers: &Ledgers, seed: u64) -> io::Result<Self> {
        let mut pipeline = Self {
            catalog: Catalog::default(),
            planner: Planner::new(1, ledgers.clone(), seed),
            shard: Shard::new(0, 1, u64::from_ne_bytes(crate::srtp::random::octets())),
            recent_port: None,
        };
        pipeline.reconfigure(Duration::ZERO, config, &mut Output::default())?;
        Ok(pipeline)
    }

    /// Applies a new configuration. Unchanged calls continue without interruption. If this fails,
    /// the old configuration stays applied.
    pub fn reconfigure(
        &mut self,
        now: Duration,
        config: &Config,
        out: &mut Output,
    ) -> io::Result<()> {
        let changes = self.catalog.changes_to(&config.catalog);
        self.apply(nanos(now), Some(config.timers), &changes, out)?;
        self.catalog = config.catalog.clone();
        Ok(())
    }

    /// Creates or replaces one key, bearer or call. Fails if the catalog rejects the change.
    pub(crate) fn put(
        &mut self,
        now: Nanos,
        name: Name,
        object: Object,
        out: &mut Output,
    ) -> io::Result<()> {
        self.catalog.put(name.clone(), object.clone()).map_err(io::Error::other)?;
        self.apply(now, None, &[Change::Put(name, object)], out)
    }

    fn apply(
        &mut self,
        now: Nanos,
        timers: Option<Timers>,
        changes: &[Change],
        out: &mut Output,
    ) -> io::Result<()> {
        let invalid = |problem| Err(io::Error::new(io::ErrorKind::InvalidInput, problem));
        for change in changes {
            if let Change::Put(name, Object::Call(call)) = change
                && call.lacks_port()
            {
                let remedy = "only the sidecar chooses ports; with the library, replace port 0 with a fixed port";
                return invalid(Problem::new("", remedy).within(&["calls", name]));
            }
        }
        let keys = self.planner.prepare_keys(changes)?;
        if let Some((name, problem)) = keys.unusable().next() {
            return invalid(problem.within(&["keys", name]));
        }
        let plan = self.planner.plan(timers, changes, keys);
        self.recent_port = None;
        self.execute(now, plan, out);
        Ok(())
    }

    fn execute(&mut self, now: Nanos, plan: Plan, out: &mut Output) {
        for command in plan.0.into_iter().flatten() {
            self.shard.apply(now, command, out);
        }
        // Admit waiting conversations, but handle no timers.
        let max_timers = 0;
        self.shard.handle_timeout(now, max_timers, out);
    }

    /// Handles a datagram that `from` sent to `local`, which is a call's `listen` or `floor_listen`
    /// address.
    #[inline]
    pub fn receive(
        &mut self,
        now: Duration,
        local: SocketAddr,
        from: SocketAddr,
        datagram: &[u8],
        out: &mut Output,
    ) -> Result<(), DropReason> {
        let arrival = self.arrival(local, from, datagram);
        self.shard.receive(nanos(now), &arrival, out)
    }

    /// Handles each `(local, from, datagram)` as [`Self::receive`] does, but much faster when there
    /// are many calls. Dropped datagrams are counted in [`Self::status`].
    pub fn receive_all(
        &mut self,
        now: Duration,
        datagrams: &[(SocketAddr, SocketAddr, &[u8])],
        out: &mut Output,
    ) {
        let now = nanos(now);
        for batch in datagrams.chunks(BATCH) {
            let mut arrivals = ArrayVec::<_, BATCH>::new();
            for &(local, from, bytes) in batch {
                arrivals.push(self.arrival(local, from, bytes));
            }
            let mut done = 0;
            while done < arrivals.len() {
                done += self.shard.receive_some(now, &arrivals[done..], out);
            }
        }
    }

    #[inline]
    fn arrival<'a>(&mut self, local: SocketAddr, from: SocketAddr, bytes: &'a [u8]) -> Arrival<'a> {
        // `Slot::MAX` has no routes, so a datagram for an unknown port counts as `unknown_sender`.
        let port = self.look_up_port(local).unwrap_or(Slot::MAX);
        Arrival { port, from, to: None, bytes, truncated: false, at: 0 }
    }

    /// Returns the slot of the port that receives datagrams sent to `local`. A port with a wildcard
    /// address matches both IPv4 and IPv6.
    #[inline]
    pub(crate) fn look_up_port(&mut self, local: SocketAddr) -> Option<Slot> {
        if let Some((address, slot)) = self.recent_port
            && address == local
        {
            return Some(slot);
        }
        let addresses = [local.ip(), Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
        let port = addresses
            .into_iter()
            .find_map(|address| self.planner.port(SocketAddr::new(address, local.port())))?;
        self.recent_port = Some((local, port.slot));
        Some(port.slot)
    }

    pub(crate) fn shard(&mut self) -> &mut Shard {
        &mut self.shard
    }

    pub(crate) fn bearer_slot(&self, name: &str) -> Option<Slot> {
        self.planner.bearer(name).map(|at| at.slot)
    }

    /// Applies a command, such as map or unmap, to all of a call's conversations. Returns false if
    /// there is no such call.
    pub fn order(&mut self, now: Duration, call: &str, order: Order, out: &mut Output) -> bool {
        let Some(plan) = self.planner.plan_order(call, order) else { return false };
        self.execute(nanos(now), plan, out);
        true
    }

    /// Ends every conversation, sending one Unmap Group To Bearer message (TS 24.380 clause 8.4.5)
    /// for each that has a subchannel.
    pub fn shut_down(&mut self, now: Duration, out: &mut Output) {
        self.execute(
            nanos(now),
            self.planner.plan_for_all_workers(|| Some(Command::ShutDown)),
            out,
        );
    }

    /// Returns the time at which [`Self::handle_timeout`] must next be called, if any.
    pub fn poll_timeout(&self) -> Option<Duration> {
        self.shard.next_wakeup().map(Duration::from_nanos)
    }

    /// Handles the timers that have expired.
    pub fn handle_timeout(&mut self, now: Duration, out: &mut Output) {
        self.shard.handle_timeout(nanos(now), usize::MAX, out);
    }

    /// Removes and returns the oldest pending event.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.shard.events().pop_front()
    }

    /// Returns the counters, and the current state of the bearers and conversations.
    pub fn status(&mut self, now: Duration) -> Status {
        let mut status = self.shard.status(nanos(now));
        let with_idle = false;
        let all = self.shard.conversation_statuses(nanos(now), 0..Slot::MAX, with_idle);
        status.conversations = all.conversations;
        super::ConversationStatus::sort(&mut status.conversations);
        status
    }
}
