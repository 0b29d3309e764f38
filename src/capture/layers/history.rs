//! Remembers the previous datagram on each path (a source and a destination), to classify a
//! datagram that could be either RTP or a tunnel.

use crate::capture::Path;
use crate::capture::continuity::{Evidence, Header};
use crate::clock::Nanos;
use crate::wire::be32;
use crate::wire::rtp::Rtp;
use foldhash::HashMap;

const MAX_PATHS: usize = 1 << 16;
/// The largest step in ESP sequence numbers that continues a stream. It is the usual size of the
/// anti-replay window (RFC 4303 3.4.3).
const MAX_ESP_STEP: u32 = 64;

#[derive(Default)]
pub(super) struct History {
    rtp: HashMap<Path, Header>,
    /// The SPI and the sequence number of the previous ESP packet.
    esp: HashMap<Path, (u32, u32)>,
}

impl History {
    /// Whether `payload` is clearly a later packet of the same RTP stream as the last packet that
    /// was remembered for `path`.
    pub fn continues_rtp(&self, path: Path, time: Nanos, payload: &[u8]) -> bool {
        let (Some(rtp), Some(previous)) = (Rtp::parse(payload), self.rtp.get(&path)) else {
            return false;
        };
        Header::new(time, rtp).evidence_after(previous) == Evidence::Strong
    }

    pub fn remember_rtp(&mut self, path: Path, time: Nanos, payload: &[u8]) {
        if let Some(rtp) = Rtp::parse(payload) {
            insert_bounded(&mut self.rtp, path, Header::new(time, rtp));
        }
    }

    /// Remembers a datagram that may be ESP. Returns whether the datagram continues an ESP stream,
    /// by having the same security parameters index (SPI) as the previous datagram, and a slightly
    /// later sequence number. RTP does not pass this test, because RTP has its changing sequence
    /// number where ESP has the SPI.
    pub fn track_esp(&mut self, path: Path, payload: &[u8]) -> bool {
        if payload.len() < 8 {
            return false;
        }
        let (spi, sequence) = (be32(payload, 0), be32(payload, 4));
        let previous = insert_bounded(&mut self.esp, path, (spi, sequence));
        previous.is_some_and(|(previous_spi, previous_sequence)| {
            let step = sequence.wrapping_sub(previous_sequence);
            spi == previous_spi && (1..=MAX_ESP_STEP).contains(&step)
        })
    }
}

/// Inserts a value and returns the previous value for `path`. A full map is emptied first, which
/// bounds the memory.
fn insert_bounded<T>(map: &mut HashMap<Path, T>, path: Path, value: T) -> Option<T> {
    if map.len() >= MAX_PATHS {
        map.clear();
    }
    map.insert(path, value)
}
