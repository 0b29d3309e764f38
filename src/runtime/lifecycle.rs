//! The lifecycle state machine of a process. It alone decides whether the process may send, store and accept changes.
//!
//! The state machine does no I/O. The control thread passes events in, and carries out the returned actions.
//!
//! The *active* instance is the one that has its ports open and sends packets. Its workers send under a *fencing
//! token*, which is the number of the election that it won. A *take-over* is an in-service upgrade, in which the old
//! process *hands over* and the new process *takes over*.

use crate::cluster::FencingToken;
use std::time::{Duration, Instant};

/// How long an instance that has resigned stays out of the election, so that another instance can win.
pub(super) const SUCCESSOR_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum State {
    /// A sidecar that is not in a cluster is loading its state.
    Starting,
    /// The instance applies the state that the active instance stores in etcd. Its workers already have the calls, but
    /// the calls' ports are closed.
    Standby {
        /// If the instance has just resigned, the time from which it may campaign in the election again.
        campaigns_from: Option<Instant>,
    },
    /// The instance is becoming active: it reserves SRTP indexes, recovers the conversations and opens the ports.
    BecomingActive(FencingToken),
    Active(FencingToken),
    /// A new process is preparing to take over from this one. There is a token if this process is active.
    HandingOver(Option<FencingToken>),
    /// This process is preparing to take over from an old process.
    TakingOver {
        /// Whether the old process is the active instance, rather than a standby.
        is_active: bool,
    },
    /// A new process has taken over from this one.
    Replaced,
    Stopped,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Event {
    /// The state stored in etcd or the instances' roles may have changed. This event also occurs periodically.
    ClusterNotified,
    Elected(FencingToken),
    BecameActive,
    CouldNotBecomeActive,
    /// This process has lost the leadership: its fencing token is no longer valid.
    Deposed,
    /// The text becomes the `detail` of the `role_changed` event.
    StepDown(&'static str),
    /// Another instance has been elected since this one resigned.
    SuccessorElected,
    HandOverBegun,
    HandOverFailed {
        is_deposed: bool,
    },
    HandOverCommitted,
    /// This process has committed a take-over. The value is the old process's token, if the old process was active.
    TakeOverCommitted(Option<FencingToken>),
    Stop,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Action {
    /// Tries to win the election, which may lead to [`Event::Elected`].
    Campaign,
    /// Applies the changes that the active instance has stored in etcd.
    FollowRows,
    /// Starts sending, which leads to [`Event::BecameActive`] or [`Event::CouldNotBecomeActive`].
    BecomeActive(FencingToken),
    /// Makes the new role known to the cluster and to API clients.
    AnnounceActive,
    /// Closes the connections to BM-SCs and MB-SMFs. The bearers stay active.
    StopLinks,
    /// Sends the packets that have already arrived, stops sending, and stores what the next active instance needs.
    StopSending,
    Resign,
    /// Closes the ports and forgets the conversations. The text becomes the `detail` of the `role_changed` event.
    StandBy(&'static str),
    /// Lets the workers continue after they were paused for a take-over.
    ResumeSending(FencingToken),
    /// Reopens the store, which was lent to a new process whose take-over has failed.
    ReclaimStore,
    /// Stores the changes that a new process could not store while it was preparing.
    CompleteTakeOver,
    /// Resumes managing the sockets. An active process also resumes the conversation log and the links.
    ResumeUpkeep,
    ShutDown {
        /// Whether this process was the active instance when it was told to stop.
        is_active: bool,
    },
}

pub(super) struct Lifecycle {
    state: State,
    is_in_cluster: bool,
}

impl State {
    pub const STANDBY: Self = Self::Standby { campaigns_from: None };

    /// Returns the fencing token that the workers have, or are being given.
    pub fn token(self) -> Option<FencingToken> {
        match self {
            Self::BecomingActive(token) | Self::Active(token) | Self::HandingOver(Some(token)) => {
                Some(token)
            }
            _ => None,
        }
    }

    pub fn is_active(self) -> bool {
        matches!(self, Self::Active(_) | Self::HandingOver(Some(_)))
    }

    pub fn may_store(self) -> bool {
        matches!(self, Self::Starting | Self::BecomingActive(_) | Self::Active(_))
    }

    /// Whether the calls' ports should be open in this state.
    pub fn has_open_ports(self) -> bool {
        self.token().is_some() || self == Self::TakingOver { is_active: true }
    }

    /// Returns false during a take-over from an active process. The old process is still publishing events then, and
    /// the two processes would assign the same event IDs.
    pub fn may_publish_events(self) -> bool {
        self != Self::TakingOver { is_active: true }
    }

    /// Whether the control thread should keep taking jobs in this state.
    pub fn is_running(self) -> bool {
        matches!(self, Self::Standby { .. } | Self::Active(_))
    }
}

impl Lifecycle {
    /// `is_old_process_active` is `None` for a normal start, and `Some` in a take-over.
    pub fn new(is_in_cluster: bool, is_old_process_active: Option<bool>) -> Self {
        let state = match is_old_process_active {
            Some(is_active) => State::TakingOver { is_active },
            None if is_in_cluster => State::STANDBY,
            None => State::Starting,
        };
        Self { state, is_in_cluster }
    }

    pub fn state(&self) -> State {
        self.state
    }

    /// Makes the transition for `event`, and returns the actions to carry out. An event that does not apply to the
    /// current state changes nothing.
    pub fn handle(&mut self, event: Event, now: Instant) -> Vec<Action> {
        use Action::*;
        const DEPOSED: &str = "etcd no longer names this instance as the active one";
        let resigned = State::Standby { campaigns_from: Some(now + SUCCESSOR_TIMEOUT) };
        let (state, actions) = match (self.state, event) {
            (State::Standby { campaigns_from: Some(from) }, Event::ClusterNotified)
                if now < from =>
            {
                (self.state, vec![FollowRows])
            }
            (State::Standby { .. }, Event::ClusterNotified) => {
                (State::STANDBY, vec![Campaign, FollowRows])
            }
            (State::Standby { .. }, Event::SuccessorElected) => (State::STANDBY, vec![]),
            (State::Starting | State::Standby { .. }, Event::Elected(token)) => {
                (State::BecomingActive(token), vec![BecomeActive(token)])
            }
            (State::BecomingActive(token), Event::BecameActive) => {
                (State::Active(token), vec![AnnounceActive])
            }
            (State::BecomingActive(_), Event::CouldNotBecomeActive) if self.is_in_cluster => {
                let why = "this instance was elected, but could not start sending";
                (resigned, vec![StopLinks, Resign, StandBy(why)])
            }
            (State::BecomingActive(_), Event::CouldNotBecomeActive) => (State::Stopped, vec![]),
            (State::Active(_), Event::Deposed) => {
                (State::STANDBY, vec![StopLinks, StandBy(DEPOSED)])
            }
            // The links close first, while calls continue, because the next active instance can open its own
            // links only after that.
            (State::Active(_), Event::StepDown(why)) if self.is_in_cluster => {
                (resigned, vec![StopLinks, StopSending, Resign, StandBy(why)])
            }
            (State::Active(_) | State::Standby { .. }, Event::HandOverBegun) => {
                (State::HandingOver(self.state.token()), vec![StopLinks])
            }
            (State::HandingOver(Some(_)), Event::HandOverFailed { is_deposed: true }) => {
                (State::STANDBY, vec![ReclaimStore, StandBy(DEPOSED)])
            }
            (State::HandingOver(Some(token)), Event::HandOverFailed { .. }) => {
                (State::Active(token), vec![ResumeSending(token), ReclaimStore, ResumeUpkeep])
            }
            (State::HandingOver(None), Event::HandOverFailed { .. }) => {
                (State::STANDBY, vec![ReclaimStore, ResumeUpkeep])
            }
            (State::HandingOver(_), Event::HandOverCommitted) => (State::Replaced, vec![]),
            (State::TakingOver { .. }, Event::TakeOverCommitted(Some(token))) => {
                (State::Active(token), vec![ResumeSending(token), CompleteTakeOver, ResumeUpkeep])
            }
            (State::TakingOver { .. }, Event::TakeOverCommitted(None)) => {
                (State::STANDBY, vec![ResumeUpkeep])
            }
            (State::Active(_) | State::Standby { .. }, Event::Stop) => {
                (State::Stopped, vec![ShutDown { is_active: self.state.is_active() }])
            }
            _ => (self.state, vec![]),
        };
        self.state = state;
        actions
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Explores every state that any sequence of events can reach.
    #[test]
    fn a_process_starts_sending_only_after_an_election_or_a_take_over() {
        let (token, now) = (FencingToken::STANDALONE, crate::threads::now());
        let events = [
            Event::ClusterNotified,
            Event::Elected(token),
            Event::BecameActive,
            Event::CouldNotBecomeActive,
            Event::Deposed,
            Event::StepDown(""),
            Event::SuccessorElected,
            Event::HandOverBegun,
            Event::HandOverFailed { is_deposed: false },
            Event::HandOverFailed { is_deposed: true },
            Event::HandOverCommitted,
            Event::TakeOverCommitted(None),
            Event::TakeOverCommitted(Some(token)),
            Event::Stop,
        ];
        // A normal start, a take-over from a standby, and a take-over from an active process.
        let is_in_cluster = true;
        let starts =
            [None, Some(false), Some(true)].map(|start| Lifecycle::new(is_in_cluster, start).state);
        let mut states = Vec::from(starts);
        let mut explored = 0;
        while let Some(&state) = states.get(explored) {
            explored += 1;
            for event in events {
                let mut lifecycle = Lifecycle { state, is_in_cluster: true };
                let actions = lifecycle.handle(event, now);
                let next = lifecycle.state;
                let grants_token =
                    matches!(event, Event::Elected(_) | Event::TakeOverCommitted(Some(_)));
                assert!(
                    grants_token || state.token().is_some() || next.token().is_none(),
                    "{state:?}"
                );
                let starts_sending = |action: &Action| {
                    matches!(action, Action::BecomeActive(_) | Action::ResumeSending(_))
                };
                assert!(
                    next.token().is_some() || !actions.iter().any(starts_sending),
                    "{state:?} {event:?}"
                );
                if matches!(state, State::Replaced | State::Stopped) {
                    assert_eq!((next, actions), (state, vec![]));
                }
                if !states.contains(&next) {
                    states.push(next);
                }
            }
        }
        assert_eq!(states.len(), 10);
    }

    #[test]
    fn an_instance_does_not_campaign_for_one_second_after_stepping_down() {
        let now = crate::threads::now();
        let state = State::Active(FencingToken::STANDALONE);
        let mut lifecycle = Lifecycle { state, is_in_cluster: true };
        let on_step_down = lifecycle.handle(Event::StepDown(""), now);
        assert!(on_step_down.contains(&Action::Resign));
        let at_once = lifecycle.handle(Event::ClusterNotified, now);
        assert_eq!(at_once, [Action::FollowRows]);
        let later = lifecycle.handle(Event::ClusterNotified, now + SUCCESSOR_TIMEOUT);
        assert_eq!(later, [Action::Campaign, Action::FollowRows]);
    }
}
