//! A worker's socket for the members of one IP version. What fails for one member must cost no
//! other member a packet.

use super::held::Held;
use super::tunnel::any_source;
use crate::pipeline::Output;
use crate::sys::{self, SendBatch};
use std::io;
use std::net::{SocketAddr, UdpSocket};

/// Any member's ICMP error fails the next send, to whomever.
const MOST_TRIES: u32 = 16;

#[derive(Default)]
pub(super) struct Unicast {
    /// Opened when it is first needed.
    socket: Option<UdpSocket>,
    /// Positions in this round's output.
    pub queue: Vec<u32>,
    held: Held,
}

impl Unicast {
    pub fn is_holding(&self) -> bool {
        !self.held.is_empty()
    }

    fn port(&self) -> Option<u16> {
        Some(self.socket.as_ref()?.local_addr().ok()?.port())
    }

    /// Gives up a port. Tells whether it had it.
    pub fn vacate(&mut self, port: u16) -> bool {
        self.port() == Some(port) && self.socket.take().is_some()
    }

    /// Sends the queue, after whatever was held back. Tells how many packets are lost.
    pub fn flush(&mut self, out: &Output, batch: &mut SendBatch) -> usize {
        let (mut queue, mut lost) = (std::mem::take(&mut self.queue), 0);
        if let Some((held, order)) = self.held.take() {
            lost += self.send(&held, &order, batch);
        }
        queue.retain(|&at| {
            let waits = self.held.has_any_for(out.packets[at as usize].destination);
            lost += usize::from(waits && !self.held.offer(out, at));
            !waits
        });
        lost += self.send(out, &queue, batch);
        queue.clear();
        self.queue = queue;
        lost
    }

    /// Counts the packets whose member did not answer ARP, here or at a router.
    /// Tells whether there was any report at all.
    pub fn take_reports(&self, lost: &mut usize) -> bool {
        let mut any = false;
        if let Some(socket) = &self.socket {
            sys::take_reports(socket, |report| {
                any = true;
                *lost += usize::from(report.errno == libc::EHOSTUNREACH);
            });
        }
        any
    }

    fn send(&mut self, out: &Output, order: &[u32], batch: &mut SendBatch) -> usize {
        batch.clear();
        for packet in order.iter().map(|&at| &out.packets[at as usize]) {
            batch.push(Some(packet.destination), [packet.range()]);
        }
        let (mut next, mut tries, mut lost) = (0, 0, 0);
        while next < order.len() {
            let to = out.packets[order[next] as usize].destination;
            let sent = self.socket(to).and_then(|socket| batch.send(socket, &out.bytes, next));
            tries += 1;
            match sent.map_err(|error| error.raw_os_error()) {
                Ok(sent) => (next, tries) = (next + sent, 0),
                Err(Some(libc::EAGAIN)) if tries < MOST_TRIES => {
                    self.take_reports(&mut lost);
                    self.renew(to);
                }
                Err(Some(libc::EAGAIN | libc::ENOBUFS)) => {
                    lost += usize::from(!self.held.offer(out, order[next]));
                    (next, tries) = (next + 1, 0);
                }
                Err(_) => {
                    if tries >= if self.take_reports(&mut lost) { MOST_TRIES } else { 2 } {
                        (next, tries, lost) = (next + 1, 0, lost + 1);
                    }
                }
            }
        }
        lost
    }

    fn socket(&mut self, to: SocketAddr) -> io::Result<&UdpSocket> {
        let socket = match self.socket.take() {
            Some(socket) => socket,
            None => sys::open_sender(any_source(to), 0)?.0,
        };
        Ok(self.socket.insert(socket))
    }

    /// Packets that wait for a member's ARP answer count against the socket's buffer, and a few
    /// such members fill it. They stay queued when it is closed, and a new one has an empty buffer.
    fn renew(&mut self, to: SocketAddr) {
        let source = SocketAddr::new(any_source(to).ip(), self.port().unwrap_or(0));
        self.socket = None;
        self.socket = sys::open_sender(source, 0).ok().map(|(socket, _)| socket);
    }
}
