//! How long a listener who tunes in late waits for each group's speech.

use crate::clock::{MILLISECOND, Nanos};
use crate::config::Name;
use std::collections::BTreeMap;

/// Speech that pauses for longer has ended, and the time until the next is no wait.
const PAUSE: Nanos = 200 * MILLISECOND;

#[derive(Default)]
struct Wait {
    last_missed: Option<Nanos>,
    first_heard: Option<Nanos>,
}

/// Times count from tuning in.
#[derive(Default)]
pub(crate) struct Waits(BTreeMap<Name, Wait>);

impl Waits {
    /// For each media packet that a listener who was there from the start puts in this group.
    pub fn note(&mut self, at: Nanos, group: &Name, is_heard: bool) {
        let wait = self.0.entry(group.clone()).or_default();
        if wait.first_heard.is_none() {
            *if is_heard { &mut wait.first_heard } else { &mut wait.last_missed } = Some(at);
        }
    }

    /// Zero for a group of which it missed nothing.
    pub fn in_ms(&self) -> BTreeMap<Name, u64> {
        let length = |wait: &Wait| {
            let missed = wait.last_missed?;
            Some(wait.first_heard.filter(|&heard| heard <= missed + PAUSE).unwrap_or(missed))
        };
        let ms = |wait| length(wait).unwrap_or(0).div_ceil(MILLISECOND);
        self.0.iter().map(|(group, wait)| (group.clone(), ms(wait))).collect()
    }
}
