//! Recognizes a request that has been received before (RFC 6733 3 and 5.5.4).
//!
//! An agent that loses a connection sends its unanswered requests again, possibly much later and by
//! another path. The T flag is not used here, because the original may be the one that comes second.

use super::Message;
use super::dictionary::{ORIGIN_HOST, SESSION_ID};
use crate::clock::{Nanos, SECOND};
use std::collections::{BTreeSet, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};

/// A sender must keep an End-to-End Identifier unique for this long.
const REMEMBER_FOR: Nanos = 240 * SECOND;
/// The oldest requests are forgotten early if there are more than this many.
const MAX_REMEMBERED: usize = 1 << 16;

#[derive(Default)]
pub struct RecentRequests {
    digests: BTreeSet<u64>,
    /// The same digests with their times of arrival, oldest first.
    arrivals: VecDeque<(Nanos, u64)>,
}

impl RecentRequests {
    /// Remembers a request, and returns whether it is new.
    pub fn insert(&mut self, now: Nanos, request: &Message) -> bool {
        while let Some(&(arrived, digest)) = self.arrivals.front()
            && (now >= arrived + REMEMBER_FOR || self.arrivals.len() >= MAX_REMEMBERED)
        {
            self.arrivals.pop_front();
            self.digests.remove(&digest);
        }
        let digest = digest_of(request);
        let is_new = self.digests.insert(digest);
        if is_new {
            self.arrivals.push_back((now, digest));
        }
        is_new
    }
}

/// The RFC identifies a request by its Origin-Host and End-to-End Identifier. A duplicate also has
/// the same Session-Id, which is included so that no new request is ignored if a sender reuses
/// identifiers after a restart.
fn digest_of(request: &Message) -> u64 {
    let mut hasher = DefaultHasher::new();
    request.avps.octets(ORIGIN_HOST).hash(&mut hasher);
    request.end_to_end.hash(&mut hasher);
    request.avps.octets(SESSION_ID).hash(&mut hasher);
    hasher.finish()
}
