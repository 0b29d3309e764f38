//! The device for UDP sockets. `receive` reads the calls' ports. `send` distributes a round's output among the
//! `unicast_sender` and one `tunnel_sender` per bearer.

mod bypass;
mod congestion;
mod gso;
mod receive;
mod send;
mod tunnel_sender;
mod tunnel_socket;
mod unicast_sender;

pub(super) use bypass::{Bypass, Flow};
pub(super) use tunnel_socket::route_probe;
pub(crate) use tunnel_socket::{TunnelEnds, TunnelSocket, any_source};

use super::reachability::IcmpHosts;
use super::{Arrivals, Device, NewSockets, SendingSockets, UnicastSockets};
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::pipeline::{Feedback, Output, PortChange};
use crate::subchannel::PreemptionPriority;
use mio::Poll;
pub(super) use receive::Batch;
use receive::Ports;
use send::Senders;
use std::io;
use std::net::UdpSocket;
use std::os::fd::RawFd;
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub(crate) struct Sockets {
    worker: usize,
    ports: Ports,
    senders: Senders,
}

impl Sockets {
    /// Creates a worker's device. All workers must be given the same `hosts`.
    pub fn new(worker: usize, poll: Poll, hosts: Arc<Mutex<IcmpHosts>>) -> Self {
        Self { worker, ports: Ports::new(poll), senders: Senders::new(hosts) }
    }

    /// Like [`Device::send`], but offers the packets to `bypass` first, and sends only the rest through the sockets.
    pub(super) fn send_with(
        &mut self,
        bypass: &mut dyn Bypass,
        now: Nanos,
        out: &Output,
        elevated_priority: &dyn Fn(Slot, Slot) -> Option<PreemptionPriority>,
        feedback: &mut Vec<Feedback>,
    ) {
        self.senders.enqueue(out, &self.ports, feedback);
        self.senders.offer_to_bypass(bypass, now, out, &self.ports);
        self.senders.flush(now, out, elevated_priority, feedback);
    }

    /// Returns the flows of the bearers that have had an ICMP error since the last [`Device::check`]. Only bearers that
    /// use the bypass are watched for such errors.
    pub(super) fn flows_with_errors(&self) -> impl Iterator<Item = Flow> {
        self.ports.bearers_with_errors.iter().filter_map(|&bearer| self.senders.flow_of(bearer))
    }

    /// Makes [`Device::wait`] also return when `descriptor` is readable.
    pub(super) fn watch_descriptor(&self, descriptor: RawFd) -> io::Result<()> {
        self.ports.watch_descriptor(descriptor)
    }

    pub(super) fn unwatch_descriptor(&self, descriptor: RawFd) {
        self.ports.unwatch_descriptor(descriptor);
    }
}

impl Device for Sockets {
    type Batch = Batch;

    fn change_port(
        &mut self,
        change: PortChange,
        sockets: &NewSockets,
        feedback: &mut Vec<Feedback>,
    ) -> io::Result<()> {
        let socket = |address| sockets.ports[&address].clone();
        match change {
            PortChange::Open { slot, address, for_floor, reader } => {
                self.ports.open(slot, socket(address), address.is_ipv6(), for_floor);
                if reader == self.worker {
                    self.ports.start_reading(slot)?;
                }
            }
            PortChange::Close(slot) => self.ports.close(slot)?,
            PortChange::OpenSource(slot, address) => {
                self.senders.open_source(slot, socket(address), address)
            }
            PortChange::CloseSource(slot) => self.senders.close_source(slot, feedback),
        }
        Ok(())
    }

    fn share_port(&mut self, port: Slot, socket: Arc<UdpSocket>) -> io::Result<()> {
        self.ports.share(port, socket)
    }

    fn prioritize_port(&mut self, port: Slot) {
        self.ports.prioritize_port(port);
    }

    fn put_tunnel(&mut self, bearer: Slot, socket: TunnelSocket, feedback: &mut Vec<Feedback>) {
        self.senders.put_tunnel(bearer, socket, feedback);
    }

    fn remove_tunnel(&mut self, bearer: Slot) {
        self.senders.remove_tunnel(bearer);
    }

    fn release_port(&mut self, port: u16) -> bool {
        self.senders.release_port(port)
    }

    fn pause(&mut self) -> io::Result<()> {
        self.ports.pause()
    }

    fn resume(&mut self) -> io::Result<()> {
        self.ports.resume()
    }

    fn sending_sockets(&self) -> SendingSockets {
        self.senders.sockets()
    }

    fn inherit(&mut self, now: Nanos, unicast: UnicastSockets, unreachable: &[Slot]) {
        self.senders.inherit(now, unicast, unreachable);
    }

    fn wait(&mut self, timeout: Duration) -> io::Result<()> {
        self.ports.wait(timeout)
    }

    fn has_input(&self) -> bool {
        self.ports.has_ready()
    }

    fn receive<'a>(&mut self, batch: &'a mut Batch, arrivals: &mut Arrivals<'a>) -> io::Result<()> {
        self.ports.read(batch, arrivals)
    }

    fn send(
        &mut self,
        now: Nanos,
        out: &Output,
        elevated_priority: &dyn Fn(Slot, Slot) -> Option<PreemptionPriority>,
        feedback: &mut Vec<Feedback>,
    ) {
        self.senders.enqueue(out, &self.ports, feedback);
        self.senders.flush(now, out, elevated_priority, feedback);
    }

    fn has_unsent_packets(&self) -> bool {
        self.senders.has_unsent_packets()
    }

    fn is_congested(&self) -> bool {
        self.senders.is_congested()
    }

    fn next_check(&self) -> Nanos {
        // Time 0 is in the past, so a pending error makes the check due at once.
        if self.ports.bearers_with_errors.is_empty() { self.senders.next_check } else { 0 }
    }

    fn check(&mut self, now: Nanos, feedback: &mut Vec<Feedback>) {
        self.senders.check(now, &self.ports.bearers_with_errors, feedback);
        self.ports.bearers_with_errors.clear();
    }
}
