//! AF_XDP. The `filter` is a program in the driver, which turns chosen datagrams aside into a
//! `queue`. It is put together at run time, so that building takes no compiler for BPF. The
//! `sieve` is the benchmark's program.

mod assembler;
mod filter;
mod filter_program;
mod link;
mod loader;
mod object_file;
mod queue;
mod sieve;
mod xdp_code;

pub(crate) use filter::Filter;
pub(crate) use link::Link;
pub(crate) use queue::{DropCounter, LONGEST_FRAME, Queue, QueueOptions};
pub(crate) use sieve::Sieve;
pub(crate) use xdp_code::arrival_of;
