//! The device that gives one worker its AF_XDP queues, with its UDP sockets as the fallback.

use super::messages::{MonitorChannels, ToWorker, WorkerQueues};
use super::receive::{PortTable, Receiver};
use super::send::Transmitter;
use super::switchover::Switchover;
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::pipeline::{Feedback, Output, PortChange};
use crate::runtime::io::sockets::Batch;
use crate::runtime::io::{
    Arrivals, Device, NewSockets, SendingSockets, Sockets, TunnelSocket, UnicastSockets,
};
use crate::subchannel::PreemptionPriority;
use crate::sys::{self, xdp::Queue};
use std::collections::VecDeque;
use std::io;
use std::net::UdpSocket;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How often a worker checks whether the other workers have emptied their sockets.
const SWITCHOVER_POLL_INTERVAL: Duration = Duration::from_millis(1);

pub(crate) struct Xdp {
    sockets: Sockets,
    monitor: MonitorChannels,
    ports: PortTable,
    /// Empty while AF_XDP is not attached.
    queues: Vec<Queue>,
    /// The indexes of the queues that may have frames. Each gets one batch per turn.
    ready: VecDeque<usize>,
    /// Whether the next read uses the sockets. Datagrams in the sockets may be older than frames in the queues, so the
    /// sockets are read first after each wait.
    sockets_are_next: bool,
    switchover: Switchover,
    /// Whether the sockets are paused. The queues can still be read then, so that a take-over can empty them.
    is_paused: bool,
    /// Whether the queues are being read for the last time before they are closed.
    is_closing: bool,
    /// Whether this worker can send on its first queue.
    can_send: bool,
    transmitter: Transmitter,
    /// See [`sys::unix_time_at_boot`].
    boot_time: Nanos,
    /// The losses that [`Self::stop_sending`] has recorded. The next send reports them.
    feedback: Vec<Feedback>,
}

impl Xdp {
    pub fn new(sockets: Sockets, monitor: MonitorChannels) -> Self {
        Self {
            sockets,
            monitor,
            ports: PortTable::default(),
            queues: Vec::new(),
            ready: VecDeque::new(),
            sockets_are_next: true,
            switchover: Switchover::Complete,
            is_paused: false,
            is_closing: false,
            can_send: false,
            transmitter: Transmitter::default(),
            boot_time: 0,
            feedback: Vec::new(),
        }
    }

    fn may_read_queues(&self) -> bool {
        self.switchover == Switchover::Complete || self.is_paused
    }

    fn apply_commands(&mut self) -> io::Result<()> {
        while let Ok(command) = self.monitor.commands.try_recv() {
            self.stop_sending();
            match command {
                ToWorker::Attach(WorkerQueues { queues, can_send }) => {
                    self.close_queues();
                    for queue in &queues {
                        self.sockets.watch_descriptor(queue.descriptor())?;
                    }
                    self.queues = queues;
                    self.can_send = can_send;
                    self.switchover = Switchover::DrainingOwnSockets;
                    // Find out now which sockets hold older datagrams.
                    self.sockets.wait(Duration::ZERO)?;
                }
                ToWorker::Detach => self.is_closing = true,
            }
        }
        Ok(())
    }

    /// Stops sending through AF_XDP, drops the frames that are waiting, and empties the path cache.
    fn stop_sending(&mut self) {
        self.can_send = false;
        let Transmitter { mut pacer, .. } = std::mem::take(&mut self.transmitter);
        if let Some(queue) = self.queues.first_mut() {
            pacer.drop_all(queue);
        }
        pacer.take_losses(&mut self.feedback);
    }

    fn close_queues(&mut self) {
        self.is_closing = false;
        self.ready.clear();
        if !self.queues.is_empty() {
            for queue in &self.queues {
                self.sockets.unwatch_descriptor(queue.descriptor());
            }
            self.monitor.close(std::mem::take(&mut self.queues));
        }
    }
}

impl Device for Xdp {
    type Batch = Batch;

    fn change_port(
        &mut self,
        change: PortChange,
        sockets: &NewSockets,
        feedback: &mut Vec<Feedback>,
    ) -> io::Result<()> {
        match change {
            PortChange::Open { slot, address, .. } => self.ports.open(slot, address),
            PortChange::Close(slot) => self.ports.close(slot),
            PortChange::OpenSource(..) | PortChange::CloseSource(_) => {}
        }
        self.sockets.change_port(change, sockets, feedback)
    }

    fn share_port(&mut self, port: Slot, socket: Arc<UdpSocket>) -> io::Result<()> {
        self.sockets.share_port(port, socket)
    }

    fn prioritize_port(&mut self, port: Slot) {
        self.sockets.prioritize_port(port);
    }

    fn shares_buffers(&self) -> bool {
        !self.queues.is_empty()
    }

    fn put_tunnel(&mut self, bearer: Slot, socket: TunnelSocket, feedback: &mut Vec<Feedback>) {
        self.sockets.put_tunnel(bearer, socket, feedback);
    }

    fn remove_tunnel(&mut self, bearer: Slot) {
        self.transmitter.pacer.forget_bearer(bearer);
        self.sockets.remove_tunnel(bearer);
    }

    fn release_port(&mut self, port: u16) -> bool {
        self.sockets.release_port(port)
    }

    fn pause(&mut self) -> io::Result<()> {
        self.is_paused = true;
        self.sockets.pause()
    }

    fn resume(&mut self) -> io::Result<()> {
        self.is_paused = false;
        self.switchover = Switchover::DrainingOwnSockets;
        self.ready.clear();
        self.sockets.resume()
    }

    fn sending_sockets(&self) -> SendingSockets {
        self.sockets.sending_sockets()
    }

    fn inherit(&mut self, now: Nanos, unicast: UnicastSockets, unreachable: &[Slot]) {
        self.sockets.inherit(now, unicast, unreachable);
    }

    fn wait(&mut self, mut timeout: Duration) -> io::Result<()> {
        if !self.may_read_queues() {
            let MonitorChannels { worker, undrained, .. } = &self.monitor;
            self.switchover.advance(Instant::now(), *worker, self.sockets.has_input(), undrained);
            timeout = timeout.min(SWITCHOVER_POLL_INTERVAL);
        }
        self.sockets.wait(timeout)?;
        self.apply_commands()?;
        // An ICMP error may mean that the path's MTU is smaller now.
        for flow in self.sockets.flows_with_errors() {
            self.transmitter.paths.invalidate(flow);
        }
        // Checking every ring is cheaper than asking the kernel which rings have frames.
        self.ready.clear();
        if self.may_read_queues() {
            self.ready.extend(0..self.queues.len());
        }
        self.sockets_are_next = true;
        self.boot_time = sys::unix_time_at_boot();
        Ok(())
    }

    fn has_input(&self) -> bool {
        self.sockets.has_input() || !self.ready.is_empty()
    }

    fn receive<'a>(
        &mut self,
        batch: &'a mut Self::Batch,
        arrivals: &mut Arrivals<'a>,
    ) -> io::Result<()> {
        let reads_sockets = self.sockets_are_next && self.sockets.has_input();
        self.sockets_are_next = !reads_sockets;
        let next_queue = if reads_sockets { None } else { self.ready.pop_front() };
        let Some(at) = next_queue else {
            return self.sockets.receive(batch, arrivals);
        };
        let ports = &self.ports;
        let counters = &*self.monitor.counters;
        let queue = &mut self.queues[at];
        let receiver =
            Receiver { ports, counters, interface: queue.interface(), boot_time: self.boot_time };
        let may_have_more = receiver.read(queue, &mut batch.copied, arrivals);
        if may_have_more {
            self.ready.push_back(at);
        } else if self.is_closing && self.ready.is_empty() {
            self.close_queues();
        }
        Ok(())
    }

    fn send(
        &mut self,
        now: Nanos,
        out: &Output,
        elevated_priority: &dyn Fn(Slot, Slot) -> Option<PreemptionPriority>,
        feedback: &mut Vec<Feedback>,
    ) {
        match self.queues.first_mut() {
            Some(queue) if self.can_send => {
                let mut round = self.transmitter.start_round(now, queue, &self.monitor);
                self.sockets.send_with(&mut round, now, out, elevated_priority, feedback);
                round.finish(feedback);
            }
            _ => self.sockets.send(now, out, elevated_priority, feedback),
        }
        feedback.append(&mut self.feedback);
    }

    fn has_unsent_packets(&self) -> bool {
        self.sockets.has_unsent_packets() || self.transmitter.pacer.has_frames()
    }

    fn is_congested(&self) -> bool {
        self.sockets.is_congested() || self.transmitter.pacer.is_congested()
    }

    fn next_check(&self) -> Nanos {
        self.sockets.next_check()
    }

    fn check(&mut self, now: Nanos, feedback: &mut Vec<Feedback>) {
        self.sockets.check(now, feedback);
    }
}
