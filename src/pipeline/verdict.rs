//! What the stages pass on, and what they answer.

use super::DropReason;
use crate::subchannel::State;
use crate::wire::floor::{Floor, FloorKind};
use crate::wire::rtp::Rtp;

/// Whether a packet went anywhere.
pub(super) type Verdict = Result<(), DropReason>;

/// A datagram counts as forwarded if any part of it went anywhere, else under its first reason.
pub(super) fn combine(first: Option<Verdict>, next: Verdict) -> Option<Verdict> {
    Some(first.map_or(next, |first| first.or(next.or(first))))
}

#[derive(Clone, Copy)]
pub(crate) enum Input<'a> {
    Media(Rtp<'a>),
    Floor(Floor<'a>),
}

/// For a packet whose conversation is in this state.
#[inline]
pub(super) fn verdict_in(state: State, input: Input) -> Verdict {
    match (state, input) {
        (_, Input::Floor(Floor { kind: FloorKind::Request, .. })) => Err(DropReason::FloorRequest),
        (State::Active, _) => Ok(()),
        (State::Waiting | State::Held, _) => Err(DropReason::NoSubchannel),
        (State::Idle | State::Unmapping, _) => Err(DropReason::NoProcedure),
    }
}
