//! Tracks streams that look like RTP until further packets prove that they are RTP (probation,
//! RFC 3550 A.1).

use crate::capture::Path;
use crate::capture::continuity::{Evidence, Header};
use foldhash::HashMap;
use std::collections::hash_map::Entry;

/// When this many streams are on probation, all are forgotten, which bounds the memory.
const MAX_CANDIDATES: usize = 1 << 17;
/// The score at which a stream is accepted as RTP. Each pair of successive packets adds 2 if its
/// [`Evidence`] is strong, and 1 if it is weak.
const PASSING_SCORE: i8 = 2;
/// The score never falls below this, so three strong pairs in a row always reach the passing score.
const LOWEST_SCORE: i8 = -4;

/// A stream on probation: the packets with the same source, destination and SSRC.
pub(super) struct Candidate {
    /// The position of the first packet among all datagrams.
    pub position: usize,
    pub first: Header,
    pub packets: u64,
    latest: Header,
    score: i8,
}

#[derive(Default)]
pub(super) struct Probation {
    /// The streams, by path and SSRC.
    candidates: HashMap<(Path, u32), Candidate>,
}

impl Probation {
    /// Adds a packet, which is at `position` among all datagrams. If the packet's stream has now
    /// proved to be RTP, removes that stream from probation and returns it.
    pub fn add(&mut self, path: Path, position: usize, header: Header) -> Option<Candidate> {
        if self.candidates.len() >= MAX_CANDIDATES {
            self.candidates.clear();
        }
        let mut entry = match self.candidates.entry((path, header.ssrc)) {
            Entry::Occupied(entry) => entry,
            Entry::Vacant(entry) => {
                entry.insert(Candidate {
                    position,
                    first: header,
                    packets: 1,
                    latest: header,
                    score: 0,
                });
                return None;
            }
        };
        let candidate = entry.get_mut();
        candidate.score = match header.evidence_after(&candidate.latest) {
            Evidence::Strong => candidate.score + 2,
            Evidence::Weak => candidate.score + 1,
            Evidence::Neutral => candidate.score,
            // Contrary evidence also cancels any positive score so far.
            Evidence::Contrary => (candidate.score.min(0) - 1).max(LOWEST_SCORE),
        };
        candidate.latest = header;
        candidate.packets += 1;
        if candidate.score >= PASSING_SCORE { Some(entry.remove()) } else { None }
    }
}
