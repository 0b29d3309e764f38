//! Receives on many sockets with few system calls, using multishot `recvmsg` in io_uring(7).
//!
//! Each socket has one long-running request, and is identified by a number that the caller chooses. To *enter* the ring
//! is to call io_uring_enter(2).

mod buffers;

use super::Received;
use buffers::Buffers;
use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};
use std::collections::VecDeque;
use std::io;
use std::os::fd::RawFd;
use std::time::Duration;

/// The sizes of the submission queue and the completion queue.
const REQUESTS: u32 = 64;
const COMPLETIONS: u32 = 2048;
/// From Linux 6.13, one system call serves at most this many sockets, so a few buffers are enough. On earlier kernels,
/// one system call serves all sockets that have data.
const SOCKETS_PER_SYSCALL: usize = 40;
/// The `user_data` of completions that belong to no socket. A socket's completions carry its number.
const OTHER_IS_READY: u64 = 1 << 32;
const CANCELLING: u64 = 2 << 32;
/// `IORING_RECVSEND_POLL_FIRST`: the request waits for a datagram before it takes a buffer.
const POLL_FIRST: u16 = 1;

pub(crate) enum Completion<'a> {
    Datagram(u32, Received<'a>),
    /// The ring no longer reads this socket, most likely because the ring ran out of buffers.
    Ended(u32),
}

/// A completion that has been collected from the kernel, but not yet passed to the caller.
enum Pending {
    Datagram { socket: u32, buffer: u16, len: usize },
    Ended(u32),
}

/// An io_uring for receiving. Only the thread that created it may use it, and datagrams stay in their sockets until
/// that thread enters the ring.
pub(crate) struct ReceiveRing {
    ring: IoUring,
    buffers: Buffers,
    layout: Box<libc::msghdr>,
    pending: VecDeque<Pending>,
    /// Whether the kernel still had work to do after the ring was last entered.
    has_work: bool,
    /// A descriptor outside the ring that also ends a wait when it is readable.
    other: RawFd,
    /// Whether a request that polls `other` is active.
    watches_other: bool,
    is_other_ready: bool,
}

impl ReceiveRing {
    /// Creates a ring whose [`Self::wait`] also returns when the descriptor `other` is readable. This fails before
    /// Linux 6.1, and where io_uring is forbidden.
    pub fn new(other: RawFd) -> io::Result<Self> {
        let mut builder = IoUring::builder();
        builder.setup_single_issuer().setup_defer_taskrun().setup_taskrun_flag();
        let ring = builder.setup_submit_all().setup_cqsize(COMPLETIONS).build(REQUESTS)?;
        let mut buffers = Buffers::new();
        // SAFETY: the ring defers its work, and the two are dropped together.
        unsafe { buffers.register(&ring)? };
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
        // A seccomp filter may allow creating a ring but not entering it, so try that now.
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

    /// Starts reading a socket that [`super::bind_receiver`] has opened. The kernel keeps the socket open until its
    /// request has ended or has been stopped.
    pub fn start(&mut self, number: u32, socket: RawFd) -> io::Result<()> {
        let receive = opcode::RecvMsgMulti::new(Fd(socket), &*self.layout, buffers::GROUP);
        self.submit(&receive.ioprio(POLL_FIRST).build().user_data(number.into()))
    }

    /// Asks the kernel to end a socket's request soon, without dropping any datagram. The cancellation can miss a
    /// request that is between two of its states.
    pub fn ask_to_stop(&mut self, number: u32) -> io::Result<()> {
        self.submit(&opcode::AsyncCancel::new(number.into()).build().user_data(CANCELLING))
    }

    /// Stops reading a socket, so that the ring no longer keeps the socket's port bound. Datagrams that the ring has
    /// already read from the socket are dropped.
    ///
    /// The socket must have been started, and [`Self::read`] must not yet have reported [`Completion::Ended`] for it.
    pub fn stop(&mut self, number: u32) -> io::Result<()> {
        let has_ended = |ring: &Self| {
            ring.pending
                .iter()
                .any(|pending| matches!(*pending, Pending::Ended(socket) if socket == number))
        };
        while !has_ended(self) {
            self.ask_to_stop(number)?;
            self.enter(None)?;
        }
        self.pending.retain(|pending| match *pending {
            Pending::Datagram { socket, buffer, .. } if socket == number => {
                self.buffers.release(buffer);
                false
            }
            Pending::Datagram { .. } => true,
            Pending::Ended(socket) => socket != number,
        });
        Ok(())
    }

    /// Stops taking datagrams until [`Self::resume`]. [`Self::read`] still returns those that were already taken.
    ///
    /// This unregisters the buffers, because cancelling every request takes quadratic time. If a socket receives a
    /// datagram during the pause, its request ends and the datagram stays in the socket.
    pub fn pause(&mut self) -> io::Result<()> {
        self.buffers.unregister(&self.ring)?;
        // Every buffer that the kernel has taken must be accounted for, even if its completion overflowed.
        while self.ring.submission().cq_overflow() {
            self.enter(None)?;
        }
        Ok(())
    }

    pub fn resume(&mut self) -> io::Result<()> {
        // SAFETY: as in `new`.
        unsafe { self.buffers.register(&self.ring) }
    }

    /// Waits for input. Returns whether `other` may be readable, in which case the caller must drain `other`.
    pub fn wait(&mut self, timeout: Duration) -> io::Result<bool> {
        if !self.watches_other {
            self.watches_other = true;
            let watch = opcode::PollAdd::new(Fd(self.other), libc::POLLIN as u32).multi(true);
            self.submit(&watch.build().user_data(OTHER_IS_READY))?;
        }
        if timeout.is_zero() || self.is_other_ready || !self.pending.is_empty() {
            self.has_work = self.has_work || self.kernel_has_work();
            self.is_other_ready = false;
            // The ring is not entered here, so it cannot tell whether `other` is readable.
            return Ok(true);
        }
        self.enter(Some(timeout))?;
        Ok(std::mem::take(&mut self.is_other_ready))
    }

    /// Returns whether there may be more to read. Datagrams that arrive after the kernel has run out of work are left
    /// for the next wait.
    pub fn has_input(&self) -> bool {
        self.has_work || !self.pending.is_empty()
    }

    /// Calls `each` for up to `max_count` completions. The completions of each socket stay in order.
    #[inline]
    pub fn read(&mut self, max_count: usize, mut each: impl FnMut(Completion)) -> io::Result<()> {
        // The loop is bounded, because a system call may produce no completion.
        for _ in 0..max_count {
            if !self.has_work || self.pending.len() >= max_count / 4 {
                break;
            }
            self.enter(None)?;
        }
        // The kernel can leave its flag for pending work set although there is no work, until the next datagram
        // arrives. If the loop above found nothing, ignore the flag until the next wait, so that the worker does not
        // spin.
        if self.pending.is_empty() {
            self.has_work = false;
        }
        for pending in self.pending.drain(..max_count.min(self.pending.len())) {
            match pending {
                Pending::Datagram { socket, buffer, len } => {
                    each(Completion::Datagram(socket, self.buffers.read(buffer, len)));
                    self.buffers.release(buffer);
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

    /// Enters the ring, so that the kernel does its deferred work. With a timeout, waits for a completion.
    fn enter(&mut self, timeout: Option<Duration>) -> io::Result<()> {
        const GET_EVENTS: u32 = 1;
        self.buffers.publish();
        let requests = self.ring.submission().len() as u32;
        let result = match timeout.map(Timespec::from) {
            Some(timeout) => {
                // The kernel counts a wait on a ring that has requests in flight as iowait, unless it
                // is told not to. A kernel without the feature (new in Linux 6.15) rejects the flag.
                let mut flags = EnterFlags::empty();
                flags.set(EnterFlags::NO_IOWAIT, self.ring.params().is_feature_no_iowait());
                let arguments = SubmitArgs::new().timespec(&timeout);
                self.ring.submitter().submit_with_args_and_flags(1, &arguments, flags)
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

    /// Moves the kernel's completions to `pending`, and adds buffers if many requests found none.
    fn collect(&mut self) {
        let mut without_buffer = 0;
        for completion in self.ring.completion() {
            let flags = completion.flags();
            let has_more = cqueue::more(completion.flags());
            match completion.user_data() {
                OTHER_IS_READY => {
                    self.is_other_ready = true;
                    self.watches_other = has_more;
                }
                CANCELLING => {}
                number => {
                    let socket = number as u32;
                    if let Some(buffer) = cqueue::buffer_select(flags) {
                        self.buffers.record_taken();
                        match usize::try_from(completion.result()) {
                            Ok(len) => {
                                self.pending.push_back(Pending::Datagram { socket, buffer, len })
                            }
                            Err(_) => self.buffers.release(buffer),
                        }
                    }
                    if !has_more {
                        self.pending.push_back(Pending::Ended(socket));
                    }
                    without_buffer += usize::from(completion.result() == -libc::ENOBUFS);
                }
            }
        }
        if without_buffer > SOCKETS_PER_SYSCALL && self.buffers.is_registered() {
            self.buffers.add_more();
        }
    }
}
