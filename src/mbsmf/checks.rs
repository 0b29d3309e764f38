//! Decides when to check that the sessions still exist.
//!
//! Unlike MB2-C, these APIs have no heartbeat and no Restart-Counter. So the client regularly checks
//! one session at each host, and checks them all when it has a reason to suspect a loss.

use crate::activation::{Action, Answer, Effect, Keeper};
use crate::clock::{Nanos, SECOND};
use crate::config::Name;
use std::collections::{BTreeMap, BTreeSet};

/// After an undelivered request, the next heartbeat is due within this time.
const HEARTBEAT_AFTER_UNDELIVERED: Nanos = 2 * SECOND;
/// If no request reaches a host for this long, notifications from it may have been lost too. One slow
/// answer among many does not count, or a busy MB-SMF would be given ever more checks.
const MIN_OUTAGE: Nanos = 3 * SECOND;

#[derive(Default)]
pub struct Checks {
    next_heartbeat: Nanos,
    /// The number of heartbeats so far. It chooses the session that the next one checks.
    heartbeats: usize,
    /// The hosts that refused the last check. A heartbeat there also confirms the TMGI, which at least
    /// reveals a restart.
    hosts_without_checks: BTreeSet<Name>,
    /// Whether a session has been found to be lost, so that the others must be checked.
    suspects_losses: bool,
    /// When a suspicion may next lead to a check of all sessions.
    next_search_for_losses: Nanos,
    /// Since when each host has not answered, although it is connected.
    pub unanswered_since: BTreeMap<Name, Nanos>,
}

impl Checks {
    pub fn bring_heartbeat_forward(&mut self, latest: Nanos) {
        self.next_heartbeat = self.next_heartbeat.min(latest);
    }

    /// Marks the leases that are due for a check. `interval` is the time between heartbeats.
    pub fn schedule(&mut self, now: Nanos, interval: Nanos, keeper: &mut Keeper) {
        if self.suspects_losses && now >= self.next_search_for_losses {
            self.suspects_losses = false;
            self.next_search_for_losses = now + interval;
            for lease in keeper.leases_mut() {
                lease.needs_check = true;
                lease.is_tmgi_in_doubt = true;
            }
        }
        if now < self.next_heartbeat {
            return;
        }
        self.next_heartbeat = now + interval;
        self.heartbeats += 1;
        // A host that holds no TMGI may never be asked again, so it could not show that it has recovered.
        self.unanswered_since.retain(|host, since| {
            now < *since + interval || keeper.leases().any(|lease| lease.host == *host)
        });
        let mut leases_by_host = BTreeMap::<_, Vec<_>>::new();
        for lease in keeper.leases_mut().filter(|lease| lease.is_active()) {
            leases_by_host.entry(lease.host.clone()).or_default().push(lease);
        }
        for (host, leases) in &mut leases_by_host {
            let index = self.heartbeats % leases.len();
            leases[index].needs_check = true;
            leases[index].is_tmgi_in_doubt |= self.hosts_without_checks.contains(host);
        }
    }

    /// Draws conclusions from an answer, and returns whether the answer ends an outage of its host.
    pub fn learn_from(&mut self, now: Nanos, answer: &Answer, keeper: &mut Keeper) -> bool {
        let Answer { action, host, outcome, .. } = answer;
        match (action, outcome.as_ref().err().map(|failure| failure.effect)) {
            (_, Some(Effect::Undelivered)) => {
                self.unanswered_since.entry(host.clone()).or_insert(now);
                self.bring_heartbeat_forward(now + HEARTBEAT_AFTER_UNDELIVERED);
                // Behind a NEF or a proxy, this may be the only sign that the MB-SMF has restarted.
                for lease in keeper.leases_mut().filter(|lease| lease.host == *host) {
                    lease.is_tmgi_in_doubt = true;
                }
                return false;
            }
            (Action::Check(..), None) => {
                self.hosts_without_checks.remove(host);
            }
            (Action::Check(..), Some(Effect::Unmodifiable)) => {
                self.hosts_without_checks.insert(host.clone());
            }
            (Action::Deactivate(_) | Action::Deallocate(_), _) => {}
            (_, Some(Effect::BearerGone | Effect::TmgiGone)) => self.suspects_losses = true,
            _ => {}
        }
        self.unanswered_since.remove(host).is_some_and(|since| now >= since + MIN_OUTAGE)
    }
}
