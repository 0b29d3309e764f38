//! An AF_XDP socket on one of an interface's queues, with the socket's rings and frames.
//!
//! Free frames go to the kernel through the *fill* ring, and come back with a packet through the *receive* ring. Frames
//! to send go through the *transmit* ring, and come back through the *completion* ring.

use crate::collections::prefetch;
use crate::sys::socket::get_option;
use std::collections::VecDeque;
use std::error::Error;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::time::{Duration, Instant};
use xdp::slab::{HeapSlab, Slab};
use xdp::socket::{SocketError, XdpSocket, XdpSocketBuilder};
use xdp::umem::{FrameSize, UmemCfgBuilder};
use xdp::{CompletionRing, RingConfigBuilder, RxRing, Umem, WakableFillRing, WakableTxRing};

/// The size of the buffer for one frame, in octets.
const CHUNK_LEN: usize = 2048;
/// The octets that the kernel keeps free at the start of a chunk.
const HEADROOM: usize = 256;
pub(crate) const MAX_FRAME_LEN: usize = CHUNK_LEN - HEADROOM;
/// In copy mode, the most frames that one system call sends.
const FRAMES_PER_SYSCALL: usize = 32;
/// During a burst, the driver is woken each time this many frames have been returned to the fill ring.
const WAKE_AFTER_REFILLING: usize = 512;
/// How long a bind is retried while the queue is busy. The kernel frees a queue only some time after its socket has
/// closed, for example after a kill.
const BUSY_TIMEOUT: Duration = Duration::from_secs(1);

/// The options for a queue. `to_receive` and `to_send` are the sizes of its rings in frames, and must be powers of two.
#[derive(Clone, Copy)]
pub(crate) struct QueueOptions {
    pub to_receive: u32,
    pub to_send: u32,
    /// Whether to force copy mode. Otherwise the kernel picks zero-copy mode if the driver supports it.
    pub forces_copy: bool,
}

pub(crate) struct Queue {
    socket: XdpSocket,
    fill: WakableFillRing,
    receive: RxRing,
    transmit: WakableTxRing,
    completion: CompletionRing,
    /// Working memory for [`Self::receive`]. It is empty between calls.
    received: HeapSlab,
    /// The frames that were pushed since the last [`Self::send`].
    to_send: HeapSlab,
    /// The start of each frame that was pushed and may still be in the transmit ring.
    unsent: VecDeque<*mut u8>,
    frames: Umem,
    /// How many frames have been returned to the fill ring since the driver was last woken.
    refilled: usize,
    interface: u32,
    is_zero_copy: bool,
    max_in_flight: usize,
    /// How many frames were pushed and are not yet free again.
    in_flight: usize,
}

// SAFETY: the pointers in the slabs and in `unsent` lead only into `frames`, which moves with them.
unsafe impl Send for Queue {}

fn to_io_error(error: SocketError) -> io::Error {
    let cause = error.source().and_then(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error());
    cause.map_or_else(|| io::Error::other(error), io::Error::from_raw_os_error)
}

impl Queue {
    pub fn bind(interface: u32, queue: u32, options: QueueOptions) -> io::Result<Self> {
        let start = Instant::now();
        loop {
            match Self::try_to_bind(interface, queue, options) {
                Err(error)
                    if error.raw_os_error() == Some(libc::EBUSY)
                        && start.elapsed() < BUSY_TIMEOUT =>
                {
                    std::thread::sleep(Duration::from_millis(20))
                }
                result => return result,
            }
        }
    }

    fn try_to_bind(interface: u32, queue: u32, options: QueueOptions) -> io::Result<Self> {
        let QueueOptions { to_receive, to_send, forces_copy } = options;
        let mut builder = XdpSocketBuilder::new().map_err(to_io_error)?;
        let frame_size = FrameSize::TwoK;
        let frame_count = to_receive + to_send;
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
        // Without `XDP_USE_NEED_WAKEUP`, a zero-copy driver polls without end while it cannot refill
        // its ring.
        let (mut rings, mut flags) =
            builder.build_wakable_rings(&frames, sizes).map_err(to_io_error)?;
        if forces_copy {
            flags.force_copy();
        }
        // `false` means that the driver is not woken.
        // SAFETY: `frames` lives as long as the ring, and the kernel holds its pages beyond that.
        unsafe { rings.fill_ring.enqueue(&mut frames, to_receive as usize, false)? };
        let index = xdp::nic::NicIndex::new(interface);
        let socket = builder.bind(index, queue, flags).map_err(to_io_error)?;
        let options = get_option::<1>(&borrow(&socket), libc::SOL_XDP, libc::XDP_OPTIONS);
        Ok(Self {
            is_zero_copy: options.is_some_and(|[flags]| flags & libc::XDP_OPTIONS_ZEROCOPY != 0),
            socket,
            interface,
            fill: rings.fill_ring,
            receive: rings.rx_ring.expect("the receive ring was given a size"),
            transmit: rings.tx_ring.expect("the transmit ring was given a size"),
            completion: rings.completion_ring,
            received: HeapSlab::with_capacity(Self::BATCH),
            to_send: HeapSlab::with_capacity(to_send as usize),
            frames,
            unsent: VecDeque::new(),
            refilled: 0,
            max_in_flight: to_send as usize,
            in_flight: 0,
        })
    }

    /// The most frames that one [`Self::receive`] returns.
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

    /// Calls `each` for a batch of received frames, and returns their number. Only zero means that the ring is empty.
    #[inline]
    pub fn receive(&mut self, mut each: impl FnMut(&[u8])) -> usize {
        // SAFETY: each packet goes back to `frames` below.
        let count = unsafe { self.receive.recv(&self.frames, &mut self.received) };
        // Another core or the card wrote the frames, so each is a cache miss. Prefetch, so that the misses overlap.
        // The slab cannot be iterated, so it is rotated once, which leaves the order as it was.
        for _ in 0..count {
            let Some(packet) = self.received.pop_back() else { break };
            if let Some(start) = packet.first() {
                prefetch(start, 2);
            }
            self.received.push_front(packet);
        }
        while let Some(packet) = self.received.pop_back() {
            each(&packet);
            self.frames.free_packet(packet);
        }
        // `false` means that the driver is not woken here. That is decided below.
        // SAFETY: as in `try_to_bind`. The ring has room, since these frames came from it. Only a wake-up
        // can fail.
        let _ = unsafe { self.fill.enqueue(&mut self.frames, count, false) };
        self.refilled += count;
        let wake_threshold = if count == 0 { 1 } else { WAKE_AFTER_REFILLING };
        if self.refilled >= wake_threshold {
            self.refilled = 0;
            self.wake_receiver();
        }
        count
    }

    /// Wakes a zero-copy driver that has found the fill ring empty. The crate `xdp` does not expose the ring's
    /// need-wakeup flag, so the driver is woken after each burst.
    fn wake_receiver(&self) {
        if self.is_zero_copy {
            let socket = borrow(&self.socket);
            // This fails only while the interface is down, when there is nothing to wake.
            let _ = socket2::SockRef::from(&socket).recv_with_flags(&mut [], libc::MSG_DONTWAIT);
        }
    }

    /// Returns the number of frames that the driver has not finished with, including the unsent ones.
    pub fn in_flight(&mut self) -> usize {
        self.take_completions();
        self.in_flight
    }

    /// Returns the number of frames that may still be in the transmit ring, waiting for the driver to take them.
    pub fn unsent(&self) -> usize {
        self.unsent.len()
    }

    /// Adds a frame for the next [`Self::send`]. Returns false if no buffer is free, or if the frame is too long.
    #[inline]
    pub fn push(&mut self, headers: &[u8], payload: &[u8]) -> bool {
        if headers.len() + payload.len() > MAX_FRAME_LEN {
            return false;
        }
        if self.in_flight == self.max_in_flight {
            self.take_completions();
            if self.in_flight == self.max_in_flight {
                return false;
            }
        }
        // SAFETY: the packet stays in `self`, which drops it before `frames`.
        let Some(mut packet) = (unsafe { self.frames.alloc() }) else { return false };
        for part in [headers, payload] {
            packet.append(part).expect("the length was checked");
        }
        self.unsent.push_back(packet.as_mut_ptr());
        self.to_send.push_front(packet);
        self.in_flight += 1;
        true
    }

    /// Passes the frames to the driver, and returns how many the driver dropped. Frames that the driver has no space
    /// for stay in the ring until the next `send`.
    pub fn send(&mut self) -> usize {
        // `false` means that the driver is not woken here. The loop below does that, and examines the result.
        // SAFETY: as in `try_to_bind`. The ring has room for all that may be in flight.
        let _ = unsafe { self.transmit.send(&mut self.to_send, false) };
        let waiting = self.unsent.len();
        let mut syscalls_left = waiting.div_ceil(FRAMES_PER_SYSCALL);
        let mut dropped = 0;
        while syscalls_left > 0 {
            // An empty send tells the kernel to process the transmit ring.
            let result = socket2::SockRef::from(&borrow(&self.socket))
                .send_with_flags(&[], libc::MSG_DONTWAIT);
            match result.map_err(|error| error.raw_os_error()) {
                // In zero-copy mode the call only wakes the driver, so its result says nothing about the frames.
                _ if self.is_zero_copy => break,
                Ok(_) => {
                    self.unsent.clear();
                    break;
                }
                // `EBUSY` means that the driver dropped one frame.
                Err(Some(libc::EBUSY)) if dropped < waiting => dropped += 1,
                Err(_) => syscalls_left -= 1,
            }
        }
        self.take_completions();
        dropped
    }

    /// Overwrites the headers of the unsent frames so that no host accepts them. They cannot be removed from the ring.
    pub fn invalidate_unsent(&mut self) {
        /// The EtherType for local experiments (IEEE 802), which no protocol handles.
        const ETHER_TYPE: [u8; 2] = [0x88, 0xb5];
        self.take_completions();
        for &frame in &self.unsent {
            // SAFETY: the frame has an Ethernet header, and lies in `frames`. It has not completed,
            // so nothing of ours uses it. The kernel or the card at most reads it.
            unsafe {
                // A switch drops a frame that is addressed to its own sender.
                frame.copy_from_nonoverlapping(frame.add(6), 6);
                frame.add(12).copy_from_nonoverlapping(ETHER_TYPE.as_ptr(), 2);
            }
        }
    }

    /// Frees the frames that the driver has finished with.
    fn take_completions(&mut self) {
        while let count @ 1.. = self.completion.dequeue(&mut self.frames, self.max_in_flight) {
            self.in_flight -= count;
        }
        // Only a frame that is in flight can be unsent, so any excess at the front has been sent.
        let sent = self.unsent.len().saturating_sub(self.in_flight);
        self.unsent.drain(..sent);
    }
}

fn borrow(socket: &XdpSocket) -> BorrowedFd<'_> {
    // SAFETY: the socket owns the descriptor for as long as it is borrowed.
    unsafe { BorrowedFd::borrow_raw(socket.raw_fd()) }
}

/// Requests huge pages for the frames. They are used in turn, so with small pages every other frame would miss the TLB.
fn ask_for_huge_pages(frames: &mut Umem, len: usize) {
    // SAFETY: the packet is freed at once. It is the first frame, so the range is the whole mapping, and the advice
    // changes none of its contents.
    unsafe {
        let Some(first) = frames.alloc() else { return };
        let start = first.as_ptr().wrapping_sub(HEADROOM);
        libc::madvise(start.cast_mut().cast(), len, libc::MADV_HUGEPAGE);
        frames.free_packet(first);
    }
}

/// Lets another thread read a queue's drop statistics. The queue's socket stays open while this exists.
pub(crate) struct DropCounter(OwnedFd);

impl DropCounter {
    /// Returns a descriptor of the queue's socket.
    pub fn descriptor(&self) -> RawFd {
        self.0.as_raw_fd()
    }

    /// Returns how many frames the kernel dropped because the socket was full.
    pub fn dropped(&self) -> u64 {
        let [rx_dropped, _, _, rx_ring_full, _, _] = self.statistics();
        rx_dropped + rx_ring_full
    }

    /// How often the driver found no free frame to receive into. In zero-copy mode the card then
    /// drops frames that the kernel never sees, so this is the only sign of them.
    pub fn fill_ring_empty(&self) -> u64 {
        let [.., rx_fill_ring_empty_descs, _] = self.statistics();
        rx_fill_ring_empty_descs
    }

    /// The fields of `xdp_statistics`.
    fn statistics(&self) -> [u64; 6] {
        let words =
            get_option::<12>(&self.0, libc::SOL_XDP, libc::XDP_STATISTICS).unwrap_or_default();
        std::array::from_fn(|field| {
            let halves = [words[2 * field], words[2 * field + 1]].map(u32::to_ne_bytes);
            u64::from_ne_bytes(crate::wire::octets(halves.as_flattened(), 0))
        })
    }
}
