//! Tests of the client against the simple MB-SMF, on a virtual clock. `activation::tests` has those
//! that also run for MB2-C, and `scripts/checks` tests the client against an independent MB-SMF.

mod notifications;
mod peers;
mod sessions;
pub(crate) mod simulation;
