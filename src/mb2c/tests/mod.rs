//! The client against the simple BM-SC, on a virtual clock. `scripts/checks/test_mb2c.py` has it
//! against other implementations.

mod connection;
mod faults;
mod leases;
mod world;
