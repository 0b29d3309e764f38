//! Attaches the XDP filter to an interface and opens an AF_XDP socket for each queue, or explains why that fails.

use super::messages::WorkerQueues;
use crate::config::XdpMode;
use crate::sys::xdp::{DropCounter, Filter, Link, Queue, QueueOptions};
use crate::sys::{self, Netlink};
use anyhow::{Result, anyhow};
use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;

/// The number of receive frames that are divided among one worker's queues. They hold 40 ms of traffic from 8,000
/// calls.
const FRAMES_PER_WORKER: u32 = 16_384;
const MIN_FRAMES_PER_QUEUE: u32 = 2048;
const FRAMES_TO_SEND: u32 = 4096;

const PRIVILEGES_ADVICE: &str = "grant CAP_BPF, CAP_NET_ADMIN, CAP_NET_RAW and CAP_IPC_LOCK, and CAP_PERFMON before \
    Linux 6.6, and allow the system call bpf and the address family AF_XDP";

pub(super) struct Attachment {
    pub filter: Filter,
    pub is_zero_copy: bool,
    drop_counters: Vec<DropCounter>,
}

impl Attachment {
    /// Attaches a filter that has no ports yet. Also returns the queues of each worker. `name` and `interface` are the
    /// interface's name and index.
    pub fn new(
        name: &str,
        interface: u32,
        mode: XdpMode,
        workers: usize,
        inherited: Option<Link>,
    ) -> Result<(Self, Vec<WorkerQueues>)> {
        let (queues, transmit_queues) = sys::queue_counts(name);
        let mut filter =
            Filter::load(queues).map_err(|error| explain("cannot load the XDP program", &error))?;
        let mut by_worker: Vec<_> = (0..workers as u32)
            .map(|worker| WorkerQueues {
                queues: Vec::new(),
                can_send: worker < queues.min(transmit_queues),
            })
            .collect();
        let forces_copy = mode == XdpMode::Copy;
        let card_ring_size = if forces_copy { 0 } else { sys::receive_ring_size(name) };
        let to_receive = frames_to_receive(queues.div_ceil(workers as u32), card_ring_size);
        let mut drop_counters = Vec::new();
        let mut is_zero_copy = true;
        for number in 0..queues {
            // A worker sends only on its first queue. Its other queues get the smallest possible transmit ring.
            let to_send = if (number as usize) < workers { FRAMES_TO_SEND } else { 1 };
            let options = QueueOptions { to_receive, to_send, forces_copy };
            let queue = Queue::bind(interface, number, options).map_err(|error| {
                explain(&format!("cannot open an AF_XDP socket on queue {number}"), &error.into())
            })?;
            filter.program.set_queue(number, Some(queue.descriptor()))?;
            drop_counters.push(queue.drop_counter()?);
            is_zero_copy &= queue.is_zero_copy();
            by_worker[number as usize % workers].queues.push(queue);
        }
        filter
            .program
            .attach(interface, inherited)
            .map_err(|error| explain("cannot attach the XDP program", &error))?;
        Ok((Self { filter, is_zero_copy, drop_counters }, by_worker))
    }

    /// Sets whether the XDP program redirects frames to the queues, or passes all of them to the network stack.
    pub fn set_redirecting(&mut self, redirects: bool) -> Result<()> {
        for (number, counter) in (0..).zip(&self.drop_counters) {
            // Each drop counter holds a descriptor of its queue's socket.
            let socket = redirects.then(|| counter.descriptor());
            self.filter.program.set_queue(number, socket)?;
        }
        Ok(())
    }

    pub fn queue_count(&self) -> usize {
        self.drop_counters.len()
    }

    /// Returns how many frames the kernel dropped because their queue was full.
    pub fn dropped(&self) -> u64 {
        self.drop_counters.iter().map(DropCounter::dropped).sum()
    }

    /// Returns how often the driver found no free frame to receive into.
    pub fn fill_ring_empty(&self) -> u64 {
        self.drop_counters.iter().map(DropCounter::fill_ring_empty).sum()
    }
}

/// Returns the number of receive frames for one queue. In zero-copy mode the network card fills its own ring from these
/// frames. The queue needs as many again for frames that wait to be read, or the card could never refill its ring.
fn frames_to_receive(queues_per_worker: u32, card_ring_size: u32) -> u32 {
    let share = FRAMES_PER_WORKER / queues_per_worker.next_power_of_two();
    share.max(MIN_FRAMES_PER_QUEUE).max((2 * card_ring_size).next_power_of_two())
}

/// Makes a short error that names the failed step and a remedy. The loader's own message may contain pages of the BPF
/// verifier's log.
fn explain(step: &str, error: &anyhow::Error) -> anyhow::Error {
    let Some(cause) = error.chain().find_map(|cause| cause.downcast_ref::<io::Error>()) else {
        return anyhow!("{step}: {error}");
    };
    let remedy = match cause.raw_os_error() {
        Some(libc::EPERM | libc::EACCES | libc::EAFNOSUPPORT | libc::ENOSYS) => PRIVILEGES_ADVICE,
        Some(libc::ENOBUFS | libc::ENOMEM) => {
            "grant CAP_IPC_LOCK, or raise the limit on locked memory to at least 40 MiB for each worker"
        }
        Some(libc::EBUSY | libc::EEXIST) => {
            "stop the other user of XDP on this interface, perhaps another mb2u"
        }
        Some(libc::EMFILE) => "raise the hard limit on open files",
        _ => {
            "the driver may need a smaller MTU, fewer queues or LRO turned off; check dmesg for its reason"
        }
    };
    anyhow!("{step}: {cause}; {remedy}")
}

/// Returns the addresses for which the host accepts a datagram that arrives on this interface.
pub(super) fn host_addresses(
    netlink: &mut Netlink,
    interface: u32,
) -> io::Result<BTreeSet<IpAddr>> {
    let request = RouteNetlinkMessage::GetAddress(AddressMessage::default());
    let address_in = |answer| {
        let RouteNetlinkMessage::NewAddress(AddressMessage { header, attributes, .. }) = answer
        else {
            return None;
        };
        // If both attributes are present, `Local` is the host's address and `Address` is the peer's.
        let local = attributes.iter().find_map(|attribute| match *attribute {
            AddressAttribute::Local(address) => Some(address),
            _ => None,
        });
        let address = local.or(attributes.iter().find_map(|attribute| match *attribute {
            AddressAttribute::Address(address) => Some(address),
            _ => None,
        }))?;
        let is_on_another_link = header.index != interface
            && matches!(address, IpAddr::V6(ipv6) if ipv6.is_unicast_link_local());
        let is_tentative = header.flags.contains(AddressHeaderFlags::Tentative);
        let is_special = address.is_loopback() || address.is_multicast();
        if is_special || is_on_another_link || is_tentative { None } else { Some(address) }
    };
    let answers = netlink.request(request, NLM_F_DUMP)?;
    Ok(answers.into_iter().filter_map(address_in).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_has_at_least_twice_as_many_frames_as_the_cards_ring() {
        // The cases are no ring, the default sizes of the drivers i40e and ice, and the largest sizes of ice and mlx5.
        let sizes = [0, 512, 2048, 8160, 8192].map(|ring| frames_to_receive(16, ring));
        assert_eq!(sizes, [2048, 2048, 4096, 16_384, 16_384]);
        assert_eq!(frames_to_receive(1, 2048), FRAMES_PER_WORKER);
    }
}
