//! Measures late entry: how long a listener who tunes in late waits for each group's speech.

use crate::clock::{MILLISECOND, Nanos};
use crate::config::Name;
use std::collections::BTreeMap;

/// A pause longer than this ends a talk burst. The time until the next burst does not count as
/// delay.
const PAUSE: Nanos = 200 * MILLISECOND;

#[derive(Default)]
struct LateEntryDelay {
    last_missed: Option<Nanos>,
    first_received: Option<Nanos>,
}

/// The late entry delay of each group. Times count from the moment of tuning in.
#[derive(Default)]
pub(crate) struct LateEntryDelays(BTreeMap<Name, LateEntryDelay>);

impl LateEntryDelays {
    /// Records a media packet that a listener who was present from the start assigned to `group`.
    /// `is_received` says whether the late listener did so too.
    pub fn record(&mut self, at: Nanos, group: &Name, is_received: bool) {
        let wait = self.0.entry(group.clone()).or_default();
        if wait.first_received.is_none() {
            if is_received {
                wait.first_received = Some(at);
            } else {
                wait.last_missed = Some(at);
            }
        }
    }

    /// Returns each group's delay in milliseconds. It is zero if the late listener missed none of
    /// the group's packets.
    pub fn in_ms(&self) -> BTreeMap<Name, u64> {
        let length = |wait: &LateEntryDelay| {
            let missed = wait.last_missed?;
            Some(wait.first_received.filter(|&heard| heard <= missed + PAUSE).unwrap_or(missed))
        };
        let ms = |wait| length(wait).unwrap_or(0).div_ceil(MILLISECOND);
        self.0.iter().map(|(group, wait)| (group.clone(), ms(wait))).collect()
    }
}
