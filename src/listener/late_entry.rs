//! Measures late entry: how long a listener who tunes in late waits for each group's speech.

use crate::clock::{MILLISECOND, Nanos};
use crate::config::Name;
use std::collections::BTreeMap;

/// A pause longer than this ends a talk burst. The pause does not count towards the late entry
/// delay.
const PAUSE: Nanos = 200 * MILLISECOND;

#[derive(Default)]
struct LateEntryDelay {
    last_missed: Option<Nanos>,
    first_received: Option<Nanos>,
}

impl LateEntryDelay {
    /// Returns the delay, counted from the moment of tuning in. It ends at the first received
    /// packet or, if the talk burst ended before any packet was received, at the last missed
    /// packet. It is zero if no packet was missed.
    fn duration(&self) -> Nanos {
        let Some(last_missed) = self.last_missed else { return 0 };
        match self.first_received {
            Some(received) if received <= last_missed + PAUSE => received,
            _ => last_missed,
        }
    }
}

/// The late entry delay of each group. Times count from the moment of tuning in.
#[derive(Default)]
pub(crate) struct LateEntryDelays(BTreeMap<Name, LateEntryDelay>);

impl LateEntryDelays {
    /// Records a media packet that was sent for `group` at time `at`. `is_received` says whether the
    /// late listener received the packet and assigned it to that group.
    pub fn record(&mut self, at: Nanos, group: &Name, is_received: bool) {
        let delay = self.0.entry(group.clone()).or_default();
        if delay.first_received.is_none() {
            if is_received {
                delay.first_received = Some(at);
            } else {
                delay.last_missed = Some(at);
            }
        }
    }

    /// Returns each group's delay in milliseconds. It is zero if the late listener missed none of
    /// the group's packets.
    pub fn in_ms(&self) -> BTreeMap<Name, u64> {
        let ms = |delay: &LateEntryDelay| delay.duration().div_ceil(MILLISECOND);
        self.0.iter().map(|(group, delay)| (group.clone(), ms(delay))).collect()
    }
}
