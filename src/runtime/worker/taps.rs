//! Copies of a bearer's datagrams, for readers who can never make a worker wait.

use crate::clock::Nanos;
use crate::pipeline::Output;
use crate::sys;
use bytes::{BufMut, Bytes, BytesMut};
use tokio::sync::mpsc;

const MOST_TAPS: usize = 4;

/// What a tap gets from one round: payloads, each after its length as a u16.
pub(crate) struct Tapped {
    pub time: Nanos,
    pub payloads: Bytes,
}

#[derive(Default)]
pub(crate) struct Taps(Vec<mpsc::Sender<Tapped>>);

impl Taps {
    /// The oldest tap makes way.
    pub fn add(&mut self, tap: mpsc::Sender<Tapped>) {
        self.0.retain(|tap| !tap.is_closed());
        self.0.truncate(MOST_TAPS - 1);
        self.0.insert(0, tap);
    }

    /// Copies some packets to the taps, and tells how many a slow one missed.
    pub fn feed(&mut self, out: &Output, queue: &[u32]) -> usize {
        self.0.retain(|tap| !tap.is_closed());
        if self.0.is_empty() {
            return 0;
        }
        let mut payloads = BytesMut::new();
        for packet in queue.iter().map(|&at| &out.packets[at as usize]) {
            payloads.put_u16(packet.len);
            payloads.put_slice(out.payload(packet));
        }
        let (time, payloads) = (sys::unix_time(), payloads.freeze());
        let missed = self
            .0
            .iter()
            .filter(|tap| tap.try_send(Tapped { time, payloads: payloads.clone() }).is_err());
        missed.count() * queue.len()
    }
}
