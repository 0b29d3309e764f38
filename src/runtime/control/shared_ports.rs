//! Letting every worker read a port that many calls share. Each gets a socket of its own, and the
//! kernel picks among them by the sender, so one worker reads all of a call's datagrams.

use super::Refusal;
use super::workers::Workers;
use crate::pipeline::{PortUse, Sharing};
use crate::runtime::worker::Request;
use crate::sys::{self, Steering};
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;

pub(super) struct SharedPort {
    /// Those of all workers but the first reader, in the kernel's order.
    pub more_sockets: Vec<Arc<UdpSocket>>,
    sharing: Sharing,
}

impl SharedPort {
    /// All datagrams go on to `first`, until [`Self::steer`]. If a socket cannot be had, fewer
    /// workers read the port.
    pub fn open(address: SocketAddr, first: &UdpSocket, port: &PortUse, workers: &Workers) -> Self {
        let mut more_sockets = Vec::new();
        for worker in (0..workers.len()).filter(|&worker| worker != port.reader) {
            match sys::bind_receiver_beside(first, address) {
                Ok(socket) => more_sockets.push(Arc::new(socket)),
                Err(error) => {
                    tracing::warn!(%address, %error, "not every worker can read this port");
                    break;
                }
            }
            let socket = more_sockets[more_sockets.len() - 1].clone();
            workers.0[worker].send(Request::SharePort(port.slot, socket));
        }
        Self { more_sockets, sharing: Sharing::OneReader }
    }

    pub fn steer(
        &mut self,
        first: &UdpSocket,
        port: &PortUse,
        workers: &Workers,
    ) -> Result<(), Refusal> {
        // Between two ways of sharing, every worker would both gain and lose senders.
        for sharing in [Sharing::OneReader, port.sharing] {
            if self.sharing != port.sharing && self.sharing != sharing {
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
