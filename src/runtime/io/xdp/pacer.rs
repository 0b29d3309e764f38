//! Passes frames to the driver no faster than the driver sends them, and counts the frames that either of them drops.
//!
//! AF_XDP bypasses the interface's queue, so the pacer is the only queue ahead of the driver. When a network card's
//! driver is full, it refuses further frames. When a veth's driver is full, it drops them.
//!
//! The *ring* is the AF_XDP socket's transmit ring, from which the driver takes the frames. A *run* is a sequence of
//! frames that are passed to the driver together.

use crate::clock::{MILLISECOND, Nanos};
use crate::collections::Slot;
use crate::pipeline::{Feedback, Loss};
use crate::sys::xdp::Queue;
use bytes::{Buf, BytesMut};
use std::collections::VecDeque;

/// The most frames that may wait in the pacer.
const MAX_WAITING: usize = 8192;
/// The most frames that the driver may hold in copy mode. A veth holds 256, which it shares with the network stack.
const IN_FLIGHT_WITH_COPY: usize = 192;
/// The most frames that the driver may hold in zero-copy mode. An emergency's next frame waits behind all of them.
const IN_FLIGHT_WITH_ZERO_COPY: usize = 1024;
/// If the driver has space for fewer frames than this, a system call is not worth making.
const MIN_FREE_FRAMES: usize = 32;
/// The most attempts to send a run of frames, if the driver drops the whole run each time.
const MAX_ATTEMPTS: u8 = 4;
/// Once a frame has waited this long, all waiting frames are dropped, so that none is sent late.
const STALLED_AFTER: Nanos = 200 * MILLISECOND;

/// The operations that the pacer needs from an AF_XDP socket. Tests implement them in memory.
pub(super) trait TransmitRing {
    fn is_zero_copy(&self) -> bool;

    /// Returns the number of frames that the driver has not finished with, including the unsent ones.
    fn in_flight(&mut self) -> usize;

    /// Returns the number of frames that may still be in the ring, waiting for the driver to take them.
    fn unsent(&self) -> usize;

    /// Adds a frame for the next [`Self::send`]. Returns false if there is no memory for it.
    fn push(&mut self, frame: &[u8]) -> bool;

    /// Offers the unsent frames to the driver, and returns how many of them the driver dropped.
    fn send(&mut self) -> usize;

    /// Ensures that no host receives the unsent frames, even if the driver takes them later.
    fn invalidate_unsent(&mut self);
}

impl TransmitRing for Queue {
    fn is_zero_copy(&self) -> bool {
        self.is_zero_copy()
    }

    fn in_flight(&mut self) -> usize {
        self.in_flight()
    }

    fn unsent(&self) -> usize {
        self.unsent()
    }

    #[inline]
    fn push(&mut self, frame: &[u8]) -> bool {
        self.push(frame, &[])
    }

    fn send(&mut self) -> usize {
        self.send()
    }

    fn invalidate_unsent(&mut self) {
        self.invalidate_unsent();
    }
}

/// The bearer and the kind of packet that a frame belongs to.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Traffic {
    /// `None` for unicast, and for a bearer that has been removed.
    pub bearer: Option<Slot>,
    pub is_control: bool,
}

struct Frame {
    traffic: Traffic,
    len: u16,
    since: Nanos,
}

#[derive(Default)]
pub(super) struct Pacer {
    /// The frames, oldest first. The first `in_ring` of them have been put in the ring.
    frames: VecDeque<Frame>,
    in_ring: usize,
    /// The contents of the frames that have not yet been put in the ring.
    bytes: BytesMut,
    /// How many times the driver has dropped the next run of frames.
    failed_attempts: u8,
    /// While this is set the pacer accepts no frames, so everything is sent through the sockets.
    is_stalled: bool,
    losses: Vec<Feedback>,
}

impl Pacer {
    pub fn can_take(&self, frames: usize) -> bool {
        !self.is_stalled && self.frames.len() + frames <= MAX_WAITING
    }

    /// Returns whether frames are waiting for space in the driver.
    pub fn is_congested(&self) -> bool {
        self.frames.len() > self.in_ring
    }

    pub fn has_frames(&self) -> bool {
        !self.frames.is_empty()
    }

    pub fn has_frames_for(&self, bearer: Slot) -> bool {
        self.frames.iter().any(|frame| frame.traffic.bearer == Some(bearer))
    }

    #[inline]
    pub fn push(&mut self, now: Nanos, traffic: Traffic, headers: &[u8], payload: &[u8]) {
        self.bytes.extend_from_slice(headers);
        self.bytes.extend_from_slice(payload);
        let len = (headers.len() + payload.len()) as u16;
        self.frames.push_back(Frame { traffic, len, since: now });
    }

    /// Sends as many of the waiting frames as the driver has space for.
    pub fn send(&mut self, now: Nanos, ring: &mut impl TransmitRing) {
        let is_zero_copy = ring.is_zero_copy();
        let limit = if is_zero_copy { IN_FLIGHT_WITH_ZERO_COPY } else { IN_FLIGHT_WITH_COPY };
        if self.in_ring > 0 {
            // Offer again the frames that an earlier `send` left in the ring.
            let dropped = ring.send();
            self.record_loss(self.frames[0].traffic, Loss::QueueFull, dropped);
            self.forget_sent(ring);
        }
        // In copy mode the ring holds one run at a time, since the kernel reports only how many
        // frames it dropped, and not which.
        while self.is_congested() && (is_zero_copy || self.in_ring == 0) {
            let space = limit.saturating_sub(ring.in_flight());
            let waiting = self.frames.len() - self.in_ring;
            let count = if is_zero_copy { waiting.min(space) } else { self.next_run_len(space) };
            if space < waiting.min(MIN_FREE_FRAMES) {
                break;
            }
            let may_accept_more = self.send_run(count, ring);
            if !may_accept_more {
                break;
            }
        }
        if self.frames.front().is_some_and(|oldest| now >= oldest.since + STALLED_AFTER) {
            tracing::warn!(
                "the network driver has left AF_XDP frames unsent for 200 ms; this worker drops them, and sends \
                 through UDP sockets until the driver recovers"
            );
            self.drop_all(ring);
            self.is_stalled = true;
        }
    }

    /// Returns the number of frames in the next run in copy mode: consecutive frames with the same `Traffic`. A control
    /// packet is sent alone, so that it is known for certain whether it was dropped.
    fn next_run_len(&self, max_frames: usize) -> usize {
        let traffic = self.frames[0].traffic;
        let max_frames = if traffic.is_control { max_frames.min(1) } else { max_frames };
        self.frames.iter().take(max_frames).take_while(|frame| frame.traffic == traffic).count()
    }

    /// Passes the next frames to the driver. Returns whether the driver may accept more straight away.
    fn send_run(&mut self, max_frames: usize, ring: &mut impl TransmitRing) -> bool {
        let mut count = 0;
        let mut octets = 0;
        for frame in self.frames.range(self.in_ring..self.in_ring + max_frames) {
            let is_pushed = ring.push(&self.bytes[octets..][..frame.len.into()]);
            if !is_pushed {
                break;
            }
            count += 1;
            octets += usize::from(frame.len);
        }
        let dropped = ring.send();
        // The frames can be sent again only if all were dropped. Otherwise it is unknown which ones were.
        if dropped == count && self.failed_attempts + 1 < MAX_ATTEMPTS {
            self.failed_attempts += 1;
            return false;
        }
        self.failed_attempts = 0;
        self.record_loss(self.frames[0].traffic, Loss::QueueFull, dropped);
        self.bytes.advance(octets);
        self.in_ring += count;
        self.forget_sent(ring);
        count > 0
    }

    /// Removes the frames that the driver has taken from the ring.
    fn forget_sent(&mut self, ring: &impl TransmitRing) {
        let sent = self.in_ring.saturating_sub(ring.unsent());
        self.frames.drain(..sent);
        self.in_ring -= sent;
    }

    /// Ends a stall once the driver has emptied the ring. The pacer waits for that, because detaching and reattaching
    /// AF_XDP would reset the link of some cards twice.
    pub fn check_for_recovery(&mut self, ring: &mut impl TransmitRing) {
        if self.is_stalled {
            // The frames in the ring have already been counted as lost, so the result is ignored.
            ring.send();
            self.is_stalled = ring.unsent() > 0 || ring.in_flight() > MIN_FREE_FRAMES;
            if !self.is_stalled {
                tracing::info!(
                    "the network driver has recovered, so this worker sends through AF_XDP again"
                );
            }
        }
    }

    /// Drops all the waiting frames, and counts them as lost.
    pub fn drop_all(&mut self, ring: &mut impl TransmitRing) {
        ring.invalidate_unsent();
        let frames = Vec::from(std::mem::take(&mut self.frames));
        for run in frames.chunk_by(|a, b| a.traffic.bearer == b.traffic.bearer) {
            self.record_loss(run[0].traffic, Loss::SendFailed, run.len());
        }
        *self = Self { losses: std::mem::take(&mut self.losses), ..Self::default() };
    }

    /// Stops attributing the waiting frames to a removed bearer, whose slot may be reused. The frames are still sent,
    /// and any that are lost count as unicast.
    pub fn forget_bearer(&mut self, bearer: Slot) {
        for frame in &mut self.frames {
            if frame.traffic.bearer == Some(bearer) {
                frame.traffic.bearer = None;
            }
        }
    }

    fn record_loss(&mut self, traffic: Traffic, why: Loss, frames: usize) {
        if frames > 0 {
            self.losses.push(match traffic.bearer {
                Some(bearer) => Feedback::Lost(bearer, why, frames),
                None => Feedback::UnicastLost(frames),
            });
        }
    }

    /// Moves the recorded losses to `feedback`.
    pub fn take_losses(&mut self, feedback: &mut Vec<Feedback>) {
        feedback.append(&mut self.losses);
    }
}

#[cfg(test)]
mod tests;
