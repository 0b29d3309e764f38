//! All the bearers of one `[mb2c]` table. A lease is stored before it is used, and a bearer is out
//! of force before it is deactivated.

use super::action::{Action, Success};
use super::bearer::Bearer;
use super::exchange::{Answer, Exchange, News};
use super::failure::{Effect, Failure};
use super::lease::Lease;
use crate::clock::{Nanos, SECOND};
use crate::config::{BearerRequest, Grant, Mb2cConfig, Name};
use crate::pipeline::{Activation, Event};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// A peer that delivers nothing makes way for the next, but no sooner than this.
const LEAST_STAY: Nanos = 5 * SECOND;
const HEARTBEAT_IN_DOUBT: Nanos = 2 * SECOND;

/// What a [`Client`] needs done. An error is in words.
pub trait Sidecar {
    /// By bearer, its leases or `None`, all or nothing.
    fn store(&mut self, leases: &BTreeMap<Name, Option<String>>) -> Result<(), String>;
    /// Taking a grant away cannot fail.
    fn put_in_force(&mut self, bearer: &Name, grant: Option<&Grant>) -> Result<(), String>;
    fn show(&mut self, bearer: &Name, status: Option<Activation>, events: Vec<Event>);
}

#[derive(Default)]
struct Tracked {
    bearer: Bearer,
    stored: Option<String>,
    in_force: Option<Grant>,
}

pub struct Client {
    name: Name,
    pub exchange: Exchange,
    bearers: BTreeMap<Name, Tracked>,
    unstored: BTreeMap<Name, Option<String>>,
    opened: Nanos,
    next_heartbeat: Nanos,
    /// Until the first heartbeats on a connection are over, the BM-SC may have restarted.
    is_greeting: bool,
    /// Why one of the last round of heartbeats failed, and one of the round that is under way.
    pub heartbeat_problem: Option<String>,
    new_heartbeat_problem: Option<String>,
}

impl Client {
    /// Times are since 1970. `restart_counter` is this node's own.
    pub fn new(
        name: Name,
        config: Arc<Mb2cConfig>,
        restart_counter: u32,
        now: Nanos,
        seed: u64,
    ) -> Self {
        Self {
            name,
            exchange: Exchange::new(config, restart_counter, now, seed),
            bearers: BTreeMap::new(),
            unstored: BTreeMap::new(),
            opened: 0,
            next_heartbeat: 0,
            is_greeting: false,
            heartbeat_problem: None,
            new_heartbeat_problem: None,
        }
    }

    /// Takes what an earlier run stored for a bearer, and gives the grant to start with.
    pub fn resume(
        &mut self,
        now: Nanos,
        name: Name,
        stored: String,
    ) -> serde_json::Result<Option<Grant>> {
        let bearer = Bearer::resumed(serde_json::from_str(&stored)?, now);
        let in_force = living_grant(&bearer, now);
        let tracked = Tracked { bearer, stored: Some(stored), in_force: in_force.clone() };
        self.bearers.insert(name, tracked);
        Ok(in_force)
    }

    pub fn want(&mut self, bearer: Name, wanted: Option<BearerRequest>) {
        self.bearers.entry(bearer).or_default().bearer.want(wanted);
    }

    /// Those that it lacks are no longer wanted.
    pub fn want_only(&mut self, wanted: BTreeMap<Name, BearerRequest>) {
        let others = self.bearers.iter_mut().filter(|(name, _)| !wanted.contains_key(*name));
        others.for_each(|(_, tracked)| tracked.bearer.want(None));
        wanted.into_iter().for_each(|(name, request)| self.want(name, Some(request)));
    }

    pub fn tmgis_held(&self) -> usize {
        self.bearers.values().map(|tracked| tracked.bearer.leases.len()).sum()
    }

    /// Takes in what has happened, and has the sidecar follow. It asks for nothing.
    pub fn catch_up(&mut self, now: Nanos, sidecar: &mut impl Sidecar) {
        while let Some(news) = self.exchange.news.pop_front() {
            self.take(now, news);
        }
        self.each(|bearer| bearer.tidy(now));
        while self.bearers.values().any(|tracked| tracked.bearer.is_changed) {
            // A bearer that cannot be stored is still better on the air.
            let _ = self.store(sidecar);
            self.put_in_force(now, sidecar);
        }
        self.bearers.retain(|_, tracked| !tracked.bearer.is_finished());
    }

    /// The same, and then it asks for what is due. Call it after any input, and every 100 ms.
    pub fn act(&mut self, now: Nanos, sidecar: &mut impl Sidecar) {
        self.catch_up(now, sidecar);
        self.beat(now);
        let (room, mut actions) = (self.exchange.room(), Vec::new());
        for only_renewal in [true, false].into_iter().filter(|_| !self.is_greeting) {
            for (name, Tracked { bearer, .. }) in &mut self.bearers {
                let due = std::iter::from_fn(|| bearer.next_action(now, only_renewal));
                actions.extend(due.take(room - actions.len()).map(|due| (name.clone(), due)));
            }
        }
        let stored = self.store(sidecar);
        for (bearer, (action, host)) in actions {
            match (&stored, &action) {
                (Err(problem), Action::Activate(..)) => {
                    let failure = Failure::new("storage", problem, Effect::None);
                    let answer = Answer::failed(action, now, host, failure);
                    self.exchange.news.push_back(News::Answer(Some(bearer), answer));
                }
                _ => self.exchange.ask(now, Some(bearer), action, host),
            }
        }
    }

    fn each(&mut self, change: impl Fn(&mut Bearer)) {
        self.bearers.values_mut().for_each(|tracked| change(&mut tracked.bearer));
    }

    fn take(&mut self, now: Nanos, news: News) {
        match news {
            News::Opened => {
                (self.opened, self.next_heartbeat, self.is_greeting) = (now, now, true);
                self.each(|bearer| bearer.doubt());
                self.each(|bearer| bearer.stop_waiting(now));
            }
            News::Answer(bearer, answer) => self.take_answer(now, bearer, answer),
            News::Notification(it) => self.each(|bearer| bearer.take_notification(now, &it)),
            News::RestartCounter(host, counter) => {
                self.each(|bearer| bearer.take_restart_counter(now, &host, counter))
            }
        }
    }

    fn take_answer(&mut self, now: Nanos, bearer: Option<Name>, answer: Answer) {
        let undelivered =
            answer.outcome.as_ref().err().filter(|it| it.effect == Effect::Undelivered);
        self.each(|bearer| bearer.take_delivery(now, &answer.host, undelivered));
        if undelivered.is_some() {
            self.next_heartbeat = self.next_heartbeat.min(now + HEARTBEAT_IN_DOUBT);
        }
        match (&answer.action, &answer.outcome) {
            // It names no BM-SC, so this peer leads to none.
            (Action::Allocate, _) if undelivered.is_some() => {
                let is_settled = answer.asked >= self.opened && now >= self.opened + LEAST_STAY;
                if is_settled && self.exchange.config.peer.len() > 1 {
                    self.exchange.disconnect(now);
                }
            }
            // A BM-SC without a Restart-Counter shows its restart by giving a TMGI again.
            (Action::Allocate, Ok(Success::Tmgi { tmgi, .. })) => self.each(|bearer| {
                if let Some(at) = bearer.leases.iter().position(|lease| lease.tmgi == *tmgi) {
                    bearer.lose_tmgi(now, at, "lost", "the BM-SC has given its TMGI out again");
                }
            }),
            _ => {}
        }
        match bearer {
            Some(name) => self.bearers.entry(name).or_default().bearer.take_answer(now, answer),
            None => {
                self.is_greeting &= answer.asked < self.opened || self.is_beating();
                let failure = answer.outcome.err();
                let problem =
                    failure.map(|it| format!("{} failed: {}", answer.action.name(), it.words));
                self.new_heartbeat_problem = self.new_heartbeat_problem.take().or(problem);
                if !self.is_beating() {
                    let old = std::mem::replace(
                        &mut self.heartbeat_problem,
                        self.new_heartbeat_problem.take(),
                    );
                    if old.is_some() && self.heartbeat_problem.is_none() {
                        self.each(|bearer| bearer.stop_waiting(now));
                    }
                }
            }
        }
    }

    fn is_beating(&self) -> bool {
        let is_unread = |news: &News| matches!(news, News::Answer(None, _));
        self.exchange.pending().any(|action| matches!(action, Action::Heartbeat))
            || self.exchange.news.iter().any(is_unread)
    }

    /// To each BM-SC of which something is held, or else to any.
    fn beat(&mut self, now: Nanos) {
        if self.is_beating() || !self.exchange.is_open() || now < self.next_heartbeat {
            return;
        }
        let leases = self.bearers.values().flat_map(|tracked| &tracked.bearer.leases);
        let mut hosts: BTreeSet<_> = leases.map(|lease| Some(lease.host.clone())).collect();
        hosts.extend(hosts.is_empty().then_some(None));
        hosts.into_iter().for_each(|host| self.exchange.ask(now, None, Action::Heartbeat, host));
        self.next_heartbeat = now + Nanos::from(self.exchange.config.heartbeat_s) * SECOND;
    }

    fn store(&mut self, sidecar: &mut impl Sidecar) -> Result<(), String> {
        for (name, tracked) in self.bearers.iter_mut().filter(|it| it.1.bearer.is_changed) {
            let json = to_json(&tracked.bearer.leases);
            if json != tracked.stored {
                tracked.stored.clone_from(&json);
                self.unstored.insert(name.clone(), json);
            }
        }
        if !self.unstored.is_empty() {
            sidecar.store(&self.unstored)?;
            self.unstored.clear();
        }
        Ok(())
    }

    /// What has ended goes first, since a new bearer may have got its tunnel.
    fn put_in_force(&mut self, now: Nanos, sidecar: &mut impl Sidecar) {
        for (name, Tracked { bearer, in_force, .. }) in &mut self.bearers {
            if bearer.is_changed && bearer.grant() != in_force.as_ref() {
                // A change of areas or priority needs nothing that could be lacking.
                let _ = sidecar.put_in_force(name, bearer.grant());
                *in_force = bearer.grant().cloned();
            }
        }
        let mut has_clashed = false;
        for (name, Tracked { bearer, in_force, .. }) in &mut self.bearers {
            if !std::mem::take(&mut bearer.is_changed) {
                continue;
            }
            let events = std::mem::take(&mut bearer.events);
            let Some(offer) = bearer.offer() else {
                sidecar.show(name, bearer.status(&self.name), events);
                continue;
            };
            let taken = sidecar.put_in_force(name, Some(offer));
            has_clashed |= taken.is_err();
            bearer.events = events;
            bearer.settle_offer(now, taken);
            bearer.tidy(now);
            *in_force = bearer.grant().cloned();
        }
        // Perhaps the other bearer with that tunnel has ended unnoticed.
        if has_clashed {
            self.each(|bearer| bearer.doubt());
        }
    }
}

fn living_grant(bearer: &Bearer, now: Nanos) -> Option<Grant> {
    let is_alive = |grant: &&Grant| {
        bearer.leases.iter().any(|lease| lease.tmgi == grant.tmgi && !lease.is_over(now))
    };
    bearer.grant().filter(is_alive).cloned()
}

/// The grant that [`Client::resume`] would give for a bearer's stored leases.
pub fn stored_grant(stored: &str, now: Nanos) -> serde_json::Result<Option<Grant>> {
    Ok(living_grant(&Bearer::resumed(serde_json::from_str(stored)?, now), now))
}

fn to_json(leases: &[Lease]) -> Option<String> {
    (!leases.is_empty()).then(|| serde_json::to_string(leases).expect("a lease has no maps"))
}
