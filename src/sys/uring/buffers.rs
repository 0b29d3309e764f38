//! The provided buffers, from which the kernel picks one for each datagram (io_uring_register_buf_ring(3)).

use crate::sys::Received;
use crate::sys::receive::{BUFFER_LEN, ControlMessages};
use io_uring::types::BufRingEntry;
use std::io;
use std::sync::atomic::{AtomicU16, Ordering::Release};

const BUFFERS: u16 = 1024;
/// The number of buffers at the start. Each buffer that is used occupies a page, so more are added only when needed.
const INITIAL_BUFFERS: u16 = 64;
/// The ID by which requests refer to these buffers.
pub(super) const GROUP: u16 = 0;

/// The header that the kernel writes before each datagram, when the request uses [`layout`].
#[repr(C)]
struct MessageHeader {
    sender_len: u32,
    controls_len: u32,
    payload_len: u32,
    flags: u32,
    sender: libc::sockaddr_in6,
    controls: ControlMessages,
}

/// Returns the `msghdr` that tells a multishot `recvmsg` how much space to reserve for each part of [`MessageHeader`].
pub(super) fn layout() -> libc::msghdr {
    use std::mem::offset_of;
    // SAFETY: a C structure of integers and pointers, for which zeros are valid.
    let mut layout: libc::msghdr = unsafe { std::mem::zeroed() };
    layout.msg_namelen =
        (offset_of!(MessageHeader, controls) - offset_of!(MessageHeader, sender)) as _;
    layout.msg_controllen = size_of::<ControlMessages>() as _;
    layout
}

/// The buffer ring, which must be page-aligned for any page size.
#[repr(C, align(65536))]
struct Entries([BufRingEntry; BUFFERS as usize]);

/// The kernel accesses these buffers only during this thread's own system calls, since the io_uring defers all its
/// work.
pub(super) struct Buffers {
    entries: Box<Entries>,
    memory: Vec<u8>,
    /// How many buffers the kernel has taken (`head`) and has been given (`tail`). Both counts wrap.
    head: u16,
    tail: u16,
    /// The buffers that have been read, and have not yet been published to the kernel again.
    released: Vec<u16>,
    /// How many of the buffers have been put into use so far. They are the ones with the lowest IDs.
    in_use: u16,
    is_registered: bool,
}

impl Buffers {
    pub fn new() -> Self {
        Self {
            // SAFETY: C structures of integers, for which zeros are valid.
            entries: unsafe { Box::new_zeroed().assume_init() },
            memory: vec![0; usize::from(BUFFERS) * BUFFER_LEN],
            head: 0,
            tail: 0,
            released: (0..INITIAL_BUFFERS).collect(),
            in_use: INITIAL_BUFFERS,
            is_registered: false,
        }
    }

    /// Registers the buffers with the kernel, unless they are already registered.
    ///
    /// # Safety
    ///
    /// The ring must defer its work, and must not be entered after `self` has been dropped.
    pub unsafe fn register(&mut self, ring: &io_uring::IoUring) -> io::Result<()> {
        if self.is_registered {
            return Ok(());
        }
        // After a registration, the kernel starts again at the first entry. So take back the unused buffers, and
        // publish them again from there.
        while self.head != self.tail {
            self.released.push(self.entries.0[usize::from(self.head % BUFFERS)].bid());
            self.head = self.head.wrapping_add(1);
        }
        self.head = 0;
        self.tail = 0;
        self.publish();
        let address = self.entries.0.as_ptr() as u64;
        // SAFETY: the entries are in a box, and the caller guarantees that the ring is not entered after its drop.
        unsafe { ring.submitter().register_buf_ring_with_flags(address, BUFFERS, GROUP, 0)? };
        self.is_registered = true;
        Ok(())
    }

    /// Unregisters the buffers. From now on, every request that needs a buffer ends with `ENOBUFS`.
    pub fn unregister(&mut self, ring: &io_uring::IoUring) -> io::Result<()> {
        if self.is_registered {
            self.is_registered = false;
            ring.submitter().unregister_buf_ring(GROUP)?;
        }
        Ok(())
    }

    pub fn is_registered(&self) -> bool {
        self.is_registered
    }

    /// Doubles the number of buffers in use, up to [`BUFFERS`].
    pub fn add_more(&mut self) {
        let before = self.in_use;
        self.in_use = BUFFERS.min(2 * before);
        self.released.extend(before..self.in_use);
    }

    /// Records that the kernel has taken one buffer from the buffer ring.
    pub fn record_taken(&mut self) {
        self.head = self.head.wrapping_add(1);
    }

    pub fn release(&mut self, id: u16) {
        self.released.push(id);
    }

    fn set(&mut self, position: u16, id: u16) {
        let address = self.memory[usize::from(id) * BUFFER_LEN..].as_mut_ptr();
        let entry = &mut self.entries.0[usize::from(position % BUFFERS)];
        entry.set_addr(address as u64);
        entry.set_len(BUFFER_LEN as u32);
        entry.set_bid(id);
    }

    /// Makes the released buffers available to the kernel. Call this before each io_uring_enter(2). The buffers that
    /// were just read go first, so that the same few stay in the CPU cache.
    pub fn publish(&mut self) {
        let mut first = self.head;
        while let Some(id) = self.released.pop() {
            if first != self.tail {
                // Move the buffer that occupies this position to the end of the buffer ring.
                let displaced = self.entries.0[usize::from(first % BUFFERS)].bid();
                self.set(self.tail, displaced);
            }
            self.set(first, id);
            first = first.wrapping_add(1);
            self.tail = self.tail.wrapping_add(1);
        }
        // SAFETY: the tail is an aligned field of the first entry, which `set` leaves alone.
        let tail = unsafe {
            AtomicU16::from_ptr(BufRingEntry::tail(self.entries.0.as_mut_ptr()).cast_mut())
        };
        tail.store(self.tail, Release);
    }

    /// Returns the datagram in buffer `id`. `len` is the completion's result: the octets that the kernel wrote,
    /// including the header.
    #[inline]
    pub fn read(&self, id: u16, len: usize) -> Received<'_> {
        let (head, bytes) =
            self.memory[usize::from(id) * BUFFER_LEN..][..len].split_at(size_of::<MessageHeader>());
        // SAFETY: `head` has the structure's length, and any bits are valid for its integers.
        let head = unsafe { head.as_ptr().cast::<MessageHeader>().read_unaligned() };
        Received::new(&head.sender, &head.controls, head.controls_len as usize, bytes)
    }
}
