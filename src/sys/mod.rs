//! The system calls that the standard library lacks. All `unsafe` code is here.
#![allow(unsafe_code)]

mod icmp;
mod process;
mod receive;
mod send;
mod socket;

pub(crate) use icmp::{IcmpError, take_icmp_errors};
pub(crate) use process::{
    forbid_core_dumps, open_file_limit, open_files, raise_open_file_limit, release_free_memory,
    sharpen_sleep, unix_time,
};
pub(crate) use receive::{ReceiveBatch, Received};
pub(crate) use send::SendBatch;
pub(crate) use socket::{
    bind_plain_receiver, bind_receiver, bind_sender, enlarge_send_buffer, kernel_drops,
    open_sender, supports_gso,
};
