//! Lets every worker read a port that many calls share. Each worker gets its own `SO_REUSEPORT` socket, and the kernel
//! picks a socket by the sender, so one worker reads all of a call's datagrams. The *first reader* is the worker that
//! has the port's original socket.

use crate::pipeline::{PortUse, Sharing};
use crate::runtime::Refusal;
use crate::runtime::worker::Request;
use crate::runtime::workers::Workers;
use crate::sys::{self, Steering};
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;

pub(super) struct SharedPort {
    /// The sockets of all workers except the first reader, in the order of the kernel's `SO_REUSEPORT` group.
    pub extra_sockets: Vec<Arc<UdpSocket>>,
    sharing: Sharing,
    /// The [`PortUse::serial`] for which the workers were last given these sockets.
    distributed_for_serial: Option<u32>,
}

impl SharedPort {
    /// Creates a shared port whose datagrams all go to the first socket. The `inherited` sockets are already bound to
    /// the same port.
    pub fn new(mut inherited: Vec<Arc<UdpSocket>>, workers: usize) -> Self {
        // The surplus sockets are the last in the group, so closing them does not change the others' positions.
        inherited.truncate(workers - 1);
        Self { extra_sockets: inherited, sharing: Sharing::OneReader, distributed_for_serial: None }
    }

    /// Opens the missing sockets. Call this before the first [`Self::steer`]. If a socket cannot be opened, fewer
    /// workers read the port.
    pub fn add_sockets(&mut self, address: SocketAddr, first: &UdpSocket, workers: usize) {
        // The first socket belongs to one worker, and each of the others needs an extra socket.
        while 1 + self.extra_sockets.len() < workers {
            match sys::bind_additional_receiver(first, address) {
                Ok(socket) => self.extra_sockets.push(Arc::new(socket)),
                Err(error) => {
                    tracing::warn!(
                        %address,
                        %error,
                        "cannot open a socket for every worker on this shared port; its calls continue, but fewer \
                         workers read it, so it can carry less traffic"
                    );
                    return;
                }
            }
        }
    }

    /// Whether [`Self::steer`] has given the workers their sockets.
    pub fn has_been_steered(&self) -> bool {
        self.distributed_for_serial.is_some()
    }

    /// Gives the workers their sockets, and updates how senders are spread over them. Call this after any change to the
    /// port's calls.
    pub fn steer(
        &mut self,
        first: &UdpSocket,
        port: &PortUse,
        workers: &Workers,
    ) -> Result<(), Refusal> {
        if self.distributed_for_serial != Some(port.serial) {
            self.distributed_for_serial = Some(port.serial);
            let others = (0..workers.len()).filter(|&worker| worker != port.reader);
            for (worker, socket) in others.zip(&self.extra_sockets) {
                workers.send_to(worker, Request::SharePort(port.slot, socket.clone()));
            }
        }
        // Switch by way of a single reader. In a direct switch between two sharing modes, every worker would both gain
        // and lose senders.
        for step in [Sharing::OneReader, port.sharing] {
            let is_needed = self.sharing != port.sharing && self.sharing != step;
            if is_needed && !self.extra_sockets.is_empty() {
                self.move_senders(first, port.reader, step, workers)?;
            }
        }
        Ok(())
    }

    /// Changes the sharing mode, which moves senders from some workers to others. To keep each call's packets in order,
    /// the workers that gain senders do not read until the other workers have forwarded what they had received.
    fn move_senders(
        &mut self,
        first: &UdpSocket,
        first_reader: usize,
        sharing: Sharing,
        workers: &Workers,
    ) -> Result<(), Refusal> {
        let gains_senders = |worker: usize| match sharing {
            Sharing::OneReader => worker == first_reader,
            Sharing::ByAddress | Sharing::ByAddressAndPort => worker != first_reader,
        };
        let loses_senders = |worker: usize| !gains_senders(worker);
        let stop_reading = |is_selected: &dyn Fn(usize) -> bool| {
            workers.ask(|worker, done| is_selected(worker).then(|| Request::StopReading(done)))
        };
        let stopped = stop_reading(&gains_senders).and_then(|_| {
            match self.attach_filter(first, sharing) {
                Ok(()) => self.sharing = sharing,
                Err(error) => tracing::warn!(
                    %error,
                    "cannot change which worker reads which sender on a shared port; the previous assignment stays in \
                     use"
                ),
            }
            stop_reading(&loses_senders)
        });
        workers.send_to_all(|| Request::ResumeReading);
        stopped.map(drop)
    }

    /// Installs the kernel filter that picks a socket for each datagram.
    fn attach_filter(&self, first: &UdpSocket, sharing: Sharing) -> io::Result<()> {
        let sockets = 1 + self.extra_sockets.len() as u32;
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
