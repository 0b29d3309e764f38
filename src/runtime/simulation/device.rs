//! The device that connects a worker to the simulated network.

use super::deployment::Deployment;
use super::host::Host;
use crate::clock::{Nanos, nanos};
use crate::cluster::{Cluster, FencingToken};
use crate::collections::Slot;
use crate::pipeline::{Arrival, BATCH, Feedback, Output, PortChange, Via};
use crate::runtime::io::{
    Arrivals, Device, NewSockets, SendingSockets, TunnelSocket, UnicastSockets,
};
use crate::runtime::worker::WorkerSetup;
use crate::subchannel::PreemptionPriority;
use crate::threads::{self, lock, simulated};
use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// How many datagrams a host's sockets hold in all.
const CAPACITY: usize = 64;

pub struct Datagram {
    port: u16,
    arrived: Duration,
    bytes: Vec<u8>,
}

/// A host's receiving sockets. In a take-over, the old and the new process read the same ones.
#[derive(Default)]
pub struct Inbox(Mutex<VecDeque<Datagram>>);

impl Inbox {
    pub fn push(&self, port: u16, bytes: Vec<u8>) {
        let mut datagrams = lock(&self.0);
        if datagrams.len() == CAPACITY {
            datagrams.pop_front();
        }
        datagrams.push_back(Datagram { port, arrived: simulated::time(), bytes });
    }

    pub fn clear(&self) {
        lock(&self.0).clear();
    }
}

pub struct SimulatedDevice {
    deployment: Arc<Deployment>,
    host: Arc<Host>,
    cluster: Option<Cluster>,
    index: usize,
    /// The ports that this worker reads, by port number.
    ports: BTreeMap<u16, Slot>,
    is_paused: bool,
}

impl SimulatedDevice {
    pub(super) fn new(
        deployment: &Arc<Deployment>,
        host: &Arc<Host>,
        cluster: Option<Cluster>,
        setup: &WorkerSetup,
    ) -> Self {
        Self {
            deployment: deployment.clone(),
            host: host.clone(),
            cluster,
            index: setup.index,
            ports: BTreeMap::new(),
            is_paused: false,
        }
    }

    fn reads(&self, datagram: &Datagram) -> bool {
        !self.is_paused && self.ports.contains_key(&datagram.port)
    }
}

impl Device for SimulatedDevice {
    type Batch = Vec<Datagram>;

    fn change_port(
        &mut self,
        change: PortChange,
        _: &NewSockets,
        _: &mut Vec<Feedback>,
    ) -> io::Result<()> {
        match change {
            PortChange::Open { slot, address, reader, .. } if reader == self.index => {
                let previous = self.ports.insert(address.port(), slot);
                assert_eq!(previous, None, "a port is opened twice");
            }
            PortChange::Close(slot) => self.ports.retain(|_, open| *open != slot),
            _ => {}
        }
        Ok(())
    }

    fn share_port(&mut self, _: Slot, _: Arc<UdpSocket>) -> io::Result<()> {
        Ok(())
    }

    fn prioritize_port(&mut self, _: Slot) {}

    fn put_tunnel(&mut self, _: Slot, _: TunnelSocket, _: &mut Vec<Feedback>) {}

    fn remove_tunnel(&mut self, _: Slot) {}

    fn release_port(&mut self, _: u16) -> bool {
        false
    }

    fn pause(&mut self) -> io::Result<()> {
        self.is_paused = true;
        Ok(())
    }

    fn resume(&mut self) -> io::Result<()> {
        self.is_paused = false;
        Ok(())
    }

    fn sending_sockets(&self) -> SendingSockets {
        SendingSockets::default()
    }

    fn inherit(&mut self, _: Nanos, _: UnicastSockets, _: &[Slot]) {}

    fn wait(&mut self, timeout: Duration) -> io::Result<()> {
        // Virtual time must advance even for a worker that never waits.
        let timeout = if self.has_input() { Duration::ZERO } else { timeout };
        threads::park(timeout.max(Duration::from_micros(10)));
        Ok(())
    }

    fn has_input(&self) -> bool {
        lock(&self.host.inbox.0).iter().any(|datagram| self.reads(datagram))
    }

    fn receive<'a>(
        &mut self,
        batch: &'a mut Self::Batch,
        arrivals: &mut Arrivals<'a>,
    ) -> io::Result<()> {
        batch.clear();
        let mut waiting = lock(&self.host.inbox.0);
        while batch.len() < BATCH
            && let Some(at) = waiting.iter().position(|datagram| self.reads(datagram))
        {
            batch.extend(waiting.remove(at));
        }
        let wall_clock_at_start = threads::wall_clock() - simulated::time();
        arrivals.extend(batch.iter().map(|datagram| Arrival {
            port: self.ports[&datagram.port],
            from: SocketAddr::from(([127, 0, 0, 1], 4000)),
            to: None,
            bytes: &datagram.bytes,
            truncated: false,
            at: nanos(wall_clock_at_start + datagram.arrived),
        }));
        Ok(())
    }

    fn send(
        &mut self,
        _: Nanos,
        out: &Output,
        _: &dyn Fn(Slot, Slot) -> Option<PreemptionPriority>,
        _: &mut Vec<Feedback>,
    ) {
        for packet in &out.packets {
            let name = &self.host.name;
            let token = self
                .cluster
                .as_ref()
                .map_or(Some(FencingToken::STANDALONE), |cluster| cluster.session().token());
            let token =
                token.unwrap_or_else(|| panic!("{name} sends, though it knows that it is deposed"));
            if matches!(packet.via, Via::Bearer(_)) {
                let is_delivered = self.deployment.bmsc.has_tunnel(packet.destination);
                let tunnel = is_delivered.then_some(packet.destination);
                lock(&self.deployment.air).receive(&self.host, token, tunnel, out.payload(packet));
            }
        }
    }

    fn has_unsent_packets(&self) -> bool {
        false
    }

    fn is_congested(&self) -> bool {
        false
    }

    fn next_check(&self) -> Nanos {
        Nanos::MAX
    }

    fn check(&mut self, _: Nanos, _: &mut Vec<Feedback>) {}
}
