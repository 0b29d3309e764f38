//! Letting every worker read a port that many calls share. Each gets a socket of its own, and the
//! kernel picks among them by the sender, so one worker reads all of a call's datagrams.

use crate::pipeline::{PortUse, Sharing};
use crate::runtime::Refusal;
use crate::runtime::worker::Request;
use crate::runtime::workers::Workers;
use crate::sys::{self, Steering};
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;

pub(super) struct SharedPort {
    /// Those of all workers but the first reader, in the kernel's order.
    pub more_sockets: Vec<Arc<UdpSocket>>,
    sharing: Sharing,
    /// The [`PortUse::serial`] under which the workers have them.
    given_for: Option<u32>,
}

impl SharedPort {
    /// All datagrams go to the first socket. `inherited` are bound beside it already.
    pub fn new(mut inherited: Vec<Arc<UdpSocket>>, workers: usize) -> Self {
        // They are the last of the group, so the others keep their places in it.
        inherited.truncate(workers - 1);
        Self { more_sockets: inherited, sharing: Sharing::OneReader, given_for: None }
    }

    /// Call this before the first [`Self::steer`]. If a socket cannot be had, fewer workers read
    /// the port.
    pub fn add_sockets(&mut self, address: SocketAddr, first: &UdpSocket, workers: usize) {
        let bind = |_| {
            let socket = sys::bind_receiver_beside(first, address);
            socket
                .inspect_err(
                    |error| tracing::warn!(%address, %error, "not every worker can read this port"),
                )
                .ok()
        };
        let missing = 1 + self.more_sockets.len()..workers;
        self.more_sockets.extend(missing.map_while(bind).map(Arc::new));
    }

    pub fn has_been_steered(&self) -> bool {
        self.given_for.is_some()
    }

    /// Call this after any change to the port's calls.
    pub fn steer(
        &mut self,
        first: &UdpSocket,
        port: &PortUse,
        workers: &Workers,
    ) -> Result<(), Refusal> {
        if self.given_for.replace(port.serial) != Some(port.serial) {
            let others = (0..workers.len()).filter(|&worker| worker != port.reader);
            for (worker, socket) in others.zip(&self.more_sockets) {
                workers.0[worker].send(Request::SharePort(port.slot, socket.clone()));
            }
        }
        // Between two ways of sharing, every worker would both gain and lose senders.
        for sharing in [Sharing::OneReader, port.sharing] {
            if ![port.sharing, sharing].contains(&self.sharing) && !self.more_sockets.is_empty() {
                self.move_senders(first, port.reader, sharing, workers)?;
            }
        }
        Ok(())
    }

    /// The workers that gain senders wait until those that lose them have handed on what they
    /// hold, or a call's packets could pass each other.
    fn move_senders(
        &mut self,
        first: &UdpSocket,
        first_reader: usize,
        sharing: Sharing,
        workers: &Workers,
    ) -> Result<(), Refusal> {
        let gains = |worker| (worker == first_reader) == (sharing == Sharing::OneReader);
        let stop = |gainers: bool| {
            workers.ask(|it, done| (gains(it) == gainers).then(|| Request::StopReading(done)))
        };
        let stopped = stop(true).and_then(|_| {
            match self.attach(first, sharing) {
                Ok(()) => self.sharing = sharing,
                Err(error) => tracing::warn!(%error, "cannot share a port anew among the workers"),
            }
            stop(false)
        });
        workers.tell(|| Request::ResumeReading);
        stopped.map(drop)
    }

    fn attach(&self, first: &UdpSocket, sharing: Sharing) -> io::Result<()> {
        let sockets = 1 + self.more_sockets.len() as u32;
        sys::steer(
            first,
            match sharing {
                Sharing::OneReader => Steering::ToTheFirst,
                Sharing::ByAddress => Steering::BySender { sockets, with_port: false },
                Sharing::ByAddressAndPort => Steering::BySender { sockets, with_port: true },
            },
        )
    }
}
