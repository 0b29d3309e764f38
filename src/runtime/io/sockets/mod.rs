//! The device for UDP sockets: `receive` reads the calls' ports, and `send` shares a round's output
//! among a `tunnel_sender` for each bearer and the `unicast_sender`.

mod gso;
mod receive;
mod send;
mod tunnel_sender;
mod tunnel_socket;
mod unicast_sender;

pub(crate) use tunnel_socket::{TunnelEnds, TunnelSocket, any_source};

use super::reachability::IcmpHosts;
use super::{Arrivals, Device, NewSockets};
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::pipeline::{Feedback, Output, PortChange};
use crate::subchannel::Rank;
use crate::sys::ReceiveBatch;
use mio::Poll;
use receive::Ports;
use send::Senders;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub(crate) struct Sockets {
    ports: Ports,
    senders: Senders,
}

impl Sockets {
    /// All workers share `hosts`.
    pub fn new(poll: Poll, hosts: Arc<Mutex<IcmpHosts>>) -> Self {
        Self { ports: Ports::new(poll), senders: Senders::new(hosts) }
    }
}

impl Device for Sockets {
    type Batch = ReceiveBatch;

    fn change_port(
        &mut self,
        change: PortChange,
        sockets: &NewSockets,
        feedback: &mut Vec<Feedback>,
    ) -> io::Result<()> {
        let socket = |address| sockets.ports[&address].clone();
        match change {
            PortChange::Open { slot, address, for_floor } => {
                self.ports.open(slot, socket(address), for_floor)?
            }
            PortChange::Close(slot) => self.ports.close(slot)?,
            PortChange::OpenSource(slot, address) => {
                self.senders.open_source(slot, socket(address), address)
            }
            PortChange::CloseSource(slot) => self.senders.close_source(slot, feedback),
        }
        Ok(())
    }

    fn put_tunnel(&mut self, bearer: Slot, socket: TunnelSocket, feedback: &mut Vec<Feedback>) {
        self.senders.put_tunnel(bearer, socket, feedback);
    }

    fn remove_tunnel(&mut self, bearer: Slot) {
        self.senders.remove_tunnel(bearer);
    }

    fn vacate(&mut self, port: u16) -> bool {
        self.senders.vacate(port)
    }

    fn wait(&mut self, timeout: Duration) -> io::Result<()> {
        self.ports.wait(timeout)
    }

    fn has_input(&self) -> bool {
        self.ports.has_ready()
    }

    fn receive<'a>(&mut self, batch: &'a mut ReceiveBatch, arrivals: &mut Arrivals<'a>) {
        self.ports.read(batch, arrivals);
    }

    fn send(
        &mut self,
        now: Nanos,
        out: &Output,
        outranks: &dyn Fn(Slot, Slot) -> Option<Rank>,
        feedback: &mut Vec<Feedback>,
    ) {
        self.senders.send(now, out, &self.ports, outranks, feedback);
    }

    fn has_backlog(&self) -> bool {
        self.senders.has_backlog()
    }

    fn next_check(&self) -> Nanos {
        self.senders.next_check
    }

    fn check(&mut self, now: Nanos, feedback: &mut Vec<Feedback>) {
        self.senders.check(now, feedback);
    }
}
