//! Keeps bearers active, whichever protocol requests them. This module does no I/O.
//!
//! A [`Keeper`] compares the configured bearers with the leases (allocated TMGIs) that it holds.
//! The module `bearer` chooses the next [`Action`] that brings a bearer closer to its
//! configuration. The modules `mb2c` and `mbsmf` of the crate send those actions to a BM-SC or an
//! MB-SMF, and return an [`Answer`] for each.

mod action;
mod backoff;
mod bearer;
mod failure;
mod keeper;
mod lease;
mod next_action;
mod simple_peer;
mod subscription;
mod term;

pub(crate) use action::{
    Action, Answer, BearerId, CorrelationId, Modification, Notification, Success,
};
pub(crate) use failure::{Effect, Failure};
pub(crate) use keeper::{Keeper, Sidecar, StartedAction, stored_grant};
pub(crate) use lease::{Lease, Ownership, Resumption};
pub(crate) use simple_peer::{ServiceArea, Tunnels, next_unused_tmgi};

#[cfg(fuzzing)]
pub(crate) mod fuzzing;
#[cfg(any(test, fuzzing))]
pub(crate) mod sample;
#[cfg(test)]
pub(crate) mod tests;
