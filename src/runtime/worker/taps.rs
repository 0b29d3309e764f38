//! Taps, which copy a bearer's datagrams to readers. A slow reader loses datagrams, and never blocks the worker.

use crate::clock::Nanos;
use crate::collections::Slot;
use crate::pipeline::{Output, Via};
use crate::sys;
use bytes::{BufMut, Bytes, BytesMut};
use std::collections::BTreeMap;
use tokio::sync::mpsc;

const MAX_TAPS_PER_BEARER: usize = 4;

/// The datagrams that a tap gets from one flush of the worker's output. Each payload is preceded by its length as a
/// big-endian u16.
pub(crate) struct Tapped {
    /// The Unix time at which the datagrams were copied.
    pub time: Nanos,
    pub payloads: Bytes,
}

#[derive(Default)]
pub(super) struct Taps {
    /// The taps of each bearer, newest first.
    readers: BTreeMap<Slot, Vec<mpsc::Sender<Tapped>>>,
    /// The number of datagrams that slow readers have missed.
    pub missed: u64,
}

impl Taps {
    /// Adds a tap. If the bearer already has the maximum number, its oldest tap is closed.
    pub fn add(&mut self, bearer: Slot, tap: mpsc::Sender<Tapped>) {
        let readers = self.readers.entry(bearer).or_default();
        readers.retain(|tap| !tap.is_closed());
        readers.truncate(MAX_TAPS_PER_BEARER - 1);
        readers.insert(0, tap);
    }

    pub fn close(&mut self, bearer: Slot) {
        self.readers.remove(&bearer);
    }

    /// Copies the bearers' datagrams in `out` to their taps, and forgets the taps that have been closed.
    pub fn feed(&mut self, out: &Output) {
        self.readers.retain(|&bearer, readers| {
            readers.retain(|tap| !tap.is_closed());
            let mut payloads = BytesMut::new();
            let mut count = 0;
            for packet in out.packets.iter().filter(|packet| packet.via == Via::Bearer(bearer)) {
                payloads.put_u16(packet.len);
                payloads.put_slice(out.payload(packet));
                count += 1;
            }
            if count > 0 {
                let time = sys::unix_time();
                let payloads = payloads.freeze();
                for tap in &*readers {
                    let sent = tap.try_send(Tapped { time, payloads: payloads.clone() });
                    if sent.is_err() {
                        self.missed += count;
                    }
                }
            }
            !readers.is_empty()
        });
    }
}
