//! AF_XDP. The `filter` is a program in the driver, which turns chosen datagrams aside into a
//! `queue`. It is put together at run time, so that building takes no compiler for BPF.

mod assembler;
mod filter;
mod object_file;
mod program;
mod queue;

pub(crate) use filter::Filter;
pub(crate) use program::arrival_of;
pub(crate) use queue::{DropCounter, LONGEST_FRAME, Queue};
