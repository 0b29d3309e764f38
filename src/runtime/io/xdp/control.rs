//! The state that the control plane shares with the XDP monitor thread: the open ports, and the attachment if any.

use super::attachment::Attachment;
use super::messages::Counters;
use super::switchover::UndrainedWorkers;
use crate::sys::xdp::Link;
use crate::threads::lock;
use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Once};

#[derive(Debug, Default)]
pub(crate) struct XdpStatus {
    pub is_attached: bool,
    pub is_zero_copy: bool,
    /// The reason why AF_XDP is not attached.
    pub problem: Option<String>,
    pub received: u64,
    pub sent: u64,
    pub dropped: u64,
    /// How often the driver found no free frame to receive into.
    pub fill_ring_empty: u64,
}

#[derive(Default)]
pub(super) struct State {
    ports: BTreeSet<SocketAddr>,
    pub attachment: Option<Attachment>,
    pub problem: Option<String>,
    /// The old process's BPF link after a take-over. It is kept until the first attempt to attach.
    pub inherited: Option<Link>,
    /// Whether all frames go to the UDP sockets because of a take-over. No new attachment is made while this is set.
    pub is_diverted: bool,
    dropped_by_earlier_attachments: u64,
    fill_ring_empty_in_earlier_attachments: u64,
}

impl State {
    pub fn attach(&mut self, mut attachment: Attachment) -> &mut Attachment {
        for &port in &self.ports {
            add_port(&mut attachment, port);
        }
        self.problem = None;
        self.attachment.insert(attachment)
    }

    pub fn detach(&mut self) -> Option<Attachment> {
        self.inherited = None;
        let attachment = self.attachment.take()?;
        self.dropped_by_earlier_attachments += attachment.dropped();
        self.fill_ring_empty_in_earlier_attachments += attachment.fill_ring_empty();
        Some(attachment)
    }
}

fn add_port(attachment: &mut Attachment, port: SocketAddr) {
    static WARNED: Once = Once::new();
    if let Err(error) = attachment.filter.add_port(port) {
        WARNED.call_once(|| {
            tracing::warn!(
                %error,
                "cannot add a port to the XDP filter, so some ports are read through UDP sockets instead of AF_XDP"
            );
        });
    }
}

/// Returns the filter entries for a socket. A socket that is bound to a loopback or interface-scoped address has none,
/// and is left to the network stack.
fn filter_entries(address: SocketAddr, socket: &UdpSocket) -> impl Iterator<Item = SocketAddr> {
    let is_scoped = matches!(address, SocketAddr::V6(ipv6) if ipv6.scope_id() != 0);
    let takes_ipv4_too = address.is_ipv6()
        && address.ip().is_unspecified()
        && socket2::SockRef::from(socket).only_v6().is_ok_and(|only| !only);
    let ipv4_entry =
        takes_ipv4_too.then(|| SocketAddr::from((Ipv4Addr::UNSPECIFIED, address.port())));
    let has_entry = !is_scoped && !address.ip().is_loopback();
    let own_entry = has_entry.then_some(address);
    own_entry.into_iter().chain(ipv4_entry)
}

#[derive(Clone)]
pub(crate) struct XdpControl {
    pub(super) state: Arc<Mutex<State>>,
    pub(super) counters: Arc<[Arc<Counters>]>,
    pub(super) undrained: UndrainedWorkers,
    /// The number of file descriptors that an attachment needs.
    pub descriptor_count: usize,
}

impl XdpControl {
    /// Adds a port to the XDP filter. Call this only after every worker has been told about the port.
    pub fn open_port(&self, address: SocketAddr, socket: &UdpSocket) {
        let State { ports, attachment, .. } = &mut *lock(&self.state);
        for port in filter_entries(address, socket) {
            let is_new = ports.insert(port);
            if !is_new {
                continue;
            }
            if let Some(attachment) = attachment.as_mut() {
                add_port(attachment, port);
            }
        }
    }

    pub fn close_port(&self, address: SocketAddr, socket: &UdpSocket) {
        let State { ports, attachment, .. } = &mut *lock(&self.state);
        for port in filter_entries(address, socket) {
            let was_open = ports.remove(&port);
            if !was_open {
                continue;
            }
            let Some(attachment) = attachment.as_mut() else { continue };
            if let Err(error) = attachment.filter.remove_port(port) {
                tracing::warn!(
                    %port,
                    %error,
                    "cannot remove a closed port from the XDP filter, so AF_XDP still captures that port's datagrams"
                );
            }
        }
    }

    /// Returns the BPF link that attaches the XDP program, to pass to the new process in a take-over.
    pub fn link(&self) -> Option<Link> {
        lock(&self.state).attachment.as_ref()?.filter.program.link().cloned()
    }

    /// In a take-over, keeps the old process's BPF link for the first attempt to attach.
    pub fn inherit(&self, link: Link) {
        lock(&self.state).inherited = Some(link);
    }

    /// Starts or stops passing all frames to the network stack, and so to the UDP sockets. Returns whether AF_XDP is
    /// attached.
    pub fn divert(&self, diverts: bool) -> anyhow::Result<bool> {
        let State { attachment, is_diverted, .. } = &mut *lock(&self.state);
        *is_diverted = diverts;
        let Some(attachment) = attachment else { return Ok(false) };
        if !diverts {
            self.undrained.include_all();
        }
        attachment.set_redirecting(!diverts)?;
        Ok(true)
    }

    pub fn status(&self) -> XdpStatus {
        let state = lock(&self.state);
        let total = |counter: fn(&Counters) -> &AtomicU64| {
            self.counters.iter().map(|counters| counter(counters).load(Relaxed)).sum::<u64>()
        };
        XdpStatus {
            is_attached: state.attachment.is_some(),
            is_zero_copy: state.attachment.as_ref().is_some_and(|attached| attached.is_zero_copy),
            fill_ring_empty: state.fill_ring_empty_in_earlier_attachments
                + state.attachment.as_ref().map_or(0, Attachment::fill_ring_empty),
            problem: state.problem.clone(),
            received: total(|counters| &counters.received),
            sent: total(|counters| &counters.sent),
            dropped: total(|counters| &counters.dropped)
                + state.dropped_by_earlier_attachments
                + state.attachment.as_ref().map_or(0, Attachment::dropped),
        }
    }
}
