//! Receiving on many sockets with few system calls: multishot `recvmsg` in io_uring(7).

mod buffers;

use super::Received;
use buffers::Buffers;
use io_uring::types::{CancelBuilder, Fd, SubmitArgs, Timespec};
use io_uring::{IoUring, cqueue, opcode, squeue};
use std::collections::VecDeque;
use std::io;
use std::os::fd::RawFd;
use std::time::Duration;

const REQUESTS: u32 = 64;
const COMPLETIONS: u32 = 2048;
/// From Linux 6.13 a system call serves no more, and a few buffers do. Before, it serves all.
const SOCKETS_A_CALL: usize = 40;
/// Marks completions. Those of sockets are marked with their numbers.
const OTHER_IS_READY: u64 = 1 << 32;
const CANCELLING: u64 = 2 << 32;

pub(crate) enum Completion<'a> {
    Datagram(u32, Received<'a>),
    /// The ring no longer reads this socket, most likely for want of buffers.
    Ended(u32),
}

enum Pending {
    Datagram { socket: u32, buffer: u16, len: usize },
    Ended(u32),
}

/// Only the thread that made it may use it. Datagrams stay in their sockets until that thread asks.
pub(crate) struct ReceiveRing {
    ring: IoUring,
    buffers: Buffers,
    layout: Box<libc::msghdr>,
    pending: VecDeque<Pending>,
    /// Whether the kernel had more to do when it was last entered.
    has_work: bool,
    other: RawFd,
    watches_other: bool,
    is_other_ready: bool,
}

impl ReceiveRing {
    /// [`Self::wait`] also ends when `other` is readable. This fails before Linux 6.1, and where
    /// io_uring is forbidden.
    pub fn new(other: RawFd) -> io::Result<Self> {
        let mut builder = IoUring::builder();
        builder.setup_single_issuer().setup_defer_taskrun().setup_taskrun_flag();
        let ring = builder.setup_submit_all().setup_cqsize(COMPLETIONS).build(REQUESTS)?;
        // SAFETY: the ring defers its work, and the two are dropped together.
        let buffers = unsafe { Buffers::register(&ring)? };
        let mut ring = Self {
            ring,
            buffers,
            layout: Box::new(buffers::layout()),
            pending: VecDeque::new(),
            has_work: false,
            other,
            watches_other: false,
            is_other_ready: true,
        };
        // A filter may allow making a ring, and not using it.
        ring.enter(None)?;
        Ok(ring)
    }

    fn submit(&mut self, request: &squeue::Entry) -> io::Result<()> {
        // SAFETY: a request points at nothing but `layout`, which lasts as long as the ring.
        while unsafe { self.ring.submission().push(request) }.is_err() {
            self.enter(None)?;
        }
        self.has_work = true;
        Ok(())
    }

    /// Reads a [`super::bind_receiver`], which stays open until it has ended or been stopped.
    pub fn start(&mut self, number: u32, socket: RawFd) -> io::Result<()> {
        let receive = opcode::RecvMsgMulti::new(Fd(socket), &*self.layout, buffers::GROUP);
        self.submit(&receive.build().user_data(number.into()))
    }

    /// For a socket that was started, and has not been shown to have ended. The ring then no longer
    /// keeps its port bound, and what it has read from it is dropped.
    pub fn stop(&mut self, number: u32) -> io::Result<()> {
        let has_ended = |ring: &Self| {
            ring.pending.iter().any(|it| matches!(*it, Pending::Ended(socket) if socket == number))
        };
        while !has_ended(self) {
            // It can miss a request that is between two of its states.
            self.submit(&opcode::AsyncCancel::new(number.into()).build().user_data(CANCELLING))?;
            self.enter(None)?;
        }
        self.pending.retain(|pending| match *pending {
            Pending::Datagram { socket, buffer, .. } if socket == number => {
                self.buffers.give_back(buffer);
                false
            }
            Pending::Datagram { .. } => true,
            Pending::Ended(socket) => socket != number,
        });
        Ok(())
    }

    /// Ends the reading of all sockets, of which `started` have not been shown to have ended. What
    /// has been read from them is still shown, and then the end of each.
    pub fn stop_all(&mut self, started: usize) -> io::Result<()> {
        while self.pending.iter().filter(|it| matches!(it, Pending::Ended(_))).count() < started {
            let cancel = opcode::AsyncCancel2::new(CancelBuilder::any().all());
            self.submit(&cancel.build().user_data(CANCELLING))?;
            while self.has_work {
                self.enter(None)?;
            }
        }
        Ok(())
    }

    /// Tells whether `other` may be readable. If so, it must be read until it is not.
    pub fn wait(&mut self, timeout: Duration) -> io::Result<bool> {
        if !std::mem::replace(&mut self.watches_other, true) {
            let watch = opcode::PollAdd::new(Fd(self.other), libc::POLLIN as u32).multi(true);
            self.submit(&watch.build().user_data(OTHER_IS_READY))?;
        }
        if timeout.is_zero() || self.is_other_ready || !self.pending.is_empty() {
            (self.has_work, self.is_other_ready) = (self.has_work || self.kernel_has_work(), false);
            return Ok(true);
        }
        self.enter(Some(timeout))?;
        Ok(std::mem::take(&mut self.is_other_ready))
    }

    /// What comes after the kernel has once run out of work is left for the next wait.
    pub fn has_input(&self) -> bool {
        self.has_work || !self.pending.is_empty()
    }

    /// Shows at most `most` completions, with each socket's in order.
    #[inline]
    pub fn read(&mut self, most: usize, mut each: impl FnMut(Completion)) -> io::Result<()> {
        // The bound is for system calls that bring nothing.
        for _ in 0..most {
            if !self.has_work || self.pending.len() >= most / 4 {
                break;
            }
            self.enter(None)?;
        }
        for pending in self.pending.drain(..most.min(self.pending.len())) {
            match pending {
                Pending::Datagram { socket, buffer, len } => {
                    each(Completion::Datagram(socket, self.buffers.read(buffer, len)));
                    self.buffers.give_back(buffer);
                }
                Pending::Ended(socket) => each(Completion::Ended(socket)),
            }
        }
        Ok(())
    }

    fn kernel_has_work(&mut self) -> bool {
        let requests = self.ring.submission();
        requests.taskrun() || requests.cq_overflow() || !requests.is_empty()
    }

    /// Lets the kernel work, and with a timeout waits for it to have some.
    fn enter(&mut self, timeout: Option<Duration>) -> io::Result<()> {
        const GET_EVENTS: u32 = 1;
        self.buffers.offer();
        let requests = self.ring.submission().len() as u32;
        let result = match timeout.map(Timespec::from) {
            Some(timeout) => {
                self.ring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&timeout))
            }
            // SAFETY: no argument is passed.
            None => unsafe { self.ring.submitter().enter::<()>(requests, 0, GET_EVENTS, None) },
        };
        self.collect();
        self.has_work = self.kernel_has_work();
        match result.as_ref().map_err(io::Error::raw_os_error) {
            Err(Some(libc::ETIME | libc::EINTR | libc::EBUSY | libc::EAGAIN)) => Ok(()),
            _ => result.map(drop),
        }
    }

    fn collect(&mut self) {
        let mut went_without = 0;
        for completion in self.ring.completion() {
            let (flags, goes_on) = (completion.flags(), cqueue::more(completion.flags()));
            match completion.user_data() {
                OTHER_IS_READY => (self.is_other_ready, self.watches_other) = (true, goes_on),
                CANCELLING => {}
                number => {
                    let socket = number as u32;
                    if let Some(buffer) = cqueue::buffer_select(flags) {
                        self.buffers.note_taken();
                        match usize::try_from(completion.result()) {
                            Ok(len) => {
                                self.pending.push_back(Pending::Datagram { socket, buffer, len })
                            }
                            Err(_) => self.buffers.give_back(buffer),
                        }
                    }
                    self.pending.extend((!goes_on).then_some(Pending::Ended(socket)));
                    went_without += usize::from(completion.result() == -libc::ENOBUFS);
                }
            }
        }
        if went_without > SOCKETS_A_CALL {
            self.buffers.add_more();
        }
    }
}
