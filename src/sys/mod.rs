//! The system calls that the standard library lacks. All `unsafe` code is here.
#![allow(unsafe_code)]

#[cfg(test)]
pub(crate) mod coroutine;
pub(crate) mod descriptors;
mod ethtool;
mod icmp;
mod netlink;
mod process;
mod receive;
mod reuseport;
mod send;
mod socket;
mod uring;
pub(crate) mod xdp;

pub(crate) use ethtool::{
    Offload, VlanStripping, queue_counts, receive_ring_size, set_offload, turn_off_vlan_stripping,
    vlan_stripping,
};
pub(crate) use icmp::{IcmpError, take_icmp_errors};
pub(crate) use netlink::{Netlink, NetworkChange, NetworkChanges, has_ipsec_policy, mac_of};
pub(crate) use process::{
    forbid_core_dumps, grow_descriptor_table, lower_thread_priority, open_file_limit, open_files,
    raise_open_file_limit, reduce_timer_slack, release_free_memory, set_realtime_priority,
    unix_time, unix_time_at_boot, wait_for_packets_in_flight,
};
pub(crate) use receive::{ReceiveBatch, Received};
pub(crate) use reuseport::{Steering, bind_additional_receiver, steer};
pub(crate) use send::SendBatch;
pub(crate) use socket::{
    LISTEN_BACKLOG, allow_nonlocal_bind, bind_plain_receiver, bind_receiver, bind_sender,
    enlarge_send_buffer, for_tokio, kernel_drops, listen_on_tcp, open_sender, path_limits,
    probe_bind, queued_bytes, report_errors, supports_gso,
};
pub(crate) use uring::{Completion, ReceiveRing};
