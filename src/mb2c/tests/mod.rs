//! Tests of the client against the simple BM-SC, on a virtual clock. `scripts/checks/test_mb2c.py`
//! tests the client against other Diameter implementations.

mod agents;
mod connection;
mod leases;
mod resumption;
pub(crate) mod simulation;
