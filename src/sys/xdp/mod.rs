//! AF_XDP. The `filter` is an XDP program in the driver, which redirects selected datagrams to a `queue`. The program
//! is assembled at run time, so that the build needs no BPF compiler. The `counting_filter` is the benchmark's program.

mod assembler;
mod counting_filter;
mod filter;
mod filter_program;
mod link;
mod loader;
mod object_file;
mod queue;
mod xdp_code;

pub(crate) use counting_filter::CountingFilter;
pub(crate) use filter::Filter;
pub(crate) use link::Link;
pub(crate) use queue::{DropCounter, MAX_FRAME_LEN, Queue, QueueOptions};
pub(crate) use xdp_code::arrival_of;
