//! The input and result types that the call stage and the area stage share.

use super::DropReason;
use crate::subchannel::State;
use crate::wire::floor::{Floor, FloorKind};
use crate::wire::rtp::Rtp;

/// `Ok` if a packet was forwarded to at least one destination, or else why it was dropped.
pub(super) type Verdict = Result<(), DropReason>;

/// Adds the result for one more of a datagram's messages or destinations to the result so far. The
/// datagram counts as forwarded if any of them succeeded, and otherwise counts under the first drop
/// reason.
pub(super) fn combine(so_far: Option<Verdict>, next: Verdict) -> Option<Verdict> {
    match so_far {
        Some(earlier) if next.is_err() => Some(earlier),
        _ => Some(next),
    }
}

/// A parsed RTP packet, or one parsed floor message.
#[derive(Clone, Copy)]
pub(crate) enum Input<'a> {
    Media(Rtp<'a>),
    Floor(Floor<'a>),
}

/// Returns `Ok` if a conversation in `state` forwards `input` on its bearer
/// (TS 24.380 clause 10.2). A packet that has no procedure in that state is discarded
/// (TS 24.380 clause 10.2.1).
#[inline]
pub(super) fn verdict_in(state: State, input: Input) -> Verdict {
    match (state, input) {
        (_, Input::Floor(Floor { kind: FloorKind::Request, .. })) => Err(DropReason::FloorRequest),
        (State::Active, _) => Ok(()),
        (State::Waiting | State::Held, _) => Err(DropReason::NoSubchannel),
        (State::Idle | State::Unmapping, _) => Err(DropReason::NoProcedure),
    }
}
