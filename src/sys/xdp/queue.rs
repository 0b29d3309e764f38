//! An AF_XDP socket on one of an interface's queues, with its rings and its frames.

use crate::collections::prefetch;
use crate::sys::socket::get_option;
use std::error::Error;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::time::{Duration, Instant};
use xdp::slab::{HeapSlab, Slab};
use xdp::socket::{SocketError, XdpSocket, XdpSocketBuilder};
use xdp::umem::{FrameSize, UmemCfgBuilder};
use xdp::{CompletionRing, FillRing, RingConfigBuilder, RxRing, TxRing, Umem};

const CHUNK_LEN: usize = 2048;
/// What the kernel keeps free at the start of a chunk.
const HEADROOM: usize = 256;
pub(crate) const LONGEST_FRAME: usize = CHUNK_LEN - HEADROOM;
/// In copy mode, the most frames that one system call sends.
const FRAMES_A_CALL: u64 = 32;
/// The kernel frees a queue some time after its socket has closed, as after a kill.
const FREE_AFTER: Duration = Duration::from_secs(1);

pub(crate) struct Queue {
    socket: XdpSocket,
    fill: FillRing,
    receive: RxRing,
    transmit: TxRing,
    completion: CompletionRing,
    /// Empty between calls.
    received: HeapSlab,
    /// What was pushed since the last [`Self::send`].
    to_send: HeapSlab,
    frames: Umem,
    interface: u32,
    is_zero_copy: bool,
    most_in_flight: u64,
    // Frames so far: given to `push`, known to have left the ring, and free again.
    pushed: u64,
    taken: u64,
    completed: u64,
}

// SAFETY: the slabs' pointers lead only into `frames`, which moves with them.
unsafe impl Send for Queue {}

fn cause(error: SocketError) -> io::Error {
    let cause = error.source().and_then(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error());
    cause.map_or_else(|| io::Error::other(error), io::Error::from_raw_os_error)
}

impl Queue {
    /// The sizes are in frames, and powers of two. The kernel picks zero copy if the driver has it.
    pub fn bind(interface: u32, queue: u32, to_receive: u32, to_send: u32) -> io::Result<Self> {
        let start = Instant::now();
        loop {
            match Self::try_to_bind(interface, queue, to_receive, to_send) {
                Err(error)
                    if error.raw_os_error() == Some(libc::EBUSY)
                        && start.elapsed() < FREE_AFTER =>
                {
                    std::thread::sleep(Duration::from_millis(20))
                }
                result => return result,
            }
        }
    }

    fn try_to_bind(interface: u32, queue: u32, to_receive: u32, to_send: u32) -> io::Result<Self> {
        let mut builder = XdpSocketBuilder::new().map_err(cause)?;
        let (frame_size, frame_count) = (FrameSize::TwoK, to_receive + to_send);
        let layout = UmemCfgBuilder { frame_size, frame_count, ..UmemCfgBuilder::default() };
        let mut frames = Umem::map(layout.build().map_err(io::Error::other)?)?;
        ask_for_huge_pages(&mut frames, frame_count as usize * CHUNK_LEN);
        let sizes = RingConfigBuilder {
            rx_count: to_receive,
            fill_count: to_receive,
            tx_count: to_send,
            completion_count: to_send,
        };
        let sizes = sizes.build().map_err(io::Error::other)?;
        let (mut rings, flags) = builder.build_rings(&frames, sizes).map_err(cause)?;
        // SAFETY: `frames` lives as long as the ring, and the kernel holds its pages beyond that.
        unsafe { rings.fill_ring.enqueue(&mut frames, to_receive as usize) };
        let index = xdp::nic::NicIndex::new(interface);
        let socket = builder.bind(index, queue, flags).map_err(cause)?;
        let options = get_option::<1>(&borrow(&socket), libc::SOL_XDP, libc::XDP_OPTIONS);
        Ok(Self {
            is_zero_copy: options.is_some_and(|[it]| it & libc::XDP_OPTIONS_ZEROCOPY != 0),
            socket,
            interface,
            fill: rings.fill_ring,
            receive: rings.rx_ring.expect("it has a size"),
            transmit: rings.tx_ring.expect("it has a size"),
            completion: rings.completion_ring,
            received: HeapSlab::with_capacity(Self::BATCH),
            to_send: HeapSlab::with_capacity(to_send as usize),
            frames,
            most_in_flight: to_send.into(),
            pushed: 0,
            taken: 0,
            completed: 0,
        })
    }

    /// The most frames that one [`Self::receive`] gives.
    pub const BATCH: usize = 64;

    pub fn descriptor(&self) -> RawFd {
        self.socket.raw_fd()
    }

    pub fn interface(&self) -> u32 {
        self.interface
    }

    pub fn is_zero_copy(&self) -> bool {
        self.is_zero_copy
    }

    pub fn drop_counter(&self) -> io::Result<DropCounter> {
        borrow(&self.socket).try_clone_to_owned().map(DropCounter)
    }

    /// Shows frames that have come, and tells how many. Only zero says that there are no more.
    #[inline]
    pub fn receive(&mut self, mut each: impl FnMut(&[u8])) -> usize {
        // SAFETY: each packet goes back to `frames` below.
        let count = unsafe { self.receive.recv(&self.frames, &mut self.received) };
        // Another core or the card has written them, so each is a miss. Let the misses overlap.
        for _ in 0..count {
            let Some(packet) = self.received.pop_back() else { break };
            packet.first().inspect(|start| prefetch(*start, 2));
            self.received.push_front(packet);
        }
        while let Some(packet) = self.received.pop_back() {
            each(&packet);
            self.frames.free_packet(packet);
        }
        // SAFETY: as in `bind`. The ring has room, since these frames came from it.
        unsafe { self.fill.enqueue(&mut self.frames, count) };
        count
    }

    /// Whether this many more frames can be pushed.
    #[inline]
    pub fn has_room(&mut self, frames: usize) -> bool {
        let fits = |it: &Self| it.pushed - it.completed + frames as u64 <= it.most_in_flight;
        fits(self) || {
            self.take_completions();
            fits(self)
        }
    }

    /// Adds a frame for the next [`Self::send`]. False if there is no room, or if it is too long.
    #[inline]
    pub fn push(&mut self, headers: &[u8], payload: &[u8]) -> bool {
        if headers.len() + payload.len() > LONGEST_FRAME || !self.has_room(1) {
            return false;
        }
        // SAFETY: the packet stays in `self`, which drops it before `frames`.
        let Some(mut packet) = (unsafe { self.frames.alloc() }) else { return false };
        for part in [headers, payload] {
            packet.append(part).expect("the length was checked");
        }
        self.to_send.push_front(packet);
        self.pushed += 1;
        true
    }

    /// Hands the frames to the driver, and tells how many it dropped. Those that it has no room for
    /// stay in the ring, and need another call.
    pub fn send(&mut self) -> usize {
        // SAFETY: as in `bind`. The ring has room for all that may be in flight.
        unsafe { self.transmit.send(&mut self.to_send) };
        let waiting = self.pushed - self.taken;
        let (mut calls_left, mut dropped) = (waiting.div_ceil(FRAMES_A_CALL), 0);
        while calls_left > 0 {
            let socket = socket2::SockRef::from(&borrow(&self.socket))
                .send_with_flags(&[], libc::MSG_DONTWAIT);
            match socket.map_err(|error| error.raw_os_error()) {
                _ if self.is_zero_copy => break,
                Ok(_) => (self.taken, calls_left) = (self.pushed, 0),
                Err(Some(libc::EBUSY)) if dropped < waiting => dropped += 1,
                Err(_) => calls_left -= 1,
            }
        }
        self.take_completions();
        dropped as usize
    }

    fn take_completions(&mut self) {
        let most = self.most_in_flight as usize;
        while let count @ 1.. = self.completion.dequeue(&mut self.frames, most) {
            self.completed += count as u64;
        }
        self.taken = self.taken.max(self.completed);
    }

    pub fn pushed(&self) -> u64 {
        self.pushed
    }

    /// How many of them the driver is known to have taken.
    pub fn taken(&self) -> u64 {
        self.taken
    }
}

fn borrow(socket: &XdpSocket) -> BorrowedFd<'_> {
    // SAFETY: the socket owns the descriptor for as long as it is borrowed.
    unsafe { BorrowedFd::borrow_raw(socket.raw_fd()) }
}

/// The frames are used in turn, so with small pages every other one would miss the TLB.
fn ask_for_huge_pages(frames: &mut Umem, len: usize) {
    // SAFETY: the packet goes back at once. It is the first, so the range is the whole mapping, and
    // the advice changes none of its contents.
    unsafe {
        let Some(first) = frames.alloc() else { return };
        let start = first.as_ptr().wrapping_sub(HEADROOM);
        libc::madvise(start.cast_mut().cast(), len, libc::MADV_HUGEPAGE);
        frames.free_packet(first);
    }
}

/// Lets another thread ask what a queue had no room for. The socket stays open while this lives.
pub(crate) struct DropCounter(OwnedFd);

impl DropCounter {
    /// Of the queue's socket.
    pub fn descriptor(&self) -> RawFd {
        self.0.as_raw_fd()
    }

    pub fn dropped(&self) -> u64 {
        // `xdp_statistics`: `rx_dropped`, two others, and `rx_ring_full`, of 64 bits each.
        let words =
            get_option::<12>(&self.0, libc::SOL_XDP, libc::XDP_STATISTICS).unwrap_or_default();
        let count = |at: usize| {
            let halves = [words[at], words[at + 1]].map(u32::to_ne_bytes);
            u64::from_ne_bytes(crate::wire::octets(halves.as_flattened(), 0))
        };
        count(0) + count(6)
    }
}
